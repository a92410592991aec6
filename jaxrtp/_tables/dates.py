"""Dates and durations written as text."""

import contextlib
import re
from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxrtp._runtime.warning_filters import filtering_warnings, warn_caller

ORDERS = ("dmy", "mdy")
CYCLES = {"day": 1, "week": 7, "month": 30, "year": 365}
"""The length of each, in days."""

_SECONDS_IN_A_DAY = 86400

_SPAN_LEVELS, _MIN_CYCLES = (0.02, 0.98), 0.95
"""A cycle is a feature if the times between these quantiles go round it about once."""

_MAX_SECONDS = 9e9
"""From 1970. pandas 2 cannot convert the zone of a time that is further."""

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
_ZONE = re.compile(
    r"(?::\d\d(?:[.,]\d+)?|t\d{6})(?: ?[ap]\.?m\.?)? ?(?:z|utc|gmt|([+-]\d\d):?(\d\d)?)$", re.I
)
_SPAN = re.compile(
    r"(?:(-?\d+) days?,? )?\+?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?(?: ?([ap])\.?m\.?)?", re.I
)


Texts: TypeAlias = Sequence[str] | np.ndarray


def _mostly(texts: Texts, *patterns: re.Pattern[str]) -> bool:
    sample = texts[:: len(texts) // 200 + 1]
    return sum(any(p.fullmatch(text) for p in patterns) for text in sample) > len(sample) / 2


def are_dates(texts: Texts) -> bool:
    """Say whether most of the texts are dates."""
    return _mostly(texts, _ONE_WAY, _EITHER_WAY)


def are_durations(texts: Texts) -> bool:
    """Say whether most of the texts are durations."""
    return _mostly(texts, _SPAN)


def find_order(texts: Texts, name: Hashable) -> str | None:
    """Say whether the day or the month comes first, or None if no date needs that."""
    matches = [match for text in texts if (match := _EITHER_WAY.fullmatch(text))]
    day_first, month_first = ([m[0] for m in matches if int(m[i]) > 12] for i in (1, 3))
    if day_first and month_first:
        raise ValueError(
            f"column {name!r} has the day first in {day_first[0]!r}, and the month first in "
            f"{month_first[0]!r}."
        )
    if not matches or day_first or month_first:
        return "dmy" if day_first else "mdy" if month_first else None
    _warn_if_doubtful(matches, name)
    return _usual_order(matches[0])


def _usual_order(match: re.Match[str]) -> str:
    """Return the order that a date must have, or else the usual one for its separator."""
    is_american = int(match[3]) > 12 or (match[2] == "/" and int(match[1]) <= 12)
    return "mdy" if is_american else "dmy"


def _warn_if_doubtful(matches: list[re.Match[str]], name: Hashable) -> None:
    if doubtful := [
        m for m in matches if int(m[1]) != int(m[3]) and max(int(m[1]), int(m[3])) <= 12
    ]:
        first = "month" if _usual_order(doubtful[0]) == "mdy" else "day"
        warn_caller(
            f"In column {name!r}, day and month could be either way round, as in "
            f"{doubtful[0][0]!r}. The {first} is taken to come first. To settle it, give "
            "--date-order dmy or mdy, or date_order in Python."
        )


def zone_name(zone: object) -> str:
    """Return a name that pandas can look up, or else "UTC"."""
    try:
        return str(pd.Timestamp(0, tz=str(zone)).tz and zone)
    except (KeyError, ValueError, TypeError, OSError):
        return "UTC"


def zone_in(texts: list[str], name: Hashable) -> str | None:
    """Return the zone of the first time that has one, "" if none has, or None with no times."""
    zones = [
        _ZONE.search(text)
        for text in texts
        if _ONE_WAY.fullmatch(text) or _EITHER_WAY.fullmatch(text)
    ]
    if not (first := next(filter(None, zones), None)):
        return "" if zones else None
    if not all(zones):
        warn_caller(f"In column {name!r}, only some times have a zone. The others are read as UTC.")
    return f"UTC{first[1]}:{first[2] or '00'}" if first[1] else "UTC"


def split_offset(text: str) -> tuple[str, str]:
    """Return a time as it is written, and its offset from UTC, if any."""
    offset = _ZONE.search(text) and re.search(r" ?(z|utc|gmt|[+-]\d\d:?(\d\d)?)$", text, re.I)
    return (text[: offset.start()], offset[1]) if offset else (text, "")


def as_times(seconds: np.ndarray) -> np.ndarray:
    """Return the datetimes so many seconds from 1970."""
    return np.round(seconds * 10**6).astype("datetime64[us]")


def phase(seconds: np.ndarray, cycle: str, zone: str | None) -> np.ndarray:
    """Return the hour of the day, or the day of the week, the month or the year, from 0."""
    if zone:
        within = pd.DatetimeIndex(as_times(np.clip(seconds, -_MAX_SECONDS, _MAX_SECONDS)), tz="UTC")
        seconds = within.tz_convert(zone).tz_localize(None).to_numpy("datetime64[s]").astype(float)
    days = np.floor(seconds / _SECONDS_IN_A_DAY)
    if cycle in ("month", "year"):
        dates = days.astype("datetime64[D]")
        return (dates - dates.astype(f"datetime64[{cycle[0].upper()}]")).astype(float)
    return (days + 3) % 7 if cycle == "week" else seconds % _SECONDS_IN_A_DAY / 3600


def cycles_in(seconds: np.ndarray, zone: str | None) -> list[str]:
    """Return the cycles that the times go round, and within which they vary."""
    low, high = np.quantile(seconds, _SPAN_LEVELS)
    spanned = [
        cycle
        for cycle, days in CYCLES.items()
        if high - low >= _MIN_CYCLES * days * _SECONDS_IN_A_DAY
    ]
    return [cycle for cycle in spanned if np.ptp(phase(seconds, cycle, zone)) > 1]


def seconds(times: pd.Series) -> np.ndarray:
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


def read_dates(texts: Texts, order: str | None, name: Hashable = None) -> np.ndarray:
    """Return seconds, and NaN for a text that is no date. With no order, each is read alone."""
    if order is None:
        _warn_if_doubtful([m for text in texts if (m := _EITHER_WAY.fullmatch(text))], name)

    def plain(text: str) -> str | None:
        if match := _ONE_WAY.fullmatch(text):
            start, stop = match.span("year")
            if start < 0 or text[start - 1].isdigit():
                return text
            return f"{text[:start]}{_whole_year(match['year'])}{text[stop:]}"
        if not (match := _EITHER_WAY.fullmatch(text)):
            return None
        day, month = (
            (match[1], match[3])
            if (order or _usual_order(match)) == "dmy"
            else (match[3], match[1])
        )
        year = _whole_year(match[4])
        return f"{year}-{month:0>2}-{day:0>2}{match[5]}" if int(month) <= 12 else None

    cells = pd.Series([plain(text) for text in texts], dtype=object)
    times = seconds(pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True))
    if (others := np.isnan(times) & cells.notna().to_numpy()).any():
        with filtering_warnings(module=__name__):  # about parsing them one by one
            parsed = pd.to_datetime(cells[others], format="mixed", errors="coerce", utc=True)
        times[others] = seconds(parsed)
    for place in np.flatnonzero(np.isnan(times) & cells.notna().to_numpy()):
        with contextlib.suppress(ValueError, OverflowError):  # pandas 2 stops at the year 2262
            times[place] = pd.Timestamp(cells[place]).timestamp()
    return times


def read_durations(texts: Texts) -> np.ndarray:
    """Return seconds, and NaN for a text that is no duration."""

    def parts(match: re.Match[str]) -> list[float]:
        *numbers, half = match.groups("0")
        days, hours, minutes, seconds = map(float, numbers)
        hours = hours if half == "0" else hours % 12 + 12 * (half in "pP")
        return [days, hours, minutes, seconds]

    rows = [parts(match) if (match := _SPAN.fullmatch(text)) else [np.nan] * 4 for text in texts]
    return np.reshape(rows, (-1, 4)) @ [_SECONDS_IN_A_DAY, 3600, 60, 1]
