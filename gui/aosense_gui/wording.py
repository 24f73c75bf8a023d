"""Numbers with their units, and states in plain words."""

from math import floor, isfinite, log10
from typing import NamedTuple

from aosense.control.devices import MirrorLimits
from aosense.optics.zernike import zernike_name
from aosense_gui.engine.journal import sentence
from aosense_gui.engine.reading import Reading
from aosense_gui.engine.view import Level, View

_STATUSES = {
    "ok": "Good estimate",
    "poor_fit": "The model does not fit the frames",
    "ambiguous": "More than one wavefront fits",
    "no_diversity": "The planes are too alike",
    "single_plane": "One plane is not enough",
    "wrong_sampling": "The image scale is not as given",
    "truncated": "The light runs off the frame",
    "saturated": "The camera is saturated",
    "low_light": "There is too little light",
    "nonlinear": "The camera's response is not linear",
    "wrong_pupil": "The beam does not fill the pupil",
    "no_detail": "The scene has too little detail",
    "out_of_time": "The time limit was reached",
    "capturing": "Locking on",
    "second_source": "There is a second source",
}
_LIMITS = {
    "max_command": "command ±{:g}",
    "max_step": "step {:g}",
    "max_neighbour_difference": "neighbours {:g}",
    "max_sum": "sum {:g}",
    "max_sum_squares": "sum of squares {:g}",
}


class Unit(NamedTuple):
    """The unit that wavefronts are shown in."""

    name: str
    per_nm: float

    def number(self, nm: float, signed: bool = False) -> str:
        decimals = 1 if self.name == "nm" else 3
        return (
            minus(f"{round(nm * self.per_nm, decimals) + 0.0:{'+' * signed}.{decimals}f}")
            if isfinite(nm)
            else "–"
        )

    def error(self, nm: float) -> str:
        """An error is never shown as zero."""
        value = nm * self.per_nm
        decimals = 3 if self.name == "waves" else 2 if value < 0.995 else 1 if value < 9.95 else 0
        return f"±{value:.{decimals}f}" if round(value, decimals) else f"<{10.0**-decimals}"

    def text(self, nm: float, signed: bool = False) -> str:
        return f"{self.number(nm, signed)} {self.name}"


def unit_of(view: View) -> Unit:
    wavelength_m = (
        view.result.wavelength_m if view.result else view.config.optics.wavelength if view.config else 0
    )
    return Unit("waves", 1e-9 / wavelength_m) if view.unit == "waves" and wavelength_m else Unit("nm", 1.0)


def mode_name(noll: int) -> str:
    """Short enough for a column."""
    return zernike_name(noll).replace("astigmatism", "astig.").replace("quadrafoil", "quadr.")


def limits_text(limits: MirrorLimits) -> str:
    return ", ".join(_LIMITS[name].format(limit) for name, limit in vars(limits).items() if limit is not None)


def minus(text: str) -> str:
    return text.replace("-", "−")


def round_reach(largest: float, present: float = 0.0) -> float:
    """The end of a scale: a round number. It stays at `present` while that suits."""
    if not (isfinite(largest) and largest > 0):
        return present or 1.0
    if present / 2.6 < largest <= present:
        return present
    power = 10.0 ** floor(log10(largest))
    return power * next(step for step in (1, 1.5, 2, 3, 4, 6, 10) if step >= largest / power - 1e-9)


def verdict(reading: Reading | None) -> tuple[Level, str, list[str]]:
    """A level, a headline, and sentences that say more."""
    if reading is None:
        return "info", "No measurement yet", []
    warnings = [sentence(warning) for warning in reading.warnings]
    if reading.sharpness is not None:
        return "good", "Sharpening the image", ["Each mode is tried in turn. No wavefront is measured."]
    if reading.result is None:
        return "error", "The frames could not be used", warnings
    status = reading.result.status
    headline = _STATUSES.get(status, status.replace("_", " ").capitalize())
    if status == "ok":
        return "good", f"{headline}, with a warning" if warnings else headline, warnings
    return "warning", headline, ["Do not trust this wavefront.", *warnings]
