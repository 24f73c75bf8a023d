"""The model's parameters, in groups. Each group is one physical effect, with a Gaussian prior of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg import null_space

from aosense.estimation.geometry import Geometry
from aosense.estimation.model.ripples import ripple_frequencies
from aosense.optics.zernike import noll_to_nm

CORE_NOLL = 37
CORE_GROUPS = ("wavefront", "flux", "background")

Values = dict[str, np.ndarray]


@dataclass(frozen=True)
class Group:
    """An effect's numbers. How many there are is set by its entry in `Values`, so a map can be made finer.

    lasts: how long the numbers hold. Those of the "bench" are carried from stack to stack.
    shape: the prior's relative width for each of so many slots.
    width: multiplies `shape`. If `learnt`, it is only where the evidence starts from.
    adds_to: "phase" or "light", for a group that is linear in a plane's own modes or light, from slot
        `first` on. `mix` then says how the planes share it. Any other group is the same in all planes.
    widest: the most that the width may be learnt to be. Beyond it, a group could mimic any frames.
    step: how far a descent may move a number at once.
    """

    lasts: Literal["bench", "stack", "frame"]
    slots: int
    shape: Callable[[int], np.ndarray]
    width: float
    learnt: bool = True
    adds_to: Literal["phase", "light", None] = None
    first: int = 0
    mix: Literal["shared", "each", "with_defocus", "uneven"] = "shared"
    step: float = 0.5
    narrowest: float = 0.0
    widest: float = np.inf


def radial_orders(slots: range) -> np.ndarray:
    """Slot j of the phase is Z(j + 1)."""
    return np.array([noll_to_nm(slot + 1)[0] for slot in slots], dtype=float)


def _fixed(*widths: float) -> Callable[[int], np.ndarray]:
    """These widths, with the last repeated for any further slots."""
    return lambda slots: np.array([widths[min(slot, len(widths) - 1)] for slot in range(slots)])


def _falling(first: int, power: float, **except_for: float) -> Callable[[int], np.ndarray]:
    """Widths that fall as a power of the radial order, but for the modes named as `z4=...`."""

    def shape(slots: int) -> np.ndarray:
        widths = radial_orders(range(first, first + slots)) ** -power
        for name, width in except_for.items():
            widths[int(name[1:]) - 1 - first] = width
        return widths

    return shape


def _kolmogorov(slots: int) -> np.ndarray:
    """Noll's variances from Z4 on, scaled so that all modes above tilt together have unit RMS."""
    return 0.41 * (3 / (radial_orders(range(3, 3 + slots)) + 1)) ** 2.1


def _polish(slots: int) -> np.ndarray:
    """Power that falls as frequency^-2.5, as on polished optics, scaled to about unit RMS in all."""
    return 0.36 * np.maximum(ripple_frequencies(slots), 2.0) ** -1.25


