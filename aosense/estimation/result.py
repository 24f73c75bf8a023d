"""The estimate: the same object from Python, the command line and the service."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from math import pi
from typing import Any

import numpy as np

from aosense.errors import InputError, unknown_name
from aosense.optics.zernike import noll_to_ansi, noll_to_fringe

ARRAY_NAMES = ("opd_m", "amplitude", "measured", "model", "state", "best_focus_opd_m", "field", "restored")
BENCH_VERSION = 1
_LATER_KEYS = ("excess_residual", "error_nm")  # results of the first release lack them
_INDEX_OF: dict[str, Callable[[int], int]] = {"noll": int, "ansi": noll_to_ansi, "fringe": noll_to_fringe}


def _empty() -> np.ndarray:
    return np.empty(0, np.float32)


def _keyed(table: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """`table` with its Zernikes' indices as text, for JSON, or as numbers."""
    return {
        key: {kind(noll): float(nm) for noll, nm in value.items()} if "zernike" in key else value
        for key, value in table.items()
    }


def bench_part(state: np.ndarray) -> np.ndarray:
    """A state begins with the bench, whose first two numbers are its format's version and its length."""
    known = state.ndim == 1 and len(state) > 2 and state[0] == BENCH_VERSION and 0 <= state[1] <= len(state)
    return state[: int(state[1])] if known else np.empty(0)


