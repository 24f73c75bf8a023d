"""How late the window's event loop runs while the loop is closed, and how fast Stop and closing are.

    xvfb-run -s "-screen 0 1366x768x24" python -m benchmarks.gui [--quick]

A timer asks to be called every 5 ms. The delay is the time from any moment to its next call.
Other programs add to it, so run this on a quiet machine. The CPU time does not depend on them.
"""

import argparse
import time
from dataclasses import replace

import numpy as np
import psutil
from PySide6.QtCore import Qt, QTimer

from aosense.control import Region
from aosense.io.bench_file import load_bench
from aosense.service import connect
from aosense_gui import app
from tests.gui.harness import Operator, pause

PERIOD_S = 0.005


def show(label, seconds):
    calls = []
    timer = QTimer(interval=round(1e3 * PERIOD_S), timerType=Qt.TimerType.PreciseTimer)
    timer.timeout.connect(lambda: calls.append((time.perf_counter(), time.thread_time())))
    timer.start()
    pause(seconds)
    timer.stop()
    times, worked = np.array(calls).T
    # From each millisecond, so that a long freeze is not a single sample.
    moments = np.arange(times[0], times[-1], 1e-3)
    median, p99, worst = 1e3 * np.percentile(times[np.searchsorted(times, moments)] - moments, [50, 99, 100])
    print(f"{label:<30} delay: median {median:.1f} ms, p99 {p99:.1f} ms, worst {worst:.1f} ms")
    print(
        f"{'':<30} Qt thread: {np.ptp(worked) / np.ptp(times):.0%} of a core, at most "
        f"{1e3 * np.diff(worked).max():.1f} ms of CPU between two calls"
    )


def closed_loop(side, seconds):
    bench = load_bench("demo").with_simulation(sensor=(max(side, 256),) * 2, aberration_rad=0.7, max_strehl=1)
    if side > 64:
        bench = replace(bench, camera=replace(bench.camera, region=Region(0, 0, side, side)))
    with connect() as client, app.open_window(client, bench) as window:
        window.resize(1366, 768)
        me = Operator(window, patience_s=300)
        me.skip_calibration()
        me.do("loop")
        me.readings(3)
        steps, memory = len(me.session.readings.history), psutil.Process().memory_info().rss
        show(f"{side} x {side}, loop closed", seconds)
        assert me.view.closed and me.view.reading.ok and me.view.picture.region.width == side, me.banner
        grown_mb = (psutil.Process().memory_info().rss - memory) / 1e6
        rate = (len(me.session.readings.history) - steps) / seconds
        print(f"{'':<30} {rate:.1f} steps/s, memory {grown_mb:+.0f} MB")
        began = time.perf_counter()
        me.do("stop")
        print(f"{'':<30} Stop: the bench was idle after {time.perf_counter() - began:.2f} s")
        me.do("loop")
        me.readings(1)
        began = time.perf_counter()
    left = psutil.Process().children(recursive=True)
    print(f"{'':<30} closing took {time.perf_counter() - began:.2f} s and left {len(left)} processes")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    seconds = 6 if parser.parse_args().quick else 30
    print(f"Qt platform: {app.application().platformName()}")
    show("no window", seconds / 3)
    for side in (64, 2048):
        closed_loop(side, seconds)


if __name__ == "__main__":
    main()
