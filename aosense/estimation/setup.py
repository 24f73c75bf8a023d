"""An estimator's settings, checked, and their form in messages and files."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import numpy as np

from aosense.checks import integer_within, number_within, real_array
from aosense.errors import InputError, unknown_name
from aosense.estimation.detector import Detector
from aosense.estimation.limits import LIMITS, TIME_LIMITS_S, check_limit
from aosense.optics.system import Optics
from aosense.optics.zernike import zernike_map

METHODS = ("auto", "ml", "copr", "gs", "airls", "altmin", "phasecut", "phaselift")
FIT_TERMS = ("amplitude", "sampling", "source_size", "defocus_scale", "defocus_shape", "pixels")
SCENES = ("point", "extended")
MOST_TILES = 16
MAX_NOLL = LIMITS["max_noll"]
SETUP_KEYS = (
    "optics", "detector", "defocus_m", "z_m", "diversity_zernike_m", "spot_px",
    "method", "max_noll", "fit", "options", "scene", "region_px", "tiles", "time_limit_s",
)  # fmt: skip
SETUP_ARRAYS = ("diversity_m", "pupil", "dark", "flat", "bad_pixels")

# JSON key -> argument
_OPTICS_KEYS = {
    "wavelength_m": "wavelength",
    "pixel_size_m": "pixel_size",
    "spider_angle_rad": "spider_angle",
    "bandwidth_m": "bandwidth",
    "source_size_m": "source_size",
} | {name: name for name in ("f_number", "na", "index", "sampling", "obscuration", "spiders", "spider_width")}
# These are left out at their defaults, so that a service of the first release still takes the request.
_LATER_OPTICS_KEYS = {
    "pixel_aspect": "pixel_aspect",
    "plate_scale_rad": "plate_scale",
    "diameter_m": "diameter",
    "spectrum": "spectrum",
    "sample_index": "sample_index",
    "depth_m": "depth",
    "beam_modes": "beam_modes",
}
_DETECTOR_KEYS = {name: name for name in ("gain", "read_noise", "bias", "saturation", "mosaic")}
_DETECTOR_ARRAYS = ("dark", "flat", "bad_pixels")
_DIVERSITY_SAMPLES = 128


@dataclass(frozen=True, eq=False)
class Setup:
    """See `Estimator`, which is a set-up that can also estimate."""

    optics: Optics
    defocus: Sequence[float] | np.ndarray | None = None
    _: KW_ONLY
    z: Sequence[float] | np.ndarray | None = None
    diversity: Any = None
    detector: Detector | None = None
    method: str = "auto"
    max_noll: int = 37
    fit: Sequence[str] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    spot: Sequence[float] | None = None
    scene: str = "point"
    region: Sequence[int] | None = None
    tiles: int = 1
    time_limit: float = 100.0  # seconds

    def __post_init__(self) -> None:
        if not isinstance(self.optics, Optics):
            raise InputError("optics must be an aosense.Optics")
        if not isinstance(self.detector, Detector | None):
            raise InputError("detector must be an aosense.Detector")
        if not isinstance(self.method, str) or self.method not in METHODS:
            raise unknown_name("method", self.method, METHODS)
        if not isinstance(self.options, Mapping):
            raise InputError("options must map names to values")
        object.__setattr__(self, "options", dict(self.options))
        object.__setattr__(self, "max_noll", integer_within(self.max_noll, "max_noll", 4, MAX_NOLL))
        object.__setattr__(
            self, "time_limit", number_within(self.time_limit, "time_limit", *TIME_LIMITS_S, "s")
        )
        if self.spot is not None:
            spot = real_array(self.spot, "spot", 1)
            if len(spot) != 2:
                raise InputError("spot must be two numbers: the column x and the row y, in pixels")
            object.__setattr__(self, "spot", tuple(spot.tolist()))
        self._check_fit()
        self._check_planes()
        self._check_scene()

    def _check_scene(self) -> None:
        if not isinstance(self.scene, str) or self.scene not in SCENES:
            raise unknown_name("scene", self.scene, SCENES)
        object.__setattr__(self, "tiles", integer_within(self.tiles, "tiles", 1, MOST_TILES))
        if self.region is not None:
            region = real_array(self.region, "region", 1)
            if len(region) != 4 or np.any(region % 1) or region.min() < 0 or region[2:].min() < 1:
                raise InputError("region must be four whole numbers of pixels: x, y, width and height")
            object.__setattr__(self, "region", tuple(int(each) for each in region))
        if self.scene == "point":
            if self.region is not None or self.tiles > 1:
                name = "region" if self.region is not None else "tiles"
                raise InputError(f'{name} is for an extended scene: add scene="extended" (--scene extended)')
        elif self.method not in ("auto", "ml"):
            raise InputError(f"method {self.method} needs a point source: use auto on an extended scene")
        elif self.spot is not None:
            raise InputError("spot is for a point source: give a region of an extended scene")
        elif unseen := [name for name in self.fit if name in ("source_size", "pixels")]:
            raise InputError(f"an extended scene cannot show {unseen[0]}: fit that on a bead")

    def _check_fit(self) -> None:
        names = (self.fit,) if isinstance(self.fit, str) else self.fit
        if not isinstance(names, list | tuple | set | frozenset):
            raise InputError(f"fit must be a list of names from {', '.join(FIT_TERMS)}")
        for name in names:
            if not isinstance(name, str) or name not in FIT_TERMS:
                raise unknown_name("term to fit", name, FIT_TERMS)
            if self.method not in ("auto", "ml") and name not in ("amplitude", "pixels"):
                raise InputError(f"method {self.method} cannot fit {name}: use method auto or ml")
        object.__setattr__(self, "fit", tuple(name for name in FIT_TERMS if name in names))

    def _check_planes(self) -> None:
        counts = {}
        if isinstance(self.diversity, list | tuple) and any(
            isinstance(row, Mapping) for row in self.diversity
        ):
            object.__setattr__(self, "diversity", _maps_of(self.diversity))
        for name, ndim, limit_m in (("defocus", 1, 1e-3), ("z", 1, 10.0), ("diversity", 3, 1e-3)):
            if getattr(self, name) is not None:
                array = real_array(getattr(self, name), name, ndim, unit="m")
                if name == "defocus" and limit_m < np.abs(array).max() < 0.1:
                    raise InputError(
                        f"defocus reaches {1e3 * np.abs(array).max():g} mm, but it is the RMS wavefront "
                        "added to a plane, such as 150 nm. A stage's travel is given as z"
                    )
                if np.abs(array).max() > limit_m:
                    raise InputError(f"{name} reaches {np.abs(array).max():g} m: it must be in metres")
                object.__setattr__(self, name, array)
                counts[name] = len(array)
        if not counts:
            raise InputError("give the planes: defocus, z or diversity")
        if "defocus" in counts and "z" in counts:
            raise InputError("give defocus or z, not both")
        if len(set(counts.values())) > 1:
            raise InputError(f"plane counts differ: {', '.join(f'{n} in {k}' for k, n in counts.items())}")
        if self.diversity is not None and not self.diversity.shape[1] == self.diversity.shape[2] >= 8:
            raise InputError("diversity maps must be square and at least 8 x 8, as [plane, y, x]")
        if self.z is not None:
            self.optics.stage_opd(np.zeros(1))

    @property
    def planes(self) -> int:
        """How many frames a stack must have."""
        return next(len(given) for given in (self.defocus, self.z, self.diversity) if given is not None)

    def to_dict(self) -> dict[str, Any]:
        """The settings as the JSON keys of a service request. See `arrays` for the rest."""
        document: dict[str, Any] = {"optics": _given(self.optics, _OPTICS_KEYS)}
        for key, name in _LATER_OPTICS_KEYS.items():
            if (value := getattr(self.optics, name)) != getattr(Optics, name):
                document["optics"][key] = np.asarray(value).tolist()
        if self.spot is not None:
            document["spot_px"] = list(self.spot)
        if self.region is not None:
            document["region_px"] = list(self.region)
        for name in ("scene", "tiles"):
            if getattr(self, name) != getattr(Setup, name):
                document[name] = getattr(self, name)
        if self.time_limit != Setup.time_limit:
            document["time_limit_s"] = self.time_limit
        for key, positions in (("defocus_m", self.defocus), ("z_m", self.z)):
            if positions is not None:
                document[key] = np.asarray(positions).tolist()
        if self.detector is not None:
            document["detector"] = _given(self.detector, _DETECTOR_KEYS)
        return document | {
            "method": self.method,
            "max_noll": self.max_noll,
            "fit": list(self.fit),
            "options": dict(self.options),
        }

    def arrays(self) -> dict[str, np.ndarray]:
        """The settings that are images, by their names in a service request."""
        found = {"diversity_m": self.diversity, "pupil": self.optics.pupil}
        found |= {name: getattr(self.detector, name, None) for name in _DETECTOR_ARRAYS}
        return {name: array for name, array in found.items() if array is not None}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any], arrays: Mapping[str, np.ndarray] | None = None) -> Self:
        """The inverse of `to_dict` and `arrays`. Unknown keys are refused."""
        arrays = arrays or {}
        for kind, given, known in (("setting", document, SETUP_KEYS), ("array", arrays, SETUP_ARRAYS)):
            for key in given:
                if key not in known:
                    raise unknown_name(kind, key, known)
        optics = _arguments(document.get("optics"), "optics", _OPTICS_KEYS | _LATER_OPTICS_KEYS)
        if "wavelength" not in optics:
            raise InputError("optics needs wavelength_m")
        detector = _arguments(document.get("detector"), "detector", _DETECTOR_KEYS)
        detector |= {name: arrays[name] for name in _DETECTOR_ARRAYS if name in arrays}
        if "diversity_m" in arrays and "diversity_zernike_m" in document:
            raise InputError("give the diversity as maps or as Zernikes, not both")
        return cls(
            Optics(**optics, pupil=arrays.get("pupil")),
            defocus=document.get("defocus_m"),
            z=document.get("z_m"),
            diversity=arrays.get("diversity_m", document.get("diversity_zernike_m")),
            spot=document.get("spot_px"),
            region=document.get("region_px"),
            time_limit=document.get("time_limit_s", Setup.time_limit),
            **{key: document[key] for key in ("scene", "tiles") if key in document},
            detector=Detector(**detector) if detector else None,
            **{key: document[key] for key in ("method", "max_noll", "fit", "options") if key in document},
        )


def _maps_of(table: Sequence[Any]) -> np.ndarray:
    """[plane, y, x] OPD from one {Noll index: RMS OPD} for each plane."""
    check_limit("planes", len(table), "use fewer planes")
    coefficients = np.zeros((len(table), MAX_NOLL - 1))
    for plane, row in enumerate(table):
        if not isinstance(row, Mapping):
            raise InputError("a table of diversity needs one {Noll index: length} for each plane")
        for key, value in row.items():
            index = int(key) if isinstance(key, str) and key.isdecimal() and len(key) < 6 else key
            noll = integer_within(index, "a Noll index of the diversity", 2, MAX_NOLL)
            coefficients[plane, noll - 2] = number_within(value, f"the diversity's Z{noll}", -1e-4, 1e-4, "m")
    last = np.flatnonzero(coefficients.any(axis=0)).max(initial=0)
    return zernike_map(coefficients[:, : last + 1], _DIVERSITY_SAMPLES)


def _given(source: object, keys: Mapping[str, str]) -> dict[str, Any]:
    return {key: getattr(source, name) for key, name in keys.items() if getattr(source, name) is not None}


def _arguments(table: Any, title: str, keys: Mapping[str, str]) -> dict[str, Any]:
    if table is None:
        return {}
    if not isinstance(table, Mapping):
        raise InputError(f"{title} must map names to values")
    for key in table:
        if key not in keys:
            raise unknown_name(f"{title} key", key, keys)
    return {keys[key]: value for key, value in table.items() if value is not None}
