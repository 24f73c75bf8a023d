"""What has happened, the newest first."""

import time
from html import escape

from PySide6.QtWidgets import QTextBrowser

from aosense_gui import theme
from aosense_gui.engine.view import Message, View
from aosense_gui.panels.base import Panel

_SHOWN = 100


class LogPanel(Panel):
    title = "Log"
    place = "history"
    period_s = 0.3

    def build(self) -> None:
        self.text = QTextBrowser()
        self.text.setPlaceholderText("Nothing has happened yet")
        self.column.addWidget(self.text)

    def watched(self, view: View) -> tuple[object, ...]:
        return (self.session.messages[-1] if self.session.messages else None,)

    def refresh(self, view: View) -> None:
        self.text.setHtml("".join(map(_line, list(self.session.messages)[: -_SHOWN - 1 : -1])))


def _line(message: Message) -> str:
    clock = time.strftime("%H:%M:%S", time.localtime(message.time))
    detail = f"<pre>{escape(message.detail)}</pre>" if message.detail else ""
    return (
        f'<div style="color:{theme.LEVEL_COLOURS[message.level]}; margin-bottom:3px">'
        f'<span style="color:{theme.MUTED}">{clock}</span>&nbsp; {escape(message.text)}</div>{detail}'
    )
