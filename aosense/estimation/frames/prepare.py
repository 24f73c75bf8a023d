"""Raw frames to an observation: the window, the background, the noise and the pixels to leave out."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import ndimage

from aosense.errors import InputError
from aosense.estimation.detector import Detector
from aosense.estimation.frames.counts import bright_colours, colour_response, without_mosaic
from aosense.estimation.frames.noise import MEDIAN_OF_SQUARED_NORMAL, Law, photon_transfer
from aosense.estimation.frames.observation import (
    Observation,
    around,
    filled,
    floor_of,
    plausible_gain,
)
from aosense.estimation.frames.window import LEAST_SIDE, Window, check_size, find_window
from aosense.estimation.geometry import Geometry

_SILENT_COUNTS2, _COARSE_GAIN = 0.1, 8.0  # a camera whose read noise and shot noise do not span a count
# From the four corners' levels to the slopes along x and y, and the twist
_CORNER_SIGNS = np.array([[-1, 1, -1, 1], [-1, -1, 1, 1], [1, -1, -1, 1]], np.float32) / 4


def as_stack(frames: Any, planes: int, detector: Detector | None = None) -> np.ndarray:
    """`frames` as [repeat, plane, y, x], not copied if it need not be."""
    if isinstance(frames, np.ma.MaskedArray):
        frames = np.ma.filled(frames.astype(np.float32), np.nan)
    try:
        stack = np.asarray(frames)
    except ValueError:
        raise InputError("the frames must all have the same shape") from None
    if stack.dtype.kind not in "uif":
        raise InputError(f"the frames must hold real numbers, not {stack.dtype}")
    if not 2 <= stack.ndim <= 4 or stack.size == 0:
        raise InputError(f"the frames must be [plane, y, x], not of shape {stack.shape}")
    stack = stack.reshape((1,) * (4 - stack.ndim) + stack.shape)
    if stack.shape[1] != planes:
        raise InputError(f"the stack has {stack.shape[1]} planes, but {planes} plane positions were given")
    if min(stack.shape[2:]) < LEAST_SIDE:
        raise InputError(
            f"the frames are {stack.shape[2]} x {stack.shape[3]}: {LEAST_SIDE} pixels a side is the least"
        )
    if detector:
        detector.check_frames(stack.shape[2:])
    return stack


def prepare(
    stack: np.ndarray,
    geometry: Geometry,
    window: Window | None = None,
    gain: float | None = None,
    sloping: bool = True,
) -> Observation:
    """`window` and `gain`, from an earlier stack, spare the search for them.

    `sloping` is false where other spots in the window's corners could pass for a sloping background.
    """
    detector = geometry.setup.detector or Detector()
    frame_shape = stack.shape[2], stack.shape[3]
    window = window or find_window(stack, geometry)
    check_size(geometry, window)
    counts, usable, clipped = calibrated(stack, window, detector)
    signal, floor_counts2, sloped = _without_background(counts, sloping)
    response = None
    if detector.mosaic:
        response = np.broadcast_to(colour_response(signal, usable, without_mosaic(signal)), signal.shape)
        usable = usable & bright_colours(response)
        signal = filled(signal / response, ~bright_colours(response))
    used, clean = usable, signal
    if (spikes := _spikes(signal, floor_counts2, geometry.sampling)) is not None:
        used, clean = usable & ~spikes, filled(signal, usable & spikes)
    flux_counts = _flux(clean, floor_counts2, geometry.sampling, clipped)

    gain = detector.gain or gain
    guessed = gain is None
    if gain is None:
        floor_counts2, rise, _ = photon_transfer(clean, clean, used)
        gain = plausible_gain(rise, floor_counts2, flux_counts, float(clean.max()))
    elif detector.read_noise is not None:
        floor_counts2 = max(floor_counts2, len(stack) * (detector.read_noise / gain) ** 2)
    flux_e = flux_counts * gain
    signal *= np.float32(1 / flux_counts)
    # Without noise to dither it, rounding erases the faint wings and shows in no measure of the noise.
    sample = stack[0, 0, *window.slices][window.shape[0] // 2]
    rounding = len(stack) / 4 if (sample == np.rint(sample)).all() and sample.any() else 0.0
    if floor_counts2 < _SILENT_COUNTS2 * len(stack) and gain > _COARSE_GAIN:
        rounding *= 4  # The whole dark is then out by the same part of a count, which no fit averages away.
    floor = floor_of(max(floor_counts2, rounding) * gain**2, flux_e)
    observation = Observation(
        window,
        frame_shape,
        signal,
        floor,
        flux_e,
        gain,
        usable,
        used,
        clipped,
        sloped,
        guessed,
        rounding,
        len(stack),
        response=response,
        stack=stack,
    )
    return observation if response is None else observation.with_model_variance(Law(), signal)


def calibrated(
    stack: np.ndarray, window: Window, detector: Detector
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Counts after dark and flat, summed over repeats; the usable pixels; and the clipped ones."""
    raw = stack[:, :, *window.slices]
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        counts = raw.sum(axis=0, dtype=np.float32) if len(raw) > 1 else raw[0].astype(np.float32)
        if detector.dark is not None:
            counts -= len(raw) * detector.dark[window.slices]
        if detector.flat is not None:
            flat = detector.flat[window.slices]
            if not np.any(flat > 0):
                raise InputError("the flat frame has no positive value round the spot")
            flat = flat / np.median(flat[flat > 0])
            counts /= np.where(flat > 0.1, flat, np.nan)
    valid = np.isfinite(counts)
    if detector.bad_pixels is not None:
        valid &= detector.bad_pixels[window.slices] == 0
    brightest = raw.max(axis=0) if len(raw) > 1 else raw[0]
    if not valid.all():
        if min(map(np.count_nonzero, valid)) < 0.25 * valid[0].size:
            raise InputError("most pixels round the spot are NaN, infinite or marked bad")
        counts, brightest = filled(counts, ~valid), np.where(valid, brightest, brightest[valid].min())
    clipped = _clipped(brightest, detector.saturation)
    clipped &= valid
    highest, lowest = float(counts.max()), float(counts.min())
    if highest == lowest:
        if clipped.all() or _is_full_scale(float(brightest.max())):
            raise InputError("the frames are saturated: every pixel has the same value. Shorten the exposure")
        raise InputError("no light in the frames: every pixel has the same value")
    if not 1e-15 < highest - lowest < 1e15:
        raise InputError(f"the frames span {highest - lowest:.3g} counts: scale them to a camera's range")
    if np.count_nonzero(clipped) > 0.75 * clipped.size:
        raise InputError("the frames are saturated almost everywhere: shorten the exposure")
    return counts, valid ^ clipped, clipped


