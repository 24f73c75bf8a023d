"""The result of `aosense line` as a plot."""

from typing import TYPE_CHECKING

import numpy as np

from aosense.io.atomic import PathLike, atomic_write
from aosense.line import LineResult
from aosense.reports.pictures import picture_format

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXIS_UNITS = {
    "m": ((1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm")),
    "s": ((1e-9, "ns"), (1e-12, "ps"), (1e-15, "fs")),
}


def write_line_picture(
    path: PathLike, result: LineResult, step_m: float | None = None, overwrite: bool = False
) -> None:
    """The trace beside its model, and the field's amplitude and phase, as PNG, PDF or SVG."""
    kind = picture_format(path)
    with atomic_write(path, overwrite) as file:
        _figure(result, step_m).savefig(file, format=kind, dpi=150)


def _figure(result: LineResult, step_m: float | None) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 7), layout="constrained")
    trace, amplitude, phase = figure.subplots(3)
    trace.plot(result.measured, color="0.65", linewidth=2.2, label="measured")
    trace.plot(result.model, color="C0", linewidth=0.8, label="model")
    trace.set(xlabel="sample, by rising frequency" if result.step_s else "sample", ylabel="intensity")
    trace.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    places, label = _axis(result, step_m)
    sizes = np.abs(result.field)
    marker = "." if len(sizes) <= 256 else ""
    amplitude.plot(places, sizes, marker=marker, linewidth=1)
    if result.field_sigma:
        amplitude.fill_between(
            places, sizes - result.field_sigma, sizes + result.field_sigma, alpha=0.25, lw=0
        )
    amplitude.set(ylabel="amplitude", ylim=(0, None))
    amplitude.tick_params(labelbottom=False)
    # Where there is no light the phase is noise, and would hide the rest.
    lit = sizes >= min(max(3 * (result.field_sigma or 0), 0.02 * sizes.max()), 0.5 * sizes.max())
    phase.sharex(amplitude)
    phase.plot(places[lit], np.angle(result.field[lit]), ".", markersize=5 if marker else 1.5)
    phase.set(xlabel=label, ylabel="phase (rad)", ylim=(-3.4, 3.4))
    phase.set_yticks([-np.pi, 0, np.pi], ["−π", "0", "π"])
    title = f"{result.status}: reference margin {result.reference_margin:.3g}, residual {result.residual:.2g}"
    figure.suptitle(title, color="black" if result.status == "ok" else "#b2182b")
    return figure


def _axis(result: LineResult, step_m: float | None) -> tuple[np.ndarray, str]:
    step, kind, name = (result.step_s, "s", "delay") if result.step_s else (step_m, "m", "position")
    if not step:
        return result.offsets, "samples from the reference"
    reach = np.abs(result.offsets).max() * step
    scale, unit = next((pair for pair in _AXIS_UNITS[kind] if reach >= 2 * pair[0]), _AXIS_UNITS[kind][-1])
    return result.offsets * step / scale, f"{name} from the reference ({unit})"
