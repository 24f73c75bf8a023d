"""Learn the bench: try every block at once, and let the evidence keep those that the frames need."""

from collections.abc import Collection

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.fine_phase import RippleMap
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.frames.noise import Law
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.evidence import Candidates, Linearised, weigh
from aosense.estimation.inference.features import ghost_in, probed, with_shadow
from aosense.estimation.inference.prior import Prior
from aosense.estimation.inference.refine import descend_from, fit_of, information_at, objective_for, refine
from aosense.estimation.inference.residuals import (
    model_variance_of,
    remeasured,
    samples_needed,
    without_outliers,
)
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.model.unknowns import unknowns_for
from aosense.estimation.model.values import asked_for, distance_rad, only, opened, without
from aosense.estimation.progress import OutOfTime

_MAPS = [name for name, block in BLOCKS.items() if isinstance(block, RippleMap)]
_ASKED_WIDTH = 15  # times the usual


def first_fit(
    geometry: Geometry,
    observation: Observation,
    start: Values,
    held: Values | None = None,
    prior: Prior | None = None,
    rounds: int = 3,
) -> SpotFit:
    """A plain bench, or the `held` one: the wavefront, the light, and the blocks that the user asked for."""
    setup, held = geometry.setup, held or {}
    slots: dict[str, int | None] = {name: None for name in asked_for(geometry) if name not in _MAPS}
    slots["asked_modes"] = max(setup.max_noll - CORE_NOLL, 0)
    if "defocus_shape" in slots:
        slots["defocus_shape"] = max(setup.max_noll - 1, BLOCKS["defocus_shape"].slots)
    if observation.sloped:
        slots["background_slope"] = None
    widths = {name: _ASKED_WIDTH * BLOCKS[name].width for name in slots if BLOCKS[name].learnt}
    start = opened(geometry, {name: held[name] for name in slots if name in held} | start, **slots)
    prior = (prior or Prior()).with_widths(widths | ({"amplitude": 0.5} if "amplitude" in slots else {}))
    # The Fisher matrix steers the last, unchecked step less well in the blocks that can be asked for.
    tolerance = 1.0 if setup.fit else 20.0
    return refine(
        geometry, observation, start, prior, held=without(held, *start), rounds=rounds, tolerance=tolerance
    )


def learn(fit: SpotFit, rounds: int = 8, fresh: bool = True) -> SpotFit:
    """Rounds of: look for features, measure the noise, linearise, weigh the blocks, descend.

    `fresh` says that most of the fit's misfit is about to be explained.
    """
    values, tried, allowed = staying(fit, fit.values, fresh), set[str](), 0.1 if fresh else 1.0
    for count in range(rounds):
        try:
            before, fit = fit, _round(fit, values, fresh, allowed)
        except OutOfTime:  # The rounds so far are kept. Whoever goes on with them is stopped in turn.
            break
        values = _spanning(staying(fit, fit.values))
        finished = (
            allowed == 1 and fit.converged and has_settled(before, fit) and len(values) == len(fit.values)
        )
        shadow, more = (
            _proposed(fit, values, {*tried, *values}, allowed) if count < rounds - 1 else (None, {})
        )
        tried.update(more)
        values, finished = (shadow or values) | more, finished and not more
        # Of a long series, a few planes need only get near. All of them have the last word.
        near_enough = (
            fit.geometry.planes < fit.geometry.whole_stack and not fit.crisp and not (fresh or shadow)
        )
        if finished or near_enough:
            break
        fresh = bool(shadow) and count < rounds - 2  # the last round must weigh the blocks
        # While a misfit far above the noise is still falling, most of it is not the model's error.
        falling = fit.chi_square > 2 and fit.excess < 0.8 * before.excess and count < rounds - 2
        allowed = 0.1 if fresh else 0.3 if falling else 1.0
    return fit


def _proposed(fit: SpotFit, values: Values, tried: set[str], allowed: float) -> tuple[Values | None, Values]:
    """Starts for further blocks. A shadow also replaces `values`, since the maps have stood in for it."""
    if not fit.sharp:
        return None, {}
    suspect = bool(fit.excess or fit.amplitude_ripple)
    rough = allowed < 1 and fit.unexplained_rad < thresholds.CLOSE_FIT_RAD  # its next round will explain that
    if (
        suspect
        and not rough
        and (shadow := with_shadow(fit, values, tried, thresholds.SHADOW_SIGMA / allowed**0.5))
    ):
        return shadow[1], only(shadow[1], shadow[0])
    more = probed(fit, tried) if suspect and allowed > 0.1 and fit.is_evidence else {}
    if "second_source" not in tried and (ghost := ghost_in(fit)) is not None:
        more["second_source"] = ghost
    return None, more


