"""The wire format: one JSON part, then the raw bytes of each array. See docs/protocol.md.

Everything here reads only the JSON and the parts' lengths, so a request is judged before any array exists.
"""

import json
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import msgspec

from aosense.errors import InputError, unknown_name

VERSION = 1
MAX_HEADER_BYTES = 1 << 18
MAX_REQUEST_BYTES = 1 << 28
MAX_ARRAYS = 16
MAX_AXES = 4
MAX_DEPTH = 16
MAX_ACTUATORS = 8192
# The same as aosense.line.MAX_SAMPLES, which the server could not read without loading SciPy.
MAX_LINE_SAMPLES = 1 << 22
DEFAULT_DEADLINE_S = 300.0
MAX_DEADLINE_S = 86400.0

# The codes that blame the request. The Python client raises InputError for these.
INPUT_CODES = ("bad_request", "bad_version", "unknown_op", "too_large", "bad_input")
SOLVING_OPS = ("estimate", "in_focus", "line")
ENVELOPE_KEYS = ("v", "op", "id", "deadline_s", "arrays")
# The server answers these itself; each has the keys that it adds to the envelope's.
_SERVER_OPS = {"ping": (), "status": (), "progress": ("target",), "cancel": ("target",)}
OPS = (*SOLVING_OPS, *_SERVER_OPS)
# A hosted bench's, with their keys.
BENCH_OPS: dict[str, tuple[str, ...]] = {
    "ping": (),
    "state": (),
    "stop": (),
    "measure": ("reply_arrays",),
    "calibrate": ("quick",),
    "close_loop": (),
    "open_loop": (),
    "set_control": ("control",),
    "set_offsets": ("zernike_nm", "pokes"),
    "go_flat": (),
    "reconnect": (),
}

