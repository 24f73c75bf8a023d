"""A mirror's measured influence functions, as a table of Zernike coefficients."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from aosense.errors import InputError
from aosense.io.formats.base import reading
from aosense.io.text import read_table
from aosense.io.vectors import binary_array
from aosense_drivers.simulated.pupil import SAMPLES, zernike_at

# The rings of a higher radial order than this would fall between the pupil's cells.
_MAX_ORDER = SAMPLES // 2
_MAX_MODES = (_MAX_ORDER + 1) * (_MAX_ORDER + 2) // 2


def read_influence_table(path: Path, actuators: int) -> np.ndarray:
    """[Noll index from 1, actuator], checked against the layout."""
    try:
        return _checked(_numbers(path), actuators)
    except InputError as error:
        raise InputError(f"influence_file {path.name}: {error}") from None


def _numbers(path: Path) -> np.ndarray:
    with reading(path):
        table = binary_array(path, _only_table)
    if table is None:
        return read_table(path).values
    if table.ndim != 2 or not table.size or table.dtype.kind not in "iuf":
        raise InputError(f"it holds {table.dtype.name} of shape {table.shape}, not a table of real numbers")
    return table.astype(float)


def _only_table(shapes: Mapping[str, Sequence[int]]) -> str:
    names = [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    if len(names) != 1:
        raise InputError(f"it holds {len(names)} tables of numbers: save the influence functions alone")
    return names[0]


def _checked(table: np.ndarray, actuators: int) -> np.ndarray:
    numberings = (list(range(first, first + actuators)) for first in (0, 1))
    if actuators > 2 and table[0, -actuators:].tolist() in numberings:
        table = table[1:]  # A heading of actuator numbers.
    if min(table.shape) > 1 and np.array_equal(table[1:, 0] - 1, table[:-1, 0]):  # The Noll indices.
        if table[0, 0] != 1:
            raise InputError(f"its rows are numbered from {table[0, 0]:g}, and must be Noll's from Z1")
        table = table[:, 1:]
    modes, columns = table.shape
    if columns != actuators:
        remedy = "transpose it" if modes == actuators else "give the mirror's layout under [mirror]"
        raise InputError(
            f"it has {modes} rows and {columns} columns, and needs a column for each of the layout's "
            f"{actuators} actuators: {remedy}"
        )
    if not 4 <= modes <= _MAX_MODES:
        raise InputError(f"it has {modes} rows, and needs 4 to {_MAX_MODES}: one for each Zernike from Z1")
    if not np.isfinite(table).all():
        noll, actuator = np.argwhere(~np.isfinite(table))[0] + 1
        raise InputError(f"it has no number for Z{noll} of actuator {actuator}")
    if not table[3:].any():
        raise InputError("it holds nothing but piston, tip and tilt")
    return table


def table_shapes(table: np.ndarray, points: np.ndarray) -> np.ndarray:
    """[actuator, point], at points x + iy of the unit disc. Beyond it, the value at its rim."""
    radius, angle = np.minimum(np.abs(points), 1.0), np.angle(points)
    modes = np.array([zernike_at(row + 1, radius, angle) for row in range(len(table))], np.float32)
    return table.T.astype(np.float32) @ modes
