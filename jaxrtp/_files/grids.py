"""From a file's bytes to a grid of cells under a header: finding the layout, then pandas."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxrtp._files.headers import NUMBER, is_header
from jaxrtp._runtime.warning_filters import filtering_warnings
from jaxrtp._tables.cells import (
    MISSING,
    decimal_mark,
    error_cells,
    fold,
    has_dots_between_thousands,
    listing,
    tidy,
)

_SEPARATORS = ("\t", ";", "|", ",", " ")
_WIDE = 1000
"""In columns. pandas reads a wider table faster in one piece."""

csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))  # by default, a long cell is an error

_MAX_SAMPLED_CELLS = 20_000
"""So many cells decide the decimal mark."""

_MIN_AGREEMENT, _SPACE_DISCOUNT = 0.2, 0.6
"""A separator must give this share of the rows one width. For a space, the share is discounted."""
_SUMMARY = r"((grand )?totals?|sum|summe|gesamt|mean|average):?"


class Grid(NamedTuple):
    """A file's cells under their header, and its decimal mark."""

    frame: pd.DataFrame
    """Indexed by the file's row numbers; a column with no name has ""."""
    decimal: str
    turned: bool = False
    """Whether it was transposed; the first column then holds the ids."""
    with_dots: tuple[str, ...] = ()
    """The columns with dots between thousands. They stay text, so that a model learns of that."""

    def decimal_in(self, name: str) -> str:
        """Return the decimal mark of one column."""
        return "," if name in self.with_dots else self.decimal


def _records(data: bytes, separator: str) -> Iterator[tuple[int, int, list[str]]]:
    """Yield the line number, the end in bytes and the cells of each row that is not empty."""
    stream = io.BytesIO(data)
    lines = (line.decode() for line in stream)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield reader.line_num, stream.tell(), cells
    except csv.Error:
        return


def _sample(data: bytes, separator: str) -> list[tuple[int, int, list[str]]]:
    """Return the first few of `_records`."""
    rows = []
    for row in itertools.islice(_records(data, separator), 100):
        rows.append(row)
        if row[1] > 500_000 and sum(len(cells) >= len(row[2]) for *_, cells in rows) > 2:
            break
    return rows


def _usual(counts: list[int]) -> tuple[int, int]:
    """Return the commonest count and how often it comes; of equals, the last."""
    return collections.Counter(reversed(counts)).most_common(1)[0]


def _separator(data: bytes) -> str:
    """Return the character that gives most rows one number of cells."""

    def agreement(separator: str) -> float:
        widths = [len(cells) for *_, cells in _sample(data, separator)]
        if max(widths, default=0) < 2:
            return 0
        width, count = _usual([width for width in widths if width > 1])
        # R leaves a name out of the header, and a title may have spaces by chance.
        count += width > 2 and width - 1 in widths[: widths.index(width)]
        return count / len(widths) * (_SPACE_DISCOUNT if separator == " " else 1)

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > _MIN_AGREEMENT else "\t"


def _filled(cells: list[str]) -> int:
    return sum(map(bool, map(str.strip, cells)))


def _are_numbers(row: list[str]) -> bool:
    """Whole numbers alone do not count, since they can be names."""
    cells = [cell for cell in map(tidy, row) if cell]
    return all(re.fullmatch(r"[\d.,eE+-]+", c) for c in cells) and not all(map(str.isdigit, cells))


def _first_row(
    rows: list[list[str]], expected: set[str], has_header: bool | None
) -> tuple[int, bool]:
    """Return the row that the table begins with, and whether it is a header.

    That is the first full row with an expected name, or else the first full row.
    """
    width = _usual([_filled(cells) for cells in rows])[0]
    full = [i for i, cells in enumerate(rows) if _filled(cells) >= max(width - 1, min(width, 2))]
    full = [i for i in full if not rows[i][0].startswith("# ")] or full
    expected = {name for name in expected if not re.fullmatch(r"-?\d+", name)}  # not positions
    # In a table on its side, a row of numbers begins with a feature's name.
    named = (rows[i][_are_numbers(rows[i][1:50]) :] for i in full[:10] if expected)
    matches = [len(expected.intersection(map(fold, cells))) for cells in named]
    if any(matches) and has_header is not False:
        return full[matches.index(max(matches))], True
    first = full[0]
    if has_header or (has_header is None and is_header(rows[first], rows[first + 1 :])):
        return first, True
    while first and len(rows[first - 1]) == len(rows[first]) and _filled(rows[first - 1]) > 1:
        first -= 1  # a row with empty cells is no title
    return first, False


