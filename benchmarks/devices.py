"""The simulated bench: the cost of a frame, its accuracy, and the range of its Strehl ratios."""

import argparse
import time

import numpy as np

from aosense.control.devices import Region
from aosense.control.registry import open_devices
from aosense.io.bench_file import load_bench
from aosense_drivers.simulated import pupil
from aosense_drivers.simulated.propagation import Propagator
from tests import reference


def cpu_ms(work, repeats):
    work()
    started = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - started) / repeats * 1e3


def frame_ms(side, repeats, moving=True):
    bench = open_devices(load_bench("demo").with_simulation(sensor=(2048, 2048)))
    bench.camera.set_region(Region((2048 - side) // 2, (2048 - side) // 2, side, side))

    def frame():
        if moving:
            bench.mirror.send(np.zeros(97))
        bench.camera.grab()

    return cpu_ms(frame, repeats)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    repeats, seeds = (10, 5) if parser.parse_args().quick else (100, 200)

    zernike_nm = reference.draw_aberration(np.random.default_rng(0))
    opd_m = reference.opd_map_m(zernike_nm)
    for title, milliseconds in (
        ("64 x 64 through poppy.OpticalSystem", cpu_ms(lambda: reference.render(opd_m), 10)),
        ("64 x 64 after a move", frame_ms(64, repeats)),
        ("64 x 64 with nothing moved", frame_ms(64, repeats, moving=False)),
        ("2048 x 2048 after a move", frame_ms(2048, repeats)),
    ):
        print(f"{title:38}{milliseconds:6.1f} ms of CPU")

    ours_m = sum(nm * 1e-9 * pupil.mode(noll) for noll, nm in zernike_nm.items())
    ours, theirs = (
        Propagator(load_bench("sim").optics).image(ours_m, (-31.5, 64), (-31.5, 64)),
        reference.render(opd_m),
    )
    print(f"distance from poppy.OpticalSystem: {np.linalg.norm(ours - theirs) / np.linalg.norm(theirs):.2%}")

    for name in ("demo", "sim"):
        truths = (open_devices(load_bench(name).with_simulation(seed=seed)).truth for seed in range(seeds))
        start, best = np.array([(truth.strehl(), truth.best_strehl()) for truth in truths]).T
        print(
            f"{name}, {seeds} seeds: Strehl starts at {start.min():.3f} to {start.max():.3f}; "
            f"the best is {best.min():.3f} to {best.max():.3f}, median {np.median(best):.3f}"
        )


if __name__ == "__main__":
    main()
