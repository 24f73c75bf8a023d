"""The mirror command in a reply: the loop's own step, from a calibration or a response that was sent."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

import numpy as np

from aosense.checks import number_within, real_array
from aosense.control.calibration import Calibration, Identity
from aosense.control.config import LoopConfig
from aosense.control.devices import MirrorLimits
from aosense.control.limits import Bounds, checked_command
from aosense.errors import InputError
from aosense.estimation.result import Result
from aosense.estimation.setup import MAX_NOLL
from aosense.service import wire
from aosense.service.arrays import decode_arrays, encode_message

RESPONSE_ARRAYS = ("response_m", "actuator_positions")
CONTROL_ARRAYS = ("command", "flat_command", *RESPONSE_ARRAYS)
_LOOP_KEYS = ("gain", "leak", "modes", "regularisation")
_CONTROL_KEYS = (*_LOOP_KEYS, "target_nm", "limits", "mirror")
_LIMIT_KEYS = tuple(field.name for field in fields(MirrorLimits))


def pack_calibration(calibration: Calibration) -> list[bytes]:
    """What a worker needs of a calibration. The file is read once, so a worker started later agrees."""
    if calibration.panel is not None:
        raise InputError(
            "the calibration is a modulator's, and the service gives commands only for a mirror: "
            "serve without --calibration, and correct the panel with `aosense loop`"
        )
    arrays = {name: value for name, value in vars(calibration).items() if isinstance(value, np.ndarray)}
    return encode_message({"identity": asdict(calibration.identity)}, arrays)


def unpack_calibration(parts: list[bytes]) -> Calibration:
    header = wire.decode_header(parts[0])
    arrays: dict[str, Any] = decode_arrays(wire.decode_specs(header, parts[1:], np.inf), parts[1:])
    return Calibration(identity=Identity(**header["identity"]), **arrays)


def calibration_from(arrays: Mapping[str, np.ndarray]) -> Calibration:
    """A calibration that holds no more than a request's response matrix."""
    shape = arrays["response_m"].shape
    if len(shape) != 2 or shape[0] < 3:
        raise InputError("response_m must be [mode, actuator], with modes from Z2 to at least Z4")
    if shape[0] >= MAX_NOLL or shape[1] > wire.MAX_ACTUATORS:
        raise wire.Refusal(f"response_m is limited to [{MAX_NOLL - 1}, {wire.MAX_ACTUATORS}]", "too_large")
    response_m = real_array(arrays["response_m"], "response_m", ndim=2)
    number_within(np.abs(response_m).max(), "the largest element of response_m", 1e-12, 1e-3, "m")
    positions = np.zeros((shape[1], 2))
    if "actuator_positions" in arrays:
        if arrays["actuator_positions"].shape != positions.shape:
            raise InputError(f"actuator_positions must have the shape {list(positions.shape)}")
        positions = real_array(arrays["actuator_positions"], "actuator_positions", ndim=2)
        if np.abs(positions).max() > 1e6 or len(np.unique(positions.round(6), axis=0)) < len(positions):
            raise InputError("actuator_positions must be in pitches, and all different")
    identity = Identity(mirror="", actuators=shape[1], camera="", wavelength_m=0.0, sampling=0.0)
    return Calibration(identity=identity, response_m=response_m, positions=positions)


@dataclass(frozen=True, eq=False)
class Correction:
    """A request's `control` field and its commands, checked before the solve."""

    calibration: Calibration
    settings: LoopConfig
    limits: MirrorLimits
    command: np.ndarray
    flat: np.ndarray

    @classmethod
    def of(cls, calibration: Calibration, control: Any, arrays: Mapping[str, np.ndarray]) -> Self:
        control = _table(control, "control", _CONTROL_KEYS)
        identity = calibration.identity
        if identity.mirror and control.get("mirror", identity.mirror) != identity.mirror:
            raise InputError(
                f"the calibration is of the mirror {identity.mirror!r}, not {control['mirror']!r:.60}"
            )
        limits = MirrorLimits(**_table(control.get("limits"), "limits", _LIMIT_KEYS))
        if limits.max_neighbour_difference and not calibration.positions.any():
            raise InputError("max_neighbour_difference needs the array actuator_positions")
        if limits.max_step and "command" not in arrays:
            raise InputError("max_step needs the array command: what is on the mirror now")
        given = {key: control[key] for key in _LOOP_KEYS if key in control}
        settings = LoopConfig(**given, target_m=modes_m(control.get("target_nm", {}), "target_nm"))
        flat = _command(arrays, "flat_command", np.zeros(identity.actuators))
        return cls(calibration, settings, limits, _command(arrays, "command", flat), flat)

    def step(self, result: Result) -> tuple[dict[str, Any], np.ndarray]:
        """The reply's `control` field, and the next command."""
        highest = max([*self.settings.target_m, *(self.settings.modes or ())], default=0)
        if highest > max(result.zernike_nm):
            raise InputError(f"control names Z{highest}, which is not measured: raise max_noll")
        command = self.calibration.next_command(result, self.command, self.settings, self.limits, self.flat)
        at_limit = Bounds.of(self.limits, self.calibration.positions).touching(command)
        return {"corrected": result.status == "ok", "at_limit": np.flatnonzero(at_limit).tolist()}, command


def _table(value: Any, name: str, known: tuple[str, ...]) -> dict[str, Any]:
    if not isinstance(value, dict | None):
        raise wire.Refusal(f"{name} must be a JSON object")
    wire.check_keys(value or {}, known, f"{name} key")
    return {key: item for key, item in (value or {}).items() if item is not None}


def modes_m(sizes_nm: Any, name: str) -> dict[int, float]:
    """From a request's nanometres by Noll index."""
    return {noll: 1e-9 * nm for noll, nm in numbered(sizes_nm, name, "Noll indices to nanometres").items()}


def numbered(table: Any, name: str, meaning: str) -> dict[int, float]:
    if not isinstance(table, dict) or not all(key.isdecimal() and len(key) < 6 for key in table):
        raise wire.Refusal(f'{name} must map {meaning}, as in {{"4": 50}}')
    return {int(key): number_within(size, name, -1e5, 1e5) for key, size in table.items()}


def _command(arrays: Mapping[str, np.ndarray], name: str, default: np.ndarray) -> np.ndarray:
    command = checked_command(arrays.get(name, default), len(default), name)
    # Volts or counts, clipped into range, would come back as a command at full stroke.
    if np.abs(command).max() > 1:
        raise InputError(f"{name} reaches {np.abs(command).max():g}: commands run from -1 to 1")
    return command
