"""What one estimate hands on to the next, and its form as an array of numbers.

All of it travels in `Result.state`, so no estimator or service has to remember anything. The array has two
parts. The first is the bench: it holds for any planes, region or exposure, and calibration stores it.
The second is the track: it holds only for the set-up that made it.
"""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from aosense.estimation.blocks import BLOCKS
from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.frames.noise import Law
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.prior import Prior
from aosense.estimation.limits import LIMITS
from aosense.estimation.result import BENCH_VERSION, bench_part

_NAMES = tuple(BLOCKS)
_PLACES = {name: place for place, name in enumerate(_NAMES)}
_TRACK_VERSION = 2
MOST_CARRIED = 260  # unknowns whose covariance is worth sending


@dataclass(frozen=True)
class Bench:
    """What has been learnt of the bench, from so many `stacks`.

    values, variances: of the groups that last. widths: the priors of the groups that are new in each frame.
    They are for single frames: see `for_sums`.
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


@dataclass(frozen=True)
class Track:
    """The last stack's fit.

    widths, floor_counts2: for single frames.
    trusted_rad: the misfit that a later stack may leave without a new search; negative if none may.
    reported: the Zernikes that the result gave, in radians.
    anchor, learnt_at: the wavefronts at which `covariance` was taken, and the bench last learnt.
    bench_variance: what the bench's own errors add to each of the wavefront's variances.
    """

    values: Values
    widths: Mapping[str, float]
    frame_shape: tuple[int, int]
    window: Window
    gain: float
    floor_counts2: float
    flux_e: float
    samples: int
    trusted_rad: float
    rim_rad: float
    striped: bool
    allowance: Law
    reported: np.ndarray
    anchor: np.ndarray
    learnt_at: np.ndarray
    bench_variance: np.ndarray
    covariance: np.ndarray | None


def for_sums(widths: Mapping[str, float], repeats: float) -> dict[str, float]:
    """The priors' widths for sums of so many frames, in which the air and the shifts average out."""
    return {
        name: width / repeats**0.5 if name in ("air", "jitter") else width for name, width in widths.items()
    }


def _checksum(numbers: np.ndarray, seed: int = 0) -> float:
    return float(zlib.crc32(numbers.data, seed))


def _fingerprint(geometry: Geometry) -> int:
    def build() -> int:
        checksum = zlib.crc32(
            json.dumps([_TRACK_VERSION, geometry.origin_rad, geometry.setup.to_dict()], default=str).encode()
        )
        for array in geometry.setup.arrays().values():
            checksum = zlib.crc32(array.data, checksum)
        return checksum

    return geometry.keep("fingerprint", build)


