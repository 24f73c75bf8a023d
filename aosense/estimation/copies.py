"""Changed copies of frozen records, for the code that runs on every frame."""

from typing import Any, TypeVar

T = TypeVar("T")


def changed(record: T, **changes: Any) -> T:
    """`dataclasses.replace` in a fifth of the time, for a class with no `__post_init__`."""
    names, old, copy = vars(type(record))["__match_args__"], vars(record), object.__new__(type(record))
    new = vars(copy)
    new.update({name: old[name] for name in names}, **changes)
    assert len(new) == len(names), "only fields can be changed"
    return copy
