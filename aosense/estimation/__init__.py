"""Frames in, wavefront out: prepare, capture, refine, judge."""