def _written(table: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """The count of groups, each one's place in `BLOCKS` and its size, and then their numbers."""
    header = [len(table), *(n for name, value in table.items() for n in (_PLACES[name], len(value)))]
    return [np.array(header, float), *table.values()]


class _Reader:
    """Raises ValueError or IndexError where the numbers run out or make no sense."""

    def __init__(self, numbers: np.ndarray) -> None:
        self._numbers, self._at = numbers, 0

    @property
    def left(self) -> int:
        return len(self._numbers) - self._at

    def take(self, count: float) -> np.ndarray:
        if not 0 <= count <= self.left:
            raise ValueError
        self._at += int(count)
        return self._numbers[self._at - int(count) : self._at]

    def table(self) -> Values:
        header = self.take(2 * float(self.take(1)[0])).tolist()
        return {
            _NAMES[int(place)]: self.take(size) for place, size in zip(header[::2], header[1::2], strict=True)
        }

    def widths(self) -> dict[str, float]:
        return {name: abs(float(width[0])) + 1e-12 for name, width in self.table().items()}


def pack_bench(bench: Bench, geometry: Geometry) -> np.ndarray:
    if bench.packed is not None:
        return bench.packed
    optics = geometry.setup.optics
    header = [
        BENCH_VERSION,
        0,
        0,
        optics.wavelength,
        geometry.sampling,
        geometry.source_px,
        optics.obscuration,
    ]
    widths = {name: np.array([width]) for name, width in bench.widths.items()}
    tables = (part for table in (bench.values, bench.variances, widths) for part in _written(table))
    numbers = np.concatenate([header, [bench.scatter, bench.stacks], *tables])
    numbers[1], numbers[2] = len(numbers), _checksum(numbers[3:])
    return numbers


def unpack_bench(state: np.ndarray, geometry: Geometry) -> Bench | None:
    """None for a bench that is damaged, or was learnt with other optics."""
    numbers = bench_part(state)
    if len(numbers) < 12 or numbers[2] != _checksum(numbers[3:]):
        return None
    return geometry.keep(("bench", numbers.tobytes()), lambda: _read_bench(numbers.copy(), geometry))


def _read_bench(numbers: np.ndarray, geometry: Geometry) -> Bench | None:
    optics, reader = geometry.setup.optics, _Reader(numbers[3:])
    try:
        wavelength, sampling, source_px, obscuration, scatter, stacks = reader.take(6).tolist()
        values, variances, widths = reader.table(), reader.table(), reader.widths()
    except (ValueError, IndexError, OverflowError):
        return None
    same = np.allclose(
        [wavelength * 1e6, source_px, obscuration],
        [optics.wavelength * 1e6, geometry.source_px, optics.obscuration],
    )
    if not (same and np.abs(numbers[3:]).max() < 1e6 and 0.85 < sampling / geometry.sampling < 1.18):
        return None
    for name, value in values.items():
        most = BLOCKS[name].most_slots
        fits = 2 <= len(value) <= most if most else len(value) == BLOCKS[name].slots
        variance = variances.get(name, np.zeros(0))
        if not (
            fits and BLOCKS[name].lasts == "bench" and len(variance) == len(value) and variance.min() >= 0
        ):
            return None
    if sampling != geometry.sampling:  # calibration puts the fitted sampling in place of the given one
        values["sampling"] = values.get("sampling", np.zeros(1)) + np.log(sampling / geometry.sampling)
        variances.setdefault("sampling", np.zeros(1))
    return Bench(values, variances, widths, min(abs(scatter), 1.0), int(stacks), numbers)


def _last_packed(geometry: Geometry) -> list:
    """The last state's bytes and its track, which usually come straight back and need not be read."""
    return geometry.keep("last packed", lambda: [b"", None])


def pack_track(track: Track, bench: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The whole state: the packed `bench`, then the track."""
    header = [
        0,
        *track.frame_shape,
        *track.window.corner,
        *track.window.shape,
        track.gain,
        track.floor_counts2,
        track.flux_e,
    ]
    header += [track.samples, track.trusted_rad, track.rim_rad, track.striped, *track.allowance]
    widths = {name: np.array([width]) for name, width in track.widths.items()}
    covariance = np.empty(0) if track.covariance is None else track.covariance.ravel()
    tables = (
        *_written(track.values),
        *_written(widths),
        [len(track.reported)],
        track.reported,
        track.bench_variance,
    )
    state = np.concatenate([bench, header, track.anchor, track.learnt_at, *tables, covariance])
    state[len(bench)] = _checksum(state[len(bench) + 1 :], _fingerprint(geometry) ^ int(bench[2]))
    _last_packed(geometry)[:] = state.tobytes(), track
    return state


def unpack_track(state: np.ndarray, geometry: Geometry) -> Track | None:
    """None for a track that is missing or damaged, or from another set-up or release."""
    packed, track = _last_packed(geometry)
    if state.nbytes == len(packed) and state.tobytes() == packed:
        return track
    numbers = state[len(bench_part(state)) :]
    if len(numbers) < 100 or numbers[0] != _checksum(numbers[1:], _fingerprint(geometry) ^ int(state[2])):
        return None
    reader = _Reader(numbers[1:])
    try:
        height, width, row, column, rows, columns = (int(n) for n in reader.take(6).tolist())
        gain, floor, flux_e, samples, trusted_rad, rim_rad, striped, *allowance = reader.take(10).tolist()
        anchor, learnt_at = reader.take(CORE_NOLL - 1), reader.take(CORE_NOLL - 1)
        values, widths, reported = reader.table(), reader.widths(), reader.take(reader.take(1)[0])
        bench_variance = reader.take(len(reported) + 2)
        size = sum(len(value) for value in values.values())
        covariance = reader.take(size**2).reshape(size, size) if reader.left else None
    except (ValueError, IndexError, OverflowError):
        return None
    fits = 0 <= row <= height - rows and 0 <= column <= width - columns and min(rows, columns) >= 12
    if not (fits and gain > 0 and flux_e > 0 and samples <= LIMITS["pupil_samples"]):
        return None
    window = Window((row, column), (rows, columns))
    return Track(
        values, widths, (height, width), window, gain, floor, flux_e, int(samples), trusted_rad, rim_rad,
        bool(striped), Law(*allowance), reported, anchor, learnt_at, bench_variance, covariance,
    )  # fmt: skip