def _round(fit: SpotFit, values: Values, fresh: bool, allowed: float) -> SpotFit:
    """`allowed` is the share of the misfit to take for model error."""
    geometry, samples = fit.geometry, samples_needed(fit)
    observation, background = remeasured(fit, without_outliers(fit))
    model_variance = Law(*(term * allowed for term in model_variance_of(fit)))
    observation = observation.with_model_variance(model_variance, fit.rendered.spots)
    candidates = candidates_for(fit, values | {"background": background["background"]}, fresh)

    objective = objective_for(geometry, observation, candidates.values, {}, candidates.prior, samples)
    vector = objective.unknowns.pack(candidates.values)
    objective(vector)
    information = information_at(objective, observation, vector)
    start, prior, covariance = weigh(
        Linearised(objective.unknowns, vector, objective.misfit_gradient, information), candidates
    )
    if len(start) < len(candidates.values) or not fresh:
        objective = objective_for(geometry, observation, start, {}, prior, samples)
        vector = objective.unknowns.pack(start)
    # Small beside what noise gives so many unknowns
    tolerance = 200.0 if fresh else max(0.03 * len(vector), 2.0)
    vector, converged = descend_from(objective, observation, vector, covariance, 25, tolerance)
    return fit_of(objective, observation, prior, vector, covariance, converged)


def candidates_for(fit: SpotFit, values: Values, fresh: bool, fixed: Collection[str] = ()) -> Candidates:
    """`values`, and zeros for each other block that this bench could have, but for the `fixed` ones.

    A `fresh` fit is too rough a place to learn widths from.
    """
    geometry, asked = fit.geometry, asked_for(fit.geometry)
    slots = {name: block.wanted_slots(fit, fresh) for name, block in BLOCKS.items() if name not in fixed}
    values = opened(geometry, values, **slots)
    learnt = [n for n in slots if n in values and BLOCKS[n].learnt and (n not in asked or n in _MAPS)]
    prior = _opening_prior(fit, values, learnt)
    optional = [name for name in learnt if name not in (*asked, *prior.carried)]
    if "oval" not in fit.free or fit.sigma("oval").max() > thresholds.ROUND_WITHIN:
        optional = [name for name in optional if name != "oval"]  # not seen is not ruled out
    positive = [name for name in values if BLOCKS[name].is_positive(geometry)]
    optional = [name for name in optional if not fresh or name in positive]
    return Candidates(values, prior, learnt, optional, positive, 0 if fresh else 2)


def has_settled(before: SpotFit, after: SpotFit) -> bool:
    """Whether the linearisation and the model's variance that `after` was weighed with still hold."""
    moved = distance_rad(after.values, before.values)
    steady = after.excess + after.chance_excess > 0.6 * before.excess
    return moved < 2 * after.noise_rad and steady and not _wants_finer_maps(after)


def staying(fit: SpotFit, values: Values, first_round: bool = False) -> Values:
    """`values`, less the fit's blocks that it has shown to be unreal or beyond these frames."""
    asked = asked_for(fit.geometry)
    blocks = (
        BLOCKS[name] for name in fit.values if name not in asked and (name in fit.free or BLOCKS[name].learnt)
    )
    gone = [each.name for each in blocks if not (each.stays(fit) or each.wanted_slots(fit, first_round))]
    return without(values, *gone)


def _spanning(values: Values) -> Values:
    """`values` with the oval's long axis on the disc. What its size differed by goes into the sampling."""
    if len(values.get("oval", ())) < 3:
        return values
    a, b, mean = values["oval"]
    return values | {"oval": np.array([a, b]), "sampling": np.array([mean - np.hypot(a, b)])}


def _wants_finer_maps(fit: SpotFit) -> bool:
    return any(
        BLOCKS[name].wanted_slots(fit, False) > len(fit.free[name]) for name in _MAPS if name in fit.free
    )


def wavefront_width(values: Values) -> float:
    """Too wide to bias what is measured, but it bounds the modes that the beam hardly covers."""
    return 1.5 * max(float(np.linalg.norm(values["wavefront"][3:])), 1.0)


def _opening_prior(fit: SpotFit, values: Values, learnt: list[str]) -> Prior:
    """A block that was dropped starts again from a modest width, and one that was proposed from its size."""
    unknowns, widths = unknowns_for(fit.geometry, values), {}
    for name in learnt:
        if name in fit.prior.carried and name in fit.held:
            # What changes most often is the fine phase, which a mirror's every move adds to.
            widths[name] = max(0.1 * BLOCKS[name].width, 1.5 * fit.unexplained_rad * (name == "fine_phase"))
        elif name not in fit.values and name in fit.prior.widths:
            widths[name] = 0.3 * BLOCKS[name].width
        elif name not in fit.prior.widths:
            size = np.sqrt(np.mean(np.square(values[name] / unknowns.shape[unknowns.where[name]])))
            widths[name] = max(BLOCKS[name].width, float(size))
    widths["wavefront"] = wavefront_width(values)
    return fit.prior.with_widths(widths)