def _is_full_scale(count: float) -> bool:
    """Whether it is the top of a camera's range: all ones, perhaps shifted up within 16 bits."""
    return any(count == 2**bits - 2**unused for bits in (8, 10, 12, 14, 15, 16) for unused in range(bits - 7))


def _clipped(raw: np.ndarray, saturation: float | None) -> np.ndarray:
    """Pixels at the saturation level. Shot noise makes ties rare, so a repeated highest value is one too."""
    tops = raw.reshape(len(raw), -1).max(axis=1)
    levels = tops.tolist()
    if saturation is not None and max(levels) >= saturation:
        return raw >= saturation
    at_top = raw == tops[:, None, None]
    if np.count_nonzero(at_top) == len(levels) == len(set(levels)):
        return np.zeros(raw.shape, bool)
    for plane, top in enumerate(levels):
        count = np.count_nonzero(at_top[plane])
        tied = count > 1 or (top == max(levels) and levels.count(top) > 1)
        # A few whole counts do tie. So may a faint plane's: it cannot clip far below another's peak.
        if (
            not tied
            or count == raw[plane].size
            or (top == round(top) and top - float(raw[plane].min()) <= 60)
            or (top < max(levels) and count < 4)
        ):
            at_top[plane] = False
    return at_top


@lru_cache(maxsize=16)
def _corners(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices [corner, y, x] of four blocks, and ramps along x and y that are +-1 at their centres."""
    side = max(min(shape) // 7 | 1, 3)
    index = np.arange(shape[0] * shape[1]).reshape(shape)
    ends = slice(side), slice(-side, None)
    y, x = np.meshgrid(*((2 * np.arange(n) - n + 1) / (n - side) for n in shape), indexing="ij")
    return np.array([index[r, c] for r in ends for c in ends]), np.array([x, y], np.float32)


def _without_background(counts: np.ndarray, sloping: bool = True) -> tuple[np.ndarray, float, bool]:
    """Frames less a first guess at the background, from their corners, and the variance there."""
    index, ramps = _corners(counts.shape[1:])
    blocks = counts.reshape(len(counts), -1).take(index, axis=1)
    ordered = blocks.reshape(len(counts), 4, -1).copy()
    ordered.sort()
    trim = ordered.shape[-1] // 10 + 1
    levels = np.add.reduce(ordered[..., trim:-trim], -1) / (ordered.shape[-1] - 2 * trim)

    # Each plane's two dimmest corners. The others may hold the fringes of a ray.
    rows = levels.tolist()
    dimmest = [4 * k + at for k, row in enumerate(rows) for at in sorted(range(4), key=row.__getitem__)[:2]]
    dim = blocks.reshape(-1, *index.shape[1:]).take(dimmest, axis=0)
    steps = dim[..., 1:] - dim[..., :-1]
    squares = np.square(steps[:, 1:] - steps[:, :-1]).ravel()
    squares.sort()
    typical = max(
        squares[len(squares) // 2] / MEDIAN_OF_SQUARED_NORMAL, squares[len(squares) * 9 // 10] / 2.7
    )
    usual = squares[: squares.searchsorted(16 * typical, "right")]
    variance = float(usual.sum()) / (4 * len(usual))

    tilts = levels @ _CORNER_SIGNS.T
    # A ray of the spot that reaches one corner twists the levels as much as it tilts them.
    if sloping and any(
        max(abs(x), abs(y)) > 2 * variance**0.5 + 3 * abs(twist) for x, y, twist in tilts.tolist()
    ):
        return (
            counts - levels.mean(axis=1)[:, None, None] - np.tensordot(tilts[:, :2], ramps, 1),
            variance,
            True,
        )
    return counts - levels.take(dimmest[1::2])[:, None, None], variance, False


def _spikes(signal: np.ndarray, variance: float, sampling: float) -> np.ndarray | None:
    """Any pixels too sharp to have come through the optics. The fit's residual has the last word on them."""
    sharpest = 3.0 * max(2.0 / sampling, 1.0) ** 4
    margin = 8 * float(variance) ** 0.5 + 1e-4 * float(signal.max())
    flat, width = signal.ravel(), signal.shape[-1]
    # Most bright pixels have bright neighbours along both axes, and need no median.
    ring = np.concatenate([flat[-width:], flat, flat[:width]])
    in_row = ring[width - 1 : -width - 1] + ring[width + 1 : 1 - width]
    along = np.minimum(in_row, ring[: -2 * width] + ring[2 * width :], out=in_row)
    along *= np.float32(sharpest)
    if not np.minimum(flat - along, flat).max() > 2 * margin:
        return None
    spikes, lonely = np.zeros(signal.shape, bool), np.flatnonzero(flat > np.maximum(along, 0) / 3 + margin)
    places = np.unravel_index(lonely, signal.shape)
    typical = np.sort(around(signal, places, 1), axis=1)[:, 4]
    spikes[places] = flat[lonely] > sharpest * np.maximum(typical, 0) + margin
    return spikes


def _flux(signal: np.ndarray, variance: float, sampling: float, clipped: np.ndarray) -> float:
    """A plane's mean flux. Raises unless some patch of the stack stands clear of the noise."""
    noise = variance**0.5
    flux = float(signal.sum()) / len(signal)
    peak = float(signal.max())
    if peak > 40 * noise > 0 and flux > 2 * peak:
        return flux
    total = signal.mean(axis=0)
    scores = []
    for width in (0.5 * sampling, 1.5 * sampling, 3 * sampling):
        smooth = ndimage.gaussian_filter(total, width, mode="constant")
        height = float(smooth.max() - np.median(smooth))
        scatter = max(noise, 0.3 * float(np.diff(signal).std())) / (
            3.55 * max(width, 0.3) * len(signal) ** 0.5
        )
        scores.append(height / max(scatter, 1e-30))
        flux = max(flux, 2 * np.pi * width**2 * height)
    if max(scores) < 7 and not (clipped.any() and peak > 40 * noise):
        raise InputError("no light in the frames: no spot stands above the noise")
    return flux
