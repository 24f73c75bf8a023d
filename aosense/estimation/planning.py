"""Which defocus, and how many photons? Answers from the Cramer-Rao bound."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from aosense.checks import integer_within, number_within
from aosense.errors import InputError
from aosense.estimation.blocks.block import radial_orders
from aosense.estimation.blocks.wavefront import CORE_NOLL
from aosense.estimation.frames.window import Window, least_width
from aosense.estimation.geometry import Geometry
from aosense.estimation.inference.prior import Prior
from aosense.estimation.inference.refine import covariance_of
from aosense.estimation.limits import check_limit
from aosense.estimation.model.forward import model_for
from aosense.estimation.model.information import information_of
from aosense.estimation.model.unknowns import unknowns_for
from aosense.estimation.model.values import opened
from aosense.estimation.numerics import numerics
from aosense.estimation.setup import Setup
from aosense.optics.system import Optics

PHOTONS = (1e3, 1e4, 1e5, 1e6, 1e7)
_DEFOCUS_WAVES = (0.03, 0.05, 0.08, 0.12, 0.17, 0.24, 0.33, 0.45, 0.6, 0.8)
_DRAWS = 3


@numerics()
def error_bound(
    geometry: Geometry,
    frame_px: int,
    wavefront_rad: np.ndarray,
    photons: Sequence[float],
    noise_e2: float,
) -> tuple[np.ndarray, float]:
    """The least RMS error in nm, over Z4 to the set-up's last mode, at each number of photons a plane.

    Each plane's flux and background count as unknown. `wavefront_rad` holds Z2 to Z37, and `noise_e2` is a
    pixel's variance with no spot. Also returns the brightest pixel's share of a plane's light.
    """
    values = opened(
        geometry, {"wavefront": wavefront_rad}, asked_modes=max(geometry.setup.max_noll - CORE_NOLL, 0)
    )
    unknowns = unknowns_for(geometry, values)
    samples = geometry.samples_for(frame_px / geometry.sampling + 26, unknowns.modes)
    check_limit("pupil_samples", samples, "use a smaller frame")
    model = model_for(geometry, Window((0, 0), (frame_px, frame_px)), samples)
    point, bounds = unknowns.point(unknowns.pack(values), {}), []
    frames = model.render(point).frames
    for count in photons:
        floor = np.full(geometry.planes, max(noise_e2, 0.01) / count)
        information = information_of(
            model, unknowns, point, np.full_like(frames, count), floor, samples, exact=True
        )
        variance = np.diag(covariance_of(information, 1e-3 / Prior().moments(unknowns)[1]))
        bounds.append(np.sqrt(variance[2 : geometry.setup.max_noll - 1].sum()) * geometry.nm_per_rad)
    return np.array(bounds), float(frames.max())


@dataclass(frozen=True)
class Choice:
    """Planes spread evenly over +-`defocus_m`, and their bound at each of `PHOTONS`."""

    defocus_m: float
    frame_px: int
    bound_nm: np.ndarray
    peak_share: float

    def photons_for(self, target_nm: float) -> float:
        """By interpolation; beyond the table, as shot noise (above) or read noise (below) would have it."""
        log_bound = np.log10(self.bound_nm)
        goal = np.log10(target_nm)
        beyond = 2 * max(log_bound[-1] - goal, 0) - max(goal - log_bound[0], 0)
        return float(10 ** (np.interp(goal, log_bound[::-1], np.log10(PHOTONS)[::-1]) + beyond))


@dataclass(frozen=True)
class Plan:
    optics: Optics
    planes: int
    target_nm: float
    choices: list[Choice]

    @property
    def best(self) -> Choice:
        """The most defocus that needs at most a tenth more light than the least: it captures better."""
        least = min(choice.photons_for(self.target_nm) for choice in self.choices)
        return [choice for choice in self.choices if choice.photons_for(self.target_nm) <= 1.1 * least][-1]

    def stage_travel_m(self, choice: Choice) -> float | None:
        known = self.optics.numerical_aperture is not None
        return choice.defocus_m / self.optics.defocus_per_z if known else None

    def to_dict(self) -> dict[str, Any]:
        best, steps = self.best, np.linspace(-1, 1, self.planes)
        travel_m, photons = self.stage_travel_m(best), best.photons_for(self.target_nm)
        return {
            "target_nm": self.target_nm,
            "defocus_m": (steps * best.defocus_m).tolist(),
            "z_m": None if travel_m is None else (steps * travel_m).tolist(),
            "frame_px": best.frame_px,
            "photons": photons,
            "peak_electrons": photons * best.peak_share,
            "table_photons": list(PHOTONS),
            "table": [
                {
                    "defocus_m": choice.defocus_m,
                    "z_m": self.stage_travel_m(choice),
                    "frame_px": choice.frame_px,
                    "bound_nm": choice.bound_nm.tolist(),
                    "photons": choice.photons_for(self.target_nm),
                }
                for choice in self.choices
            ],
        }


def make_plan(
    optics: Optics,
    *,
    planes: int = 3,
    max_noll: int = 37,
    target_m: float = 1e-9,
    aberration_m: float | None = None,
    read_noise: float = 3.0,
    background: float = 0.0,
    frame_px: int | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Plan:
    """The bound for a range of defocus: the worse of a flat wavefront, where a loop ends, and of typical
    ones of `aberration_m` RMS (by default a radian), where it starts."""
    planes = integer_within(planes, "the number of planes", 2, 25)
    target_nm = 1e9 * number_within(target_m, "the target", 1e-12, 1e-6, "m")
    noise_e2 = number_within(read_noise, "read noise", 0, 1e4) ** 2 + number_within(
        background, "background", 0, 1e8
    )
    rms_rad = 1.0
    if aberration_m is not None:
        rms_rad = (
            2
            * np.pi
            / optics.wavelength
            * number_within(aberration_m, "aberration", 0, optics.wavelength, "m")
        )
    if (
        frame_px is not None
        and integer_within(frame_px, "the frame", 12, 4096) < 6 * optics.pixels_per_lambda_d
    ):
        raise InputError(f"a frame of {frame_px} pixels is under 6 wavelength/D wide: too small for the spot")

    orders = radial_orders(range(1, CORE_NOLL))
    draws = np.random.default_rng(0).normal(size=(_DRAWS, len(orders))) * (orders > 1) / orders
    draws *= rms_rad / np.linalg.norm(draws, axis=1, keepdims=True)
    setup, choices = Setup(optics, [0.0], max_noll=max_noll), list[Choice]()
    for waves in _DEFOCUS_WAVES:
        progress(len(choices), len(_DEFOCUS_WAVES))
        geometry = Geometry(replace(setup, defocus=np.linspace(-1, 1, planes) * waves * optics.wavelength))
        size = 8 * ceil(least_width(geometry) * geometry.sampling / 8)
        size = min(frame_px, 2 * size) if frame_px else size
        flat_nm, peak_share = error_bound(geometry, size, 0 * orders, PHOTONS, noise_e2)
        typical_nm = np.mean(
            [error_bound(geometry, size, draw, PHOTONS, noise_e2)[0] for draw in draws], axis=0
        )
        choices.append(Choice(waves * optics.wavelength, size, np.maximum(flat_nm, typical_nm), peak_share))
    return Plan(optics, planes, target_nm, choices)
