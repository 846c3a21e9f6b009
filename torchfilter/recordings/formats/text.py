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
_HEAD, _TITLES, _BLOCK = 200, 50, 50_000
CLOCKS = (*names.SPIKE_TIMES, *names.TIMES)

Row = tuple[int, list[str]]


class Table(NamedTuple):
    """Columns of text, and the line of the file that each row came from."""

    columns: dict[str, np.ndarray]
    lines: np.ndarray
    delimiter: str
    headed: bool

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
            cure = "a number whose mark cannot be a thousands separator: add or drop a digit"
            raise self.fault(name, unusual[0], cure)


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
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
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
        if len(header) > 1 and any(names.key(name) in CLOCKS for name in header):
            return header, k + 1
    first = next(k for k, (_, cells) in enumerate(head) if len(cells) == width and _is_data(cells))
    if first and len(above := head[first - 1][1]) == width and sum(map(bool, above)) > 1:
        return [cell.lstrip("#% ") for cell in above], first
    return None, first


def _read_rows(rows: Iterator[Row], delimiter: str, width: int) -> Table:
    head = list(itertools.islice(rows, _HEAD))
    found, first = _find_header(head, width)
    header = found or [f"column {k + 1}" for k in range(width)]
    again = head[first - 1][1] if found else None  # Files that were joined repeat their header.
    every = itertools.chain(head[first:], rows)
    body = (row for row in every if not _is_comment(row[1]) and row[1] != again)
    blocks, lines, width = [], [], len(header)
    while block := list(itertools.islice(body, _BLOCK)):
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
    return Table(columns, np.concatenate(lines), delimiter, found is not None)
