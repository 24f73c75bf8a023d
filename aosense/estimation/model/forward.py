"""The forward model: a bench's parameters in, frames out, with the gradient of any cost of the frames."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from math import ceil, log
from typing import Any, NamedTuple, TypeVar

import numpy as np

from aosense.estimation.blocks.block import Values
from aosense.estimation.blocks.sampling import stretch_of
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry
from aosense.estimation.grid import PupilGrid
from aosense.estimation.model.imaging import Imager
from aosense.estimation.model.unknowns import Point
from aosense.estimation.model.values import (
    BLUR_BLOCKS,
    CAMERA_BLOCKS,
    OUTLINE_BLOCKS,
    SPECTRUM_BLOCKS,
    blur_of,
    widest_blur,
)
from aosense.optics.pixels import NYQUIST_DENSITY, PixelAxis
from aosense.optics.propagation import Separable, intensity_of, phasor, propagator
from aosense.optics.ripples import ripples
from aosense.optics.spectrum import colours

T = TypeVar("T")
PUPIL_BLOCKS = (*OUTLINE_BLOCKS, "amplitude", "fine_amplitude", "fine_phase")
_BLUR_NAMES = tuple(BLUR_BLOCKS)
_EXACT_WITHIN, _GRADIENT_WITHIN = 1e-3, 0.04  # of a transfer function


class Band(NamedTuple):
    """Light that interferes with no other: its wavenumber over the central one, its way to the focal plane,
    in the vector model its dipole's factor on the pupil, and a fitted share of the light."""

    wavenumber: float
    transform: Separable
    dipole: np.ndarray | None = None
    share: float = 1.0


@dataclass(frozen=True, eq=False)
class Pupil:
    """What all planes share, as flattened maps.

    outline: quadrature weights of the lit part. shading: the beam's amplitude. amplitude: their product.
    changes: the derivatives [number, cell] of `outline` in its free blocks.
    """

    outline: np.ndarray
    shading: np.ndarray
    amplitude: np.ndarray
    fine_phase: np.ndarray | None
    changes: Values


class Blur(NamedTuple):
    """`transfer`, with its derivatives, comes before `pixels`. It is None where `pixels` holds it all.

    nearly: a cheaper stand-in for both, which is near enough for the way back to the gradient.
    """

    pixels: Separable | None
    transfer: np.ndarray | None
    changes: Values
    nearly: Separable | None = None

    def of_planes(self, planes: slice | np.ndarray) -> "Blur":
        if self.transfer is None or len(self.transfer) == 1:
            return self
        changes = {name: each[:, planes] for name, each in self.changes.items()}
        return self._replace(transfer=self.transfer[planes], changes=changes)


class Response(NamedTuple):
    """The derivatives of a camera's counts: in the light, and in each of its blocks' numbers."""

    in_light: np.ndarray
    changes: Values

    def of_planes(self, planes: slice) -> "Response":
        return Response(self.in_light[planes], {name: each[:, planes] for name, each in self.changes.items()})


def _counts_of(geometry: Geometry, light: np.ndarray, values: Values) -> tuple[np.ndarray, Response | None]:
    response: Response | None = None
    for name, block in CAMERA_BLOCKS.items():
        if name in values:
            light, in_light, change = block.response(geometry, light, values[name])
            earlier = {other: each * in_light for other, each in response.changes.items()} if response else {}
            response = Response(
                in_light * response.in_light if response else in_light, earlier | {name: change}
            )
    return light, response


