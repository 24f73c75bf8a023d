"""The ordinary bench and its variants, on hcipy. It shares nothing with the simulator or the estimator.

Maps are [y, x] on a grid whose sides touch the unit disc. Lengths in the pupil are in radii, lengths in the
image in wavelength/D, and angles run from +x towards +y. D is the long axis of the oval.
"""

from dataclasses import dataclass
from functools import cache

import hcipy
import numpy as np
from scipy import fft

WAVELENGTH_M = 633e-9
F_NUMBER = 30.0
PIXEL_M = 6.9e-6
SAMPLING = WAVELENGTH_M * F_NUMBER / PIXEL_M
DEFOCUS_M = (-150e-9, 0.0, 150e-9)
M_PER_RAD = WAVELENGTH_M / (2 * np.pi)

SENSOR_PIXELS = 160
SATURATION_COUNTS = 4095
BIAS_COUNTS = 20
ELECTRONS_PER_COUNT = 2.6
READ_NOISE_E = 2.3
ROW_NOISE_E = 0.5
RESPONSE_SCATTER = 0.01
HOT_PIXELS = 10
PERFECT_PEAK_COUNTS = 2650  # the exposure suits the corrected spot, so closing the loop saturates nothing

SHIFT_LAMBDA_D = 0.05
FLICKER = 0.02
GHOST_SHARE = 0.003
GHOST_LAMBDA_D = 7.0
VANE_WIDTH_D = 0.02

PUPIL_SAMPLES = 128
MAX_NOLL = 37
_MARGIN_PIXELS = 24  # more than the ghost's offset, so that nothing wraps round on to the sensor
_IMAGE_PIXELS = SENSOR_PIXELS + 2 * _MARGIN_PIXELS
_PUPIL_GRID = hcipy.make_pupil_grid(PUPIL_SAMPLES, 2.0)
X, Y = (np.array(axis).reshape(_PUPIL_GRID.shape) for axis in (_PUPIL_GRID.x, _PUPIL_GRID.y))


@dataclass(frozen=True)
class Traits:
    """What the variants differ in. The defaults are the ordinary bench."""

    oval: float = 0.03  # 1 - short axis / long axis
    edge_amplitude: float = 0.6
    aberration_rad: float = 1.5
    polish_rad: float = 0.12
    vibration_lambda_d: float = 0.08
    air_rad: float = 0.03
    obscuration: float = 0.0
    vanes: int = 0
    mirror: str = "plate"
    mirror_is_stop: bool = False


TRAITS = {
    "ordinary": Traits(),
    "folded": Traits(oval=1 - np.cos(np.radians(30)), mirror_is_stop=True),
    "fibre": Traits(edge_amplitude=0.14),
    "rough": Traits(polish_rad=0.35),
    "shaky": Traits(vibration_lambda_d=0.4),
    "draughty": Traits(air_rad=0.2),
    "telescope": Traits(obscuration=0.3, vanes=4),
    "membrane": Traits(aberration_rad=1.0, mirror="membrane"),
    "bimorph": Traits(aberration_rad=1.0, mirror="bimorph"),
    "far": Traits(aberration_rad=6.0),
}
VARIANTS = tuple(TRAITS)


@cache
def mode(noll):
    """A Zernike with unit RMS on the unit disc. It goes on past the rim, for the grey pixels there."""
    zernike = hcipy.zernike_noll(noll, D=2.0, grid=_PUPIL_GRID, radial_cutoff=False)
    values = np.array(zernike.shaped)
    values.flags.writeable = False
    return values


def turned(x, y, angle_rad):
    """Coordinates along and across the direction `angle_rad`."""
    cos, sin = np.cos(angle_rad), np.sin(angle_rad)
    return cos * x + sin * y, cos * y - sin * x


def _direction(angle_rad):
    return np.array([np.cos(angle_rad), np.sin(angle_rad)])


@cache
def _propagator():
    # With a pupil 2 wide, a wavelength of 1 and a focal length of 2, the image is in wavelength/D.
    image_grid = hcipy.make_uniform_grid([_IMAGE_PIXELS] * 2, [_IMAGE_PIXELS / SAMPLING] * 2)
    return hcipy.FraunhoferPropagator(_PUPIL_GRID, image_grid, focal_length=2.0)


# Spatial frequencies of the image, in cycles per wavelength/D.
_FX = fft.rfftfreq(_IMAGE_PIXELS, 1 / SAMPLING)[np.newaxis]
_FY = fft.fftfreq(_IMAGE_PIXELS, 1 / SAMPLING)[:, np.newaxis]


def _moved(offset_lambda_d):
    return np.exp(-2j * np.pi * _FX * offset_lambda_d[0]) * np.exp(-2j * np.pi * _FY * offset_lambda_d[1])


