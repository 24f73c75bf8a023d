"""Ways to score model frames against an observation. Each gives chi-square and its gradient in the frames."""

from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np

from aosense.estimation.frames.observation import Observation
from aosense.estimation.model.forward import Model
from aosense.optics.propagation import Separable


class Misfit(Protocol):
    def __call__(self, frames: np.ndarray) -> tuple[float, np.ndarray]: ...


def _log_ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The second term restores what a ratio near 1 rounds away. Without AVX-512, `log1p` is far slower."""
    ratio = above / below
    return np.log(ratio) + ((above - below) / below - (ratio - 1))


class Likelihood:
    """The deviance of Poisson noise over a constant floor. Its minimum is unbiased at any light level.

    Each pixel counts as far as it is trusted, which brings in uneven pixels and the model's own error.
    """

    def __init__(self, observation: Observation) -> None:
        self._floor = np.float32(observation.floor)
        self._data = np.maximum(observation.signal + self._floor, -3 * self._floor)
        self._scale = observation.counted * np.float32(2 * observation.flux_e)

    @cached_property
    def _positive(self) -> np.ndarray:
        return np.maximum(self._data, 0.05 * self._floor)

    def __call__(self, frames: np.ndarray) -> tuple[float, np.ndarray]:
        # Below a tenth of the floor the variance stays put, and the cost carries on as a parabola.
        level = frames + self._floor
        variance = np.maximum(level, 0.1 * self._floor)
        difference = variance - self._data
        cost = difference - self._data * _log_ratio(variance, self._positive)
        gradient = (level - self._data) / variance
        if level.min() < 0.1 * self._floor:
            cost += (level - variance) * (gradient + difference / variance) / 2
        gradient *= self._scale
        return float(np.vdot(cost, self._scale)), gradient


class RootMisfit:
    """The squared difference of square roots, optionally after blurring both sides by `blur_px`.

    It has fewer false minima than the likelihood, and blurring removes most of the rest.
    """

    def __init__(self, observation: Observation, model: Model, blur_px: float = 0.0) -> None:
        self._used = observation.used[model.pixels].astype(np.float32)
        self._blur = _blur(model.shape, blur_px / model.spacing) if blur_px else None
        self._floor = np.float32(observation.floor + 2e-3 / observation.signal[0].size)
        data = self._seen(observation.signal[model.pixels])
        self._trust = None if blur_px or observation.trust is None else observation.trust[model.pixels]
        self._roots = np.sqrt(np.maximum(data + self._floor, 0))
        self._scale = 4 * observation.flux_e * observation.signal.size / data.size

    def _seen(self, frames: np.ndarray) -> np.ndarray:
        return self._blur.forward(frames * self._used) if self._blur else frames * self._used

    def __call__(self, frames: np.ndarray) -> tuple[float, np.ndarray]:
        level = self._seen(frames) + self._floor
        roots = np.sqrt(np.maximum(level, 0.1 * self._floor))
        difference = (level / roots + roots) * np.float32(0.5) - self._roots  # a straight line below the cut
        weighted = difference if self._trust is None else difference * self._trust
        gradient = weighted / roots * np.float32(self._scale)
        if self._blur:
            gradient = self._blur.adjoint(gradient)
        return self._scale * float(np.vdot(difference, weighted)), gradient * self._used


@lru_cache(maxsize=32)
def _blur(shape: tuple[int, int], width_px: float) -> Separable:
    """A Gaussian blur, sampled no more finely than it needs."""
    matrices = []
    for size in shape:
        centres = np.linspace(0, size - 1, min(round(size / (1.3 * width_px)) + 1, size))
        distance = (centres[:, None] - np.arange(size)) / width_px
        weights = np.exp(-0.5 * distance**2) * (np.abs(distance) < 5)
        matrices.append((weights / weights.sum(axis=1, keepdims=True)).astype(np.float32))
    return Separable(*matrices)
