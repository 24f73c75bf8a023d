"""Named, dated flats as versioned FITS, and the flats that vendors supply."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import msgspec
import numpy as np

from aosense.control.calibration import Identity
from aosense.control.correctors.panel.surface import Knots, Surface
from aosense.control.faults import CorrectorFault
from aosense.control.limits import Bounds, checked_command
from aosense.control.loop import Loop
from aosense.control.records import Step
from aosense.errors import InputError, unknown_name
from aosense.io.archive import require_new
from aosense.io.atomic import PathLike
from aosense.io.panels import surface_from
from aosense.io.stored import ForeignFile, read_stored, write_stored
from aosense.io.vectors import read_vector

# Version 2 added `correction`. Without it, all of a flat is taken as given.
# Version 3 added a modulator's `lasting`. A mirror's is still written as version 2.
VERSION = 3
FLAT_UNITS = {
    "command": "-1 to 1, linear in the deflection (ALPAO, Mirao)",
    "fraction": "0 to 1, linear in the deflection",
    "voltage": "0 to 1 of the full voltage, whose square is the deflection (Boston Micromachines)",
}
_RANGE_AND_COMMAND: dict[str, tuple[float, Callable[[np.ndarray], np.ndarray]]] = {
    "command": (-1.0, lambda values: values),
    "fraction": (0.0, lambda values: 2 * values - 1),
    "voltage": (0.0, lambda values: 2 * values**2 - 1),
}


@dataclass(frozen=True, eq=False)
class Flat:
    """A whole command that flattens a bench.

    strehl, rms_nm, stack: what was measured with it, if anything was. source: the file it was imported from.
    correction: the part of `command` that the loop made, for `Loop.set_flat`.
    lasting: on a modulator, the phase on its panel, for the same. The command holds for one calibration only.
    """

    command: np.ndarray
    name: str
    identity: Identity
    created: str
    strehl: float | None = None
    rms_nm: float | None = None
    source: str = ""
    stack: np.ndarray | None = None
    opd_m: np.ndarray | None = None
    positions: np.ndarray | None = None
    correction: np.ndarray | None = None
    lasting: Surface | None = None


class _Facts(msgspec.Struct):
    """The JSON extension."""

    name: str
    identity: Identity
    created: str
    strehl: float | None = None
    rms_nm: float | None = None
    source: str = ""


_ARRAYS = ("command", "positions", "stack", "opd_m", "correction")


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def flat_of(loop: Loop, name: str, best: bool = False) -> Flat:
    """The shape that the mirror holds, or the best one that was measured."""
    state, mirror = loop.state, loop.bench.require_mirror()
    assert state.command is not None
    if not best and isinstance(state.fault, CorrectorFault):
        raise InputError(f"this shape cannot be trusted until the loop has been closed again: {state.fault}")
    if best and state.best is None:
        raise InputError("there is no best shape to save: " + (state.reason or "no estimate has been ok"))
    steps = (state.last if state.last and state.last.dither is None else None, state.best)
    of_held = (
        s for s in steps if s and s.ok and s.command is not None and np.array_equal(s.command, state.command)
    )
    step = state.best if best else next(of_held, None)
    command = state.command if step is None or step.command is None else step.command
    flat = Flat(
        command, name, loop.bench.identity, _now(), correction=loop.correction_in(command),
        positions=None if loop.bench.modulator else mirror.positions, lasting=mirror.lasting(command),
    )  # fmt: skip
    return with_measurement(flat, step)


def with_measurement(flat: Flat, step: Step | None) -> Flat:
    """step: of the flat's own shape. One that cannot be trusted adds nothing."""
    if step is None or not step.ok or (result := step.result) is None:
        return flat
    opd_m = np.where(result.amplitude > 0, result.opd_m, np.nan) if result.opd_m.size else None
    return replace(flat, strehl=result.strehl, rms_nm=result.rms_nm, stack=step.frames, opd_m=opd_m)


