"""A panel and a camera behind a lab's own drivers, with every property drawn at random.

The light is a plain padded FFT of the panel's pixels, which shares no code with aosense or its simulator.
"""

import numpy as np
from scipy import fft, ndimage

from aosense.control.registry import Devices
from aosense.io.bench_file import bench_from_document
from aosense_drivers import CameraDriver, ModulatorDriver, Region

PITCH_UM, PIXEL_UM = 12.5, 5.5


def drawn(seed):
    """beam: its 1/e^2 radius over the panel's shorter side. sampling: pixels per wavelength/D of that side.
    zero_at: the zero order's place as a share of the sensor. peak: the corrected spot's share of the
    camera's range at the first exposure.
    """
    rng = np.random.default_rng([seed, 1])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    sampling = rng.uniform(1.6, 4.0)
    return {
        "size": pick((256, 256), (320, 200), (384, 216), (200, 300), (331, 247)),
        "beam": rng.uniform(0.22, 0.7),
        "offset": tuple(rng.uniform(-0.12, 0.12, 2)),
        "sampling": sampling,
        "sensor": tuple(int(side) for side in rng.uniform(70, 150, 2) * sampling),
        "zero_at": tuple(rng.uniform(0.2, 0.8, 2)),
        "angle_deg": rng.uniform(0, 360),
        "flip": pick(True, False),
        "bits": pick(8, 10, 12, 12, 16),
        "zero_order": pick(0.0, 0.05, 0.05, 0.1),
        "depth": pick(0.9, 1.0, 1.1),
        "orders": pick(4, 5, 6, 7),
        "rms_rad": 3.0,
        "peak": 10 ** rng.uniform(-1, 2),
        "wavelength_um": pick(0.532, 0.78, 1.064),
    }


class LabBench:
    def __init__(self, seed, **changes):
        vars(self).update(drawn(seed) | changes)
        self.rng, self.frames, side = np.random.default_rng(seed), 0, min(self.size)
        self.x, self.y = np.meshgrid(*((np.arange(n) - (n - 1) / 2) / side for n in self.size))
        x, y = self.x - self.offset[0], self.y - self.offset[1]
        self.amplitude = np.exp(-(x**2 + y**2) / self.beam**2)
        self.hidden = self.aberration(self.rms_rad)
        self.made = np.zeros(x.shape)
        turn = np.radians(self.angle_deg)
        turned = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        self.to_camera = self.sampling * side * turned @ np.diag([-1 if self.flip else 1, 1])
        self.focal_length_um = self.sampling * side * PITCH_UM * PIXEL_UM / self.wavelength_um
        self.camera, self.panel = LabCamera(self), LabPanel(self)

    def aberration(self, rms_rad):
        """Zernike's polynomials on a disc that holds the beam. The RMS is weighted by amplitude."""
        from scipy.special import eval_jacobi

        place = self.x - self.offset[0] + 1j * (self.y - self.offset[1])
        place /= min(2.2 * self.beam, np.abs(place).max())
        rho, phase = np.minimum(np.abs(place), 1.05), 0
        for n in range(2, self.orders + 1):
            for m in range(n % 2, n + 1, 2):
                radial = rho**m * eval_jacobi((n - m) // 2, 0, m, 2 * rho**2 - 1) * np.sqrt(n + 1) / n
                weight = complex(*self.rng.normal(size=2))
                phase = phase + radial * (weight * np.exp(1j * m * np.angle(place))).real
        planes, root = np.array([self.x**0, self.x, self.y]).reshape(3, -1), self.amplitude.ravel() ** 0.5
        phase -= (np.linalg.lstsq((planes * root).T, phase.ravel() * root)[0] @ planes).reshape(phase.shape)
        return phase * rms_rad / np.sqrt(np.average(phase**2, weights=self.amplitude))

    def far_field(self, field, pad=3):
        """The intensity, with 1 as the peak of a flat wavefront."""
        shape = [fft.next_fast_len(pad * side) for side in field.shape]
        return np.abs(fft.fft2((field / self.amplitude.sum()).astype(np.complex64), shape)) ** 2

    def light(self, region):
        modulated = np.sqrt(1 - self.zero_order) * np.exp(1j * self.made) + 1j * np.sqrt(self.zero_order)
        far = fft.fftshift(self.far_field(self.amplitude * np.exp(1j * self.hidden) * modulated))
        x, y = (
            start + (np.arange(2 * count) - 0.5) / 2 - share * side
            for start, count, share, side in zip(
                region[:2], region[2:], self.zero_at, self.sensor, strict=True
            )
        )
        u, v = np.tensordot(np.linalg.inv(self.to_camera), np.array(np.meshgrid(x, y)), 1)
        places = [cycles * side + side // 2 for cycles, side in zip((v, u), far.shape, strict=True)]
        fine = np.maximum(ndimage.map_coordinates(far, places, order=3), 0)
        return fine.reshape(region.height, 2, region.width, 2).mean(axis=(1, 3))

    def strehl(self):
        """The brightest point of the first order, over that of a flat wavefront."""
        field = self.amplitude * np.exp(1j * (self.hidden + self.made))
        far = self.far_field(field)
        peak = np.unravel_index(far.argmax(), far.shape)
        down, along = (
            np.exp(-2j * np.pi * np.outer(at + np.linspace(-1, 1, 41), np.arange(side)) / padded)
            for at, side, padded in zip(peak, field.shape, far.shape, strict=True)
        )
        return float(np.abs(down @ field @ along.T).max() / self.amplitude.sum()) ** 2

    def config(self):
        return bench_from_document(
            {
                "optics": {"wavelength": f"{self.wavelength_um}um", "pixel_size": f"{PIXEL_UM}um"},
                "camera": {"driver": "lab:Camera"},
                "modulator": {"driver": "lab:Panel", "focal_length": f"{self.focal_length_um}um"},
            }
        )

    def devices(self):
        return Devices(self.camera, modulator=self.panel)


class LabPanel(ModulatorDriver):
    name, pitch_m = "lab panel", PITCH_UM * 1e-6

    def __init__(self, bench):
        self.bench, self.shape = bench, bench.size[::-1]

    def _show(self, phase_rad):
        self.bench.made = self.bench.depth * np.floor(phase_rad * 128 / np.pi) * np.pi / 128


class LabCamera(CameraDriver):
    """It has a well of 11,000 electrons and 2.5 electrons of read noise, whatever its bit depth."""

    name, exposure_s = "lab camera", 0.01

    def __init__(self, bench):
        self.bench, self.saturation = bench, 2**bench.bits - 1
        self.sensor_shape, self.region = bench.sensor[::-1], Region(0, 0, *bench.sensor)

    def _set_exposure(self, seconds):
        self.exposure_s = seconds

    def _set_region(self, region):
        self.region = region

    def _grab(self):
        bench = self.bench
        bench.frames += 1
        mean = np.minimum(bench.light(self.region) * bench.peak * 11e3 * self.exposure_s / 0.01, 1e6)
        electrons = bench.rng.poisson(mean) + bench.rng.normal(50, 2.5, mean.shape)
        return np.clip(np.rint(electrons / 11e3 * self.saturation), 0, self.saturation).astype(np.uint16)
