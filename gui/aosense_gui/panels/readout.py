"""Strehl and RMS in figures that grow with the dock, and the estimate's status in words."""

from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QPainter
from PySide6.QtWidgets import QSizePolicy

from aosense_gui import theme
from aosense_gui.engine.view import View
from aosense_gui.panels.base import Panel
from aosense_gui.widgets.canvas import LEFT, RIGHT, Canvas, write
from aosense_gui.widgets.inputs import Line, label, restyle, shortened
from aosense_gui.wording import unit_of, verdict

_BLANK = "—"
_DETAIL_LINES = 3
_HOW = {"auto": "", "in_focus": "from one frame, dither included, "}


class Figure(Canvas):
    """One large number, under its name and a remark."""

    def __init__(self, name: str, tip: str) -> None:
        super().__init__()
        self.name, self.number, self.unit, self.remark, self.colour = name, _BLANK, "", "", theme.LINE
        self.setMinimumSize(200, 48)
        self.setToolTip(tip)

    def display(self, number: str, unit: str, remark: str, colour: str) -> None:
        self.number, self.unit, self.remark, self.colour = number, unit, remark, colour
        self.update()

    def draw(self, painter: QPainter, area: QRectF) -> None:
        head = QRectF(0, 0, area.width(), 16)
        painter.setFont(theme.font(8, bold=True))
        write(painter, head, self.name, align=LEFT)
        painter.setFont(theme.font(8))
        write(painter, head, self.remark, theme.SECOND, RIGHT)
        digits = theme.font(bold=self.number != _BLANK)
        size = max(
            12, int(min(1.1 * (area.height() - 20), area.width() / (0.72 * max(len(self.number), 5) + 0.7)))
        )
        digits.setPixelSize(size)
        painter.setFont(digits)
        metrics = painter.fontMetrics()
        width, baseline = (
            metrics.horizontalAdvance(self.number),
            int(area.height() + 14 + metrics.capHeight()) // 2,
        )
        painter.setPen(self.colour)
        painter.drawText(0, baseline, self.number)
        digits.setPixelSize(max(10, size // 4))
        digits.setBold(False)
        painter.setFont(digits)
        painter.setPen(theme.MUTED)
        painter.drawText(width + size // 10, baseline, self.unit)


def _sharpened_by(view: View) -> float | None:
    now, before = (each.sharpness if each and not each.file else None for each in (view.reading, view.before))
    return now / before if now and before else None


class ReadoutPanel(Panel):
    title = "Wavefront"
    place = "readout"
    period_s = 0.2

    def build(self) -> None:
        self.strehl = Figure(
            "STREHL", "The peak of the spot over that of a perfect one, without tip and tilt"
        )
        self.rms = Figure(
            "RMS",
            "Optical path over the pupil, without piston, tip and tilt. PV is peak to valley",
        )
        self.headline, self.detail = Line(), label(role="note", wrap=True)
        self.headline.setFont(theme.font(bold=True))
        self.detail.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.detail.setFixedHeight(_DETAIL_LINES * self.detail.fontMetrics().lineSpacing())
        for widget in (self.strehl, self.rms, self.headline, self.detail):
            self.column.addWidget(widget)
        self.detail.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.column.setSpacing(4)

    def watched(self, view: View) -> tuple[object, ...]:
        return view.reading, view.preview, view.unit, view.outdated

    def refresh(self, view: View) -> None:
        reading, result, unit = view.reading, view.result, unit_of(view)
        level, headline, sentences = verdict(reading)
        if view.outdated:
            level, headline, sentences = (
                "info",
                f"The {view.corrector} has changed since",
                ["Measure again to see its effect."],
            )
        warned = reading is not None and not view.outdated and (level != "good" or bool(reading.warnings))
        restyle(self.detail, "level", "warning" if warned else "")
        gain = _sharpened_by(view)
        self.strehl.name = "SHARPNESS" if gain else "STREHL"
        if reading is None or result is None:
            if gain:
                self.strehl.display(f"{gain:.2f}", "×", "compared with the start", theme.TEXT)
            else:
                self.strehl.display(_BLANK, "", "", theme.LINE)
            self.rms.display(_BLANK, "", "", theme.LINE)
        else:
            colour = theme.FAINT if view.outdated else theme.TEXT if reading.ok else theme.WARNING
            truth = f"simulator: {reading.truth.strehl:.3f}" if reading.truth else ""
            where = [
                *["at best focus"] * reading.at_best_focus,
                *["less the reference"] * bool(reading.reference),
            ]
            remarks = (", ".join(where) or truth, f"PV {unit.text(reading.pv_nm)}")
            if view.preview is not None and not reading.reference:
                remarks = (
                    f"predicted: {view.preview.strehl:.3f}",
                    f"predicted: {unit.text(view.preview.rms_nm)}",
                )
            self.strehl.display(f"{result.strehl:.3f}", "", remarks[0], colour)
            self.rms.display(unit.number(result.rms_nm), unit.name, remarks[1], colour)
            took = f"{1e3 * result.seconds:.0f} ms" if result.seconds < 1 else f"{result.seconds:.1f} s"
            how = _HOW.get(result.method, f"by {result.method} ")
            sentences = sentences or [f"Residual {100 * result.residual:.1f} %. Solved {how}in {took}."]
        self.headline.setText(headline)
        restyle(self.headline, "level", level)
        self.detail.setText(shortened(" ".join(sentences), self.detail, self.detail.width(), _DETAIL_LINES))
        self.detail.setToolTip("\n".join(sentences))
