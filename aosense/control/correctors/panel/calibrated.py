"""What calibration learns about a panel, and the phase that a command stands for."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.ndimage import map_coordinates

from aosense.control.correctors.panel.disc import Disc
from aosense.control.correctors.panel.response import Response, grating_rad
from aosense.control.correctors.panel.surface import Surface, panel_axes
from aosense.optics.pupil import corner_modes
from aosense.optics.system import Optics
from aosense.optics.zernike import pupil_coordinates, zernike_basis

# A command holds the modes from Z2 to this one. Finer detail is measured by calibration alone.
MAX_NOLL = 45
MODES = MAX_NOLL - 1
RAD_PER_COMMAND = 100.0
_MODE_STIFFNESS = 1e-5
_HEADROOM, _MOST_LONGER = 0.85, 20


def brightest_pixel(amplitude: np.ndarray, sampling: float, defocus_rad: float = 0.0) -> float:
    """The share of the light in the brightest pixel, for a pupil map with nothing but this Z4."""
    samples, fine = len(amplitude), 4
    field = amplitude * np.exp(2j * 3**0.5 * defocus_rad * np.hypot(*pupil_coordinates(samples)) ** 2)
    power = np.abs(fft.fft2(field.astype(np.complex64), (fine * samples,) * 2)) ** 2
    pixel = np.sinc(fft.fftfreq(len(power)) * fine / sampling)
    return (
        float(fft.ifft2(fft.fft2(power / power.sum()) * np.outer(pixel, pixel)).real.max())
        * (fine / sampling) ** 2
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Panel:
    """A calibrated panel. A command is the modes of its beam (see `Optics.beam_modes`), from Z2.

    carrier: the grating that sends the first order to the camera's region.
    zero_order_px: (x, y) on the sensor, or beyond it, where a blank panel sends the light.
    amplitude: the beam's, as a pupil map on the `disc`, with a peak of 1.
    ripple_rad: the spline coefficients of the correction that is finer than the modes. It is always shown.
    frames: how many the calibration took. strehls: without its correction, and with it.
    """

    disc: Disc
    pitch_m: float
    carrier: tuple[float, float]
    zero_order_px: tuple[float, float]
    response: Response
    amplitude: np.ndarray = field(repr=False)
    ripple_rad: np.ndarray = field(repr=False)
    grey_falls: bool = False
    frames: int = 0
    strehls: tuple[float, float] = (0.0, 0.0)
    _peaks: dict[float, float] = field(default_factory=dict, init=False, repr=False)

    def optics(self, given: Optics) -> Optics:
        """The bench file's light and pixels, with this beam."""
        assert given.pixel_size is not None
        f_number = self.disc.sampling * given.pixel_size / given.wavelength
        light = {name: getattr(given, name) for name in ("bandwidth", "spectrum", "source_size")}
        return Optics(
            given.wavelength, f_number, given.pixel_size, pupil=self.amplitude, beam_modes=True, **light
        )

    @cached_property
    def _mixing(self) -> np.ndarray:
        return corner_modes(Optics(1e-6, sampling=2, pupil=self.amplitude, beam_modes=True), MAX_NOLL)

    def mode_maps(self, samples: int) -> np.ndarray:
        """Piston and the modes, as pupil maps [mode, y, x]. They mean nothing where the beam is dark."""
        return np.tensordot(self._mixing, zernike_basis(MAX_NOLL, *pupil_coordinates(samples)), 1)

    @cached_property
    def _lit(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lit cells' places on the panel, their share of the amplitude, and the modes there."""
        lit, samples = self.amplitude > 0, len(self.amplitude)
        share = self.amplitude[lit] / self.amplitude.sum()
        return self.disc.points(samples)[:, lit], share, self.mode_maps(samples)[:, lit]

    @property
    def gram(self) -> np.ndarray:
        """[mode from Z2, mode] mean products over the beam, without piston."""
        _, share, modes = self._lit
        centred = modes[1:] - (modes[1:] @ share)[:, None]
        return (centred * share) @ centred.T

    @cached_property
    def _splines(self) -> np.ndarray:
        points, share, modes = self._lit
        knots = self.disc.knots
        return knots.fit(knots.design(points), modes, share, _MODE_STIFFNESS / len(share))

    def surface(self, command: np.ndarray) -> Surface:
        """The phase that `command` adds to the carrier."""
        return Surface(
            self.disc.knots, self.ripple_rad + np.tensordot(RAD_PER_COMMAND * command, self._splines[1:], 1)
        )

    def _in_modes(self, phase_rad: np.ndarray) -> np.ndarray:
        _, share, modes = self._lit
        return np.linalg.solve((modes * share) @ modes.T, modes @ (share * phase_rad))

    def command_for(self, surface: Surface) -> np.ndarray:
        """The command nearest to a phase, which may be from another calibration."""
        points = self._lit[0]
        return (
            self._in_modes(surface.at(points) - self.surface(np.zeros(MODES)).at(points))[1:]
            / RAD_PER_COMMAND
        )

    def correcting(self, correction: Surface) -> tuple["Panel", np.ndarray]:
        """The panel and the command that show all of `correction`. Its tilt goes into the carrier."""
        modes_rad = self._in_modes(correction.at(self._lit[0]))
        ripple_rad = correction.coefficients - np.tensordot(modes_rad, self._splines, 1)
        axes = self.disc.in_pupil(self.disc.centre[:, None] + np.eye(2))
        x, y = self.carrier + modes_rad[1:3] @ axes / np.pi
        modes_rad[1:3] = 0
        return replace(self, ripple_rad=ripple_rad, carrier=(float(x), float(y))), modes_rad[
            1:
        ] / RAD_PER_COMMAND

    def longer_exposures(self, defocus_rad: np.ndarray) -> list[int]:
        """How many times as long each plane may be exposed as the spot in focus, to be no brighter.

        The faint wings of a beam count for much in its Strehl ratio, and take many photons to measure.
        Whole numbers keep an exposure in step with a panel that flickers.
        """
        for defocus in {0.0, *np.abs(defocus_rad).tolist()} - self._peaks.keys():
            self._peaks[defocus] = brightest_pixel(self.amplitude, self.disc.sampling, defocus)
        ratios = (self._peaks[0.0] / self._peaks[abs(defocus)] for defocus in defocus_rad.tolist())
        return [int(np.clip(_HEADROOM * ratio, 1, _MOST_LONGER)) for ratio in ratios]

    def correction_rad(self, command: np.ndarray) -> np.ndarray:
        """[row, column]: the unwrapped phase of `command` on the panel's own pixels, without the carrier."""
        return self.surface(command).on_panel(self.disc.shape)

    def pattern(self, command: np.ndarray, own_rad: np.ndarray | None = None) -> np.ndarray:
        """What the driver is sent. A user's own pattern takes the place of the carrier."""
        beneath = grating_rad(self.disc.shape, self.carrier) if own_rad is None else own_rad
        return self.response.pattern(self.correction_rad(command) + beneath)

    def amplitude_on_panel(self) -> np.ndarray:
        """[row, column], with a peak of 1."""
        samples = len(self.amplitude)
        cover = self.disc.cover(samples)
        x, y = (
            self.disc.in_pupil(np.array(np.meshgrid(*panel_axes(self.disc.shape)))) + 1
        ) * samples / 2 - 0.5
        # The panel's edge dims the cells that it crosses, but not the beam.
        light, covered = (
            map_coordinates(image, [y, x], np.float32, order=1) for image in (self.amplitude, cover)
        )
        amplitude = light / np.maximum(covered, 0.05)
        return amplitude / amplitude.max()

    @cached_property
    def beam_px(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre (x, y) and the 1/e^2 radii along x and y of the Gaussian that is nearest to the beam.

        A beam that is no narrower than a flat one has a radius of infinity, and its centroid as its centre.
        """
        samples = len(self.amplitude)
        bright = (self.amplitude > 0.15) & (self.disc.cover(samples) == 1)
        places, amplitude = self.disc.points(samples)[:, bright], self.amplitude[bright]
        terms = np.vstack([amplitude**0, places, places**2]) * amplitude
        fit = np.linalg.lstsq(terms.T, np.log(amplitude) * amplitude)[0]
        tapers = fit[3:] < -0.1 / self.disc.radius**2
        bend = np.where(tapers, fit[3:], -1.0)
        centre = np.where(tapers, -fit[1:3] / (2 * bend), np.average(places, axis=1, weights=amplitude**2))
        return centre, np.where(tapers, (-bend) ** -0.5, np.inf)
