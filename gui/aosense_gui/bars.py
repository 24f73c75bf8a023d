"""The line under the toolbar, and the devices' lamps in the status bar."""

import time
from collections import deque
from collections.abc import Mapping

from PySide6.QtCore import Qt
from PySide6.QtGui import QAction, QResizeEvent
from PySide6.QtWidgets import QFrame, QLabel, QProgressBar, QSizePolicy, QStatusBar

from aosense_gui import theme
from aosense_gui.engine.view import View
from aosense_gui.guidance import Advice
from aosense_gui.widgets.inputs import action_button, button, label, restyle, row, shortened

_RATE_UNITS = {"camera": "frames/s", "mirror": "moves/s", "service": "solves/s"}
_RATE_PERIOD_S = 0.5
_DOT = "   ·   "
_OFFERS = ("reconnect", "dismiss", "open_bench", "scene")


class Banner(QFrame):
    """It is always there and one line high, so that nothing jumps when it speaks."""

    def __init__(self, commands: Mapping[str, QAction]) -> None:
        super().__init__()
        self.setObjectName("banner")
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.setFixedHeight(self.fontMetrics().height() + 14)
        self.advice = Advice("")
        self.text = label()
        self.text.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.progress = QProgressBar()
        self.progress.setTextVisible(False)
        self.progress.setFixedWidth(60)
        self.buttons = {name: action_button(commands[name]) for name in _OFFERS}
        self.cancel = button("Cancel", "Give this up, as STOP does (Esc)", commands["stop"].trigger)
        layout = row(self.text, self.progress, self.cancel, *self.buttons.values())
        layout.setStretch(0, 1)
        layout.setContentsMargins(9, 0, 6, 0)
        self.setLayout(layout)
        for widget in (self.progress, self.cancel, *self.buttons.values()):
            widget.hide()

    def display(self, advice: Advice) -> None:
        if advice == self.advice:
            return
        self.advice = advice
        restyle(self, "level", advice.level)
        for name, offer in self.buttons.items():
            offer.setVisible(name == advice.button)
        self.cancel.setVisible(advice.can_cancel)
        self.progress.setVisible(advice.progress is not None)
        if advice.progress is not None:
            self.progress.setMaximum(0 if advice.progress < 0 else 200)
            self.progress.setValue(round(200 * advice.progress))
        self.resizeEvent(None)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        """A long message takes a smaller type and a second line."""
        self.progress.setFixedWidth(self.width() // 5)
        text, room = self.advice.text, self.width() - 24
        for offer in (self.cancel, *self.buttons.values()):
            room -= 0 if offer.isHidden() else offer.sizeHint().width() + 5
        if self.advice.progress is not None:
            room -= self.progress.width()
        long = self.fontMetrics().horizontalAdvance(text) > room
        self.text.setFont(theme.font(8 if long else 9))
        self.text.setWordWrap(long)
        self.text.setText(shortened(text, self.text, room, 2))
        self.text.setToolTip(text if long else "")


class StatusBar(QStatusBar):
    def __init__(self) -> None:
        super().__init__()
        self.setSizeGripEnabled(False)
        self.lamps = {kind: QLabel() for kind in _RATE_UNITS}
        self.optics = label(role="note")
        for lamp in self.lamps.values():
            lamp.setTextFormat(Qt.TextFormat.RichText)
            lamp.setIndent(6)
            self.addPermanentWidget(lamp)
        self.addPermanentWidget(self.optics, 1)
        self.optics.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.optics.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        self.optics.setIndent(6)
        self._counts: deque[tuple[float, Mapping[str, int]]] = deque(maxlen=4)

    def resizeEvent(self, event: QResizeEvent) -> None:
        super().resizeEvent(event)
        for kind, lamp in self.lamps.items():
            longest = f"● {'Modulator' if kind == 'mirror' else kind.title()}  888 {_RATE_UNITS[kind]}   "
            lamp.setFixedWidth(min(self.fontMetrics().horizontalAdvance(longest), self.width() // 3))

    def refresh(self, view: View, with_strehl: bool) -> None:
        """with_strehl: because the Wavefront panel is out of sight."""
        now = time.monotonic()
        if self._counts and now - self._counts[-1][0] < _RATE_PERIOD_S:
            return
        self._counts.append((now, view.counts))
        then, before = self._counts[0]
        bench = view.bench
        names = {
            "camera": bench.camera if bench else "",
            "mirror": bench.mirror if bench else "",
            "service": "the estimator's service",
        }
        for kind, lamp in self.lamps.items():
            rate = max(view.counts[kind] - before[kind], 0) / max(now - then, 1e-3)
            # A shape and a word as well as a colour.
            if kind in view.lost:
                mark, colour, text = "✕", theme.ERROR, "lost"
            elif kind == "service" and not view.service_up:
                mark, colour, text = "○", theme.WARNING, "connecting"
            elif not names[kind]:
                mark, colour, text = "○", theme.FAINT, "none"
            else:
                mark, colour, text = (
                    "●",
                    theme.GOOD,
                    f"{rate:.{int(rate < 10)}f} {_RATE_UNITS[kind]}" if rate else "ready",
                )
            title = (view.corrector if kind == "mirror" else kind).title()
            lamp.setText(
                f'<span style="color:{colour}">{mark}</span> {title}&nbsp; '
                f'<span style="color:{theme.MUTED}">{text}</span>'
            )
            lamp.setToolTip(view.lost.get(kind) or names[kind] or f"There is no {kind}")
        parts = _describe(view)
        reading = view.reading
        # There is no room to say that a figure is a file's, or less a reference.
        if (
            with_strehl
            and reading
            and view.result
            and not (view.outdated or reading.file or reading.reference)
        ):
            parts.insert(0, f"Strehl {view.result.strehl:.3f}" if reading.ok else "Not trusted")
        if view.hosted_at:
            parts.insert(0, f"Takes commands on {view.hosted_at}")
        self.optics.setToolTip(_DOT.join(parts))
        while parts and self.fontMetrics().horizontalAdvance(_DOT.join(parts)) > self.optics.width() - 12:
            parts.pop()
        self.optics.setText(_DOT.join(parts))


def _describe(view: View) -> list[str]:
    """What matters most comes first."""
    setup = view.reading.setup if view.reading else None
    of_bench = view.config.optics if view.config and not (view.reading and view.reading.file) else None
    if (optics := setup.optics if setup else of_bench) is None:
        return ["From a file"] if view.reading else []
    from_file, simulated = view.reading and view.reading.file, view.bench and view.bench.has_truth
    parts = ["From a file"] if from_file else ["Simulated bench"] if simulated else []
    parts += [f"Recording: {view.recorded}"] * (view.recorded is not None)
    parts.append(f"λ {optics.wavelength * 1e9:.5g} nm")
    if not setup and view.corrector == "modulator":  # Only calibration finds its aperture.
        return parts
    if optics.f_number or optics.na:
        parts.append(f"f/{optics.f_number:.3g}" if optics.f_number else f"NA {optics.na:.3g}")
    return [*parts, f"{optics.pixels_per_lambda_d:.2f} px per λ/D"]
