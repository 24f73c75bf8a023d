"""The ordinary bench and its variants, from hcipy: accuracy, error bars and speed."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

import aosense
from benchmarks.estimator.speed import timed, transform_pair_s
from tests import hcipy_bench
from tests.hcipy_bench import DEFOCUS_M, Bench

VARIANTS = ("ordinary", "folded", "rough", "telescope", "fibre", "shaky", "draughty")
# method, pupil samples, oversample
PEER_SETTINGS = (("lbfgs", 64, 1), ("auto", 64, 2))


def estimator_for(variant: str, method: str = "auto") -> aosense.Estimator:
    return aosense.Estimator(aosense.Optics(**Bench(variant).optics), DEFOCUS_M, method=method)


def accuracy(seed: int, quick: bool) -> None:
    print(f"{'':16} median nm  worst ok  error/bar, by mode  over the beam  under twice  median s  statuses")
    rows = [(variant, "auto", 40) for variant in (*VARIANTS, "far")]
    rows += [("ordinary", method, 20) for method in ("copr", "gs")]
    for variant, method, draws in rows:
        estimator, results, errors, scores = estimator_for(variant, method), [], [], []
        for bench in (Bench(variant, seed + draw) for draw in range(3 if quick else draws)):
            result, took = timed(partial(estimator.estimate, bench.stack()))
            results.append(replace(result, seconds=took))
            errors.append(bench.error_nm(result.zernike_nm))
            truth = bench.true_zernike_nm()
            scores += [(result.zernike_nm[j] - truth[j]) / result.zernike_sigma_nm[j] for j in range(4, 38)]
        ok = np.array([result.status == "ok" for result in results])
        ratios = (np.array(errors) / [result.error_nm for result in results])[ok]
        print(
            f"{variant:10} {method:5} {np.median(errors):9.2f} {np.array(errors)[ok].max(initial=0):9.1f}",
            f"{np.std(np.reshape(scores, (len(ok), -1))[ok]):19.2f}",
            f"{np.sqrt(np.mean(ratios**2)):14.2f} {np.sum(ratios < 2):6} of {ok.sum():2}",
            f"{np.median([r.seconds for r in results]):9.2f} ",
            dict(Counter(result.status for result in results)),
            flush=True,
        )


def tracking(seed: int, quick: bool) -> None:
    estimator, errors, in_pairs, seconds = estimator_for("ordinary"), [], [], []
    for bench in (Bench("ordinary", seed + draw) for draw in range(1 if quick else 8)):
        rng, modes = np.random.default_rng(bench.seed), np.array([bench.mode(noll) for noll in range(4, 23)])
        steps = rng.normal(size=(15, len(modes))) / np.sqrt(np.arange(4, 23))
        steps *= 0.05 * hcipy_bench.M_PER_RAD / np.linalg.norm(steps, axis=1, keepdims=True)
        drifts_m = np.tensordot(np.cumsum(steps, axis=0), modes, 1)
        stacks, result, chain = (
            [bench.stack(each) for each in drifts_m],
            estimator.estimate(bench.stack()),
            [],
        )
        for frames in stacks:
            result, took = timed(partial(estimator.estimate, frames, start=result))
            chain.append(result)
            seconds.append(took)
            in_pairs.append(took / transform_pair_s())
        errors += [bench.error_nm(r.zernike_nm, each) for r, each in zip(chain, drifts_m, strict=True)]
    print(
        f"{len(errors)} stacks: median error {np.median(errors):.2f} nm; {np.median(seconds) * 1e3:.1f} ms;",
        f"transform pairs: median {np.median(in_pairs):.1f},",
        f"90th percentile {np.quantile(in_pairs, 0.9):.1f}",
    )


def peer_error_nm(bench: Bench, frames: np.ndarray, method: str, samples: int, oversample: int) -> float:
    """solvephase gets what aosense finds for itself: a window, the bias, the gain and no hot pixels."""
    import solvephase
    from scipy.ndimage import median_filter

    electrons = (frames.astype(float) - hcipy_bench.BIAS_COUNTS) * hcipy_bench.ELECTRONS_PER_COUNT
    electrons[:, *bench.hot_pixels] = median_filter(electrons, (1, 3, 3))[:, *bench.hot_pixels]
    found = solvephase.retrieve(
        electrons[:, 36:124, 36:124][:, ::-1, ::-1],  # its frames are ours turned by 180 degrees
        samples,
        hcipy_bench.WAVELENGTH_M,
        sampling=hcipy_bench.SAMPLING,
        diversity=list(DEFOCUS_M),
        method=method,
        oversample=oversample,
        read_noise=hcipy_bench.READ_NOISE_E,
        precision="single",
    )
    return bench.error_nm(dict(enumerate(found.coefficients * 1e9, start=2)))


def against_the_peer(seed: int, quick: bool) -> None:
    estimator, found = estimator_for("ordinary"), {}
    for bench in (Bench("ordinary", seed + draw) for draw in range(2 if quick else 8)):
        frames = bench.stack()
        result, took = timed(partial(estimator.estimate, frames))
        found.setdefault("aosense", []).append((bench.error_nm(result.zernike_nm), took))
        for setting in PEER_SETTINGS:
            name = "solvephase {}, {} samples, oversample {}".format(*setting)
            found.setdefault(name, []).append(timed(partial(peer_error_nm, bench, frames, *setting)))
    for name, rows in found.items():
        print("{:44} {:6.1f} nm {:6.2f} s".format(name, *np.median(rows, axis=0)))
