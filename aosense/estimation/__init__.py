"""Frames in, wavefront out. docs/architecture.md follows a frame through these folders:

frames: find the spot, cut a window, and measure the camera's noise.
blocks: one physical effect to a class.
model: what a bench with given parameters would record.
inference: the parameters that explain the frames, and their posterior.
verdict: whether to trust them, and the result in the user's units.
points, beads, scene, focus: the sensors, which put those together.

A folder imports only from those before it.
"""
