"""A strong peer, written on prysm.

It is a maximum-likelihood fit of Zernikes, with an analytic gradient, in single precision. It is told the
camera's bias, gain and read noise, and gives no error bars and no verdict. Its settings were chosen on the
seeds 0 to 15. Times are CPU time on one BLAS thread, interleaved, with each fit's set-up left out.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import numpy as np
from prysm.conf import config
from prysm.detector import pixel_ft
from prysm.fttools import mdft
from prysm.geometry import truecircle
from prysm.polynomials import noll_to_nm, zernike_nm_sequence
from scipy.linalg import circulant
from scipy.ndimage import median_filter
from scipy.optimize import minimize

import aosense
from benchmarks.estimator.speed import timed, transform_pair_s
from tests import hcipy_bench
from tests import reference as ref

_HALF_PIXEL = (-0.5, -0.5)  # prysm centres its grids on a sample, and our frames are centred between four
_FINE = 8  # points along a pupil cell, on the grid where the disc is drawn
_WINDOW = slice(36, 124)  # of the ordinary bench's sensor, as solvephase is given

# Frames in, and Zernikes in nm by Noll index out.
Fit = Callable[[np.ndarray], Mapping[int, float]]


def _polar_grid(samples: int) -> tuple[np.ndarray, np.ndarray]:
    axis = (2 * np.arange(samples) + 1) / samples - 1
    return np.hypot(axis, axis[:, None]), np.arctan2(axis[:, None], axis)


def _band_limited_disc(samples: int) -> np.ndarray:
    """Lanczos's filter keeps the far wings that a merely shaded edge would dim, so fewer samples serve."""
    cells = np.arange(samples)[:, None] + 0.5 - (np.arange(_FINE * samples) + 0.5) / _FINE
    kernel = np.sinc(cells) * np.sinc(cells / 3) * (np.abs(cells) < 3) / _FINE
    return kernel @ truecircle(1, _polar_grid(_FINE * samples)[0]) @ kernel.T


class PrysmFit:
    """Fits the phase and each plane's flux to frames in electrons, sampled above Nyquist's rate.

    amplitude_noll: also fit the log of the amplitude up to this Zernike, and each plane's own tip and tilt.
    tolerance: it ends once a step gains less than this share of the misfit.
    """

    def __init__(
        self,
        wavelength_m: float,
        sampling: float,
        defocus_m: Sequence[float],
        read_noise_e: float,
        pixels: int,
        samples: int,
        max_noll: int = 37,
        amplitude_noll: int = 1,
        tolerance: float = 1e-3,
    ) -> None:
        config.precision = 32
        self._nm_per_rad, self._read_variance = 1e9 * wavelength_m / (2 * np.pi), read_noise_e**2
        self._sampling, self._pixels, self._samples, self._tolerance = sampling, pixels, samples, tolerance
        radius, angle = (grid.ravel() for grid in _polar_grid(samples))
        nms = [noll_to_nm(noll) for noll in range(1, max_noll + 1)]
        modes = np.array(list(zernike_nm_sequence(nms, np.minimum(radius, 1), angle)), np.float32)
        self._phase_modes, self._amplitude_modes = modes[1:], modes[1:amplitude_noll]
        self._shift_modes = modes[1:3] if amplitude_noll > 1 else modes[:0]
        defocus_rad = 2 * np.pi / wavelength_m * np.array(defocus_m)
        self._defocus_rad = (defocus_rad[:, None] * modes[3]).astype(np.float32)

        transfer = pixel_ft(np.fft.fftfreq(2 * pixels), 0, 1, 1)
        self._to_pixels = circulant(np.fft.ifft(transfer).real)[:pixels, :pixels].astype(np.float32)
        aperture = _band_limited_disc(samples).ravel()
        self._aperture = (aperture / np.sqrt(aperture.sum())).astype(np.float32)
        self._adjoint_scale = samples / pixels  # from prysm's inverse transform to the adjoint
        planes = len(defocus_m)
        self._splits = np.cumsum([len(self._phase_modes), len(self._amplitude_modes), planes])
        self._unknowns = self._splits[-1] + planes * len(self._shift_modes)

    def __call__(self, electrons: np.ndarray) -> dict[int, float]:
        frames = electrons[:, ::-1, ::-1].astype(np.float32)  # prysm's transform has the other sign
        fluxes = frames.sum(axis=(1, 2))
        # The root of a Poisson count has a variance of 1/4, so least squares on it is maximum likelihood.
        # The quarter takes out the root's bias.
        roots = np.sqrt(np.maximum(frames + (self._read_variance + 0.25), 0))
        start, light = np.zeros(self._unknowns), frames.sum(axis=0)
        places = (np.arange(self._pixels) - (self._pixels - 1) / 2) / self._sampling
        start[:2] = [np.pi / 2 * (light.sum(axis=axis) @ places) / light.sum() for axis in (0, 1)]
        misfit = partial(self._misfit, roots=roots, amplitudes=np.sqrt(fluxes)[:, None] * self._aperture)
        options = {"ftol": self._tolerance, "gtol": 0, "maxcor": 30, "maxiter": 300}
        found = minimize(misfit, start, jac=True, method="L-BFGS-B", options=options).x
        return dict(enumerate((found[: self._splits[0]] * self._nm_per_rad).tolist(), start=2))

    def _misfit(
        self, unknowns: np.ndarray, roots: np.ndarray, amplitudes: np.ndarray
    ) -> tuple[float, np.ndarray]:
        planes, samples, pixels = len(roots), self._samples, self._pixels
        values, (first, second, third) = unknowns.astype(np.float32), self._splits
        phase = values[:first] @ self._phase_modes + self._defocus_rad
        amplitudes = amplitudes * np.exp(values[second:third, None])
        if second > first:
            phase += values[third:].reshape(planes, 2) @ self._shift_modes
            amplitudes *= np.exp(values[first:second] @ self._amplitude_modes)
        cells = np.empty(phase.shape, np.complex64)
        cells.real, cells.imag = amplitudes * np.cos(phase), amplitudes * np.sin(phase)
        pupils = cells.reshape(planes, samples, samples)
        focal = np.array([mdft.dft2(pupil, self._sampling, pixels, _HALF_PIXEL) for pupil in pupils])
        model = self._to_pixels @ (focal.real**2 + focal.imag**2) @ self._to_pixels.T
        model_roots = np.sqrt(np.maximum(model, 0) + self._read_variance)
        residuals = model_roots - roots

        focal *= self._to_pixels.T @ (residuals / model_roots) @ self._to_pixels
        back_q = samples * self._sampling / pixels
        back = np.array([mdft.idft2(plane, back_q, samples, _HALF_PIXEL).ravel() for plane in focal])
        # The real part is the slope along the log of the amplitude, and the imaginary part along the phase.
        slopes = back * cells.conj()
        summed = slopes.sum(axis=0)
        gradient = [
            self._phase_modes @ summed.imag,
            self._amplitude_modes @ summed.real,
            slopes.real.sum(axis=1),
        ]
        gradient.append((slopes.imag @ self._shift_modes.T).ravel())
        return float(np.vdot(residuals, residuals)), 2 * self._adjoint_scale * np.concatenate(
            gradient, dtype=float
        )


