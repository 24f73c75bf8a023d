"""Stepping or playing through a recorded run."""

import time

from PySide6.QtCore import QSignalBlocker, Qt, QTimer
from PySide6.QtWidgets import QSlider

from aosense_gui.engine.replay import ReplayedReading, show_step
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.inputs import button, label, row

_STEP_MS = 200


class ReplayPanel(Panel):
    title = "Replay"
    place = "controls"
    occasional = True

    def build(self) -> None:
        self.play = button("Play", "Show the steps one after another", self._start, small=True)
        self.play.setCheckable(True)
        self.step = QSlider(Qt.Orientation.Horizontal)
        self.step.setToolTip("The step to show. The arrow keys move by one")
        self.step.valueChanged.connect(self._show)
        self.facts = label(role="note", wrap=True)
        self.column.addLayout(row(self.play, self.step))
        self.column.addWidget(self.facts)
        self.column.addStretch()
        self._timer = QTimer(self, interval=_STEP_MS)
        self._timer.timeout.connect(self._advance)
        self.commands["stop"].triggered.connect(lambda: self.play.setChecked(False))

    def wanted(self, view: View, so_far: bool) -> bool:
        return isinstance(view.reading, ReplayedReading)

    def watched(self, view: View) -> tuple[object, ...]:
        return view.reading, view.settled

    def refresh(self, view: View) -> None:
        if not isinstance(reading := view.reading, ReplayedReading):
            return
        recording = reading.replay.recording
        if not view.awaiting_echo and not self.step.isSliderDown():
            with QSignalBlocker(self.step):
                self.step.setMaximum(len(recording) - 1)
                self.step.setValue(reading.place)
        record = recording.records[reading.place]
        clock = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(record["time_s"]))
        done = "A correction followed." if record["applied"] else "No correction followed."
        self.facts.setText(
            f"Step {reading.place + 1} of {len(recording)}, measured "
            f"at {clock}. {done}\n\nReplaying moves no device."
        )

    def _start(self) -> None:
        if self.play.isChecked() and self.step.value() == self.step.maximum():
            self.step.setValue(0)
        self._timer.start()

    def _show(self, place: int) -> None:
        # A closed loop's own measurements must not be hidden behind old ones.
        if (
            isinstance(reading := self.session.readings.latest, ReplayedReading)
            and not self.session.view().closed
        ):
            show_step(self.session, reading.replay, place)

    def _advance(self) -> None:
        reading = self.session.readings.latest
        last = len(reading.replay.recording) - 1 if isinstance(reading, ReplayedReading) else -1
        if not self.play.isChecked() or self.step.value() >= last:
            self.play.setChecked(False)
            self._timer.stop()
        elif self.session.view().settled is not None:
            self.step.setValue(self.step.value() + 1)
