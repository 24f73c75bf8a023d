"""The forward model: each plane's own parameters in, frames out, with derivatives.

The model knows nothing of which parameters the planes share: `terms` says that.
"""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from aosense.estimation.geometry import Geometry
from aosense.estimation.window import Window
from aosense.optics.pixels import PixelAxis, pixel_filters
from aosense.optics.propagation import Separable, intensity_of, phasor, propagator

# Central differences give the derivatives in the few parameters that reshape the operators.
_IMAGING_STEPS = (2e-2, 2e-3, 2e-2, 2e-2, 2e-2)
_BLOCK_ELEMENTS = 50_000  # of a Jacobian at a time, to stay in the processor's cache


class Layout(NamedTuple):
    """Where each kind of parameter sits in a plane's row.

    phase: radians of `PupilGrid.modes`. amplitude: of log amplitude, in Zernikes from Z2.
    light: log flux, then background and its slopes along x and y, as the share of the flux that they
        would put in the window.
    imaging: the source's squared diameter; log sampling; a second source's brightness, row and column.
        Lengths are in wavelength/D. All planes share these.
    varying: how many of the first phase parameters can differ between planes.
    """

    phase: slice
    amplitude: slice
    light: slice
    imaging: slice
    varying: int


class Band(NamedTuple):
    """One wavelength: its wavenumber over the central one, and its way to the focal plane."""

    wavenumber: float
    transform: Separable


@dataclass
class Rendered:
    """Frames as shares of the flux, with what derivatives need of the way there."""

    frames: np.ndarray
    spots: np.ndarray
    phase: np.ndarray
    pupil_fields: list[np.ndarray]
    focal_fields: list[np.ndarray]