def _are_units(rows: list[list[str]]) -> bool:
    """Say whether the first row has no number, and words above two or more columns of numbers."""
    first, others = [tidy(cell) for cell in rows[0][:200]], rows[1:20]
    if not others or any(NUMBER.fullmatch(cell) for cell in first):
        return False
    columns = itertools.zip_longest(*(row[: len(first)] for row in others), fillvalue="")
    cells = [[cell for cell in map(tidy, column) if cell not in MISSING] for column in columns]
    above = [
        a
        for a, column_cells in zip(first, cells, strict=False)
        if column_cells and all(map(NUMBER.fullmatch, column_cells))
    ]
    words = [
        cell
        for cell in above
        if cell not in MISSING and len(cell) < 20 and not error_cells(cell.encode())
    ]
    is_named = fold(first[0]).strip("#:()[] ") in ("unit", "units")
    return is_named or len(words) >= max(min(2, len(above)), len(above) / 2, 1)


def read_grid(
    data: bytes,
    expected: list[str],
    is_text: Callable[[str], bool],
    separator: str | None,
    decimal: str | None,
    notes: list[str],
    has_header: bool | None = None,
) -> Grid:
    """Parse UTF-8 text. `expected` names help to find the header; `is_text` columns stay text."""
    if declared := re.match(rb'"?sep=(.)"?[,;\t]*\n', data):
        separator = separator or declared[1].decode()
        data = data[declared.end() - 1 :]
    separator = separator or _separator(data)
    data = _without_blanks(data, separator)
    sample = _sample(data, separator)
    if not sample:
        raise ValueError("the file is empty.")
    place, has_header = _first_row(
        [cells for *_, cells in sample], set(map(fold, expected)), has_header
    )
    (line, end, names), rows = sample[place], [cells for *_, cells in sample[place + has_header :]]
    if not rows:
        raise ValueError("there is a header but no rows.")
    if place:
        what = "header" if has_header else "first row"
        notes.append(f"The {what} is on line {line}; what stands above it is skipped.")
    if not has_header:
        line, end, _ = sample[place - 1] if place else (0, 0, [])
        n_columns = max(i for cells in rows for i, cell in enumerate(cells) if cell.strip()) + 1
        names = [f"column{i + 1}" for i in range(min(n_columns, len(names)))]
        notes.append(f"There is no header, so the columns are named column1 to {names[-1]}.")
    if has_header and _are_units(rows):
        line, end, units = sample[place + 1]
        notes.append(f"Line {line} is skipped, as a row of units: {listing(filter(None, units))}.")
        rows = rows[1:]

    names = [re.sub(r"^Unnamed: [\d.]+$", "", tidy(name)) for name in names]
    width = _usual([len(cells) for cells in rows])[0]
    if width == len(names) + 1:
        has_row_names = any(cells[-1].strip() for cells in rows if len(cells) == width)
        if has_row_names and len({cells[0] for cells in rows}) < len(rows):
            raise ValueError(
                f"the header has {len(names)} cells but the rows have {width}, and their first "
                "cells repeat, so they are not row names. Is a name missing?"
            )
        names = ["", *names] if has_row_names else [*names, ""]
    columns = list(itertools.zip_longest(*(row[:2000] for row in rows), fillvalue=""))
    grouped: list[int] = []
    if decimal is None:
        dotted = [i for i, cells in enumerate(columns[: len(names)]) if "." in "".join(cells)]
        grouped = [i for i in dotted if has_dots_between_thousands(columns[i])]
        cells = (cell for row in rows for i, cell in enumerate(row[:2000]) if i not in grouped)
        decimal = decimal_mark(itertools.islice(cells, _MAX_SAMPLED_CELLS), separator)

    text = {i: object for i, name in enumerate(names) if is_text(name) or i in grouped}
    errors = error_cells(data)
    empty_cells: list[str] | dict[int, list[str]] = MISSING + errors
    if len(names) < _WIDE and b"NA" in data:  # which may be an id
        verbatim = {*text, *[0] * (not any(map(NUMBER.fullmatch, map(tidy, columns[0]))))}
        empty_cells = {
            i: ["", *errors] if i in verbatim else MISSING + errors for i in range(len(names))
        }
    frame = _parse(data, end, line, len(names), text, separator, decimal, empty_cells)
    grouped = [i for i in grouped if has_dots_between_thousands(frame[i].dropna().unique()[:1000])]
    with_dots = tuple(names[i] for i in grouped)
    if with_dots:
        notes.append(f"A dot is read as between thousands in {listing(with_dots)}; see --decimal.")
    if errors:
        notes.append(f"A spreadsheet's error cells are read as empty: {listing(errors)}.")
    if frame.iloc[:, -1].isna().any():
        _check_widths(data[end:], line, names, separator, expected[:1])
    if frame.iloc[:, 0].isna().any():
        frame = frame[frame.notna().any(axis=1)]
    last = (
        next((cell for cell in frame.iloc[-1, :3] if not pd.isna(cell)), "") if len(frame) else ""
    )
    if re.fullmatch(_SUMMARY, fold(last)) and (frame.iloc[:, :3] == last).to_numpy().sum() == 1:
        notes.append(f"Row {frame.index[-1]} is left out, as a summary: it begins with {last!r}.")
        frame = frame.iloc[:-1]
    empty = [i for i, name in enumerate(names) if not name and frame[i].isna().all()]
    if empty:
        frame = frame.drop(columns=empty)
        names = [n for i, n in enumerate(names) if i not in empty]
    frame.columns = pd.Index(names, dtype=object)
    return Grid(frame, decimal, with_dots=with_dots)


