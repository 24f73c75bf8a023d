"""What a worker does with a request. Nothing here is remembered but for speed."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aosense.errors import InputError
from aosense.estimation.estimator import Estimator
from aosense.estimation.result import ARRAY_NAMES
from aosense.estimation.setup import SETUP_ARRAYS, SETUP_KEYS
from aosense.service import wire
from aosense.service.arrays import decode_arrays, encode_message
from aosense.service.cache import Cache

log = logging.getLogger("aosense.service")

_ESTIMATE_KEYS = (*wire.ENVELOPE_KEYS, *SETUP_KEYS, "start", "reply_arrays")
_ESTIMATE_ARRAYS = ("frames", "state", *SETUP_ARRAYS)


class Handler:
    def __init__(self, calibration: bytes = b"") -> None:
        self._estimators: Cache[Estimator] = Cache()

    def answer(self, parts: Sequence[bytes]) -> list[bytes]:
        """The outcome's code, then the reply's parts. Whatever goes wrong becomes an error reply."""
        try:
            request = wire.decode_request(parts)
            return [b"ok", *self._estimate(request, parts[1:])]
        except InputError as error:
            code, message = getattr(error, "code", "bad_input"), str(error)
        except MemoryError:
            self._estimators.clear()
            code, message = "too_large", "the service has too little memory for this request"
        except Exception as error:
            log.exception("a request failed")
            code, message = "internal", f"the service failed: {error!r}"
        return [code.encode(), *wire.error_reply(wire.salvage_id(parts), code, message)]

    def _estimate(self, request: wire.Request, parts: Sequence[bytes]) -> list[bytes]:
        header, arrays = request.header, decode_arrays(request.specs, parts)
        wire.check_keys(header, _ESTIMATE_KEYS)
        wire.check_keys(arrays, _ESTIMATE_ARRAYS, "array")
        if "frames" not in arrays:
            raise wire.Refusal("estimate needs an array named frames")
        wanted = _wanted(header, ARRAY_NAMES, default=["opd_m"])
        settings = {key: header[key] for key in SETUP_KEYS if header.get(key) is not None}
        images = {name: arrays[name] for name in SETUP_ARRAYS if name in arrays}
        key = _cache_key(settings, images, request, parts)
        with self._estimators.borrow(key, lambda: Estimator.from_dict(settings, images)) as estimator:
            result = estimator.estimate(arrays["frames"], start=_start(header, arrays))
        held = result.arrays()
        reply = wire.ok_header(request.id, result=result.to_dict())
        return encode_message(reply, {name: held[name] for name in wanted if name in held})


def _cache_key(
    settings: Mapping[str, Any], names: Mapping[str, Any], request: wire.Request, parts: Sequence[bytes]
) -> list[bytes]:
    chosen = [index for index, spec in enumerate(request.specs) if spec.name in names]
    described = {"settings": settings, "arrays": [request.specs[index] for index in chosen]}
    return [wire.encode_header(described), *(parts[index] for index in chosen)]


def _wanted(header: Mapping[str, Any], known: Sequence[str], default: list[str]) -> list[str]:
    names = header.get("reply_arrays")
    if names is None:
        return default
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise wire.Refusal(f"reply_arrays must be a list of names from {', '.join(known)}")
    wire.check_keys(dict.fromkeys(names), known, "reply array")
    return names


def _start(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any] | None:
    """`start` may be a whole earlier result, of which only the coefficients are read."""
    given = header.get("start")
    if given is not None and not (isinstance(given, dict) and isinstance(given.get("zernike_nm"), dict)):
        raise wire.Refusal('start must be an earlier result, or {"zernike_nm": {"4": 52.0, ...}}')
    start = {} if given is None else {"zernike_nm": given["zernike_nm"]}
    if "state" in arrays:
        start["state"] = arrays["state"]
    return start or None
