"""A result as one figure: measured, modelled and residual frames, the pupil, the modes and the bench."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aosense.errors import InputError
from aosense.estimation.result import Result
from aosense.estimation.setup import Setup
from aosense.io.atomic import PathLike, atomic_write
from aosense.io.settings import describe, settings_of
from aosense.reports.beads import draw_field
from aosense.reports.bench_summary import plane_texts
from aosense.reports.lettering import as_typed, plain
from aosense.reports.scenes import draw_scene
from aosense.reports.summary import Notation, fitted_lines, focus_lines, residual_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

PICTURE_FORMATS = ("png", "pdf", "svg")
_MOST_PLANES = 7
_LEFT_OUT = "0.6"
_WARNING_COLOUR = "#b2182b"
_STYLE: Any = {"font.size": 8, "axes.titlesize": 8.5, "pdf.fonttype": 42, "svg.fonttype": "none"}


def picture_format(path: PathLike) -> str:
    """The format that a file's extension asks for."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in PICTURE_FORMATS:
        raise InputError(f"cannot write {path}: a plot's name must end in .png, .pdf or .svg")
    return suffix


def write_picture(
    path: PathLike,
    result: Result,
    estimator: Setup | None = None,
    *,
    title: str = "",
    notation: Notation | None = None,
    notes: Sequence[str] = (),
    overwrite: bool = False,
) -> None:
    """Write `result_figure` atomically, as PNG, PDF or SVG by the extension."""
    from matplotlib import rc_context

    kind = picture_format(path)
    with rc_context(_STYLE), warnings.catch_warnings(), atomic_write(path, overwrite) as file:
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a file name in another script
        figure = result_figure(result, estimator, title, notation or Notation(), notes)
        figure.savefig(file, format=kind, dpi=200)


def result_figure(
    result: Result, setup: Setup | None, title: str, notation: Notation, notes: Sequence[str] = ()
) -> "Figure":
    """The figure. Of a long stack it shows seven planes, evenly spread. `setup` gives their labels."""
    from matplotlib.figure import Figure

    # A reply of the service may lack the map at best focus.
    focus = focus_lines(result, notation) if result.best_focus_opd_m.size else []
    result = result.at_best_focus() if focus else result
    if not (result.opd_m.size and result.amplitude.size and result.model.size and result.measured.size):
        raise InputError("this result holds no maps or frames to plot")
    planes = _shown_planes(len(result.model), setup)
    widths = (1.3 * max(len(planes), 3) + 1.1, 2.7)
    lines = _wrapped(
        [
            *(("Warning", sentence) for sentence in result.warnings),
            *(("Note", sentence) for sentence in notes),
            *focus,
            *_optics_lines(setup),
            *fitted_lines(result),
        ],
        round(16 * sum(widths)),
    )
    more = [0.22 * sum(widths) + 0.7] * bool(result.beads)
    more += [(0.27 if result.tiles else 0.45) * sum(widths) + 0.5] * bool(result.restored.size)
    heights = (4.3, 3.0, *more, 0.1 + 0.15 * len(lines))
    figure = Figure(figsize=(sum(widths), sum(heights) + 0.4), layout="constrained")
    grid = figure.add_gridspec(len(heights), 2, width_ratios=widths, height_ratios=heights)
    words = figure.add_subfigure(grid[-1, :])
    for row, (label, text) in enumerate(lines):
        style: dict[str, Any] = {"y": 1 - row / (len(lines) + 0.6), "va": "top", **as_typed()}
        words.text(0.15 / sum(widths), s=label, weight="bold", **style)
        words.text(0.85 / sum(widths), s=text, **style)
    _draw_frames(figure.add_subfigure(grid[0, 0]), result, planes)
    _draw_pupil(figure.add_subfigure(grid[0, 1]), result, notation)
    _draw_modes(figure.add_subfigure(grid[1, :]).subplots(), result, notation)
    if result.beads:
        draw_field(figure.add_subfigure(grid[2, :]), result, notation)
    if result.restored.size:
        draw_scene(figure.add_subfigure(grid[2, :]), result, notation)
    figures = (
        f"status {result.status},  {'at best focus: ' * bool(focus)}RMS {notation.rms_text(result)},  "
        f"Strehl {result.strehl:.3f},  residual {residual_text(result)}"
    )
    if len(planes) < len(result.model):
        figures += f",  {len(planes)} of {len(result.model)} planes shown"
    name = plain(title, 1000)
    figure.suptitle(
        f"{name if len(name) < 80 else '...' + name[-76:]}\n{figures}".strip(),
        color="black" if result.status == "ok" else _WARNING_COLOUR,
        fontsize=10,
        **as_typed(),
    )
    return figure


def _optics_lines(setup: Setup | None) -> list[tuple[str, str]]:
    return [] if setup is None else [("Optics", describe(settings_of(setup.optics)))]


def _wrapped(rows: Sequence[tuple[str, str]], columns: int) -> list[tuple[str, str]]:
    """(label, line) from (label, text). A line that runs on has no label."""
    return [
        (label * (not count), line)
        for label, text in rows
        for count, line in enumerate(plain(text, columns - 12).split("\n"))
    ]


