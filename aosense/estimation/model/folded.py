"""The forward model and its adjoint in a quarter of the arithmetic, for a bench that is held as it is.

The pupil grid, the focal grid and the window are each symmetric about their middle. So along each axis the
even part of an array goes to the even part of the next, and the odd to the odd, each by a real matrix of half
the size: cosines and sines for the Fourier transform. Arrays are kept as [quadrant, y, plane, x], counted
from the middle outwards, so that every step is one call on contiguous memory.
"""

from math import prod

import numpy as np

from aosense.estimation.model.forward import Model, Rendered
from aosense.estimation.model.groups import Values
from aosense.estimation.model.unknowns import Point

# From the two halves of an axis to its even and odd parts, and back
_HALVES = np.array([[1, 1], [1, -1]])
_MIX = np.kron(_HALVES, _HALVES).astype(np.float32)
# From the four parts to the field's quadrants. Each sine brings a factor of i.
_TURNED = _MIX * np.array([1, 1j, 1j, -1])
_TO_FIELD = np.block([[_TURNED.real, -_TURNED.imag], [_TURNED.imag, _TURNED.real]]).astype(np.float32)
_FROM_FIELD = np.ascontiguousarray(_TO_FIELD.T)
_SUM_AND_MIX = np.hstack([_MIX, _MIX])


