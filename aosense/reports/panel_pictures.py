"""A modulator's calibration in words, and pictures of it and of its loop."""

from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from aosense.control.calibration import Calibration
from aosense.control.correctors.panel.calibrated import Panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DARK = 0.01  # amplitude


def panel_summary(calibration: Calibration, panel: Panel) -> list[tuple[str, str]]:
    """(label, text) for each thing that was measured."""
    disc, mm, (centre, radii) = panel.disc, 1e3 * panel.pitch_m, panel.beam_px
    move = disc.to_camera @ panel.carrier
    x, y = move + panel.zero_order_px
    most, least = np.linalg.svd(disc.to_camera, compute_uv=False)
    squeeze = f", {1 - least / most:.0%} narrower one way" * bool(least < 0.99 * most)
    widths = [f"{mm * radius:.2f} mm" if radius < np.inf else "flat" for radius in radii]
    bow = f", bowed by {panel.response.bow / 4:+.2f} at mid-grey" * (abs(panel.response.bow) > 0.1)
    rows = [
        ("Modulator", f"{calibration.identity.mirror}, {disc.shape[1]} x {disc.shape[0]} pixels"),
        ("Camera", calibration.identity.camera),
        ("Strehl ratio", f"{panel.strehls[0]:.3f} without the correction, {panel.strehls[1]:.3f} with it"),
        ("Frames", str(panel.frames)),
        (
            "Orientation",
            f"{'flipped' if disc.flipped else 'not flipped'}, rotated {disc.rotation_deg:z.1f}°{squeeze}",
        ),
        ("Carrier", f"x {panel.carrier[0]:+.4f}, y {panel.carrier[1]:+.4f} cycles per pixel"),
        ("First order", f"at x {x:.0f}, y {y:.0f}: {np.hypot(*move):.0f} pixels from the zero order"),
        ("Depth of phase", f"{panel.response.depth:.2f} waves where one is asked for{bow}"),
        ("Beam's centre", f"x {mm * centre[0]:+z.2f}, y {mm * centre[1]:+z.2f} mm from the panel's"),
        ("Beam's radius", f"x {widths[0]}, y {widths[1]}, at 1/e² of the intensity"),
        ("Modes", f"up to Z{calibration.max_noll}, on a disc {2 * mm * disc.radius:.2f} mm wide"),
        ("Sampling", f"{disc.sampling:.3f} pixels per λ/D of that disc"),
        ("Planes", f"{', '.join(f'{1e9 * m:z.0f}' for m in calibration.defocus_m or ())} nm of defocus"),
        ("Stale frames", f"{calibration.stale_frames} after a new pattern"),
    ]
    if calibration.exposure_s is not None and calibration.region is not None:
        rows.append(("Exposure", f"{calibration.exposure_s * 1e3:.4g} ms, region {list(calibration.region)}"))
    return rows


def draw_wrapped(axes: Any, phase_rad: np.ndarray, title: str, amplitude: np.ndarray | None = None) -> None:
    """A phase on the panel, as its display has it. Where the beam is dark it is left blank."""
    wrapped = np.where(True if amplitude is None else amplitude > _DARK, phase_rad % (2 * np.pi), np.nan)
    image = axes.imshow(wrapped, cmap="twilight", vmin=0, vmax=2 * np.pi, interpolation_stage="rgba")
    axes.set(title=title, xlabel="column", ylabel="row")
    axes.figure.colorbar(image, ax=axes, label="phase (rad)", shrink=0.7)


def _draw_spot(axes: Any, light: np.ndarray, title: str) -> None:
    from matplotlib.colors import LogNorm

    image = axes.imshow(
        np.fmax(light / light.max(), 1e-3), cmap="inferno", norm=LogNorm(1e-3, 1), origin="lower"
    )
    axes.set(title=title, xlabel="x (pixels)", ylabel="y (pixels)")
    axes.figure.colorbar(image, ax=axes, label="counts over the highest", shrink=0.7)


def panel_figure(
    calibration: Calibration, command: np.ndarray | None = None, steps: Sequence[Mapping[str, Any]] = ()
) -> "Figure":
    """The findings, the spot before and after, the beam, and the correction: calibration's, or `command`.

    steps: a loop's records, whose Strehl ratios are listed too.
    """
    from matplotlib.figure import Figure

    panel, raw = calibration.panel, calibration.raw
    assert panel is not None
    figure = Figure(figsize=(14, 7), layout="constrained")
    figure.suptitle(f"Calibration of {calibration.identity.mirror}, {calibration.created}", parse_math=False)
    axes = figure.subplot_mosaic(
        [["text", "before", "after"], ["text", "beam", "phase"]], width_ratios=[1.05, 1, 1]
    )
    rows = panel_summary(calibration, panel)
    for label, key in (("Loop's Strehl", "strehl"), ("True Strehl", "true_strehl")):
        if values := [step[key] for step in steps if key in step]:
            rows.append((label, f"{values[0]:.3f} at the first step, {values[-1]:.3f} at the last"))
    lines = [fill(f"{label:<17}{text}", 55, subsequent_indent=" " * 17) for label, text in rows]
    text = "\n".join([*lines, *("\n" + fill(warning, 55) for warning in calibration.warnings)])
    axes["text"].text(0, 1, text, va="top", family="monospace", size=9, linespacing=1.5, parse_math=False)
    axes["text"].axis("off")
    _draw_spot(axes["before"], raw["before"], "The first order, uncorrected")
    _draw_spot(axes["after"], raw["after"], "Corrected")
    amplitude = panel.amplitude_on_panel()
    figure.colorbar(axes["beam"].imshow(amplitude, cmap="cividis", vmin=0), label="amplitude", shrink=0.7)
    axes["beam"].set(title="The beam on the panel", xlabel="column", ylabel="row")
    draw_wrapped(
        axes["phase"],
        panel.correction_rad(raw["working_point"] if command is None else command),
        "The correction",
        amplitude,
    )
    return figure
