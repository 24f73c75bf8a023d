"""The loop's gain, modes and limits, its in-focus mode, and the mirror's flats."""

from typing import Any

from PySide6.QtWidgets import QCheckBox, QLineEdit

from aosense.control.config import LoopConfig
from aosense.control.records import LoopState
from aosense.errors import InputError
from aosense.estimation.focus import DITHER_COSTS
from aosense.optics.mode_lists import modes_text, parse_modes
from aosense_gui.engine import settings
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel, has_corrector, is_free
from aosense_gui.widgets.inputs import Choice, Number, action_button, form, label, row
from aosense_gui.wording import limits_text


class LoopPanel(Panel):
    title = "Loop"
    place = "controls"

    def build(self) -> None:
        self.gain = Number(
            0,
            1.5,
            0.05,
            2,
            "",
            "The share of the measured error that a step corrects",
            lambda x: self._set(gain=x),
        )
        self.leak = Number(
            0, 1, 0.005, 3, "", "The share of the correction that a step forgets", lambda x: self._set(leak=x)
        )
        self.modes = QLineEdit()
        self.modes.setToolTip("The Noll indices to correct, such as 4-11, 22. Tip and tilt are 2 and 3")
        self.modes.editingFinished.connect(self._modes_typed)
        self.limits, self.target = label(role="note", wrap=True), label(role="note", wrap=True)
        self.limits.setToolTip("The limits on the mirror that are in force. File > Edit bench changes them")
        self.in_focus = QCheckBox("Stay in focus")
        self.in_focus.setToolTip("Take one frame a step, with a small dither in place of the defocus")
        self.in_focus.clicked.connect(lambda on: self._set(in_focus=on))
        self.dither_cost = Number(
            100 * DITHER_COSTS[0],
            100 * DITHER_COSTS[1],
            0.5,
            1,
            "%",
            "The most of the Strehl ratio that the dither may cost while the lock holds",
            lambda percent: self._set(dither_cost=percent / 100),
        )
        self._dither_row = row(label("Dither cost"), self.dither_cost, None, spacing=10)
        self.stacks = QCheckBox("Defocus if the lock is lost")
        self.stacks.setToolTip(
            "Without this the loop never leaves the focus, and opens if it cannot lock again"
        )
        self.stacks.clicked.connect(lambda on: self._set(never_leave_focus=not on))
        self.sharpen = Choice(
            {None: "the wavefront", "contrast": "image contrast", "brightness": "image brightness"},
            "Measure the wavefront, or try each mode and keep the sharpest image.\n"
            "That needs no model, as in a confocal microscope, but takes 60 frames or more a step",
            self._go_by,
        )
        self.sharpen.setMinimumWidth(100)
        self.remeasure = QCheckBox("Measure after each move")
        self.remeasure.setToolTip(
            "After Apply, Undo, Flat, Zero, a slider or a poke, measure the new wavefront"
        )
        self.remeasure.clicked.connect(lambda on: setattr(self.session, "measure_after_moves", on))
        self.best = label(role="note")
        self._form = layout = form()
        layout.addRow("Gain", row(self.gain, label("Leak"), self.leak))
        layout.addRow("Modes", self.modes)
        layout.addRow("Aims for", self.target)
        layout.addRow("Limits", self.limits)
        layout.addRow("Goes by", self.sharpen)
        layout.addRow(self.in_focus)
        layout.addRow(self._dither_row)
        layout.addRow(self.stacks)
        layout.addRow("Best", row(self.best, None, action_button(self.commands["best"])))
        layout.addRow(self.remeasure)
        layout.addRow(label("FLATS: SHAPES TO COME BACK TO", "heading"))
        layout.addRow(
            row(
                *(
                    action_button(self.commands[name], True)
                    for name in ("save_flat", "load_flat", "import_flat")
                ),
                None,
            )
        )
        layout.addRow(row(action_button(self.commands["keep_flat"], True), None))
        self.column.addLayout(layout)
        self.column.addStretch()

    def applies(self, view: View) -> bool:
        return has_corrector(view)

    def watched(self, view: View) -> tuple[object, ...]:
        state = view.loop
        return (
            view.settled,
            view.task,
            *((state.settings, state.best, state.limits, state.scene) if state else ()),
        )

    def refresh(self, view: View) -> None:
        for control in (self.gain, self.leak, self.modes, self.in_focus, self.sharpen, self.remeasure):
            control.setEnabled(is_free(view))
        chosen = view.loop.settings if view.loop else LoopConfig()
        sharpens = view.on_sample or chosen.sharpen is not None
        self._form.setRowVisible(self.sharpen, sharpens)
        self._form.setRowVisible(self.in_focus, chosen.in_focus or not sharpens)
        for control in (self.dither_cost, self.stacks):
            control.setEnabled(is_free(view))
        self._form.setRowVisible(self._dither_row, chosen.in_focus)
        self._form.setRowVisible(self.stacks, chosen.in_focus)
        self.remeasure.setChecked(self.session.measure_after_moves)
        best = view.loop.best if view.loop else None
        sharpest = "the sharpest image" if best else "none yet"
        self.best.setText(f"Strehl {best.result.strehl:.3f}" if best and best.result else sharpest)
        if view.loop is not None and not view.awaiting_echo:
            self._show_scope(view, view.loop)
            self.gain.display(view.loop.settings.gain)
            self.leak.display(view.loop.settings.leak)
            self.sharpen.display(chosen.sharpen)
            self.in_focus.setChecked(view.loop.settings.in_focus)
            self.dither_cost.display(100 * view.loop.settings.dither_cost)
            self.stacks.setChecked(not view.loop.settings.never_leave_focus)

    def _show_scope(self, view: View, state: LoopState) -> None:
        last = min(state.max_noll, state.calibration.max_noll if state.calibration else state.max_noll)
        self.modes.setPlaceholderText("those up to 22" if state.settings.sharpen else f"all: 4-{last}")
        if not self.modes.isModified():
            self.modes.setText(modes_text(state.settings.modes or ()))
        own = "the sharpest image" if state.settings.sharpen else "a flat wavefront"
        own = "the Shape panel's target" if state.settings.target_m else own
        self.target.setText("the reference" if view.holds_reference else own)
        self.limits.setText(limits_text(state.limits) if state.limits else "")
        self._form.setRowVisible(self.limits, view.corrector == "mirror")

    def _modes_typed(self) -> None:
        if self.modes.isModified():
            try:
                modes = parse_modes(text) if (text := self.modes.text().strip()) else None
            except InputError as error:
                self.session.report(error)
                state = self.session.view().loop
                self.modes.setText(modes_text(state.settings.modes or ()) if state else "")
            else:
                self.modes.setModified(False)
                self._set(modes=modes)

    def _go_by(self, sharpness: str | None) -> None:
        self.session.readings.before = None  # Two measures of sharpness cannot be compared.
        self._set(in_focus=False, sharpen=sharpness)

    def _set(self, **changes: Any) -> None:
        settings.change(self.session, **changes)
