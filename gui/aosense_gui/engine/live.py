"""The camera's newest frame, made into a picture on a thread of its own."""

import numpy as np

from aosense.control.bench.sensing import Sensing
from aosense.control.records import Frame
from aosense_gui.engine.picture import Look, Picture, make_picture

FRAME_PERIOD_S = 1 / 20


class LivePicture:
    """frames: how many the camera has taken. look: how the operator wants them shown."""

    def __init__(self) -> None:
        self.look, self.frames = Look(), 0
        self._pictured: tuple[Frame, Look] | None = None
        self._frame: Frame | None = None
        self._of_sample = False
        self.picture: Picture | None = None

    def take(self, frame: Frame, sensing: Sensing) -> None:
        self.frames += 1
        # Only the plane nearest the focus, or the view would flicker.
        if frame.plane is None or frame.plane == np.abs(sensing.planes.defocus_m(sensing.optics)).argmin():
            self._frame, self._of_sample = frame, sensing.scene == "extended"

    def draw_newest(self) -> float:
        """Returns the seconds to wait."""
        frame, look = self._frame, self.look
        if frame is not None and (frame, look) != self._pictured:
            self._pictured = (frame, look)
            self.picture = make_picture(frame, look, self._of_sample)
        return FRAME_PERIOD_S

    def forget(self) -> None:
        self._frame = self.picture = None
