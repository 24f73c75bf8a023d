"""Bench files: TOML that describes the optics, the devices and the loop. See docs/bench-file.md."""

import re
import tomllib
from collections.abc import Mapping, MutableMapping
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable

from aosense.control.config import BenchConfig
from aosense.errors import InputError
from aosense.io.atomic import PathLike, write_text
from aosense.io.bench_keys import bench_from_document, bench_to_document
from aosense.io.text import read_text

__all__ = ["bench_from_document", "bench_to_document", "load_bench", "save_bench"]

VARIANTS = ("folded", "fibre", "rough", "shaky", "draughty", "telescope", "membrane", "bimorph", "far")
BUILT_IN = ("sim", "demo", "ordinary", *VARIANTS, "modulator")
_MAX_BYTES = 1 << 20
_HINTS = (
    ("[\u201c\u201d\u201e\u2018\u2019]", 'use straight quotes (")'),
    (r'"[^"]*\\', "put Windows paths in 'single quotes'"),
    (r"=\s*[-+]?\d+,\d", "use a decimal point"),
    (r"[=\[,]\s*(True|False|TRUE|FALSE)\b", "write true or false in lower case"),
    (r"=\s*[-+]?\.\d", "write a zero before the decimal point"),
    (
        r"[=\[,]\s*[-+]?[\d.]*\s*(?![eE][-+]?\d)[^\W\d]",
        'put text and values with units in quotes, as in "635nm"',
    ),
    (
        "[\u00a0\u202f\u200b\u2212\u2013]",
        "retype its spaces and minus signs, which only look like plain ones",
    ),
)


def load_bench(source: PathLike) -> BenchConfig:
    """A bench file, or by name one of the simulated benches in `BUILT_IN`."""
    if isinstance(source, str) and source in BUILT_IN:
        return bench_from_document(_built_in(source))
    text = _read(source)
    try:
        return bench_from_document(_parse(text), Path(source))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _read(source: PathLike) -> str:
    try:
        return read_text(source, _MAX_BYTES)
    except InputError as error:
        if str(source).isalpha() and not Path(source).exists():
            raise InputError(f"{error}. The built-in benches are {', '.join(BUILT_IN)}") from None
        raise


def _built_in(name: str) -> dict[str, Any]:
    if name not in VARIANTS:
        return _packaged(name)
    document = _packaged("ordinary") | {"name": name}
    for title, changes in _packaged("variants")[name].items():
        document[title] |= changes
    return document


def _packaged(name: str) -> dict[str, Any]:
    return _parse((files("aosense.io") / "benches" / f"{name}.toml").read_text(encoding="utf-8"))


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("it is not a bench file: its brackets nest too deeply") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        if "overwrite" in str(error) or "twice" in str(error):
            raise InputError(f"{line.strip()[:60]!r} repeats an earlier key or table: {error}") from None
        code = re.split(r"\s#", line)[0]
        hint = next((f": {hint}" for pattern, hint in _HINTS if re.search(pattern, code)), "")
        raise InputError(f"{line.strip()[:60]!r} is not TOML. {error}{hint}") from None


def save_bench(config: BenchConfig, path: PathLike, overwrite: bool = False) -> None:
    """Write a bench file. What has not changed keeps the comments and spelling of the file it came from."""
    target = Path(path)
    wanted = bench_to_document(config, target)
    bench_from_document(wanted, target)  # never write what would not load
    for original in (target, config.path):
        with suppress(InputError, TOMLKitError):
            if original is not None and original.exists():
                document = tomlkit.parse(read_text(original, _MAX_BYTES))
                _update(document, bench_to_document(load_bench(original), original), wanted)
                text = tomlkit.dumps(document)
                # A hand-written file can be laid out in ways that an edit in place gets wrong.
                if bench_to_document(bench_from_document(_parse(text), target), target) == wanted:
                    break
    else:
        text = tomlkit.dumps(wanted)
    write_text(target, text, overwrite)


def _update(table: MutableMapping[str, Any], old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    for key in old.keys() - new.keys():
        table.pop(key, None)
    for key, value in new.items():
        if (
            isinstance(value, dict)
            and isinstance(table.get(key), dict)
            and not isinstance(table[key], InlineTable)
        ):
            _update(table[key], old.get(key, {}), value)
        elif old.get(key) != value or key not in table:
            table[key] = value
