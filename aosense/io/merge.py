"""From a stack, flags and a bench file to the settings that are used, and where each came from."""

import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from aosense.control.config import BenchConfig
from aosense.errors import InputError
from aosense.io.settings import BAND, OPTICS, PLANES, SCALES, describe, missing, settings_of, setup_arguments
from aosense.io.stacks import Stack
from aosense.io.text import read_text
from aosense.io.z_positions import ASSUMED_DIRECTION

SOURCE_TITLES = {"flags": "the flags", "bench": "the bench file", "header": "the header"}


@dataclass(frozen=True, eq=False)
class Merged:
    """settings: by the names of `aosense.io.settings`. sources: "flags", "bench" or "header" for each.
    notes: a sentence for each disagreement and assumption. Show them to the user.
    """

    stack: Stack
    settings: dict[str, Any]
    sources: dict[str, str]
    notes: list[str]

    @property
    def missing(self) -> list[str]:
        """Which of "wavelength", "scale", "pixel_size", "diameter" and "planes" nobody gave."""
        return missing(self.settings)

    @property
    def z_origin_m(self) -> float | None:
        """The stage's reading at z = 0, where the positions are the file's readings."""
        return self.stack.z_origin_m if self.sources.get("z") == "header" else None

    def prepare(self, repeats: int = 1, sweeps: int = 1) -> tuple[dict[str, Any], np.ndarray]:
        """The arguments of `Estimator`, and the frames for it. Raises InputError while anything is missing.

        repeats: frames in a row at each position. sweeps: passes through all the positions.
        """
        settings = self.settings
        if self.sources.get("z") == "header" and len(settings["z"]) == self.stack.frames.shape[-3]:
            settings = settings | {"z": _grouped_readings(settings["z"], repeats, sweeps)}
        listed = (len(settings[name]) for name in ("defocus", "z", "diversity") if name in settings)
        planes = next(listed, None)
        frames = _group_repeats(self.stack, planes, repeats, sweeps)
        try:
            arguments = setup_arguments(settings, frames.shape[-3])
        except InputError as error:
            # The user may never have seen the value that is at fault.
            unseen = {name: value for name, value in self.settings.items() if self.sources[name] == "header"}
            if self.missing or not unseen:
                raise
            raise InputError(f"{error} (the header gives {describe(unseen)})") from None
        if planes is not None and planes != frames.shape[-3]:
            source = next(self.sources[name] for name in PLANES if name in self.sources)
            raise InputError(_count_mismatch(frames.shape[-3], planes, SOURCE_TITLES[source]))
        return arguments, frames


def bench_settings(bench: BenchConfig) -> dict[str, Any]:
    """What a bench file says, for `merge`."""
    arguments = bench.estimator_arguments()
    settings = settings_of(arguments.pop("optics"), arguments.pop("detector"))
    if bench.path is not None:
        # `obscuration = 0` equals the default, yet must overrule a header.
        with suppress(InputError, tomllib.TOMLDecodeError):
            written = tomllib.loads(read_text(bench.path)).get("optics", {})
            settings |= {name: getattr(bench.optics, name) for name in OPTICS if name in written}
    for name, default in (("method", "auto"), ("scene", "point")):
        if arguments[name] == default:
            del arguments[name]
    return {name: value for name, value in settings.items() if value is not None} | {
        name: value for name, value in arguments.items() if value
    }


def merge(
    stack: Stack, flags: Mapping[str, Any] | None = None, bench: BenchConfig | Mapping[str, Any] | None = None
) -> Merged:
    """Take each setting from `flags` (whatever the user typed), else the bench, else the stack's header.

    The aperture, and the planes, each come whole from one source: a header's f-number gives way to `na`.
    Beside the settings, `flags` may have `reverse_z`, which changes the sign of the planes' positions.
    """
    layers = {
        "flags": {name: value for name, value in (flags or {}).items() if value is not None},
        "bench": bench_settings(bench) if isinstance(bench, BenchConfig) else dict(bench or {}),
        "header": dict(stack.settings),
    }
    reverse_z = layers["flags"].pop("reverse_z", False)
    settings: dict[str, Any] = {}
    sources: dict[str, str] = {}
    notes = list(stack.notes)
    for source, layer in layers.items():
        _drop_what_lost_its_meaning(layer, settings)
        for group in (
            SCALES,
            PLANES,
            BAND,
            *((name,) for name in layer if name not in (*SCALES, *PLANES, *BAND)),
        ):
            offered = {name: layer[name] for name in group if name in layer}
            kept = {name: settings[name] for name in group if name in settings}
            if not kept:
                settings |= offered
                sources |= dict.fromkeys(offered, source)
            elif group == ("options",):
                settings["options"] = layer["options"] | settings["options"]
            elif offered and not _agree(kept, offered):
                winner = SOURCE_TITLES[sources[next(iter(kept))]]
                loser = SOURCE_TITLES[source]
                notes.append(f"Used {describe(kept)} from {winner}, not {describe(offered)} from {loser}.")
                if _direction(kept) * _direction(offered) < 0:
                    notes[-1] += (
                        " They run in opposite directions, which changes the sign of every even mode."
                    )
    doubted = {name: settings[name] for name in ("pixel_size", "z_step") if sources.get(name) == "header"}
    if "sampling" in settings:
        doubted.pop("pixel_size", None)
    if doubted and stack.doubtful_scale:
        notes.append(f"Used {describe(doubted)} from the TIFF header, which is often wrong: check it.")
    notes += [remark for name, remark in stack.remarks.items() if sources.get(name) == "header"]
    notes += _binning_notes(stack, settings, sources)
    if sources.get("z_step") == "flags" and settings["z_step"] > 0 and not _records_direction(stack):
        notes.append(ASSUMED_DIRECTION)
    if reverse_z:
        notes = _reverse_z(settings, notes)
    if "spectrum" in settings and "wavelength" not in settings:
        wavelengths_m, weights = np.transpose(settings["spectrum"])
        if weights.sum() > 0:
            settings["wavelength"] = float(f"{np.average(wavelengths_m, weights=weights):.6g}")
            sources["wavelength"] = sources["spectrum"]
            notes.append("The wavelength is the spectrum's mean.")
    return Merged(stack, settings, sources, notes)


