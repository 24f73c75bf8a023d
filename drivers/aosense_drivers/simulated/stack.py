"""One stack from the simulated bench, with its mirror at rest."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aosense.checks import integer_within, number_within
from aosense.control.config import BenchConfig, SimulationConfig
from aosense_drivers.simulated.bench import SimulatedBench

_TILT_RAD = 0.3
_EXPOSURE_S = 0.01


class SimulatedStack(NamedTuple):
    """detector: the camera's true gain, read_noise, bias and saturation."""

    frames: np.ndarray
    detector: dict[str, Any]
    zernike_nm: dict[int, float]
    strehl: float


def simulate_stack(
    setup: Any,
    seed: int,
    aberration_rad: float,
    zernike_m: Mapping[int, float],
    photons: float,
    size: int | None,
) -> SimulatedStack:
    """Frames for the optics, planes and detector of an estimator's `setup`."""
    optics, photons = setup.optics, number_within(photons, "photons", 0.0, 1e12)
    sampling = optics.pixels_per_lambda_d
    size = max(64, 16 * round(30 * sampling / 16)) if size is None else integer_within(size, "size", 16, 4096)
    # Unless told otherwise, the gain keeps a perfect spot within 16 bits.
    brightest = photons * min(np.pi / 4 / sampling**2, 1)
    detector = {
        "gain": float(math.ceil(brightest / 60_000) or 1),
        "read_noise": 3.0,
        "bias": 100.0,
        "saturation": 65535.0,
    }
    detector |= {
        name: value for name in detector if (value := getattr(setup.detector, name, None)) is not None
    }
    detector["saturation"] = min(math.ceil(detector["saturation"]), 65535)
    settings = SimulationConfig(
        seed=seed,
        aberration_rad=aberration_rad,
        zernike_m=zernike_m,
        sensor=(size, size),
        photons_per_s=photons / _EXPOSURE_S,
        gain=detector["gain"],
        read_noise=detector["read_noise"],
        bias=detector["bias"],
    )
    bench = SimulatedBench(BenchConfig(optics=optics, simulation=settings))
    bench.camera.set_exposure(_EXPOSURE_S)
    bench.camera.saturation = int(detector["saturation"])
    if aberration_rad:
        tip_m, tilt_m = np.random.default_rng(seed).normal(0, _TILT_RAD * optics.wavelength / (2 * np.pi), 2)
        bench.truth.inject({2: tip_m, 3: tilt_m})
    zernike_nm, strehl = bench.truth.zernike_nm(max([37, *zernike_m])), bench.truth.strehl()
    frames = [_plane(bench, setup, plane) for plane in range(setup.planes)]
    return SimulatedStack(np.array(frames), detector, zernike_nm, strehl)


def _plane(bench: SimulatedBench, setup: Any, plane: int) -> np.ndarray:
    if setup.z is not None:
        bench.stage.move_to(setup.z[plane])
        return bench.camera.grab()
    bench.truth.inject({4: setup.defocus[plane]})
    frame = bench.camera.grab()
    bench.truth.inject({4: -setup.defocus[plane]})
    return frame
