"""What an estimate has learnt of the bench, in words."""

import math
from collections.abc import Mapping
from typing import Any

from aosense.units import format_length

FORMLESS_LAMBDA_D = 0.25  # RMS. The frames show the size of a smaller blur, but hardly its kind.


def bench_lines(fitted: Mapping[str, Any]) -> list[tuple[str, str]]:
    """(label, sentence) for each part of the bench that `Result.fitted` says something of."""
    parts = {
        "Outline": _outline(fitted),
        "Beam": _beam(fitted),
        "Blur": _blur(fitted),
        "Frames": _frames(fitted),
        "Scale": _scale(fitted),
        "Camera": _camera(fitted),
    }
    return [(label, "; ".join(phrases)) for label, phrases in parts.items() if phrases]


def _said(fitted: Mapping[str, Any], **phrases: str) -> list[str]:
    """The phrase of each key that is there, filled in from `fitted`."""
    return [phrase.format(**fitted) for key, phrase in phrases.items() if key in fitted]


def length_text(metres: float, digits: int = 3) -> str:
    """A number and a unit, as in "250 nm"."""
    text = format_length(float(f"{metres:.{digits}g}") + 0.0)
    return f"{text[:-2]} {text[-2:]}"


def position_text(metres: float) -> str:
    """To the nanometre, since a stage's readings may be large beside its steps."""
    return length_text(round(metres, 9), 8)


def plane_texts(positions_m: Any) -> list[str]:
    """Each plane's position, with as many digits as the stack's depth needs."""
    depth_m, furthest_m = max(positions_m) - min(positions_m), max(map(abs, positions_m))
    digits = 3 + (math.ceil(math.log10(furthest_m / depth_m)) if furthest_m > depth_m > 0 else 0)
    return [length_text(position, digits).replace("um", "µm").replace("-", "−") for position in positions_m]


def _outline(fitted: Mapping[str, Any]) -> list[str]:
    phrases = _said(
        fitted,
        oval="{oval:.1%} oval, long axis at {oval_angle_deg:.0f} deg",
        obscuration="a central stop of {obscuration:.0%} of the diameter",
        cut_radii="cut off {cut_radii:.2f} radii from the centre, towards {cut_angle_deg:.0f} deg",
    )
    if angles := fitted.get("vane_angles_deg"):
        phrases.append(f"{len(angles)} vanes, at {', '.join(f'{angle:.0f}' for angle in angles)} deg")
    return phrases


def _beam(fitted: Mapping[str, Any]) -> list[str]:
    phrases = _said(
        fitted,
        edge_amplitude="amplitude {edge_amplitude:.2f} at the edge",
        beam_offset_radii="centred at x {beam_offset_radii[0]:+.2f}, y {beam_offset_radii[1]:+.2f} radii",
        mottle="mottled by {mottle:.0%}",
        fine_phase_nm="{fine_phase_nm:.0f} nm RMS of fine ripple",
    )
    if "bandwidth_m" in fitted:
        phrases.append(f"a band {length_text(fitted['bandwidth_m'], 2)} wide")
    return phrases


def _blur(fitted: Mapping[str, Any]) -> list[str]:
    phrases = _said(
        fitted,
        vibration_lambda_d="vibration of {vibration_lambda_d[0]:.2f} by {vibration_lambda_d[1]:.2f} "
        "wavelength/D RMS, most along {vibration_angle_deg:.0f} deg",
        seeing_lambda_d="a soft blur like seeing, {seeing_lambda_d:.2g} wavelength/D FWHM",
    )
    if "source_size_m" in fitted:
        phrases.append(f"a source {length_text(fitted['source_size_m'])} wide")
    else:
        phrases += _said(fitted, source_size_px="a source {source_size_px:.1f} pixels wide")
    if "source_size_px" in fitted and fitted.get("blur_lambda_d", 1.0) < FORMLESS_LAMBDA_D:
        phrases[-1] += ", or vibration that looks like one"
    phrases = phrases or _said(
        fitted, blur_lambda_d="{blur_lambda_d:.2f} wavelength/D RMS, from vibration or the source"
    )
    return phrases + _said(
        fitted,
        defocus_blur_lambda_d="{defocus_blur_lambda_d:.2g} wavelength/D RMS more in the outermost plane",
        halo="{halo:.0%} of the light in a halo",
        flare="{flare:.0%} in a glow beside the spot",
        ghost="a ghost {ghost:.1%} as bright",
    )


def _frames(fitted: Mapping[str, Any]) -> list[str]:
    phrases = _said(
        fitted,
        jitter_px="the spot moves by {jitter_px:.2f} pixels RMS",
        air_nm="the wavefront changes by {air_nm:.1f} nm RMS",
    )
    if "defocus_jitter_m" in fitted:
        phrases.append(f"their defocus scatters by {length_text(fitted['defocus_jitter_m'])} RMS")
    return phrases


def _scale(fitted: Mapping[str, Any]) -> list[str]:
    phrases = _said(
        fitted,
        sampling="sampling {sampling:.4g} pixels per wavelength/D",
        f_number="f/{f_number:.4g}",
        na="NA {na:.4g}",
        defocus_scale="defocus {defocus_scale:.3f} times what was given",
    )
    if "defocus_shape" in fitted:
        phrases.append(
            f"its shape from Z2: {' '.join(f'{each:.3f}' for each in fitted['defocus_shape'][:10])} ..."
        )
    if "focus_m" in fitted:
        phrases.append(f"best focus at z = {length_text(fitted['focus_m'])}")
    return phrases


def _camera(fitted: Mapping[str, Any]) -> list[str]:
    return _said(
        fitted,
        photons="{photons:,.0f} photons a plane",
        gain="gain {gain:.3g} e-/count",
        row_noise_counts="row noise {row_noise_counts:.2g} counts",
        column_noise_counts="column noise {column_noise_counts:.2g} counts",
        pixel_scatter="pixels uneven by {pixel_scatter:.1%}",
        gamma="gamma {gamma:.2f}",
    )
