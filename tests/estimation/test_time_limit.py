"""An estimate ends by its time limit, and is then not ok. The clock here ticks once each time it is read."""

from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

import aosense
from aosense.estimation import progress
from aosense.io.bench_file import load_bench, save_bench
from tests import faults
from tests import reference as ref
from tests.estimation.test_causes import FAULTS, field_of_beads
from tests.scenes import pictures

CASES = {
    "point": lambda: (faults.estimator(), ref.reference_case(1, 3.0)[0]),
    "ordinary": lambda: faults.gaussian_beam(0)[:2],
    "copr": lambda: (faults.estimator(method="copr"), faults.plain(0)[1]),
    "beads": lambda: (faults.estimator(), field_of_beads(FAULTS["none"])),
    "scene": lambda: (pictures.estimator(), pictures.scene_case("gravel", 0, size=128)[0]),
}


@pytest.mark.parametrize("case", CASES)
def test_wherever_the_time_ends_there_is_a_result_that_says_so(monkeypatch, case):
    estimator, frames = CASES[case]()

    def estimate(ticks):
        clock = count()
        monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
        return replace(estimator, time_limit=ticks).estimate(frames), next(clock)

    whole, needed = estimate(5e4)
    assert whole.status == "ok"
    for share in (0.001, 0.1, 0.3, 0.5, 0.7, 0.9):
        result, ticks = estimate(share * needed)
        assert result.status == "out_of_time" and "--time-limit" in result.warnings[0]
        assert np.isfinite(result.coefficients_m).all()
        assert ticks < share * needed + 30
    assert np.linalg.norm((result.coefficients_m - whole.coefficients_m)[3:]) < 30e-9 or case == "point"


def test_the_limit_travels_in_a_request_and_in_a_bench_file(tmp_path):
    assert aosense.Estimator.from_dict(replace(faults.estimator(), time_limit=3).to_dict()).time_limit == 3
    save_bench(load_bench("sim"), path := tmp_path / "bench.toml")
    path.write_text(path.read_text("utf-8") + '\n[estimator]\ntime_limit = "2500ms"\n', "utf-8")
    assert aosense.Estimator(**load_bench(path).estimator_arguments()).time_limit == 2.5
    with pytest.raises(aosense.InputError, match="time_limit"):
        replace(faults.estimator(), time_limit=0)