def quadrant_order(planes: int, rows: int, columns: int) -> np.ndarray:
    """The flat indices of a [plane, y, x] array, as [quadrant, y, plane, x]."""
    index = np.arange(planes * rows * columns).reshape(planes, rows, columns).transpose(1, 0, 2)
    down, along = ((slice(size // 2, None), slice(size // 2 - 1, None, -1)) for size in (rows, columns))
    return np.array([index[y, :, x] for y in down for x in along])


def _aligned(size: int) -> np.ndarray:
    """Memory that begins on a cache line, where vector loads are faster."""
    spare = np.empty(size + 16, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][:size]


class _Halved:
    """A separable map on the four parts of an array, from its [part, out, in] matrices along y and x.

    Its input `given` and its output both lie in `scratch[0]`, so that all the work stays in the cache.
    """

    def __init__(
        self, along_y: np.ndarray, along_x: np.ndarray, planes: int, copies: int, scratch: list[np.ndarray]
    ) -> None:
        self._left = np.ascontiguousarray(np.tile(along_y[[0, 0, 1, 1]], (copies, 1, 1)), np.float32)
        self._right = np.ascontiguousarray(np.tile(along_x[[0, 1, 0, 1]].mT, (copies, 1, 1)), np.float32)
        (parts, rows, rows_in), (_, columns_in, columns) = self._left.shape, self._right.shape
        self.given = _shaped(scratch[0], parts, rows_in * planes * columns_in)
        self._given = self.given.reshape(parts, -1, columns_in)
        self._between = _shaped(scratch[1], parts, rows_in * planes, columns)
        self._between_by_rows = self._between.reshape(parts, rows_in, -1)
        self._made = _shaped(scratch[0], parts, rows, planes * columns)
        self._flat = self._made.reshape(parts, -1)

    def run(self) -> np.ndarray:
        np.matmul(self._given, self._right, self._between)
        np.matmul(self._left, self._between_by_rows, self._made)
        return self._flat


def _shaped(memory: np.ndarray, *shape: int) -> np.ndarray:
    return memory[: prod(shape)].reshape(shape)


def _outer_half(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the second half of the output takes from each half of the input, counted from the middle."""
    half = matrix[len(matrix) // 2 :]
    return half[:, half.shape[1] // 2 :], half[:, half.shape[1] // 2 - 1 :: -1]


def _waves(matrix: np.ndarray) -> np.ndarray:
    near = _outer_half(matrix)[0]
    return np.array([near.real, near.imag])


def _blurs(matrix: np.ndarray) -> np.ndarray:
    near, far = _outer_half(matrix)
    return np.array([near + far, near - far]) / 2


class Folded:
    """One band, and a blur that the pixels' matrices hold. See `folded_for`."""

    def __init__(self, model: Model, rendered: Rendered, modes: np.ndarray, signs: np.ndarray) -> None:
        """`modes` are [mode, cell] on the first quadrant, and `signs` [quadrant, mode] give the others."""
        self.pupil, self.blur, pixels = rendered.pupil, rendered.blur, rendered.blur.pixels
        assert pixels is not None
        grid, planes, transform = model.grid, model.geometry.planes, rendered.bands[0].transform
        self._folding = quadrant_order(planes, *model.shape).reshape(4, -1)
        self._unfolding = np.argsort(self._folding, axis=None).reshape(planes, *model.shape)
        self._unfolding_cells = np.argsort(quadrant_order(1, grid.samples, grid.samples), axis=None)
        self._modes, self._signs = modes, signs
        cells = quadrant_order(planes, grid.samples, grid.samples)
        self._known = (
            grid.known_phase + (0 if self.pupil.fine_phase is None else self.pupil.fine_phase)
        ).take(cells)
        self._amplitude = self.pupil.amplitude.take(cells, mode="wrap")
        self._each_plane = np.ones((1, planes), np.float32)

        size = 2 * planes * max(grid.samples, *rendered.intensity.shape[1:], *model.shape) ** 2
        scratch = [_aligned(size), _aligned(size)]
        waves = _waves(transform.rows), _waves(transform.columns)
        blurs = _blurs(pixels.rows), _blurs(pixels.columns)
        self._there = _Halved(*waves, planes, 2, scratch)
        self._back = _Halved(waves[0].mT, waves[1].mT, planes, 2, scratch)
        self._blur = _Halved(*blurs, planes, 1, scratch)
        self._unblur = _Halved(blurs[0].mT, blurs[1].mT, planes, 1, scratch)
        self._pupil_field = _aligned(2 * cells.size).reshape(2, *cells.shape)
        self._field = _aligned(2 * rendered.intensity.size).reshape(8, -1)
        # Views of the scratch memory that is free between two maps
        self._phases = _shaped(scratch[1], *cells.shape)
        self._squares = _shaped(scratch[1], *self._field.shape)
        self._pixels = _shaped(scratch[1], *self._unblur.given.shape)
        self._in_intensity = _shaped(scratch[1], 4, self._field.shape[1])
        self._back_in_pupil = _shaped(scratch[1], 2, 4, cells.size // 4)

    def spots(self, modes_rad: np.ndarray) -> np.ndarray:
        """[plane, y, x] at unit flux."""
        field, known = self._pupil_field, self._known
        self._phase = (self._signs * modes_rad) @ self._modes
        phase = np.add(known, self._phase.reshape(4, known.shape[1], 1, -1), self._phases)
        np.cos(phase, field[0])
        np.sin(phase, field[1])
        field *= self._amplitude
        np.matmul(_MIX, field.reshape(2, 4, -1), self._there.given.reshape(2, 4, -1))
        np.matmul(_TO_FIELD, self._there.run(), self._field)
        np.matmul(_SUM_AND_MIX, np.square(self._field, self._squares), self._blur.given)
        spots = np.matmul(_MIX, self._blur.run(), self._pixels)
        return spots.take(self._unfolding, mode="wrap")

    def last_phase(self) -> np.ndarray:
        """The flattened map of the modes of the last `spots`."""
        return self._phase.take(self._unfolding_cells, mode="wrap")

    def gradient(self, slope: np.ndarray) -> np.ndarray:
        """From a cost's slope in the last `spots`, its slope in the modes. It serves once for each."""
        field, known = self._field.reshape(2, 4, -1), self._known
        np.matmul(_MIX, slope.take(self._folding, out=self._pixels, mode="wrap"), self._unblur.given)
        field *= np.matmul(_MIX, self._unblur.run(), self._in_intensity)
        np.matmul(_FROM_FIELD, self._field, self._back.given)
        back = np.matmul(_MIX, self._back.run().reshape(2, 4, -1), self._back_in_pupil)
        back *= self._pupil_field.reshape(2, 4, -1)[::-1]
        in_phase = np.subtract(back[1], back[0], back[0]).reshape(known.shape)
        in_common = (self._each_plane @ in_phase).reshape(4, -1)
        return 2 * np.vecdot((in_common @ self._modes.T).T, self._signs.T)


def folded_for(model: Model, held: Values, count: int) -> Folded | None:
    """For planes that share Z2 to Z`count`. None where the bench lacks the symmetries that it needs."""

    def build() -> list[Folded]:
        phase, light = (np.zeros((model.geometry.planes, size), np.float32) for size in (count, 2))
        rendered, samples = model.render(Point(phase, light, held, (), 0)), model.grid.samples
        plain = (
            len(rendered.bands) == 1 and rendered.bands[0].dipole is None and rendered.blur.transfer is None
        )
        if not plain or rendered.blur.pixels is None or "gamma" in held or any(n % 2 for n in model.shape):
            return []
        modes = model.grid.modes(count)[1:, quadrant_order(1, samples, samples).reshape(4, -1)]
        signs = np.sign(np.vecdot(modes, modes[:, :1]))
        if not np.allclose(modes, signs[..., None] * modes[:, :1], atol=1e-4):
            return []
        return [Folded(model, rendered, np.ascontiguousarray(modes[:, 0]), np.ascontiguousarray(signs.T))]

    key = ("folded", model, count, *((name, value.tobytes()) for name, value in held.items()))
    found = model.geometry.keep(key, build)
    return found[0] if found else None
