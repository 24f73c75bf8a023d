"""A spatial light modulator's panel: how it lies to the camera, and how a wavefront becomes its pattern.

Places on a panel are (x, y) in its pixels from its middle. Gratings are (x, y) in cycles per pixel.
"""
