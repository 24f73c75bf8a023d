"""The guided calibration: what to check first, its progress, and its report."""

from html import escape

from PySide6.QtWidgets import QProgressBar, QTextBrowser

from aosense.control.calibration import Calibration
from aosense.reports.advice import calibration_flaws
from aosense_calibration import summary
from aosense_gui import theme
from aosense_gui.engine import tasks
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel, has_corrector
from aosense_gui.widgets.inputs import Switch, action_button, button, restyle, row

_GUIDE = f"""
<p>Calibration learns how the mirror moves the wavefront. It pushes and pulls small test shapes, and leaves
the mirror as it found it.</p>
<ol style="color:{theme.MUTED}; margin-left:-18px">
<li>Switch the source on, and bring its spot onto the camera, near focus.</li>
<li>Choose <b>Quick</b> (a few smooth modes) or <b>Full</b> (every actuator), and press <b>Start</b>.</li>
<li>Keep the table still. A camera with no shutter asks you once to block the beam.</li>
</ol>"""
_MODULATOR_GUIDE = f"""
<p>Calibration finds the beam on the panel, its way to the camera, the panel's depth of phase, and the
aberration. It takes a few dozen frames.</p>
<ol style="color:{theme.MUTED}; margin-left:-18px">
<li>Switch the source on, and put the camera at the lens's focus, with the blank panel's spot on it.</li>
<li>Press <b>Start</b>, and keep the table still.</li>
</ol>"""


class CalibrationPanel(Panel):
    title = "Calibration"
    place = "modes"

    def build(self) -> None:
        self.quick = Switch(
            {
                False: ("Full", "Measure every actuator"),
                True: ("Quick", "Measure a few smooth modes, and model the rest"),
            },
            lambda quick: None,
        )
        self.start = button("Start", "Measure the camera and the mirror", self._start, small=True)
        self.cancel = button(
            "Cancel", "Stop, and keep the calibration from before (Esc)", self.commands["stop"].trigger, True
        )
        files = ("show_report", "load_calibration")
        buttons = (action_button(self.commands[name], small=True) for name in files)
        self.column.addLayout(row(self.quick, self.start, self.cancel, None, *buttons))
        self.progress = QProgressBar()
        self.progress.setTextVisible(False)
        self.text = QTextBrowser()
        self.column.addWidget(self.progress)
        self.column.addWidget(self.text)
        self._steps: list[str] = []
        self._html = ""

    def applies(self, view: View) -> bool:
        return has_corrector(view)

    def watched(self, view: View) -> tuple[object, ...]:
        return view.config, view.calibration, view.task, view.progress, self.commands["calibrate"].isEnabled()

    def refresh(self, view: View) -> None:
        running, can_start = view.task == tasks.CALIBRATING, self.commands["calibrate"].isEnabled()
        self.start.setEnabled(can_start)
        restyle(self.start, "invited", can_start and view.calibration is None)
        self.quick.setEnabled(can_start)
        self.quick.setVisible(view.corrector == "mirror")
        self.cancel.setVisible(running)
        self.start.setVisible(not running)
        self.progress.setVisible(running)
        if running:
            step, share = view.progress or ("", 0.0)
            self.progress.setValue(round(100 * share))
            if step and step not in self._steps:
                self._steps.append(step)
            html = "".join(
                f'<div style="color:{theme.TEXT if each == step else theme.MUTED}">'
                f"{'›' if each == step else '✓'} {escape(each.capitalize())}</div>"  # noqa: RUF001
                for each in self._steps
            )
        else:
            self._steps.clear()
            html = (
                _report(view.calibration)
                if view.calibration
                else _GUIDE
                if view.corrector == "mirror"
                else _MODULATOR_GUIDE
            )
        if html != self._html:
            self._html = html
            self.text.setHtml(html)

    def _start(self) -> None:
        tasks.calibrate(self.session, self.quick.value)


def _report(calibration: Calibration) -> str:
    warnings = "".join(
        f'<p style="color:{theme.WARNING}">{escape(text)}</p>' for text in calibration.warnings
    )
    rows = [*summary(calibration), ("Made", calibration.created.replace("T", " "))]
    rows.sort(key=lambda row: row[0] in ("Mirror", "Modulator", "Camera"))
    cells = "".join(
        f'<tr><td style="color:{theme.MUTED}; padding-right:14px">{escape(name)}</td>'
        f"<td>{escape(text)}</td></tr>"
        for name, text in rows
    )
    return f"{warnings}{_advice(calibration)}{_heading('WHAT WAS MEASURED')}<table>{cells}</table>"


def _heading(text: str) -> str:
    return f'<p style="color:{theme.MUTED}; font-size:8pt; font-weight:bold; margin:4px 0">{text}</p>'


def _advice(calibration: Calibration) -> str:
    rows = "".join(
        f'<tr><td align="right" style="color:{theme.SECOND}; padding-right:8px; white-space:pre">'
        f"{'' if flaw.cost is None else f'−{max(flaw.cost, 0.01):.0%}'}</td>"
        f'<td style="padding-bottom:3px">{escape(flaw.found)} '
        f'<span style="color:{theme.MUTED}">{escape(flaw.remedy)}</span></td></tr>'
        for flaw in calibration_flaws(calibration)
    )
    return (
        rows and _heading("IMPROVE FIRST, BY WHAT EACH TAKES FROM THE SPOT'S PEAK") + f"<table>{rows}</table>"
    )
