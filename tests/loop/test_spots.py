"""Finding a spot in a plain frame, however wide it is."""

import numpy as np
import pytest

from aosense.control.spots import locate
from tests.hcipy_bench import M_PER_RAD, SAMPLING, Bench


@pytest.mark.parametrize(("defocus_rad", "side"), [(4, 88), (5, 88), (8, 160), (9, 160)])
def test_a_spot_that_covers_half_of_the_frame_is_found_whole(defocus_rad, side):
    bench, part = Bench("ordinary", 3), slice(80 - side // 2, 80 + side // 2)
    sharp = locate(bench.frame(-bench.opd_m), SAMPLING)
    wide = locate(bench.frame(defocus_rad * M_PER_RAD * bench.mode(4) - bench.opd_m)[part, part], SAMPLING)
    assert wide.flux == pytest.approx(sharp.flux, rel=0.25)
    assert np.hypot(wide.x - side / 2, wide.y - side / 2) < 6


@pytest.mark.parametrize("slope_counts", [0, 5, 200])
@pytest.mark.parametrize("noise_counts", [0.2, 1, 8])
def test_noise_a_slope_and_a_clump_of_hot_pixels_are_no_spot(slope_counts, noise_counts):
    frame = np.random.default_rng(0).normal(20, noise_counts, (160, 160)) + np.linspace(0, slope_counts, 160)
    frame[40:42, 50] = 3000
    assert locate(np.round(frame).astype(np.uint16), SAMPLING) is None
