"""Calibration of a spatial light modulator. See docs/modulator.md."""
