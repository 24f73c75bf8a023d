"""`aosense estimate` on a large stack, on files that it must refuse, and on a batch.

python -m benchmarks.files [--quick]
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from astropy.io import fits

from aosense import InputError
from aosense.io.stacks import read_stack
from tests.io.forms import save
from tests.reference import reference_case

OPTICS = ["--wavelength", "635nm", "--f-number", "20", "--pixel", "5.86um"]
FORMS = ("bzero.fits", "float.fit", "planes.fits", "lzw.tif", "nested.h5", "v5.mat", "tiff frames µ")


def estimate(*words: object) -> tuple[float, float]:
    """Seconds from start to exit, and the peak resident megabytes of the main process."""
    command = [sys.executable, "-m", "aosense", "estimate", *OPTICS, *map(str, words)]
    began, peak = time.perf_counter(), 0
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.005)
    if process.returncode:
        raise RuntimeError(process.stderr.read().decode())
    return time.perf_counter() - began, peak / 1e6


def large_stack(folder: Path, side: int) -> None:
    defocus_m = np.linspace(-300e-9, 300e-9, 25)
    spot, _ = reference_case(0, photons=3e5, defocus_m=defocus_m)
    rng = np.random.default_rng(0)
    frames = np.array([np.round(rng.normal(100, 3, (side, side))).astype(np.uint16) for _ in spot])
    frames[:, 100:164, 150:214] = np.round(spot + 100)
    planes = "--defocus=" + ",".join(f"{metres * 1e9:.3f}nm" for metres in defocus_m)
    print(f"25 x {side} x {side}, {frames.nbytes / 1e6:.0f} MB as uint16")
    print(f"{'form':<16}{'estimate s':>11}{'peak MB':>9}{'refusal of half the file, ms':>30}")
    for name in FORMS:
        path = save(name, folder, frames)
        seconds, megabytes = estimate(path, planes)
        refusal = "-" if path.is_dir() else f"{1e3 * refusal_of_half(path):.1f}"
        print(f"{name:<16}{seconds:>11.1f}{megabytes:>9.0f}{refusal:>30}", flush=True)
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def refusal_of_half(path: Path) -> float:
    with path.open("r+b") as file:
        file.truncate(path.stat().st_size // 2)
    with suppress(InputError):  # imports the reader
        read_stack(path)
    began = time.perf_counter()
    try:
        read_stack(path)
    except InputError:
        return time.perf_counter() - began
    raise RuntimeError(f"half of {path.name} was accepted")


def batch(folder: Path, count: int) -> None:
    stacks = [np.round(reference_case(seed, photons=5e5)[0] + 100).astype(np.uint16) for seed in range(10)]
    for number in range(count):
        fits.writeto(folder / f"{number}.fits", stacks[number % len(stacks)])
    common = (folder, "--defocus=-150nm,0nm,150nm", "--csv", folder / "table.csv")
    print(f"\n{count} stacks of 3 x 64 x 64, start-up included")
    for words in (("--jobs", 1, "--overwrite"), ("--jobs", 2, "--overwrite"), ("--resume",)):
        seconds, megabytes = estimate(*common, *words)
        title = " ".join(map(str, words[:2]))
        print(f"{title:<10}{seconds:>7.1f} s{count / seconds:>8.1f} stacks/s{megabytes:>6.0f} MB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    with tempfile.TemporaryDirectory() as folder:
        large_stack(Path(folder), 256 if quick else 2048)
        batch(Path(folder), 40 if quick else 2000)


if __name__ == "__main__":
    main()
