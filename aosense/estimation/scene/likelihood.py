"""How well a bench explains the frames of a scene, whatever the object is.

At each frequency the planes' spectra are the transfer functions times one unknown number, the object's. Only
the part of the data that is at right angles to the transfer functions tells against them. Weighted by
signal / (signal + noise), its square has the gradient of the likelihood in which the object is integrated out
and its spectrum is learnt. Noise adds the same to it for every wavefront, so there is no bias in faint light.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from aosense.estimation.blocks.block import Values
from aosense.estimation.frames.window import Window
from aosense.estimation.geometry import Geometry
from aosense.estimation.model.forward import Model, Rendered, model_for
from aosense.estimation.model.information import plane_jacobian
from aosense.estimation.model.unknowns import Point, Unknowns
from aosense.estimation.progress import checkpoint
from aosense.estimation.scene.spectra import Spectra, mixed, rise
from aosense.estimation.scene.weights import Weights
from aosense.optics.propagation import Separable, intensity_of, phasor

_FIXED = 1e6  # the information that pins a number which no scene can show


class SpotSize(NamedTuple):
    """width: of the window in which the spots are modelled, in wavelength/D. samples: across the pupil."""

    width: int
    samples: int


def spot_model(geometry: Geometry, size: SpotSize) -> Model:
    """Spots sampled just so finely that no detail that matters folds back, whatever the camera's pixels."""
    rows, columns = (2 * round(size.width * sampling / 2) for sampling in geometry.samplings)
    spacing = min(geometry.samplings) / (0.9 + 1 / geometry.setup.optics.band[0])
    return model_for(geometry, Window((0, 0), (rows, columns)), size.samples, spacing, margin=0)


def to_frequencies(model: Model, fy: np.ndarray, fx: np.ndarray) -> Separable:
    """From the model's spots to their transfer functions. The faint wings fade out, so as not to ring."""
    matrices = []
    for f, places, size, sampling in zip(
        (fy, fx), model.places, model.window.shape, model.geometry.samplings, strict=True
    ):
        offsets = places - (size - 1) / 2
        fade = rise((size / 2 - np.abs(offsets)) / (0.1 * size)) * np.float32(model.spacing)
        matrices.append(phasor(np.outer(f, offsets * (-2 * np.pi / sampling)).astype(np.float32), fade))
    return Separable(*matrices)


