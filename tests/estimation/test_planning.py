import json

import numpy as np
import pytest

from aosense.cli.main import main
from aosense.estimation.geometry import Geometry
from aosense.estimation.planning import error_bound
from tests import faults
from tests import reference as ref


def test_the_bound_matches_differences_of_poppys_frames():
    truth = faults.truth_of(0)
    frames = faults.clean(0).ravel()
    rows = [(ref.clean_stack(truth | {noll: truth[noll] + 0.05}).ravel() - frames) / 0.05 for noll in truth]
    rows += [np.repeat(plane, 64**2) * shape for plane in np.eye(3) for shape in (frames, 1e-4)]
    jacobian = 1e6 * np.array(rows) / np.sqrt(1e6 * frames + 9)
    expected_nm = np.sqrt(np.diag(np.linalg.inv(jacobian @ jacobian.T))[2:36].sum())
    wavefront_rad = np.array(list(truth.values())) / ref.NM_PER_RAD
    assert error_bound(Geometry(faults.estimator()), 64, wavefront_rad, [1e6], 9.0)[0][0] == pytest.approx(
        expected_nm, rel=0.02
    )


def test_following_a_plan_reaches_its_target(capsys, tmp_path):
    flags = "plan --wavelength 635nm --f-number 20 --pixel 5.86um --target 2nm --json --plot"
    assert main([*flags.split(), str(tmp_path / "plan.png")]) == 0
    plan = json.loads(capsys.readouterr().out)
    assert (tmp_path / "plan.png").stat().st_size > 10_000
    np.testing.assert_allclose(plan["z_m"], np.array(plan["defocus_m"]) * 16 * np.sqrt(3) * 20**2, rtol=1e-3)
    errors = []
    for seed in range(4):
        frames, truth = ref.reference_case(
            seed, photons=plan["photons"], defocus_m=plan["defocus_m"], size=plan["frame_px"]
        )
        errors.append(ref.error_nm(faults.estimator(plan["defocus_m"]).estimate(frames), truth))
    assert np.mean(errors) == pytest.approx(2, rel=0.25)
