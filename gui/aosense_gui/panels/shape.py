"""Zernike sliders: an offset on the mirror, or the wavefront that the loop holds."""

from collections.abc import Mapping
from functools import partial

from PySide6.QtCore import QSignalBlocker
from PySide6.QtWidgets import QGridLayout, QLabel

from aosense.control.loop import Loop
from aosense.control.records import LoopState
from aosense.optics.zernike import zernike_name
from aosense_gui import theme
from aosense_gui.engine import tasks
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel, has_corrector, is_free
from aosense_gui.widgets.inputs import Number, Slider, Switch, button, label, row
from aosense_gui.wording import mode_name

NOLLS = (*range(4, 23), 2, 3)
_SLIDER_REACH_NM = 300


class ShapePanel(Panel):
    title = "Shape"
    place = "controls"

    def build(self) -> None:
        self.kind = Switch(
            {
                "offset": ("Offset", "Add these modes to the mirror now. A closed loop would remove them"),
                "target": ("Target", "The wavefront that Apply, the closed loop and Alignment aim for"),
            },
            lambda kind: setattr(self, "_chosen", kind),
        )
        self._chosen = "offset"
        self.reset = button("Clear", "Set every slider to zero", lambda: self._send(None, 0.0), small=True)
        self.note = label(role="note", wrap=True)
        self.column.addLayout(row(self.kind, None, self.reset))
        self.column.addWidget(self.note)
        grid = QGridLayout()
        grid.setSpacing(3)
        grid.setColumnStretch(1, 1)
        self.rows: dict[int, tuple[QLabel, Slider, Number]] = {}
        for line, noll in enumerate(NOLLS):
            tip = f"Z{noll}, {zernike_name(noll)}, as RMS optical path"
            name, slider = label(f"Z{noll} {mode_name(noll)}"), Slider(_SLIDER_REACH_NM)
            number = Number(-5000, 5000, 10, 0, "nm", tip, partial(self._send, noll))
            name.setFont(theme.font(8))
            slider.setToolTip(f"{tip}. The mirror moves when you let go")
            slider.setMinimumWidth(36)
            slider.setSingleStep(5)
            slider.setPageStep(25)
            slider.sliderMoved.connect(number.display)
            slider.valueChanged.connect(partial(self._send, noll))
            number.setFixedWidth(78)
            self.rows[noll] = (name, slider, number)
            for column, widget in enumerate(self.rows[noll]):
                grid.addWidget(widget, line, column)
        self.column.addLayout(grid)
        self.column.addStretch()

    def applies(self, view: View) -> bool:
        return has_corrector(view)

    def watched(self, view: View) -> tuple[object, ...]:
        return view.settled, view.task, view.calibration, view.closed, view.lost, self._chosen

    def refresh(self, view: View) -> None:
        usable = is_free(view) and "mirror" not in view.lost
        highest = view.calibration.max_noll if usable and view.calibration else 0
        self.note.setText("" if view.calibration else "The sliders need a calibration.")
        self.note.setVisible(not view.calibration)
        self.kind.buttons["offset"].setEnabled(not view.closed)
        self.kind.display("target" if view.closed else self._chosen)
        terms_m = self._terms(view.loop, self.kind.value) if view.loop else {}
        self.reset.setEnabled(usable and any(terms_m.values()))
        for noll, (name, slider, number) in self.rows.items():
            for widget in (name, slider, number):
                widget.setEnabled(noll <= highest)
            if not view.awaiting_echo and not slider.isSliderDown():
                number.display(nm := 1e9 * terms_m.get(noll, 0.0))
                with QSignalBlocker(slider):
                    slider.setValue(round(nm))

    @staticmethod
    def _terms(state: LoopState, kind: str) -> Mapping[int, float]:
        return state.zernike_offsets_m if kind == "offset" else state.settings.target_m

    def _send(self, noll: int | None, nm: float) -> None:
        """None clears them all."""
        kind = self.kind.value

        def work(loop: Loop) -> None:
            terms_m = {} if noll is None else {**self._terms(loop.state, kind), noll: 1e-9 * nm}
            if kind == "offset":
                loop.set_offsets(zernike_m=terms_m)
            else:
                loop.set_control(target_m={noll: size for noll, size in terms_m.items() if size})

        tasks.move(self.session, work, key=(kind, noll))
