"""Writing files whole or not at all, and never over an existing one unless asked."""

import errno
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from aosense.errors import InputError

PathLike = str | os.PathLike[str]


class DiskFull(InputError):
    """The path is good, but there is no room."""


def cannot_write(path: PathLike, error: OSError, doing: str = "write") -> InputError:
    # Windows lets a program keep others from a file that it has open.
    if sys.platform == "win32" and isinstance(error, PermissionError) and Path(path).is_file():
        return InputError(f"cannot {doing} {path}: close it in any other program, such as a spreadsheet")
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return (DiskFull if full else InputError)(f"cannot {doing} {path}: {error.strerror or error}")


def check_writable(path: PathLike, overwrite: bool = False) -> Path:
    """Refuse now, before any long work, what `atomic_write` would refuse at the end."""
    target = Path(path)
    with _reported(target):
        if target.is_dir():
            raise InputError(f"cannot write {target}: it is a folder")
        if os.path.lexists(target) and not overwrite:
            raise _exists(target)
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {target}: it is not a regular file")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {target}: there is no folder {target.parent}")
        if not os.access(target if target.exists() else target.parent, os.W_OK):
            raise InputError(f"cannot write {target}: permission denied")
    return target


@contextmanager
def atomic_write(path: PathLike, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A binary file that takes the name `path` only once the block has ended without an error."""
    shown = check_writable(path, overwrite)
    target = shown.resolve()  # a link keeps pointing at the file
    temporary = target.with_name(f".aosense-{secrets.token_hex(6)}.tmp")
    try:
        with _reported(shown):
            with open(temporary, "wb", opener=_open_new) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if overwrite:
                temporary.replace(target)
            else:
                _rename_without_replacing(temporary, target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_bytes(path: PathLike, content: bytes, overwrite: bool = False) -> None:
    """Write `content` through `atomic_write`."""
    with atomic_write(path, overwrite) as file:
        file.write(content)


def write_text(path: PathLike, text: str, overwrite: bool = False) -> None:
    """Write `text` as UTF-8, with its line ends as they are, through `atomic_write`."""
    write_bytes(path, text.encode("utf-8", "backslashreplace"), overwrite)


def _open_new(name: str, flags: int) -> int:
    # As the mode "xb" would, which astropy does not know.
    return os.open(name, flags | os.O_EXCL, 0o666)


def _rename_without_replacing(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:
        # FAT and many network drives have no hard links: claim the name, then fill it.
        target.touch(exist_ok=False)
        source.replace(target)


def _exists(path: Path) -> InputError:
    return InputError(f"{path} exists: choose another name, or replace it with --overwrite")


@contextmanager
def _reported(path: Path) -> Iterator[None]:
    try:
        yield
    except FileExistsError:
        raise _exists(path) from None
    except OSError as error:
        raise cannot_write(path, error) from None
