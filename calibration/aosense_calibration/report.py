"""A calibration in words and as a picture."""

from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from aosense.control.calibration import Calibration, Geometry
from aosense.io.archive import dated_path
from aosense.io.calibrations import save_calibration
from aosense.optics.zernike import pupil_coordinates, zernike_map
from aosense.reports.loop_pictures import save_figure
from aosense.reports.panel_pictures import panel_figure, panel_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIGNS = {
    1: "agrees with the mirror's polarity",
    -1: "DISAGREES with the mirror's polarity",
    0: "taken from the mirror's polarity (no stage)",
}
_FAMILIES = {
    "plate": "a plate: each actuator makes a local bump",
    "sheet": "a membrane or bimorph: each electrode bends all of it",
    "held plate": "each actuator makes a bump, and bends the rest too",
}


def store(calibration: Calibration, folder: Path) -> Path:
    """Save under a new, dated name in the bench's `folder`, with the report beside it as PNG."""
    path = dated_path(Path(folder) / "calibrations", "calibration", ".fits")
    save_calibration(calibration, path)
    save_figure(report_figure(calibration), path.with_suffix(".png"))
    return path


def summary(calibration: Calibration) -> list[tuple[str, str]]:
    """(label, text) for each thing that was measured."""
    if calibration.panel is not None:
        return panel_summary(calibration, calibration.panel)
    c, identity = calibration, calibration.identity
    rows = [("Mirror", identity.mirror), ("Camera", identity.camera)]
    if c.quality is not None:
        rows.append(("Quality", f"{c.quality:.1%} ({'good' if c.quality >= 0.8 else 'poor'})"))
    rows.append(("Modes", f"{c.reconstructor().rank} controlled, measured up to Z{c.max_noll}"))
    if (g := c.geometry) is not None:
        rows += [
            ("Orientation", f"{'flipped' if g.flipped else 'not flipped'}, rotated {g.rotation_deg:z.1f}°"),
            ("Shift", f"x {g.shift_pitches[0]:+z.2f}, y {g.shift_pitches[1]:+z.2f} pitches"),
            ("Beam", f"{g.pupil_pitches:.2f} pitches across{_squeeze(g)}"),
            ("Best model", _FAMILIES.get(g.family, g.family)),
            ("Actuator", f"{g.stroke_m * 1e9:.0f} nm of OPD at a command of 1, coupling {g.coupling:.2f}"),
            ("Dead or stuck", _dead(c.dead)),
            ("Sign of defocus", _SIGNS.get(c.defocus_sign, "unknown")),
        ]
    if c.hysteresis is not None:
        rows.append(("Hysteresis", f"{c.hysteresis:.1%} of a swing of ±{c.hysteresis_swing or 0:.2f}"))
    rows += c.bench_lines
    if c.sampling is not None:
        rows.append(("Sampling", f"{c.sampling:.3f} pixels per λ/D (bench file: {identity.sampling:.3f})"))
    if c.focus_m is not None:
        rows.append(("Best focus", f"z = {c.focus_m * 1e6:+.4g} µm"))
    if c.exposure_s is not None and c.region is not None:
        rows.append(("Exposure", f"{c.exposure_s * 1e3:.4g} ms, region {list(c.region)}"))
    if c.defocus_m is not None:
        rows.append(("Planes", f"{', '.join(f'{1e9 * m:z.0f}' for m in c.defocus_m)} nm of defocus"))
    if c.frames_per_plane is not None:
        rows.append(("Frames summed", f"{c.frames_per_plane} in each plane"))
    rows.append(("Stale frames", f"{c.stale_frames} after a move"))
    if c.gain is not None:
        rows.append(("Camera gain", f"{c.gain:.3g} e-/count"))
    if c.dark is not None:
        noise = f"{c.dark.noise_counts * c.gain:.2g} e-" if c.gain else f"{c.dark.noise_counts:.2g} counts"
        bad = int(c.dark.bad_pixels.sum())
        rows.append(("Dark", f"{np.median(c.dark.counts):.1f} counts, noise {noise}, {bad} bad pixels"))
    return rows


def _squeeze(geometry: Geometry) -> str:
    stretch = float(np.hypot(*geometry.stretch))
    return f", with the layout {2 * stretch / (1 + stretch):.0%} narrower one way" * (stretch > 0.005)


def _dead(dead: tuple[int, ...]) -> str:
    numbers = ", ".join(map(str, dead))
    return f"actuator{'s' * (len(dead) > 1)} {numbers} (counted from 0)" if dead else "none"


