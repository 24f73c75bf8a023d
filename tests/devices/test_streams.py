"""The drivers on shared-memory streams, and the loop behind a real second process."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from aosense import DeviceError, InputError
from aosense.control import Calibration, Loop, LoopConfig
from aosense.control.layouts import layout_positions
from aosense.io.bench_file import load_bench
from tests.devices.rigs import FastLoop, Stream, open_driver
from tests.hcipy_fast_loop import fast_loop

pytest.importorskip("pyshmem", reason="pyshmem is not installed (the pyshmem extra)")


def test_the_error_that_only_the_camera_sees_is_removed_behind_a_shack_hartmann_loop(tmp_path):
    with fast_loop(tmp_path) as (path, streams, process):
        reference, (before, best) = streams["reference"].read(), streams["truth"].read()
        settings = LoopConfig(in_focus=True, never_leave_focus=True)
        with pytest.raises(DeviceError, match="the program that made it has ended"):  # noqa: SIM117
            with Loop(replace(config := load_bench(path), loop=settings)) as loop:
                bench, response_m = loop.bench, np.load(tmp_path / "response.npy")
                loop.use_calibration(
                    Calibration(
                        identity=bench.identity,
                        response_m=response_m,
                        positions=np.array(config.mirror.layout),
                    )
                )
                loop.close_loop()
                assert [loop.tick() for _ in range(14)][-1].ok
                assert before < 0.5 and streams["truth"].read()[0] > 0.96 * best
                assert not np.allclose(streams["reference"].read(), reference)
                process.kill()
                process.wait()
                bench.devices.mirror._timeout_s = bench.devices.camera._timeout_s = 0.05
                loop.tick()
        assert np.array_equal(streams["reference"].read(), reference), "restored, even after an error"


@pytest.fixture
def loop(tmp_path):
    made = FastLoop(tmp_path)
    yield made
    made.stream.remove()


def send_and_be_killed(loop):
    script = (
        "import os, numpy as np; from aosense_drivers.streams import StreamSlopes\n"
        f"StreamSlopes({loop.stream.name!r}, {str(loop.file)!r}, np.eye(9, 2)).send(np.full(9, 0.5))\n"
        "os._exit(1)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 1


def test_the_reference_comes_back_after_a_program_was_killed(loop):
    send_and_be_killed(loop)
    np.testing.assert_allclose(loop.held(scale=1), 0.5, atol=1e-5)
    mirror = loop.open()
    with pytest.raises(DeviceError, match="already, in process"):
        loop.open()
    mirror.close()
    assert np.array_equal(loop.stream.handle.read(), loop.reference)


def test_a_reference_that_another_program_sets_is_not_overwritten(loop):
    mirror = loop.open()
    mirror.send(np.full(9, 0.2))
    loop.stream.handle.write(2 * loop.reference)
    with pytest.raises(DeviceError, match="another program has changed"):
        mirror.send(np.zeros(9))
    mirror.close()
    assert np.array_equal(loop.stream.handle.read(), 2 * loop.reference)


@pytest.mark.parametrize("noticed", ["by a command", "on closing", "after a kill"])
@pytest.mark.parametrize(
    ("on_top", "size", "taken_out", "words"),
    [
        (True, 0.1, True, "is taken out"),
        (False, 0.1, False, "overwritten"),
        (True, 9, False, "could not take"),
    ],
)
def test_the_offset_is_taken_out_of_another_programs_slopes_or_that_is_said(
    loop, caplog, noticed, on_top, size, taken_out, words
):
    if noticed == "after a kill":
        send_and_be_killed(loop)
    else:
        (mirror := loop.open()).send(np.full(9, 0.2))
    theirs = (loop.stream.handle.read() if on_top else loop.reference) + np.float32(size)
    loop.stream.handle.write(theirs)
    if noticed == "after a kill":
        mirror = loop.open()
        assert words in caplog.text
    else:
        for _ in range(1 if noticed == "on closing" else 2):
            with pytest.raises(DeviceError, match=f"another program has changed.*{words}"):
                mirror.close() if noticed == "on closing" else mirror.send(np.zeros(9))
    mirror.close()
    loop.open().close()
    left = loop.reference + size if taken_out else theirs
    np.testing.assert_allclose(loop.stream.handle.read(), left, atol=1e-5)


def test_streams_that_do_not_suit_are_named_and_left_alone(loop):
    counts = Stream(np.zeros(7, np.int16))
    try:
        for kind, driver, settings, error, words in (
            (
                "camera",
                "pyshmem",
                {"stream": f"{counts.name}_none", "saturation": 9},
                DeviceError,
                "no stream",
            ),
            ("camera", "pyshmem", {"stream": counts.name, "saturation": 9}, InputError, "not an image"),
            ("mirror", "pyshmem", {"stream": counts.name}, InputError, "int16, not float32"),
            (
                "mirror",
                "pyshmem",
                {"stream": loop.stream.name},
                InputError,
                "20 values, but the layout has 3",
            ),
            (
                "mirror",
                "slopes",
                {"stream": loop.stream.name, "interaction_file": loop.file},
                InputError,
                "9 x 20",
            ),
        ):
            layout = {"positions": layout_positions([3])} if kind == "mirror" else {}
            with pytest.raises(error, match=words):
                open_driver(kind, driver, **settings, **layout)
    finally:
        counts.remove()
    assert loop.stream.handle.count == 1


def test_a_stream_keeps_its_shape_when_reopened_and_an_offset_does_not(loop):
    settings = {"stream": loop.stream.name, "positions": layout_positions([10, 10])}
    for reopen in (loop.open, lambda: open_driver("mirror", "pyshmem", **settings)):
        mirror = reopen()
        mirror.send(np.full(len(mirror.positions), 0.5))
        sent = loop.stream.handle.read()
        mirror.close()
        mirror = reopen()
        assert np.array_equal(loop.stream.handle.read(), sent) == mirror.keeps_shape_when_reopened
        mirror.close()
