"""Text and tables of numbers, as editors, Windows and spreadsheets save them."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aosense.errors import InputError, unknown_name
from aosense.io.atomic import PathLike
from aosense.io.encodings import decode_legacy

MAX_TEXT_BYTES = 64 << 20

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": ""}
)
_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|[-+]?(?i:nan|inf)", re.ASCII)
_LOOKS_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?|[-+]?(?i:nan|inf)", re.ASCII)
_VALUE_START = re.compile(r"[-+(]?[.,]?\d|#|(?i:[-+]?(?:nan|inf)$|n/?a$)")
_NO_VALUE = re.compile(r"(?i)n/?a|null|(?:about|approx\.?|ca\.?|[~<>]) ?[-+]?[\d.,]+")
# A spreadsheet's #N/A or #DIV/0! is a missing value, not a comment.
_COMMENT = re.compile(r'(?:^"?|\s)#(?![A-Z/0]+[!?]|N/A|NV\b|#+\s*$)|^\s*%')
# A cell of a row under the header: a unit, or a dash for none, as in a rule of dashes too.
_UNIT_CELL = re.compile(
    r"[-:= ]*|[(\[](.*)[)\]]|([num\u00b5\u03bc]?m|V|px|pixels?|pitch(?:es)?|counts?|a\.?u\.?)"
)
_COMMA_NUMBER = re.compile(r"[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}' ]\d{{3}})+", re.ASCII) for mark in ".,"}

_Row = tuple[int, list[str]]  # line number, cells


class Table(NamedTuple):
    """values: [row, column]. names: the header row's cells, or none."""

    values: np.ndarray
    names: tuple[str, ...]