def render(opd_m, amplitude, transfer=1.0):
    """One noiseless frame, as a fraction of the light. `transfer` filters the image's spectrum."""
    field = hcipy.Field((amplitude * np.exp(1j * opd_m / M_PER_RAD)).ravel(), _PUPIL_GRID)
    wavefront = hcipy.Wavefront(field, wavelength=1.0)
    wavefront.total_power = 1.0
    # hcipy's transform has exp(-i ...) where ours has exp(+i ...), which turns the image by half a turn.
    image = np.array(_propagator()(wavefront).power.shaped)[::-1, ::-1]
    # The image is sampled above the Nyquist rate, so this filter integrates over each pixel exactly.
    pixel = np.sinc(_FX / SAMPLING) * np.sinc(_FY / SAMPLING)
    image = fft.irfft2(fft.rfft2(image) * pixel * transfer, image.shape)
    return np.maximum(image[_MARGIN_PIXELS:-_MARGIN_PIXELS, _MARGIN_PIXELS:-_MARGIN_PIXELS], 0)


@cache
def _screen_filter(exponent, lowest_cycles, highest_cycles):
    # Twice the pupil's width, so that a screen does not repeat across it.
    side = 2 * PUPIL_SAMPLES
    cycles = PUPIL_SAMPLES * np.hypot(fft.fftfreq(side)[:, np.newaxis], fft.rfftfreq(side))
    in_band = (cycles >= lowest_cycles) & (cycles <= highest_cycles)
    return in_band * np.maximum(cycles, lowest_cycles) ** (exponent / 2)


def _screen(rng, exponent, lowest_cycles, highest_cycles):
    """A random map whose power goes as frequency ** exponent, within a band of cycles across the pupil."""
    gains = _screen_filter(exponent, lowest_cycles, highest_cycles)
    noise = rng.normal(size=gains.shape) + 1j * rng.normal(size=gains.shape)
    return fft.irfft2(noise * gains)[:PUPIL_SAMPLES, :PUPIL_SAMPLES]


