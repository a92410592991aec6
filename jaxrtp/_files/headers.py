"""Whether a table's first row names its columns, or is a row like the rest."""

import itertools
import re

from jaxrtp._tables.cells import MISSING, error_cells, listing, tidy
from jaxrtp._tables.dates import are_dates, are_durations

NUMBER = re.compile(r"[$€£(+\-−]*[.,]?\d[\d.,' eE+-]*[%)$€£]?")

_MAX_COLUMNS = 200
"""So many columns decide."""

_CLEAR_MAJORITY = 3
"""A row is data if so many of its cells are like their columns, for each that is not."""


def _is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell)) or are_dates([cell]) or are_durations([cell])


def _is_like(cell: str, below: list[str]) -> bool | None:
    """Say whether a cell could be one of those below it, or None if they cannot tell."""
    if cell in below:
        return True
    if not _is_value(cell):
        return False if 2 * len(set(below)) <= len(below) else None
    try:
        number, *numbers = (float(text.replace(",", ".")) for text in (cell, *below))
    except ValueError:
        return any(map(_is_value, below))
    if cell.isdigit() and sum(map(str.isdigit, below)) < len(below) / 10:
        return False
    reach = _CLEAR_MAJORITY * (max(numbers) - min(numbers))
    return min(numbers) - reach <= number <= max(numbers) + reach if reach else None


def is_header(first: list[str], rows: list[list[str]]) -> bool:
    """Compare a row with those below it, and raise a ValueError if that leaves doubt."""
    cells, rows = (
        [tidy(cell) for cell in first[:_MAX_COLUMNS]],
        [row[:_MAX_COLUMNS] for row in rows],
    )
    if not any(map(_is_value, cells)) and len(rows) < 2:
        return True
    likeness = []
    for cell, column in zip(cells, itertools.zip_longest(*rows, fillvalue=""), strict=False):
        if cell in MISSING or error_cells(cell.encode()) or cell in ("-", "."):
            continue
        is_new_word = not _is_value(cell) and cell not in map(tidy, column)
        if is_new_word and sum(_is_value(tidy(each)) for each in column) > len(column) / 2:
            return True
        if below := [each for each in map(tidy, column) if each not in MISSING]:
            likeness.append(_is_like(cell, below))

    whole = [int(cell) for cell in cells if cell.isdecimal()]
    is_counting = len(whole) >= max(3, len(cells) - 1) and whole == list(
        range(whole[0], whole[0] + len(whole))
    )
    n_like, n_unlike = likeness.count(True), likeness.count(False)
    names = [cell for cell in cells if cell]
    if n_like == 0 or is_counting or n_unlike > n_like:
        return not (likeness == [] and all(map(_is_value, names)))
    if n_like >= _CLEAR_MAJORITY * n_unlike or len(set(names)) < len(names):
        return False
    raise ValueError(
        f"the first row, {listing(cells)}, could be the header or a row like the rest: "
        "give --header yes or --header no."
    )
