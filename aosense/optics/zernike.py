"""Zernike polynomials: Noll-indexed, with unit RMS on the full disc."""

from functools import lru_cache
from math import isqrt

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import eval_jacobi

_FAMILIES = {
    (0, 0): "piston",
    (2, 0): "focus",
    (2, 2): "astigmatism",
    (3, 1): "coma",
    (3, 3): "trefoil",
    (4, 0): "spherical",
    (4, 2): "2nd astigmatism",
    (4, 4): "quadrafoil",
    (5, 1): "2nd coma",
    (5, 3): "2nd trefoil",
    (5, 5): "pentafoil",
    (6, 0): "2nd spherical",
    (6, 2): "3rd astigmatism",
    (6, 4): "2nd quadrafoil",
    (6, 6): "hexafoil",
    (7, 1): "3rd coma",
    (7, 3): "3rd trefoil",
    (7, 5): "2nd pentafoil",
    (7, 7): "heptafoil",
    (8, 0): "3rd spherical",
}


def noll_to_nm(noll: int) -> tuple[int, int]:
    """Radial order n and azimuthal order m; m < 0 is a sine term."""
    n = (isqrt(8 * noll - 7) - 1) // 2
    place = noll - n * (n + 1) // 2 - 1
    m = place + (place + n) % 2
    return n, m if noll % 2 == 0 else -m


def noll_to_ansi(noll: int) -> int:
    """The ANSI Z80.28 (OSA) index, from 0."""
    n, m = noll_to_nm(noll)
    return (n * (n + 2) + m) // 2


def noll_to_fringe(noll: int) -> int:
    """The Fringe index, from 1, by Wyant's rule at every order."""
    n, m = noll_to_nm(noll)
    return (1 + (n + abs(m)) // 2) ** 2 - 2 * abs(m) + (m < 0)


def zernike_name(noll: int) -> str:
    """A short name such as "coma x" or "astigmatism 45°"."""
    n, m = noll_to_nm(noll)
    if n == 1:
        return "tip x" if m > 0 else "tilt y"
    family = _FAMILIES.get((n, abs(m)))
    if family is None:
        return f"n={n} m={m}"
    if m == 0:
        return family
    if abs(m) == 1:
        return f"{family} {'x' if m > 0 else 'y'}"
    return f"{family} {0 if m > 0 else 90 / -m:.3g}°"


def zernike_basis(max_noll: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Z1 to Z`max_noll` at points x, y (in pupil radii), as [mode, *x.shape]. Not masked to the disc."""
    position = x + 1j * y
    argument = 2 * np.abs(position) ** 2 - 1
    basis = np.empty((max_noll, *position.shape))
    for row in range(max_noll):
        n, m = noll_to_nm(row + 1)
        # Jacobi's recurrence stays accurate at orders where the factorial sum does not.
        radial = eval_jacobi((n - abs(m)) // 2, 0, abs(m), argument)
        angular = position ** abs(m)
        basis[row] = np.sqrt((n + 1) * (2 if m else 1)) * radial * (angular.imag if m < 0 else angular.real)
    return basis


def orthonormalising(max_noll: int, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[mode, Zernike]: Z1 to Z`max_noll` made orthonormal over weighted points, each against those before."""
    basis = zernike_basis(max_noll, x.ravel(), y.ravel()) * np.sqrt(weights.ravel() / weights.sum())
    triangle = np.linalg.qr(basis.T, mode="r")
    return solve_triangular(triangle * np.sign(np.diag(triangle))[:, None], np.eye(max_noll)).T


@lru_cache(maxsize=8)
def to_annular(max_noll: int, obscuration: float) -> np.ndarray:
    """From coefficients of Z2 to Z`max_noll` to those of the annular Zernikes (Mahajan 1981)."""
    order = noll_to_nm(max_noll)[0]
    nodes, weights = np.polynomial.legendre.leggauss(order + 1)
    radius = np.sqrt(obscuration**2 + (1 - obscuration**2) * (nodes + 1) / 2)
    place = np.outer(radius, np.exp(2j * np.pi * np.arange(2 * order + 1) / (2 * order + 1)))
    mixing = orthonormalising(max_noll, place.real, place.imag, weights[:, None] * np.ones(place.shape))
    return solve_triangular(mixing.T, np.eye(max_noll))[1:, 1:]


def pupil_coordinates(samples: int) -> tuple[np.ndarray, np.ndarray]:
    """x and y, in pupil radii, of the cell centres of a square map whose sides touch the unit disc."""
    axis = (2 * np.arange(samples) + 1) / samples - 1
    x, y = np.meshgrid(axis, axis)
    return x, y


def zernike_map(coefficients: np.ndarray, samples: int) -> np.ndarray:
    """Maps [..., y, x] of coefficients [..., mode] that start at Z2. Not masked to the disc."""
    coefficients = np.asarray(coefficients, dtype=float)
    basis = zernike_basis(coefficients.shape[-1] + 1, *pupil_coordinates(samples))
    return np.tensordot(coefficients, basis[1:], axes=1)
