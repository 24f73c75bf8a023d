"""First steps with an unknown mirror, judged by the spot alone. They need no estimator and no orientation."""

from collections.abc import Callable
from itertools import pairwise, takewhile

import numpy as np

from aosense.control import spots
from aosense.control.faults import DeafCorrector
from aosense.control.run.response import LONGEST_LAG
from aosense.control.sensors.conditions import region_round
from aosense.errors import InputError
from aosense_calibration.probe import MOST_LOAD, Probe

_VISIBLE_CHANGE = 0.15
_STALE_SHARE = 0.25
# RMS radii in wavelength/D: of the bright part of a spot, and of all of it. 4 rad RMS make about the last.
_COMPACT, _SHARP_ENOUGH, _TOO_WIDE = 3.0, 4.4, 5.7
_ROUNDS = 3
_CLEAR_RISE = 0.15


def _frames_after(probe: Probe, pattern: np.ndarray | None, count: int) -> list[np.ndarray]:
    probe.hold(pattern)
    return [spots.without_hot_pixels(probe.bench.grab().pixels) for _ in range(count)]


def first_contact(probe: Probe, bowl: np.ndarray) -> tuple[float, int]:
    """Deepen `bowl` from almost nothing until the spot clearly changes.

    Returns that depth, and how many frames after the move still showed the old spot.
    """
    bench = probe.bench
    discarding = bench.sensing.discard_frames
    bench.configure(discard_frames=0)
    try:
        at_rest = _frames_after(probe, None, LONGEST_LAG + 4)[-4:]
        rest, level = at_rest[-1], float(np.median(at_rest[-1]))
        noise = float(np.median([spots.change(*pair, level) for pair in pairwise(at_rest)]))
        deepest = MOST_LOAD / probe.mirror.bounds.load(bowl)
        for depth in np.geomspace(deepest / 512, deepest, 7):
            frames = _frames_after(probe, depth * bowl, LONGEST_LAG + 2)
            moved = min(spots.change(frame, rest, level) for frame in frames[-2:]) - noise
            if moved > max(_VISIBLE_CHANGE, 0.5 * noise):
                break
        else:
            bench.light_has_changed = True  # or it should have, so a frame that repeats is a frozen camera
            bench.grab()
            raise DeafCorrector("mirror", "its commands do not change the spot")
        # The way back is the whole depth in one move, which shows the lag best.
        *back, settled, twin = _frames_after(probe, None, LONGEST_LAG + 2)
        # Each frame's share of the old spot. Two settled frames keep their noise out of the products.
        old = frames[-1] - twin
        whole = np.vdot(frames[-2] - settled, old)
        late = (np.vdot(frame - settled, old) > _STALE_SHARE * whole for frame in back)
        return float(depth), len(list(takewhile(bool, late)))
    finally:
        bench.configure(discard_frames=discarding)


def defocus_per_depth(probe: Probe, bowl: np.ndarray, depth: float) -> float:
    """Roughly how many metres RMS of defocus a unit of `bowl` makes, from the spot's size alone."""
    sampling = probe.bench.sensing.optics.pixels_per_lambda_d
    for _ in range(2):
        spreads = []
        for sign in (-1, 0, 1):
            spot = spots.locate(np.mean(_frames_after(probe, sign * depth * bowl, 4), axis=0), sampling)
            if spot is None:
                raise InputError("calibration stopped: the spot was lost when the mirror moved")
            spreads.append(spot.spread)
        radians = max(spots.defocus_from_spreads(spreads, sampling), 0.2)
        per_depth_m = radians * probe.m_per_rad / depth
        # Again at 1.5 radians, where the spot's growth stands well clear of the noise.
        depth = min(1.5 * probe.m_per_rad / per_depth_m, MOST_LOAD / probe.mirror.bounds.load(bowl))
    probe.hold()
    return per_depth_m


def too_wide(probe: Probe) -> bool:
    """Whether the light is spread too far to be solved with ease. If so, the region is left wide enough."""
    bench, region = probe.bench, probe.bench.region
    sampling = bench.sensing.optics.pixels_per_lambda_d
    light = spots.extent(bench.grab().pixels, sampling)
    if light is None or light.radius < _COMPACT * sampling:
        return False
    # A small core can have a long, faint tail, which only a wide region shows.
    side = max(2 * spots.FIELD_LAMBDA_D * sampling, region.width, region.height)
    bench.set_region(region_round(bench, region.x + light.x, region.y + light.y, side))
    frame = np.mean(_frames_after(probe, None, 3), axis=0)
    if spots.soft_spread(frame - spots.darkest_level(frame, sampling), sampling) > _TOO_WIDE**2:
        return True
    bench.set_region(region)
    return False


def sharpen(probe: Probe, patterns: np.ndarray, progress: Callable[[float], None]) -> None:
    """Shrink the spot one smooth pattern at a time, and work about the result.

    The light's mean squared radius is the wavefront's mean squared slope, and so a parabola in each pattern's
    amount. `patterns` come at about the size that widens the spot noticeably.
    """
    sampling = probe.bench.sensing.optics.pixels_per_lambda_d
    # One background for all frames: its error then moves no parabola's vertex.
    background = spots.darkest_level(_frames_after(probe, None, 1)[0], sampling)

    def spread_with(pattern: np.ndarray | None) -> float:
        return spots.soft_spread(_frames_after(probe, pattern, 1)[0] - background, sampling)

    steps = [probe.within_limits(pattern) for pattern in patterns]
    spread = spread_with(None)
    for round_ in range(_ROUNDS):
        before = spread
        for index, step in enumerate(steps):
            progress((round_ + index / len(steps)) / _ROUNDS)
            if spread < _SHARP_ENOUGH**2:
                return
            steps[index], spread = _descend(probe, spread_with, step, spread)
        if spread > 0.85 * before:
            return


def _descend(
    probe: Probe, spread_with: Callable[[np.ndarray], float], step: np.ndarray, spread: float
) -> tuple[np.ndarray, float]:
    """Go to the least spread along `step`. Returns the step for next time, and the new spread."""
    for tries_left in (2, 1, 0):
        plus, minus = spread_with(step), spread_with(-step)
        rise = (plus + minus) / 2 - spread
        if (
            rise > _CLEAR_RISE * spread
            or not tries_left
            or probe.mirror.held_bounds.load(step) > 0.9 * MOST_LOAD
        ):
            break
        step = probe.within_limits(2 * step)
    amount = float(np.clip((minus - plus) / (4 * max(rise, _CLEAR_RISE * spread)), -2, 2))
    # Noise can make `spread` look too small, so only a clear loss is taken back.
    if (after := spread_with(amount * step)) < (1 + _CLEAR_RISE) * spread:
        probe.work_about(probe.mirror.held)
        return step, after
    probe.hold()
    return step, spread
