"""What can end a run. Programs tell faults by type; `kind` is "mirror" or "modulator", for the sentence."""

from aosense.errors import InputError

WHAT_TO_CHECK = {
    "mirror": "Check that it has power, and that it is not waiting for a trigger",
    "modulator": "Check that it has power, that the patterns reach its display, and that the light is "
    "polarised along its liquid crystal",
}


class Fault(InputError):
    """It opens a closed loop, and refuses any other request. `name` is its word in JSON."""

    name: str


class FrozenCamera(Fault):
    name = "frozen_camera"

    def __init__(self) -> None:
        super().__init__(
            "the camera is frozen: it sent the very same frame three times, although the light had changed. "
            "Check its cable and its trigger, and reconnect it."
        )


class NoEstimate(Fault):
    """Too many measurements in a row were in doubt."""

    name = "no_estimate"


class NoLight(NoEstimate):
    name = "no_light"


class SaturatedCamera(NoEstimate):
    name = "saturated_camera"


class Diverged(Fault):
    """The corrector works, but the beam has become worse."""

    name = "diverged"


class OutOfStroke(Fault):
    name = "out_of_stroke"


class CorrectorFault(Fault):
    """A command no longer makes the shape that it should, so none is fit to keep as a flat."""


class DeafCorrector(CorrectorFault):
    name = "deaf_corrector"

    def __init__(self, kind: str, evidence: str) -> None:
        super().__init__(f"the {kind} does not respond: {evidence}. {WHAT_TO_CHECK[kind]}.")


class ReversedCorrector(CorrectorFault):
    name = "reversed_corrector"

    def __init__(self, kind: str) -> None:
        super().__init__(
            f"the calibration no longer fits: the {kind} moves the light the opposite way. Its sign has been "
            "reversed, or the image has been turned by 180 degrees. Calibrate again."
        )


class Miscalibrated(CorrectorFault):
    name = "miscalibrated"

    def __init__(self, kind: str, evidence: str) -> None:
        super().__init__(
            f"the calibration no longer fits: {evidence}. Part of the {kind} may be stuck, or the beam may "
            "have moved on it. Calibrate again."
        )
