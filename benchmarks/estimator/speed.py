"""Time beside solvephase and in transform pairs. All times are CPU time on one BLAS thread, interleaved."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.estimator.quality import DETECTOR
from tests import faults
from tests import reference as ref

# Other work on the machine slows an estimate more than a transform pair, whose code stays in the cache.
# So the same input is also played again, and the least times are compared.
PLAYS = 5
# method, pupil samples, oversample
PEER_SETTINGS = (
    ("lbfgs", 48, 1),
    ("lbfgs", 48, 2),
    ("lbfgs", 64, 2),
    ("lm", 64, 2),
    ("auto", 64, 2),
    ("lbfgs", 96, 3),
)


def timed(call: Callable) -> tuple[object, float]:
    began = time.process_time()
    return call(), time.process_time() - began


def transform_pair_s() -> float:
    """One forward and one adjoint transform of three planes, 48 x 48 to 64 x 64, in plain NumPy."""
    matrix = np.exp(1j * np.outer(np.arange(64), np.arange(48))).astype(np.complex64)
    adjoint, pupil = matrix.conj().T.copy(), np.ones((3, 48, 48), np.complex64)
    return (
        timed(lambda: [(adjoint @ (matrix @ pupil @ matrix.T) @ adjoint.T).shape for _ in range(40)])[1] / 40
    )


def peer_error_nm(frames: np.ndarray, truth: dict, method: str, samples: int, oversample: int) -> float:
    import solvephase

    found = solvephase.retrieve(
        frames[:, ::-1, ::-1],  # its frames are ours turned by 180 degrees
        samples,
        ref.WAVELENGTH_M,
        sampling=ref.SAMPLING,
        diversity=list(ref.DEFOCUS_M),
        method=method,
        oversample=oversample,
        read_noise=3.0,
        precision="single",
    )
    return float(np.linalg.norm(found.coefficients[2:] * 1e9 - [truth[noll] for noll in range(4, 38)]))


def against_the_peer(seed: int, quick: bool) -> None:
    kept = {
        method: faults.estimator(detector=DETECTOR, method=method) for method in ("auto", "ml", "gs", "copr")
    }
    runs = {
        name: lambda f, t, e=estimator: ref.error_nm(e.estimate(f), t) for name, estimator in kept.items()
    }
    runs["auto, new Estimator"] = lambda f, t: ref.error_nm(
        faults.estimator(detector=DETECTOR).estimate(f), t
    )
    for method, samples, oversample in PEER_SETTINGS:
        name = f"solvephase {method}, {samples} samples, oversample {oversample}"
        runs[name] = partial(peer_error_nm, method=method, samples=samples, oversample=oversample)
    found, pairs = defaultdict(list), []
    for draw in range(3 if quick else 13):
        case = ref.reference_case(seed + draw)
        pairs.append(transform_pair_s())
        for name, run in runs.items():
            found[name].append(timed(partial(run, *case)))
    medians = {name: np.median(values[1:], axis=0) for name, values in found.items()}  # the first warms up
    # None of its settings is as accurate as `auto`, so take its fastest that integrates over pixels.
    peer = min(
        (name for name in medians if "oversample" in name and name[-1] != "1"), key=lambda n: medians[n][1]
    )
    print(f"transform pair {np.median(pairs) * 1e3:.3f} ms; ratios are to {peer}")
    print(f"{'':48} error nm       ms    pairs  times faster")
    for name, (error, seconds) in medians.items():
        print(
            f"{name:48} {error:8.2f} {seconds * 1e3:8.1f}",
            f"{seconds / np.median(pairs):8.0f} {medians[peer][1] / seconds:13.1f}",
        )


def tracking(seed: int, quick: bool) -> None:
    estimator, rng = faults.estimator(detector=DETECTOR), np.random.default_rng(seed)
    errors, seconds, pairs_s = [], [], []
    for chain in range(1 if quick else 8):
        truths = [faults.truth_of(seed + chain)]
        for _ in range(15):
            change = ref.draw_aberration(rng, 0.05)
            truths.append({noll: nm + (noll > 3) * change[noll] for noll, nm in truths[-1].items()})
        stacks = [ref.add_noise(rng, ref.clean_stack(truth)) for truth in truths]
        first = estimator.estimate(stacks[0])
        for _ in range(PLAYS):
            result = first
            for frames, truth in zip(stacks[1:], truths[1:], strict=True):
                result, took = timed(partial(estimator.estimate, frames, start=result))
                errors.append(ref.error_nm(result, truth))
                seconds.append(took)
            pairs_s.append(transform_pair_s())
    print(f"{len(errors) // PLAYS} stacks: median error {np.median(errors):.3f} nm")
    took_s, pair_s = np.reshape(seconds, (-1, PLAYS, 15)), np.reshape(pairs_s, (-1, PLAYS, 1))
    for title, each_s, unit_s in (
        ("First play", took_s[:, 0], pair_s[:, 0]),
        (f"Least of {PLAYS} plays", took_s.min(axis=1), pair_s.min(axis=1)),
    ):
        in_pairs = each_s / unit_s
        print(
            f"{title}: {np.median(each_s) * 1e3:.2f} ms; in pairs of {np.median(unit_s) * 1e3:.3f} ms,",
            f"median {np.median(in_pairs):.1f}, mean {np.mean(in_pairs):.1f},",
            f"90th percentile {np.quantile(in_pairs, 0.9):.1f}",
        )


def peer_capture(seed: int, quick: bool) -> None:
    for rms_rad in (3, 4):
        cases = [ref.reference_case(seed + draw, rms_rad) for draw in range(1 if quick else 8)]
        errors, seconds = np.array([timed(partial(peer_error_nm, *case, "auto", 64, 2)) for case in cases]).T
        print(
            f"solvephase auto at {rms_rad} rad: {np.sum(errors < 10)} of {len(cases)} under 10 nm,",
            f"{np.median(seconds):.1f} s",
        )