def save_flat(flat: Flat, path: PathLike) -> None:
    """Write it atomically. An existing file is never replaced."""
    require_new(path, "flat")
    document = msgspec.to_builtins(_Facts(**{name: getattr(flat, name) for name in _Facts.__struct_fields__}))
    arrays = {name: array for name in _ARRAYS if (array := getattr(flat, name)) is not None}
    cards = {"FLATNAME": flat.name, "MIRROR": flat.identity.mirror}
    if flat.lasting is not None:
        document["knots"], arrays["phase_rad"] = (
            msgspec.to_builtins(flat.lasting.knots),
            flat.lasting.coefficients,
        )
    write_stored(
        path,
        "flat",
        VERSION if flat.lasting else 2,
        document,
        arrays,
        units={"opd_m": "m", "stack": "count"},
        cards=cards,
    )


def load_flat(path: PathLike, bench: Identity | None = None) -> Flat:
    """Read a flat of our own. Given a `bench`, refuse one that was made for another mirror."""
    try:
        _, document, arrays, _ = read_stored(path, "flat", VERSION)
    except ForeignFile as error:
        raise InputError(f"{error}. Import it with aosense calibrate --import-flat") from None
    try:
        facts = msgspec.structs.asdict(msgspec.convert(document, _Facts))
        arrays["command"] = checked_command(arrays["command"], facts["identity"].actuators, "its command")
        if "knots" in document:
            facts["lasting"] = surface_from(msgspec.convert(document["knots"], Knots), arrays["phase_rad"])
    except (KeyError, ValueError) as error:
        raise InputError(f"cannot read {path}: it is a damaged flat ({error})") from None
    facts.update((name, arrays[name]) for name in _ARRAYS if name in arrays)
    flat = Flat(**facts)
    if bench is not None:
        # A flat is a shape of the mirror. It outlives a change of camera or of light.
        flat.identity.require(bench, f"the flat {path}", only=("mirror", "actuators", "panel_size"))
    return flat


def import_flat(
    path: PathLike,
    unit: str,
    bench: Identity,
    name: str = "",
    dataset: str | None = None,
    *,
    bounds: Bounds | None = None,
) -> Flat:
    """A vendor's flat from text, CSV, npy, MAT or FITS.

    unit: one of `FLAT_UNITS`, or for a file in volts the full voltage, such as "200V". Bare files do not
    say, and a wrong guess would drive the mirror far from flat.
    dataset: the variable, extension or column, where the file has several.
    bounds: the mirror's. A flat beyond them is refused, because a wrong unit is the likeliest cause.
    """
    if bench.panel_size is not None:
        raise InputError("a modulator needs no vendor's flat: calibration measures its backplane too")
    volts = re.fullmatch(r"\s*([1-9]\d*(?:\.\d+)?)\s*V\s*", str(unit))
    if not volts and unit not in FLAT_UNITS:
        raise unknown_name("flat unit", unit, [*FLAT_UNITS, "200V"])
    low, to_command = _RANGE_AND_COMMAND["voltage" if volts else unit]
    full = float(volts[1]) if volts else 1.0
    values = read_vector(path, bench.actuators, dataset)
    if len(values) != bench.actuators:
        raise InputError(
            f"{path} has {len(values)} values, but {bench.mirror} has {bench.actuators} actuators"
        )
    if (missing := np.flatnonzero(~np.isfinite(values))).size:
        raise InputError(
            f"value {missing[0] + 1} of {path} is {values[missing[0]]:g}: every actuator needs a number"
        )
    if (outside := np.flatnonzero((values < low) | (values > full))).size:
        raise InputError(
            f"value {outside[0] + 1} of {path} is {values[outside[0]]:g}, outside {low:g} to {full:g}: "
            f"is its unit really {unit!r}?"
        )
    if volts and values.max() <= 1 < full:
        raise InputError(f"no value of {path} is above 1, so they are not volts: is its unit 'voltage'?")
    command = to_command(values / full)
    if bounds is not None and (load := bounds.load(command)) > 1:
        raise InputError(f"{path} takes {load:.0%} of the mirror's limits: is its unit really {unit!r}?")
    return Flat(command, name or Path(path).stem, bench, _now(), source=Path(path).name)
