"""What calibration learns about a bench, as plain data, and the next command that follows from it."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, astuple, dataclass, field
from functools import cached_property
from math import isclose
from typing import Any

import numpy as np

from aosense.checks import real_array
from aosense.control.config import LoopConfig
from aosense.control.correctors.panel.calibrated import Panel
from aosense.control.devices import MirrorLimits, Region
from aosense.control.law.beam import Beam, resized
from aosense.control.law.reconstructor import Reconstructor, loose_tilts, wavefront_error
from aosense.control.limits import Bounds, checked_command
from aosense.errors import InputError
from aosense.estimation.result import Result
from aosense.optics.zernike import zernike_map

# A mirror near its limits reaches a higher Strehl ratio if it may let the spot move by a pixel or so.
_LOOSE_WEIGHT = 0.05
_KEPT_RECONSTRUCTORS = 4
# Below this a correction adds about as much error as it removes.
LEAST_QUALITY = 0.5
SERIAL = ", serial "  # in a device's name


@dataclass(frozen=True)
class Identity:
    """What must stay the same for a calibration to hold. `sampling` is the bench file's.

    For a modulator, `mirror` is its name, `actuators` counts its modes, and `sampling` is over the panel's
    shorter side. panel_size: its width and height in pixels.
    """

    mirror: str
    actuators: int
    camera: str
    wavelength_m: float
    sampling: float
    obscuration: float = 0.0
    stage_direction: int = 1
    mirror_polarity: int = 1
    panel_size: tuple[int, int] | None = None

    def require(self, bench: "Identity", title: str, only: Collection[str] | None = None) -> None:
        """Refuse, naming each difference, unless `bench` is the set-up that `title` was made on."""
        kind = "modulator" if self.panel_size and bench.panel_size else "mirror"
        differences = [
            f"{kind if name == 'mirror' else name.replace('_', ' ')} {ours!r} where this bench has {theirs!r}"
            for (name, ours), theirs in zip(asdict(self).items(), astuple(bench), strict=True)
            if (only is None or name in only) and not _alike(ours, theirs)
        ]
        if differences:
            raise InputError(f"{title} is from another set-up: it has {'; '.join(differences)}")


def _alike(stored: Any, present: Any) -> bool:
    if isinstance(stored, str):  # It may be from before the driver could tell the serial.
        return stored in (present, present.partition(SERIAL)[0])
    return isclose(stored, present, rel_tol=1e-6) if isinstance(stored, float) else bool(stored == present)


@dataclass(frozen=True, eq=False)
class Dark:
    """The camera without light, over `region`: mean counts, pixels to leave out, and noise in counts RMS."""

    counts: np.ndarray
    bad_pixels: np.ndarray
    noise_counts: float
    exposure_s: float
    region: Region


@dataclass(frozen=True)
class Geometry:
    """How the mirror's layout lies on the pupil: mirrored in x if `flipped`, then turned, then shifted.

    rotation_deg: from +x towards +y. shift_pitches: the mirror's centre from the pupil's, along x and y.
    pupil_pitches: the pupil's diameter. coupling: an actuator's effect at its neighbour.
    stroke_m: a typical actuator's OPD at a command of 1. It is negative where that shortens the path.
    stretch: how much wider the layout then appears along x than on average, and along the diagonal x = y.
    family: the kind of actuator that best predicted patterns that were left out of the fit.
    """

    flipped: bool
    rotation_deg: float
    shift_pitches: tuple[float, float]
    pupil_pitches: float
    coupling: float
    stroke_m: float
    stretch: tuple[float, float] = (0.0, 0.0)
    family: str = "plate"

    def in_pupil(self, positions: np.ndarray) -> np.ndarray:
        """[actuator, (x, y)] in pupil radii, from the layout's positions in pitches."""
        points = positions[:, 0] * (-1 if self.flipped else 1) + 1j * positions[:, 1]
        points = points * np.exp(1j * np.radians(self.rotation_deg)) + complex(*self.shift_pitches)
        points += complex(*self.stretch) * points.conj()
        return np.column_stack([points.real, points.imag]) * 2 / self.pupil_pitches

    def on_mirror(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `in_pupil`, with points as x + iy."""
        stretch = complex(*self.stretch)
        points = (points - stretch * points.conj()) / (1 - abs(stretch) ** 2) * self.pupil_pitches / 2
        points = (points - complex(*self.shift_pitches)) * np.exp(-1j * np.radians(self.rotation_deg))
        return -points.conj() if self.flipped else points


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """A bench's measured properties.

    response_m: [mode from Z2, actuator] RMS OPD at a command of 1. A dead actuator's column is zero.
    unseen_m: [actuator, actuator]. The norm of its product with a command is the RMS OPD that the
        command makes beyond those modes. It comes from the fitted model of the mirror.
    weights: [mode, mode] makes coefficients orthonormal over the beam.
    positions: the mirror's layout. actuator_gains: each over the typical one; NaN where it is not seen.
    dead: indices, from 0, of dead or stuck actuators.
    defocus_command, defocus_shape: the command for a metre of Z4, and the Zernikes from Z2 that it makes.
    defocus_sign: -1 if the stage's direction and the mirror's polarity disagree; 0 if no stage was used.
    quality: the share of test shapes that the mirror made as predicted, from 0 to 1.
    sampling: fitted pixels per wavelength/D. focus_m: the stage travel to the best focus.
    gain: electrons per count. stale_frames: frames that still showed the old shape after a move.
    bench: what the estimator learnt of the bench, as `Result.bench`. bench_lines: the same, in words.
    fitted: the same as numbers, as `Result.fitted`.
    hysteresis: the gap between the ways up and down, over the travel, in a swing of +-`hysteresis_swing`.
    frames_per_plane: the frames to sum, if more than the bench file's.
    defocus_m: the planes to use in place of `unfit_defocus_m`, which did not serve.
    panel: what is particular to a modulator, whose "actuators" are the modes of its beam.
    raw: the measurements behind all this.
    """

    identity: Identity
    response_m: np.ndarray
    positions: np.ndarray
    unseen_m: np.ndarray | None = None
    weights: np.ndarray | None = None
    geometry: Geometry | None = None
    actuator_gains: np.ndarray | None = None
    dead: tuple[int, ...] = ()
    defocus_command: np.ndarray | None = None
    defocus_shape: np.ndarray | None = None
    defocus_sign: int = 0
    quality: float | None = None
    sampling: float | None = None
    focus_m: float | None = None
    exposure_s: float | None = None
    region: Region | None = None
    dark: Dark | None = None
    gain: float | None = None
    stale_frames: int = 0
    bench: np.ndarray | None = field(default=None, repr=False)
    bench_lines: tuple[tuple[str, str], ...] = ()
    hysteresis: float | None = None
    hysteresis_swing: float | None = None
    frames_per_plane: int | None = None
    defocus_m: tuple[float, ...] | None = None
    unfit_defocus_m: tuple[float, ...] | None = None
    panel: Panel | None = None
    fitted: Mapping[str, Any] = field(default_factory=dict, repr=False)
    created: str = ""
    warnings: tuple[str, ...] = ()
    raw: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    _reconstructors: dict[tuple, Reconstructor] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        modes = len(real_array(self.response_m, "the calibration's response_m", ndim=2))
        actuators = self.identity.actuators
        for name, shape in (
            ("response_m", (modes, actuators)),
            ("positions", (actuators, 2)),
            ("unseen_m", (actuators, actuators)),
            ("weights", (modes, modes)),
            ("actuator_gains", (actuators,)),
            ("defocus_command", (actuators,)),
            ("defocus_shape", (modes,)),
        ):
            if getattr(self, name) is not None:
                title = f"the calibration's {name}"
                array = real_array(getattr(self, name), title, len(shape), finite=name != "actuator_gains")
                if array.shape != shape:
                    raise InputError(f"{title} has the shape {array.shape}, not {shape}")
                object.__setattr__(self, name, array)
        if (self.panel and self.panel.disc.shape[::-1]) != self.identity.panel_size:
            raise InputError("the calibration's panel is not the size that it says")
        if not self.response_m.any():
            raise InputError("the calibration's response is zero: the mirror did not move")

    @property
    def max_noll(self) -> int:
        return len(self.response_m) + 1

    @cached_property
    def beam(self) -> Beam:
        return Beam(np.eye(len(self.response_m)) if self.weights is None else self.weights.T @ self.weights)

    def maps_m(self, coefficients_m: np.ndarray, samples: int) -> np.ndarray:
        """Pupil maps [..., y, x] of wavefronts [..., mode from Z2]."""
        if self.panel is None:
            return zernike_map(coefficients_m, samples)
        return np.tensordot(
            resized(coefficients_m, len(self.response_m)), self.panel.mode_maps(samples)[1:], 1
        )

    def expected_m(self, command: np.ndarray) -> np.ndarray | None:
        """The Zernikes that `command` would have left at the time of calibration, if they were kept."""
        shape, left_m = (self.raw.get(name, np.empty(0)) for name in ("working_point", "working_wavefront_m"))
        if (len(left_m), len(shape)) != self.response_m.shape:
            return None
        return left_m + self.response_m @ (command - shape)

    def require_quality(self, title: str) -> None:
        if self.quality is not None and self.quality < LEAST_QUALITY:
            raise InputError(
                f"{title} has a quality of {self.quality:.0%}, and a loop needs {LEAST_QUALITY:.0%}: "
                "its corrections could make the wavefront worse. Calibrate again"
            )

    def reconstructor(
        self, regularisation: float = LoopConfig.regularisation, loose: tuple[int, ...] = ()
    ) -> Reconstructor:
        """The regularised inverse. Errors in the `loose` Noll indices count for little."""
        key = (regularisation, loose)
        if (found := self._reconstructors.get(key)) is None:
            weights = self.beam.weights.copy()
            weights[[noll - 2 for noll in loose]] *= _LOOSE_WEIGHT
            found = Reconstructor(self.response_m, regularisation, weights, self.unseen_m)
            if len(self._reconstructors) >= _KEPT_RECONSTRUCTORS:
                self._reconstructors.clear()
            self._reconstructors[key] = found
        return found

    def command_for(self, zernike_m: Mapping[int, float]) -> np.ndarray:
        """The command that adds this wavefront, given as RMS OPD by Noll index. It is not limited."""
        self.require_modes(zernike_m)
        coefficients = np.array([zernike_m.get(noll, 0.0) for noll in range(2, self.max_noll + 1)])
        return self.reconstructor().command_for(coefficients)

    def require_modes(self, nolls: Iterable[int]) -> None:
        if (highest := max(nolls, default=0)) > self.max_noll:
            raise InputError(f"Z{highest} is beyond the calibration, which ends at Z{self.max_noll}")

    def next_command(
        self,
        result: Result,
        command: Any,
        settings: LoopConfig | None = None,
        limits: MirrorLimits | Bounds | None = None,
        flat: Any = None,
        inherited: Any = None,
    ) -> np.ndarray:
        """The command that should follow `command`, which was on the mirror when `result` was measured.

        It keeps no state. The answer is within `limits`, so feeding it back winds nothing up. The leak,
        and the modes that are not corrected, pull towards `flat`.
        A result that is not "ok" leaves the command as it is. A mode near its error bar is corrected less.

        inherited: the part of `flat` that earlier loops made. Its ripple and tilt count as this loop's own,
        or each run from the last one's flat would add as much again.
        """
        settings = settings or LoopConfig()
        actuators = self.identity.actuators
        present = checked_command(command, actuators)
        rest = np.zeros(actuators) if flat is None else checked_command(flat, actuators, "the flat")
        bounds = limits if isinstance(limits, Bounds) else Bounds.of(limits or MirrorLimits(), self.positions)
        self.require_modes([*settings.target_m, *(settings.modes or ())])
        if result.status != "ok":
            return bounds.limit(present)
        made = np.zeros(actuators) if inherited is None else checked_command(inherited, actuators)
        wanted = self.correcting(result, present, settings, bounds, rest, made)
        # The guard ramps a large move itself. Another system's mirror gets one allowed step at a time.
        return wanted if isinstance(limits, Bounds) else bounds.ramp(bounds.limit(present), wanted)[0]

    def correcting(
        self,
        result: Result,
        present: np.ndarray,
        settings: LoopConfig,
        bounds: Bounds,
        rest: np.ndarray,
        inherited: np.ndarray,
    ) -> np.ndarray:
        """The law behind `next_command`, for a caller that has judged `result` itself."""
        if not np.isfinite(measured_m := result.coefficients_m).all():
            return bounds.limit(present)
        correction = present - rest
        whole = correction + inherited
        loose = loose_tilts(settings)
        made_m = self.response_m @ correction
        made_m[:2] = self.response_m[:2] @ whole
        error_m = wavefront_error(measured_m, made_m, settings)
        # Only what was measured has an error bar: the other modes' errors come from the command.
        known_m = np.where(error_m == made_m, made_m, 0.0)
        seen_m = self.beam.credible(error_m - known_m, result)
        if self.panel is not None:
            # Calibration left it nearer to flat than one stack can tell, which noise must not undo.
            seen_m[2:] *= self.beam.above_noise(error_m - known_m, result)
        error_m = known_m + seen_m
        kept = present - settings.leak * correction
        reconstructor = self.reconstructor(settings.regularisation, loose)
        wanted = reconstructor.step(kept, error_m, whole, settings.gain, bounds)
        return bounds.limit(present + self._drive_for(wanted - present)) if self.hysteresis else wanted

    def _drive_for(self, move: np.ndarray) -> np.ndarray:
        """The change of command that moves an actuator with hysteresis as far as `move` would one without.

        The response was measured with small pokes. By Rayleigh's law a change c goes further than that
        predicts, as c (1 + rate |c|), and the measured loop's width gives the rate.
        """
        rate = 2 * (self.hysteresis or 0) / (self.hysteresis_swing or 1)
        return 2 * move / (1 + np.sqrt(1 + 4 * rate * np.abs(move)))
