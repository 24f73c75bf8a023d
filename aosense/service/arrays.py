"""NumPy arrays to and from the parts of a message."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aosense.errors import InputError
from aosense.service.wire import ArraySpec, encode_header


def encode_message(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> list[bytes]:
    """The JSON, with `arrays` described in it, then each array's little-endian bytes."""
    entries, parts = [], []
    for name, value in arrays.items():
        array = _sendable(name, value)
        entries.append({"name": name, "dtype": array.dtype.str, "shape": array.shape})
        parts.append(array.tobytes())
    return [encode_header({**header, "arrays": entries}), *parts]


def _sendable(name: str, value: Any) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "buifc":
        raise InputError(f"{name} must be an array of numbers, not of {array.dtype}")
    if array.dtype.char in "gG":
        # A long double has no portable layout.
        array = array.astype(np.float64 if array.dtype.kind == "f" else np.complex128)
    return array.astype(array.dtype.newbyteorder("<"), copy=False)


def decode_arrays(specs: Sequence[ArraySpec], parts: Sequence[Any]) -> dict[str, np.ndarray]:
    """Views of parts that `decode_specs` has checked."""
    return {
        spec.name: np.frombuffer(part, spec.dtype).reshape(spec.shape)
        for spec, part in zip(specs, parts, strict=True)
    }