class SceneLikelihood:
    """For one picture and one size of spot, at every frequency."""

    def __init__(self, geometry: Geometry, spectra: Spectra, size: SpotSize) -> None:
        self.geometry, self.spectra, self.size = geometry, spectra, size
        self.model = spot_model(geometry, size)
        self.to_cells = to_frequencies(self.model, spectra.cell_fy, spectra.cell_fx)
        self._mixing = spectra.mixing / np.abs(spectra.mixing).max()

    @cached_property
    def _to_data(self) -> Separable:
        return to_frequencies(self.model, self.spectra.fy, self.spectra.fx)

    def transfer(self, rendered: Rendered) -> np.ndarray:
        """The transfer functions, mixed as the frames' spectra are."""
        return self._to_data.forward(mixed(self._mixing, rendered.spots))

    def cost(
        self, vector: np.ndarray, unknowns: Unknowns, held: Values, weights: Weights
    ) -> tuple[float, np.ndarray]:
        """The chi-square, and its gradient."""
        point = unknowns.point(vector, held)
        rendered = self.model.render(point)
        transfer = self.transfer(rendered)
        inverse = transfer.conj() * (1 / (intensity_of(transfer).sum(axis=0) + np.float32(1e-9)))
        cost, in_transfer = self._misfit(transfer, inverse, weights)
        in_spots = mixed(self._mixing.T, self._to_data.adjoint(in_transfer).real)
        own, shared = self.model.gradient(point, rendered, in_spots)
        own[:, unknowns.modes + 1 :] = 0  # the spots have no background
        pinned = _pins(self.geometry, unknowns) * vector
        return cost + float(vector @ pinned), unknowns.gather(own, shared) + 2 * pinned

    def _misfit(
        self, transfer: np.ndarray, inverse: np.ndarray, weights: Weights
    ) -> tuple[float, np.ndarray]:
        """The chi-square and its gradient in `transfer`. A sum over places lets the edges be masked."""
        spectra = self.spectra
        object_spectrum = (inverse * spectra.data).sum(axis=0)
        left = spectra.data - transfer * object_spectrum
        residual = spectra.image(left * weights.root)
        counted = residual * spectra.mask
        back = fft.rfft2(counted, norm="ortho") * (weights.root * (-2 * spectra.twice))
        along = (inverse * back).sum(axis=0)
        gradient = (back - transfer * along) * object_spectrum.conj() + left * along.conj()
        return float(np.vecdot(counted, residual).sum(dtype=float)), gradient

    def information(self, unknowns: Unknowns, point: Point, weights: Weights) -> np.ndarray:
        """Half of the chi-square's expected Hessian, from the transfer functions at the cells' centres."""
        model, cells = self.model, np.flatnonzero(weights.telling > 0)
        rendered, links = model.render(point), _links(self.geometry, unknowns)
        # Cells that hold noise alone scatter about zero. Those above it must not be counted without the rest.
        telling = weights.telling.ravel()
        net = max(float(telling.sum()), 0) / (float(telling[cells].sum()) + 1e-30)
        changes = np.empty((len(links), unknowns.size, len(cells)), np.complex64)
        for plane, link in enumerate(links):
            checkpoint()
            one = rendered.plane(plane)
            jacobian = plane_jacobian(model, point, one, one, np.ones(model.shape, np.float32))
            jacobian[unknowns.modes + 1 : unknowns.modes + point.light.shape[1]] = 0
            own = self._at_cells(jacobian.reshape(-1, *model.shape), cells)
            changes[plane] = (link @ own.view(np.float32)).view(np.complex64)
        transfer = mixed(self._mixing, self._at_cells(rendered.spots, cells))
        power = intensity_of(transfer).sum(axis=0) + np.float32(1e-9)
        changes = mixed(self._mixing, changes)
        along = sum(change * each for change, each in zip(changes, transfer.conj() / power, strict=True))
        scale = np.sqrt(2 * net * telling[cells] / power).astype(np.float32)
        information = np.diag(_pins(self.geometry, unknowns))
        for change, each in zip(changes, transfer, strict=True):
            rows = ((change - along * each) * scale).view(np.float32)
            information += rows @ rows.T
        return information

    def _at_cells(self, spots: np.ndarray, cells: np.ndarray) -> np.ndarray:
        to_cells = self.to_cells
        by_rows = (spots.reshape(-1, spots.shape[-1]) @ to_cells.columns_t.view(np.float32)).view(
            np.complex64
        )
        transfer = to_cells.rows @ by_rows.reshape(*spots.shape[:2], -1)
        return transfer.reshape(len(spots), -1).take(cells, axis=1)


class CoarseLikelihood(SceneLikelihood):
    """The same, with one transfer function for each cell. It is a little biased, but its cost does not depend
    on the size of the picture, so it serves the search. Its weights are those of `coarse_weights`."""

    @cached_property
    def _to_data(self) -> Separable:
        return self.to_cells

    def _misfit(
        self, transfer: np.ndarray, inverse: np.ndarray, weights: Weights
    ) -> tuple[float, np.ndarray]:
        data = self.spectra.principal * weights.root
        object_spectra = (inverse * data).sum(axis=1, keepdims=True)
        left = data - transfer * object_spectra
        return 2 * float(np.vdot(left, left).real), -4 * (left * object_spectra.conj()).sum(axis=0)


def _links(geometry: Geometry, unknowns: Unknowns) -> np.ndarray:
    """[plane, unknown, number]: how each unknown moves a plane's phase, its light and the shared blocks."""

    def build() -> np.ndarray:
        points = [unknowns.point(unit, {}) for unit in np.eye(unknowns.size)]
        rows = [
            np.hstack([p.phase, p.light, *(np.tile(p.shared[name], (len(p.phase), 1)) for name in p.free)])
            for p in points
        ]
        return np.stack(rows, axis=1).astype(np.float32)

    return geometry.keep(("links", unknowns), build)


def _pins(geometry: Geometry, unknowns: Unknowns) -> np.ndarray:
    """Holds at zero what a change of the object would undo: the spots' common place, and the background."""

    def build() -> np.ndarray:
        pins = np.zeros(unknowns.size)
        pins[unknowns.places("wavefront")[:2]] = pins[unknowns.places("background")] = _FIXED
        return pins

    return geometry.keep(("pins", unknowns), build)