_TYPES = ("b1", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8", "c8", "c16")
_ITEM_BYTES = {
    order + name: int(name[1:]) for name in _TYPES for order in ("<>|" if name[1:] == "1" else "<>")
}


class Refusal(InputError):
    """A request that breaks the wire format, with the code that its reply carries."""

    def __init__(self, message: str, code: str = "bad_request") -> None:
        super().__init__(message)
        self.code = code


class ArraySpec(NamedTuple):
    name: str
    dtype: str
    shape: tuple[int, ...]


class Request(NamedTuple):
    op: str
    id: str | int | None
    deadline_s: float
    specs: list[ArraySpec]
    header: dict[str, Any]


class Stage(NamedTuple):
    """What the reply to `progress` says of a request."""

    doing: str
    fraction: float


QUEUED = Stage("Waiting for a worker", 0.0)
SOLVING = Stage("Solving", 0.0)  # until the worker names a step


def decode_request(parts: Sequence[Any], for_bench: bool = False) -> Request:
    """Check a message's form and size. What a solving op makes of its fields is its own affair."""
    ops, keys = (tuple(BENCH_OPS), BENCH_OPS) if for_bench else (OPS, _SERVER_OPS)
    if not parts:
        raise Refusal("the message is empty: part 0 must be a JSON object")
    if len(parts[0]) > MAX_HEADER_BYTES:
        raise Refusal(f"the JSON part is over {MAX_HEADER_BYTES} bytes: send numbers as arrays", "too_large")
    header = decode_header(bytes(parts[0]))
    if type(header.get("v")) is not int or header["v"] != VERSION:
        raise Refusal(f'this service speaks "v": {VERSION}, not {header.get("v")!r:.40}', "bad_version")
    op = header.get("op")
    if op not in ops:
        raise Refusal(str(unknown_name("op", op, ops)), "unknown_op")
    if type(header.get("id")) not in (str, int, type(None)):
        raise Refusal("id must be text or a whole number")
    if op in keys:
        check_keys(header, (*ENVELOPE_KEYS, *keys[op]))
    if for_bench and (len(parts) > 1 or header.get("arrays")):
        raise Refusal("a request to a bench has no arrays")
    specs = decode_specs(header, parts[1:], MAX_REQUEST_BYTES)
    return Request(op, header.get("id"), _deadline_s(header), specs, header)


def decode_header(text: bytes) -> dict[str, Any]:
    try:
        header = msgspec.json.decode(text.removeprefix(b"\xef\xbb\xbf"))
        too_deep = text.count(b"[") + text.count(b"{") > MAX_DEPTH and _deeper_than(header, MAX_DEPTH)
    except RecursionError:
        too_deep = True
    except (msgspec.DecodeError, ValueError) as error:
        hint = ". JSON has no NaN or Infinity" if b"NaN" in text or b"Infinity" in text else ""
        raise Refusal(f"part 0 is not UTF-8 JSON ({error}){hint}") from None
    if too_deep:
        raise Refusal(f"the JSON is nested more than {MAX_DEPTH} deep")
    if not isinstance(header, dict):
        raise Refusal("part 0 must be a JSON object")
    return header


def _deeper_than(value: Any, depth: int) -> bool:
    level = [value] if type(value) in (dict, list) else []
    for _ in range(depth):
        members = (member for item in level for member in (item.values() if type(item) is dict else item))
        level = [member for member in members if type(member) in (dict, list)]
    return bool(level)


def check_keys(table: Mapping[str, Any], known: Sequence[str], kind: str = "field") -> None:
    for key in table:
        if key not in known:
            raise Refusal(str(unknown_name(kind, key, known)))


def _deadline_s(header: Mapping[str, Any]) -> float:
    seconds = header.get("deadline_s")
    if seconds is None:
        return DEFAULT_DEADLINE_S
    if type(seconds) not in (int, float) or not 0 < seconds <= MAX_DEADLINE_S:
        raise Refusal(f"deadline_s must be a number above 0 and at most {MAX_DEADLINE_S:g}")
    return float(seconds)


def decode_specs(header: Mapping[str, Any], parts: Sequence[Any], max_bytes: float) -> list[ArraySpec]:
    """The entries of `arrays`, each checked against the length of its part."""
    entries = header.get("arrays", [])
    if not isinstance(entries, list):
        raise Refusal("arrays must be a list")
    if len(entries) > MAX_ARRAYS:
        raise Refusal(f"a message has at most {MAX_ARRAYS} arrays, not {len(entries)}", "too_large")
    specs = [_spec(entry) for entry in entries]
    sizes = [prod(spec.shape) * _ITEM_BYTES[spec.dtype] for spec in specs]
    if sum(sizes) > max_bytes:
        raise Refusal(f"the arrays are over the limit of {max_bytes} bytes: crop round the spot", "too_large")
    if len({spec.name for spec in specs}) < len(specs):
        raise Refusal("two arrays have the same name")
    if len(parts) != len(specs):
        raise Refusal(f"arrays has {len(specs)} entries, but {len(parts)} parts follow the JSON")
    for (name, dtype, shape), size, part in zip(specs, sizes, parts, strict=True):
        if len(part) != size:
            raise Refusal(f"array {name!r:.40} is {dtype} {list(shape)}: {size} bytes, not {len(part)}")
    return specs


def _spec(entry: Any) -> ArraySpec:
    if not isinstance(entry, dict) or entry.keys() != {"name", "dtype", "shape"}:
        raise Refusal("each entry of arrays must have just name, dtype and shape")
    name, dtype, shape = entry["name"], entry["dtype"], entry["shape"]
    if not isinstance(name, str):
        raise Refusal("an array's name must be text")
    if not isinstance(dtype, str) or dtype not in _ITEM_BYTES:
        raise Refusal(f"array {name!r:.40} has dtype {dtype!r:.40}: use a number type such as <u2 or <f4")
    if not (
        isinstance(shape, list)
        and 1 <= len(shape) <= MAX_AXES
        and all(type(length) is int and length > 0 for length in shape)
    ):
        raise Refusal(f"the shape of array {name!r:.40} must be 1 to {MAX_AXES} whole numbers above 0")
    return ArraySpec(name, dtype, tuple(shape))


def salvage_id(parts: Sequence[Any]) -> str | int | None:
    """The id of a refused request, where a lenient parser can find one, so that the reply can be matched."""
    if not parts or len(parts[0]) > MAX_HEADER_BYTES:
        return None
    try:
        found = json.loads(bytes(parts[0]))["id"]
        msgspec.json.encode(found)
    except (ValueError, KeyError, TypeError, RecursionError):
        return None
    return found if type(found) in (str, int) else None


def encode_header(header: Any) -> bytes:
    return _ENCODER.encode(header)


def ok_header(request_id: str | int | None, **fields: Any) -> dict[str, Any]:
    return {"v": VERSION, "id": request_id, "ok": True, **fields}


def error_reply(request_id: str | int | None, code: str, message: str) -> list[bytes]:
    error = {"code": code, "message": " ".join(message[:1000].splitlines())}
    return [encode_header({"v": VERSION, "id": request_id, "ok": False, "error": error})]


def _plain(value: Any) -> Any:
    """NumPy scalars and arrays, as they turn up in options and results."""
    if hasattr(value, "tolist") and not hasattr(value, "unit"):
        return value.tolist()
    raise InputError(f"{value!r:.60} cannot be sent as JSON")


_ENCODER = msgspec.json.Encoder(enc_hook=_plain)
