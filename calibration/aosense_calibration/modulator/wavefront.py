"""The wavefront and the beam over all the lit part of a panel."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from aosense.control.correctors.panel.calibrated import brightest_pixel
from aosense.control.correctors.panel.disc import Disc
from aosense.control.correctors.panel.response import Response, grating_rad
from aosense.control.correctors.panel.surface import Knots, Surface
from aosense.optics.zernike import zernike_basis
from aosense_calibration.modulator.beam import Outline, Phase, lens_phase, outline_beam
from aosense_calibration.modulator.field import MOST_SAMPLES, FieldFit, Seen
from aosense_calibration.modulator.light import Blob, blob_of
from aosense_calibration.modulator.rig import FILL, Rig, Shot
from aosense_calibration.modulator.smooth import smooth_amplitude, smooth_phase

# The Strehl ratio weighs by amplitude. A Gaussian beam keeps 0.5 % of that beyond this many times its RMS.
_DISC_PER_RMS = 4.6
_LEFT_OUT = 0.004
# Mixtures of Z4 to Z10 with no symmetry in common, by Noll index
_TESTS = ({5: 1.0, 7: 0.25}, {6: -1.0, 9: 0.35}, {5: -0.7, 6: 0.7, 8: -0.25})
_TEST_FILL = 0.9
_STEPS, _MOST_PASSES = 50, 6
_SETTLED_RAD = 0.06


class Survey:
    """Gathers frames of the first order, and keeps the wavefront and the amplitude that fit them all.

    axis: (x, y) in the rig's view where the carrier sends a flat wavefront. stray: the zero order there.
    aberration: on the panel. amplitude: a pupil map on the `disc`, whose square is in counts a second.
    """

    disc: Disc
    aberration: Surface
    amplitude: np.ndarray

    def __init__(
        self,
        rig: Rig,
        response: Response,
        carrier: np.ndarray,
        to_camera: np.ndarray,
        axis: np.ndarray,
        stray: np.ndarray,
    ) -> None:
        self.rig, self._response, self._to_camera = rig, response, to_camera
        self.axis, self._stray, self._shape = axis, stray, rig.modulator.shape
        self._carrier_rad = grating_rad(self._shape, carrier)
        half = np.array(self._shape[::-1]) / 2
        self._knots = Knots.over(-half, half, 2 * half.max())  # for cubics
        self.seen: list[Seen] = []

    def add(self, phase: Phase, shot: Shot) -> Blob:
        self.seen.append(Seen(Surface.of(self._knots, phase), shot))
        return blob_of(shot.light - self._stray * shot.exposure_s, shot.noise)

    def show(self, surface: Surface) -> None:
        self.rig.show(self._response.pattern(self._carrier_rad + surface.on_panel(self._shape)))

    def _look(self, phase: Phase) -> Blob:
        self.show(Surface.of(self._knots, phase))
        return self.add(phase, self.rig.well_exposed(faint=0.03, most_full=30))

    def _try(self, phase: Phase) -> Blob:
        """A test shape is about as bright as the frame before. Its faint parts matter more than its peak."""
        last = self.seen[-1].shot
        self.rig.expose(last.exposure_s * _TEST_FILL / max(last.fill, 0.02))
        self.show(Surface.of(self._knots, phase))
        return self.add(phase, self.rig.grab())

    def capture(self, plain: Shot, room_px: float) -> list[Seen]:
        """A first guess, from only the carrier's own frame, `plain`. Returns the frames to fit."""
        self.seen = []
        blob = self.add(lambda points: 0 * points[0], plain)
        outline = outline_beam(self._look, blob, self._shape, self._to_camera, room_px)
        self.disc = self._disc_round(
            outline.centre, _DISC_PER_RMS * np.linalg.eigvalsh(outline.covariance)[1] ** 0.5
        )
        scale = abs(np.linalg.det(self._to_camera)) ** 0.5
        diffraction_px = scale / (4 * np.pi * np.linalg.det(outline.covariance) ** 0.25)
        spread_px = min(max(0.7 * blob.size, 6 * diffraction_px, 5.0), room_px / 5)
        blobs = [self._try(_test_phase(outline, test, spread_px / diffraction_px)) for test in _TESTS]
        self._narrow(min(5.5 * max(each.size for each in blobs), MOST_SAMPLES * self.disc.sampling / 2.3 - 1))

        lens = lens_phase(-outline.lens, outline.centre)
        self.aberration = Surface.of(self.disc.knots, lens)
        offsets = np.moveaxis(self.disc.points(64), 0, -1) - outline.centre
        self.amplitude = np.exp(-np.sum((offsets @ outline.whitening()) ** 2, axis=-1) / 4)
        seen, self.seen = self.seen, []
        return seen

    def _narrow(self, reach_px: float) -> None:
        rows, columns = view = self.rig.narrow(self.axis, reach_px)
        self.axis, self._stray = self.axis - (columns.start, rows.start), self._stray[view]
        self.seen = [Seen(surface, shot.within(view)) for surface, shot in self.seen]

    def _disc_round(self, centre: np.ndarray, radius: float) -> Disc:
        """No larger than the whole panel needs."""
        half = np.array(self._shape[::-1]) / 2
        low, high = np.maximum(centre - radius, -half), np.minimum(centre + radius, half)
        if (whole := float(np.linalg.norm(high - low) / 2)) < radius:
            centre, radius = (low + high) / 2, whole
        return Disc(self._shape, self._to_camera, centre, float(radius))

    def refit(self) -> None:
        """Each pass starts from the smooth part of the last one's field, which rids it of false vortices."""
        fit = FieldFit(self.disc, self.seen, self.axis, self._stray)
        points = self.disc.points(fit.samples)
        self.amplitude = resampled(self.amplitude, fit.samples)
        for _ in range(_MOST_PASSES):
            before_rad = self.aberration.at(points)
            field = fit.solve(self.amplitude, before_rad, _STEPS, self.rig.bench.check_stop)
            self.aberration = smooth_phase(self.disc, field, before_rad)
            change_rad = self.aberration.at(points) - before_rad
            self.amplitude = smooth_amplitude(field * np.exp(-1j * change_rad), fit.cover)
            moved = abs(np.average(np.exp(1j * change_rad), weights=self.amplitude**1.5 * fit.cover))
            if moved**2 > 1 - _SETTLED_RAD**2:
                break

    def fit_disc(self) -> None:
        """Make the disc just hold the beam, now that its amplitude is known."""
        old, samples = self.disc, len(self.amplitude)
        weights, points = (self.amplitude * old.cover(samples)).ravel(), old.points(samples).reshape(2, -1)
        centre = np.average(points, axis=1, weights=weights**2)
        distance = np.linalg.norm(points.T - centre, axis=1)
        needed = np.quantile(distance, 1 - _LEFT_OUT, weights=weights, method="inverted_cdf")
        self.disc = self._disc_round(centre, 1.06 * needed)
        x, y = (old.in_pupil(self.disc.points(samples)) + 1) * samples / 2 - 0.5
        self.amplitude = ndimage.map_coordinates(self.amplitude, [y, x], order=1)
        self.aberration = Surface.of(self.disc.knots, self.aberration.at)
        self._narrow(MOST_SAMPLES * self.disc.sampling / 2.3 - 1)

    def pupil(self, samples: int) -> np.ndarray:
        """The amplitude with the panel's own edges, and a peak of 1."""
        inside = self.disc.cover(len(self.amplitude)) > 0.3
        nearest = ndimage.distance_transform_edt(~inside, return_distances=False, return_indices=True)
        pupil = resampled(self.amplitude[tuple(nearest)], samples) * self.disc.cover(samples)
        return np.where(pupil > 0.002 * pupil.max(), pupil / pupil.max(), 0)

    def exposure_for_focus_s(self) -> float:
        """That at which the brightest pixel of the corrected spot has the usual share of the range."""
        amplitude = self.amplitude * self.disc.cover(len(self.amplitude))
        peak = float(np.sum(amplitude**2)) * brightest_pixel(amplitude, self.disc.sampling)
        return FILL * self.rig.bench.saturation / peak

    def strehl(self, correction: Surface | None = None) -> float:
        """What the frames so far imply for this correction, or for none."""
        samples = len(self.amplitude)
        points, weights = self.disc.points(samples), (self.amplitude * self.disc.cover(samples)).ravel()
        phase = (self.aberration.at(points) + (0 if correction is None else correction.at(points))).ravel()
        planes = np.vstack([np.ones(weights.size), points.reshape(2, -1)])
        phase -= np.linalg.solve((planes * weights) @ planes.T, planes @ (weights * phase)) @ planes
        return float(abs(np.average(np.exp(1j * phase), weights=weights))) ** 2

    def correction(self) -> Surface:
        return replace(self.aberration, coefficients=-self.aberration.coefficients)


def resampled(image: np.ndarray, samples: int) -> np.ndarray:
    return ndimage.zoom(image, samples / len(image), order=1, mode="nearest", grid_mode=True)


def _test_phase(outline: Outline, modes: dict[int, float], spread: float) -> Phase:
    """A shape that makes the spot about `spread` times as wide as diffraction does, beside the best lens."""
    lens = lens_phase(outline.lens, outline.centre)

    def phase(points: np.ndarray) -> np.ndarray:
        x, y = np.tensordot(outline.whitening(), (points.T - outline.centre).T, 1) / 2.5
        basis = zernike_basis(10, x, y)
        return lens(points) + 0.6 * spread * sum(size * basis[noll - 1] for noll, size in modes.items())

    return phase
