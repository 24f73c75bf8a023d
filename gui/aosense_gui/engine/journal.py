"""What the working threads tell the operator, and the calls that they leave for the Qt thread."""

import logging
import re
import time
import traceback
from collections import deque
from collections.abc import Callable
from typing import Any

from aosense.control.records import Stopped
from aosense.errors import DeviceError, InputError, ServiceError
from aosense_gui.engine.phrases import for_window
from aosense_gui.engine.view import Level, Message

_LOG = logging.getLogger("aosense.gui")
_REPEAT_AFTER_S = 60.0


class Journal:
    """message: the one for the line under the toolbar. messages: the Log panel's."""

    def __init__(self) -> None:
        self.message: Message | None = None
        self.messages: deque[Message] = deque(maxlen=500)
        self._logged_at: dict[str, float] = {}
        self._calls: deque[Callable[[], object]] = deque()

    def say(self, text: str, level: Level = "info", detail: str = "") -> None:
        self.message = self.log(text, level, detail)

    def log(self, text: str, level: Level = "info", detail: str = "") -> Message:
        """Write to the log alone. A message that only repeats the last one takes its place."""
        message = Message(time.time(), level, sentence(text), detail)
        if self.messages and self.messages[-1][1:] == message[1:]:
            self.messages[-1] = message
        else:
            self.messages.append(message)
        return message

    def log_rarely(self, text: str, level: Level) -> None:
        """For what every step of a run may say again, with other numbers."""
        now, kind = time.monotonic(), re.sub(r"[-+\d.,]+", "", text)
        self._logged_at = {each: at for each, at in self._logged_at.items() if now - at < _REPEAT_AFTER_S}
        if kind not in self._logged_at:
            self._logged_at[kind] = now
            self.log(text, level)

    def dismiss(self) -> None:
        self.message = None

    def report(self, error: BaseException) -> None:
        """Tell the operator of a failure, in one line."""
        if isinstance(error, Stopped) or getattr(error, "code", "") == "cancelled":
            return
        if isinstance(error, InputError):
            self.say(str(error), "warning")
        elif isinstance(error, DeviceError | ServiceError):
            self.say(str(error), "error")
        else:
            _LOG.error("unforeseen error in the window", exc_info=error)
            detail = "".join(traceback.format_exception(error))
            self.say(f"Unforeseen {type(error).__name__}: {error}. The Log has the details", "error", detail)

    def call_back(self, function: Callable[..., object], *arguments: Any) -> None:
        """Have the Qt thread call it."""
        self._calls.append(lambda: function(*arguments))

    def run_callbacks(self) -> None:
        while self._calls:
            self._calls.popleft()()


def sentence(text: str) -> str:
    """An error's line as a sentence. A file's name keeps its case."""
    text = for_window(" ".join(text.split()))
    plain = text.partition(" ")[0].isalpha()
    return (
        (text[:1].upper() if plain else text[:1]) + text[1:] + ("" if text.endswith((".", "?", "…")) else ".")
    )
