"""A method chosen by name. It gets the learnt bench, but finds its wavefront alone, from a flat start."""

from dataclasses import replace

import numpy as np

from aosense.errors import unknown_name
from aosense.estimation import thresholds
from aosense.estimation.blocks.block import Values
from aosense.estimation.frames.noise import Law
from aosense.estimation.frames.observation import Observation
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.descent import descend
from aosense.estimation.inference.refine import fit_of, objective_for
from aosense.estimation.inference.spot_fit import SpotFit
from aosense.estimation.model.values import LIGHT_BLOCKS, PLANE_BLOCKS, without
from aosense.estimation.points.problem import plain_fit
from aosense.estimation.verdict.judge import Verdict
from aosense.estimation.verdict.wavefront import Wavefront

# These describe the pupil's field, which is the method's own to find.
_FIELD = ("wavefront", "asked_modes", "amplitude", "fine_phase", "fine_amplitude", "air")


def check_method(geometry: Geometry, observation: Observation | None = None) -> None:
    """Refuse bad options, or a stack too large for the method, before any time is spent."""
    setup = geometry.setup
    if setup.method in ("auto", "ml"):
        for name in setup.options:
            raise unknown_name(f"option of {setup.method}", name, ())
    elif observation is not None:
        from aosense.estimation.points.fields import (
            check_size,  # loads the solvers, which `auto` has no use for
        )

        check_size(geometry, observation)


def run_method(auto: SpotFit) -> Values:
    """The named method's answer, with the blocks that it took as known."""
    geometry = auto.geometry
    if geometry.setup.method == "ml":
        return plain_fit(geometry, replace(auto.observation, model_variance=Law(), trust=None)).values
    from aosense.estimation.points.fields import retrieve

    bench = without(auto.values, *_FIELD, *LIGHT_BLOCKS)
    return bench | retrieve(geometry, auto.observation, bench)


def as_fit(values: Values, auto: SpotFit) -> SpotFit:
    """The method's pupil, with the flux and background that suit it best."""
    if "pixels" in auto.geometry.setup.fit:
        values = values | {name: auto.values[name] for name in ("fine_phase", "fine_amplitude")}
    values = without(values, *LIGHT_BLOCKS) | {
        name: auto.values[name] for name in LIGHT_BLOCKS if name in auto.values
    }
    free = {name: value for name, value in values.items() if name in PLANE_BLOCKS}
    # Held blocks take their errors from the prior.
    carried = {name: (v, auto.sigma(name) ** 2) for name, v in without(auto.values, *free).items()}
    prior = replace(
        auto.prior, carried={name: carried[name] for name in without(values, *free) if name in carried}
    )
    objective = objective_for(
        auto.geometry, auto.observation, free, without(values, *free), prior, auto.model.grid.samples
    )
    unknowns = objective.unknowns
    variances = {name: auto.sigma(name) ** 2 for name in free if name in auto.values}
    movable = np.diag(unknowns.pack({name: variances[name] for name in LIGHT_BLOCKS if name in free}))
    vector = descend(objective, unknowns.pack(free), movable, 10, 10.0, 1e-3).vector
    objective(vector)
    return fit_of(objective, auto.observation, prior, vector, np.diag(unknowns.pack(variances)), True)


def beside_auto(
    named: Wavefront, auto: Wavefront, verdict: Verdict, geometry: Geometry
) -> tuple[Verdict, Wavefront]:
    """A named method's wavefront, with `auto`'s verdict and error bars, worsened by their gap."""
    gap = named.coefficients - auto.coefficients
    on_disc, on_beam = float(gap[2:36] @ gap[2:36]), float(gap @ auto.metric @ gap)
    variance = auto.variance + np.append(np.full(len(gap), on_disc / 34), [on_disc, on_beam])
    named = replace(auto, coefficients=named.coefficients, variance=variance)
    if verdict.status == "ok" and not named.beam_error_rad < 1.25 * thresholds.MOST_ERROR_RAD:
        sentence = (
            f"Method {geometry.setup.method} stopped {on_beam**0.5 * geometry.nm_per_rad:.0f} nm from a "
            "wavefront that fits the frames better: use method auto."
        )
        verdict = Verdict("poor_fit", [sentence, *verdict.warnings], True)
    return verdict, named