class Model:
    """Frames of one window, from one pupil grid.

    stride: keep every so-many pixels. integrate: false samples the intensity at pixel centres, which is
    cheaper and good enough for a first guess. margin: wavelength/D of light beyond the window to keep.
    """

    def __init__(
        self, geometry: Geometry, window: Window, samples: int, stride: int, integrate: bool, margin: int
    ) -> None:
        self.geometry = geometry
        self.grid = geometry.grid(samples)
        self.pixels = (slice(None), *(slice(stride // 2, None, stride),) * 2)
        self.stride = stride
        rows, columns = (axis[self.pixels[1]] for axis in window.pixel_offsets())
        self.shape = (len(rows), len(columns))
        self._reach = window.reach_px / geometry.sampling
        self._axes: list[PixelAxis] = []
        self._positions = [rows, columns]
        if integrate:
            finest = geometry.sampling * (
                1 - geometry.setup.optics.bandwidth / 2 / geometry.setup.optics.wavelength
            )
            self._axes = [PixelAxis(axis, finest, margin * geometry.sampling) for axis in (rows, columns)]
            self._positions = [axis.grid for axis in self._axes]
        y, x = np.meshgrid(
            *(np.linspace(-1, 1, size)[self.pixels[1]] for size in window.shape), indexing="ij"
        )
        ramps = np.array([np.ones_like(x), x, y]) / np.prod(window.shape)
        self.backgrounds = ramps.reshape(3, -1).astype(np.float32)
        self._bands: dict[float, list[Band]] = {}
        self._filters: dict[tuple[float, ...], list[Separable]] = {}

    def _operators(self, imaging: np.ndarray) -> tuple[list[Band], list[Separable]]:
        values = (*imaging.tolist(), 0.0, 0.0, 0.0, 0.0, 0.0)
        stretch, blur = values[1], (values[0], *values[2:5])
        for kept in (self._bands, self._filters):
            if len(kept) > 12:
                kept.clear()
        if stretch not in self._bands:
            self._bands[stretch] = self._build_bands(self.geometry.sampling * np.exp(stretch))
        if blur not in self._filters:
            self._filters[blur] = self._build_filters(*blur) if self._axes else []
        return self._bands[stretch], self._filters[blur]

    def _build_bands(self, sampling: float) -> list[Band]:
        optics = self.geometry.setup.optics
        width = optics.bandwidth / optics.wavelength
        nodes, shares = np.polynomial.legendre.leggauss(self.geometry.wavelengths_for(self._reach))
        bands = []
        for node, share in zip(nodes, shares / 2, strict=True):
            wavenumber = 1 / (1 + node * width / 2)
            v, u = (axis * wavenumber / sampling for axis in self._positions)
            scale = np.sqrt(share) * wavenumber / sampling
            bands.append(Band(float(wavenumber), propagator(self.grid.samples, v, u, scale)))
        return bands

    def _build_filters(self, extra_size: float, second: float, row: float, column: float) -> list[Separable]:
        sampling = self.geometry.sampling
        squared_px = self.geometry.source_px**2 + extra_size * sampling**2
        strips = min(ceil(1.2 + 0.8 * np.sqrt(abs(squared_px)) / sampling), 12)
        rows, columns = self._axes
        filters = pixel_filters(rows, columns, squared_px, strips)
        if second:
            filters += pixel_filters(
                rows, columns, squared_px, strips, (row * sampling, column * sampling), second
            )
        return filters

    def pupil(self, values: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """Each plane's phase, and its amplitude times the quadrature weights, as [plane, cell]."""
        single = values.astype(np.float32)
        modes, varying = self.grid.modes(layout.phase.stop), layout.varying
        phase = self.grid.known_phase + single[0, varying : len(modes)] @ modes[varying:]
        if varying:
            phase += single[:, :varying] @ modes[:varying]
        amplitude = self.grid.weights * np.exp(0.5 * single[:, layout.light.start, None].clip(-30, 10))
        if count := layout.amplitude.stop - layout.amplitude.start:
            log_amplitude = single[0, layout.amplitude] @ self.grid.modes(count + 1)[1:]
            amplitude *= np.exp(np.clip(log_amplitude, -10, 5))
        return phase, amplitude

    def render(self, values: np.ndarray, layout: Layout) -> Rendered:
        return self.render_pupil(*self.pupil(values, layout), values, layout)

    def render_pupil(
        self, phase: np.ndarray, amplitude: np.ndarray, values: np.ndarray, layout: Layout
    ) -> Rendered:
        """Frames of any phase and amplitude, with the background and the imaging of `values`."""
        bands, filters = self._operators(values[0, layout.imaging])
        pupil_fields, focal_fields = [], []
        for wavenumber, transform in bands:
            field = phasor(phase if wavenumber == 1 else phase * wavenumber)
            field *= amplitude
            pupil_fields.append(field)
            focal_fields.append(transform.forward(field.reshape(len(field), self.grid.samples, -1)))
        spots = _filtered(_total([intensity_of(field) for field in focal_fields]), filters)
        levels = values[:, layout.light][:, 1:].astype(np.float32)
        if levels.shape[1] == 1:
            frames = spots + (levels * self.backgrounds[0, 0])[:, :, None]
        else:
            frames = spots + (levels @ self.backgrounds[: levels.shape[1]]).reshape(spots.shape)
        return Rendered(frames, spots, phase, pupil_fields, focal_fields)

    def pupil_gradient(
        self, rendered: Rendered, slope: np.ndarray, imaging: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From a cost's slope in the frames, half its slopes in the phase and the log amplitude."""
        bands, filters = self._operators(imaging)
        if filters:
            slope = _total([part.adjoint(slope) for part in filters])
        in_phase, in_amplitude = [], []
        for band, pupil, focal in zip(bands, rendered.pupil_fields, rendered.focal_fields, strict=True):
            back = band.transform.adjoint(focal * slope).reshape(pupil.shape)
            back *= pupil.conj()
            in_phase.append(back.imag * np.float32(band.wavenumber))
            in_amplitude.append(back.real)
        return _total(in_phase), _total(in_amplitude)

    def gradient(
        self, values: np.ndarray, layout: Layout, rendered: Rendered, slope: np.ndarray
    ) -> np.ndarray:
        """From a cost's slope in the frames, its slope in `values`. Row 0 holds what planes share."""
        in_phase, in_amplitude = self.pupil_gradient(rendered, slope, values[0, layout.imaging])
        gradient = np.zeros(values.shape)
        modes, varying = self.grid.modes(layout.phase.stop), layout.varying
        gradient[0, varying : len(modes)] = 2 * (modes[varying:] @ in_phase.sum(axis=0))
        if varying:
            gradient[:, :varying] = 2 * (in_phase @ modes[:varying].T)
        if count := layout.amplitude.stop - layout.amplitude.start:
            gradient[0, layout.amplitude] = 2 * (self.grid.modes(count + 1)[1:] @ in_amplitude.sum(axis=0))
        flat = slope.reshape(len(slope), -1)
        light = gradient[:, layout.light]
        light[:, 0] = np.vecdot(flat, rendered.spots.reshape(flat.shape))
        light[:, 1:] = flat @ self.backgrounds[: light.shape[1] - 1].T
        for column, change in enumerate(
            self._imaging_changes(values, layout, rendered), layout.imaging.start
        ):
            gradient[:, column] = np.vecdot(flat, change.reshape(flat.shape))
        return gradient

    def _imaging_changes(self, values: np.ndarray, layout: Layout, rendered: Rendered) -> list[np.ndarray]:
        imaging = values[0, layout.imaging]
        if not imaging.size:
            return []

        def spots_at(moved: np.ndarray) -> np.ndarray:
            bands, filters = self._operators(moved)
            fields = rendered.focal_fields
            if np.any(moved[1:2] != imaging[1:2]):
                shape = (len(values), self.grid.samples, -1)
                pairs = zip(bands, rendered.pupil_fields, strict=True)
                fields = [band.transform.forward(pupil.reshape(shape)) for band, pupil in pairs]
            return _filtered(_total([intensity_of(field) for field in fields]), filters)

        steps = np.diag(_IMAGING_STEPS[: len(imaging)])
        return [
            (spots_at(imaging + step) - spots_at(imaging - step)) / float(2 * step.max()) for step in steps
        ]

    def information(self, values: np.ndarray, layout: Layout, weights: np.ndarray) -> np.ndarray:
        """J^T diag(weights) J for each plane, as [plane, parameter, parameter]."""
        rendered = self.render(values, layout)
        bands, filters = self._operators(values[0, layout.imaging])
        changes = self._imaging_changes(values, layout, rendered)
        samples, width = self.grid.samples, values.shape[1]
        amplitudes = layout.amplitude.stop - layout.amplitude.start
        modes = self.grid.modes(max(layout.phase.stop, amplitudes + 1))
        block = max(_BLOCK_ELEMENTS // max(samples**2, rendered.focal_fields[0][0].size), 4)
        information = np.empty((len(values), width, width))
        jacobian = np.empty((width, *self.shape), np.float32)
        for plane in range(len(values)):
            for first in range(0, len(modes), block):
                in_phase, in_amplitude = [], []
                for band, pupil, focal in zip(
                    bands, rendered.pupil_fields, rendered.focal_fields, strict=True
                ):
                    poked = modes[first : first + block] * pupil[plane]
                    beat = band.transform.forward(poked.reshape(-1, samples, samples))
                    beat *= 2 * focal[plane].conj()
                    in_phase.append(beat.imag * np.float32(-band.wavenumber))
                    in_amplitude.append(beat.real)
                rows = jacobian[layout.phase][first : first + block]
                if len(rows):
                    rows[:] = _filtered(_total(in_phase)[: len(rows)], filters)
                skip = int(first == 0)  # amplitude modes start at Z2
                rows = jacobian[layout.amplitude][first + skip - 1 : first + block - 1]
                if len(rows):
                    rows[:] = _filtered(_total(in_amplitude)[skip : skip + len(rows)], filters)
            light = jacobian[layout.light]
            light[0] = rendered.spots[plane]
            light[1:] = self.backgrounds[: len(light) - 1].reshape(-1, *self.shape)
            for row, change in zip(jacobian[layout.imaging], changes, strict=True):
                row[:] = change[plane]
            jacobian *= np.sqrt(weights[plane])
            flat = jacobian.reshape(width, -1)
            information[plane] = flat @ flat.T
        return information


def _total(parts: list[np.ndarray]) -> np.ndarray:
    return sum(parts[1:], parts[0])


def _filtered(intensity: np.ndarray, filters: list[Separable]) -> np.ndarray:
    return _total([part.forward(intensity) for part in filters]) if filters else intensity


def model_for(
    geometry: Geometry, window: Window, samples: int, stride: int = 1, integrate: bool = True, margin: int = 1
) -> Model:
    """A `Model`, built once for each shape of window."""
    if geometry.source_px:
        integrate, margin = True, max(margin, ceil(geometry.source_px / geometry.sampling / 2) + 1)
    key = (samples, stride, integrate, margin)
    return geometry.keep(("model", window.shape, *key), lambda: Model(geometry, window, *key))