class Bench:
    """One bench, fixed by its variant and seed. Variants with one seed share all that they do not differ in.

    The truth: `opd_m`, `amplitude`, `outline`, `oval`, `oval_angle_rad` (of the long axis), `beam_centre`,
    `vane_angle_rad` (None without vanes), `vibration_lambda_d` (RMS along and across
    `vibration_angle_rad`), `ghost_lambda_d` (x, y), `hot_pixels` (rows, columns) and `photons` (in a frame).
    """

    mode = staticmethod(mode)

    def __init__(self, variant="ordinary", seed=0):
        self.variant, self.seed = variant, seed
        self.traits = traits = TRAITS[variant]
        rng, self._frame_rng = np.random.default_rng(seed).spawn(2)
        self.optics = {"wavelength": WAVELENGTH_M, "f_number": F_NUMBER, "pixel_size": PIXEL_M}
        if traits.obscuration:
            self.optics["obscuration"] = traits.obscuration

        self.oval = traits.oval
        self.oval_angle_rad = rng.uniform(0, np.pi)
        vane_angle_rad = rng.uniform(0, np.pi / 2)
        self.vane_angle_rad = vane_angle_rad if traits.vanes else None
        self.outline = self._draw_outline()
        self.beam_centre = rng.uniform(0.04, 0.1) * _direction(rng.uniform(0, 2 * np.pi))
        from_centre = np.hypot(X - self.beam_centre[0], Y - self.beam_centre[1])
        self.amplitude = self.outline * traits.edge_amplitude ** (from_centre**2)
        self.opd_m = self._draw_phase_rad(rng) * M_PER_RAD

        self.vibration_lambda_d = traits.vibration_lambda_d * np.array([1.0, rng.uniform(0.4, 0.8)])
        self.vibration_angle_rad = rng.uniform(0, np.pi)
        self.ghost_lambda_d = GHOST_LAMBDA_D * _direction(rng.uniform(0, 2 * np.pi))
        along, across = turned(_FX, _FY, self.vibration_angle_rad)
        spread = np.hypot(along * self.vibration_lambda_d[0], across * self.vibration_lambda_d[1])
        ghost = 1 - GHOST_SHARE + GHOST_SHARE * _moved(self.ghost_lambda_d)
        self._transfer = np.exp(-2 * (np.pi * spread) ** 2) * ghost

        sensor = (SENSOR_PIXELS, SENSOR_PIXELS)
        self._response = rng.normal(1, RESPONSE_SCATTER, sensor)
        self.hot_pixels = np.unravel_index(rng.choice(SENSOR_PIXELS**2, HOT_PIXELS, replace=False), sensor)
        self._dark_e = np.zeros(sensor)
        self._dark_e[self.hot_pixels] = np.exp(rng.uniform(np.log(50), np.log(2000), HOT_PIXELS))
        # Half a pixel of tilt on both axes puts the perfect spot on one pixel: the brightest that it gets.
        perfect = render(WAVELENGTH_M * (X + Y) / (4 * SAMPLING), self.amplitude)
        self.photons = PERFECT_PEAK_COUNTS * ELECTRONS_PER_COUNT / perfect.max()

    def _draw_outline(self):
        fine = hcipy.make_supersampled_grid(_PUPIL_GRID, 4)
        along, across = turned(fine.x, fine.y, self.oval_angle_rad)
        round_grid = hcipy.CartesianGrid(hcipy.UnstructuredCoords([along, across / (1 - self.oval)]))
        clear = np.array(hcipy.make_circular_aperture(2.0)(round_grid))
        if self.traits.obscuration:
            clear *= 1 - np.array(hcipy.make_circular_aperture(2 * self.traits.obscuration)(round_grid))
        for vane in range(self.traits.vanes):
            tip = 1.5 * _direction(self.vane_angle_rad + 2 * np.pi * vane / self.traits.vanes)
            clear *= np.array(hcipy.make_spider((0, 0), tip, 2 * VANE_WIDTH_D)(fine))
        return clear.reshape(PUPIL_SAMPLES, 4, PUPIL_SAMPLES, 4).mean(axis=(1, 3))

    def _draw_phase_rad(self, rng):
        nolls = range(4, 23)
        sizes = rng.normal(size=len(nolls)) * [hcipy.noll_to_zernike(noll)[0] ** -1.5 for noll in nolls]
        sizes *= self.traits.aberration_rad / np.linalg.norm(sizes)
        figure = sum(size * mode(noll) for noll, size in zip(nolls, sizes, strict=True))
        pointing = rng.normal(0, 0.3) * mode(2) + rng.normal(0, 0.3) * mode(3)
        polish = self._with_rms(_screen(rng, -2.5, 2, 40), self.traits.polish_rad)
        return (figure + pointing + polish) * (self.outline > 0)

    def _with_rms(self, screen, rms):
        """The screen without piston, tip and tilt, scaled to this RMS within the outline."""
        screen = _without_plane(screen, self.outline)
        return screen * rms / _rms(screen, self.outline)

    def _total_m(self, extra_opd_m):
        return self.opd_m if extra_opd_m is None else self.opd_m + extra_opd_m

    def frame(self, extra_opd_m=None, exposure=1.0, shutter_closed=False):
        """One frame of counts, with new air, shift, flicker and noise. The usual `exposure` is 1."""
        rng = self._frame_rng
        mean_e = self._dark_e
        if not shutter_closed:
            air_m = self._with_rms(_screen(rng, -11 / 3, 0.5, 40), self.traits.air_rad * M_PER_RAD)
            transfer = self._transfer * _moved(rng.normal(0, SHIFT_LAMBDA_D, 2))
            light = render(self._total_m(extra_opd_m) + air_m, self.amplitude, transfer)
            mean_e = mean_e + light * self._response * self.photons * rng.normal(1, FLICKER)
        electrons = rng.poisson(mean_e * exposure) + rng.normal(0, READ_NOISE_E, mean_e.shape)
        electrons += rng.normal(0, ROW_NOISE_E, (SENSOR_PIXELS, 1))
        counts = np.rint(electrons / ELECTRONS_PER_COUNT + BIAS_COUNTS)
        return np.clip(counts, 0, SATURATION_COUNTS).astype(np.uint16)

    def stack(self, extra_opd_m=None, defocus_m=DEFOCUS_M):
        """[plane, y, x] counts. `extra_opd_m` is a map that adds to the bench's own, as a mirror's would."""
        extra_m = 0.0 if extra_opd_m is None else extra_opd_m
        return np.array([self.frame(extra_m + plane_m * mode(4)) for plane_m in defocus_m])

    def true_zernike_nm(self, extra_opd_m=None, max_noll=MAX_NOLL):
        """From Z2, by a fit of Z1 to `max_noll` to the true OPD, weighted by the amplitude."""
        sizes_m = _fit(self._total_m(extra_opd_m), self.amplitude, max_noll)
        return {noll: float(sizes_m[noll - 1] * 1e9) for noll in range(2, max_noll + 1)}

    def error_nm(self, zernike_nm, extra_opd_m=None):
        """The RMS, weighted by amplitude, of what Z1 to Z37 span of the error, less piston, tip and tilt."""
        estimate_m = sum(nm * 1e-9 * mode(int(noll)) for noll, nm in zernike_nm.items())
        spanned_m = _compose(_fit(estimate_m - self._total_m(extra_opd_m), self.amplitude, MAX_NOLL))
        return _rms(_without_plane(spanned_m, self.amplitude), self.amplitude) * 1e9

    def strehl(self, extra_opd_m=None):
        """Of the static wavefront, less piston, tip and tilt. Vibration and air do not enter."""
        phase_rad = _without_plane(self._total_m(extra_opd_m), self.amplitude) / M_PER_RAD
        return float(abs(np.average(np.exp(1j * phase_rad), weights=self.amplitude)) ** 2)


def _fit(values, weights, max_noll):
    """Weighted least squares of Z1 to `max_noll`."""
    lit = weights > 0
    modes = np.array([mode(noll)[lit] for noll in range(1, max_noll + 1)])
    weighted = modes * weights[lit]
    return np.linalg.solve(weighted @ modes.T, weighted @ values[lit])


def _compose(sizes):
    return sum(size * mode(noll) for noll, size in enumerate(sizes, start=1))


def _without_plane(values, weights):
    return values - _compose(_fit(values, weights, 3))


def _rms(values, weights):
    return float(np.sqrt(np.average(values**2, weights=weights)))
