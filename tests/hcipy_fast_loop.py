"""A Shack-Hartmann loop on hcipy, run freely in a process of its own, with pyshmem streams to the outside.

Its sensor and the science camera share a mirror and a slowly swinging aberration. The bench's own 1 rad lies
before the camera alone. Only reports read the stream `truth`: the last frame's Strehl ratio, and the best.
"""

import subprocess
import sys
import threading
import uuid
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import tomlkit

ROOT = Path(__file__).resolve().parents[1]
STREAMS = ("frames", "reference", "slopes", "truth")
LENSLETS, GAIN, STEPS_A_FRAME = 12, 0.7, 2
SCALE = 0.5  # the fast loop's command at aosense's command of 1


def shack_hartmann(amplitude):
    """Returns the function from a map of OPD to centroids."""
    import hcipy

    from tests.hcipy_bench import PUPIL_SAMPLES, WAVELENGTH_M

    diameter_m = 5e-3
    grid = hcipy.make_pupil_grid(PUPIL_SAMPLES, diameter_m)
    f_number = 2.5 * diameter_m / PUPIL_SAMPLES / WAVELENGTH_M  # spots of 2.5 samples
    optics = hcipy.SquareShackHartmannWavefrontSensorOptics(grid, f_number, LENSLETS, diameter_m)
    lenslet = np.asarray(optics.micro_lens_array.mla_index, int)
    light = np.bincount(lenslet, amplitude.ravel() ** 2)
    lit = light > 0.1 * light.max()

    def slopes_of(opd_m):
        field = hcipy.Field((amplitude * np.exp(2j * np.pi / WAVELENGTH_M * opd_m)).ravel(), grid)
        image = np.asarray(optics(hcipy.Wavefront(field, WAVELENGTH_M)).power)
        flux = np.bincount(lenslet, image)[lit]
        return np.concatenate([np.bincount(lenslet, image * axis)[lit] / flux for axis in grid.coords]) * 1e6

    return slopes_of


def serve(prefix, folder, seed):
    import pyshmem

    from tests import hcipy_bench
    from tests.hcipy_devices import Rig

    hcipy_bench.TRAITS["unseen"] = replace(hcipy_bench.TRAITS["ordinary"], aberration_rad=1.0)
    rig = Rig("unseen", seed)
    bench, influences_m = rig.bench, np.array(rig.surface.influences_m)
    slopes_of = shack_hartmann(bench.amplitude)
    flat = slopes_of(0.0)
    interaction = np.array([(slopes_of(0.02 * shape) - flat) / 0.02 for shape in influences_m]).T
    control = np.linalg.pinv(interaction, 0.01)
    np.save(folder / "interaction.npy", interaction)
    # The mirror's response, for a test that has no time to calibrate
    made_m = np.tensordot((control @ interaction).T, influences_m, 1)
    lit, weights = bench.amplitude > 0, bench.amplitude[bench.amplitude > 0]
    modes = np.array([bench.mode(noll)[lit] for noll in range(1, 67)])
    response_m = np.linalg.solve(modes * weights @ modes.T, modes * weights @ made_m[:, lit].T)
    np.save(folder / "response.npy", SCALE * response_m[1:])

    first = bench.frame(), flat, flat, np.array([bench.strehl(), rig.best_strehl()])
    streams = {}
    for name, value in zip(STREAMS, first, strict=True):
        streams[name] = pyshmem.create(
            f"{prefix}_{name}", shape=value.shape, dtype=value.dtype, auto_unlink=True
        )
        streams[name].write(value)
    ended = threading.Event()
    threading.Thread(target=lambda: (sys.stdin.read(), ended.set()), daemon=True).start()
    print("ready", flush=True)
    swing_m = 0.4 * hcipy_bench.M_PER_RAD * (bench.mode(5) + bench.mode(8))
    command = np.zeros(len(influences_m))
    for step in count():
        opd_m = np.tensordot(command, influences_m, 1) + swing_m * np.cos(step / 50)
        if step % STEPS_A_FRAME == 0:
            streams["truth"].write(np.array([bench.strehl(opd_m), first[-1][1]]))
            streams["frames"].write(bench.frame(opd_m))
        reference, slopes = streams["reference"].read(), slopes_of(opd_m)
        command = np.clip(command - GAIN * control @ (slopes - reference), -1, 1)
        streams["slopes"].write(slopes)
        if ended.is_set():
            return


@contextmanager
def fast_loop(folder, seed=0):
    """Starts the process. Yields a bench file that works behind it, its streams by name, and the process."""
    import pyshmem

    from tests.hcipy_mirrors import layout

    prefix = f"aosense_test_{uuid.uuid4().hex[:8]}"
    settings = {"stream": f"{prefix}_reference", "interaction_file": "interaction.npy", "scale": SCALE}
    document = {
        "optics": {"wavelength": "633nm", "f_number": 30, "pixel_size": "6.9um"},
        "camera": {"driver": "pyshmem", "settings": {"stream": f"{prefix}_frames", "saturation": 4095}},
        "mirror": {
            "driver": "slopes",
            "layout": layout("plate").tolist(),
            "settings": settings | {"loop_stream": f"{prefix}_slopes", "settle_steps": 4},
        },
    }
    (folder / "bench.toml").write_text(tomlkit.dumps(document), encoding="utf-8")
    command = [sys.executable, "-m", "tests.hcipy_fast_loop", prefix, str(folder), str(seed)]
    streams = {}
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline().strip() == b"ready"
            streams = {name: pyshmem.open(f"{prefix}_{name}") for name in STREAMS}
            yield folder / "bench.toml", streams, process
        finally:
            process.kill()
            for stream in streams.values():
                stream.close()
            for name in (*STREAMS, "reference_aosense"):
                with suppress(FileNotFoundError):
                    pyshmem.unlink(f"{prefix}_{name}")


if __name__ == "__main__":
    serve(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))
