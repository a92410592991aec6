"""Ways of writing that only a whole column shows, and how to make its cells plain.

A rule is "offset" for times whose offsets differ, "minutes" for durations that leave out their
hours, or "unit " and the unit that follows each number.
"""

import re
from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd

from jaxrtp._tables import dates
from jaxrtp._tables.categories import FEW_VALUES
from jaxrtp._tables.cells import MISSING, tidy
from jaxrtp._tables.frames import Frame, date_order, kind_of, texts, values

_SAMPLED_CELLS = 200

_MIN_VALUES_WITH_UNIT = FEW_VALUES + 1
"""Fewer serve as well as a category, which takes any later text."""

_WITH_UNIT = re.compile(r"([+\-−]?[.,]?\d[\d.,' ]*?) ?((?:[^\W\d_]|°)(?:[^\d\s]*[23]?| [^\d\s]+))")
_SHORT_SPAN = re.compile(r"(?:(\d+):)??(?:(\d+):)?\d\d?(?:\.\d+)?")


def _singular(unit: str) -> str:
    return re.sub(r"(?<=..)s$", "", unit.casefold().rstrip("."))


def rule_of(column: pd.Series) -> str | None:
    """Return the rule that a column of text needs, if any."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return None
    sample = np.asarray(column.array[:: len(column) // _SAMPLED_CELLS + 1]).tolist()
    cells = [cell for cell in map(tidy, set(map(str, sample))) if cell not in (*MISSING, "None")]
    if not any(cell[-1].isdigit() or cell[0].isdigit() for cell in cells):
        return None
    if len({dates.split_offset(cell)[1] for cell in cells} - {""}) > 1 and dates.are_dates(cells):
        return "offset"
    spans = [span for cell in cells if (span := _SHORT_SPAN.fullmatch(cell))]
    if sum(":" in span[0] for span in spans) > len(cells) / 2:
        # Times of day that leave out their seconds would have the same range of hours as the rest.
        hours = [int(span[1]) for span in spans if span[1]]
        leading = [int(span[2]) for span in spans if span[2] and not span[1]]
        has_fraction = any("." in span[0] and not span[1] for span in spans)
        is_beyond = hours and leading and max(leading) > max(23, *hours)
        is_before = hours and leading and max(leading) > 2 * max(hours) + 2
        return "minutes" if has_fraction or is_beyond or is_before else None
    matches = [_WITH_UNIT.fullmatch(cell) for cell in cells if cell != "0"]
    units = [_singular(match[2]) for match in matches if match]
    if len(units) >= max(_MIN_VALUES_WITH_UNIT, 0.9 * len(matches)) and len(set(units)) == 1:
        return f"unit {units[0]}"
    return None


def _rewritten_cell(cell: str, rule: str) -> str:
    if rule == "offset":
        return dates.split_offset(cell)[0]
    if rule == "minutes":
        if not _SHORT_SPAN.fullmatch(cell):
            return cell
        return ":".join(
            part.zfill(2 + len(part.lstrip("0123456789")))
            for part in ["0", "0", *cell.split(":")][-3:]
        )
    match = _WITH_UNIT.fullmatch(cell)
    return match[1] if match and rule == f"unit {_singular(match[2])}" else cell


def rewritten(X: Frame, rules: Mapping[int, str] | None) -> Frame:
    """Return a table with the cells of some columns made plain."""
    if not rules or isinstance(X, np.ndarray):
        return X
    X = X.copy(deep=False)
    for j, rule in rules.items():
        codes, cells = texts(X.iloc[:, j])
        X.isetitem(j, np.array([_rewritten_cell(cell, rule) for cell in cells], object)[codes])
    return X


def with_dates_read(X: pd.DataFrame, order: str | None) -> pd.DataFrame:
    """Give dates in text their type, so that any of the rows read them alike."""
    places = [j for j, kind in enumerate(X.dtypes) if kind.kind == "O"]
    places = [j for j in places if kind_of(X.iloc[:, j]) == "time"]
    rules = {j: rule for j in places if (rule := rule_of(X.iloc[:, j]))}
    X = cast(pd.DataFrame, rewritten(X, rules)).copy(deep=False)
    for j in places:
        column = X.iloc[:, j]
        X.isetitem(j, dates.as_times(values(column, "time", order or date_order(column))))
    return X
