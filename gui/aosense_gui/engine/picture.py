"""A camera frame made ready for the screen, so that the Qt thread's work does not grow with the sensor."""

from dataclasses import dataclass
from math import ceil, log1p
from typing import NamedTuple

import numpy as np

from aosense.control.devices import Region
from aosense.control.records import Frame

SATURATED = 255  # the level of a saturated pixel; light runs from 0 to 254
_MOST_CELLS = 512
_SPOT_REACH = 96


class Look(NamedTuple):
    """How the operator looks at the frame. `window` is the part of the sensor in view; None is all of it."""

    log: bool = True
    window: Region | None = None


class Spot(NamedTuple):
    """x, y: the centroid on the sensor. width: that of a disc as large as the area above half height.

    peak: its highest count, which no hot pixel sets.
    """

    x: float
    y: float
    width: float
    peak: float


@dataclass(frozen=True, eq=False)
class Picture:
    """levels: uint8 [y, x], over `shown` on the sensor. See `scale_counts` for its scale.

    peak, saturated: the highest count, and the number of pixels at the sensor's limit, in the whole frame.
    """

    levels: np.ndarray
    shown: Region
    floor: float
    ceiling: float
    stretch: float
    region: Region
    saturation: int
    peak: float
    saturated: int
    spot: Spot | None
    of_sample: bool


def make_picture(frame: Frame, look: Look, of_sample: bool = False) -> Picture:
    """A sample has no spot and no dark surround, and is shown on a linear scale."""
    pixels = frame.pixels
    sample = pixels[:: 1 + pixels.shape[0] // 128, :: 1 + pixels.shape[1] // 128]
    # The brighter half of a tight region is all light, so the noise is judged by the darker half.
    low, floor = (float(value) for value in np.percentile(sample, [16, 50]))
    noise = max(floor - low, 0.5)
    peak = float(pixels.max())
    ceiling = max(peak, floor + 30 * noise)
    if of_sample:
        floor, top = (float(value) for value in np.percentile(sample, [0.2, 99.8]))
        ceiling = max(top, floor + 30)
    part, shown = _in_view(pixels, frame.region, look.window)
    # The highest of each block, so that a small spot or one saturated pixel never falls between cells.
    step = ceil(max(part.shape) / _MOST_CELLS)
    cells = _pool(part, step, np.maximum)
    # As deep as the noise allows.
    stretch = min((ceiling - floor) / (6 * noise), 1e4) if look.log and not of_sample else 0.0
    levels = np.rint(scale_counts(cells, floor, ceiling, stretch) * (SATURATED - 1)).astype(np.uint8)
    levels[cells >= frame.saturation] = SATURATED
    return Picture(
        levels=levels,
        shown=Region(shown.x, shown.y, cells.shape[1] * step, cells.shape[0] * step),
        floor=floor,
        ceiling=ceiling,
        stretch=stretch,
        region=frame.region,
        saturation=frame.saturation,
        peak=peak,
        saturated=int(np.count_nonzero(pixels >= frame.saturation)) if peak >= frame.saturation else 0,
        spot=None if of_sample else _find_spot(pixels, frame.region, floor, noise),
        of_sample=of_sample,
    )


def scale_counts(counts: np.ndarray, floor: float, ceiling: float, stretch: float) -> np.ndarray:
    """Counts to the range 0 to 1: logarithmic over a ratio of `stretch`, and linear below. 0 is linear."""
    share = np.clip((np.nan_to_num(counts.astype(np.float32)) - floor) / max(ceiling - floor, 1e-30), 0, 1)
    return np.log1p(stretch * share) / log1p(stretch) if stretch else share


def _in_view(pixels: np.ndarray, region: Region, window: Region | None) -> tuple[np.ndarray, Region]:
    if window is None or max(pixels.shape) <= _MOST_CELLS:
        return pixels, region
    left, bottom = max(window.x - region.x, 0), max(window.y - region.y, 0)
    right, top = max(window.x + window.width - region.x, 0), max(window.y + window.height - region.y, 0)
    part = pixels[bottom:top, left:right]
    if not part.size:
        return pixels, region
    return part, Region(region.x + left, region.y + bottom, part.shape[1], part.shape[0])


def _pool(image: np.ndarray, step: int, combine: np.ufunc) -> np.ndarray:
    """Blocks of `step` x `step`, each reduced to one value. The last ones may be smaller."""
    for _ in range(2 if step > 1 else 0):
        pooled = image[::step].copy()
        for start in range(1, step):
            rows = image[start::step]
            combine(pooled[: len(rows)], rows, out=pooled[: len(rows)])
        image = pooled.T
    return np.ascontiguousarray(image)


def _find_spot(pixels: np.ndarray, region: Region, floor: float, noise: float) -> Spot | None:
    if min(pixels.shape) < 2:
        return None
    # Light comes through a lens and so reaches a neighbour too. A hot pixel does not.
    paired = np.minimum(pixels[:, 1:], pixels[:, :-1])
    row, column = divmod(int(paired.argmax()), paired.shape[1])
    height = float(paired[row, column]) - floor
    if not height > 8 * noise:
        return None
    bottom, left = max(row - _SPOT_REACH, 0), max(column - _SPOT_REACH, 0)
    light = pixels[bottom : row + _SPOT_REACH, left : column + _SPOT_REACH].astype(np.float32) - floor
    beside = np.pad(light, ((0, 0), (1, 1)))
    light[light > 12 * np.maximum(np.maximum(beside[:, 2:], beside[:, :-2]), noise)] = 0
    weight = np.maximum(light - max(4 * noise, 0.01 * height), 0)
    if not (total := float(weight.sum())) > 0:
        return None
    x = weight.sum(axis=0) @ np.arange(light.shape[1]) / total
    y = weight.sum(axis=1) @ np.arange(light.shape[0]) / total
    return Spot(
        region.x + left + float(x), region.y + bottom + float(y), _width(light), float(light.max()) + floor
    )


def _width(light: np.ndarray) -> float:
    """A sharp spot is two pixels wide, so its area is counted on a finer, interpolated grid."""
    from scipy.ndimage import zoom

    rows, columns = np.nonzero(light >= light.max() / 2)
    core = light[max(rows.min() - 4, 0) : rows.max() + 5, max(columns.min() - 4, 0) : columns.max() + 5]
    finer = max(1, 96 // max(core.shape))
    if finer > 1:
        core = zoom(core, finer, order=3, mode="nearest", grid_mode=True)
    return float(2 * np.sqrt(np.count_nonzero(core >= core.max() / 2) / np.pi) / finer)
