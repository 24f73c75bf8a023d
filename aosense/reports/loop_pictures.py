"""Pictures of the loop: its history, before and after, and a flat."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aosense.control.records import Step
from aosense.io.archive import dated_path
from aosense.io.atomic import PathLike, atomic_write
from aosense.io.flats import Flat, save_flat
from aosense.reports.lettering import as_typed, plain
from aosense.reports.panel_pictures import draw_wrapped
from aosense.reports.pictures import picture_format
from aosense.reports.scenes import draw_sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Record = Mapping[str, Any]
_PLOTTED = ("step", "status", "strehl", "true_strehl", "error_nm", "clipped", "timing_s")


def save_figure(figure: "Figure", path: PathLike, overwrite: bool = False) -> None:
    """Atomically, as PNG, PDF or SVG by the extension."""
    kind = picture_format(path)
    with warnings.catch_warnings(), atomic_write(path, overwrite) as file:
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script
        figure.savefig(file, format=kind, dpi=110)


def _figure(width: float, height: float, title: str) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(plain(title, round(10 * width)), **as_typed())
    return figure


def history_figure(records: Iterable[Record], title: str = "") -> "Figure":
    """Strehl ratio, error, clipped actuators and time against the step, from a log's records."""
    steps, events = [], []
    for record in records:
        if record.get("kind") == "event":
            events.append(str(record.get("text")))
        elif "step" in record:
            steps.append({key: record.get(key) for key in _PLOTTED})
    figure = _figure(9, 8.5, "\n".join([title, *events[-2:]]))
    strehl, error, clipped, timing = figure.subplots(4, sharex=True, height_ratios=[3, 3, 1.3, 2])
    _draw_strehl(strehl, steps)
    index = _column(steps, "step")
    error.plot(index, _column(steps, "error_nm"), _line(steps))
    error.set(ylabel="from the target (nm RMS)", ylim=(0, None))
    clipped.plot(index, _column(steps, "clipped"), _line(steps))
    clipped.set(ylabel="clipped\nactuators", ylim=(0, max(5, clipped.get_ylim()[1])))
    if timings := [step["timing_s"] or {} for step in steps]:
        parts = {name: 1e3 * np.nan_to_num(_column(timings, name)) for name in timings[0]}
        timing.stackplot(index, *parts.values(), labels=list(parts))
        timing.legend(ncols=len(parts), fontsize=8, loc="upper right")
    timing.set(xlabel="step", ylabel="time (ms)")
    strehl.set_xlabel("")
    return figure


def _column(records: Sequence[Record], key: str) -> np.ndarray:
    return np.array([record.get(key) for record in records], dtype=float)


def _line(records: Sequence[Record]) -> str:
    return ".-" if len(records) < 100 else "-"


def _draw_strehl(axes: Any, steps: Sequence[Record], best_strehl: float | None = None) -> None:
    index, strehl = _column(steps, "step"), _column(steps, "strehl")
    ok = np.array([step["status"] == "ok" for step in steps], dtype=bool)
    axes.plot(index, np.where(ok, strehl, np.nan), _line(steps), label="estimated")
    if np.isfinite(true := _column(steps, "true_strehl")).any():
        axes.plot(index, true, "--", label="true (simulator)")
    if not ok.all():
        axes.plot(index[~ok], np.zeros((~ok).sum()), "x", color="black", clip_on=False, label="not ok")
    if best_strehl is not None:
        axes.axhline(best_strehl, color="0.5", linewidth=0.8, label="the mirror's best")
    axes.set(xlabel="step", ylabel="Strehl ratio", ylim=(0, 1.03))
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend(loc="lower right", fontsize=8)


