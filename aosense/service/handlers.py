"""What a worker does with a request. Nothing here is remembered but for speed."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aosense.control.calibration import Calibration
from aosense.errors import InputError
from aosense.estimation.estimator import Estimator
from aosense.estimation.focus.estimator import IN_FOCUS_ARRAYS, IN_FOCUS_KEYS, InFocusEstimator
from aosense.estimation.progress import Progress
from aosense.estimation.result import ARRAY_NAMES
from aosense.estimation.setup import SETUP_ARRAYS, SETUP_KEYS
from aosense.service import wire
from aosense.service.arrays import decode_arrays, encode_message
from aosense.service.cache import Cache
from aosense.service.correction import CONTROL_ARRAYS, RESPONSE_ARRAYS, Correction, calibration_from

log = logging.getLogger("aosense.service")

_ESTIMATE_KEYS = (*wire.ENVELOPE_KEYS, *SETUP_KEYS, "start", "control", "reply_arrays")
_ESTIMATE_ARRAYS = ("frames", "state", *SETUP_ARRAYS, *CONTROL_ARRAYS)
# JSON key or array name -> argument of recover_line
_LINE_KEYS = {"centre_px": "centre"} | {
    name: name
    for name in ("length", "gap", "reference_side", "reference_intensity", "background", "real", "saturation")
}
_LINE_ARRAYS = {"wavelengths_m": "wavelengths"} | {
    name: name for name in ("intensity", "reference_intensity", "background")
}

Arrays = dict[str, np.ndarray]


class Handler:
    def __init__(self, calibration: Calibration | None = None) -> None:
        self._calibration = calibration
        self._estimators: Cache[Estimator] = Cache()
        self._in_focus_estimators: Cache[InFocusEstimator] = Cache(max_entries=4)
        self._responses: Cache[Calibration] = Cache(max_entries=4)

    def answer(self, parts: Sequence[bytes], progress: Progress | None = None) -> list[bytes]:
        """The outcome's code, then the reply's parts. Whatever goes wrong becomes an error reply."""
        try:
            request = wire.decode_request(parts)
            arrays = decode_arrays(request.specs, parts[1:])
            if request.op == "line":
                fields, arrays = _line(request, arrays)
            elif request.op == "in_focus":
                fields, arrays = self._in_focus(request, arrays, parts[1:], progress)
            else:
                fields, arrays = self._estimate(request, arrays, parts[1:], progress)
            return [b"ok", *encode_message(wire.ok_header(request.id, **fields), arrays)]
        except InputError as error:
            code, message = getattr(error, "code", "bad_input"), str(error)
        except MemoryError:
            self._estimators.clear()
            self._in_focus_estimators.clear()
            code, message = "too_large", "the service has too little memory for this request"
        except Exception as error:
            log.exception("a request failed")
            code, message = "internal", f"the service failed: {error!r}"
        return [code.encode(), *wire.error_reply(wire.salvage_id(parts), code, message)]

    def _estimate(
        self, request: wire.Request, arrays: Arrays, parts: Sequence[bytes], progress: Progress | None
    ) -> tuple[dict[str, Any], Arrays]:
        header = request.header
        wire.check_keys(header, _ESTIMATE_KEYS)
        wire.check_keys(arrays, _ESTIMATE_ARRAYS, "array")
        if "frames" not in arrays:
            raise wire.Refusal("estimate needs an array named frames")
        wanted = _wanted(header, ARRAY_NAMES, default=["opd_m"])
        start = _start(header, arrays)
        settings = {key: header[key] for key in SETUP_KEYS if header.get(key) is not None}
        correction = self._correction(request, arrays, parts)
        if correction is not None:
            settings.setdefault("max_noll", correction.calibration.max_noll)
        images = {name: arrays[name] for name in SETUP_ARRAYS if name in arrays}
        key = [wire.encode_header(settings), *_bytes_of(SETUP_ARRAYS, request, parts)]
        with self._estimators.borrow(key, lambda: Estimator.from_dict(settings, images)) as estimator:
            result = estimator.estimate(arrays["frames"], start=start, progress=progress)
        held = result.arrays()
        fields, sent = {"result": result.to_dict()}, {name: held[name] for name in wanted if name in held}
        if correction is not None:
            fields["control"], sent["command"] = correction.step(result)
        return fields, sent

    def _in_focus(
        self, request: wire.Request, arrays: Arrays, parts: Sequence[bytes], progress: Progress | None
    ) -> tuple[dict[str, Any], Arrays]:
        header = request.header
        wire.check_keys(header, (*wire.ENVELOPE_KEYS, *IN_FOCUS_KEYS, "reply_arrays"))
        wire.check_keys(arrays, ("frame", "change_m", "state", *IN_FOCUS_ARRAYS), "array")
        if "frame" not in arrays:
            raise wire.Refusal("in_focus needs an array named frame")
        wanted = _wanted(
            header, (*ARRAY_NAMES, "wavefront_m", "dither_m"), ["wavefront_m", "dither_m", "state"]
        )
        settings = {key: header[key] for key in IN_FOCUS_KEYS if header.get(key) is not None}
        images = {name: arrays[name] for name in IN_FOCUS_ARRAYS if name in arrays}
        # Until a state comes back, what the served calibration learnt of the bench is the best start.
        start = {"state": arrays.get("state", self._calibration and self._calibration.bench)}
        key = [wire.encode_header(settings), *_bytes_of(IN_FOCUS_ARRAYS, request, parts)]
        with self._in_focus_estimators.borrow(
            key, lambda: InFocusEstimator.from_dict(settings, images)
        ) as estimator:
            result = estimator.estimate(arrays["frame"], arrays.get("change_m"), start, progress=progress)
        held = result.arrays() | {"wavefront_m": result.coefficients_m, "dither_m": result.dither_m}
        return {"result": result.to_dict()}, {name: held[name] for name in wanted if name in held}

    def _correction(self, request: wire.Request, arrays: Arrays, parts: Sequence[bytes]) -> Correction | None:
        control = request.header.get("control")
        if control is None and arrays.keys().isdisjoint(CONTROL_ARRAYS):
            return None
        if "response_m" in arrays:
            key = _bytes_of(RESPONSE_ARRAYS, request, parts)
            with self._responses.borrow(key, lambda: calibration_from(arrays)) as calibration:
                return Correction.of(calibration, control, arrays)
        if self._calibration is None or "actuator_positions" in arrays:
            raise InputError("a mirror command needs the array response_m, or `aosense serve --calibration`")
        return Correction.of(self._calibration, control, arrays)


def _line(request: wire.Request, arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    # Imported on first use: most services never get this request.
    from aosense.line import recover_line

    header = request.header
    wire.check_keys(header, (*wire.ENVELOPE_KEYS, *_LINE_KEYS, "samples", "reply_arrays"))
    wire.check_keys(arrays, tuple(_LINE_ARRAYS), "array")
    if "intensity" not in arrays:
        raise wire.Refusal("line needs an array named intensity")
    for name in arrays.keys() & header.keys():
        raise wire.Refusal(f"give {name} as a number or as an array, not both")
    samples = header.get("samples", True)
    if not isinstance(samples, bool):
        raise wire.Refusal("samples must be true or false")
    wanted = _wanted(header, ("field",), default=["field"])
    arguments = {name: header[key] for key, name in _LINE_KEYS.items() if header.get(key) is not None}
    arguments |= {_LINE_ARRAYS[name]: array for name, array in arrays.items()}
    result = recover_line(**arguments)
    return {"result": result.to_dict(samples=samples)}, dict.fromkeys(wanted, result.field)


def _bytes_of(names: Sequence[str], request: wire.Request, parts: Sequence[bytes]) -> list[bytes]:
    """The description and the content of the named arrays, as a cache's key."""
    chosen = [index for index, spec in enumerate(request.specs) if spec.name in names]
    return [repr([request.specs[index] for index in chosen]).encode(), *(parts[index] for index in chosen)]


def _wanted(header: Mapping[str, Any], known: Sequence[str], default: list[str]) -> list[str]:
    names = header.get("reply_arrays")
    if names is None:
        return default
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise wire.Refusal(f"reply_arrays must be a list of names from {', '.join(known)}")
    wire.check_keys(dict.fromkeys(names), known, "reply array")
    return names


def _start(header: Mapping[str, Any], arrays: Arrays) -> dict[str, Any] | None:
    """`start` may be a whole earlier result, of which only the coefficients are read."""
    given = header.get("start")
    if given is not None and not (isinstance(given, dict) and isinstance(given.get("zernike_nm"), dict)):
        raise wire.Refusal('start must be an earlier result, or {"zernike_nm": {"4": 52.0, ...}}')
    start = {} if given is None else {"zernike_nm": given["zernike_nm"]}
    if "state" in arrays:
        start["state"] = arrays["state"]
    return start or None
