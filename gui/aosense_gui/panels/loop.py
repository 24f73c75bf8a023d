"""The loop's gain and leak, and the mirror's flats."""

from typing import Any

from PySide6.QtWidgets import QCheckBox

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
        for control in (self.gain, self.leak, self.remeasure):
            control.setEnabled(is_free(view))
        self.remeasure.setChecked(self.session.measure_after_moves)
        best = view.loop.best if view.loop else None
        self.best.setText(f"Strehl {best.result.strehl:.3f}" if best and best.result else "none yet")
        if view.loop is not None and not view.awaiting_echo:
            self.gain.display(view.loop.settings.gain)
            self.leak.display(view.loop.settings.leak)

    def _set(self, **changes: Any) -> None:
        self.session.request(lambda loop: loop.set_control(**changes), key=tuple(changes))
