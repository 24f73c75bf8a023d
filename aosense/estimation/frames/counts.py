"""Faults of the raw counts that can be undone before anything is fitted."""

import numpy as np

UNWRAPPED = (
    "A dark was subtracted in unsigned integers, so counts below zero had wrapped round to the top of the "
    "range. That was undone."
)
_LEAST_COLOUR = 0.12  # of the brightest. A fainter colour adds little but read noise.


def unwrapped(stack: np.ndarray) -> np.ndarray | None:
    """[repeat, plane, y, x] with its negative counts back, if they have wrapped round. Otherwise None.

    Noise about zero then jumps between the two ends of the range from one pixel to the next.
    """
    if stack.dtype.kind != "u" or stack.itemsize > 4:
        return None
    span = 256**stack.itemsize
    sample = stack[0, :: max(stack.shape[1] // 3, 1), :: max(stack.shape[2] // 24, 1)]
    if sample.max() < span - span // 8:
        return None
    signed = sample.astype(f"i{stack.itemsize}").astype(np.int64)
    near_zero = np.abs(signed) < span // 8
    across = ((signed[..., 1:] < 0) != (signed[..., :-1] < 0)) & near_zero[..., 1:] & near_zero[..., :-1]
    below = -signed[..., 1:][across & (signed[..., 1:] < 0)]
    if across.mean() < 0.004 or (not np.any(below > 1) and across.mean() < 0.1):
        return None  # hot pixels sit at the very top, and are few
    # A bright core may reach the top of the range in its own right.
    cut = span - min(max(8 * int(np.quantile(below, 0.9)), 32), span // 4) if below.size else span - 1
    wide = np.int32 if stack.itemsize < 4 else np.int64
    return np.where(stack < cut, stack.astype(wide), stack.astype(wide) - span)


def colour_response(signal: np.ndarray, usable: np.ndarray, spots: np.ndarray) -> np.ndarray:
    """[y, x] response of a 2 x 2 mosaic that makes `spots` look like `signal`. The brightest colour has 1."""
    response = np.empty(signal.shape[1:], np.float32)
    for row, column in np.ndindex(2, 2):
        cells = slice(row, None, 2), slice(column, None, 2)
        light = (spots * usable)[:, *cells]
        lit = light > 0.02 * light.max(axis=(1, 2), keepdims=True)
        response[cells] = np.sum(signal[:, *cells], where=lit) / max(np.sum(light, where=lit), 1e-30)
    return np.maximum(response / max(float(response.max()), 1e-30), 1e-3)


def without_mosaic(signal: np.ndarray) -> np.ndarray:
    """Each pixel's mean with its neighbours, in which the four colours have equal shares."""
    for axis in (1, 2):
        padded = np.pad(signal, [(1, 1) if each == axis else (0, 0) for each in range(3)], "reflect")
        before, after = (np.take(padded, range(at, at + signal.shape[axis]), axis) for at in (0, 2))
        signal = (before + after) / 4 + signal / 2
    return signal


def bright_colours(response: np.ndarray) -> np.ndarray:
    return response > _LEAST_COLOUR