@dataclass
class Rendered:
    """Frames as shares of the flux, with what derivatives need of the way there.

    spots: the frames without their background. linear: the same before the camera's gamma.
    brightness: each plane's amplitude, as [plane, 1].
    in_intensity: the derivatives [number, plane, y, x] of the unblurred image, in free blocks that act on it.
    """

    frames: np.ndarray
    spots: np.ndarray
    linear: np.ndarray
    phase: np.ndarray
    pupil: Pupil
    blur: Blur
    bands: list[Band]
    brightness: np.ndarray
    pupil_fields: list[np.ndarray]
    focal_fields: list[np.ndarray]
    in_intensity: Values
    spectrum: np.ndarray | None
    response: Response | None = None

    @property
    def unbounded_fields(self) -> list[np.ndarray]:
        """The pupil fields without their outline, as a change of it would let them through."""
        return _fields(self.bands, self.phase, self.pupil, self.brightness * self.pupil.shading)

    def plane(self, index: int) -> "Rendered":
        if len(self.frames) == 1:
            return self
        one = slice(index, index + 1)
        return Rendered(
            self.frames[one],
            self.spots[one],
            self.linear[one],
            self.phase[one],
            self.pupil,
            self.blur.of_planes(one),
            self.bands,
            self.brightness[one],
            [each[one] for each in self.pupil_fields],
            [each[one] for each in self.focal_fields],
            {name: each[:, one] for name, each in self.in_intensity.items()},
            None if self.spectrum is None else self.spectrum[one],
            self.response and self.response.of_planes(one),
        )


def _fields(bands: list[Band], phase: np.ndarray, pupil: Pupil, amplitude: np.ndarray) -> list[np.ndarray]:
    whole = phase if pupil.fine_phase is None else phase + pupil.fine_phase
    fields: list[np.ndarray] = []
    last = None
    for wavenumber, _, dipole, _ in bands:
        if wavenumber != last:
            field, last = phasor(whole if wavenumber == 1 else whole * wavenumber, amplitude), wavenumber
        fields.append(field if dipole is None else field * dipole)
    return fields


def outline_of(grid: PupilGrid, values: Values, free: Collection[str] = ()) -> tuple[np.ndarray, Values]:
    """Quadrature weights of the lit part, and their derivatives [number, cell] in the `free` blocks."""
    weights, changes = grid.weights, Values()
    for name, block in OUTLINE_BLOCKS.items():
        if name in values:
            weights, passed, change = block.outline(grid, weights, values[name])
            if passed is not None:
                changes = {other: each * passed for other, each in changes.items()}
            if name in free:
                changes[name] = change
    return weights, changes


def pupil_of(grid: PupilGrid, values: Values, free: tuple[str, ...] = ()) -> Pupil:
    outline, changes = outline_of(grid, values, free)
    log_amplitude = np.zeros_like(outline)
    if "amplitude" in values:
        log_amplitude += values["amplitude"].astype(np.float32) @ grid.modes(len(values["amplitude"]) + 1)[1:]
    fine = {
        name: ripples(grid.samples, len(values[name])).map_of(values[name])
        for name in ("fine_amplitude", "fine_phase")
        if name in values
    }
    shading = np.exp((log_amplitude + fine.get("fine_amplitude", 0)).clip(-10, 5))
    return Pupil(outline, shading, outline * shading, fine.get("fine_phase"), changes)


