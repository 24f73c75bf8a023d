"""What one estimate hands on to the next, for every sensor, as an array of numbers.

All of it travels in `Result.state`, so no estimator or service has to remember anything. The array begins
with the bench, which holds for any sensor, planes or exposure, and which a calibration stores. A sensor's
own record may follow. It is written field by field as its type annotations say, so it needs no code here.
A state may come from anywhere: a checksum catches damage, and each record checks its own ranges.
"""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from math import prod
from types import UnionType
from typing import Any, NamedTuple, Protocol, Self, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from aosense.errors import InputError
from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.block import Values
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.prior import Prior
from aosense.estimation.result import BENCH_VERSION, Result, bench_part

_NAMES = tuple(BLOCKS)
_MARK, _VERSION = -8.0, 3
_UNREADABLE = (ValueError, IndexError, OverflowError)
Earlier = Result | Mapping[str, Any] | None


@dataclass(frozen=True)
class Bench:
    """What has been learnt of the bench, from so many `stacks`.

    values, variances: of the blocks that last. widths: the priors of those that are new in each frame.
    scatter: of the pixels' response. packed: the array that it was read from, if any.
    """

    values: Values = field(default_factory=dict)
    variances: Values = field(default_factory=dict)
    widths: Mapping[str, float] = field(default_factory=dict)
    scatter: float = 0.0
    stacks: int = 0
    packed: np.ndarray | None = None

    def prior(self, repeats: int) -> Prior:
        carried = {name: (value, self.variances[name]) for name, value in self.values.items()}
        return Prior(for_sums(self.widths, repeats), carried)


def for_sums(widths: Mapping[str, float], repeats: float) -> dict[str, float]:
    """The priors' widths for sums of so many frames, in which turbulence and shifts average out."""
    return {name: each / repeats**0.5 if name in ("air", "jitter") else each for name, each in widths.items()}


class Reader:
    """Raises one of `_UNREADABLE` where the numbers run out or make no sense."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.rest = numbers

    def take(self, *shape: float) -> np.ndarray:
        if min(shape) < 0:
            raise ValueError
        sizes = [int(size) for size in shape]
        taken, self.rest = self.rest[: prod(sizes)], self.rest[prod(sizes) :]
        return taken.reshape(sizes)

    def read(self, kind: Any) -> Any:
        if kind in (float, int, bool):
            return kind(self.take(1)[0])
        if kind is np.ndarray:
            return self.take(*self.take(self.read(int)).tolist())
        if isinstance(kind, UnionType):
            return self.read(get_args(kind)[0]) if self.read(bool) else None
        if get_origin(kind) is tuple:
            return tuple(map(self.read, get_args(kind)))
        if get_origin(kind):  # a table by block, of its numbers or of its prior's width
            table = {
                _NAMES[int(place)]: self.take(size) for place, size in self.take(self.read(int), 2).tolist()
            }
            return (
                table
                if kind == Values
                else {name: abs(float(each[0])) + 1e-12 for name, each in table.items()}
            )
        return kind(*map(self.read, _fields_of(kind).values()))


def _written(value: Any, kind: Any) -> list[Any]:
    """The inverse of `Reader.read`, as parts to join."""
    if kind in (float, int, bool):
        return [[value]]
    if kind is np.ndarray:
        return [[value.ndim, *value.shape], value.ravel()]
    if isinstance(kind, UnionType):
        return [[0]] if value is None else [[1], *_written(value, get_args(kind)[0])]
    if get_origin(kind) is tuple:
        return [value]
    if get_origin(kind):
        rows = list(value.values()) if kind == Values else [[width] for width in value.values()]
        header = (
            number for name, row in zip(value, rows, strict=True) for number in (_NAMES.index(name), len(row))
        )
        return [[len(value), *header], *rows]
    return [part for name, each in _fields_of(kind).items() for part in _written(getattr(value, name), each)]


_fields_of = cache(get_type_hints)


def checksum(numbers: np.ndarray, seed: int = 0) -> float:
    return float(zlib.crc32(numbers.data, seed))


class _StoredBench(NamedTuple):
    wavelength: float
    sampling: float
    source_px: float
    obscuration: float
    scatter: float
    stacks: int
    values: Values
    variances: Values
    widths: Mapping[str, float]


def pack_bench(bench: Bench, geometry: Geometry) -> np.ndarray:
    if bench.packed is not None:
        return bench.packed
    optics = geometry.setup.optics
    stored = _StoredBench(
        optics.wavelength, geometry.sampling, geometry.source_px, optics.obscuration,
        bench.scatter, bench.stacks, bench.values, bench.variances, bench.widths,
    )  # fmt: skip
    numbers = np.concatenate([[BENCH_VERSION, 0, 0], *_written(stored, _StoredBench)], dtype=float)
    numbers[1], numbers[2] = len(numbers), checksum(numbers[3:])
    return numbers


def unpack_bench(state: np.ndarray, geometry: Geometry) -> Bench | None:
    """None for a bench that is damaged, or was learnt with other optics."""
    numbers = bench_part(state)
    if len(numbers) < 3 or numbers[2] != checksum(numbers[3:]):
        return None
    return geometry.keep(("bench", numbers.tobytes()), lambda: _read_bench(numbers.copy(), geometry))


def _read_bench(numbers: np.ndarray, geometry: Geometry) -> Bench | None:
    try:
        stored: _StoredBench = Reader(numbers[3:]).read(_StoredBench)
    except _UNREADABLE:
        return None
    optics, variances = geometry.setup.optics, stored.variances
    values = {name: each for name, each in stored.values.items() if BLOCKS[name].applies(geometry)}
    same = np.allclose(
        [stored.wavelength * 1e6, stored.source_px, stored.obscuration],
        [optics.wavelength * 1e6, geometry.source_px, optics.obscuration],
    )
    if not (same and np.abs(numbers[3:]).max() < 1e6 and 0.85 < stored.sampling / geometry.sampling < 1.18):
        return None
    for name, value in values.items():
        block, variance = BLOCKS[name], variances.get(name, np.zeros(0))
        fits = 2 <= len(value) <= block.most_slots if block.most_slots else len(value) == block.slots
        if not (fits and block.lasts == "bench" and len(variance) == len(value) and variance.min() >= 0):
            return None
    if stored.sampling != geometry.sampling:  # calibration puts the fitted sampling in place of the given one
        values["sampling"] = values.get("sampling", np.zeros(1)) + np.log(stored.sampling / geometry.sampling)
        variances.setdefault("sampling", np.zeros(1))
    return Bench(values, variances, stored.widths, min(abs(stored.scatter), 1.0), stored.stacks, numbers)


class Record(Protocol):
    """A sensor's own part of the state."""

    @staticmethod
    def tag() -> int:
        """Tells it from the other sensors' records."""

    @staticmethod
    def fingerprint(geometry: Geometry) -> int:
        """Of the settings that it holds for. See `fingerprint_of`."""

    @classmethod
    def from_version_2(cls, reader: Reader, bench_checksum: int, geometry: Geometry) -> Self | None:
        """As each sensor wrote it before they shared a format."""

    def is_sound(self) -> bool:
        """Whether its sizes and ranges are such as an estimate could have left."""


