"""slmsuite's simulated panel and camera with a hidden aberration. It shares no code with aosense."""

import logging

import numpy as np
from scipy.optimize import minimize
from slmsuite.hardware.cameras.simulated import GaussianDetectorNoise, SimulatedCamera
from slmsuite.hardware.slms.simulated import SimulatedSLM
from slmsuite.holography.toolbox import phase as slm_phase

from aosense.control.registry import Devices
from aosense.io.bench_file import bench_from_document
from aosense_drivers.slmsuite_devices import SlmsuiteCamera, SlmsuiteModulator

WAVELENGTH_UM, PIXEL_UM = 0.633, 5.0
logging.getLogger("slmsuite").setLevel(logging.ERROR)


class SlmsuiteBench:
    """The camera is turned by any angle and flipped.

    beam: its 1/e^2 radius over the panel's height. sampling: pixels per wavelength/D of that height.
    The aberration is of radial orders 2 to `orders`, and its RMS is weighted by the beam's amplitude.
    """

    def __init__(
        self,
        seed,
        size=(512, 320),
        pitch_um=8.0,
        beam=0.4,
        sampling=2.5,
        sensor=(400, 300),
        bits=12,
        rms_rad=3.0,
        orders=6,
        read_counts=1.0,
    ):
        rng, (width, height) = np.random.default_rng(seed), size
        self.x, self.y = np.meshgrid(np.arange(width) - (width - 1) / 2, np.arange(height) - (height - 1) / 2)
        centre = rng.uniform(-0.05, 0.05, 2) * height
        x, y = self.x - centre[0], self.y - centre[1]
        self.amplitude = np.exp(-np.minimum((x**2 + y**2) / (beam * height) ** 2, 30))
        self.amplitude /= np.linalg.norm(self.amplitude)
        radius = min(2.2 * beam * height, np.hypot(x, y).max())
        order_of = np.array([n for n in range(2, orders + 1) for _ in range(n + 1)])
        weights = rng.normal(size=len(order_of)) * np.sqrt(order_of + 1) / order_of
        indices = np.arange(3, 3 + len(order_of))
        hidden = slm_phase.zernike_sum(
            (x / radius, y / radius), indices, weights, aperture=(1.0, 1.0), use_mask=False
        )
        hidden = self._untilted(np.asarray(hidden))
        self.hidden = hidden * rms_rad / np.sqrt(np.average(hidden**2, weights=self.amplitude))

        source = {"amplitude_sim": self.amplitude, "phase_sim": self.hidden % (2 * np.pi)}
        self.slm = SimulatedSLM(size, pitch_um=(pitch_um, pitch_um), wav_um=WAVELENGTH_UM, source=source)
        self.focal_length_um = sampling * PIXEL_UM * height * pitch_um / WAVELENGTH_UM
        angle = rng.uniform(0, 2 * np.pi)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        self.to_camera = self.focal_length_um / PIXEL_UM * turn @ np.diag([-1.0, 1.0])
        self.zero_order = (np.array(sensor) / 2 + rng.uniform(-10, 10, 2))[:, None]
        self.camera = SimulatedCamera(
            self.slm,
            sensor,
            M=self.to_camera,
            b=self.zero_order,
            pitch_um=(PIXEL_UM, PIXEL_UM),
            bitdepth=bits,
            gain=2**bits * 2e3,
        )
        self.camera.noise = GaussianDetectorNoise(read=read_counts / 2**bits) if read_counts else None
        np.random.seed(seed)  # noqa: NPY002 (slmsuite draws its noise from the global generator)
        self.camera.set_exposure(0.01)
        self.frames, render = 0, self.camera._get_image_hw

        def counted(*arguments, **keywords):
            self.frames += 1
            return render(*arguments, **keywords)

        self.camera._get_image_hw = counted

    def _untilted(self, phase):
        planes = np.array([np.ones_like(self.x), self.x, self.y]).reshape(3, -1)
        weighted = planes * self.amplitude.ravel()
        return phase - (np.linalg.solve(weighted @ planes.T, weighted @ phase.ravel()) @ planes).reshape(
            phase.shape
        )

    def config(self, **modulator):
        return bench_from_document(
            {
                "optics": {"wavelength": f"{WAVELENGTH_UM}um", "pixel_size": f"{PIXEL_UM}um"},
                "camera": {"driver": "slmsuite"},
                "modulator": {"driver": "slmsuite", "focal_length": f"{self.focal_length_um}um", **modulator},
            }
        )

    def devices(self):
        return Devices(SlmsuiteCamera(self.camera), modulator=SlmsuiteModulator(self.slm))

    def strehl(self):
        """The brightest point that the panel's grey levels make, over that of a flat wavefront."""
        field = self.amplitude * np.exp(
            1j * (self.hidden - 2 * np.pi * self.slm.display / self.slm.bitresolution)
        )
        peak = np.array(np.unravel_index(np.abs(np.fft.fft2(field)).argmax(), field.shape), float)

        def dimness(place):
            down, along = (
                np.exp(-2j * np.pi * at * np.arange(n) / n) for at, n in zip(place, field.shape, strict=True)
            )
            return -abs(down @ field @ along) / self.amplitude.sum()

        simplex = peak + 0.5 * np.eye(3, 2)
        return (
            minimize(
                dimness, peak, method="Nelder-Mead", options={"initial_simplex": simplex, "xatol": 0.01}
            ).fun
            ** 2
        )
