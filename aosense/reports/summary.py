"""A result in the numbering and unit that the user asked for: as rows, as text and as JSON."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from aosense.errors import unknown_name
from aosense.estimation.result import Result
from aosense.optics.zernike import noll_to_ansi, noll_to_fringe, zernike_name
from aosense.reports.bench_summary import bench_lines

_ORDERS: dict[str, tuple[str, Callable[[int], int]]] = {
    "noll": ("Noll", int),
    "ansi": ("ANSI", noll_to_ansi),
    "fringe": ("Fringe", noll_to_fringe),
}
_PER_WAVE = {"waves": 1.0, "rad": 2 * math.pi}
_BAR_WIDTH = 12


class Mode(NamedTuple):
    """One Zernike mode. `number` is its index in the chosen order; `sigma` is NaN where there is none."""

    number: int
    noll: int
    name: str
    value: float
    sigma: float


@dataclass(frozen=True)
class Notation:
    """order: "noll", "ansi" or "fringe". unit: "nm", "waves" or "rad"."""

    order: str = "noll"
    unit: str = "nm"

    def __post_init__(self) -> None:
        if self.order not in _ORDERS:
            raise unknown_name("Zernike order", self.order, _ORDERS)
        if self.unit not in ("nm", *_PER_WAVE):
            raise unknown_name("unit", self.unit, ("nm", *_PER_WAVE))

    @property
    def order_title(self) -> str:
        """The order's name as it is printed."""
        return _ORDERS[self.order][0]

    def number(self, noll: int) -> int:
        """A mode's index in this order."""
        return _ORDERS[self.order][1](noll)

    def per_nm(self, result: Result) -> float:
        """One nanometre of OPD in this unit."""
        return 1.0 if self.unit == "nm" else _PER_WAVE[self.unit] * 1e-9 / result.wavelength_m

    def modes(self, result: Result) -> list[Mode]:
        """Every mode of a result, in this order."""
        scale, sigmas = self.per_nm(result), result.zernike_sigma_nm
        return sorted(
            Mode(self.number(noll), noll, zernike_name(noll), nm * scale, sigmas.get(noll, math.nan) * scale)
            for noll, nm in result.zernike_nm.items()
        )

    def rms_text(self, result: Result) -> str:
        """Text such as "101.0 nm"."""
        decimals = {"nm": 1, "waves": 4, "rad": 3}[self.unit]
        return f"{result.rms_nm * self.per_nm(result):.{decimals}f} {self.unit}"


def result_document(result: Result, notation: Notation) -> dict[str, Any]:
    """`result.to_dict()`, and beside it the coefficients in another notation where one was asked for."""
    document = result.to_dict()
    if notation != Notation():
        order, unit = notation.order, notation.unit
        prefix = "zernike" if order == "noll" else f"zernike_{order}"
        for key, sigma in ((f"{prefix}_{unit}", False), (f"{prefix}_sigma_{unit}", True)):
            document[key] = {
                str(number): value for number, value in result.zernike(order, unit, sigma).items()
            }
        document[f"rms_{unit}"] = result.rms_nm * notation.per_nm(result)
    return _without_nan(document)


def _without_nan(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summary_text(
    result: Result, notation: Notation, notes: Sequence[str] = (), details: Sequence[tuple[str, str]] = ()
) -> str:
    """The status, warnings and notes, the headline figures, any (title, text) `details`, then the modes."""
    verdict = "ok" if result.status == "ok" else f"{result.status}: do not trust this wavefront"
    rows = [
        ("Status", verdict),
        *(("Warning", sentence) for sentence in result.warnings),
        *(("Note", sentence) for sentence in notes),
        ("RMS", f"{notation.rms_text(result)}, without piston, tip and tilt"),
        *(
            [("Error", f"{result.error_nm:.2g} nm RMS over the beam, in Z4 to Z37")]
            if result.error_nm
            else []
        ),
        ("Strehl", f"{result.strehl:.3f}"),
        ("Residual", f"{residual_text(result)} (method {result.method}, {result.seconds:.2g} s)"),
        *bench_lines(result.fitted),
    ]
    lines = [f"{title:<10}{text}" for title, text in (*rows, *details)]
    return "\n".join([*lines, "", *_mode_table(result, notation)])


def residual_text(result: Result) -> str:
    """Text such as "5.4 %, or 0.8 % without the noise"."""
    text = f"{100 * result.residual:.1f} %"
    return (
        text
        if result.excess_residual is None
        else f"{text}, or {100 * result.excess_residual:.1f} % without the noise"
    )


def _mode_table(result: Result, notation: Notation) -> list[str]:
    modes = notation.modes(result)
    # Tip and tilt say where the spot is in the frame, and would dwarf the rest.
    shape = [mode for mode in modes if mode.noll > 3]
    largest = max((abs(mode.value) for mode in shape), default=0.0) or 1.0
    finest = min((mode.sigma for mode in shape if mode.sigma > 0), default=0.1 * notation.per_nm(result))
    decimals = min(max(1 - math.floor(math.log10(min(finest, 1.0))), 1), 7)
    lines = [f"{notation.order_title:>6}  {'mode':<22}{notation.unit + ' RMS':>11}{'error':>11}"]
    for mode in modes:
        error = f"{mode.sigma:.{decimals}f}" if math.isfinite(mode.sigma) else "-"
        bar = "#" * round(_BAR_WIDTH * abs(mode.value) / largest) if mode.noll > 3 else ""
        lines.append(
            f"{mode.number:>6}  {mode.name:<22}{mode.value:>+11.{decimals}f}{error:>11}  {bar}".rstrip()
        )
    return lines