def report_figure(calibration: Calibration) -> "Figure":
    """The findings, the actuators on the pupil, the singular values, the test shapes and one poke."""
    from matplotlib.figure import Figure

    if calibration.panel is not None:
        return panel_figure(calibration)
    figure = Figure(figsize=(13, 7.6), layout="constrained")
    figure.suptitle(f"Calibration of {calibration.identity.mirror}, {calibration.created}", parse_math=False)
    axes = figure.subplot_mosaic(
        [["text", "actuators", "singular"], ["text", "test", "poke"]], width_ratios=[1.25, 1, 1]
    )
    lines = [
        fill(f"{label:<17}{text}", 55, subsequent_indent=" " * 17) for label, text in summary(calibration)
    ]
    lines += ["\n" + fill(warning, 55) for warning in calibration.warnings]
    text = "\n".join(lines)
    count = text.count("\n") + 1
    spacing = float(np.clip(50 / count, 1.15, 1.7))
    figure.set_figheight(max(7.6, 0.6 + 0.135 * spacing * count))
    axes["text"].text(0, 1, text, va="top", family="monospace", size=9, linespacing=spacing, parse_math=False)
    axes["text"].axis("off")
    _draw_actuators(axes["actuators"], calibration)
    _draw_singular_values(axes["singular"], calibration)
    _draw_test(axes["test"], calibration)
    _draw_poke(axes["poke"], calibration)
    return figure


def _draw_actuators(axes: Any, calibration: Calibration) -> None:
    if calibration.geometry is None or calibration.actuator_gains is None:
        axes.axis("off")
        return
    x, y = calibration.geometry.in_pupil(calibration.positions).T
    size = 12_000 / len(x)
    axes.scatter(x, y, size, facecolors="none", edgecolors="0.6", linewidths=0.6)
    dots = axes.scatter(x, y, size, c=calibration.actuator_gains, cmap="PuOr_r", vmin=0.5, vmax=1.5)
    dead = list(calibration.dead)
    axes.scatter(x[dead], y[dead], size / 2, marker="x", color="white")
    for actuator in range(min(2, len(x))):
        axes.annotate(str(actuator), (x[actuator], y[actuator]), ha="center", va="center", size=7)
    turn = np.linspace(0, 2 * np.pi, 200)
    axes.plot(np.cos(turn), np.sin(turn), color="grey", linewidth=0.8)
    axes.margins(0.1)
    axes.set(aspect="equal", title="Actuators on the pupil (× dead)", xlabel="x (radii)", ylabel="y (radii)")
    axes.figure.colorbar(dots, ax=axes, label="relative gain", shrink=0.8)


def _draw_singular_values(axes: Any, calibration: Calibration) -> None:
    reconstructor = calibration.reconstructor()
    values_nm, rank = 1e9 * reconstructor.singular_values_m, reconstructor.rank
    order = np.arange(1, len(values_nm) + 1)
    axes.semilogy(order[:rank], values_nm[:rank], ".", label="controlled")
    axes.semilogy(order[rank:], values_nm[rank:], ".", color="0.6", label="left alone")
    axes.set(title="Singular values", xlabel="mode", ylabel="nm RMS per unit command")
    axes.set_ylim(values_nm[0] * 1e-3, values_nm[0] * 1.5)
    axes.legend()


def _draw_test(axes: Any, calibration: Calibration) -> None:
    if not {"test_predicted_m", "test_seen_m"} <= calibration.raw.keys():
        axes.axis("off")
        return
    axes.axline((0, 0), slope=1, color="0.7", linewidth=0.8)
    axes.plot(*(1e9 * calibration.raw[name].ravel() for name in ("test_predicted_m", "test_seen_m")), ".")
    axes.set(title="Zernikes of the test shapes", xlabel="predicted (nm)", ylabel="measured (nm)")


def _draw_poke(axes: Any, calibration: Calibration) -> None:
    actuator = int(np.linalg.norm(calibration.response_m, axis=0).argmax())
    opd_nm = 1e9 * zernike_map(calibration.response_m[:, actuator], 96)
    opd_nm[np.hypot(*pupil_coordinates(96)) > 1] = np.nan
    image = axes.imshow(opd_nm - np.nanmedian(opd_nm), origin="lower", extent=(-1, 1, -1, 1), cmap="cividis")
    axes.set(title=f"Actuator {actuator} at a command of 1", xlabel="x (radii)", ylabel="y (radii)")
    axes.figure.colorbar(image, ax=axes, label="OPD (nm)", shrink=0.8)
