"""A simulated liquid-crystal panel, a lens and the simulated camera.

Every pixel of the panel goes into one Fourier sum, so all the orders of a grating come out by themselves.
"""

from math import ceil
from typing import Any

import numpy as np
from scipy import fft, ndimage

from aosense.control.config import BenchConfig
from aosense.control.registry import Devices
from aosense_drivers.modulator import ModulatorDriver
from aosense_drivers.simulated.blur import Blur
from aosense_drivers.simulated.camera import SimulatedCamera
from aosense_drivers.simulated.faults import Amplifier, Faults
from aosense_drivers.simulated.panel_truth import PanelTruth, phasor
from aosense_drivers.simulated.propagation import require_simulated

_DENSITY = 2.6  # samples of the far field per wavelength/D, for cubic splines to interpolate
_MARGIN = 9  # wavelength/D beyond the frame, for the ghost and the blur to wrap round in


class SimulatedPanel(ModulatorDriver):
    """made_rad: the phase that the liquid crystal really makes. amplitude: the beam's, on each pixel."""

    name = "simulated panel"

    def __init__(self, config: BenchConfig, amplitude: np.ndarray, faults: Faults) -> None:
        self._settings = settings = config.simulation
        self.shape, self.pitch_m = (settings.panel[1], settings.panel[0]), settings.panel_pitch_m
        self.made_rad = np.zeros(self.shape, np.float32)
        self.on_show: Any = lambda: None
        self._amplitude = amplitude
        self._amplifier = Amplifier(faults, self.made_rad, self._move)

    def _show(self, phase_rad: np.ndarray) -> None:
        share = phase_rad.astype(np.float32) / np.float32(2 * np.pi)
        waves = share * (self._settings.phase_depth + self._settings.phase_bow * (1 - share))
        self._amplifier.send(np.float32(2 * np.pi) * waves, self.name)

    def _move(self, made_rad: np.ndarray) -> None:
        self.made_rad = made_rad
        self.on_show()


class Lens:
    """From the field that leaves the panel to the share of its light in each of the camera's pixels.

    to_camera: from a grating's (x, y) cycles per panel pixel to the (x, y) of its first order, in pixels.
    """

    reach = 8192

    def __init__(self, config: BenchConfig, truth: PanelTruth, rng: np.random.Generator) -> None:
        settings, optics = config.simulation, config.optics
        assert config.modulator is not None and optics.pixel_size is not None
        scale = (
            optics.wavelength * config.modulator.focal_length_m / (settings.panel_pitch_m * optics.pixel_size)
        )
        angle = np.radians(settings.max_rotation_deg) * rng.uniform(-1, 1)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        squeeze = 1 / ((1 - settings.anamorphism) * np.cos(np.radians(settings.incidence_deg)))
        self.to_camera = scale * turn @ np.diag([-squeeze if settings.flip else squeeze, 1.0])
        self._blur, self._diameter = Blur.draw(settings, rng), truth.diameter

    def image(self, field: np.ndarray, rows: tuple[float, int], columns: tuple[float, int]) -> np.ndarray:
        """`rows` and `columns` are the first pixel's place from the zero order, and how many there are."""
        y, x = np.meshgrid(*(first + np.arange(count) for first, count in (rows, columns)), indexing="ij")
        to_panel = np.linalg.inv(self.to_camera)
        cycles = np.tensordot(to_panel, np.array([x, y]), 1)[::-1]
        grids, waves = [], []
        for wanted, side in zip(cycles, field.shape, strict=True):
            step, margin = 1 / (_DENSITY * side), _MARGIN / self._diameter
            count = fft.next_fast_len(ceil((np.ptp(wanted) + 2 * margin) / step), real=True)
            grids.append(wanted.min() - margin + step * np.arange(count))
            waves.append(phasor(-2 * np.pi * (np.outer(grids[-1], np.arange(side)) % 1)))
        far = np.abs(np.linalg.multi_dot([waves[0], field, waves[1].T])) ** 2
        far *= (np.abs(grids[0]) < 0.5)[:, None] * (np.abs(grids[1]) < 0.5)

        # The far field's spectrum runs over separations on the panel, in its pixels.
        down = fft.fftfreq(len(grids[0]), grids[0][1] - grids[0][0])[:, None]
        along = fft.rfftfreq(len(grids[1]), grids[1][1] - grids[1][0])
        pixel = [np.sinc(to_panel[0, axis] * along + to_panel[1, axis] * down) for axis in (0, 1)]
        transfer = pixel[0] * pixel[1] * self._blur.transfer((along + 1j * down) / self._diameter)
        far = fft.irfft2(fft.rfft2(far) * transfer.astype(np.complex64), far.shape)
        places = [
            (wanted - grid[0]) / (grid[1] - grid[0]) for wanted, grid in zip(cycles, grids, strict=True)
        ]
        return np.maximum(ndimage.map_coordinates(far, places, order=3), 0) * abs(np.linalg.det(to_panel))


def open_panel_bench(config: BenchConfig) -> Devices:
    require_simulated(config.optics)
    settings = config.simulation
    truth_rng, lens_rng, camera_rng = np.random.default_rng(settings.seed).spawn(3)
    faults = Faults(settings.faults)
    truth = PanelTruth(lambda: panel.made_rad, config, truth_rng, faults)
    panel: SimulatedPanel = SimulatedPanel(config, truth.amplitude_on_panel, faults)
    lens: Any = Lens(config, truth, lens_rng)
    camera = SimulatedCamera(lens, truth.next_field, settings, camera_rng, faults)
    panel.on_show = camera.note_move
    return Devices(camera, truth=truth, modulator=panel)
