"""The form that creates and edits a bench file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from PySide6.QtCore import QSize
from PySide6.QtWidgets import QComboBox, QLabel, QLineEdit, QTabWidget, QWidget
from shiboken6 import isValid

from aosense.control.config import SIMULATED, BenchConfig
from aosense.control.registry import installed_drivers
from aosense.errors import InputError
from aosense.io.bench_file import bench_from_document, bench_to_document, load_bench, save_bench
from aosense_gui import rules
from aosense_gui.desk import Desk
from aosense_gui.dialogs.bench_fields import DEVICES, PAGES, Field, changed_titles, edited, texts_of
from aosense_gui.dialogs.driver_fields import DriverForm, driver_form, require_settings
from aosense_gui.dialogs.driver_settings import DriverSettings
from aosense_gui.dialogs.small import Dialog, scrolling, with_browsing, with_choices
from aosense_gui.engine import device_test, saved_bench, tasks
from aosense_gui.engine.journal import sentence
from aosense_gui.widgets.inputs import button, form, label, restyle, row


def form_contents(config: BenchConfig | None) -> tuple[dict[str, Any], dict[str, Sequence[str]]]:
    """A bench's tables, and the drivers to offer. It reads the disk."""
    if config is not None and config.path is not None and config.path.exists():
        config = load_bench(config.path)  # it may have been edited since it was opened
    drivers: dict[str, Sequence[str]] = {
        f"{kind}.driver": [*sorted(installed_drivers(kind)), SIMULATED] for kind in DEVICES
    }
    return bench_to_document(config, config.path) if config else {}, drivers


