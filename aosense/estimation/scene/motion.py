"""Parts of a live sample move or blink between frames. No wavefront explains them, so they count for less."""

import numpy as np
from scipy import ndimage

from aosense.estimation.scene.spectra import Spectra
from aosense.optics.propagation import intensity_of

_LEAST_WIDTH = 2.0  # wavelength/D. A patch then holds enough samples for chance to stay well below _CHANGED.
_CHANGED = 3.0  # times the expected power of the residual
_LEAST_MISFIT = 0.05  # RMS share of the detail


def steadiness(spectra: Spectra, transfer: np.ndarray, root: np.ndarray) -> np.ndarray:
    """On the grid of `spectra.mask`: 1, or less where the residual stands out.

    It is expected to hold the noise, and a share of the detail nearby, which an error of the model leaves.
    """
    object_spectrum = (transfer.conj() * spectra.data).sum(axis=0) / (
        intensity_of(transfer).sum(axis=0) + 1e-9
    )
    explained, inside = transfer * object_spectrum, spectra.whole_mask * spectra.local_noise
    per_width = np.multiply(spectra.shape, spectra.picture.samplings) / spectra.picture.padded_shape
    widths = max(_LEAST_WIDTH, spectra.blur_radius / 3) * per_width

    def power(part: np.ndarray, spread: float) -> np.ndarray:
        squares = np.square(spectra.image(part * root)).sum(axis=0) * inside
        return ndimage.gaussian_filter(squares, spread * widths, truncate=3)

    seen, detail, used = power(spectra.data - explained, 1), power(explained, 1.5), inside > 0.5
    if np.count_nonzero(used) < 100:
        return np.ones_like(inside)
    # Medians, so that the places sought have no say in what is expected.
    noise = ndimage.gaussian_filter(inside, widths, truncate=3) * spectra.local_noise
    noise *= np.median(seen[used] / noise[used])
    clear = used & (detail > 3 * noise)
    share = np.median((seen - noise)[clear] / detail[clear]) if clear.any() else 0.0
    excess = seen / (_CHANGED * (noise + max(share, _LEAST_MISFIT**2) * detail) + 1e-30) * (inside > 0.01)
    reach = (2 * np.ceil(widths) + 1).astype(int)
    steady = ndimage.minimum_filter(np.maximum(excess, 1) ** -2, reach)
    return ndimage.uniform_filter(steady, reach).astype(np.float32)
