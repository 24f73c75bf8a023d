"""Find the spot and cut a window round it, so that the cost follows the spot and not the sensor."""

from collections.abc import Iterable
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aosense.estimation.frames.counts import without_mosaic
from aosense.estimation.geometry import Geometry
from aosense.estimation.limits import LIMITS, check_limit

LEAST_SIDE = 12  # pixels
# Widths in wavelength/D
_LEAST_WIDTH = 29.0
_USUAL_MOST_WIDTH = 80.0


class Window(NamedTuple):
    """Both are (rows, columns). The model's optical axis is the window's middle."""

    corner: tuple[int, int]
    shape: tuple[int, int]

    @property
    def slices(self) -> tuple[slice, slice]:
        (row, column), (height, width) = self.corner, self.shape
        return slice(row, row + height), slice(column, column + width)

    @property
    def region_px(self) -> list[int]:
        """As users give it: x, y, width and height."""
        return [*self.corner[::-1], *self.shape[::-1]]

    def lies_in(self, frame_shape: tuple[int, ...]) -> bool:
        """Whether it does, and is large enough to fit."""
        return all(
            at >= 0 and LEAST_SIDE <= size <= whole - at
            for at, size, whole in zip(*self, frame_shape, strict=True)
        )

    def pixel_offsets(self) -> list[np.ndarray]:
        """Row and column positions from the axis."""
        return [np.arange(size) - (size - 1) / 2 for size in self.shape]

    def axis_in_frame(self, frame_shape: tuple[int, ...]) -> tuple[float, float]:
        """Rows and columns from the middle of the frame to the axis."""
        row, column = (self.corner[k] + (self.shape[k] - frame_shape[k]) / 2 for k in (0, 1))
        return row, column


def least_width(geometry: Geometry, at_least: float = _LEAST_WIDTH) -> float:
    """The window, in wavelength/D, that the diversity alone calls for."""
    return max(at_least, 2 * geometry.blur_radius + 12 + geometry.source_px / geometry.sampling)


def check_size(geometry: Geometry, window: Window) -> None:
    """Refuse a window whose model would not fit in memory."""
    reach = geometry.reach_of(window.shape)
    frames = geometry.fields_for(reach)
    check_limit("window_pixels", frames * window.shape[0] * window.shape[1], "bin the frames or use fewer")
    cells = _maps_held(geometry, window) * (2 * reach + 26) ** 2
    check_limit("pupil_cells", cells, "use fewer planes or modes, less defocus or a narrower band")


def most_samples(geometry: Geometry, window: Window) -> int:
    """The finest pupil grid that the limits allow."""
    return min(
        LIMITS["pupil_samples"], 8 * ceil((LIMITS["pupil_cells"] / _maps_held(geometry, window)) ** 0.5 / 8)
    )


def _maps_held(geometry: Geometry, window: Window) -> float:
    fields = geometry.fields_for(geometry.reach_of(window.shape))
    return max(fields, geometry.setup.max_noll / 3)  # a mode takes about a third of a field's memory


def find_window(frames: np.ndarray, geometry: Geometry) -> Window:
    """A window of frames [repeat, plane, y, x] that holds the spot of every plane."""
    (along_y, along_x), least = geometry.samplings, least_width(geometry)
    height, width = frames.shape[-2:]
    if height <= 1.15 * least * along_y and width <= 1.15 * least * along_x:
        return Window((0, 0), (height, width))
    sampling = max(along_y, along_x)
    block = max(min(round(1.5 * sampling), min(height, width) // 4), 1)
    centre, radius = _locate(thumbnail_of(frames, geometry, block))
    wanted = np.clip(2 * radius * block / sampling, least, max(1.4 * least, _USUAL_MOST_WIDTH))
    return window_about((centre + 0.5) * block, wanted, geometry, (height, width))


def window_about(
    middle: Iterable[float], width: float, geometry: Geometry, frame_shape: tuple[int, ...]
) -> Window:
    """So many wavelength/D wide, but cut and moved to lie within the frame.

    `middle` is (row, column), from the frame's outer corner.
    """
    shape = (8 * ceil(width * each / 8) for each in geometry.samplings)
    rows, columns = (min(size, whole) for size, whole in zip(shape, frame_shape, strict=True))
    row, column = (
        int(np.clip(round(at - size / 2), 0, whole - size))
        for at, size, whole in zip(middle, (rows, columns), frame_shape, strict=True)
    )
    return Window((row, column), (rows, columns))


def thumbnail_of(frames: np.ndarray, geometry: Geometry, block: int) -> np.ndarray:
    """Block means of the stack's sum, without hot pixels. One plane is in memory at a time."""
    dark, mosaic = (getattr(geometry.setup.detector, name, None) for name in ("dark", "mosaic"))
    total = np.zeros([size - 1 for size in frames.shape[-2:]], np.float32)
    for frame in (plane for repeat in frames for plane in repeat):
        if dark is not None:
            frame = frame - dark
        if mosaic:
            frame = without_mosaic(frame[None].astype(np.float32))[0]
        # The least of each 2 x 2 pixels keeps a spot, but no hot pixel or cosmic ray.
        least = np.fmin(frame[1:], frame[:-1])
        with np.errstate(invalid="ignore", over="ignore"):
            total += np.fmin(least[:, 1:], least[:, :-1])
    known = np.isfinite(total)
    if not known.all():
        total[~known] = np.median(total[known]) if known.any() else 0
    rows, columns = (size // block for size in total.shape)
    by_rows = total[: rows * block, : columns * block].reshape(rows, block, -1).mean(axis=1)
    return by_rows.reshape(rows, columns, block).mean(axis=2)


def _locate(thumbnail: np.ndarray) -> tuple[np.ndarray, float]:
    """The brightest spot's centre and the radius out to which it shows, in the thumbnail's pixels."""
    light = ndimage.gaussian_filter(thumbnail - _sloping_background(thumbnail), 1.0)
    peak = np.unravel_index(np.argmax(light), light.shape)
    if light[peak] <= 0:
        return (np.array(light.shape) - 1) / 2, 0.0

    def region_above(level: float) -> np.ndarray:
        labels, _ = ndimage.label(light >= min(level, light[peak]))
        return np.argwhere(labels == labels[peak])

    scatter = 1.48 * np.median(np.abs(light - np.median(light)))
    core = region_above(max(0.05 * light[peak], 4 * scatter))
    centre = np.average(core, axis=0, weights=light[tuple(core.T)])
    whole = region_above(max(1e-3 * light[peak], 5 * scatter))
    return centre, float(np.quantile(np.abs(whole - centre).max(axis=1), 0.98)) + 1


def _sloping_background(image: np.ndarray) -> np.ndarray:
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in image.shape), indexing="ij")
    step = max(image.size // 600, 1)
    design, values = np.stack([np.ones(x.size), x.ravel(), y.ravel()], axis=1)[::step], image.ravel()[::step]
    plane = np.array([np.median(values), 0.0, 0.0])
    for _ in range(4):
        distance = np.abs(values - design @ plane)
        near = distance <= np.sort(distance)[7 * len(distance) // 10]
        plane = np.linalg.lstsq(design[near], values[near])[0]
    return plane[0] + plane[1] * x + plane[2] * y
