"""A camera with its noise, a full well, a bit depth, uneven and hot pixels, and stale frames."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from aosense.control.config import SimulationConfig
from aosense.control.devices import Region
from aosense.errors import InputError
from aosense_drivers.base import CameraDriver
from aosense_drivers.simulated.faults import Faults, Readout
from aosense_drivers.simulated.propagation import Propagator
from aosense_drivers.simulated.scene import Specimen

_FRESH_NOISE_PIXELS = 512 * 512
_HOT_ELECTRONS_PER_S = (5e4, 1e6)


class SimulatedCamera(CameraDriver):
    """`wavefront` gives the pupil's OPD for a new frame: the same object for as long as nothing moves."""

    name = "simulated camera"

    def __init__(
        self,
        propagator: Propagator,
        wavefront: Callable[[], np.ndarray],
        settings: SimulationConfig,
        rng: np.random.Generator,
        faults: Faults,
        specimen: Specimen | None = None,
    ) -> None:
        width, height = settings.sensor
        self.sensor_shape = (height, width)
        self.saturation = 2**settings.bit_depth - 1
        self._well = settings.full_well or np.inf
        self.exposure_s = 0.01
        self.region = Region(0, 0, width, height)
        self._shutter_closed = False
        self._propagator, self._wavefront, self._settings, self._rng = propagator, wavefront, settings, rng
        self._axis = (np.array(settings.sensor) - 1) / 2 + settings.spot_offset
        self._hot_x, self._hot_y = rng.integers(settings.sensor, size=(settings.hot_pixels, 2)).T
        self._hot_rates = rng.uniform(*_HOT_ELECTRONS_PER_S, settings.hot_pixels)
        self._response_rng = rng.spawn(1)[0]
        self._specimen = specimen
        self._shown: Specimen | None = None  # None is the bead.
        self._faults, self._readout = faults, Readout(faults, self._look, self._expose)
        self._stale_left = 0
        self._opd_m: np.ndarray | None = None
        self._light: np.ndarray | None = None

    def note_move(self) -> None:
        self._stale_left = self._settings.stale_frames

    def set_shutter(self, closed: bool) -> None:
        self._shutter_closed = closed

    def show_sample(self, shown: bool) -> None:
        """Put the sample in view, or the bead."""
        if shown and self._specimen is None:
            raise InputError("the simulated modulator has no extended scene: use a simulated mirror's bench")
        self._shown, self._light = self._specimen if shown else None, None

    def _set_exposure(self, seconds: float) -> None:
        self.exposure_s = max(round(seconds, 6), 1e-6)

    def _set_region(self, region: Region) -> None:
        self.region, self._light = region, None
        self._readout.restart()

    def _grab(self) -> np.ndarray:
        return self._readout.grab()

    def _look(self) -> None:
        opd_m = self._wavefront()
        if opd_m is not self._opd_m and not (self._stale_left and self._opd_m is not None):
            self._opd_m, self._light = opd_m, None
        self._stale_left = max(self._stale_left - 1, 0)

    def _expose(self) -> np.ndarray:
        if self._opd_m is None:
            self._look()
        x, y, width, height = self.region
        rows, columns = self._lit(self._axis[1] - y, height), self._lit(self._axis[0] - x, width)
        lit_shape = (rows.stop - rows.start, columns.stop - columns.start)
        if self._light is None:
            assert self._opd_m is not None
            first_row, first_column = y + rows.start - self._axis[1], x + columns.start - self._axis[0]
            self._light = (
                self._shown.image(self._opd_m, self.region)
                if self._shown
                else self._propagator.image(
                    self._opd_m, (first_row, lit_shape[0]), (first_column, lit_shape[1])
                )
            )
            if self._settings.response_scatter:
                self._light *= self._response(y + rows.start, x + columns.start, lit_shape)
        lines = self._line_noise(height, width)
        electrons = self._rng.poisson(self._light * self._photons())
        frame = np.empty(lit_shape, np.uint16) if lit_shape == (height, width) else self._dark(lines)
        frame[rows, columns] = self._counts(np.minimum(electrons, self._well) + lines[rows, columns])
        self._add_hot_pixels(frame)
        if self._shown and self._brightness():
            self._shown.expose(self.exposure_s)
            self._light = None
        return frame

    def _brightness(self) -> float:
        return 0.0 if self._shutter_closed else self._faults.brightness

    def _photons(self) -> float:
        settings = self._settings
        flicker = max(1 + settings.flicker * self._rng.standard_normal(), 0.0) if settings.flicker else 1.0
        return self._brightness() * settings.photons_per_s * self.exposure_s * flicker

    def _line_noise(self, height: int, width: int) -> np.ndarray:
        """[y, x]: the electrons that this frame's readout adds to whole rows and columns."""
        noise = np.zeros((1, 1), np.float32)
        for size, shape in (
            (self._settings.row_noise, (height, 1)),
            (self._settings.column_noise, (1, width)),
        ):
            if size:
                noise = noise + size * self._rng.standard_normal(shape, np.float32)
        return np.broadcast_to(noise, (height, width))

    def _response(self, row: int, column: int, shape: tuple[int, int]) -> np.ndarray:
        """The sensitivity of a block of pixels, which starts at this place on the sensor."""
        rows, columns = np.arange(row, row + shape[0]), np.arange(column, column + shape[1])
        return self._response_tile.take(rows, axis=0, mode="wrap").take(columns, axis=1, mode="wrap")

    @cached_property
    def _response_tile(self) -> np.ndarray:
        """As wide as a bead's light reaches, so that no two pixels of its image share a value."""
        shape = np.minimum(self.sensor_shape, 2 * self._propagator.reach)
        deviates = self._response_rng.standard_normal(shape, np.float32)
        return np.maximum(1 + self._settings.response_scatter * deviates, 0)

    def _lit(self, axis: float, size: int) -> slice:
        if self._shown:
            return slice(0, size)
        start, stop = np.clip(round(axis) + np.array([-1, 1]) * self._propagator.reach, 0, size)
        return slice(int(start), int(stop))

    def _counts(self, electrons: np.ndarray) -> np.ndarray:
        noise = self._rng.standard_normal(electrons.shape, np.float32) * self._settings.read_noise
        counts = (electrons + noise) / self._settings.gain + self._settings.bias
        return np.clip(np.rint(counts), 0, self.saturation).astype(np.uint16)

    def _dark(self, lines: np.ndarray) -> np.ndarray:
        height, width = lines.shape
        if lines.size <= _FRESH_NOISE_PIXELS or self._settings.row_noise or self._settings.column_noise:
            return self._counts(lines)
        # Drawing millions of deviates would take ten times as long as the rest of the frame.
        start = self._rng.integers(_FRESH_NOISE_PIXELS)
        return self._dark_pool[start : start + height * width].reshape(height, width).copy()

    @cached_property
    def _dark_pool(self) -> np.ndarray:
        return self._counts(np.zeros(int(np.prod(self.sensor_shape)) + _FRESH_NOISE_PIXELS, np.float32))

    def _add_hot_pixels(self, frame: np.ndarray) -> None:
        if len(self._hot_rates):
            y, x = self._hot_y - self.region.y, self._hot_x - self.region.x
            seen = (y >= 0) & (y < self.region.height) & (x >= 0) & (x < self.region.width)
            extra = self._rng.poisson(self._hot_rates[seen] * self.exposure_s) / self._settings.gain
            top = min(np.rint(self._well / self._settings.gain + self._settings.bias), self.saturation)
            frame[y[seen], x[seen]] = np.minimum(frame[y[seen], x[seen]] + np.rint(extra), top)
