"""The reference case: accuracy, capture, and single faults."""

from collections import Counter
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import aosense
from aosense.estimation.geometry import Geometry
from aosense.estimation.planning import PHOTONS, error_bound
from tests import faults
from tests import reference as ref

DETECTOR = aosense.Detector(gain=1.0, read_noise=3.0)
IMAGES = Path(__file__).parents[2] / "docs" / "images"
BLUE = "#0072b2"


def accuracy(seed: int, quick: bool) -> None:
    truths = [faults.truth_of(seed + draw) for draw in range(4 if quick else 40)]
    cleans = [ref.clean_stack(truth) for truth in truths]
    geometry = Geometry(faults.estimator())
    in_rad = [np.array(list(truth.values())) / ref.NM_PER_RAD for truth in truths]
    bounds = np.median(
        [error_bound(geometry, 64, wavefront, PHOTONS, 9.0)[0] for wavefront in in_rad], axis=0
    )
    rng, spreads = np.random.default_rng(seed), []
    print("photons  detector   bound nm  median nm  ratio  error/sigma  statuses")
    for photons, bound, detector in [
        *zip(PHOTONS, bounds, [DETECTOR] * 5, strict=True),
        (1e6, bounds[3], None),
    ]:
        estimator = faults.estimator(detector=detector)
        results = [estimator.estimate(ref.add_noise(rng, clean, photons)) for clean in cleans]
        pairs = list(zip(results, truths, strict=True))
        errors = [ref.error_nm(*pair) for pair in pairs]
        scores = [(r.zernike_nm[j] - t[j]) / r.zernike_sigma_nm[j] for r, t in pairs for j in range(4, 38)]
        spreads.append(np.quantile(errors, [0.1, 0.5, 0.9]))
        print(
            f"{photons:7.0e}  {'given' if detector else 'estimated':9}  {bound:8.3f}",
            f" {np.median(errors):9.3f}  {np.median(errors) / bound:5.2f}  {np.std(scores):11.2f}",
            dict(Counter(result.status for result in results)),
        )
    if not quick:
        figure = Figure(figsize=(5, 3.4), layout="constrained")
        axes = figure.subplots()
        low, median, high = np.array(spreads[:5]).T
        axes.loglog(PHOTONS, bounds, color="0.4", label="Cramér-Rao bound")
        axes.errorbar(
            PHOTONS,
            median,
            [median - low, high - median],
            fmt="o",
            color=BLUE,
            label="auto: median, 10 to 90 %",
        )
        axes.set(xlabel="photons a plane", ylabel="error over Z4 to Z37 (nm RMS)")
        axes.legend(frameon=False)
        figure.savefig(IMAGES / "accuracy.png", dpi=120)


def capture(seed: int, quick: bool) -> None:
    estimator = faults.estimator(detector=DETECTOR)
    print("RMS rad  draws  under 10 nm  ok  worst ok nm  median s")
    # At 7 rad, only larger frames hold the light.
    for rms_rad, draws, size in ((3, 10, 64), (4, 20, 64), (7, 30, 192)):
        cases = [ref.reference_case(seed + draw, rms_rad, size=size) for draw in range(2 if quick else draws)]
        results = [estimator.estimate(frames) for frames, _ in cases]
        errors = np.array([ref.error_nm(r, truth) for r, (_, truth) in zip(results, cases, strict=True)])
        ok = np.array([result.status == "ok" for result in results])
        print(
            f"{rms_rad:7}  {len(cases):5}  {np.sum(errors < 10):11}  {ok.sum():2}  "
            f"{errors[ok].max(initial=0):11.1f}  {np.median([result.seconds for result in results]):8.2f}",
            flush=True,
        )


def real_benches(seed: int, quick: bool) -> None:
    print(f"{'fault':26} median nm  worst nm  median s  statuses")
    for fault in (*faults.REAL_BENCHES, *faults.DIAGNOSES):
        cases = [
            fault(seed + draw) for draw in range(2 if quick else 10 if fault in faults.REAL_BENCHES else 6)
        ]
        results = [estimator.estimate(frames) for estimator, frames, _ in cases]
        errors = [ref.error_nm(result, case[2]) for result, case in zip(results, cases, strict=True)]
        print(
            f"{fault.__name__:26} {np.median(errors):9.2f}  {max(errors):8.2f}  "
            f"{np.median([r.seconds for r in results]):8.2f}  {dict(Counter(r.status for r in results))}",
            flush=True,
        )