def _without_blanks(data: bytes, separator: str) -> bytes:
    """Empty the lines that hold only white space and separators."""
    mark = re.escape(separator.encode())
    space = rb"[ \t\x0b\x0c]|\xc2\xa0|\xe2\x80[\x80-\x8b\xaf]|\xe3\x80\x80"
    return re.sub(rb"\n(?:%s|%s)++(?=\n|\Z)" % (space, mark), b"\n", data)


class _Undecoded:
    """Hides that a stream is binary. pandas would decode it, only for its parser to encode it."""

    def __init__(self, stream: io.BytesIO) -> None:
        self.read, self._stream = stream.read, stream

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._stream)


def _parse(
    data: bytes,
    start: int,
    line: int,
    width: int,
    text: dict[int, type[object]],
    separator: str,
    decimal: str,
    empty: list[str] | dict[int, list[str]],
) -> pd.DataFrame:
    """Have pandas read the rows from a byte on, and name the line of any fault."""
    stream = io.BytesIO(data)
    stream.seek(start)
    try:
        with filtering_warnings(pd.errors.DtypeWarning, raise_on=pd.errors.ParserWarning):
            frame = pd.read_csv(
                _Undecoded(stream),
                sep=r"\s+" if separator == " " else separator,
                decimal="." if decimal == separator else decimal,
                names=range(width),
                index_col=False,
                dtype=text or None,
                na_values=empty,
                keep_default_na=False,
                skipinitialspace=separator != "\t" and b' "' in data[start : start + 10**6],
                low_memory=width < _WIDE,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        if "EOF inside string" in str(error):
            row = int(re.findall(r"\d+", str(error))[-1]) + line + 1
            raise ValueError(f"a quotation mark on or after line {row} is never closed.") from None
        widest = width
        for number, _, cells in _records(data[start:], separator):
            if any(map(str.strip, cells[width:])):
                counts = f"{len(cells)} cells, but the header has {width}"
                raise ValueError(f"line {line + number} has {counts}.") from None
            widest = max(widest, len(cells))
        if widest == width:
            raise ValueError(f"the table cannot be parsed: {tidy(error)}") from None
        return _parse(data, start, line, widest, text, separator, decimal, empty).iloc[:, :width]
    frame.index += line + 1
    is_end = np.frombuffer(data, np.uint8, offset=start) == ord("\n")
    if np.count_nonzero(is_end) >= len(frame) + data.endswith(b"\n"):
        ends = np.flatnonzero(is_end)  # a row's number counts the blank lines too
        filled = np.flatnonzero(np.diff(ends, prepend=-1, append=len(data) - start) > 1)
        frame.index = pd.Index(filled + line + 1) if len(filled) == len(frame) else frame.index
    return frame.copy() if width >= _WIDE else frame  # a copy joins the columns into one block


def _check_widths(
    body: bytes, line: int, names: list[str], separator: str, label: list[str]
) -> None:
    """Refuse a short row, whose cells may have shifted, unless it only lacks a final label."""
    needed = max(i for i, name in enumerate(names) if name or not i) + 1
    needed -= fold(names[needed - 1]) in map(fold, label)
    if b'"' not in body and separator != " ":
        mark = separator.encode()
        if all(row.count(mark) >= needed - 1 or not row for row in body.split(b"\n")):
            return
    for number, _, cells in _records(body, separator):
        if len(cells) < needed:
            counts = f"{len(cells)} of the header's {len(names)} cells"
            raise ValueError(f"line {line + number} has only {counts}: complete or remove it.")
