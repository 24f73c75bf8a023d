"""Asks for what a stack's header lacks, and for nothing else."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

from PySide6.QtCore import QSize
from PySide6.QtWidgets import QLineEdit, QWidget
from shiboken6 import isValid

from aosense.errors import InputError
from aosense.units import parse_length, parse_lengths, parse_place, parse_sky_angle
from aosense_gui import rules
from aosense_gui.desk import Desk
from aosense_gui.dialogs.bench_fields import parse_number
from aosense_gui.dialogs.small import Dialog, scrolling, with_browsing, with_choices
from aosense_gui.engine.journal import sentence
from aosense_gui.engine.stacks import Lack, StackRequest, solve_stack
from aosense_gui.widgets.inputs import Choice, form, label


class _Setting(NamedTuple):
    title: str
    example: str
    parse: Callable[[str, str], Any]
    choices: Sequence[str] = ()


def _text(text: str, name: str) -> str:
    return text


def _count(text: str, name: str) -> int:
    least = int(name != "Stage position")
    if not (text.isascii() and text.isdigit() and len(text) < 7 and int(text) >= least):
        raise InputError(f"{name} must be a whole number from {least}")
    return int(text)


def _path(text: str, name: str) -> str:
    return text.strip('"')  # Windows copies a path in quotes


def _channel(text: str, name: str) -> int | str:
    return int(text) if text.isascii() and text.isdigit() and len(text) < 7 else text


def _yes_or_no(text: str, name: str) -> bool:
    if text.lower() not in ("yes", "y", "no", "n"):
        raise InputError(f"{name} must be yes or no")
    return text.lower().startswith("y")


_SETTINGS = {
    "wavelength": _Setting("Wavelength", "635nm", parse_length),
    "f_number": _Setting("f-number", "20", parse_number),
    "na": _Setting("NA", "0.85", parse_number),
    "sampling": _Setting("Pixels per λ/D", "2.17", parse_number),
    "plate_scale": _Setting("Plate scale", "0.05arcsec", parse_sky_angle),
    "diameter": _Setting("Telescope diameter", "1.2m", parse_length),
    "sample_index": _Setting("Sample's index", "1.33, for the vector model", parse_number),
    "depth": _Setting("Depth in the sample", "2um", parse_length),
    "obscuration": _Setting("Obscuration", "0.3 of the diameter", parse_number),
    "pupil": _Setting("Pupil image", "/data/pupil.fits", _path),
    "spectrum": _Setting("Spectrum", "/data/filter.csv", _path),
    "diversity": _Setting("Diversity", "/data/zernikes.csv", _path),
    "scene": _Setting("Scene", "", _text, ("point", "extended")),
    "spot": _Setting("Only the spot at", "120, 85 (column, row)", parse_place),
    "reverse_z": _Setting("Reverse z", "", _yes_or_no, ("yes", "no")),
    "mosaic": _Setting("Colour mosaic", "", _yes_or_no, ("yes", "no")),
    "position": _Setting("Stage position", "0", _count),
    "index": _Setting("Refractive index", "1.33; empty for air", parse_number),
    "pixel_size": _Setting("Pixel size", "5.86um; with an NA, in the sample", parse_length),
    "z_step": _Setting("z step", "300nm", parse_length),
    "z": _Setting("z positions", "-2mm, 0mm, 2mm", parse_lengths),
    "defocus": _Setting("Defocus (Z4 RMS)", "-150nm, 0nm, 150nm", parse_lengths),
    "dataset": _Setting("Dataset", "frames", _text),
    "axes": _Setting("Axes", "tzyx", _text),
    "channel": _Setting("Colour channel", "0, or its name", _channel),
    "file_order": _Setting("File order", "", _text, ("natural", "given")),
    "repeats": _Setting("Repeats", "2 frames in a row at each plane", _count),
    "sweeps": _Setting("Sweeps", "2 passes through the planes", _count),
}
_EITHER = {
    "scale": ("f_number", "na", "sampling", "plate_scale"),
    "planes": ("z_step", "z", "defocus", "diversity"),
}
_BASICS = ("wavelength", "scale", "pixel_size", "planes")
_EXTRAS = (
    "reverse_z",
    "sample_index",
    "depth",
    "obscuration",
    "pupil",
    "spectrum",
    "mosaic",
    "scene",
    "spot",
)
Answers = dict[str, tuple[str, str]]


class StackErrand:
    """Sends one stack to be solved, and keeps a form open for as long as something is lacking.

    answers: the kind and text last typed in each row. It is kept up, so the next stack starts from it.
    """

    def __init__(self, desk: Desk, answers: Answers, solved: Callable[[StackRequest], object]) -> None:
        self._desk, self._answers, self._solved = desk, answers, solved
        self._form: StackForm | None = None

    def send(self, request: StackRequest) -> None:
        if why_not := rules.cannot_solve_file(self._desk.view):
            self._desk.session.say(f"Did not solve {request.name}: {why_not}", "warning")
        else:
            solve_stack(self._desk.session, request, lambda lack: self._answered(request, lack))

    def overrule(self, request: StackRequest) -> None:
        typed = {row: answer for row, answer in self._answers.items() if answer[0] in request.given}
        self._form = StackForm(self._desk, request, typed, self._answers.update, self.send)
        self._form.heading.setText("An empty field keeps what the file says.")
        self._form.tell(getattr(self._desk.view.reading, "known", ""))
        self._form.add_rows([*_BASICS, *_EXTRAS, *["channel"] * ("channel" in request.given)])
        self._form.show()

    def _answered(self, request: StackRequest, lack: Lack | None) -> None:
        if lack is None:
            self._solved(request)
            self._desk.bring_up("Stack")
            if self._form is not None and isValid(self._form):
                self._form.accept()
            return
        if self._form is None:
            self._form = StackForm(self._desk, request, self._answers, self._answers.update, self.send)
        if isValid(self._form):
            self._form.ask(lack)
            self._form.show()


class StackForm(Dialog):
    def __init__(
        self,
        desk: Desk,
        request: StackRequest,
        answers: Answers,
        keep: Callable[[Answers], object],
        solve: Callable[[StackRequest], object],
    ) -> None:
        super().__init__(desk, f"Solve {request.name}")
        self._request, self._answers, self._keep, self._solve = request, answers, keep, solve
        self._desk = desk
        self.fields: dict[str, QLineEdit] = {}
        self.kinds: dict[str, Choice] = {}
        self.heading = label(f"{request.name} does not say:", wrap=True)
        self._known, self._form = label(role="note", wrap=True), form()
        self.column.addWidget(self.heading)
        self._rows = QWidget()
        self._rows.setLayout(self._form)
        self.column.addWidget(scrolling(self._rows), 1)
        self.column.addWidget(self._known)
        self.add_buttons(("Cancel", self.reject), ("Solve", self._submit))

    def ask(self, lack: Lack) -> None:
        empty = [_SETTINGS[self._setting(name)].title for name in lack.names if name in self.fields]
        self.add_rows(lack.names)
        self.tell(lack.known)
        self.complain(
            sentence(lack.problem) if lack.problem else f"Still needed: {', '.join(empty)}." * bool(empty)
        )

    def tell(self, known: str) -> None:
        # A long list of planes must be able to wrap.
        self._known.setText(f"It holds {re.sub(r',(?=[-0-9])', ', ', known)}." if known else "")
        self._known.setVisible(bool(known))

    def add_rows(self, names: Sequence[str]) -> None:
        for name in names:
            if name not in self.fields:
                self._add_row(name)
                if name == "scale":
                    self._add_row("index")
        self._follow_kinds()
        wanted = QSize(520, self._rows.sizeHint().height() + 150)
        self.resize(wanted)
        self.keep_clear_of_stop()
        if names:
            self.fields[names[0]].setFocus()
        for first, second in pairwise([*self.fields.values(), *self.buttons.values()]):
            self.setTabOrder(first, second)

    def _add_row(self, name: str) -> None:
        kind, text = self._answers.get(name, ("", ""))
        self.fields[name] = field = QLineEdit(text)
        if name in _EITHER:
            options = {each: _SETTINGS[each].title for each in _EITHER[name]}
            self.kinds[name] = Choice(options, "Give whichever you know", lambda _: self._follow_kinds())
            self.kinds[name].display(kind)
            self.kinds[name].setMinimumWidth(150)
            self._form.addRow(self.kinds[name], field)
        elif choices := _SETTINGS[name].choices:
            self._form.addRow(_SETTINGS[name].title, with_choices(field, choices))
        elif _SETTINGS[name].parse is _path:
            self._form.addRow(_SETTINGS[name].title, with_browsing(self._desk, field, _SETTINGS[name].title))
        else:
            self._form.addRow(_SETTINGS[name].title, field)

    def _setting(self, name: str) -> str:
        return self.kinds[name].value if name in self.kinds else name

    def _follow_kinds(self) -> None:
        scale = self._setting("scale")
        for name, field in self.fields.items():
            setting = _SETTINGS[self._setting(name)]
            field.setPlaceholderText(" or ".join(setting.choices) or f"such as {setting.example}")
            field.setEnabled(name != "index" or scale == "na" or "scale" not in self.fields)

    def _submit(self) -> None:
        typed = {name: (self._setting(name), field.text().strip()) for name, field in self.fields.items()}
        self._keep(typed)
        # What this form's rows stand for is replaced. Earlier answers to other questions stay.
        shown = {key for name in self.fields for key in _EITHER.get(name, (name,))}
        given = {key: value for key, value in self._request.given.items() if key not in shown}
        try:
            for name, (key, text) in typed.items():
                if text and self.fields[name].isEnabled():
                    given[key] = _SETTINGS[key].parse(text, _SETTINGS[key].title)
        except InputError as error:
            self.complain(f"{error}.")
        else:
            self._solve(replace(self._request, given=given))
