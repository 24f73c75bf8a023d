"""A bench's folder, where calibrations, flats and logs pile up under dated names."""

import os
import re
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from aosense.control.config import BenchConfig
from aosense.errors import InputError
from aosense.io.atomic import PathLike, cannot_write, check_writable

_DATED = re.compile(r"(\d{8}T\d{6})Z(?:-(\d+))?$")


def bench_folder(config: BenchConfig) -> Path | None:
    """The bench's `folder`, or else its file's. A built-in simulated bench has none."""
    return config.folder or (config.path.parent if config.path else None)


def dated_path(folder: Path, name: str, suffix: str) -> Path:
    """An unused path such as `name-20260301T141500Z.fits`. The folder is made if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(folder, error, "make the folder") from None
    plain = re.sub(r"\W+", "-", name)[:40].strip("-") or "unnamed"
    # UTC, so that the order survives a change of the clocks.
    stem = f"{plain}-{datetime.now(UTC):%Y%m%dT%H%M%S}Z"
    stems = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
    return next(folder / f"{stem}{suffix}" for stem in stems if not any(folder.glob(f"{stem}.*")))


def newest_first(folder: Path, suffix: str) -> list[Path]:
    """The files with dated names in `folder`."""
    dates = {path: _DATED.search(path.stem) for path in folder.glob(f"*{suffix}")}
    order = {path: (date[1], int(date[2] or 1)) for path, date in dates.items() if date}
    return sorted(order, key=order.__getitem__, reverse=True)


def require_new(path: PathLike, kind: str) -> Path:
    """Refuse a path that cannot be written, or that holds anything already."""
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and a {kind} is never replaced: choose another name")
    return check_writable(path)
