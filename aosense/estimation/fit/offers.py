"""Which groups a round of learning is offered, at what size, and the widths that it starts from."""

import numpy as np

from aosense.estimation import thresholds
from aosense.estimation.fit.posterior import Fit
from aosense.estimation.fit.prior import Prior
from aosense.estimation.geometry import Geometry
from aosense.estimation.model.groups import CORE_NOLL, GROUPS, Values, opened, without
from aosense.estimation.model.ripples import ripples_up_to
from aosense.estimation.model.unknowns import unknowns_for

# Cycles across the pupil. A map grows to the next size when the frames measure its finest ripples.
MAP_CYCLES = {"fine_phase": (6.5, 10, 14), "fine_amplitude": (3.5, 6, 9, 12)}
_FIRST_CYCLES = 5
_AIR_MODES = (7, 18, CORE_NOLL - 3)  # from Z4: at first, then for weak air, and for strong
_MOST_PLANES_WITH_AIR = 5  # among more, the air averages out
MOST_PLANES_WITH_SHIFTS = 64
_MOST_JACOBIAN = 6e7  # elements of the finer maps' part, over all planes


def far_from_focus(geometry: Geometry) -> bool:
    """Whether some planes have many rings to wash out, and others few."""
    return bool(np.ptp(np.abs(geometry.defocus_rad)) > 3)


def wavefront_width(values: Values) -> float:
    """Too wide to bias what is measured, but it bounds the modes that the beam hardly covers."""
    return 1.5 * max(float(np.linalg.norm(values["wavefront"][3:])), 1.0)


def asked_for(geometry: Geometry) -> set[str]:
    names = set(geometry.setup.fit)
    if "defocus_shape" in names:
        names.add("defocus_scale")
    return names - {"pixels"} | (set(MAP_CYCLES) if "pixels" in names else set())


def offered(fit: Fit, values: Values, fresh: bool) -> Values:
    """`values`, and zeros for each other group that this bench could have.

    A `fresh` fit is first offered only the groups that most benches need, and a coarse map.
    """
    geometry, optics = fit.geometry, fit.geometry.setup.optics
    names = ["amplitude", "defocus_scale"] + ["defocus_blur"] * far_from_focus(geometry)
    if not fresh:
        names += ["background_slope", "vibration", "seeing", "source_size", "halo"]
    elif fit.unexplained_rad > 0.85 * thresholds.POOR_FIT_RAD or far_from_focus(geometry):
        names.append("vibration")  # a slighter blur can wait
    if 1 < geometry.planes <= MOST_PLANES_WITH_SHIFTS:
        names += ["jitter", "defocus_jitter"]
    if optics.beam_modes:  # A beam with no edge has no scale of its own, so the planes must give it one.
        names = [name for name in names if not name.startswith("defocus")]
    # Without sharp frames these would only soak up what the blur's model lacks.
    fine = ["sampling"] + ["oval"] * (optics.pupil is None) + ["obscuration"] * (optics.obscuration > 0)
    fine += ["air"] * (1 < geometry.whole_stack <= _MOST_PLANES_WITH_AIR)
    if fit.sharp:
        names += fine
    else:
        values = without(values, *set(fine) - asked_for(geometry))
    # A slight gamma can be told from other faults only where nothing else is left to explain.
    if fit.crisp and not fresh and fit.unexplained_rad < thresholds.CLOSE_FIT_RAD:
        names.append("gamma")
    elif abs(values.get("gamma", [0])[0]) < 0.15:
        values = without(values, "gamma")
    slots: dict[str, int | None] = dict.fromkeys(names)
    if "air" in slots:
        strong = (
            not fresh
            and "air" in fit.values
            and np.linalg.norm(fit.values["air"]) > 0.06 * geometry.planes**0.5
        )
        slots["air"] = _AIR_MODES[0 if fresh else 2 if strong else 1]
    if not fresh:
        return opened(geometry, values, **slots, **{name: _map_size(fit, name) for name in MAP_CYCLES})
    slots["fine_phase"] = ripples_up_to(_FIRST_CYCLES)
    if "oval" in slots and "oval" not in values and "sampling" not in values:
        slots["oval"] = 3
        del slots["sampling"]
    return opened(geometry, values, **slots)


def spanning(values: Values) -> Values:
    """`values` with the oval's long axis on the disc. What its size differed by goes into the sampling."""
    if len(values.get("oval", ())) < 3:
        return values
    a, b, mean = values["oval"]
    return values | {"oval": np.array([a, b]), "sampling": np.array([mean - np.hypot(a, b)])}


def wants_finer_maps(fit: Fit) -> bool:
    return any(_map_size(fit, name) > len(fit.free[name]) for name in MAP_CYCLES if name in fit.free)


def _map_size(fit: Fit, name: str) -> int:
    """How many ripples to offer. Those that throw their light out of the window cannot be seen."""
    geometry, window = fit.geometry, fit.observation.window
    reach = min(geometry.reach_of(window.shape), fit.model.grid.samples / 3.4)
    pixels = min(geometry.planes, 7) * (2.7 * geometry.reach_of(window.shape)) ** 2
    sizes = [ripples_up_to(min(cycles, max(reach, 3))) for cycles in MAP_CYCLES[name]]
    sizes = sizes[:1] + [size for size in sizes[1:] if size * pixels < _MOST_JACOBIAN]
    present = len(fit.values.get(name, ()))
    if name in asked_for(geometry):
        return sizes[-1]
    if (
        fit.crisp
        and fit.unexplained_rad > thresholds.TIGHT_FIT_RAD / 1.5
        and name in fit.free
        and present >= sizes[0]
    ):
        finest = slice(-present // 4, None)
        before = fit.prior.moments(fit.unknowns)[1][fit.unknowns.where[name]][finest]
        if np.mean(fit.sigma(name)[finest] ** 2 / before) < 0.7:
            return next((size for size in sizes if size > present), present)
    return max(sizes[0], present)


def opening_prior(fit: Fit, values: Values, learnt: list[str]) -> Prior:
    """A group that was dropped starts again from a modest width, and one that was proposed from its size."""
    unknowns, widths = unknowns_for(fit.geometry, values), {}
    for name in learnt:
        if name in fit.prior.carried and name in fit.held:
            # What changes most often is the fine phase, which a mirror's every move adds to.
            widths[name] = max(0.1 * GROUPS[name].width, 1.5 * fit.unexplained_rad * (name == "fine_phase"))
        elif name not in fit.values and name in fit.prior.widths:
            widths[name] = 0.3 * GROUPS[name].width
        elif name not in fit.prior.widths:
            size = np.sqrt(np.mean(np.square(values[name] / unknowns.shape[unknowns.where[name]])))
            widths[name] = max(GROUPS[name].width, float(size))
    widths["wavefront"] = wavefront_width(values)
    return fit.prior.with_widths(widths)
