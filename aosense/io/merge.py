"""From a stack, flags and a bench file to the settings that are used, and where each came from."""

import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from aosense.control.config import BenchConfig
from aosense.errors import InputError
from aosense.io.settings import OPTICS, PLANES, SCALES, describe, missing, settings_of, setup_arguments
from aosense.io.stacks import Stack
from aosense.io.text import read_text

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
        """Which of "wavelength", "scale", "pixel_size" and "planes" nobody gave."""
        return missing(self.settings)

    def prepare(self, repeats: int = 1, sweeps: int = 1) -> tuple[dict[str, Any], np.ndarray]:
        """The arguments of `Estimator`, and the frames for it. Raises InputError while anything is missing.

        repeats: frames in a row at each position. sweeps: passes through all the positions.
        """
        listed = (len(self.settings[name]) for name in ("defocus", "z", "diversity") if name in self.settings)
        planes = next(listed, None)
        frames = _group_repeats(self.stack, planes, repeats, sweeps)
        try:
            arguments = setup_arguments(self.settings, frames.shape[-3])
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
    if arguments["method"] == "auto":
        del arguments["method"]
    return {name: value for name, value in settings.items() if value is not None} | {
        name: value for name, value in arguments.items() if value
    }


def merge(
    stack: Stack, flags: Mapping[str, Any] | None = None, bench: BenchConfig | Mapping[str, Any] | None = None
) -> Merged:
    """Take each setting from `flags` (whatever the user typed), else the bench, else the stack's header.

    The aperture, and the planes, each come whole from one source: a header's f-number gives way to `na`.
    """
    layers = {
        "flags": {name: value for name, value in (flags or {}).items() if value is not None},
        "bench": bench_settings(bench) if isinstance(bench, BenchConfig) else dict(bench or {}),
        "header": dict(stack.settings),
    }
    settings: dict[str, Any] = {}
    sources: dict[str, str] = {}
    notes = list(stack.notes)
    for source, layer in layers.items():
        _drop_what_lost_its_meaning(layer, settings)
        for group in (SCALES, PLANES, *((name,) for name in layer if name not in (*SCALES, *PLANES))):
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
    doubted = {name: settings[name] for name in ("pixel_size", "z_step") if sources.get(name) == "header"}
    if "sampling" in settings:
        doubted.pop("pixel_size", None)
    if doubted and stack.doubtful_scale:
        notes.append(f"Used {describe(doubted)} from the TIFF header, which is often wrong: check it.")
    return Merged(stack, settings, sources, notes)


def _drop_what_lost_its_meaning(layer: dict[str, Any], settings: Mapping[str, Any]) -> None:
    if "na" in layer and ("f_number" in settings or "sampling" in settings):
        layer.pop("index", None)
    if "method" in settings and settings["method"] != layer.get("method", "auto"):
        layer.pop("options", None)


def _agree(kept: Mapping[str, Any], offered: Mapping[str, Any]) -> bool:
    if kept.keys() == {"z"} and offered.keys() == {"z_step"}:
        return _same(np.diff(kept["z"]), [offered["z_step"]] * (len(kept["z"]) - 1))
    return kept.keys() == offered.keys() and all(_same(kept[name], offered[name]) for name in kept)


def _same(first: Any, second: Any) -> bool:
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape or "U" in (first.dtype.kind, second.dtype.kind):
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