def _shown_planes(count: int, setup: Setup | None) -> dict[int, str]:
    """Index -> label, in order of position."""
    labels, order = [f"plane {plane + 1}" for plane in range(count)], np.arange(count)
    if setup is not None and setup.planes == count:
        for name, positions in (("defocus", setup.defocus), ("z =", setup.z)):
            if positions is not None:
                labels = [f"{name} {'0' if text == '0 nm' else text}" for text in plane_texts(positions)]
                order = np.argsort(positions, kind="stable")
    chosen = order[np.linspace(0, count - 1, min(count, _MOST_PLANES)).round().astype(int)]
    return {int(plane): labels[plane] for plane in chosen}


def _draw_frames(panel: "SubFigure", result: Result, planes: dict[int, str]) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import PowerNorm

    measured, model = result.measured[list(planes)], result.model[list(planes)]
    # The model's peak, since a hot pixel or a lost core would spoil the measured one.
    peaks = np.maximum(np.nanmax(model, axis=(1, 2), keepdims=True), 1e-30)
    residual = 100 * (measured - model) / peaks
    reach = float(np.percentile(np.abs(np.nan_to_num(residual)), 99.9)) or 1.0
    bright = {
        "cmap": colormaps["magma"].with_extremes(bad=_LEFT_OUT),
        "norm": PowerNorm(0.5, 0, 1, clip=True),
    }
    signed = {"cmap": colormaps["RdBu_r"].with_extremes(bad=_LEFT_OUT), "vmin": -reach, "vmax": reach}
    axes = panel.subplots(3, len(planes), squeeze=False, gridspec_kw={"wspace": 0, "hspace": 0})
    rows = (
        ("measured", measured / peaks, bright),
        ("model", model / peaks, bright),
        ("residual", residual, signed),
    )
    images = []
    for row, (label, frames, style) in zip(axes, rows, strict=True):
        for axis, frame in zip(row, frames, strict=True):
            image = axis.imshow(frame, origin="lower", interpolation="nearest", **style)
            axis.set(xticks=[], yticks=[])
        row[0].set_ylabel(label, fontsize=9)
        images.append(image)
    for axis, label in zip(axes[0], planes.values(), strict=True):
        axis.set_title(label)
    axes[2, 0].set_xlabel(f"{model.shape[2]} pixels")
    panel.colorbar(
        images[0],
        ax=axes[:2],
        label="intensity / plane's peak",
        aspect=30,
        pad=0.02,
        shrink=0.95,
        ticks=[0, 0.05, 0.25, 0.5, 1],
    )
    panel.colorbar(images[2], ax=axes[2], label="% of plane's peak", aspect=14, pad=0.02, extend="both")


def _draw_pupil(panel: "SubFigure", result: Result, notation: Notation) -> None:
    inside = result.amplitude > 0
    wavefront = np.where(inside, result.opd_m * 1e9 * notation.per_nm(result), np.nan)
    # The rim's few cells would otherwise set the scale.
    reach = float(np.percentile(np.abs(wavefront[inside]), 99.5)) or 1.0
    name = "phase" if notation.unit == "rad" else "wavefront"
    maps: tuple[tuple[str, np.ndarray, str, dict[str, Any]], ...] = (
        (f"pupil {name}", wavefront, notation.unit, {"cmap": "coolwarm", "vmin": -reach, "vmax": reach}),
        ("pupil amplitude", np.where(inside, result.amplitude, np.nan), "relative", {"vmin": 0, "vmax": 1}),
    )
    for axis, (title, values, unit, style) in zip(panel.subplots(2), maps, strict=True):
        image = axis.imshow(values, origin="lower", extent=(-1, 1, -1, 1), interpolation="nearest", **style)
        turn = np.linspace(0, 2 * np.pi, 100)  # the disc of the Zernikes, against which an oval shows
        axis.plot(np.cos(turn), np.sin(turn), color="0.3", linewidth=0.5, linestyle="--")
        axis.set(title=title, xticks=[-1, 0, 1], yticks=[-1, 0, 1])
        axis.set_xlabel("x / radius", labelpad=1)
        axis.set_ylabel("y / radius", labelpad=0)
        panel.colorbar(
            image, ax=axis, label=unit, aspect=18, extend="both" if values is wavefront else "neither"
        )


def _draw_modes(axis: "Axes", result: Result, notation: Notation) -> None:
    modes = [mode for mode in notation.modes(result) if mode.noll > 3]
    few = len(modes) <= 45
    places = np.arange(len(modes))
    axis.bar(
        places,
        [mode.value for mode in modes],
        yerr=[mode.sigma if np.isfinite(mode.sigma) else 0.0 for mode in modes],
        color="#4477aa",
        error_kw={"elinewidth": 0.7, "capsize": 1.5 * few, "capthick": 0.7},
    )
    axis.axhline(0, color="black", linewidth=0.5)
    step = 1 if few else -(-len(modes) // 25)
    labels = [f"{mode.name}  {mode.number:>2}" if few else str(mode.number) for mode in modes[::step]]
    axis.set_xticks(places[::step], labels, rotation=90 * few, fontsize=7)
    axis.set(xlim=(-0.8, len(modes) - 0.2), ylabel=f"{notation.unit} RMS", axisbelow=True)
    axis.set_title(
        f"Zernike modes by {notation.order_title} index, with standard errors; tip and tilt left out"
    )
    axis.spines[["top", "right"]].set_visible(False)
    axis.grid(axis="y", linewidth=0.3)