# Phases are in radians, lengths in the image in wavelength/D, and lengths in the pupil in its radius.
# A stored bench names its groups by their place in this table: add new ones at the end.
GROUPS = {
    "wavefront": Group(
        "stack", CORE_NOLL - 1, _falling(1, 1.25, z2=100, z3=100, z4=30), 30.0, False, "phase", first=1
    ),
    "asked_modes": Group("stack", 0, _falling(CORE_NOLL, 1.25), 3.0, False, "phase", first=CORE_NOLL),
    # Log flux; then the background and its slopes, as the share of the flux that they put in the window
    "flux": Group("frame", 1, _fixed(1), 3.0, False, "light", mix="each"),
    "background": Group("frame", 1, _fixed(1), 10.0, False, "light", first=1, mix="each"),
    "background_slope": Group("frame", 2, _fixed(1), 0.05, True, "light", first=2, mix="each"),
    "jitter": Group("frame", 2, _fixed(1), 0.15, True, "phase", first=1, mix="each"),
    "air": Group("frame", CORE_NOLL - 3, _kolmogorov, 0.04, True, "phase", first=3, mix="each", widest=0.3),
    # Slot 0 of the phase is the shape that the planes' positions multiply.
    "defocus_jitter": Group("frame", 1, _fixed(1), 0.05, True, "phase", mix="uneven"),
    "defocus_scale": Group("stack", 1, _fixed(1), 0.05, True, "phase", mix="with_defocus"),
    "defocus_shape": Group("stack", 65, _falling(1, 1, z4=1e-4), 1.0, False, "phase", 1, "with_defocus"),
    "fine_phase": Group("bench", 0, _polish, 0.12, widest=0.6),
    # Log amplitude: Z2 to Z11, of which Z4 is a Gaussian beam's taper; then a finer map
    "amplitude": Group(
        "bench", 10, _fixed(0.5, 0.5, 1, 0.3, 0.3, 0.15, 0.15, 0.15, 0.15, 0.25), 0.25, widest=1.0
    ),
    "fine_amplitude": Group("bench", 0, _polish, 0.03, widest=0.25),
    # See `outline` and `imaging` for the meaning of these numbers.
    "oval": Group("bench", 2, _fixed(1), 0.04, narrowest=0.04, step=0.04),
    "obscuration": Group("bench", 3, _fixed(1), 0.02, step=0.04),
    "cut": Group("bench", 2, _fixed(1, 10), 1.0, False, step=0.1),
    "vanes": Group("bench", 0, _fixed(0.05, 10), 1.0, False, step=0.05),
    "vibration": Group("bench", 3, _fixed(1, 0.4), 0.05),
    "seeing": Group("bench", 1, _fixed(1), 0.1, step=3.0),
    "source_size": Group("bench", 1, _fixed(1), 0.5, step=6.0),
    "halo": Group("bench", 1, _fixed(1), 0.01, step=0.2),
    "defocus_blur": Group("bench", 1, _fixed(1), 0.003, step=0.01),
    "sampling": Group("bench", 1, _fixed(1), 0.02, step=0.05),
    "second_source": Group("bench", 3, _fixed(1, 100), 1.0, False),
    "gamma": Group("bench", 1, _fixed(1), 0.02, step=0.15),
}


def mix_of(geometry: Geometry, name: str) -> np.ndarray:
    """[row, plane]: how much of each row of a group's numbers each plane gets. It may have no rows."""
    planes, defocus, mix = geometry.planes, geometry.defocus_rad[None], GROUPS[name].mix
    if mix == "shared":
        return np.ones((1, planes))
    if mix == "each":
        return np.eye(planes)
    if np.ptp(defocus) == 0:
        return np.zeros((0, planes))
    if mix == "with_defocus":
        return defocus
    # What all planes share is Z4, and what grows with their defocus is the scale.
    return null_space(np.vstack([np.ones(planes), defocus / np.abs(defocus).max()])).T


def rows_of(geometry: Geometry, name: str) -> int:
    return geometry.keep(("rows", name), lambda: len(mix_of(geometry, name)))


def opened(geometry: Geometry, values: Values, **slots: int | None) -> Values:
    """`values` with these groups too, grown with zeros to so many slots. None is the usual number."""
    values = dict(values)
    for name, count in slots.items():
        rows = rows_of(geometry, name)
        if rows and count != 0:
            old = values.get(name, np.zeros(0)).reshape(rows, -1)
            new = np.zeros((rows, max(count or GROUPS[name].slots, old.shape[1])))
            new[:, : old.shape[1]] = old
            values[name] = new.ravel()
    return values


def lasting(values: Values, *lasts: str) -> Values:
    return {name: value for name, value in values.items() if GROUPS[name].lasts in lasts}


def without(values: Values, *names: str) -> Values:
    return {name: value for name, value in values.items() if name not in names}


def distance_rad(first: Values, second: Values) -> float:
    """The RMS difference of two wavefronts over Z4 to Z37."""
    difference = first["wavefront"][2:] - second["wavefront"][2:]
    return float(difference @ difference) ** 0.5