class BenchForm(Dialog):
    """config: the bench that `document` describes, or None for a new one."""

    def __init__(
        self,
        desk: Desk,
        config: BenchConfig | None,
        document: Mapping[str, Any],
        drivers: Mapping[str, Sequence[str]],
    ) -> None:
        path = config.path if config else None
        super().__init__(desk, f"Bench file: {path.name}" if path else "New bench file")
        self._desk, self._config, self._path, self._document = desk, config, path, document
        self.fields: dict[str, QLineEdit] = {}
        self.settings: dict[str, DriverSettings] = {}
        self.tests: dict[str, tuple[QWidget, QLabel]] = {}
        self._rows: dict[str, QWidget] = {}
        self.tabs, texts = QTabWidget(), texts_of(document)
        for title, fields in PAGES.items():
            page, layout = QWidget(), form()
            layout.setContentsMargins(12, 12, 12, 12)
            page.setLayout(layout)
            for field in fields:
                self._rows[field.key] = self._editor(field, texts, drivers.get(field.key, field.choices))
                layout.addRow(field.title, self._rows[field.key])
            if (kind := title.lower()) in DEVICES:
                layout.addRow("", self._test_row(kind))
            self.tabs.addTab(scrolling(page), title)
        for kind in DEVICES:
            driver, chooser = self.fields[f"{kind}.driver"], self._rows[f"{kind}.driver"]
            assert isinstance(chooser, QComboBox)
            driver.textChanged.connect(lambda *_: self._follow_drivers())
            # Not at each letter: finding a driver's settings imports its module.
            driver.editingFinished.connect(partial(self._ask_driver, kind))
            chooser.activated.connect(lambda _, kind=kind: self._ask_driver(kind))
            self._ask_driver(kind, at_first=True)
        self._follow_drivers()
        self.column.addWidget(self.tabs)
        self.column.addWidget(
            label(
                "An empty field takes the default in grey. Lengths and times need a unit.", "note", wrap=True
            )
        )
        self.add_buttons(
            ("Cancel", self.reject),
            ("Save as…", lambda: self._save(None, then_open=False)),
            ("Save and open", lambda: self._save(self._path, then_open=True)),
            ("Save", lambda: self._save(self._path, then_open=False)),
        )
        self.buttons["Save"].setToolTip(
            "Tighter limits on the mirror hold at once. Other changes wait until the bench is opened again"
        )
        self.buttons["Save and open"].setToolTip(
            "Put the mirror in its safe state, and open the devices afresh"
        )
        self.resize(QSize(640, 500).boundedTo(self.screen().availableSize()))

    def _editor(self, field: Field, texts: Mapping[str, str], choices: Sequence[str]) -> QWidget:
        if field.kind == "table":
            kind = field.key.partition(".")[0]
            self.settings[kind] = DriverSettings(self._desk, kind, texts[f"{kind}.driver"], texts[field.key])
            return self.settings[kind]
        self.fields[field.key] = editor = QLineEdit()
        widget: QWidget = editor
        if choices:
            widget = with_choices(editor, choices)
        elif field.key.endswith(("flat", "folder", "pattern_file")):
            widget = with_browsing(self._desk, editor, field.title, folder=field.key == "folder")
        editor.setText(texts[field.key])
        editor.setPlaceholderText(field.hint)
        widget.setToolTip(f"{field.key}: {field.hint}")
        return widget

    def _test_row(self, kind: str) -> QWidget:
        tip = "Open the device with these settings, report what it is, and close it. Nothing is told to move"
        self.tests[kind] = button(f"Test the {kind}", tip, partial(self._test, kind)), label(wrap=True)
        self._rows[f"{kind}.test"] = both = QWidget()
        both.setLayout(layout := row(*self.tests[kind], spacing=10))
        layout.setStretch(1, 1)
        return both

    def _driver(self, kind: str) -> str:
        return self.fields[f"{kind}.driver"].text().strip()

    def _texts(self) -> dict[str, str] | None:
        """None, with a complaint, if a driver's setting cannot be read."""
        try:
            tables = {
                f"{kind}.settings": each.text_for(self._driver(kind)) for kind, each in self.settings.items()
            }
        except InputError as error:
            self.complain(sentence(str(error)))
            return None
        self.complain("")
        return {key: editor.text() for key, editor in self.fields.items()} | tables

    def _follow_drivers(self) -> None:
        for key, widget in self._rows.items():
            kind, _, name = key.partition(".")
            if kind in DEVICES and name != "driver":
                widget.setEnabled(bool(self._driver(kind)))

    def _ask_driver(self, kind: str, at_first: bool = False) -> None:
        driver, folder = self._driver(kind), self._path and self._path.parent

        def show(found: DriverForm) -> None:
            if driver == self._driver(kind) and (at_first or driver != self.settings[kind].driver):
                self.settings[kind].show_driver(driver, found)
                self.tests[kind][1].clear()

        if at_first or driver != self.settings[kind].driver:
            self._in_background(lambda: driver_form(kind, driver, folder), show)

    def _test(self, kind: str) -> None:
        answer, document = self.tests[kind][1], self._document

        def show(works: bool, text: str) -> None:
            if isValid(self):
                answer.setText(text)
                restyle(answer, "level", "good" if works else "warning")

        if (texts := self._texts()) is not None:
            answer.setText("Testing…")
            restyle(answer, "level", "")
            device_test.run(self._desk.session, kind, lambda: edited(document, texts), self._path, show)

    def _in_background(self, work: Callable[[], Any], then: Callable[[Any], object]) -> None:
        """The dialog may be closed before the answer comes."""
        session = self._desk.session
        session.in_background(
            work,
            lambda value: isValid(self) and then(value),
            lambda problem: self._refused(problem) if isValid(self) else session.say(problem, "warning"),
        )

    def _refused(self, problem: str) -> None:
        self.complain(problem)
        table = problem.partition("]")[0].removeprefix("[")
        for page, fields in enumerate(PAGES.values()):
            if any(field.key.rpartition(".")[0] == table for field in fields):
                self.tabs.setCurrentIndex(page)
                break

    def _save(self, path: Path | None, then_open: bool) -> None:
        if then_open and (why_not := rules.loop_closed(self._desk.view)):
            self.complain(f"The bench cannot be opened now: {why_not}.")
            return
        if (texts := self._texts()) is None:
            return
        document, origin = self._document, self._path
        session, edited_bench = self._desk.session, self._config

        def checked(target: Path | None) -> BenchConfig:
            # Relative paths in the form are from the file that it came from.
            tables, base = edited(document, texts), origin or target
            config = bench_from_document(tables, base)
            for kind in tables.keys() & DEVICES:
                require_settings(kind, tables[kind], base and base.parent)
            return replace(config, path=origin)

        def write(target: Path) -> None:
            config = checked(target)
            save_bench(config, target, overwrite=True)
            # Not through the dialog, which may be closed by now: the limits must hold all the same.
            if saved_bench.is_open(session, edited_bench, origin, target):
                changed = {} if then_open else changed_titles(document, texts)
                session.call_back(saved_bench.adopt, session, config, target, changed)
            else:
                session.say(f"Saved {target}", "good")

        def save_to(target: Path) -> None:
            self._in_background(lambda: write(target), lambda _: saved(target))

        def saved(target: Path) -> None:
            if then_open:
                tasks.open_bench(session, target)
            self.accept()

        if path is not None:
            save_to(path)
        else:
            choose = self._desk.choose_to_save
            self._in_background(
                lambda: checked(None),
                lambda _: choose(
                    "Save the bench file", "Bench files (*.toml)", "bench.toml", save_to, replaces=True
                ),
            )
