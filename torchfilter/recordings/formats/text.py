"""Delimited text, as programs, spreadsheets and people write it, into named columns."""

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from torchfilter.recordings import names

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--")
_NUMBER = re.compile(r"[-+−]?([\d.,]*\d[\d.,]*([eE][-+]?\d+)?|inf)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")
_HEAD, _TITLES, _BLOCK_CELLS = 200, 50, 200_000
# The first cells of DeepLabCut's header rows. The last one names the columns.
_POSE_LEVELS = ("individuals", "individual", "bodyparts", "coords")
CLOCKS = (*names.SPIKE_TIMES, *names.TIMES)

Row = tuple[int, list[str]]


class Table(NamedTuple):
    """Columns of text, and the line of the file that each row came from."""

    columns: dict[str, np.ndarray]
    lines: np.ndarray
    delimiter: str
    headed: bool
    units: dict[str, str]  # From a row under the header.
    pose: bool  # Whether the header is DeepLabCut's. Its columns are named like snout/x.

    def numbers(self, name: str) -> np.ndarray:
        """A column as numbers, with NaN where it is empty."""
        cells = self.columns[name]
        try:
            plain = cells.astype(np.float64)
        except ValueError:
            plain = None
        if plain is not None and self.delimiter != ";":
            return plain
        cells = np.char.replace(cells, "−".encode(), b"-")
        cells = np.where(np.isin(np.char.lower(cells), np.array(_MISSING, "S")), b"nan", cells)
        self._require_one_reading(name, cells)
        cells = np.char.replace(cells, b",", b".")
        try:
            return cells.astype(np.float64)
        except ValueError:
            row = next(k for k, cell in enumerate(cells.tolist()) if not _parses(cell))
            raise self.fault(name, row, "a number, with no unit or thousands separator") from None

    def labels(self, name: str) -> np.ndarray:
        """A column of ids: as numbers if all are, and otherwise as text."""
        try:
            return self.numbers(name)
        except ValueError:
            return np.char.decode(self.columns[name])

    def only(self, rows: np.ndarray) -> "Table":
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        return self._replace(columns=columns, lines=self.lines[rows])

    def is_numeric(self, name: str) -> bool:
        """Whether the column is meant to hold numbers, even if some are misspelt."""
        cells = self.columns[name]
        return any(_NUMBER.match(cell.decode()) for cell in cells[:: 1 + len(cells) // 10_000])

    def fault(self, name: str, row: int, expected: str) -> ValueError:
        found = self.columns[name][row].decode()
        return ValueError(f"line {self.lines[row]} has {name} {found!r}; expected {expected}")

    def _require_one_reading(self, name: str, cells: np.ndarray) -> None:
        """Refuse 1,234 and 1.234 where nothing shows whether the mark is a decimal one."""
        commas, points = (np.flatnonzero(np.char.find(cells, m) >= 0) for m in (b",", b"."))
        if len(commas) and len(points):
            row = max(commas[0], points[0])
            raise self.fault(name, row, "one decimal mark throughout, and no thousands separator")
        unusual = points if self.delimiter == ";" else commas
        if len(unusual) and all(_GROUPED.fullmatch(cell.decode()) for cell in cells[unusual]):
            if self._decimal_marks() == {"." if self.delimiter == ";" else ","}:
                return
            cure = "a number whose mark cannot be a thousands separator: add or drop a digit"
            raise self.fault(name, unusual[0], cure)

    def _decimal_marks(self) -> set[str]:
        """Those in the numbers of any column that cannot be thousands separators."""
        cells = (x.decode() for column in self.columns.values() for x in np.unique(column).tolist())
        plain = (x for x in cells if _DECIMAL.fullmatch(x) and not _GROUPED.fullmatch(x))
        return {"." if "." in x else "," for x in plain}


def _parses(cell: bytes) -> bool:
    try:
        np.array(cell).astype(np.float64)
    except ValueError:
        return False
    return True


def open_text(path: Path) -> IO[str]:
    """Digits are the same in every code page, so bytes that are no UTF-8 only spoil a name."""
    with path.open("rb") as stream:
        head = stream.read(64)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and head.count(0) > len(head) // 4:
        if head[::2].count(0) > head[1::2].count(0):
            encoding = "utf-16-be"
        else:
            encoding = "utf-16-le"
    return path.open(encoding=encoding, errors="backslashreplace")


def read_table(path: Path) -> Table:
    try:
        with open_text(path) as stream:
            head = list(itertools.islice((line for line in stream if line.strip()), _HEAD))
            delimiter, width = _layout(head)
            stream.seek(0)
            return _read_rows(_rows(stream, delimiter), delimiter, width)
    except (csv.Error, UnicodeError) as error:
        raise ValueError(f"it is damaged or not a table of text ({error})") from None


def _rows(lines: Iterator[str] | list[str], delimiter: str) -> Iterator[Row]:
    """The rows that hold anything, with their line numbers."""
    source = (line.strip() for line in lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip().lstrip("\ufeff") for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's errors, such as #DIV/0!, begin alike."""
    return cells[0].startswith("#") and not re.fullmatch(r"#([A-Z/0]+[!?]|N/A)", cells[0])


def _is_data(cells: list[str]) -> bool:
    return not _is_comment(cells) and any(_NUMBER.fullmatch(cell) for cell in cells)


def _layout(head: list[str]) -> tuple[str, int]:
    """The delimiter that cuts most rows into equally many cells. A comma may be a decimal one."""
    for delimiter in "\t;|, ":
        rows = [cells for _, cells in _rows(head, delimiter) if not _is_comment(cells)]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1 and _is_data(cells))
        if 2 * widths.total() >= len(rows) > 0:
            return delimiter, widths.most_common(1)[0][0]
    raise ValueError("it has no rows of numbers in two or more columns; expected a table")


def _find_header(head: list[Row], width: int) -> tuple[list[str] | None, int]:
    """The names of the columns, if any, and the index of the first row of data.

    The header is the first row near the top that names the time; titles and notes precede it.
    """
    for k, (_, cells) in enumerate(head[:_TITLES]):
        header = [cell.lstrip("#% ") for cell in cells]
        while header and not header[-1]:
            header.pop()
        clocks = [name for name in header if names.key(name) in CLOCKS]
        under_names = k and sum(map(bool, head[k - 1][1])) == width
        if len(header) > 1 and any(
            not under_names or n.casefold() not in names.TICKS for n in clocks
        ):
            return header, k + 1
    first = next(k for k, (_, cells) in enumerate(head) if len(cells) == width and _is_data(cells))
    if first > 1 and any(names.unit(cell).casefold() in names.TICKS for cell in head[first - 1][1]):
        first -= 1  # That is a row of units.
    if first and len(above := head[first - 1][1]) == width and sum(map(bool, above)) > 1:
        return [cell.lstrip("#% ") for cell in above], first
    return None, first


def _pose_header(head: list[Row]) -> tuple[list[str], int] | None:
    """DeepLabCut's rows of individuals, body parts and coordinates, as one row of paths."""
    keys = [[*map(names.key, cells)] for _, cells in head[:_TITLES]]
    index = next((row.index("coords") for row in keys if "coords" in row), 0)
    marks = [row[index] if index < len(row) else "" for row in keys]
    if "coords" not in marks or "bodyparts" not in marks[: (last := marks.index("coords"))]:
        return None
    rows = [
        cells
        for (_, cells), mark in zip(head[: last + 1], marks, strict=False)
        if mark in _POSE_LEVELS
    ]
    width = max(k + 1 for k, cell in enumerate(rows[-1]) if cell)
    header = []
    above = [""] * len(rows)
    for k in range(width):
        # A spreadsheet that merges equal cells of a header saves only the first.
        cells = [row[k] if k < len(row) else "" for row in rows]
        above = [cell or earlier for cell, earlier in zip(cells, above, strict=True)]
        header.append("frame" if k == index else "/".join(above) if cells[-1] else "")
    return header, last + 1


def _inscopix_header(head: list[Row]) -> tuple[list[str], int] | None:
    """The cells' names, over a row with each one's status. A rejected cell loses its name."""
    for k, ((_, cells), (_, status)) in enumerate(itertools.pairwise(head[:_TITLES])):
        if names.words(status[0])[-2:] == ["cell", "status"] and len(cells) == len(status):
            pairs = zip(cells[1:], status[1:], strict=True)
            kept = ["" if verdict.casefold() == "rejected" else name for name, verdict in pairs]
            return [status[0].partition("/")[0], *kept], k + 2
    return None


def _is_units(cells: list[str], header: list[str]) -> bool:
    """A row of dashes is one too, if a row of data would have had its time."""
    timed = any(names.key(name) in CLOCKS for name in header)
    return (timed and {*cells} == {"-"}) or (
        not _is_data(cells) and any(cell.casefold() not in _MISSING for cell in cells)
    )


def _read_rows(rows: Iterator[Row], delimiter: str, width: int) -> Table:
    head = list(itertools.islice(rows, _HEAD))
    pose = _pose_header(head)
    found, first = pose or _inscopix_header(head) or _find_header(head, width)
    header = found or [f"column {k + 1}" for k in range(width)]
    again = [head[first - 1][1]] if found else []  # Files that were joined repeat their header.
    units: dict[str, str] = {}
    if (
        found
        and first < len(head)
        and _is_units(below := head[first][1], found)
        and below not in again
    ):
        if not _is_comment(below):
            units = dict(zip(header, map(names.unit, below), strict=False))
        again.append(below)
    every = itertools.chain(head[first:], rows)
    body = (row for row in every if not _is_comment(row[1]) and row[1] not in again)
    blocks = []
    lines = []
    width = len(header)
    while block := list(itertools.islice(body, 1 + _BLOCK_CELLS // width)):
        for number, cells in block:
            if len(cells) < width or any(cells[width:]):
                cause = "the file may be truncated"
                if len(cells) > width:
                    cause = "with decimal commas, separate the cells by semicolons or tabs"
                raise ValueError(f"line {number} has {len(cells)} cells; expected {width}: {cause}")
        lines.append(np.array([number for number, _ in block]))
        blocks.append([np.array([row[k].encode() for _, row in block]) for k in range(width)])
    if not blocks:
        raise ValueError("it has a header and no rows; expected a table")
    columns: dict[str, np.ndarray] = {}
    for name, parts in zip(header, zip(*blocks, strict=True), strict=True):
        if name in columns:
            raise ValueError(f"it has two columns named {name!r}; expected distinct names")
        if name:  # A column without a name is an index.
            columns[name] = np.concatenate(parts)
    return Table(columns, np.concatenate(lines), delimiter, found is not None, units, bool(pose))
