"""A modulator's part of a calibration or a flat, as a JSON document and arrays."""

from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from aosense.checks import real_array
from aosense.control.correctors.panel.calibrated import Panel
from aosense.control.correctors.panel.disc import Disc
from aosense.control.correctors.panel.response import Response
from aosense.control.correctors.panel.surface import Knots, Surface
from aosense.errors import InputError

Pair = tuple[float, float]


class _Facts(msgspec.Struct):
    shape: tuple[int, int]
    pitch_m: float
    to_camera_px: tuple[Pair, Pair]
    disc_centre_px: Pair
    disc_radius_px: float
    carrier: Pair
    zero_order_px: Pair
    phase_depth: float
    phase_bow: float
    grey_falls: bool
    frames: int
    strehls: Pair


def panel_document(panel: Panel) -> dict[str, Any]:
    """The last four keys follow from the rest, and are only for people and other programs."""
    disc, (centre, radii) = panel.disc, panel.beam_px
    facts = _Facts(
        disc.shape, panel.pitch_m, disc.to_camera.tolist(), disc.centre.tolist(), disc.radius, panel.carrier,
        panel.zero_order_px, panel.response.depth, panel.response.bow, panel.grey_falls, panel.frames,
        panel.strehls,
    )  # fmt: skip
    return msgspec.to_builtins(facts) | {
        "flipped": disc.flipped,
        "rotation_deg": disc.rotation_deg,
        "beam_centre_m": (centre * panel.pitch_m).tolist(),
        "beam_radii_m": [radius * panel.pitch_m if radius < np.inf else None for radius in radii.tolist()],
    }


def panel_arrays(panel: Panel) -> dict[str, np.ndarray]:
    return {"beam": panel.amplitude, "ripple_rad": panel.ripple_rad}


def panel_from(document: Any, arrays: Mapping[str, np.ndarray]) -> Panel:
    """Raises `ValueError` or `KeyError` if it is damaged."""
    facts = msgspec.convert(document, _Facts)
    to_camera = real_array(facts.to_camera_px, "its map to the camera", 2)
    if not (abs(np.linalg.det(to_camera)) > 0 and facts.disc_radius_px > 0 and facts.phase_depth > 0):
        raise InputError("its panel's geometry is impossible")
    disc = Disc(facts.shape, to_camera, np.array(facts.disc_centre_px), facts.disc_radius_px)
    return Panel(
        disc=disc,
        pitch_m=facts.pitch_m,
        carrier=facts.carrier,
        zero_order_px=facts.zero_order_px,
        response=Response(facts.phase_depth, facts.phase_bow),
        amplitude=real_array(arrays["beam"], "its beam", 2),
        ripple_rad=surface_from(disc.knots, arrays["ripple_rad"]).coefficients,
        grey_falls=facts.grey_falls,
        frames=facts.frames,
        strehls=facts.strehls,
    )


def surface_from(knots: Knots, coefficients: np.ndarray) -> Surface:
    if coefficients.shape != knots.shape or not knots.spacing > 0:
        raise InputError("its phase does not match its knots")
    return Surface(knots, real_array(coefficients, "its phase", 2))
