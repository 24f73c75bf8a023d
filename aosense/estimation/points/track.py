"""What a stack's result hands on to the next estimate."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import isnan
from typing import NamedTuple, Self

import numpy as np

from aosense.errors import InputError
from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.frames.noise import Law
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.stored import (
    Bench,
    Earlier,
    Reader,
    checksum,
    fingerprint_of,
    state_in,
    unpack_state,
)
from aosense.estimation.limits import LIMITS
from aosense.estimation.model.values import with_modes
from aosense.estimation.result import Result
from aosense.units import to_si


@dataclass(frozen=True)
class Track:
    """The last stack's fit. floor_counts2, widths: for single frames.

    trusted_rad: the misfit that a later stack may leave without a new search; negative if none may.
    anchor, learnt_at: the wavefronts at which `covariance` was taken, and the bench last learnt.
    reported: the Zernikes that the result gave, in radians.
    bench_variance: what the bench's own errors add to each of the wavefront's variances.
    """

    frame_shape: tuple[int, int]
    window: Window
    gain: float
    floor_counts2: float
    flux_e: float
    samples: int
    trusted_rad: float
    rim_rad: float
    striped: bool
    model_variance: Law
    anchor: np.ndarray
    learnt_at: np.ndarray
    values: Values
    widths: Mapping[str, float]
    reported: np.ndarray
    bench_variance: np.ndarray
    covariance: np.ndarray | None

    @staticmethod
    def tag() -> int:
        return 0

    @staticmethod
    def fingerprint(geometry: Geometry) -> int:
        settings = {key: each for key, each in geometry.setup.to_dict().items() if key != "time_limit_s"}
        return fingerprint_of([2, geometry.origin_rad, settings], *geometry.setup.arrays().values())

    @classmethod
    def from_version_2(cls, reader: Reader, bench_checksum: int, geometry: Geometry) -> Self | None:
        if reader.read(float) != checksum(reader.rest, cls.fingerprint(geometry) ^ bench_checksum):
            return None
        head = reader.read(tuple[tuple[int, int], Window, float, float, float, int, float, float, bool, Law])
        head += (
            *reader.take(2, CORE_NOLL - 1),
            values := reader.read(Values),
            reader.read(Mapping[str, float]),
        )
        head += (reported := reader.take(reader.read(int)), reader.take(len(reported) + 2))
        size = sum(map(len, values.values()))
        return cls(*head, reader.take(size, size) if reader.rest.size else None)  # type: ignore[call-arg]

    def is_sound(self) -> bool:
        light = self.gain > 0 and self.flux_e > 0
        return self.window.lies_in(self.frame_shape) and light and self.samples <= LIMITS["pupil_samples"]


class Start(NamedTuple):
    """What an earlier result offers. `wavefront` is Z2 to Z37 as they are modelled, in radians."""

    bench: Bench | None = None
    track: Track | None = None
    wavefront: np.ndarray | None = None


def read_start(earlier: Earlier, geometry: Geometry) -> Start:
    bench, track, _ = unpack_state(state_in(earlier), Track, geometry)
    if (given := zernikes_in(earlier, geometry)) is None:
        return Start(bench, track)
    change = given - track.reported if track else 0 * given
    if isnan(change @ change):
        given, change = np.nan_to_num(given), np.nan_to_num(change)
    # The caller may know better than the track, say what its mirror has just done.
    if track and change @ change > 1e-18:
        changes = with_modes({}, geometry.as_modelled(change, change=True))
        track = replace(track, values={name: v + changes.get(name, 0) for name, v in track.values.items()})
    return Start(bench, track, geometry.as_modelled(given)[: CORE_NOLL - 1])


def zernikes_in(earlier: Earlier, geometry: Geometry) -> np.ndarray | None:
    """Radians from Z2 to the last mode that is fitted, with NaN for those that are not given."""
    zernike_nm = earlier.zernike_nm if isinstance(earlier, Result) else (earlier or {}).get("zernike_nm", {})
    if not isinstance(zernike_nm, Mapping):
        raise InputError("start's zernike_nm must map Noll indices to nm")
    if not zernike_nm:
        return None
    nolls, most_nm = range(2, max(geometry.setup.max_noll, CORE_NOLL) + 1), 1e4 * geometry.nm_per_rad
    values = list(map(zernike_nm.get, nolls))
    if set(map(type, values)) == {float} and (nm := np.array(values)) @ nm <= most_nm**2:
        return nm / geometry.nm_per_rad  # as a result has them
    by_name = {str(noll): nm for noll, nm in zernike_nm.items()}
    nm = np.array(
        [to_si(by_name[n], "", f"start's Z{n}") if n in by_name else np.nan for n in map(str, nolls)]
    )
    return None if np.any(np.abs(nm) > most_nm) else nm / geometry.nm_per_rad
