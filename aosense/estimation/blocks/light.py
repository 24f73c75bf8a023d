"""Each frame's flux and background."""

from aosense.estimation.blocks.block import FitView, PlaneBlock


class Flux(PlaneBlock):
    name, lasts, adds_to = "flux", "frame", "light"
    width, learnt = 3.0, False


class Background(PlaneBlock):
    name, lasts, adds_to = "background", "frame", "light"
    first, width, learnt = 1, 10.0, False


class BackgroundSlope(PlaneBlock):
    name, lasts, adds_to = "background_slope", "frame", "light"
    first, slots, width = 2, 2, 0.05

    def wanted_slots(self, fit: FitView, first_round: bool) -> int:
        return 0 if first_round else self.slots
