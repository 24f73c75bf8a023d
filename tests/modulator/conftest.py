from dataclasses import replace

import pytest

from aosense.control import Loop
from aosense.io.bench_file import load_bench
from aosense_calibration import calibrate, prepare, store


def small_bench(seed=1, **changes):
    """The built-in bench, with fewer and larger pixels on its panel."""
    return load_bench("modulator").with_simulation(
        seed=seed, panel=(256, 160), panel_pitch_m=50e-6, **changes
    )


def with_modulator(config, **changes):
    return replace(config, modulator=replace(config.modulator, **changes))


@pytest.fixture(scope="session")
def calibrated(tmp_path_factory):
    """The small bench, whose folder holds a calibration; and that calibration."""
    config = replace(small_bench(), folder=tmp_path_factory.mktemp("modulator"))
    with Loop(config) as loop:
        calibration = calibrate(loop)
    store(calibration, config.folder)
    return config, calibration


@pytest.fixture
def loop(calibrated):
    with Loop(calibrated[0]) as opened:
        prepare(opened)
        yield opened