def _ours(estimator: aosense.Estimator) -> Fit:
    return lambda frames: estimator.estimate(frames).zernike_nm


def _compare(fits: Mapping[str, Fit], cases: Iterable[tuple[np.ndarray, Callable]]) -> None:
    """Each case is frames, and the function that gives an estimate's error. The first only warms up."""
    found, pairs_s = defaultdict(list), []
    for frames, error_nm in cases:
        pairs_s.append(transform_pair_s())
        for name, fit in fits.items():
            zernike_nm, seconds = timed(partial(fit, frames))
            found[name].append((error_nm(zernike_nm), seconds))
    print(f"{len(pairs_s) - 1} draws; a transform pair takes {np.median(pairs_s) * 1e3:.3f} ms")
    print(f"{'':48} median nm  worst nm  median ms  error/ours  time/ours")
    ours = np.median(found["aosense"][1:], axis=0)
    for name, (_, *rows) in found.items():
        (error_nm, seconds), worst_nm = np.median(rows, axis=0), max(rows)[0]
        print(
            f"{name:48} {error_nm:9.2f} {worst_nm:9.2f} {seconds * 1e3:10.1f}",
            f"{error_nm / ours[0]:11.2f} {seconds / ours[1]:10.2f}",
            flush=True,
        )


def reference_case(seeds: Iterable[int]) -> None:
    optics = aosense.Optics(ref.WAVELENGTH_M, ref.F_NUMBER, ref.PIXEL_M)
    detector = aosense.Detector(gain=1.0, read_noise=3.0)
    fits = {"aosense": _ours(aosense.Estimator(optics, ref.DEFOCUS_M, detector=detector))}
    for samples in (40, 48, 64):
        fit = PrysmFit(ref.WAVELENGTH_M, ref.SAMPLING, ref.DEFOCUS_M, 3.0, 64, samples)
        fits[f"prysm, {samples} pupil samples"] = fit

    def error_nm(truth_nm: Mapping[int, float], zernike_nm: Mapping[int, float]) -> float:
        return float(np.linalg.norm([zernike_nm[noll] - truth_nm[noll] for noll in range(4, 38)]))

    cases = map(ref.reference_case, seeds)
    _compare(fits, ((frames, partial(error_nm, truth_nm)) for frames, truth_nm in cases))


def _in_electrons(fit: Fit, counts: np.ndarray) -> Mapping[int, float]:
    """Fit the window round the spot, with each lone bright pixel replaced by its neighbours' median."""
    frames = (counts[:, _WINDOW, _WINDOW] - float(hcipy_bench.BIAS_COUNTS)) * hcipy_bench.ELECTRONS_PER_COUNT
    faintest = frames.min(axis=0)
    around = median_filter(faintest, 3)
    hot = faintest > 3 * np.maximum(around, 0) + 10 * hcipy_bench.READ_NOISE_E
    for row, column in np.argwhere(hot):
        patch = frames[:, max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
        frames[:, row, column] = np.median(patch, axis=(1, 2))
    return fit(frames)


def ordinary_bench(seeds: Iterable[int]) -> None:
    told = hcipy_bench.WAVELENGTH_M, hcipy_bench.SAMPLING, hcipy_bench.DEFOCUS_M, hcipy_bench.READ_NOISE_E
    peer = partial(PrysmFit, *told, pixels=_WINDOW.stop - _WINDOW.start, samples=48)
    # With no prior, more modes of either kind made it worse.
    fuller = peer(amplitude_noll=6, tolerance=1e-4)
    optics = aosense.Optics(**hcipy_bench.Bench().optics)
    fits = {
        "aosense": _ours(aosense.Estimator(optics, hcipy_bench.DEFOCUS_M)),
        "prysm, the phase to Z37": partial(_in_electrons, peer()),
        "prysm, also the amplitude to Z6 and each shift": partial(_in_electrons, fuller),
    }
    benches = (hcipy_bench.Bench("ordinary", seed) for seed in seeds)
    _compare(fits, ((bench.stack(), bench.error_nm) for bench in benches))


def against_the_peer(seed: int, quick: bool) -> None:
    for title, section in (("The reference case", reference_case), ("The ordinary bench", ordinary_bench)):
        print(title, flush=True)
        section(range(seed, seed + (4 if quick else 41)))
