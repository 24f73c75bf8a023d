"""Which of the bench's blocks are tried on a scene, and which it keeps."""

from dataclasses import replace

import numpy as np

from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.turbulence import MOST_PLANES_WITH_TURBULENCE
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.inference.evidence import Candidates, Linearised, weigh
from aosense.estimation.inference.prior import Prior
from aosense.estimation.inference.stored import Bench
from aosense.estimation.model.values import asked_for, opened
from aosense.estimation.scene.fitting import Trial
from aosense.optics.ripples import ripples_up_to

_ROUGH = 0.01  # RMS share of the scene's detail. A smaller misfit does not repay the finer blocks' time.
_PHASE_CYCLES = 8.0  # across the pupil. The actuators of a mirror print through at about this pitch.


def first_prior(bench: Bench) -> Prior:
    carried = {name: (value, bench.variances[name]) for name, value in bench.values.items()}
    return Prior({"wavefront": 1.0, "asked_modes": 1.0, "jitter": 1.0, "flux": 0.3}, carried)


def with_evidence(trial: Trial, bench: Bench) -> tuple[Trial, np.ndarray]:
    """The trial with the blocks that the frames ask for, at the widths that they show; and its covariance."""
    geometry = trial.likelihood.geometry
    asked = asked_for(geometry)
    values = opened(geometry, trial.values, **_candidates(trial, bench) | dict.fromkeys(asked))
    # The modes that the scene hides are not taken to be small because the rest are. If they were, a scene
    # of stripes could pass for a flat wavefront.
    beyond_focus = (values["wavefront"] / BLOCKS["wavefront"].shape(CORE_NOLL - 1))[3:]
    size = max(float(np.sqrt(np.mean(beyond_focus**2))), 1.0)
    widths = {name: width for name, width in trial.prior.widths.items() if name in trial.values}
    widths |= {"wavefront": size, "asked_modes": size}
    known, carried = bench.widths.keys() & {"air", "jitter"} & values.keys(), dict(trial.prior.carried)
    for name in known:  # the width that is learnt then adds to the bench's
        slots = len(values[name]) // geometry.planes
        variance = np.square(bench.widths[name] * BLOCKS[name].shape(slots))
        carried[name] = 0 * values[name], np.tile(variance, geometry.planes)

    widened = replace(trial, values=values, prior=Prior(widths, carried))
    unknowns, vector = widened.unknowns, widened.vector
    gradient = trial.likelihood.cost(vector, unknowns, trial.held, trial.weights)[1]
    learnt = [name for name in values if BLOCKS[name].learnt and name not in asked]
    near = Linearised(unknowns, vector, gradient, widened.information)
    weighed = weigh(near, Candidates(values, widened.prior, learnt, set(learnt) - known, (), 4))
    return replace(trial, values=weighed.start, prior=weighed.prior), weighed.covariance


def _candidates(trial: Trial, bench: Bench) -> dict[str, int | None]:
    """Each block's number of slots. None is the usual number."""
    geometry, rough = trial.likelihood.geometry, trial.weights.misfit > _ROUGH**2
    names = ["jitter", "defocus_scale"]
    if not bench.stacks:
        names += ["amplitude", "sampling"] + ["oval"] * (geometry.setup.optics.pupil is None)
    if geometry.planes <= MOST_PLANES_WITH_TURBULENCE and (rough or "air" in bench.widths):
        names.append("air")
    slots: dict[str, int | None] = dict.fromkeys(names)
    if rough and not bench.stacks:
        slots |= {"fine_phase": ripples_up_to(_PHASE_CYCLES), "fine_amplitude": ripples_up_to(3.5)}
    return slots
