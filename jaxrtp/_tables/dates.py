"""Dates and durations written as text."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxrtp._tables.cells import listing

ORDERS = ("dmy", "mdy")

_CLOCK = (
    r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?(?: ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?))?"
)
_THEN_CLOCK = rf"(?:(?:t|,? (?:at )?){_CLOCK})?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY, _YEAR, _GAP = r"\d{1,2}(?:st|nd|rd|th|\.)?", r"(?:\d{4}|\d\d)", r"(?:[-/ ]|, )?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_EITHER_WAY = re.compile(rf"(\d{{1,2}})([-/.]) ?(\d{{1,2}})\2 ?({_YEAR})({_THEN_CLOCK})", re.I)
_ONE_WAY = re.compile(
    rf"(?:\d{{4}}([-/.])\d{{1,2}}\1\d{{1,2}}|{_WEEKDAY}(?:{_DAY}{_GAP}{_MONTH}|{_MONTH} ?{_DAY})"
    rf"{_GAP}(?P<year>{_YEAR})|\d{{4}}-{_MONTH}-\d{{1,2}}){_THEN_CLOCK}"
    rf"|(?:19|20)\d\d[-/](?:0[1-9]|1[0-2])|{_MONTH}[- ]\d{{4}}|\d{{8}}t\d{{6}}z?",
    re.I,
)
_SPAN = re.compile(r"(?:(-?\d+) days?,? )?\+?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")


def _mostly(texts: Any, *patterns: re.Pattern[str]) -> bool:
    sample = texts[:: len(texts) // 200 + 1]
    return sum(any(p.fullmatch(text) for p in patterns) for text in sample) > len(sample) / 2


def are_dates(texts: Any) -> bool:
    return _mostly(texts, _ONE_WAY, _EITHER_WAY)


def are_durations(texts: Any) -> bool:
    return _mostly(texts, _SPAN)


def find_order(texts: Any, name: Any) -> str | None:
    """Say whether the day or the month comes first, or None if no date needs that."""
    found = [match for text in texts if (match := _EITHER_WAY.fullmatch(text))]
    day_first, month_first = ([m[0] for m in found if int(m[i]) > 12] for i in (1, 3))
    if day_first and month_first:
        raise ValueError(
            f"column {name!r} has the day first in {day_first[0]!r}, and the month first in "
            f"{month_first[0]!r}."
        )
    if not found or day_first or month_first:
        return "dmy" if day_first else "mdy" if month_first else None
    order, first = ("mdy", "month") if found[0][2] == "/" else ("dmy", "day")
    if doubtful := [match[0] for match in found if int(match[1]) != int(match[3])]:
        warnings.warn(
            f"In column {name!r}, day and month could be either way round, as in "
            f"{listing(doubtful[:1])}. The {first} is taken to come first. To settle it, give "
            "--date-order dmy or mdy, or date_order in Python.",
            stacklevel=2,
        )
    return order


def seconds(times: Any) -> np.ndarray:
    """Return datetimes since 1970 in UTC, or durations, with NaN for none."""
    times = pd.Series(times)
    if isinstance(times.dtype, pd.PeriodDtype):
        times = times.dt.start_time
    if times.dtype.kind == "M":
        times = times if times.dt.tz is None else times.dt.tz_convert("UTC").dt.tz_localize(None)
        values = times.to_numpy("datetime64[us]", na_value=np.datetime64("NaT", "us"))
        return (values - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    return times.dt.total_seconds().to_numpy(float, na_value=np.nan)


def _whole_year(digits: str) -> str:
    """Two digits mean 1969 to 2068. pandas would choose the century by today's date."""
    return digits if len(digits) > 2 else ("19" if int(digits) > 68 else "20") + digits


def read_dates(texts: Any, order: str | None) -> np.ndarray:
    """Return seconds, and NaN for a text that is no date."""

    def plain(text: str) -> str | None:
        if match := _ONE_WAY.fullmatch(text):
            start, stop = match.span("year")
            if start < 0 or text[start - 1].isdigit():
                return text
            return f"{text[:start]}{_whole_year(match['year'])}{text[stop:]}"
        if not (match := _EITHER_WAY.fullmatch(text)):
            return None
        day, month = (match[1], match[3]) if order == "dmy" else (match[3], match[1])
        year = _whole_year(match[4])
        return f"{year}-{month:0>2}-{day:0>2}{match[5]}" if int(month) <= 12 else None

    cells = pd.Series([plain(text) for text in texts], dtype=object)
    found = seconds(pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True))
    if (others := np.isnan(found) & cells.notna().to_numpy()).any():
        with warnings.catch_warnings(action="ignore"):  # about parsing them one by one
            parsed = pd.to_datetime(cells[others], format="mixed", errors="coerce", utc=True)
        found[others] = seconds(parsed)
    return found


def read_durations(texts: Any) -> np.ndarray:
    matches = (_SPAN.fullmatch(text) for text in texts)
    parts = [[float(part) for part in m.groups("0")] if m else [np.nan] * 4 for m in matches]
    return np.reshape(parts, (-1, 4)) @ [86400, 3600, 60, 1]
