"""Gaussian radial basis functions on a square grid of centres over the pupil."""

import numpy as np

from aosense.optics.propagation import Separable

# In units of the centres' spacing. Narrower functions ripple; wider ones are nearly dependent.
_WIDTH = 1.0
_LEAST_EIGENVALUE = 1e-7


def gaussian_profiles(side: int, samples: int, width: float = _WIDTH) -> np.ndarray:
    """[cell, function] along one axis of a pupil map. Function (i, j) is the outer product of two columns.

    The `side` centres run from rim to rim. `width` is the standard deviation over their spacing.
    """
    cells = (2 * np.arange(samples) + 1) / samples - 1
    distance = (cells[:, None] - np.linspace(-1, 1, side)) * (side - 1) / (2 * width)
    # Denormal numbers in the tails would slow every product.
    return np.exp(-0.5 * distance**2) * (np.abs(distance) < 6)


class RadialBasis:
    """`side` x `side` Gaussians times an aperture [y, x], as a linear map from coefficients to pupil fields.

    With `orthonormal`, the coefficients are those of orthonormal mixtures of the functions, without the
    mixtures that lie almost wholly outside the aperture.
    """

    def __init__(
        self, aperture: np.ndarray, side: int, orthonormal: bool = True, width: float = _WIDTH
    ) -> None:
        profiles = gaussian_profiles(side, len(aperture), width)
        mixing = np.eye(side**2)
        if orthonormal:
            # Orthonormal profiles span the same fields, and keep the mixing within single precision.
            profiles = np.linalg.qr(profiles)[0]
            pairs = (profiles[:, :, None] * profiles[:, None, :]).reshape(len(profiles), -1)
            gram = (pairs.T @ np.square(aperture, dtype=float) @ pairs).reshape((side,) * 4)
            values, vectors = np.linalg.eigh(gram.transpose(0, 2, 1, 3).reshape(side**2, -1))
            kept = values > _LEAST_EIGENVALUE * values[-1]
            mixing = vectors[:, kept] / np.sqrt(values[kept])
        self.size = mixing.shape[1]
        self._side, self._orthonormal = side, orthonormal
        self._aperture = aperture.astype(np.complex64)
        self._mixing = mixing.astype(np.complex64)
        self._profiles = Separable(*(profiles.astype(np.complex64),) * 2)

    def forward(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients [..., function] to fields [..., y, x]."""
        weights = (coefficients @ self._mixing.T).reshape(*coefficients.shape[:-1], self._side, self._side)
        return self._profiles.forward(weights) * self._aperture

    def adjoint(self, fields: np.ndarray) -> np.ndarray:
        weights = self._profiles.adjoint(fields * self._aperture)
        return weights.reshape(*fields.shape[:-2], -1) @ self._mixing

    def nearest(self, field: np.ndarray) -> np.ndarray:
        """The coefficients that fit a field [y, x] best."""
        overlaps = self.adjoint(field)
        if self._orthonormal:
            return overlaps
        gram = self.adjoint(self.forward(np.eye(self.size, dtype=np.complex64))).real.astype(float)
        ridge = 1e-5 * gram.diagonal().max() * np.eye(self.size)
        return np.linalg.solve(gram + ridge, overlaps).astype(np.complex64)
