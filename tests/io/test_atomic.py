import os

import pytest

from aosense import InputError
from aosense.io.atomic import atomic_write, check_writable, write_text


@pytest.fixture(params=["hard links", "no hard links"])
def path(request, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError("not on this drive")

    if request.param == "no hard links":
        monkeypatch.setattr(os, "link", refuse)
    return tmp_path / "a.txt"


def test_a_file_is_replaced_only_when_asked(path):
    write_text(path, "first")
    with pytest.raises(InputError, match="--overwrite"):
        write_text(path, "second")
    assert path.read_bytes() == b"first"
    write_text(path, "second", overwrite=True)
    assert path.read_bytes() == b"second"
    assert list(path.parent.iterdir()) == [path]


def test_a_file_that_appears_meanwhile_is_kept(path):
    with pytest.raises(InputError, match="exists"), atomic_write(path) as file:
        file.write(b"ours")
        path.write_bytes(b"theirs")
    assert path.read_bytes() == b"theirs"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("fault", "seen"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "Full"), InputError)]
)
def test_a_failed_write_leaves_the_old_file(path, fault, seen):
    path.write_bytes(b"old")
    with pytest.raises(seen), atomic_write(path, overwrite=True) as file:
        file.write(b"half")
        raise fault
    assert path.read_bytes() == b"old"
    assert list(path.parent.iterdir()) == [path]


def test_places_that_cannot_be_written(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        check_writable(tmp_path, overwrite=True)
    with pytest.raises(InputError, match="no folder"):
        check_writable(tmp_path / "none" / "a.txt")
