"""The numbering and the unit in which a user wants the Zernike modes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from aosense.errors import unknown_name
from aosense.estimation.result import Result
from aosense.optics.zernike import noll_to_ansi, noll_to_fringe, zernike_name

_ORDERS: dict[str, tuple[str, Callable[[int], int]]] = {
    "noll": ("Noll", int),
    "ansi": ("ANSI", noll_to_ansi),
    "fringe": ("Fringe", noll_to_fringe),
}
_PER_WAVE = {"waves": 1.0, "rad": 2 * math.pi}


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

    def column(self, noll: int, sigma: bool = False) -> str:
        """A mode's title in a table, such as "z4_nm" or "fringe9_sigma_waves"."""
        return (
            f"{'z' if self.order == 'noll' else self.order}{self.number(noll)}{'_sigma' * sigma}_{self.unit}"
        )

    @property
    def decimals(self) -> int:
        """Enough for about a tenth of a nanometre."""
        return {"nm": 1, "waves": 4, "rad": 3}[self.unit]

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
        return f"{result.rms_nm * self.per_nm(result):.{self.decimals}f} {self.unit}"
