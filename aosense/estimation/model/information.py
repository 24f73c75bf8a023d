"""The Fisher matrix, from a coarse model: it sets the error bars and steers the descent."""

from collections.abc import Iterator
from functools import lru_cache
from math import exp, log2

import numpy as np

from aosense.estimation.geometry import Geometry
from aosense.estimation.model.forward import PUPIL_BLOCKS, Model, Rendered, model_for, total
from aosense.estimation.model.unknowns import Point, Unknowns
from aosense.estimation.model.values import blur_of, widest_blur
from aosense.estimation.progress import checkpoint
from aosense.optics.propagation import Separable
from aosense.optics.ripples import ripples

# Samples per wavelength/D. The sums are exact from 2, but the optics pass little near their cut-off.
_DENSITY = 1.2
_FIRST_ROUND = range(49, 181)  # unknowns. So rough a fit needs only one sample.
_BLOCK_ELEMENTS = 80_000  # of a Jacobian at a time, to stay in the processor's cache
_MOST_PLANES = 7
_SLIGHT_BLUR = 0.13  # wavelength/D RMS


def information_of(
    model: Model,
    unknowns: Unknowns,
    point: Point,
    counted: np.ndarray,
    floor: np.ndarray,
    samples: int,
    exact: bool = False,
    density: float = 0.0,
) -> np.ndarray:
    """J' W J for the frames of `model`, where W is `counted` [plane, y, x] / (spots + `floor` [plane]).

    The coarse model has `samples` cells across the pupil. Of a long series only a few planes are worked out,
    and each stands in for its neighbours. An `exact` matrix takes no such short cuts.
    `density` is the coarse model's samples per wavelength/D, where the usual ones will not do.
    """
    geometry, blur = model.geometry, blur_of(model.geometry, point.shared)
    density = density or (1.0 if unknowns.size in _FIRST_ROUND else _DENSITY)
    spacing = max(2 ** int(log2(max(1.6 * blur, 1))) * min(geometry.samplings) / density, 1)
    if exact:
        spacing = max(min(geometry.samplings) // 2, 1)
    coarse = points = model_for(
        geometry, model.window, samples, spacing, model.density, model.margin, model.wavelengths
    )
    slight = widest_blur(geometry, point.shared) < _SLIGHT_BLUR and min(geometry.samplings) > 2
    if slight and not exact and abs(point.shared.get("second_source", [0])[0]) < 0.02:
        points = model_for(geometry, model.window, samples, spacing, 0, 1, model.wavelengths)
        if not set(point.free) - set(PUPIL_BLOCKS):  # only the other blocks need the exact image
            coarse = points
    chosen, stands_for = geometry.keep(("chosen planes", exact), lambda: _chosen_planes(geometry, exact))
    binning = _binning(counted.shape[1:], spacing, *(float(at[0]) for at in coarse.places))
    phase, pupil = coarse.smooth_phase(point), coarse.pupil(point)
    rendered = coarse.render_pupil(point, phase, pupil, chosen)
    at_points = rendered if points is coarse else points.render_pupil(point, phase, pupil, chosen)
    variance = np.maximum(rendered.spots, 0) + floor[chosen, None, None].astype(np.float32)
    scales = np.sqrt(binning.forward(counted[chosen]) / variance)
    information = np.zeros((unknowns.size, unknowns.size))
    for index, plane in enumerate(chosen.tolist()):
        one = rendered.plane(index)
        jacobian = plane_jacobian(
            coarse, point, one, one if points is coarse else at_points.plane(index), scales[index]
        )
        of_plane = jacobian @ jacobian.T
        unknowns.add_information(information, plane, of_plane)
        for other in stands_for[index]:
            # A fainter plane tells less.
            share = min(float(np.exp(point.light[other, 0] - point.light[plane, 0])), 30.0)
            unknowns.add_information(information, other, of_plane * share)
    return information


def _chosen_planes(geometry: Geometry, exact: bool) -> tuple[np.ndarray, list[list[int]]]:
    """The planes that are worked out, and the others that each stands in for."""
    chosen = geometry.some_planes(geometry.planes if exact else _MOST_PLANES)
    nearest = np.abs(geometry.defocus_rad[:, None] - geometry.defocus_rad[chosen]).argmin(axis=1)
    nearest[chosen] = -1
    return chosen, [np.flatnonzero(nearest == index).tolist() for index in range(len(chosen))]


@lru_cache(maxsize=16)
def _binning(shape: tuple[int, int], spacing: float, *firsts: float) -> Separable:
    """Shares each pixel out between the two nearest of the coarse model's pixels on each axis."""
    matrices = []
    for size, first in zip(shape, firsts, strict=True):
        places = np.arange(first, size - 0.5, spacing)
        near = np.maximum(1 - np.abs(places[:, None] - np.arange(size).clip(first, places[-1])) / spacing, 0)
        matrices.append(near.astype(np.float32))
    return Separable(*matrices)


def plane_jacobian(
    model: Model, point: Point, rendered: Rendered, at_points: Rendered, scale: np.ndarray
) -> np.ndarray:
    """[parameter, pixel] of one plane, times `scale`: its phase, its light, then the free blocks.

    The many derivatives in the pupil come from `at_points`. Unless that is `rendered`, they skip the pixels
    and the blur, which must be slight.
    """
    imager, blur, pupil = model.imager, rendered.blur, rendered.pupil
    modes, lights = point.phase.shape[1], point.light.shape[1]
    jacobian = np.empty(
        (modes + lights + sum(len(point.shared[n]) for n in point.free), *model.shape), np.float32
    )
    rows, start = {}, modes + lights
    for name in point.free:
        rows[name] = jacobian[start : (start := start + len(point.shared[name]))]
    if imager and at_points is rendered:
        pixels = blur.pixels if blur.transfer is None else imager.separable(blur.transfer)[0]
        beats = _Beats(rendered, pixels, 1.0)
    else:  # what they take from a middling frequency
        lost = 1 / (12 * model.geometry.sampling**2) + blur_of(model.geometry, point.shared) ** 2
        beats = _Beats(at_points, None, exp(-2 * np.pi**2 * lost * 0.42**2))

    shaded = rows.get("amplitude", jacobian[:0])
    maps = model.grid.modes(max(modes, len(shaded) + 1))
    for where, block in beats.of_maps(maps, at_points.pupil_fields):
        if where.start < modes:
            jacobian[:modes][where] = beats.in_phase(block, slice(modes - where.start))
        if where.start <= len(shaded) > 0:  # amplitude modes start at Z2
            first, stop = max(where.start, 1), min(where.stop, len(shaded) + 1)
            shaded[first - 1 : stop - 1] = beats.in_amplitude(
                block, slice(first - where.start, stop - where.start)
            )
    for name, changes in pupil.changes.items():
        for where, block in beats.of_maps(changes, at_points.unbounded_fields):
            rows[name][where] = beats.in_amplitude(block, slice(None))
    phase_rows, amplitude_rows = (rows.get(name, jacobian[:0]) for name in ("fine_phase", "fine_amplitude"))
    for places, block in beats.of_ripples(max(len(phase_rows), len(amplitude_rows))):
        for target, part_of in ((phase_rows, beats.in_phase), (amplitude_rows, beats.in_amplitude)):
            if wanted := np.count_nonzero(places < len(target)):
                target[places[:wanted]] = part_of(block, slice(wanted))

    for name, changes in blur.changes.items():
        assert imager
        rows[name][:] = imager.pixels.forward(imager.from_spectrum(rendered.spectrum * changes[:, 0]))
    for name, changes in rendered.in_intensity.items():
        assert imager
        changes = changes[:, 0]
        if blur.transfer is not None:
            changes = imager.from_spectrum(imager.spectrum_of(changes) * blur.transfer)
        rows[name][:] = (blur.pixels or imager.pixels).forward(changes)
    jacobian[modes] = rendered.linear[0]
    backgrounds = model.backgrounds[: lights - 1].reshape(-1, *model.shape) * scale
    if response := rendered.response:
        in_light = response.in_light[0]
        for name in response.changes.keys() & rows.keys():
            rows[name][:] = response.changes[name][:, 0] / in_light
        scale = scale * in_light
    jacobian[modes + 1 : modes + lights] = 0
    jacobian *= scale
    jacobian[modes + 1 : modes + lights] = backgrounds
    return jacobian.reshape(len(jacobian), -1)


class _Beats:
    """Changes of one plane's pupil, beating against its field: 2 conj(field) change, for each band.

    The real part is the intensity's derivative in an amplitude of that shape, the imaginary part in a phase.
    """

    def __init__(self, rendered: Rendered, pixels: Separable | None, factor: float) -> None:
        self._rendered, self._pixels, self._samples = (
            rendered,
            pixels,
            rendered.bands[0].transform.rows.shape[1],
        )
        self._conjugates = [
            2 * factor * band.share * focal[0].conj()
            for band, focal in zip(rendered.bands, rendered.focal_fields, strict=True)
        ]

    def in_phase(self, block: list[np.ndarray], part: slice) -> np.ndarray:
        pairs = zip(self._rendered.bands, block, strict=True)
        return self._recorded(total([beat[part].imag * -band.wavenumber for band, beat in pairs]))

    def in_amplitude(self, block: list[np.ndarray], part: slice) -> np.ndarray:
        return self._recorded(total([beat[part].real for beat in block]))

    def _recorded(self, changes: np.ndarray) -> np.ndarray:
        return (
            self._pixels.forward(np.ascontiguousarray(changes)) if self._pixels and len(changes) else changes
        )

    def of_maps(self, maps: np.ndarray, fields: list[np.ndarray]) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """For real `maps` times these pupil `fields`, a block of maps at a time."""
        bands, samples = self._rendered.bands, self._samples
        size = max(_BLOCK_ELEMENTS // max(samples**2, self._conjugates[0].size), 4)
        # Row by row, the field goes into the transform along x. That product is then a real one.
        along_x = [
            (field.reshape(samples, samples, 1) * band.transform.columns_t).view(np.float32)
            for band, field in zip(bands, fields, strict=True)
        ]
        for first in range(0, len(maps), size):
            checkpoint()
            where, block = slice(first, min(first + size, len(maps))), []
            by_rows = maps[where].reshape(-1, samples, samples).transpose(1, 0, 2)
            for band, half, conjugate in zip(bands, along_x, self._conjugates, strict=True):
                changes = band.transform.rows @ (by_rows @ half).view(np.complex64).reshape(samples, -1)
                block.append(
                    changes.reshape(len(conjugate), -1, conjugate.shape[1]).transpose(1, 0, 2) * conjugate
                )
            yield where, block

    def of_ripples(self, count: int) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Ripples are separable, like the transform, so those with one order along x share half of it."""
        if not count:
            return
        rendered, basis, halves = self._rendered, ripples(self._samples, count), []
        for band, pupil_field in zip(rendered.bands, rendered.pupil_fields, strict=True):
            field = pupil_field.reshape(self._samples, -1)
            along_y = (band.transform.rows * basis.cosines[:, None]).reshape(-1, self._samples)
            halves.append((along_y, field @ (band.transform.columns * basis.cosines[:, None]).mT))
        for order in np.unique(basis.along_x):
            checkpoint()
            places, block = np.flatnonzero(basis.along_x == order), []  # their orders along y rise one by one
            for (along_y, along_x), conjugate in zip(halves, self._conjugates, strict=True):
                first, stop = len(conjugate) * (basis.along_y[places[[0, -1]]] + (0, 1))
                block.append((along_y[first:stop] @ along_x[order]).reshape(-1, *conjugate.shape))
                block[-1] *= conjugate
            yield places, block
