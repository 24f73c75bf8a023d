"""One stack from the simulated bench, with its mirror at rest."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from aosense.checks import integer_within, number_within
from aosense.control.config import BenchConfig, SimulationConfig
from aosense_drivers.simulated.bench import SimulatedBench

_TILT_RAD = 0.3
_EXPOSURE_S = 0.01
_PHOTONS = 1e6
_SCENE_SHARE = 0.002  # of those photons, in each pixel of a scene
_CAMERA = ("gain", "read_noise", "bias")


class SimulatedStack(NamedTuple):
    """detector: what the header may say of the camera. opd_m, amplitude: the true maps."""

    frames: np.ndarray
    detector: dict[str, Any]
    zernike_nm: dict[int, float]
    strehl: float
    opd_m: np.ndarray
    amplitude: np.ndarray


def simulate_stack(
    setup: Any,
    seed: int,
    aberration_rad: float | None = None,
    zernike_m: Mapping[int, float] | None = None,
    photons: float | None = None,
    size: int | None = None,
    simulation: SimulationConfig | None = None,
) -> SimulatedStack:
    """Frames for the optics, planes and detector of an estimator's `setup`.

    They come from the bench that `simulation` describes, whose camera stays hidden, or else from a perfect
    one. What is not None replaces that bench's own value.
    """
    changes: dict[str, Any] = {"seed": seed, "aberration_rad": aberration_rad, "zernike_m": zernike_m}
    if photons is not None:
        changes["photons_per_s"] = number_within(photons, "photons", 0.0, 1e12) / _EXPOSURE_S
    extended = getattr(setup, "scene", "point") == "extended"
    if size is not None:
        changes["sensor"] = (integer_within(size, "size", 16, 4096),) * 2
    told = {name: value for name in _CAMERA if (value := getattr(setup.detector, name, None)) is not None}
    settings = simulation or _perfect(setup.optics, _PHOTONS if photons is None else photons)
    if extended and simulation is None:
        settings = replace(settings, sensor=(4 * settings.sensor[0],) * 2, scene_brightness=_SCENE_SHARE)
    settings = replace(settings, **{key: value for key, value in changes.items() if value is not None} | told)

    # Each plane is grabbed once, so none may be stale or lost to a fault.
    settings = replace(settings, stale_frames=0, faults=())
    # The mirror stays at rest, and this bench lacks the layout that a table or a sheet must suit.
    settings = replace(settings, influence_file=None, influence_wavelength_m=None, mirror_kind="plate")
    bench = SimulatedBench(BenchConfig(optics=setup.optics, simulation=settings))
    camera, truth = bench.camera, bench.truth
    camera.set_exposure(_EXPOSURE_S)
    camera.show_sample(extended)
    if (saturation := getattr(setup.detector, "saturation", None)) is not None:
        camera.saturation = min(math.ceil(saturation), camera.saturation)
    if settings.aberration_rad:
        tilt_m = np.random.default_rng(seed).normal(0, _TILT_RAD * setup.optics.wavelength / (2 * np.pi), 2)
        truth.inject({2: tilt_m[0], 3: tilt_m[1]})
    max_noll = max([37, settings.aberration_max_noll, *settings.zernike_m])
    facts = truth.zernike_nm(max_noll), truth.strehl(), truth.opd_m(), truth.amplitude()
    frames = np.array([_plane(bench, setup, plane) for plane in range(setup.planes)])
    detector = told if simulation else {name: getattr(settings, name) for name in _CAMERA}
    return SimulatedStack(frames, detector | {"saturation": camera.saturation}, *facts)


def _perfect(optics: Any, photons: float) -> SimulationConfig:
    """The reference case. Its gain keeps a perfect spot within 16 bits."""
    sampling = optics.pixels_per_lambda_d
    size = max(64, 16 * round(30 * sampling / 16))
    gain = float(math.ceil(photons * min(np.pi / 4 / sampling**2, 1) / 60_000) or 1)
    return SimulationConfig(
        aberration_rad=1.0, sensor=(size, size), photons_per_s=photons / _EXPOSURE_S, gain=min(gain, 1e6)
    )


def _plane(bench: SimulatedBench, setup: Any, plane: int) -> np.ndarray:
    if setup.z is not None:
        bench.stage.move_to(setup.z[plane])
        return bench.camera.grab()
    bench.truth.inject({4: setup.defocus[plane]})
    frame = bench.camera.grab()
    bench.truth.inject({4: -setup.defocus[plane]})
    return frame
