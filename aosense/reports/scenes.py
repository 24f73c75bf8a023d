"""An extended scene: what was fitted of its frames as text, and the restored image and the tiles as a row."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from aosense.estimation.result import Result
from aosense.optics.zernike import pupil_coordinates, zernike_map
from aosense.reports.notation import Notation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import SubFigure

_SHOWN_MODES = (4, 5, 6, 7, 8, 11)


def scene_lines(fitted: Mapping[str, Any]) -> list[tuple[str, str]]:
    """(label, sentence) for the region, the drift and the bleaching. A spot has none."""
    if fitted.get("scene") != "extended":
        return []
    (x, y, width, height), brightness = fitted["region_px"], fitted["brightness"]
    drift_px = np.hypot(*np.transpose(fitted["drift_px"])).max()
    phrases = [
        f"{width} x {height} pixels from x {x}, y {y}",
        f"it drifts by up to {drift_px:.2g} pixels" if drift_px else "no drift",
        f"the faintest frame is {min(brightness) / max(brightness):.0%} as bright as the brightest",
    ]
    return [("Scene", "; ".join(phrases))]


def tile_lines(result: Result, notation: Notation) -> list[str]:
    """A row for each tile, with its focus, astigmatism, coma and spherical aberration."""
    scale, decimals = notation.per_nm(result), notation.decimals
    nolls = [noll for noll in _SHOWN_MODES if noll in result.zernike_nm]
    titles = "".join(f"{f'Z{notation.number(noll)}':>9}" for noll in nolls)
    lines = [
        f"Each tile alone, in {notation.unit} RMS by {notation.order_title} index; x and y are its middle",
        f"{'x':>6}{'y':>8}{'RMS':>9}{'error':>9}{titles}  status",
    ]
    for tile in result.tiles:
        x, y, width, height = tile["region_px"]
        row = f"{x + width // 2:>6}{y + height // 2:>8}"
        if "zernike_nm" in tile:
            row += "".join(f"{scale * tile[key]:>9.{decimals}f}" for key in ("rms_nm", "error_nm"))
            row += "".join(f"{scale * tile['zernike_nm'][noll]:>+9.{decimals}f}" for noll in nolls)
        lines.append(f"{row}  {tile['status']}")
    return lines


def sharpest_plane(result: Result) -> int:
    relative = result.model / np.maximum(np.abs(result.model.mean(axis=(1, 2), keepdims=True)), 1e-30)
    return int(np.argmax(np.diff(relative, axis=1).std(axis=(1, 2))))


def _measured(result: Result, plane: int) -> np.ndarray:
    """Pixels that the fit left out take the model's value, so that they do not stand out as specks."""
    return np.where(np.isnan(result.measured[plane]), result.model[plane], result.measured[plane])


def draw_sample(axis: "Axes", result: Result) -> None:
    """The sharpest frame. The restored image sets the scale, so that a blur shows as lost contrast."""
    low, high = np.percentile(result.restored, [0.5, 99.5])
    axis.imshow(_measured(result, sharpest_plane(result)), "gray", vmin=low, vmax=high, origin="lower")


def draw_scene(panel: "SubFigure", result: Result, notation: Notation) -> None:
    """The sharpest frame beside the restored image, on one scale; then the tiles' wavefronts, if any."""
    axes = panel.subplots(1, 3 if result.tiles else 2)
    plane = sharpest_plane(result)
    (row, column), (height, width) = result.corner, result.restored.shape
    extent = (column - 0.5, column + width - 0.5, row - 0.5, row + height - 0.5)
    low, high = np.percentile(result.restored, [0.5, 99.8])
    images = ((f"measured, plane {plane + 1}", _measured(result, plane)), ("restored", result.restored))
    for axis, (title, image) in zip(axes, images, strict=False):
        axis.imshow(image, "gray", vmin=low, vmax=high, origin="lower", extent=extent)
        axis.set(title=title, xlabel="x (pixels)")
    axes[0].set_ylabel("y (pixels)")
    if result.tiles:
        _draw_tiles(panel, axes[2], result, notation)


def _draw_tiles(panel: "SubFigure", axis: "Axes", result: Result, notation: Notation) -> None:
    """Each tile's wavefront as a small map in its place, or its status if that is not ok."""
    from matplotlib.patches import Rectangle

    outside = np.where(np.hypot(*pupil_coordinates(64)) > 1, np.nan, notation.per_nm(result))
    maps = {
        number: outside * zernike_map(np.array([nm for _, nm in sorted(tile["zernike_nm"].items())]), 64)
        for number, tile in enumerate(result.tiles)
        if tile["status"] == "ok"
    }
    reach = float(np.nanpercentile(np.abs(list(maps.values())), 99)) if maps else 1.0
    for number, tile in enumerate(result.tiles):
        x, y, width, height = tile["region_px"]
        axis.add_patch(Rectangle((x, y), width, height, fill=False, edgecolor="0.7", linewidth=0.5))
        x, y, radius = x + width / 2, y + height / 2, 0.45 * min(width, height)
        if number in maps:
            extent = (x - radius, x + radius, y - radius, y + radius)
            image = axis.imshow(
                maps[number], "coolwarm", vmin=-reach, vmax=reach, origin="lower", extent=extent
            )
        else:
            axis.text(x, y, tile["status"].replace("_", "\n"), ha="center", va="center", size=6)
    (left, bottom, *_), (x, y, width, height) = (result.tiles[end]["region_px"] for end in (0, -1))
    axis.set(xlim=(left, x + width), ylim=(bottom, y + height), aspect="equal", xlabel="x (pixels)")
    axis.set_title("each tile's wavefront")
    if maps:
        panel.colorbar(image, ax=axis, label=notation.unit, shrink=0.7, pad=0.02)
