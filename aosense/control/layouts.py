"""Where a mirror's actuators sit. Vendors number them differently: calibration finds the orientation."""

from collections.abc import Sequence

import numpy as np

from aosense.checks import integer_within, real_array
from aosense.errors import InputError, unknown_name

MAX_ACTUATORS = 10_000


def _symmetric(edge: list[int], width: int) -> tuple[int, ...]:
    return (*edge, *[width] * (width - 2 * len(edge)), *reversed(edge))


# Actuators in each row. No rule gives them all: the smallest disc of 277 is not ALPAO's.
LAYOUT_ROWS = {
    "alpao-69": _symmetric([5, 7], 9),
    "alpao-88": _symmetric([6, 8], 10),
    "alpao-97": _symmetric([5, 7, 9], 11),
    "alpao-192": _symmetric([4, 8, 12, 12, 14, 14], 16),
    "alpao-241": _symmetric([7, 11, 13, 15, 15], 17),
    "alpao-277": _symmetric([7, 9, 11, 13, 15, 17], 19),
    "alpao-292": _symmetric([4, 8, 12, 14, 16, 16, 18, 18], 20),
    "alpao-468": _symmetric([8, 12, 16, 18, 20, 20, 22, 22], 24),
    "alpao-820": _symmetric([10, 14, 18, 20, 22, 24, 26, 28, 28, 30, 30], 32),
    "bmc-137": _symmetric([5, 9, 11, 11], 13),
    "bmc-140": _symmetric([10], 12),
    "bmc-492": _symmetric([12, 14, 16, 18, 20, 22], 24),
    "bmc-952": _symmetric([12, 16, 20, 22, 24, 26, 28, 30, 30, 32, 32], 34),
    "bmc-1020": _symmetric([30], 32),
    "bmc-2040": _symmetric([14, 20, 24, 28, 30, 34, 36, 38, 40, 40, 42, 44, 44, 46, 46, 48, 48, 48], 50),
    "mirao-52": _symmetric([4, 6], 8),
}
# Two symmetric tables have this count, so a driver does not choose it unasked.
UNCONFIRMED_LAYOUTS = ("bmc-492",)


def _hexagonal_rings(rings: int) -> np.ndarray:
    """The centre, then each ring anticlockwise from +x."""
    corners = np.exp(1j * np.pi * np.arange(7) / 3)
    return np.array(
        [0j]
        + [
            ring * corners[side] + step * (corners[side + 1] - corners[side])
            for ring in range(1, rings + 1)
            for side in range(6)
            for step in range(ring)
        ]
    )


def _sector_rings(*rings: tuple[int, float]) -> np.ndarray:
    """The middles of sectors, from each ring's count and radius. Every ring has an edge on +x."""
    return np.concatenate([radius * np.exp(2j * np.pi * (np.arange(n) + 0.5) / n) for n, radius in rings])


# Electrodes as x + iy, numbered from the centre outwards. A pitch is the distance between the nearest two.
_ROUND_LAYOUTS = {
    "oko-37": _hexagonal_rings(3),
    "thorlabs-40": _sector_rings((8, 1.3), (16, 2.6), (16, 3.8)),
}
LAYOUT_NAMES = (*LAYOUT_ROWS, *_ROUND_LAYOUTS)


def layout_positions(layout: str | Sequence[int] | np.ndarray) -> np.ndarray:
    """[actuator, (x, y)] in pitches, from a layout's name, its row lengths, or the positions themselves."""
    if isinstance(layout, str):
        if layout not in LAYOUT_NAMES:
            raise unknown_name("layout", layout, LAYOUT_NAMES)
        places = _ROUND_LAYOUTS.get(layout)
        layout = LAYOUT_ROWS[layout] if places is None else np.column_stack([places.real, places.imag])
    if isinstance(layout, list | tuple) and not any(isinstance(row, list | tuple) for row in layout):
        layout = _centred_rows(layout)
    positions = real_array(layout, "layout", ndim=2)
    if positions.shape[1] != 2 or len(positions) > MAX_ACTUATORS:
        raise InputError(f"a layout is x and y of at most {MAX_ACTUATORS} actuators, not {positions.shape}")
    if len(np.unique(positions, axis=0)) < len(positions):
        raise InputError("the layout puts two actuators in one place")
    return positions


def _centred_rows(rows: Sequence[int]) -> np.ndarray:
    lengths = [integer_within(length, "a row of the layout", 1, 200) for length in rows]
    integer_within(len(lengths), "the number of rows in the layout", 1, 200)
    middle = (len(lengths) - 1) / 2
    return np.array([(x - (n - 1) / 2, y - middle) for y, n in enumerate(lengths) for x in range(n)])


def map_positions(grid: np.ndarray) -> np.ndarray:
    """Positions from a picture of the mirror: actuator numbers from 1, or a mask of ones read by rows.

    Cells without an actuator hold 0 or NaN. Numbers may start at 0 if those cells are negative or NaN.
    """
    cells = np.nan_to_num(real_array(grid, "actuator map", ndim=2, finite=False), nan=-1)
    first = 0 if (cells == 0).sum() == 1 and cells.max() + 1 == (cells >= 0).sum() else 1
    rows, columns = np.nonzero(cells >= first)
    numbers = cells[rows, columns]
    if not len(numbers):
        raise InputError("the actuator map holds no actuator")
    if (numbers != 1).any() and not np.array_equal(np.sort(numbers), np.arange(len(numbers)) + first):
        raise InputError(f"the actuator map must hold each number from 1 to {len(numbers)} once")
    positions = np.column_stack([columns, rows])[np.argsort(numbers, kind="stable")]
    return layout_positions(positions - (positions.min(axis=0) + positions.max(axis=0)) / 2)