class Model:
    """Frames of one window, from one pupil grid.

    spacing: between the pixels that are modelled. Others than whole numbers serve only the Fisher matrix.
    density: samples of the intensity per wavelength/D. Zero takes it at the pixels' centres and ignores
        any blur, which is cheaper and good enough for a first guess.
    margin: wavelength/D of light beyond the window to keep. wavelengths: those of a fitted spectrum.
    """

    def __init__(
        self,
        geometry: Geometry,
        window: Window,
        samples: int,
        spacing: float,
        density: float,
        margin: float,
        wavelengths: tuple[float, ...],
    ) -> None:
        self.geometry, self.grid, self.spacing = geometry, geometry.grid(samples), spacing
        self.window, self.density, self.margin, self.wavelengths = window, density, margin, wavelengths
        first = spacing // 2 if spacing % 1 == 0 else spacing / 2 - 0.5
        self.places = [np.arange(first, size - 0.5, spacing) for size in window.shape]
        self.pixels = (slice(None), *(slice(int(first), None, int(spacing)),) * 2)
        rows, columns = (at - (size - 1) / 2 for at, size in zip(self.places, window.shape, strict=True))
        self.shape = (len(rows), len(columns))
        self._reach = geometry.reach_of(window.shape)
        self._positions = [rows, columns]
        self.imager: Imager | None = None
        if density:
            # For the shortest wavelength, and for a fitted sampling that is finer than the given one
            finest = (wavelengths or geometry.setup.optics.band)[0] * min(NYQUIST_DENSITY / density, 1)
            density, (in_y, in_x) = min(density, NYQUIST_DENSITY), geometry.samplings
            along_y = along_x = PixelAxis(rows, finest * in_y, margin * in_y, density)
            if window.shape[0] != window.shape[1] or in_y != in_x:
                along_x = PixelAxis(columns, finest * in_x, margin * in_x, density)
            self.imager = Imager(along_y, along_x, geometry, 0.6 * (margin > 4))
            self._positions = [along_y.grid, along_x.grid]
        y, x = np.meshgrid(2 * rows / window.shape[0], 2 * columns / window.shape[1], indexing="ij")
        ramps = np.array([np.ones_like(x), x, y]) / np.prod(window.shape)
        self.backgrounds = ramps.reshape(3, -1).astype(np.float32)
        self._colours = colours(geometry.setup.optics, geometry.wavelengths_for(self._reach))
        if wavelengths:
            self._colours = np.array(wavelengths), np.ones(len(wavelengths))
        self._last: dict[str, tuple[Any, ...]] = {}

    def _remembered(self, point: Point, names: tuple[str, ...], build: Callable[[], T]) -> T:
        """`build()`, unless these blocks are as they last were: a learnt bench then costs nothing."""
        last, shared = self._last.get(names[0]), point.shared
        if last is not None and last[2] is shared and not point.free:
            return last[1]
        key = [(name, name in point.free, shared[name].tobytes()) for name in names if name in shared]
        made = build() if last is None or last[0] != key else last[1]
        self._last[names[0]] = key, made, None if point.free else shared
        return made

    def _bands(self, values: Values) -> list[Band]:
        bands, dipoles = [], [None] if self.grid.dipoles is None else self.grid.dipoles
        in_y, in_x = (sampling * stretch_of(values) for sampling in self.geometry.samplings)
        for wavelength, share in zip(*self._colours, strict=True):
            v, u = self._positions[0] / (wavelength * in_y), self._positions[1] / (wavelength * in_x)
            transform = propagator(self.grid.samples, v, u, np.sqrt(share / (in_y * in_x)) / wavelength)
            bands += [Band(float(1 / wavelength), transform, dipole) for dipole in dipoles]
        return bands

    def _with_spectrum(self, bands: list[Band], point: Point) -> tuple[list[Band], Values]:
        """The bands with their fitted shares, and the derivatives [number, band] of those."""
        changes, dipoles = Values(), len(bands) // len(self._colours[0])
        for name in SPECTRUM_BLOCKS.keys() & point.shared:
            shares, change = SPECTRUM_BLOCKS[name].shares(self._colours[0], point.shared[name])
            bands = [band._replace(share=float(shares[at // dipoles])) for at, band in enumerate(bands)]
            changes[name] = np.repeat(change, dipoles, axis=1).astype(np.float32)
        return bands, changes

    def _blur(self, point: Point) -> Blur:
        if self.imager is None or not self.imager.blurs(point.shared):
            return Blur(self.imager.pixels if self.imager else None, None, {})
        transfer, changes = self.imager.transfer(point.shared, point.free)
        if not changes:
            pixels, error = self.imager.separable(transfer)
            if error < _EXACT_WITHIN:
                return Blur(pixels, None, {})
            if error < _GRADIENT_WITHIN:
                return Blur(self.imager.pixels, transfer, {}, pixels)
        return Blur(self.imager.pixels, transfer, changes)

    def pupil(self, point: Point) -> Pupil:
        return self._remembered(point, PUPIL_BLOCKS, lambda: pupil_of(self.grid, point.shared, point.free))

    def smooth_phase(self, point: Point) -> np.ndarray:
        """Each plane's phase but for the fine map, as [plane, cell]."""
        modes, varying = self.grid.modes(point.phase.shape[1]), point.varying
        phase = self.grid.known_phase + point.phase[0, varying:] @ modes[varying:]
        if varying:
            phase += point.phase[:, :varying] @ modes[:varying]
        return phase

    def render(self, point: Point) -> Rendered:
        return self.render_pupil(point, self.smooth_phase(point), self.pupil(point))

    def render_pupil(
        self, point: Point, phase: np.ndarray, pupil: Pupil, planes: slice | np.ndarray = slice(None)
    ) -> Rendered:
        """These planes' frames, of any phase and pupil, with the light and the imaging of `point`."""
        bands = self._remembered(point, ("sampling",), lambda: self._bands(point.shared))
        bands, in_shares = self._with_spectrum(bands, point) if self.wavelengths else (bands, {})
        blur = self._remembered(point, _BLUR_NAMES, lambda: self._blur(point))
        phase, light = phase[planes], point.light[planes]
        blur = blur.of_planes(planes)
        brightness = np.exp(np.minimum(np.maximum(0.5 * light[:, :1], -15), 5))
        pupil_fields = _fields(bands, phase, pupil, brightness * pupil.amplitude)
        focal_fields = [
            band.transform.forward(field.reshape(len(field), self.grid.samples, -1))
            for band, field in zip(bands, pupil_fields, strict=True)
        ]
        parts = [intensity_of(field) for field in focal_fields]
        spots = intensity = total([_times(part, band.share) for band, part in zip(bands, parts, strict=True)])
        changes = {
            name: np.tensordot(each, parts, 1) for name, each in in_shares.items() if name in point.free
        }
        if self.imager and "sampling" in point.free:
            changes["sampling"] = self.imager.stretched(intensity)[None]
        spectrum = None
        if self.imager and blur.transfer is not None:
            spectrum = self.imager.spectrum_of(intensity)
            spots = self.imager.from_spectrum(spectrum * blur.transfer)
        linear = blur.pixels.forward(spots) if blur.pixels else spots
        spots, response = _counts_of(self.geometry, linear, point.shared)
        if light.shape[1] == 2:
            frames = spots + (light[:, 1:] * self.backgrounds[0, 0])[:, :, None]
        else:
            frames = spots + (light[:, 1:] @ self.backgrounds).reshape(spots.shape)
        return Rendered(
            frames,
            spots,
            linear,
            phase,
            pupil,
            blur,
            bands,
            brightness,
            pupil_fields,
            focal_fields,
            changes,
            spectrum,
            response,
        )

    def gradient(
        self, point: Point, rendered: Rendered, gradient: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """From a cost's gradient in the frames, those in each plane's own numbers and in the free blocks."""
        modes, varying, shared = self.grid.modes(point.phase.shape[1]), point.varying, Values()
        own = np.zeros((len(gradient), len(modes) + point.light.shape[1]))
        own[:, len(modes) + 1 :] = (
            gradient.reshape(len(gradient), -1) @ self.backgrounds[: point.light.shape[1] - 1].T
        )
        if response := rendered.response:
            for name in response.changes.keys() & point.free:
                shared[name] = np.tensordot(response.changes[name], gradient, 3)
            gradient = gradient * response.in_light
        own[:, len(modes)] = np.vecdot(
            gradient.reshape(len(gradient), -1), rendered.linear.reshape(len(gradient), -1)
        )

        backs = self._back_in_pupil(rendered, self._in_intensity(rendered, gradient, shared))
        beats = [back * field.conj() for back, field in zip(backs, rendered.pupil_fields, strict=True)]
        pairs = zip(rendered.bands, beats, strict=True)
        in_phase = total([beat.imag * np.float32(2 * band.wavenumber) for band, beat in pairs])
        in_common = in_phase.sum(axis=0) if len(in_phase) > 1 else in_phase[0]
        if varying < len(modes):
            own[0, varying : len(modes)] = modes[varying:] @ in_common
        if varying:
            own[:, :varying] = in_phase @ modes[:varying].T
        if point.free:
            in_log_amplitude = 2 * total(beats).real.sum(axis=0)
            shared |= self._in_maps(point, in_common, in_log_amplitude)
        if changes := rendered.pupil.changes:
            in_outline = _in_outline(rendered, backs)
            shared |= {name: change @ in_outline for name, change in changes.items()}
        return own, [shared[name] for name in point.free]

    def outline_gradient(self, rendered: Rendered, gradient: np.ndarray) -> np.ndarray:
        """From a cost's gradient in linear frames, its gradient in each cell of the outline."""
        return _in_outline(
            rendered, self._back_in_pupil(rendered, self._in_intensity(rendered, gradient, {}))
        )

    def _in_intensity(self, rendered: Rendered, gradient: np.ndarray, shared: Values) -> np.ndarray:
        """Back through the pixels and the blur. The gradients in their blocks are put in `shared`."""
        blur, imager = rendered.blur, self.imager
        blur = Blur(blur.nearly, None, {}) if blur.nearly else blur
        gradient = blur.pixels.adjoint(gradient) if blur.pixels else gradient
        if imager and blur.transfer is not None and rendered.spectrum is not None:
            spectrum = imager.spectrum_of(gradient)
            if blur.changes:
                overlap = imager.overlap(spectrum, rendered.spectrum, len(blur.transfer)).ravel()
                overlap = overlap if np.iscomplexobj(blur.transfer) else overlap.real.copy()
                shared |= {
                    name: (each.reshape(len(each), -1) @ overlap).real for name, each in blur.changes.items()
                }
            gradient = imager.from_spectrum(spectrum * blur.transfer.conj())
        shared |= {
            name: each.reshape(len(each), -1) @ gradient.ravel()
            for name, each in rendered.in_intensity.items()
        }
        return gradient

    def _back_in_pupil(self, rendered: Rendered, gradient: np.ndarray) -> list[np.ndarray]:
        """From a gradient in the intensity, half of that in each band's pupil fields."""
        pairs = zip(rendered.bands, rendered.focal_fields, strict=True)
        return [
            band.transform.adjoint(focal * _times(gradient, band.share)).reshape(len(focal), -1)
            for band, focal in pairs
        ]

    def _in_maps(self, point: Point, in_phase: np.ndarray, in_log_amplitude: np.ndarray) -> Values:
        gradients = {}
        if "amplitude" in point.free:
            gradients["amplitude"] = (
                self.grid.modes(len(point.shared["amplitude"]) + 1)[1:] @ in_log_amplitude
            )
        for name, gradient in (("fine_phase", in_phase), ("fine_amplitude", in_log_amplitude)):
            if name in point.free:
                gradients[name] = ripples(self.grid.samples, len(point.shared[name])).adjoint(gradient)
        return gradients


def _in_outline(rendered: Rendered, backs: list[np.ndarray]) -> np.ndarray:
    pairs = zip(backs, rendered.unbounded_fields, strict=True)
    return 2 * total([back * field.conj() for back, field in pairs]).real.sum(axis=0)


def _times(array: np.ndarray, factor: float) -> np.ndarray:
    return array if factor == 1 else array * factor


def total(parts: list[np.ndarray]) -> np.ndarray:
    return sum(parts[1:], parts[0])


def model_for(
    geometry: Geometry,
    window: Window,
    samples: int,
    spacing: float = 1,
    density: float = NYQUIST_DENSITY,
    margin: float = 1,
    wavelengths: tuple[float, ...] = (),
) -> Model:
    """A `Model`, built once for each shape of window."""
    key = (samples, spacing, density, margin, wavelengths)
    return geometry.keep(("model", window.shape, *key), lambda: Model(geometry, window, *key))


def exact_model(geometry: Geometry, window: Window, samples: int, values: Values) -> Model:
    """The cheapest model that is as good as exact for a bench like that of `values`."""
    blur = blur_of(geometry, values)
    # A blur takes away the highest frequencies, and with them what a coarser sampling would fold down.
    density = NYQUIST_DENSITY if widest_blur(geometry, values) < 0.45 else 1.6 if blur < 2 else 1.4
    density *= 1.1 ** max(ceil(-log(stretch_of(values)) / 0.095 - 0.25), 0)
    margin, reach = 1 if blur < 0.25 else min(2 * ceil(blur), 6), geometry.reach_of(window.shape)
    spectra = (
        block.wavelengths(values[name], reach) for name, block in SPECTRUM_BLOCKS.items() if name in values
    )
    return model_for(geometry, window, samples, 1, density, margin, next(spectra, ()))
