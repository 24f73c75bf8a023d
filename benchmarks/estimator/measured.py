"""The public measured stacks."""

import os
from functools import partial
from pathlib import Path

from benchmarks.estimator.speed import timed
from tests import measured as data
from tests import reference as ref


def measured(seed: int, quick: bool) -> None:
    if "AOSENSE_DATA" not in os.environ:
        print("skipped: AOSENSE_DATA does not name a folder of measured stacks")
        return
    folder, results = Path(os.environ["AOSENSE_DATA"]), {}
    cases = {"bead": data.bead(folder), "faint bead": data.faint_bead(folder), "donuts": data.donuts(folder)}
    cases |= {f"poke {volts}": data.poke(folder, volts) for volts in data.POKE_VOLTS}
    for name, (estimator, frames) in cases.items():
        results[name], seconds = result, _ = timed(partial(estimator.estimate, frames))
        print(
            f"{name:12} {result.status} {result.warnings}, residual {result.residual:.3f}, without noise",
            f"{result.excess_residual:.3f}, error {result.error_nm:.1f} nm, {seconds:.1f} s",
            flush=True,
        )
    for na, sample_index in ((1.49, 1.33), (1.49, None), (1.3, 1.33), (1.3, None)):
        estimator, frames = data.oil_bead(folder, na, sample_index)
        result = estimator.estimate(frames)
        print(f"oil bead, NA {na} into {sample_index}: {result.status}, residual {result.residual:.3f}")
    for name in ("bead", "faint bead"):
        nm, sigma = results[name].zernike_nm, results[name].zernike_sigma_nm
        print(f"{name}:", ", ".join(f"Z{j} {nm[j]:.1f} +- {sigma[j]:.1f}" for j in (6, 8, 11)), "nm")
    print(f"pokes: R^2 {ref.linearity(data.POKE_VOLTS, [results[f'poke {v}'] for v in data.POKE_VOLTS]):.4f}")
    annular, disc = results["donuts"].annular_nm, results["donuts"].zernike_nm
    for noll, theirs in data.DONUT_AUTHORS_NM.items():
        print(
            f"donuts Z{noll}: {disc[noll]:.0f} nm on the disc, {annular[noll]:.0f} annular; authors {theirs}"
        )
    print(f"donuts Z8 from their third moment: {data.coma_from_skewness_nm(cases['donuts'][1]):.0f} nm")