def _draw_wavefront(axes: Any, opd_m: np.ndarray, title: str, limit_nm: float | None = None) -> None:
    opd_nm = 1e9 * (opd_m - np.nanmean(opd_m))
    limit_nm = limit_nm or float(np.nanmax(np.abs(opd_nm)))
    image = axes.imshow(
        opd_nm, origin="lower", cmap="RdBu_r", vmin=-limit_nm, vmax=limit_nm, extent=(-1, 1, -1, 1)
    )
    turn = np.linspace(0, 2 * np.pi, 200)
    axes.plot(np.cos(turn), np.sin(turn), color="0.5", linewidth=0.8)
    axes.set_title(title)
    axes.axis("off")
    axes.figure.colorbar(image, ax=axes, label="OPD (nm)", shrink=0.8)


def _draw_command(axes: Any, positions: np.ndarray, command: np.ndarray) -> None:
    limit = max(float(np.abs(command).max()), 0.01)
    dots = axes.scatter(
        *positions.T,
        13_000 / len(command),
        command,
        cmap="PuOr_r",
        vmin=-limit,
        vmax=limit,
        edgecolors="0.6",
        lw=0.4,
    )
    axes.set(title="Mirror command", aspect="equal")
    axes.axis("off")
    axes.figure.colorbar(dots, ax=axes, label="share of full range", shrink=0.8)


def before_and_after_figure(
    before: Step,
    after: Step,
    positions: np.ndarray,
    steps: Sequence[Record],
    best_strehl: float | None = None,
) -> "Figure":
    """The spot and the wavefront at the first and the last step, with the mirror and the Strehl history."""
    from matplotlib.colors import LogNorm

    figure = _figure(12, 7, "Before and after closing the loop")
    grid = figure.subplots(2, 3)
    results = [step.result for step in (before, after) if step.result is not None]
    peak = max(float(np.nanmax(result.measured)) for result in results)
    limit_nm = 1e9 * max(float(np.abs(result.opd_m).max()) for result in results)
    planes = before.estimator.z if before.estimator.defocus is None else before.estimator.defocus
    in_focus = 0 if planes is None else int(np.argmin(np.abs(planes)))
    for row, title, result in zip(grid, ("Before", "After"), results, strict=False):
        if before.estimator.scene == "extended":
            draw_sample(row[0], result)
        else:
            spot = np.fmax(result.measured[in_focus] / peak, 1e-4)
            image = row[0].imshow(spot, origin="lower", cmap="inferno", norm=LogNorm(1e-4, 1))
            figure.colorbar(image, ax=row[0], label="counts over the highest", shrink=0.8)
        row[0].set_title(f"{title}: Strehl {result.strehl:.3f}")
        row[0].axis("off")
        opd_m = np.where(result.amplitude > 0, result.opd_m, np.nan)
        _draw_wavefront(row[1], opd_m, f"{title}: {result.rms_nm:.1f} nm RMS", limit_nm)
    _draw_strehl(grid[0, 2], steps, best_strehl)
    assert after.command is not None
    _draw_command(grid[1, 2], positions, after.command)
    return figure


def flat_figure(flat: Flat) -> "Figure":
    """The command, and the wavefront that was measured with it."""
    figure = _figure(9.5, 4.2, f"Flat {flat.name!r} of {flat.identity.mirror}, {flat.created}")
    left, right = figure.subplots(1, 2)
    if flat.positions is not None:
        _draw_command(left, flat.positions, flat.command)
    elif flat.lasting is not None and flat.identity.panel_size is not None:
        width, height = flat.identity.panel_size
        draw_wrapped(left, flat.lasting.on_panel((height, width)), "The correction")
    else:
        left.plot(flat.command, ".")
        left.set(xlabel="actuator", ylabel="command")
    if flat.opd_m is not None:
        _draw_wavefront(right, flat.opd_m, f"Strehl {flat.strehl:.3f}, {flat.rms_nm:.1f} nm RMS")
    else:
        right.text(0.5, 0.5, "No wavefront was measured with it.", ha="center")
        right.axis("off")
    return figure


def store_flat(flat: Flat, folder: Path) -> Path:
    """Save under its name and a date in the bench's `folder`, with a picture beside it as PNG."""
    path = dated_path(Path(folder) / "flats", flat.name, ".fits")
    save_flat(flat, path)
    save_figure(flat_figure(flat), path.with_suffix(".png"))
    return path
