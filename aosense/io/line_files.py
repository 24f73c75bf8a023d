"""The result of `aosense line` as a table."""

import io

import numpy as np

from aosense.io.atomic import PathLike, write_text
from aosense.line import LineResult


def write_field(
    path: PathLike, result: LineResult, step_m: float | None = None, overwrite: bool = False
) -> None:
    """The field as CSV, one sample a row, under comments that give the format, status and warnings."""
    columns = {"offset": result.offsets}
    if result.step_s or step_m:
        columns["delay_s" if result.step_s else "position_m"] = result.offsets * (result.step_s or step_m)
    field = result.field
    columns |= {"amplitude": abs(field), "phase_rad": np.angle(field), "real": field.real, "imag": field.imag}
    comments = ["aosense line field, version 1", f"status: {result.status}", *result.warnings]
    header = "".join(f"# {comment}\n" for comment in comments) + ",".join(columns)
    text = io.StringIO()
    np.savetxt(text, np.column_stack(list(columns.values())), "%.12g", ",", header=header, comments="")
    write_text(path, text.getvalue(), overwrite)
