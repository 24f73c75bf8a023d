"""A few wavelengths that stand for a whole spectrum."""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from aosense.optics.system import Optics


def colours(optics: Optics, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` wavelengths, over `optics.wavelength`, and the share of the light that each carries.

    They are the nodes of Gauss's rule for the spectrum, so they average any smooth image almost exactly.
    """
    if optics.spectrum is None:
        nodes, weights = np.polynomial.legendre.leggauss(count)
        return 1 + nodes * optics.bandwidth / optics.wavelength / 2, weights / 2
    wavelengths, weights = np.array(optics.spectrum).T
    return _gauss_rule(wavelengths / optics.wavelength, weights / weights.sum(), count)


def _gauss_rule(places: np.ndarray, shares: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """By the recurrence of the spectrum's orthogonal polynomials (Golub and Welsch 1969)."""
    vectors, diagonal, beside = [np.sqrt(shares)], [], []
    while True:
        diagonal.append(float(places @ vectors[-1] ** 2))
        following = places * vectors[-1]
        for vector in (*vectors, *vectors):  # twice, or rounding undoes the orthogonality
            following = following - (following @ vector) * vector
        size = float(np.linalg.norm(following))
        if len(vectors) == count or size < 1e-7:  # a few sharp lines need no more nodes than that
            break
        beside.append(size)
        vectors.append(following / size)
    nodes, weights = eigh_tridiagonal(np.array(diagonal), np.array(beside))
    return nodes, weights[0] ** 2
