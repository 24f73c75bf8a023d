"""The part of the bench form that follows the chosen driver."""

import tomllib
from contextlib import suppress
from typing import Any

import tomlkit
from PySide6.QtWidgets import QLineEdit, QPlainTextEdit, QWidget

from aosense.errors import InputError
from aosense_gui.desk import Desk
from aosense_gui.dialogs.bench_fields import parse_table
from aosense_gui.dialogs.driver_fields import DriverField, DriverForm
from aosense_gui.dialogs.small import with_browsing
from aosense_gui.widgets.inputs import Choice, form, label


class DriverSettings(QWidget):
    """A field for each setting of one driver. What was typed for another comes back with that driver."""

    def __init__(self, desk: Desk, kind: str, driver: str, text: str) -> None:
        """text: the settings of `driver` in the file, as TOML."""
        super().__init__()
        self._desk, self._kind, self.driver, self._in_file = desk, kind, driver, text
        self._kept: dict[str, dict[str, Any]] = {driver: tomllib.loads(text)}
        self.editors: dict[str, QLineEdit | Choice] = {}
        self._fields: dict[DriverField, str] = {}  # with the text that each began with
        self._others: QPlainTextEdit | None = None
        self._form = form()
        self._form.setContentsMargins(0, 0, 0, 0)
        self.setLayout(self._form)

    def show_driver(self, driver: str, found: DriverForm) -> None:
        with suppress(InputError):  # What was half typed for the last driver is dropped.
            self._kept[self.driver] = self._values()
        self.driver, self.editors, self._fields, self._others = driver, {}, {}, None
        while self._form.rowCount():
            self._form.removeRow(0)
        values = self._kept.setdefault(driver, {})
        for field in found.fields:
            self._fields[field] = field.text_of(values[field.name]) if field.name in values else ""
            self._form.addRow(field.title, self._editor(field, self._fields[field], found.about))
        if found.problem:
            self._form.addRow(label(f"Its settings are not known: {found.problem}.", "note", wrap=True))
        others = {name: value for name, value in values.items() if name not in self.editors}
        if others or found.takes_more:
            self._others = box = QPlainTextEdit(tomlkit.dumps(others).strip(), tabChangesFocus=True)
            box.setPlaceholderText('one a line, such as serial = "1234"')
            box.setFixedHeight(4 * box.fontMetrics().lineSpacing())
            self._form.addRow("Other settings", box)
        elif not found.fields:
            self._form.addRow(label("none", "note"))

    def _editor(self, field: DriverField, text: str, about: str) -> QWidget:
        if field.kind == "flag":
            self.editors[field.name] = choice = Choice(
                {"": f"default ({field.hint})", "true": "yes", "false": "no"}, about
            )
            choice.display(text)
            return choice
        self.editors[field.name] = line = QLineEdit(text, placeholderText=field.hint)
        line.setToolTip(about)
        if field.kind in ("file", "folder"):
            return with_browsing(self._desk, line, field.title, folder=field.kind == "folder")
        return line

    def _values(self) -> dict[str, Any]:
        before = self._kept[self.driver]
        if not self._form.rowCount():
            return before
        values = parse_table(self._others.toPlainText(), self._kind) if self._others else {}
        for field, at_first in self._fields.items():
            editor = self.editors[field.name]
            if text := editor.value if isinstance(editor, Choice) else editor.text().strip():
                values[field.name] = before[field.name] if text == at_first else field.parse(text)
        return values

    def text_for(self, driver: str) -> str:
        """The settings as TOML. The form may not have caught up with a driver that was just typed."""
        values = self._values() if driver == self.driver else self._kept.get(driver, {})
        return self._in_file if values == tomllib.loads(self._in_file) else tomlkit.dumps(values).strip()