@dataclass(frozen=True, eq=False)
class Result:
    """A wavefront, and how far to trust it. Use it only where `status` is "ok".

    zernike_nm, zernike_sigma_nm: RMS OPD and its standard error by Noll index, from Z2.
    rms_nm, strehl: over the pupil, without piston, tip and tilt.
    residual: |model - data| / |data| over the pixels used.
    excess_residual: the same without the noise's share, so near zero for a good fit however faint.
    error_nm: the expected error of Z4 to Z37 together, as an RMS over the beam.
    fitted: bench parameters that the fit freed, such as `f_number`. Keys end in their unit.
    corner: (row, column) in the frames of the first pixel of `measured` and `model`.
    opd_m: [y, x] map whose sides touch the pupil, without tip and tilt; zero where `amplitude` is.
    amplitude: on the same grid, with a peak of 1.
    measured, model: [plane, y, x] windows round the spot, in counts above the background.
        Pixels that the fit left out are NaN in `measured`.
    best_focus: with `z`, the `zernike_nm`, `rms_nm` and `strehl` at the position `z_m` where the spot is
        sharpest. The other fields are for z = 0. See `at_best_focus`.
    annular_nm: for an obscured pupil, the same wavefront in annular Zernikes.
    beads: for a field of beads, each one's place, whether it was used, and its own wavefront.
    field: a picture of that field, binned by `fitted["field_binning"]`.
    restored: for an extended scene, the object without its blur, in counts, over the window of `measured`.
    tiles: for an extended scene, each tile's `row`, `column`, `region_px`, `status` and own wavefront.
    state: opaque numbers that make `Estimator.estimate(start=...)` fast.

    An array that a service reply or a file did not carry is empty.
    """

    status: str
    warnings: list[str]
    method: str
    zernike_nm: dict[int, float]
    zernike_sigma_nm: dict[int, float]
    rms_nm: float
    strehl: float
    residual: float
    seconds: float
    wavelength_m: float
    fitted: dict[str, Any] = dataclass_field(default_factory=dict)
    corner: tuple[int, int] = (0, 0)
    opd_m: np.ndarray = dataclass_field(default_factory=_empty, repr=False)
    amplitude: np.ndarray = dataclass_field(default_factory=_empty, repr=False)
    measured: np.ndarray = dataclass_field(default_factory=_empty, repr=False)
    model: np.ndarray = dataclass_field(default_factory=_empty, repr=False)
    state: np.ndarray = dataclass_field(default_factory=_empty, repr=False)
    excess_residual: float | None = None
    error_nm: float | None = None
    best_focus: dict[str, Any] | None = None
    best_focus_opd_m: np.ndarray = dataclass_field(default_factory=_empty, repr=False)
    annular_nm: dict[int, float] = dataclass_field(default_factory=dict, repr=False)
    beads: list[dict[str, Any]] = dataclass_field(default_factory=list, repr=False)
    field: np.ndarray = dataclass_field(default_factory=_empty, repr=False)
    restored: np.ndarray = dataclass_field(default_factory=_empty, repr=False)
    tiles: list[dict[str, Any]] = dataclass_field(default_factory=list, repr=False)

    def at_best_focus(self) -> "Result":
        """This result with the wavefront at best focus in place of that at z = 0. Without `z`, the same."""
        if (best := self.best_focus) is None:
            return self
        return replace(
            self,
            zernike_nm=best["zernike_nm"],
            zernike_sigma_nm=best.get("zernike_sigma_nm", self.zernike_sigma_nm),
            annular_nm=best.get("annular_zernike_nm", {}),
            rms_nm=best["rms_nm"],
            strehl=best["strehl"],
            opd_m=self.best_focus_opd_m,
        )

    @property
    def bench(self) -> np.ndarray:
        """What has been learnt of the bench, to store and to start from: `start={"state": bench}`."""
        return bench_part(self.state).copy()

    @property
    def phase_rad(self) -> np.ndarray:
        """`opd_m` as unwrapped phase."""
        return self.opd_m * (2 * pi / self.wavelength_m)

    @property
    def coefficients_m(self) -> np.ndarray:
        """The Zernike coefficients as a vector in metres; element 0 is Z2."""
        return 1e-9 * np.array([self.zernike_nm[noll] for noll in sorted(self.zernike_nm)])

    def zernike(self, order: str = "noll", unit: str = "nm", sigma: bool = False) -> dict[int, float]:
        """Coefficients, or their errors, by "noll", "ansi" or "fringe" index, in "nm", "waves" or "rad".

        Only the numbering changes with `order`: every mode keeps unit RMS.
        """
        waves_per_nm = 1e-9 / self.wavelength_m
        per_nm = {"nm": 1.0, "waves": waves_per_nm, "rad": 2 * pi * waves_per_nm}
        if order not in _INDEX_OF:
            raise unknown_name("Zernike order", order, _INDEX_OF)
        if unit not in per_nm:
            raise unknown_name("unit", unit, per_nm)
        values = self.zernike_sigma_nm if sigma else self.zernike_nm
        return dict(sorted((_INDEX_OF[order](noll), nm * per_nm[unit]) for noll, nm in values.items()))

    def to_dict(self) -> dict[str, Any]:
        """Everything but the arrays, ready for JSON."""
        later = {key: getattr(self, key) for key in _LATER_KEYS if getattr(self, key) is not None}
        if self.best_focus is not None:
            later["best_focus"] = _keyed(self.best_focus, str)
        if self.annular_nm:
            later |= _keyed({"annular_zernike_nm": self.annular_nm}, str)
        if self.beads:
            later["beads"] = [_keyed(bead, str) for bead in self.beads]
        if self.tiles:
            later["tiles"] = [_keyed(tile, str) for tile in self.tiles]
        return {
            "status": self.status,
            "warnings": list(self.warnings),
            "method": self.method,
            "zernike_nm": {str(noll): nm for noll, nm in self.zernike_nm.items()},
            "zernike_sigma_nm": {str(noll): nm for noll, nm in self.zernike_sigma_nm.items()},
            "rms_nm": self.rms_nm,
            "strehl": self.strehl,
            "residual": self.residual,
            "seconds": self.seconds,
            "wavelength_m": self.wavelength_m,
            "fitted": dict(self.fitted),
            "corner_px": list(self.corner),
        } | later

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays that this result holds, by name."""
        return {name: getattr(self, name) for name in ARRAY_NAMES if getattr(self, name).size}

    @classmethod
    def from_dict(
        cls, document: Mapping[str, Any], arrays: Mapping[str, np.ndarray] | None = None
    ) -> "Result":
        """The inverse of `to_dict` and `arrays`. Keys that it does not know are passed over."""
        try:
            row, column = document.get("corner_px", (0, 0))
            optional: dict[str, Any] = {
                key: float(document[key]) for key in _LATER_KEYS if document.get(key) is not None
            }
            if (best := document.get("best_focus")) is not None:
                needed = {key: float(best[key]) for key in ("z_m", "rms_nm", "strehl")}
                optional["best_focus"] = _keyed({**best, **needed, "zernike_nm": best["zernike_nm"]}, int)
            optional["annular_nm"] = {
                int(n): float(nm) for n, nm in document.get("annular_zernike_nm", {}).items()
            }
            optional["beads"] = [_keyed(bead, int) for bead in document.get("beads", ())]
            optional["tiles"] = [_keyed(tile, int) for tile in document.get("tiles", ())]
            optional |= {name: array for name, array in (arrays or {}).items() if name in ARRAY_NAMES}
            return cls(
                status=str(document["status"]),
                warnings=[str(sentence) for sentence in document["warnings"]],
                method=str(document["method"]),
                zernike_nm={int(noll): float(nm) for noll, nm in document["zernike_nm"].items()},
                zernike_sigma_nm={int(noll): float(nm) for noll, nm in document["zernike_sigma_nm"].items()},
                rms_nm=float(document["rms_nm"]),
                strehl=float(document["strehl"]),
                residual=float(document["residual"]),
                seconds=float(document["seconds"]),
                wavelength_m=float(document["wavelength_m"]),
                fitted=dict(document.get("fitted", {})),
                corner=(int(row), int(column)),
                **optional,
            )
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise InputError(f"not an aosense result: missing or bad field ({error})") from None
