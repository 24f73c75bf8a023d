"""The reading that is on show, and what it is compared with: the history, the reference, a first look."""

from collections import deque
from dataclasses import replace
from itertools import count

from aosense.control.records import Preview
from aosense_gui.engine.reading import HISTORY_LENGTH, Reading, Reference, Sample


class Readings:
    """before: the first reading of the sample in the present region. previewed: with its reading."""

    def __init__(self) -> None:
        self.latest: Reading | None = None
        self.before: Reading | None = None
        self.reference: Reference | None = None
        self.previewed: tuple[Preview, Reading | None] | None = None
        self.history: deque[Sample] = deque(maxlen=HISTORY_LENGTH)
        self._numbers = count(1)

    def show(self, reading: Reading) -> None:
        self.latest = self._less_reference(reading)

    def add(self, reading: Reading) -> None:
        """Show a new measurement, and put it in the history."""
        reading = self._less_reference(reading)
        self.history.append(reading.sample(next(self._numbers)))
        if reading.region is not None and (self.before is None or not _comparable(self.before, reading)):
            self.before = reading if reading.of_a_scene else None
        self.latest = reading

    def forget(self) -> None:
        self.latest = self.before = self.reference = self.previewed = None
        self.history.clear()
        self._numbers = count(1)

    def _less_reference(self, reading: Reading) -> Reading:
        reference = self.reference
        return replace(reading, reference=reference if reference and reference.subtracted else None)


def _comparable(before: Reading, now: Reading) -> bool:
    begins_sharpening = now.sharpness is not None and before.sharpness is None
    return now.of_a_scene and before.region == now.region and not begins_sharpening
