"""Sensing in focus: one frame a step, with the mirror's own moves as the diversity."""

# The share of the Strehl ratio that the dither may cost: the default, and the range that users may set.
DITHER_COST = 0.02
DITHER_COSTS = (0.001, 0.3)
