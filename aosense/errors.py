"""The errors that users meet. Each message is one line that names the cause."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used at all. The command line exits with status 2."""


class DeviceError(RuntimeError):
    """A camera, mirror or stage failed. The command line exits with status 1."""


class ServiceError(RuntimeError):
    """The estimator service failed or did not answer. The command line exits with status 1."""

    def __init__(self, message: str, code: str = "unavailable") -> None:
        super().__init__(message)
        self.code = code


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt key or option, with the nearest known one."""
    choices = sorted(known)
    shown = str(name)[:60]
    nearest = get_close_matches(shown, choices, n=1)
    if nearest:
        return InputError(f"unknown {kind} {shown!r}: did you mean {nearest[0]!r}?")
    return InputError(f"unknown {kind} {shown!r}: choose from {', '.join(choices) or 'none'}")