R = TypeVar("R", bound=Record)


def fingerprint_of(settings: list[Any], *arrays: np.ndarray) -> int:
    fingerprint = zlib.crc32(json.dumps(settings, default=str).encode())
    for array in arrays:
        fingerprint = zlib.crc32(array.tobytes(), fingerprint)
    return fingerprint


def _seed(kind: type[Record], state: np.ndarray, geometry: Geometry) -> int:
    return geometry.keep(("fingerprint", kind), lambda: kind.fingerprint(geometry)) ^ int(state[2])


def _last_packed(geometry: Geometry) -> list[Any]:
    """The last state's bytes and its record, which usually come straight back and need not be read."""
    return geometry.keep("last packed", lambda: [b"", None])


def pack_state(bench: Bench, record: Record | None, geometry: Geometry) -> np.ndarray:
    first = pack_bench(bench, geometry)
    if record is None:
        return first
    state = np.concatenate([first, [_MARK, _VERSION, record.tag(), 0], *_written(record, type(record))])
    state[len(first) + 3] = checksum(state[len(first) + 4 :], _seed(type(record), state, geometry))
    _last_packed(geometry)[:] = state.tobytes(), record
    return state


def state_in(earlier: Earlier) -> Any:
    if not isinstance(earlier, Result | Mapping | None):
        raise InputError("start must be an earlier result")
    return earlier.state if isinstance(earlier, Result) else (earlier or {}).get("state")


def unpack_state(state: Any, kind: type[R], geometry: Geometry) -> tuple[Bench | None, R | None, bool]:
    """The bench; the record, if it is of this kind; and whether either was damaged or from other settings."""
    if not (isinstance(state, np.ndarray) and state.ndim == 1 and state.dtype.kind == "f" and state.size):
        return None, None, False
    state = np.ascontiguousarray(state, dtype=float)
    if (bench := unpack_bench(state, geometry)) is None:
        return None, None, True
    packed, record = _last_packed(geometry)
    if isinstance(record, kind) and state.nbytes == len(packed) and state.tobytes() == packed:
        return bench, record, False
    reader = Reader(state[len(bench_part(state)) :])
    try:
        if reader.rest[:2].tolist() != [_MARK, _VERSION]:
            if (
                not reader.rest.size
                or (record := kind.from_version_2(reader, int(state[2]), geometry)) is None
            ):
                return bench, None, False
        elif (header := reader.take(4))[2] != kind.tag():
            return bench, None, False
        elif header[3] == checksum(reader.rest, _seed(kind, state, geometry)):
            record = reader.read(kind)
        else:
            raise ValueError
        return (bench, record, False) if record.is_sound() else (bench, None, True)
    except _UNREADABLE:
        return bench, None, True
