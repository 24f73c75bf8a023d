"""The exposure, the dark, the planes, the method and the number of modes."""

from typing import Any

from PySide6.QtWidgets import QAbstractSpinBox, QLineEdit, QWidget

from aosense.control.config import Planes
from aosense.errors import InputError
from aosense.estimation.setup import MAX_NOLL, METHODS, Setup
from aosense.units import format_length, parse_lengths
from aosense_gui import rules
from aosense_gui.engine import scenes, settings, stacks
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel, is_free
from aosense_gui.widgets.inputs import Choice, Number, action_button, form, label, row


class SensingPanel(Panel):
    title = "Setup"
    place = "controls"

    def build(self) -> None:
        self.exposure = Number(0.001, 60_000, 1, 3, "ms", "The exposure of each frame", self._set_exposure)
        self.exposure.setStepType(QAbstractSpinBox.StepType.AdaptiveDecimalStepType)
        self.exposure.setMinimumWidth(80)
        self.frames = Number(
            1,
            1000,
            1,
            0,
            "per plane",
            "How many frames to average in each plane. More give less noise, and take longer",
            lambda frames: settings.change(self.session, frames_per_plane=int(frames)),
        )
        self.dark = label(role="note")
        self.kind = Choice(
            {"defocus": "defocus (Z4 RMS)", "z": "stage travel z"},
            "Give the planes as the Z4 added to each, or as stage positions",
            self._restate_planes,
        )
        self.kind.setMinimumWidth(100)
        self.planes = QLineEdit()
        self.planes.setToolTip("Each plane with its unit, as in -150nm, 0nm, 150nm. Enter takes them")
        self.planes.editingFinished.connect(self._planes_typed)
        self.source = Choice(
            {"stage": "the stage", "mirror": "the mirror"}, "What makes the planes", self._set_planes
        )
        self.diversity = Choice(
            {"defocus": "mirror's defocus", "astigmatism": "mirror's astigmatism", "stage": "the stage"},
            "What makes the planes on the sample. Astigmatism keeps the same layer of a thick one in focus",
            lambda diversity: settings.change(self.session, diversity=diversity),
        )
        self.diversity.setMinimumWidth(100)
        self.scene = Choice(
            {"point": "a point, or beads", "extended": "an extended scene"},
            "What the camera looks at. An extended scene is any object with detail, such as cells",
            lambda scene: scenes.set_scene(self.session, scene),
        )
        self.scene.setMinimumWidth(100)
        self.method = Choice(
            {name: name for name in METHODS},
            "auto is the best combination. The others run one published algorithm alone",
            lambda method: self._set_fit(method=method),
        )
        self.modes = Number(
            4,
            MAX_NOLL,
            1,
            0,
            "",
            "The last Zernike to fit, by Noll index",
            lambda noll: self._set_fit(max_noll=int(noll)),
        )
        self.modes.display(Setup.max_noll)
        self.modes.setPrefix("up to Z")
        self._form = layout = form()
        layout.addRow(label("CAMERA", "heading"))
        layout.addRow("Exposure", row(self.exposure, action_button(self.commands["auto_exposure"])))
        layout.addRow("Frames", self.frames)
        layout.addRow("Dark", row(self.dark, None, action_button(self.commands["dark"])))
        layout.addRow(label("PLANES", "heading"))
        layout.addRow("Given as", self.kind)
        layout.addRow("Positions", self.planes)
        layout.addRow("Made by", self.source)
        layout.addRow("Made by", self.diversity)
        self._bench_rows = layout.rowCount()
        self.fitting = label("ESTIMATOR", "heading")
        layout.addRow(self.fitting)
        layout.addRow("Object", self.scene)
        layout.addRow("Method", self.method)
        layout.addRow("Modes", self.modes)
        self.column.addLayout(layout)
        self.column.addStretch()
        self._view: View | None = None

    def watched(self, view: View) -> tuple[object, ...]:
        state = view.loop
        of_bench = (state.exposure_s, state.has_dark, state.planes, state.frames_per_plane) if state else ()
        return (
            view.settled,
            view.task,
            view.config,
            view.lost,
            view.on_sample,
            view.closed,
            stacks.can_solve_again(view.reading) and view.reading,
            *of_bench,
        )

    def refresh(self, view: View) -> None:
        self._view, state = view, view.loop
        unused = self._bench_rows - (2 if view.on_sample else 1)  # of the two rows "Made by"
        for line in range(self._bench_rows):
            self._form.setRowVisible(line, view.config is not None and line != unused)
        self.source.setItemText(1, f"the {view.corrector}")
        for place, shape in enumerate(("defocus", "astigmatism")):
            self.diversity.setItemText(place, f"{view.corrector}'s {shape}")
        saved = view.reading.setup if view.reading and stacks.can_solve_again(view.reading) else None
        self.fitting.setText("ESTIMATOR, FOR THE FILE ON SHOW" if saved and state else "ESTIMATOR")
        controls: dict[QWidget, bool] = {
            self.exposure: is_free(view) and "camera" not in view.lost,
            self.frames: is_free(view),
            self.kind: is_free(view),
            self.planes: is_free(view),
            self.source: is_free(view) and bool(view.config and view.config.stage and view.config.mirror),
            self.diversity: is_free(view),
            self.scene: not rules.cannot_change_scene(view),
            self.method: not view.task and bool(state or saved),
            self.modes: not view.task and bool(state or saved),
        }
        for control, usable in controls.items():
            control.setEnabled(usable)
        if state is not None:
            self.dark.setText("in use" if state.has_dark else "none")
        if view.awaiting_echo:
            return
        if state is not None:
            self.exposure.display(1e3 * state.exposure_s)
            self.frames.display(state.frames_per_plane)
            self.diversity.display(state.scene_diversity)
        if fit := saved or state:
            self.method.display(fit.method)
            self.modes.display(fit.max_noll)
            self.scene.display(fit.scene)
        if state is not None and not self.planes.isModified():
            self.kind.display("defocus" if state.planes.z is None else "z")
            self.source.display(state.planes.source)
            self._restate_planes(self.kind.value)

    def _set_exposure(self, milliseconds: float) -> None:
        settings.change(self.session, exposure_s=milliseconds / 1e3)

    def _restate_planes(self, kind: str) -> None:
        """The same planes, in the other measure."""
        if self._view and self._view.loop and self._view.config:
            planes, optics = self._view.loop.planes, self._view.config.optics
            try:
                positions = planes.defocus_m(optics) if kind == "defocus" else planes.z_m(optics)
            except InputError as error:
                self.session.report(error)
                self.kind.display("defocus")
            else:
                self.planes.setText(", ".join(format_length(float(f"{at:.4g}") + 0.0) for at in positions))
                self.planes.setCursorPosition(0)

    def _planes_typed(self) -> None:
        if self.planes.isModified():
            self._set_planes(self.source.value)

    def _set_planes(self, source: str) -> None:
        text, kind = self.planes.text(), self.kind.value
        self.planes.setModified(False)
        try:
            positions = parse_lengths(text, "the plane")
        except InputError as error:
            self.session.report(error)
            self._restate_planes(kind)
        else:
            planes = (
                Planes(positions, source=source) if kind == "defocus" else Planes(z=positions, source=source)
            )
            settings.change(self.session, planes=planes)

    def _set_fit(self, **changes: Any) -> None:
        if self._view and self._view.loop and not stacks.can_solve_again(self._view.reading):
            settings.change(self.session, **changes)
        else:
            stacks.solve_again(self.session, **changes)
