"""Asks for what a stack's header lacks, and for nothing else."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from PySide6.QtWidgets import QLineEdit, QWidget

from aosense.errors import InputError
from aosense.units import parse_length, parse_lengths
from aosense_gui.dialogs.bench_fields import parse_number
from aosense_gui.dialogs.small import Dialog
from aosense_gui.engine.session import sentence
from aosense_gui.engine.stacks import Lack, StackRequest
from aosense_gui.widgets.inputs import Choice, form, label


class _Setting(NamedTuple):
    title: str
    example: str
    parse: Callable[[str, str], Any]


def _text(text: str, name: str) -> str:
    return text


def _count(text: str, name: str) -> int:
    least = int(name != "Colour channel")
    if not (text.isascii() and text.isdigit() and len(text) < 7 and int(text) >= least):
        raise InputError(f"{name} must be a whole number from {least}")
    return int(text)


_SETTINGS = {
    "wavelength": _Setting("Wavelength", "635nm", parse_length),
    "f_number": _Setting("f-number", "20", parse_number),
    "na": _Setting("NA", "0.85", parse_number),
    "sampling": _Setting("Pixels per λ/D", "2.17", parse_number),
    "index": _Setting("Refractive index", "1.33; empty for air", parse_number),
    "pixel_size": _Setting("Pixel size", "5.86um; with an NA, in the sample", parse_length),
    "z_step": _Setting("z step", "300nm", parse_length),
    "z": _Setting("z positions", "-2mm, 0mm, 2mm", parse_lengths),
    "defocus": _Setting("Defocus (Z4 RMS)", "-150nm, 0nm, 150nm", parse_lengths),
    "dataset": _Setting("Dataset", "frames", _text),
    "axes": _Setting("Axes", "tzyx", _text),
    "channel": _Setting("Colour channel", "0", _count),
    "file_order": _Setting("File order", "natural, or given", _text),
    "repeats": _Setting("Repeats", "2 frames in a row at each plane", _count),
    "sweeps": _Setting("Sweeps", "2 passes through the planes", _count),
}
_EITHER = {"scale": ("f_number", "na", "sampling"), "planes": ("z_step", "z", "defocus")}
Answers = dict[str, tuple[str, str]]


class StackForm(Dialog):
    """answers: the kind and text last typed in each row. It is kept up, so the next stack starts from it."""

    def __init__(
        self, parent: QWidget, lack: Lack, answers: Answers, solve: Callable[[StackRequest], object]
    ) -> None:
        super().__init__(parent, f"Solve {lack.request.name}")
        self._request, self._answers, self._solve = lack.request, answers, solve
        self.fields: dict[str, QLineEdit] = {}
        self.kinds: dict[str, Choice] = {}
        self._known, self._form = label(role="note", wrap=True), form()
        self.column.addWidget(label(f"{lack.request.name} does not say:", wrap=True))
        self.column.addLayout(self._form)
        self.column.addWidget(self._known)
        self.add_buttons(("Cancel", self.reject), ("Solve", self._submit))
        self.setMinimumWidth(480)
        self.ask(lack)

    def ask(self, lack: Lack) -> None:
        for name in lack.names:
            if name not in self.fields:
                self._add_row(name)
                if name == "scale":
                    self._add_row("index")
        self._follow_kinds()
        self._known.setText(f"It holds {lack.known}." if lack.known else "")
        self.complain(sentence(lack.problem) if lack.problem else "")
        next(iter(self.fields.values())).setFocus()

    def _add_row(self, name: str) -> None:
        kind, text = self._answers.get(name, ("", ""))
        self.fields[name] = field = QLineEdit(text)
        if name in _EITHER:
            options = {each: _SETTINGS[each].title for each in _EITHER[name]}
            self.kinds[name] = Choice(options, "Give whichever you know", lambda _: self._follow_kinds())
            self.kinds[name].display(kind)
            self._form.addRow(self.kinds[name], field)
        else:
            self._form.addRow(_SETTINGS[name].title, field)

    def _setting(self, name: str) -> str:
        return self.kinds[name].value if name in self.kinds else name

    def _follow_kinds(self) -> None:
        scale = self._setting("scale")
        for name, field in self.fields.items():
            field.setPlaceholderText(f"such as {_SETTINGS[self._setting(name)].example}")
            field.setEnabled({"index": scale == "na", "pixel_size": scale != "sampling"}.get(name, True))

    def _given(self) -> Mapping[str, Any]:
        given = {}
        for name, field in self.fields.items():
            key, text = self._setting(name), field.text().strip()
            self._answers[name] = (key, text)
            if field.isEnabled() and text:
                given[key] = _SETTINGS[key].parse(text, _SETTINGS[key].title)
            elif field.isEnabled() and name in ("wavelength", "scale", "pixel_size", "planes"):
                raise InputError(f"{_SETTINGS[key].title} is needed")
        return given

    def _submit(self) -> None:
        try:
            self._solve(replace(self._request, given=self._given()))
        except InputError as error:
            self.complain(f"{error}.")
