"""The part of the pupil whose rays miss the window.

That part, usually a stretch of the rim, shows only through diffraction. The likelihood has many shallow
minima along it, tens of nanometres apart, so a descent alone neither finds the best nor knows its error.
"""

from dataclasses import replace

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.frames.window import least_width
from aosense.estimation.inference.coarse import shaken
from aosense.estimation.inference.learning import learn
from aosense.estimation.inference.posterior import Posterior
from aosense.estimation.inference.refine import refine, refit
from aosense.estimation.inference.residuals import cleaned
from aosense.estimation.inference.spot_fit import SpotFit, evidence_costs
from aosense.estimation.model.values import distance_rad, lasting, without
from aosense.estimation.progress import announce, checkpoint
from aosense.optics.zernike import zernike_basis

_HOPS_WITHOUT_GAIN = 10
_KINDS_OF_HOP = 4  # Where the frames are fitted to their noise, and precisely, one of each is enough.
_MOST_HOPS = 45


def _finer_rad(fit: SpotFit) -> float:
    return float(np.hypot(fit.roughness_rad, np.linalg.norm(fit.values.get("asked_modes", 0.0))))


def has_cliff(fit: SpotFit) -> bool:
    """Whether a mild wavefront ends in a cliff. The frames show where that begins, but not its height.

    Where the first modes alone make the whole wavefront, the rest of the pupil tells it.
    """
    return (
        fit.rays_lost > 0
        and fit.mild
        and _finer_rad(fit) > thresholds.FAIR_FIT_RAD
        and fit.cliff_rad > thresholds.CLIFF_RAD
    )


def hidden_rim(fit: SpotFit) -> bool:
    """Whether the rim could be waves out, with fine structure making up for it.

    A steep rim spreads its light too thinly to tell, even where the window holds it.
    """
    lost, rough_rad = fit.rays_lost, fit.roughness_rad
    if has_cliff(fit) or (lost > 2 * thresholds.SPILLING and fit.faint_share > thresholds.MOST_DIM):
        return True
    if _finer_rad(fit) < thresholds.CLOSE_FIT_RAD:
        return False
    if fit.mild:
        return rough_rad > thresholds.PLAIN_BENCH_RAD and lost > 2 * thresholds.SPILLING
    if _finer_rad(fit) > thresholds.RIVAL_RAD and fit.noise_rad > thresholds.PRECISE_RAD / 2:
        lost = max(lost, fit.rays_beyond(*[least_width(fit.geometry) / 2] * 2))
    elif (
        rough_rad < thresholds.PLAIN_BENCH_RAD
        and "cut" not in fit.values
        and fit.fine_rad < thresholds.PRECISE_RAD
    ):
        return False
    return lost > thresholds.SPILLING


def with_rim_settled(solution: Posterior[SpotFit]) -> Posterior[SpotFit]:
    """With the best rim, and its uncertainty, if enough rays are lost for that to matter."""
    fit = held = solution.fit
    if hidden_rim(fit):
        return replace(solution, rim_rad=thresholds.RIVAL_RAD)  # no search would settle it
    steep = not fit.mild and fit.noise_rad > thresholds.PRECISE_RAD
    least_lost = thresholds.LOOSE_RIM if steep else thresholds.SPILLING
    if fit.rays_lost < least_lost or fit.unexplained_rad > thresholds.FAIR_FIT_RAD:
        return solution
    announce("Settling the pupil's rim", 0.75)
    if bench := lasting(fit.free, "bench"):
        # Without the maps, which have bent to this rim and would hold the hops to it
        free, bench = lasting(fit.free, "stack", "frame"), without(bench, "fine_phase", "fine_amplitude")
        held = refine(
            fit.geometry, fit.observation, free, fit.prior, held=bench, samples=fit.model.grid.samples
        )
    settled, rim_rad = _settled(held)
    if held is fit:
        fit = settled
    elif distance_rad(settled.values, fit.values) > fit.noise_rad:
        other = learn(settled, fresh=False)
        (cost, margin), (other_cost, _) = evidence_costs([fit, other])
        if abs(cost - other_cost) < margin:
            rim_rad = max(rim_rad, distance_rad(fit.values, other.values))
        fit = other if other_cost < cost else fit
    checkpoint()
    return replace(solution, fit=fit, rim_rad=rim_rad)


def _settled(fit: SpotFit) -> tuple[SpotFit, float]:
    """The best minimum near `fit`, and how far off, in radians, others lie that are about as good."""
    rng = np.random.default_rng(0)
    best, found, idle = fit, [(fit.deviance, fit.values)], 0
    precise = fit.explained and fit.noise_rad < thresholds.PRECISE_RAD / 2
    patience = _KINDS_OF_HOP if precise else _HOPS_WITHOUT_GAIN
    for hop in range(_MOST_HOPS):
        start = (_lifted, _extrapolated, _lifted, _shaken)[hop % _KINDS_OF_HOP](best, rng)
        trial = refine(
            fit.geometry,
            fit.observation,
            start,
            fit.prior,
            held=fit.held,
            samples=fit.model.grid.samples,
            covariance=fit.covariance,
            tolerance=4 * fit.dispersion,
            rounds=1,
            steps=30,
        )
        found.append((trial.deviance, trial.values))
        gained = trial.deviance < best.deviance - 6 * fit.dispersion
        idle = 0 if gained and distance_rad(trial.values, best.values) > 0.02 else idle + 1
        best = trial if gained else best
        if idle == patience:
            break
    # Still improving when the hops ran out: nothing found on the way can be ruled out.
    margin = 40 * fit.dispersion if idle == patience else fit.deviance - best.deviance
    spread = max(
        distance_rad(values, best.values) for deviance, values in found if deviance <= best.deviance + margin
    )
    return (fit if best is fit else cleaned(refit(best))), spread


def _lifted(fit: SpotFit, rng: np.random.Generator) -> Values:
    """One loose point of the rim moved by a wave or two, at the least cost to the fit."""
    places = fit.unknowns.places("wavefront", "asked_modes")
    angle = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    at_rim = zernike_basis(len(places) + 1, np.cos(angle), np.sin(angle))[1:]
    moves = fit.covariance[:, places] @ at_rim
    variance = np.sum(moves[places] * at_rim, axis=0)
    point = rng.choice(len(angle), p=variance**2 / np.sum(variance**2))
    return fit.unknowns.unpack(
        fit.vector + moves[:, point] / variance[point] * rng.choice([-1, 1]) * rng.uniform(4, 12)
    )


def _extrapolated(fit: SpotFit, rng: np.random.Generator) -> Values:
    """Z2 to Z37 fitted to the inner pupil alone, which carries its slopes on to the rim."""
    grid, places = fit.model.grid, fit.unknowns.places("wavefront", "asked_modes")
    inner = grid.inside & (grid.radius < rng.uniform(0.85, 0.95))
    modes = grid.modes(len(places) + 1)[1:, inner].astype(float)
    design = np.vstack([modes[: CORE_NOLL - 1], np.ones(inner.sum())])
    normal = design @ design.T + 1e-4 * inner.sum() * np.eye(len(design))
    vector = fit.vector.copy()
    vector[places] = 0
    vector[places[: CORE_NOLL - 1]] = np.linalg.solve(normal, design @ (fit.vector[places] @ modes))[:-1]
    return fit.unknowns.unpack(vector)


def _shaken(fit: SpotFit, rng: np.random.Generator) -> Values:
    return shaken(fit.free, rng, rng.uniform(0.2, 0.6), 0)
