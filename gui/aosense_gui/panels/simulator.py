"""Disturbances for the simulated bench."""

from math import tau

from PySide6.QtWidgets import QWidget

from aosense.control.config.simulation import SimulatedFault
from aosense.optics.zernike import zernike_name
from aosense_gui.engine import tasks
from aosense_gui.engine.view import BenchFacts, View
from aosense_gui.panels.base import Panel, is_free
from aosense_gui.widgets.inputs import Choice, Number, action_button, button, form, label, row


def _in_words(fault: str) -> str:
    return fault.replace("_", " ")


class SimulatorPanel(Panel):
    title = "Sim"
    place = "controls"

    def build(self) -> None:
        shapes = {0: "random"} | {noll: f"Z{noll} {zernike_name(noll)}" for noll in range(2, 23)}
        self.shape = Choice(shapes, "What to add to the hidden aberration")
        self.shape.setMinimumWidth(100)
        self.amount = Number(-1000, 1000, 10, 0, "nm", "Its size, as RMS optical path")
        self.amount.display(50)
        self.inject = button("Inject", "Add it to the hidden aberration", self._inject)
        self.drift = Number(
            0, 20, 0.2, 1, "nm/frame", "A random walk of the aberration; 0 stops it", self._set_drift
        )
        faults = {kind: _in_words(kind) for kind in SimulatedFault}
        self.fault = Choice(faults, "A way for a device to fail", lambda kind: self._show_switch())
        self.fault.setMinimumWidth(100)
        self.switch = button("Switch on", "Begin or end this fault", self._switch_fault)
        self.active = label(role="note", wrap=True)
        self.best = label(role="note")
        self.best.setToolTip(
            "The most that this mirror could reach, within its range and with its dead actuators"
        )
        layout = form()
        layout.addRow(label("ABERRATION", "heading"))
        layout.addRow("Shape", self.shape)
        layout.addRow("RMS", row(self.amount, self.inject))
        layout.addRow("Drift", self.drift)
        layout.addRow(label("FAULTS", "heading"))
        layout.addRow("Kind", self.fault)
        layout.addRow("", row(None, self.switch))
        layout.addRow("Active", self.active)
        layout.addRow(label("TRUTH", "heading"))
        layout.addRow("Limit", row(self.best, None, action_button(self.commands["truth"])))
        self.column.addLayout(layout)
        self.column.addStretch()
        self._bench: BenchFacts | None = None
        self._nm_per_rad = 1.0
        self._faults: frozenset[str] = frozenset()

    def applies(self, view: View) -> bool:
        return view.config is not None and view.config.simulated

    def watched(self, view: View) -> tuple[object, ...]:
        return view.bench, view.task, view.reading, view.simulated_faults

    def refresh(self, view: View) -> None:
        controls: tuple[QWidget, ...] = (self.shape, self.amount, self.inject, self.drift, self.switch)
        for control in controls:
            control.setEnabled(is_free(view))
        if view.bench is not self._bench and view.bench is not None:
            self._nm_per_rad = 1e9 * view.bench.config.optics.wavelength / tau
            self.drift.display(view.bench.config.simulation.drift_rad * self._nm_per_rad)
        self._bench = view.bench
        self._faults = view.simulated_faults
        self.active.setText(", ".join(map(_in_words, sorted(self._faults))) or "none")
        self._show_switch()
        truth = view.reading.truth if view.reading else None
        self.best.setText(f"Strehl {truth.best_strehl:.3f}" if truth else "measure first")

    def _inject(self) -> None:
        noll, nm = self.shape.value, self.amount.value()
        rad, note = abs(nm) / self._nm_per_rad, f"Injected {nm:g} nm RMS: {self.shape.currentText()}"
        tasks.simulate(
            self.session,
            lambda truth: truth.inject({noll: 1e-9 * nm}) if noll else truth.inject_random(rad),
            note,
        )

    def _show_switch(self) -> None:
        self.switch.setText("Switch off" if self.fault.value in self._faults else "Switch on")

    def _switch_fault(self) -> None:
        kind = self.fault.value
        active = kind not in self._faults
        note = f"Simulated fault {'on' if active else 'off'}: {_in_words(kind)}"
        tasks.simulate(self.session, lambda truth: truth.set_fault(kind, active), note)

    def _set_drift(self, nm: float) -> None:
        rad = nm / self._nm_per_rad
        tasks.simulate(self.session, lambda truth: truth.set_drift(rad), f"Drift: {nm:g} nm a frame")
