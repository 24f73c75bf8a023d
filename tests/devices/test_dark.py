"""No dark with light in it is accepted, and no flaw of a camera is taken for light."""

import ctypes
import io
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from aosense import InputError
from aosense.cli import running
from aosense.cli.waiting import is_terminal
from aosense.control import Loop
from aosense.control.config import EstimatorConfig
from aosense.io.bench_file import load_bench
from aosense_calibration import take_dark
from aosense_calibration.darkness import holds_light

SMALL = {"sensor": (64, 64), "spot_offset": (0, 0)}
PANEL = {"panel": (128, 80), "panel_pitch_m": 100e-6}


def bench(name="ordinary", **settings):
    config = load_bench(name).with_simulation(**SMALL | PANEL | settings)
    return replace(config, estimator=EstimatorConfig(scene="extended")) if "scene" in settings else config


LIT = {
    "spot": bench(),
    "faint spot": bench(photons_per_s=1e5),
    "wide spot": bench("far", photons_per_s=2e6),
    "glare": bench(photons_per_s=1e11),
    "modulator": bench("modulator"),
    "faint modulator": bench("modulator", photons_per_s=3e5),
    **{scene: bench(scene=scene) for scene in ("cells", "fibres", "beads", "stripes", "blank")},
    "faint haze": bench(scene="cells", haze=0.9, scene_brightness=5e-4),
}


@pytest.mark.parametrize("name", LIT)
def test_a_dark_is_refused_until_the_beam_is_blocked(name):
    with Loop(LIT[name]) as loop:
        devices, exposure_s = loop.bench.devices, loop.bench.exposure_s
        devices.camera.set_shutter = None
        if devices.modulator:
            devices.modulator.show(np.pi * (np.indices(devices.modulator.shape)[1] // 8 % 2))
        with pytest.raises(InputError, match="light still reached"):
            take_dark(loop, lambda request: True)
        assert not loop.state.has_dark
        devices.truth.set_fault("blocked_beam")
        dark = take_dark(loop, lambda request: True)
        assert np.median(dark.counts) == pytest.approx(20, abs=0.2)
        assert dark.exposure_s == devices.camera.exposure_s == exposure_s and loop.state.has_dark


Y, X = np.indices((64, 64)) / 64
GLOW = np.exp(-(X**2 + Y**2) / 0.1)
FIXED = np.random.default_rng(0).normal(size=(64, 64))
HOT = 3000.0 * ((FIXED > 2.5) | (np.roll(FIXED, 1, 1) > 3))
FLAWS = {
    "none": {},
    "hot pixels, some in pairs": {"electrons": HOT},
    "hot pixels that saturate": {"electrons": 10 * HOT},
    "a hot column": {"black": 100 + 300 * (X == 0.5)},
    "row noise": {"row_noise": 10},
    "a slope": {"black": 100 + 200 * X + 100 * Y},
    "a hump": {"black": 100 + 100 * np.exp(-((X - 0.5) ** 2 + (Y - 0.4) ** 2) / 0.1)},
    "four taps": {"black": 100 + 60 * (X > 0.5) + 90 * (Y > 0.5), "read_noise": 2 + 0.4 * (X > 0.5)},
    "bands": {"black": 100 + 30 * np.repeat(FIXED[0, ::4], 4)},
    "each pixel's own offset": {"black": 100 + 15 * FIXED},
    "a level that is cut off at zero": {"black": 30 * X - 5},
    "a level of zero": {"black": 0},
    "no noise": {"black": 10 + 20 * X, "read_noise": 0},
    "an amplifier's glow": {"electrons": 60 * GLOW, "exposure_s": 1},
    "the room's even glow": {"electrons": 200},
}


def burst(seed, count=32, electrons=0, black=100, read_noise=2, row_noise=0, exposure_s=0.01):
    rng, shape = np.random.default_rng(seed), (count, 64, 64)
    noise = read_noise * rng.normal(size=shape) + row_noise * rng.normal(size=(count, 64, 1))
    frames = np.clip(np.rint(black + rng.poisson(electrons, shape) + noise), 0, 4095)
    return frames.astype(np.float32), 4095, 2.2, exposure_s


@pytest.mark.parametrize("count", [8, 32])
@pytest.mark.parametrize("name", FLAWS)
def test_a_cameras_flaws_are_not_light_and_do_not_hide_it(name, count):
    flaws = FLAWS[name]
    spot = 1000 * np.exp(-((X - 0.3) ** 2 + (Y - 0.6) ** 2) / 0.001)
    for seed in range(3):
        assert not holds_light(*burst(seed, count, **flaws))
        assert holds_light(*burst(seed, count, **flaws | {"electrons": flaws.get("electrons", 0) + spot}))
        if "room" not in name:
            brief = burst(9, 8, **flaws | {"electrons": 0.01 * flaws.get("electrons", 0)})[0]
            assert not holds_light(*burst(seed, count, **flaws), brief)


def test_a_large_sensor_whose_pixels_each_have_their_own_noise_is_dark():
    rng = np.random.default_rng(0)
    read_noise = 2 * rng.lognormal(0, 0.35, (600, 800))
    frames = 100 + np.linspace(0, 80, 800) + read_noise * rng.normal(size=(8, 600, 800))
    assert not holds_light(np.rint(frames).astype(np.float32), 4095, 2.2, 0.01)


def test_light_in_one_frame_and_light_without_noise_are_found():
    frames, *camera = burst(0)
    frames[0] += 1000 * GLOW
    assert holds_light(frames, *camera)
    assert holds_light(np.array([10 + 50 * np.exp(-((X - 0.5) ** 2 + (Y - 0.5) ** 2) / 0.001)] * 8), *camera)


class Nul(io.StringIO):
    """As Windows gives it: empty, and a character device."""

    def isatty(self):
        return True

    def fileno(self):
        return 0


@pytest.mark.parametrize("has_console", [False, True])
def test_on_windows_only_a_console_is_a_terminal(monkeypatch, has_console):
    kernel = SimpleNamespace(GetConsoleMode=lambda handle, mode: has_console and handle.value == 44)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel), raising=False)
    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(get_osfhandle={0: 44}.get))
    monkeypatch.setattr("aosense.cli.waiting.sys", SimpleNamespace(platform="win32"))
    assert is_terminal(Nul()) == has_console and not is_terminal(io.StringIO()) and not is_terminal(None)


def test_the_end_of_the_input_does_not_say_that_the_beam_is_blocked(monkeypatch):
    monkeypatch.setattr(sys, "stdin", Nul())
    monkeypatch.setattr("aosense.cli.waiting.is_terminal", lambda stream: True)
    monkeypatch.setattr("aosense_calibration.calibrate", lambda loop, show, ask, *_: take_dark(loop, ask))
    with Loop(bench()) as loop:
        loop.bench.devices.camera.set_shutter = None
        assert running.calibrate_with_progress(loop, quick=True) is None
