"""Find the separate spots in a stack, and tell which of them can be fitted as single beads."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from aosense.estimation.frames.window import thumbnail_of
from aosense.estimation.geometry import Geometry

# Why a bead is left out
CLUMP, EDGE, FAINT, WIDE = "in a clump", "cut by the edge", "too faint", "not a point"

CROWDED = (
    "the field is too crowded to fit as separate beads. It is an extended scene: "
    'give --scene extended (scene="extended"), or choose one bead with --spot'
)

MOST_SPOTS = 600
_CLUTTER_SHARE = 0.04  # of the usual peak
_APART = 6.0  # wavelength/D, for spots in focus
_CLEAR_SIGMA = 7.0
_LEAST_SHARE = 0.02  # of the brightest peak
_HALO_SHARE = 0.2  # a peak this much lower than a near one is a ring or a lobe of that one
_FAINT_SHARE = 0.25  # of the usual peak. Below it, a spot may as well be a ghost.


@dataclass(frozen=True, eq=False)
class Spots:
    """Brightest first. places: [spot, (row, column)]. reasons: why each is left out, or "".

    picture: the sum of the planes, binned by `binning`.
    cluttered: whether even the darker parts of the picture hold structure to rival the spots.
    size: of the spots, over that of a sharp one.
    """

    places: np.ndarray
    heights: np.ndarray
    reasons: list[str]
    picture: np.ndarray
    binning: int
    cluttered: bool
    size: float

    @property
    def single(self) -> list[int]:
        return [spot for spot, reason in enumerate(self.reasons) if not reason]


def find_spots(stack: np.ndarray, geometry: Geometry) -> Spots:
    """`stack` is [repeat, plane, y, x]."""
    # Where no plane is in focus, every spot is at least as wide as the sharpest plane makes it.
    size = 1 + geometry.least_blur_radius / 3
    best = spots = _spots_of_size(stack, geometry, size)
    # A strong aberration breaks each bead into lobes, which only a coarser look takes for one spot.
    for coarser in (1.6, 2.5):
        if (
            spots.cluttered
            or sum(reason in (CLUMP, WIDE) for reason in spots.reasons) <= len(spots.single) / 2
        ):
            break
        spots = _spots_of_size(stack, geometry, coarser * size)
        best = spots if len(spots.single) > len(best.single) and not spots.cluttered else best
    return best


def _spots_of_size(stack: np.ndarray, geometry: Geometry, size: float) -> Spots:
    """`size` is a spot's, over that of a sharp one."""
    block = max(min(int(min(geometry.samplings) * size / 1.3), min(stack.shape[2:]) // 8), 1)
    picture = thumbnail_of(stack, geometry, block)
    unit = np.multiply(geometry.samplings, size / block)  # in the picture's pixels
    light = ndimage.gaussian_filter(picture, 0.8 * unit, truncate=3)
    light -= _background(light, round(4 * _APART * float(unit.max())))
    lower = np.quantile(light[::2, ::2], (0.05, 0.3))  # the dark side of the noise, which no bead touches
    scatter = float(lower[1] - lower[0]) / 1.12
    level = max(_CLEAR_SIGMA * scatter, _LEAST_SHARE * float(light.max()))
    is_peak = (light > level) & (light == ndimage.maximum_filter(light, np.round(3 * unit).astype(int) | 1))
    peaks = np.argwhere(is_peak)
    peaks = peaks[np.argsort(-light[is_peak], kind="stable")[:MOST_SPOTS]]
    heights = light[*peaks.T]

    pairs = KDTree(peaks / unit).query_pairs(_APART, output_type="ndarray") if len(peaks) else peaks
    own = np.ones(len(peaks), bool)
    own[pairs[heights[pairs[:, 1]] < _HALO_SHARE * heights[pairs[:, 0]], 1]] = False
    clumped = np.isin(np.arange(len(peaks)), pairs[own[pairs].all(axis=1)])
    peaks, heights, clumped = peaks[own], heights[own], clumped[own]

    places = (_refined(light, peaks) + 0.5) * block  # the picture lies half a pixel in from the frame
    room = np.minimum(places, np.subtract(stack.shape[2:], 1) - places) / geometry.samplings
    cut = room.min(axis=1) < min(geometry.blur_radius + 2, (_APART + 1) * size)
    usual = np.median(heights[heights > 0.1 * heights.max(initial=0)]) if len(heights) else 0.0
    tests = (heights < _FAINT_SHARE * usual, cut, clumped, ~_compact(light, peaks, heights, unit))
    reasons = np.select(tests, (FAINT, EDGE, CLUMP, WIDE), "").tolist()
    cluttered = bool(0 < _CLUTTER_SHARE * usual < scatter and scatter > 5 * _noise_in(stack, geometry, size))
    return Spots(places, heights, reasons, picture, block, cluttered, size)


def _noise_in(stack: np.ndarray, geometry: Geometry, size: float) -> float:
    """The noise of the smoothed picture, from the finest checkerboard, which optics cannot make."""
    finest = np.nan_to_num(stack[..., :256, :256].sum(axis=(0, 1), dtype=np.float32))
    finest = np.diff(np.diff(finest, 4, axis=0), 4, axis=1) / 70
    return 1.48 * float(np.median(np.abs(finest))) / (3.55 * 0.8 * size * geometry.sampling)


def _background(image: np.ndarray, tile: int) -> np.ndarray:
    """A low quantile in each tile, and straight lines between the tiles."""
    counts = [max(size // tile, 1) for size in image.shape]
    rows, columns = (size // count for size, count in zip(image.shape, counts, strict=True))
    tiles = image[: rows * counts[0], : columns * counts[1]].reshape(counts[0], rows, counts[1], columns)
    levels = np.quantile(tiles[:, ::2, :, ::2], 0.25, axis=(1, 3))
    along_y, along_x = (
        np.array(
            [np.interp(np.arange(size), (np.arange(count) + 0.5) * step, each) for each in np.eye(count)]
        )
        for size, count, step in zip(image.shape, counts, (rows, columns), strict=True)
    )
    return (along_y.T @ levels @ along_x).astype(np.float32)


def _refined(light: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """To a fraction of a pixel, by a parabola along each axis."""
    places = peaks.astype(float)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        before, after = (light[*(peaks + s).clip(0, np.subtract(light.shape, 1)).T] for s in (-step, step))
        bend = np.maximum(2 * light[*peaks.T] - before - after, 1e-30)
        places[:, axis] += ((after - before) / (2 * bend)).clip(-0.5, 0.5)
    return places


def _compact(light: np.ndarray, peaks: np.ndarray, heights: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Whether it is dark round each peak, in most directions: a neighbour may light the others."""
    angles = np.arange(12) * np.pi / 6
    ring = 0.8 * _APART * unit * np.column_stack([np.sin(angles), np.cos(angles)])
    at = np.round(peaks[:, None] + ring).astype(int).clip(0, np.subtract(light.shape, 1))
    return np.sort(light[at[..., 0], at[..., 1]], axis=1)[:, 8] < 0.25 * heights
