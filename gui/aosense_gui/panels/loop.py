"""The loop's gain and leak, its in-focus mode, and the mirror's flats."""

from typing import Any

from PySide6.QtWidgets import QCheckBox

from aosense.estimation.focus import DITHER_COSTS
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel, has_mirror, is_free
from aosense_gui.widgets.inputs import Number, action_button, form, label, row


class LoopPanel(Panel):
    title = "Loop"
    place = "controls"
    scrolls = True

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
        self.in_focus = QCheckBox("Stay in focus")
        self.in_focus.setToolTip("Take one frame a step, with a small dither in place of the defocus")
        self.in_focus.clicked.connect(lambda on: self._set(in_focus=on))
        self.dither_cost = Number(
            100 * DITHER_COSTS[0],
            100 * DITHER_COSTS[1],
            0.5,
            1,
            " %",
            "The most of the Strehl ratio that the dither may cost while the lock holds",
            lambda percent: self._set(dither_cost=percent / 100),
        )
        self.stacks = QCheckBox("Take a stack if the lock is lost")
        self.stacks.setToolTip(
            "Without this the loop never leaves the focus, and opens if it cannot lock again"
        )
        self.stacks.clicked.connect(lambda on: self._set(never_leave_focus=not on))
        self.remeasure = QCheckBox("Measure after each move")
        self.remeasure.setToolTip(
            "After Apply, Undo, Flat, Zero, a slider or a poke, measure the new wavefront"
        )
        self.remeasure.clicked.connect(lambda on: setattr(self.session, "measure_after_moves", on))
        self.best = label(role="note")
        layout = form()
        layout.addRow(label("CLOSED LOOP", "heading"))
        layout.addRow("Gain", self.gain)
        layout.addRow("Leak", self.leak)
        layout.addRow(self.in_focus)
        layout.addRow("Dither cost", self.dither_cost)
        layout.addRow(self.stacks)
        layout.addRow("Best", row(self.best, None, action_button(self.commands["best"])))
        layout.addRow(label("BY HAND", "heading"))
        layout.addRow(self.remeasure)
        layout.addRow(label("FLATS", "heading"))
        layout.addRow(
            row(
                *(action_button(self.commands[name]) for name in ("save_flat", "load_flat", "import_flat")),
                None,
            )
        )
        layout.addRow(row(action_button(self.commands["keep_flat"]), None))
        self.column.addLayout(layout)
        self.column.addStretch()

    def applies(self, view: View) -> bool:
        return has_mirror(view)

    def watched(self, view: View) -> tuple[object, ...]:
        return view.settled, view.task, view.loop and view.loop.settings, view.loop and view.loop.best

    def refresh(self, view: View) -> None:
        for control in (self.gain, self.leak, self.in_focus, self.remeasure):
            control.setEnabled(is_free(view))
        for control in (self.dither_cost, self.stacks):
            control.setEnabled(is_free(view) and view.loop is not None and view.loop.settings.in_focus)
        self.remeasure.setChecked(self.session.measure_after_moves)
        best = view.loop.best if view.loop else None
        self.best.setText(f"Strehl {best.result.strehl:.3f}" if best and best.result else "none yet")
        if view.loop is not None and not view.awaiting_echo:
            self.gain.display(view.loop.settings.gain)
            self.leak.display(view.loop.settings.leak)
            self.in_focus.setChecked(view.loop.settings.in_focus)
            self.dither_cost.display(100 * view.loop.settings.dither_cost)
            self.stacks.setChecked(not view.loop.settings.never_leave_focus)

    def _set(self, **changes: Any) -> None:
        self.session.request(lambda loop: loop.set_control(**changes), key=tuple(changes))
