"""A spatial light modulator, from a bare bench file to a sharp spot. See docs/modulator.md.

python -m benchmarks.modulator [PART ...] [--seeds N] [--first-seed N] [--quick]
"""

import argparse
import sys
import time
import warnings
from dataclasses import dataclass, replace

import numpy as np

from aosense.control import Frame, Loop
from aosense.control.registry import open_devices
from aosense.errors import InputError
from aosense.io.bench_file import load_bench
from aosense_calibration import calibrate
from tests.lab_bench import LabBench

STEPS = 3
VARIANTS = {
    "zero order in the middle of the sensor": {"spot_offset": (2.3, -1.6)},
    "zero order beside the sensor": {"spot_offset": (-130, 20)},
    "small beam, off centre": {"beam_radius": 0.15, "beam_offset": 0.5, "sensor": (400, 400)},
    "overfilled panel": {"beam_radius": 3.0},
    "beam cut by an iris": {"beam_radius": 0.6, "iris": 0.35, "sensor": (256, 256)},
    "1.2 pixels per wavelength/D": {"focal_length_m": 0.105},
    "11 pixels per wavelength/D": {"focal_length_m": 1.0, "sensor": (700, 700), "spot_offset": (-150, -90)},
    "8 waves of backplane": {"backplane_waves": 8, "sensor": (256, 256)},
    "depth 1.7 waves, not linear": {"phase_depth": 1.7, "phase_bow": 0.4},
    "shaky table": {"vibration": 0.4},
}


@dataclass
class Outcome:
    strehl: float = 0.0
    reported: float = 0.0
    frames: int = 0
    computing_s: float = 0.0
    ok: bool = False


def corrected(config, devices, strehl):
    """Calibrate, make three corrections and measure once more. The devices' own time is left out."""
    outcome = Outcome()

    def untimed(work):
        def run(*arguments):
            began = time.process_time()
            try:
                return work(*arguments)
            finally:
                outcome.computing_s -= time.process_time() - began

        return run

    def count(event):
        outcome.frames += isinstance(event, Frame)

    devices.camera._grab, devices.modulator._show = map(
        untimed, (devices.camera._grab, devices.modulator._show)
    )
    began = time.process_time()
    try:
        with Loop(config, devices=devices) as loop:
            loop.listen(count)
            calibrate(loop)
            loop.close_loop()
            last = [loop.tick(correct=done < STEPS) for done in range(STEPS + 1)][-1]
    except InputError as error:
        print(f"  refused: {error}")
        return outcome
    outcome.computing_s += time.process_time() - began
    outcome.strehl, outcome.ok = strehl(), bool(last and last.ok)
    outcome.reported = last.result.strehl if outcome.ok else np.nan
    return outcome


def show(title, outcomes, least):
    strehls, frames = [each.strehl for each in outcomes], [each.frames for each in outcomes]
    passed = sum(each.strehl >= least and each.ok for each in outcomes)
    print(
        f"{title}: {passed} of {len(outcomes)} ok at {least} or more; "
        f"Strehl median {np.median(strehls):.3f}, worst {min(strehls):.3f}; "
        f"frames median {np.median(frames):.0f}, most {max(frames)}; "
        f"reported at most {max(each.reported - each.strehl for each in outcomes):+.3f} off; "
        f"computing median {np.median([each.computing_s for each in outcomes]):.1f} s",
        flush=True,
    )


def on_slmsuite(seed, **changes):
    from tests.slmsuite_bench import SlmsuiteBench

    bench = SlmsuiteBench(seed, **changes)
    outcome = corrected(bench.config(), bench.devices(), bench.strehl)
    return replace(outcome, frames=bench.frames)


def on_simulator(seed, focal_length_m=0.2, **changes):
    config = load_bench("modulator").with_simulation(seed=seed, **changes)
    config = replace(config, modulator=replace(config.modulator, focal_length_m=focal_length_m))
    devices = open_devices(config)
    return corrected(config, devices, devices.truth.strehl)


def slmsuite(seeds):
    show("slmsuite's simulator, 12 bits with noise", [on_slmsuite(seed) for seed in seeds], 0.97)


def eight_bits(seeds):
    """The camera that slmsuite simulates by default. It cuts off whatever is below one count."""
    show("slmsuite's simulator, 8 bits", [on_slmsuite(seed, bits=8, read_counts=0) for seed in seeds], 0.97)


def drawn(seeds):
    benches = (LabBench(seed) for seed in seeds[: max(len(seeds) // 2, 1)])
    show("Benches drawn at random", [corrected(b.config(), b.devices(), b.strehl) for b in benches], 0.95)


def simulator(seeds):
    show("The built-in bench", [on_simulator(seed) for seed in seeds], 0.95)


def variants(seeds):
    for title, changes in VARIANTS.items():
        show(
            f"  {title}", [on_simulator(seed, **changes) for seed in seeds[: max(len(seeds) // 20, 1)]], 0.95
        )


def size(seeds):
    changes = {"panel": (1920, 1200), "panel_pitch_m": 8e-6, "sensor": (2448, 2048), "focal_length_m": 0.3}
    show("1920 x 1200, with a 5-megapixel camera", [on_simulator(seeds[0], **changes)], 0.95)
    if sys.platform == "win32":
        import psutil

        peak = psutil.Process().memory_info().peak_wset
    else:
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"  The process's memory, simulator included, peaked at {peak / 1e9:.2f} GB.")


def peer(seeds):
    """slmsuite's own calibration. It is given the true map to the camera, and an exposure that suits it."""
    from slmsuite.hardware.cameraslms import FourierSLM

    from tests.slmsuite_bench import SlmsuiteBench

    seeds = seeds[: max(len(seeds) // 10, 1)]
    show("aosense", [on_slmsuite(seed, sensor=(640, 480)) for seed in seeds], 0.97)
    for superpixel in (32, 20):
        strehls, frames = [], []
        for seed in seeds:
            bench = SlmsuiteBench(seed, sensor=(640, 480))
            system = FourierSLM(bench.camera, bench.slm)
            system.fourier_calibrate_analytic(bench.to_camera, bench.zero_order)
            # Two superpixels in the middle of the beam, in phase, then fill 80 % of the camera's range.
            peak = (2 * superpixel**2 * bench.amplitude.max() / (2.5 * 320)) ** 2 * bench.camera.gain
            bench.camera.set_exposure(0.8 * 4095 / peak)
            place = bench.zero_order + np.array([[160], [90]])
            system.wavefront_calibrate_superpixel(place, superpixel, plot=-1)
            best = 0.0
            for r2_threshold in (0.5, 0.9):
                for smooth in (False, 2, True):
                    system.wavefront_calibration_superpixel_process(smooth=smooth, r2_threshold=r2_threshold)
                    bench.slm.set_phase(None)
                    best = max(best, bench.strehl())
            strehls.append(best)
            frames.append(bench.frames)
        print(
            f"slmsuite, superpixels of {superpixel}: Strehl median "
            f"{np.median(strehls):.3f}, worst {min(strehls):.3f}; frames median {np.median(frames):.0f}",
            flush=True,
        )


PARTS = {part.__name__: part for part in (size, slmsuite, eight_bits, simulator, drawn, variants, peer)}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--quick", action="store_true", help="two seeds")
    args = parser.parse_args(arguments)
    warnings.filterwarnings("ignore", "cupy is not installed")
    for name in args.parts or PARTS:
        PARTS[name](range(args.first_seed, args.first_seed + (2 if args.quick else args.seeds)))


if __name__ == "__main__":
    main()
