"""Fine maps over the pupil, as sums of cosine ripples in order of rising frequency.

Each ripple is a product of one cosine along y and one along x, so a map costs two small matrix products.
"""

from functools import cache, lru_cache

import numpy as np

# In cycles across the pupil. Slower ripples are Zernikes already.
_SLOWEST, FASTEST_RIPPLE = 1.4, 16.0


@cache
def _orders() -> np.ndarray:
    """[axis, ripple]: the half-cycles along y and x."""
    orders = np.indices((int(2 * FASTEST_RIPPLE) + 1,) * 2).reshape(2, -1)
    squares = np.sum(orders**2, axis=0)
    kept = np.flatnonzero((squares >= (2 * _SLOWEST) ** 2) & (squares <= (2 * FASTEST_RIPPLE) ** 2))
    return orders[:, kept[np.argsort(squares[kept], kind="stable")]]


def ripple_frequencies(count: int) -> np.ndarray:
    return np.hypot(*_orders()[:, :count]) / 2


def ripples_up_to(cycles: float) -> int:
    return int(np.count_nonzero(np.hypot(*_orders()) <= 2 * cycles))


class Ripples:
    """The first `count` ripples, each of unit RMS, on a pupil grid. Maps are flattened."""

    def __init__(self, samples: int, count: int) -> None:
        self.along_y, self.along_x = _orders()[:, :count]
        orders = np.arange(max(self.along_y.max(), self.along_x.max()) + 1)[:, None]
        cosines = np.cos(np.pi * orders * (np.arange(samples) + 0.5) / samples)
        self.cosines = (cosines * np.where(orders, np.sqrt(2), 1)).astype(np.float32)
        self._places = self.along_y * len(orders) + self.along_x

    def map_of(self, coefficients: np.ndarray) -> np.ndarray:
        table = np.zeros(len(self.cosines) ** 2, np.float32)
        table[self._places] = coefficients
        return (self.cosines.T @ table.reshape(len(self.cosines), -1) @ self.cosines).ravel()

    def adjoint(self, maps: np.ndarray) -> np.ndarray:
        """Maps [..., cell] to their overlaps [..., ripple]."""
        square = maps.reshape(*maps.shape[:-1], self.cosines.shape[1], -1)
        table = self.cosines @ square @ self.cosines.T
        return table.reshape(*maps.shape[:-1], -1).take(self._places, axis=-1)


@lru_cache(maxsize=64)
def ripples(samples: int, count: int) -> Ripples:
    return Ripples(samples, count)