def _direction(planes: Mapping[str, Any]) -> float:
    """Whether z rises (1) or falls (-1) along the stack. 0 if these settings do not say."""
    z = planes.get("z", (0, planes.get("z_step", 0)))
    return float(np.sign(z[-1] - z[0])) if len(z) else 0.0


def _records_direction(stack: Stack) -> bool:
    return _direction(stack.settings) != 0 and stack.remarks.get("z_step") != ASSUMED_DIRECTION


def _reverse_z(settings: dict[str, Any], notes: list[str]) -> list[str]:
    """Change the sign in place. Returns the notes, without the advice to do so."""
    if "z" in settings:
        settings["z"] = [0.0 - z for z in settings["z"]]
    elif "z_step" in settings:
        settings["z_step"] = -settings["z_step"]
    elif "planes" not in missing(settings):
        raise InputError("--reverse-z needs stage positions: change the signs of the defocus itself")
    return [*(note for note in notes if "--reverse-z" not in note), "The sign of z was reversed, as asked."]


def _binning_notes(stack: Stack, settings: Mapping[str, Any], sources: Mapping[str, str]) -> list[str]:
    """A pixel size that the header does not bear out may be the sensor's, from its data sheet."""
    across, down = stack.binning
    name = next((name for name in ("sampling", "plate_scale", "pixel_size") if name in settings), None)
    if (across, down) == (1, 1) or name is None or _same(settings[name], stack.settings.get(name, 0.0)):
        return []
    own = {name: settings[name] / across if name == "sampling" else settings[name] * across}
    return [
        f"The frames are binned {across} x {down}, and the {describe({name: settings[name]})} from "
        f"{SOURCE_TITLES[sources[name]]} was taken as that of a binned pixel."
        + f" If it is the sensor's own, give {describe(own)}."
        * (across > 1)
    ]


def _grouped_readings(z_m: Any, repeats: int, sweeps: int) -> Any:
    """One position for each plane, from a reading for each frame."""
    if repeats * sweeps == 1 or len(z_m) % (repeats * sweeps):
        return z_m
    readings = np.reshape(z_m, (sweeps, -1, repeats))
    positions = readings.mean(axis=(0, 2))
    if np.abs(readings - positions[:, np.newaxis]).max() > 0.1 * np.ptp(z_m) / len(positions):
        raise InputError(
            "the file's stage readings differ between the frames that --repeats or --sweeps would sum"
        )
    return positions.tolist()


def _drop_what_lost_its_meaning(layer: dict[str, Any], settings: Mapping[str, Any]) -> None:
    if "na" in layer and settings.keys() & {"f_number", "sampling", "plate_scale"}:
        for name in ("index", "sample_index", "depth"):
            layer.pop(name, None)
    if "plate_scale" in layer and settings.keys() & {"f_number", "sampling", "na"}:
        layer.pop("diameter", None)
    if "method" in settings and settings["method"] != layer.get("method", "auto"):
        layer.pop("options", None)


def _agree(kept: Mapping[str, Any], offered: Mapping[str, Any]) -> bool:
    if kept.keys() == {"z_step"} and offered.keys() == {"z"}:
        kept, offered = offered, kept
    if kept.keys() == {"z"} and offered.keys() == {"z_step"}:
        return _same(np.diff(kept["z"]), [offered["z_step"]] * (len(kept["z"]) - 1))
    return kept.keys() == offered.keys() and all(_same(kept[name], offered[name]) for name in kept)


def _same(first: Any, second: Any) -> bool:
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape or {"U", "O"} & {first.dtype.kind, second.dtype.kind}:
        return np.array_equal(first, second)
    # TIFF keeps its scale as a fraction of two integers, good to about six digits.
    return bool(np.allclose(first, second, rtol=1e-5, atol=0, equal_nan=True))


def _group_repeats(stack: Stack, planes: int | None, repeats: int, sweeps: int) -> np.ndarray:
    frames = stack.frames
    if not stack.repeats_first:
        if frames.shape[:2].count(planes) != 1:
            raise InputError(
                f"the file holds {len(frames)} x {frames.shape[1]} frames and does not say which are planes "
                "and which repeats: give --axes, such as tzyx (repeats first) or ztyx (planes first)"
            )
        frames = frames.swapaxes(0, 1) if len(frames) == planes else frames
    if repeats * sweeps == 1:
        return frames
    count, shape = frames.shape[-3], frames.shape[-2:]
    if count % (repeats * sweeps):
        raise InputError(f"the stack's {count} frames do not divide into {repeats * sweeps} at each position")
    frames = frames.reshape(-1, count // (repeats * sweeps), repeats, *shape)
    return frames.swapaxes(1, 2).reshape(-1, frames.shape[1], *shape)


def _count_mismatch(found: int, planes: int, source: str) -> str:
    message = f"the stack has {found} plane{'s' * (found != 1)}, but {planes} positions come from {source}"
    if found % planes or planes == 1:
        return message
    each = found // planes
    return (
        f"{message}: give --repeats {each} (frames in a row at each) or --sweeps {each} (passes through all)"
    )
