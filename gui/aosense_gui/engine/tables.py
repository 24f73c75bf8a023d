"""The numbers that leave the window: the Zernikes, the curves and the history, as tables."""

from collections.abc import Sequence
from datetime import UTC, datetime
from math import nan

from aosense.batch.table import safe_cell
from aosense.reports.analysis.tables import curve_table, table_text, zernike_table
from aosense.reports.notation import Notation
from aosense_gui.engine.reading import Sample
from aosense_gui.engine.replay import ReplayedReading
from aosense_gui.engine.session import Session
from aosense_gui.engine.view import View


def history_on_show(session: Session, view: View) -> Sequence[Sample]:
    """A recording has a history of its own, and saved stacks stay out of the bench's."""
    if isinstance(view.reading, ReplayedReading):
        return view.reading.replay.history
    of_files = bool(view.reading and view.reading.file)
    return [sample for sample in list(session.readings.history) if bool(sample.file) == of_files]


def zernikes(view: View, separator: str = ",") -> str:
    assert view.result is not None
    return zernike_table(view.result, view.notation, separator)


def curves(view: View) -> str:
    assert view.result is not None
    return curve_table(view.result, view.notation, view.left_out)


def history(samples: Sequence[Sample], view: View, separator: str = ",") -> str:
    """In nanometres, since the wavelength may differ from one measurement to the next."""
    notation = Notation(view.notation.order)
    modes = max((len(sample.zernike_nm) for sample in samples), default=0)
    nolls = sorted(range(2, modes + 2), key=notation.number)
    titles = [
        "measurement",
        "time_utc",
        "status",
        "strehl",
        "rms_nm",
        "reference",
        "file",
        *map(notation.column, nolls),
    ]
    rows = (
        [
            sample.number,
            datetime.fromtimestamp(sample.time, UTC).strftime("%Y-%m-%d %H:%M:%S.%f")[:-3],
            *(
                sample.status,
                sample.strehl,
                sample.rms_nm,
                safe_cell(sample.reference),
                safe_cell(sample.file),
            ),
            *(sample.zernike_nm[noll - 2] if noll - 2 < len(sample.zernike_nm) else nan for noll in nolls),
        ]
        for sample in samples
    )
    return table_text(titles, rows, separator)