def read_text(path: PathLike, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """A file's text, every word of which matters. Failures are InputErrors that name the file."""
    return decode(_content(path, max_bytes), str(path), exact=True)


def read_table_text(path: PathLike) -> str:
    """The text of a table, whose titles may be garbled with no harm."""
    return decode(_content(path, MAX_TEXT_BYTES), str(path))


def _content(path: PathLike, max_bytes: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    if len(content) > max_bytes:
        raise InputError(f"{path} is too large: the limit for this kind of file is {max_bytes} bytes")
    return content


def decode(content: bytes, name: str = "the file", exact: bool = False) -> str:
    """Text with "\\n" line ends and no byte-order mark, from UTF-8, -16, -32 or a legacy code page.

    exact: refuse a code page that cannot be told for certain.
    """
    wide = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    if wide is None and content[:200].count(0) * 4 > len(content[:200]):
        wide = "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
    try:
        text = content.decode(wide or "utf-8")
    except UnicodeDecodeError:
        if wide:
            raise InputError(f"{name} is not text, or is cut short") from None
        text, certain = decode_legacy(content.removeprefix(codecs.BOM_UTF8))
        if exact and not certain:
            raise InputError(
                f"{name} is in an encoding that cannot be told for certain: save it as UTF-8"
            ) from None
    if _CONTROL.search(text):
        raise InputError(f"{name} is not plain text: save it as CSV or text")
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_table(path: PathLike, blank: float | None = None) -> Table:
    """The rectangle of numbers in a text file. See `parse_table`."""
    return parse_table(read_table_text(path), str(path), blank)


def parse_table(text: str, name: str = "the table", blank: float | None = None) -> Table:
    """Numbers separated by commas, semicolons, tabs, bars or spaces, with decimal points or commas.

    Titles and a header row above the numbers, `#` comments and empty rows are passed over. An empty cell
    is refused, unless `blank` gives its value. "nan" and "inf" are read as such.
    """
    lines, delimiter = _lines(text)
    return _table(lines, delimiter or _delimiter(lines), name, blank)


def read_column(path: PathLike, column: int | str | None = None) -> np.ndarray:
    """A list of numbers: a file's only column or row, or the one beside an evenly spaced index.

    `column` picks one from a wider table, by its header or its place from 0.
    """
    lines, delimiter = _lines(read_table_text(path))
    delimiter = delimiter or _delimiter(lines)
    if delimiter == "," and column in (None, 0) and _is_column_with_decimal_commas(lines, str(path)):
        delimiter = ";"
    values, names = _table(lines, delimiter, str(path), None)
    if isinstance(column, str):
        column = find_column(column, names)
    if column is not None:
        if not 0 <= column < values.shape[1]:
            raise InputError(f"{path} has no column {column}: it has {values.shape[1]}, counted from 0")
        return values[:, column]
    if 1 in values.shape:
        return values.ravel()
    if values.shape[1] == 2 and _evenly_rising(values[:, 0]):
        return values[:, 1]
    if values.shape[1] == 2 and values[0, 1] in (0, 1) and (np.diff(values[:, 1]) == 1).all():
        return values[:, 0]
    raise InputError(
        f"{path} has {len(values)} rows of {values.shape[1]} numbers: "
        "expected one column, or an evenly rising index and one column"
    )


def find_column(wanted: str, names: tuple[str, ...]) -> int:
    """The place of a column, by its whole header, or else by its name or its unit alone."""
    spellings = [(name.casefold(), *split_unit(name.casefold())) for name in names]
    for folded in zip(*spellings, strict=True):
        if wanted.casefold() in folded:
            return folded.index(wanted.casefold())
    raise unknown_name("column", wanted, names)


def split_unit(name: str) -> tuple[str, str]:
    """A header such as "x (mm)" or "x [mm]" as its name and its unit, which may be empty."""
    match = re.fullmatch(r"(.+?) *[(\[](.*)[)\]]", name)
    return (match[1], match[2]) if match else (name, "")


def _evenly_rising(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(steps.size and steps.min() > 0 and np.ptp(steps) <= 0.05 * steps.mean())


def _lines(text: str) -> tuple[list[tuple[int, str]], str | None]:
    """The numbered lines that hold something, and the delimiter that Excel's `sep=` line declares."""
    lines, declared = [], None
    for number, line in enumerate(text.translate(_PLAIN).split("\n"), 1):
        if "sep=" in line and (match := re.match(r'"?sep=(.)', line)):
            declared = match[1]
            continue
        if "#" in line or "%" in line:
            line = _COMMENT.split(line, maxsplit=1)[0]
        # A lone "" is how a CSV writer marks the empty cell of a single column.
        if line.strip(' \t,;|"') or line == '""':
            lines.append((number, line))
    return lines, declared


def _is_data(line: str) -> bool:
    return bool(re.match(r"""[\s,;|"']*(?:[-+]?[.,]?\d|(?i:nan\b))""", line))


def _delimiter(lines: list[tuple[int, str]]) -> str:
    data = [re.sub(r'"[^"]*"', "0", line).strip() for _, line in lines[-200:] if _is_data(line)]
    for mark in ";\t|":
        if 2 * sum(mark in line for line in data) > len(data):
            return mark
    if any(re.search(r"\d +[-+]?\d", line) for line in data[-1:]):
        return " "
    return "," if any("," in line for line in data) else " "


def _is_column_with_decimal_commas(lines: list[tuple[int, str]], name: str) -> bool:
    """Whether lines such as `0,25` are one number each. Spreadsheets write no delimiter for one column."""
    first = next((place for place, (_, line) in enumerate(lines) if _is_data(line)), 0)
    data = [line.strip() for _, line in lines[first:]]
    if len(data) < 2 or not all(_COMMA_NUMBER.fullmatch(line) for line in data):
        return False
    if any("," not in line or re.search(r",0\d|^-0,", line) for line in data):
        return True
    if first and "," in lines[first - 1][1]:
        return False
    whole = np.array([float(line.split(",")[0]) for line in data])
    if _evenly_rising(whole):
        return False
    if (np.diff(whole) > 0).all():
        raise InputError(
            f"{name}: {data[0]!r} could be one number or two: use decimal points, or a header row"
        )
    return True


def _table(lines: list[tuple[int, str]], delimiter: str, name: str, blank: float | None) -> Table:
    rows = [(number, _cells(line, delimiter, f"{name}, line {number}")) for number, line in lines]
    first = next((place for place, (_, cells) in enumerate(rows) if _holds_data(cells)), None)
    if first is None:
        raise InputError(f"{name} holds no table of numbers")
    before = [cells for _, cells in rows[: first + 1]]
    if before[:-1] == [[""]] or (first > 1 and _is_damaged_row(*before[-3:])):
        first -= 1
    names, rows = _names([cells for _, cells in rows[:first]]), rows[first:]
    while not any(rows[-1][1]):
        rows.pop()
    left, right = _columns_in_use(rows, names) if blank is None else (0, _columns_in_use(rows, [])[1])
    if len(rows) * right > MAX_TEXT_BYTES:
        raise InputError(f"{name} is not a table: its rows differ greatly in length")
    mark = _decimal_mark(rows, delimiter, name)
    values = np.empty((len(rows), right - left))
    for place, (number, cells) in enumerate(rows):
        cells = (cells + [""] * right)[left:right]
        if blank is None and "" in cells:
            raise InputError(
                f"{name}, line {number}: a value is missing; expected {right - left} in each row"
            )
        values[place] = [_number(cell, mark, name, number) if cell else blank for cell in cells]
    names = names[left:right]
    return Table(values, tuple(names) if len(names) == right - left else ())


def _names(above: list[list[str]]) -> list[str]:
    """The header among the rows above the numbers. A row of units under it joins it, as in "x (mm)"."""
    if len(above) < 2 or len(above[-2]) != len(above[-1]):
        return above[-1] if above else []
    names = []
    for name, cell in zip(*above[-2:], strict=True):
        match = _UNIT_CELL.fullmatch(cell)
        if not match or (cell and not name):
            return above[-1]
        unit = (match[1] or match[2] or "").strip("- ")
        names.append(f"{name} ({unit})" if unit else name)
    return names


def _is_damaged_row(above: list[str], cells: list[str], below: list[str]) -> bool:
    """Whether a row between a header and the numbers, and as wide as both, holds a number itself."""
    header_has, row_has = (any(map(_LOOKS_NUMERIC.fullmatch, row)) for row in (above, cells))
    return len(above) == len(cells) == len(below) and all(above) and row_has and not header_has


def _columns_in_use(rows: list[_Row], names: list[str]) -> tuple[int, int]:
    """First and one past the last, without empty margins, or remarks beside an index and its values."""
    filled = {place for _, cells in rows for place, cell in enumerate(cells) if cell}
    numeric = {place for _, cells in rows for place, cell in enumerate(cells) if _looks_like_value(cell)}
    # A named column with nothing in it is missing: its neighbour must not stand in for it.
    named = {place for place, name in enumerate(names[: len(rows[0][1])]) if name}
    used = numeric if len(numeric) > 1 and min(numeric) == min(filled) else filled | named
    return min(used), max(used) + 1


def _looks_like_value(cell: str) -> bool:
    return bool(_VALUE_START.match(cell))


def _cells(line: str, delimiter: str, where: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' not in line and "'" not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except (csv.Error, ValueError) as error:
        raise InputError(f"{where}: {error}") from None
    return [cell.strip().lstrip("'") for cell in cells]


def _holds_data(cells: list[str]) -> bool:
    """False for a title or a header. A mistyped first value must be refused, not passed over as one."""
    filled = [cell for cell in cells if cell]
    if not filled or re.match(r"\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d\d", filled[0]):
        return False
    if _NO_VALUE.fullmatch(" ".join(filled[:2])) or _NO_VALUE.fullmatch(filled[0]):
        return True
    wordy = re.search(r"[^\W\d]{3}", filled[0].split("#")[0])
    return _looks_like_value(filled[0]) and (not wordy or any(map(_LOOKS_NUMERIC.fullmatch, filled)))


def _decimal_mark(rows: list[_Row], delimiter: str, name: str) -> str:
    doubtful = None
    for number, cells in rows:
        for cell in cells:
            marks = re.findall(r"[.,]", cell)
            if not marks or not _LOOKS_NUMERIC.fullmatch(cell):
                continue
            if marks.count(marks[-1]) > 1:
                return "." if marks[-1] == "," else ","
            if len(marks) > 1 or not _GROUPED[marks[0]].fullmatch(cell):
                return marks[-1]
            if marks[0] == ",":
                doubtful = doubtful or (number, cell)
    if doubtful and delimiter != ";":
        raise InputError(
            f"{name}, line {doubtful[0]}: the comma in {doubtful[1]!r} could mark decimals or thousands: "
            "save it with decimal points and no grouping"
        )
    return "," if doubtful else "."


def _number(cell: str, mark: str, name: str, line: int) -> float:
    if mark == "." and _NUMBER.fullmatch(cell):
        return float(cell)
    whole, point, rest = cell.partition(mark)
    if _GROUPED["." if mark == "," else ","].fullmatch(whole):
        whole = re.sub(r"[.,' ]", "", whole)
    plain = whole + ("." if point else "") + rest
    if not _NUMBER.fullmatch(plain) or (mark == "," and "." in whole):
        raise InputError(f"{name}, line {line}: {cell[:40]!r} is not a number like the others")
    return float(plain)
