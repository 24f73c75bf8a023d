"""The papers' measurement operators, test signals and error measure."""

import numpy as np
from scipy.sparse.linalg import LinearOperator


def complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Independent entries of unit variance."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def relative_error(truth: np.ndarray, estimate: np.ndarray) -> float:
    """|truth - c estimate| / |truth| at the best c of modulus 1."""
    turn = np.exp(1j * np.angle(np.vdot(estimate, truth)))
    return float(np.linalg.norm(truth - turn * estimate) / np.linalg.norm(truth))


def illumination_filters(rng: np.random.Generator, size: int, count: int) -> LinearOperator:
    """The Fourier transforms of x times each of `count` Gaussian masks."""
    masks = complex_normal(rng, count, size, 1)

    def forward(x):
        return np.fft.fft(masks * x.reshape(size, -1), axis=1).reshape(count * size, -1)

    def adjoint(field):
        return (masks.conj() * np.fft.ifft(field.reshape(count, size, -1), axis=1, norm="forward")).sum(
            axis=0
        )

    return LinearOperator((count * size, size), forward, adjoint, forward, complex, adjoint)


def oversampled_fourier(size: int, rows: int) -> np.ndarray:
    return np.fft.fft(np.eye(size), rows, axis=0)


def cauchy_wavelets(size: int, count: int = 4, order: int = 5) -> np.ndarray:
    """Circular convolutions with `count` dyadic wavelets w^order exp(-w), and with a Gaussian low-pass.

    Each filter peaks at 1, and the finest does so at three eighths of the sampling frequency.
    """
    frequency = np.arange(size)
    peaks = 3 * size / 8 / 2.0 ** np.arange(count)
    filters = [(frequency / peak * np.exp(1 - frequency / peak)) ** order for peak in peaks]
    filters.append(np.exp(-0.5 * (np.minimum(frequency, size - frequency) / (peaks[-1] / 2)) ** 2))
    transform = np.fft.fft(np.eye(size), axis=0)
    return np.vstack([np.fft.ifft(response[:, None] * transform, axis=0) for response in filters])


def paper_signal(rng: np.random.Generator, size: int, trial: int) -> np.ndarray:
    """In turn: white noise, a sum of about six exponentials, and two scan lines of a photograph."""
    if trial % 3 == 0:
        return complex_normal(rng, size)
    if trial % 3 == 1:
        count = rng.integers(4, 9)
        cycles = rng.choice(size, count, replace=False)
        return np.exp(2j * np.pi * np.outer(np.arange(size), cycles) / size) @ complex_normal(rng, count)
    from skimage.data import camera

    picture = camera() / 255
    lines = picture[rng.integers(len(picture), size=2), :: picture.shape[1] // size][:, :size]
    return lines[0] + 1j * lines[1]
