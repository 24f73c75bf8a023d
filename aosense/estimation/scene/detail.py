"""Where a frame has detail: to choose the window of a large scene, and to tell a scene from a spot."""

from math import ceil, pi
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aosense.errors import InputError
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry

# Lengths in wavelength/D
_USUAL_WIDTH = 192.0  # more would cost time, and the aberration seldom holds over more
_LEAST_WIDTH = 16.0
_BLOCK = 2.0
_SPOT_RADIUS = 14.0  # beyond what the diversity and the source's size add
_FAINTEST = 0.05  # of the strongest detail. A spot's wings are fainter.
_SPECKLE = 0.3  # a point's light has more contrast than this, however widely it is spread
_ALIKE = 0.8  # the correlation of two planes' coarse detail
_SMOOTH = 0.2  # the contrast of a whole frame of a scene
# In most of a frame that a scene fills, the light and the detail exceed these shares of their strongest.
_FILLED, _EVEN = 0.25, 0.13

MAY_BE_A_SCENE = 'If the frames show more than one point of light, give --scene extended (scene="extended").'
IS_A_SCENE = (
    'the frames show an extended scene, not separate spots: give --scene extended (scene="extended"). '
    "If there is a bead to fit instead, choose it with --spot"
)


def binned(frames: np.ndarray, block: int) -> np.ndarray:
    """Means over blocks of the last two axes."""
    rows, columns = (size // block for size in frames.shape[-2:])
    by_rows = frames[..., : rows * block, : columns * block].reshape(*frames.shape[:-2], rows, block, -1)
    by_rows = by_rows.sum(axis=-2, dtype=np.float32) / np.float32(block**2)
    return sum((by_rows[..., first::block] for first in range(1, block)), by_rows[..., ::block])


def _two_planes(stack: np.ndarray, geometry: Geometry, within: Window) -> np.ndarray:
    """[2, y, x]: the plane nearest to focus and the next one, without their hot pixels, dark or NaNs."""
    nearest = np.argsort(np.abs(geometry.defocus_rad), kind="stable")[:2]
    frames = stack[0][nearest, *within.slices]
    if (dark := getattr(geometry.setup.detector, "dark", None)) is not None:
        frames = frames - dark[within.slices]
    least = np.fmin(frames[:, 1:], frames[:, :-1])
    least = np.fmin(least[..., 1:], least[..., :-1])
    if least.dtype.kind == "f" and not (known := np.abs(least) < 1e15).all():
        least[~known] = np.median(least[known]) if known.any() else 0
    return least


def _band(frames: np.ndarray, finest: int, coarsest: int) -> np.ndarray:
    """What lies between two scales, in pixels. A slope of the light has none."""
    near, far = (
        ndimage.uniform_filter(frames, (0, width, width), mode="nearest") for width in (finest, coarsest)
    )
    return near - far


def scene_window(stack: np.ndarray, geometry: Geometry, region: Window | None) -> Window:
    """`region`, checked; or else the part of the frame that has most detail."""
    height, width = stack.shape[2:]
    window = region or Window((0, 0), (height, width))
    (row, column), (rows, columns) = window
    if row + rows > height or column + columns > width:
        raise InputError(
            f"the region {[column, row, columns, rows]} runs off the frames, which are {width} x {height}"
        )
    least = least_side(geometry)
    if min(rows, columns) < least:
        raise InputError(
            f"the {'region is' if region else 'frames are'} {columns} x {rows}, but an extended scene needs "
            f"{least} pixels a side, with these optics and planes"
        )
    return region or most_detailed(stack, geometry, window)


def least_side(geometry: Geometry) -> int:
    return ceil(max(_LEAST_WIDTH, 3 * geometry.blur_radius) * max(*geometry.samplings, 1.5))


def most_detailed(stack: np.ndarray, geometry: Geometry, within: Window) -> Window:
    wanted = [
        ceil(max(_USUAL_WIDTH, 12 * geometry.blur_radius) * max(each, 2)) for each in geometry.samplings
    ]
    if np.prod(within.shape) <= 1.3 * np.prod(wanted):
        return within
    block = max(round(_BLOCK * geometry.sampling), 2)
    frames = _two_planes(stack, geometry, within)
    coarse = binned(frames, block)
    detail = _band(coarse, 1, 3)
    # Two planes share their detail but not their noise. The root keeps one bright speck from deciding.
    shared = ndimage.uniform_filter(detail[0] * detail[1], 5)
    level = getattr(geometry.setup.detector, "saturation", None) or frames.max()
    clipped = ndimage.maximum_filter(binned(frames[0] >= level, block) > 0.2, 7)
    worth = np.sqrt(np.maximum(shared - 2 * np.median(np.abs(np.minimum(shared, 0))), 0)) * ~clipped
    for _ in range(2):  # twice, so that the detail lies in the window's middle
        worth = ndimage.uniform_filter(worth, [0.7 * size // block for size in wanted], mode="constant")
    middle = (np.array(np.unravel_index(worth.argmax(), worth.shape)) + 0.5) * block
    rows, columns = np.minimum(wanted, within.shape).tolist()
    corner = np.clip(middle - (rows / 2, columns / 2), 0, np.subtract(within.shape, (rows, columns)))
    row, column = (corner + within.corner).astype(int).tolist()
    return Window((row, column), (rows, columns))


def looks_extended(stack: np.ndarray, geometry: Geometry) -> bool:
    """Whether the frames hold what no spot could make, nor separate specks, however many there are."""
    if (look := _first_look(stack, geometry)) is None:
        return False
    return _detail_all_over(look, geometry) or _one_wide_patch(look, geometry)


def may_be_extended(stack: np.ndarray, geometry: Geometry) -> bool:
    """A few small objects in a small frame cannot be told from a blurred spot until its fit has failed."""
    return (look := _first_look(stack, geometry)) is not None and _smooth_and_alike(look)


class _Look(NamedTuple):
    """Two planes [2, y, x], and their means over blocks of so many pixels a side."""

    frames: np.ndarray
    coarse: np.ndarray
    block: int


def _first_look(stack: np.ndarray, geometry: Geometry) -> _Look | None:
    """None if the frames are too small to be fitted as a scene."""
    if min(stack.shape[2:]) < least_side(geometry):
        return None
    block = max(round(_BLOCK * geometry.sampling), 2)
    frames = _two_planes(stack, geometry, Window((0, 0), (stack.shape[2], stack.shape[3])))
    return _Look(frames, binned(frames, block), block)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    first, second = first.ravel().astype(float), second.ravel().astype(float)
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-30))


def _smooth_and_alike(look: _Look) -> bool:
    """The diversity changes a point's image altogether, and a scene's only a little."""
    varying = look.coarse - look.coarse.mean(axis=(1, 2), keepdims=True)
    if len(varying) < 2 or _correlation(*varying) < _ALIKE:
        return False
    return _contrast(look, np.ones(varying.shape[1:], bool)) < _SMOOTH


def _detail_all_over(look: _Look, geometry: Geometry) -> bool:
    """Whether light fills the frame, with detail that two planes share far from the strongest."""
    darkest, usual, brightest = np.quantile(look.coarse[0], (0.02, 0.5, 1))
    if not usual - darkest > _FILLED * (brightest - darkest):
        return False
    detail = _band(look.coarse, 1, 3)[:, 1:-1, 1:-1]
    power = np.square(detail).mean(axis=0)
    rows, columns = np.indices(power.shape)
    row, column = np.unravel_index(power.argmax(), power.shape)
    radius_px = (geometry.blur_radius + _BLOCK) * geometry.sampling + geometry.source_px / 2
    away = np.hypot(rows - row, columns - column) * look.block > radius_px
    if np.count_nonzero(away) < 20 or np.median(power[away]) < _EVEN**2 * power.max():
        return False
    # Signs, so that a few strong places cannot decide. Chance gives one over the root of their number.
    shared = _correlation(*np.sign(detail[[0, -1]][:, away]))
    return shared > 0.1 + 1 / int(np.count_nonzero(away)) ** 0.5 and _smooth_and_alike(look)


def _one_wide_patch(look: _Look, geometry: Geometry) -> bool:
    """Whether one patch of detail is wider and smoother than a spot could be, and alike in two planes."""
    radius = 1.4 * geometry.blur_radius + geometry.source_px / geometry.sampling / 2 + _SPOT_RADIUS
    coarse, spot_blocks = look.coarse, pi * radius**2 * np.prod(geometry.samplings) / look.block**2
    if coarse[0].size < 1.5 * spot_blocks:
        return False
    detail = _band(coarse, 3, 9)
    # Rows and columns may have offsets of their own.
    detail -= np.median(detail, axis=1, keepdims=True)
    detail -= np.median(detail, axis=2, keepdims=True)
    shared = ndimage.uniform_filter(detail[0] * detail[-1], 5)
    twist = np.diff(np.diff(coarse[0, ::2, ::2], axis=0), axis=1)
    noise = np.quantile(np.abs(twist), 0.25) / 0.64 / 3
    patches, count = ndimage.label(shared > max(_FAINTEST**2 * shared.max(), 3 * noise**2))
    if not count:
        return False
    patch = patches == 1 + np.bincount(patches.ravel())[1:].argmax()
    if np.count_nonzero(patch) < spot_blocks or _correlation(detail[0][patch], detail[-1][patch]) < _ALIKE:
        return False
    return _contrast(look, patch) < _SPECKLE


def _contrast(look: _Look, patch: np.ndarray) -> float:
    """The RMS of the detail within the blocks of `patch`, over that of their light."""
    frame, light = look.frames[0].astype(np.float32), look.coarse[0] - np.quantile(look.coarse[0], 0.02)
    fine = frame - ndimage.uniform_filter(frame, look.block + 1 | 1)
    return float(
        np.sqrt(binned(np.square(fine), look.block)[patch].mean() / (np.mean(light[patch] ** 2) + 1e-30))
    )
