"""U on a basis that is centred on a pupil, as a problem for the solvers."""

import numpy as np

from aosense.estimation.points.fields.plan import Basis
from aosense.estimation.points.fields.setting import Setting
from aosense.optics.propagation import phasor
from aosense.optics.radial import RadialBasis
from aosense.solvers.problem import Problem


class Cells:
    """The zonal basis: one unknown for each cell of the aperture."""

    def __init__(self, aperture: np.ndarray) -> None:
        self._shape, self._inside = aperture.shape, np.flatnonzero(aperture)
        self.size = len(self._inside)

    def forward(self, values: np.ndarray) -> np.ndarray:
        fields = np.zeros((*values.shape[:-1], self._shape[0] * self._shape[1]), np.complex64)
        fields[..., self._inside] = values
        return fields.reshape(*values.shape[:-1], *self._shape)

    def adjoint(self, fields: np.ndarray) -> np.ndarray:
        return fields.reshape(*fields.shape[:-2], -1).take(self._inside, axis=-1)

    def nearest(self, field: np.ndarray) -> np.ndarray:
        return self.adjoint(field).astype(np.complex64)


def functions_of(setting: Setting, basis: Basis) -> Cells | RadialBasis:
    aperture, side = setting.grid.weights.reshape(setting.samples, -1), basis.side_for(setting)
    return setting.keep(
        ("functions", setting.samples, side, basis.orthonormal),
        lambda: RadialBasis(aperture, side, basis.orthonormal) if side else Cells(aperture),
    )


def problem_of(
    setting: Setting,
    functions: Cells | RadialBasis,
    phase: np.ndarray,
    magnitudes: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray | None,
    orthonormal: bool,
) -> Problem:
    """|weights U (exp(i phase) functions) x| = weights magnitudes, on the `rows` that are marked.

    The weights are at most 1. Least squares then leaves the field alone wherever nothing was measured.
    """
    transform, diversity, _ = setting.propagation
    phases = diversity * phasor(phase).reshape(setting.samples, -1)
    conjugates = phases.conj()
    kept = None if rows.all() else np.flatnonzero(rows)
    # NumPy multiplies two complex arrays faster than a complex one by a real one.
    factors = None if weights is None else weights.astype(np.complex64)

    def forward(x: np.ndarray) -> np.ndarray:
        focal = transform.forward(functions.forward(x.T)[..., None, :, :] * phases)
        if factors is not None:
            focal *= factors
        focal = focal.reshape(*x.shape[1:], -1)
        return (focal if kept is None else focal.take(kept, axis=-1)).T

    def adjoint(field: np.ndarray) -> np.ndarray:
        focal = field.T
        if kept is not None:
            focal = np.zeros((*field.shape[1:], rows.size), np.complex64)
            focal[..., kept] = field.T
        focal = focal.reshape(*field.shape[1:], *setting.shape)
        fields = transform.adjoint(focal if factors is None else focal * factors)
        fields *= conjugates
        return functions.adjoint(fields.sum(axis=-3)).T

    measured = (magnitudes if weights is None else magnitudes * weights)[rows].astype(np.float32)
    return Problem(forward, adjoint, measured, functions.size, orthonormal=orthonormal)
