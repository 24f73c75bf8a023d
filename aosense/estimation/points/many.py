"""Stacks of different wavefronts on one bench, as a calibration takes them, fitted together."""

from collections.abc import Sequence
from statistics import median

import numpy as np

from aosense.estimation.frames.prepare import prepare
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.ensemble import Ensemble, Sharing, learn_together
from aosense.estimation.inference.stored import Bench
from aosense.estimation.model.values import lasting, opened, rows_of
from aosense.estimation.points.conclusion import judge_stack
from aosense.estimation.points.resuming import resume
from aosense.estimation.points.state import bench_of
from aosense.estimation.points.track import Start
from aosense.estimation.verdict.wavefront import wavefront_of


def bench_from(geometry: Geometry, stacks: Sequence[np.ndarray], starts: Sequence[Start]) -> Bench | None:
    """Each stack has its own wavefront and its own frames' blocks. One in doubt is left out."""
    fits = []
    for stack, start in zip(stacks, starts, strict=True):
        posterior = resume(geometry, prepare(stack, geometry), start._replace(track=None))
        if judge_stack(posterior, wavefront_of(posterior.fit, posterior.rim_rad)).right_minimum:
            fits.append(posterior.fit)
    if not fits:
        return None
    first = fits[0]
    own = ("wavefront", "asked_modes", *{name: None for fit in fits for name in lasting(fit.values, "frame")})
    slots = {
        name: max(len(fit.values.get(name, ())) for fit in fits) // rows_of(geometry, name) for name in own
    }
    members = [(fit.observation, opened(geometry, fit.values, **slots)) for fit in fits]
    sharing = Sharing(own, np.zeros((0, 0)), np.zeros((len(fits), 0)), coherent=False)
    widths = {
        name: median(fit.prior.width(name) for fit in fits if name in fit.values)
        for name in own
        if slots[name]
    }
    samples = max(fit.model.grid.samples for fit in fits)
    ensemble = Ensemble(geometry, members, members[0][1], first.prior.with_widths(widths), sharing, samples)
    return bench_of(learn_together(ensemble.fitted()), starts[0].bench, len(fits))
