from contextlib import ExitStack, suppress

import pytest

from aosense import DeviceError
from aosense.control import Loop
from aosense.io.bench_file import load_bench
from aosense.io.calibrations import save_calibration
from tests.loop.doubles import BENCH, Rig, bench, true_calibration


@pytest.fixture
def rig():
    def end(loop):
        with suppress(DeviceError):
            loop.shut_down()

    with ExitStack() as stack:

        def make(config=None, **arguments):
            made = Rig(config or bench(), **arguments)
            stack.callback(end, made.loop)
            return made

        yield make


@pytest.fixture
def lab(tmp_path, monkeypatch):
    """A folder with a bench that has no stage, and its calibration."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bench.toml").write_text(BENCH, encoding="utf-8")
    with Loop(load_bench(tmp_path / "bench.toml")) as loop:
        calibration = true_calibration(loop.bench.identity, loop.bench.devices.mirror)
    (tmp_path / "calibrations").mkdir()
    save_calibration(calibration, tmp_path / "calibrations" / "calibration-20260101T000000Z.fits")
    return tmp_path
