"""Reading the columns of pandas and polars frames, arrays and sparse matrices."""

import datetime
import decimal
import numbers
from collections.abc import Mapping
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from jaxrtp._data.copies import Groups, find_copies
from jaxrtp._numerics.arrays import iota
from jaxrtp._numerics.types import Array
from jaxrtp._tables import dates
from jaxrtp._tables.cells import TRUTHS, are_codes, as_numbers, coded, has_dots_between_thousands

TableLike: TypeAlias = Any
"""A user's X: an array, a list, a sparse matrix, a pandas, polars or Arrow table, a dictionary of
cells or of columns, or a list of records."""

DType: TypeAlias = np.dtype | pd.api.extensions.ExtensionDtype

Frame: TypeAlias = pd.DataFrame | np.ndarray
"""A table once it is read: a frame, or an array of numbers."""

MAX_SPARSE_CELLS = 100_000_000
"""A sparse matrix is made dense, if it has at most so many cells."""
_MAX_COMPARED_COLUMNS = 256
"""Copies of a row are recognised by about so many columns."""
_LAST_EXCEL_DAY = 2_958_466
"""The serial number of the last date that a spreadsheet holds."""
_MAX_MIXED_VALUES = 20
"""A column of numbers and words is a category if it has no more values."""
_PLAIN = (str, numbers.Real, np.bool_, decimal.Decimal, datetime.date, datetime.time)


def is_by_name(X: TableLike) -> bool:
    """Say whether a table is a dictionary or a list of records, whose columns have no order."""
    is_records = isinstance(X, list | tuple) and len(X) > 0 and isinstance(X[0], Mapping)
    return is_records or (isinstance(X, Mapping) and not sparse.issparse(X))


def as_table(X: TableLike) -> Frame:
    """Return a frame, or an array of numbers."""
    if is_by_name(X):
        is_one_row = isinstance(X, Mapping) and not any(map(pd.api.types.is_list_like, X.values()))
        X = pd.DataFrame([X] if is_one_row else dict(X) if isinstance(X, Mapping) else list(X))
    if type(X).__module__.startswith("polars.") and type(X).__name__ == "LazyFrame":
        X = X.collect()
    if type(X).__module__.startswith("polars.") and hasattr(X, "get_columns"):
        X = pd.DataFrame({column.name: _from_polars(column) for column in X.get_columns()})
    if type(X).__module__.startswith("pyarrow.") and hasattr(X, "column_names"):
        X = X.to_pandas(date_as_object=False)
    if isinstance(X, pd.DataFrame):
        if X.empty:
            check_array(np.zeros(X.shape))  # which raises scikit-learn's error
        return _without_arrow(X)
    if sparse.issparse(X) and X.ndim == 2:
        if (n_cells := X.shape[0] * X.shape[1]) > MAX_SPARSE_CELLS:
            raise MemoryError(
                f"A sparse X is made dense, and this one of {X.shape[0]:,} x {X.shape[1]:,} would "
                f"take {8 * n_cells / 10**9:,.1f} GB. The limit is {MAX_SPARSE_CELLS:,} cells. "
                "Take fewer rows at a time, or reduce the columns with TruncatedSVD or SelectKBest."
            )
        X = X.toarray()
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        X = np.array(X, object)  # so that a row's numbers do not become text
    X = check_array(X, dtype=None, ensure_all_finite=False)
    return X if X.dtype.kind in "biuf" else pd.DataFrame(X)


def _without_arrow(X: pd.DataFrame) -> pd.DataFrame:
    """Give columns that Arrow holds the types of pandas, which keep their order and time zone."""
    places = [j for j, kind in enumerate(X.dtypes) if isinstance(kind, pd.ArrowDtype)]
    X = X.copy(deep=False) if places else X
    for j in places:
        X.isetitem(j, X.iloc[:, j].array.__arrow_array__().to_pandas(date_as_object=False).array)
    return X


def _from_polars(column: TableLike) -> pd.Series:
    kind = type(column.dtype).__name__
    column = column.cast(float) if kind in ("Int128", "UInt128") else column  # NumPy has none
    if kind == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list(), True))
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    values = column.to_list() if column.dtype.is_nested() else column.to_numpy()
    return pd.Series(values, dtype="category" if kind == "Categorical" else None)


def holds_numbers(kind: DType) -> bool:
    """Say whether a column of this dtype holds numbers or truth values."""
    return kind.kind in "biuf"


def _time_kind(kind: DType) -> str | None:
    if kind.kind == "M" or isinstance(kind, pd.PeriodDtype):
        return "time"
    return "duration" if kind.kind == "m" else None


def texts(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return `coded(column)`, or refuse cells of an unusable type."""
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: column {column.name!r} holds some.")
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        for kind in set(map(type, column.dropna())):
            if not issubclass(kind, (*_PLAIN, datetime.timedelta, np.datetime64, pd.Interval)):
                raise TypeError(
                    f"Column {column.name!r} holds a {kind.__name__}, but a cell of the X argument "
                    "must be a string, a number, a date or a duration. Convert it or drop it."
                )
    return coded(column)


def _distinct(column: pd.Series) -> list[str]:
    return [text for text in dict.fromkeys(texts(column)[1]) if text]


def kind_of(column: pd.Series) -> str:
    """Return "number", "comma" for numbers such as 1,5, "time", "duration" or "category"."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    if holds_numbers(column.dtype) or _time_kind(column.dtype):
        return _time_kind(column.dtype) or "number"
    distinct = _distinct(column)
    if all(text.lower() in TRUTHS for text in distinct):
        return "number"
    if dates.are_dates(distinct) or dates.are_durations(distinct):
        return "time" if dates.are_dates(distinct) else "duration"
    sample, kind = pd.Series(distinct[:1000], dtype=object), "number"
    numbers, words = as_numbers(sample, ".")
    if has_dots_between_thousands(distinct[:1000]) or (
        any("," in text for text in sample[words])
        and as_numbers(sample, ",")[1].sum() < words.sum()
    ):
        (numbers, words), kind = as_numbers(sample, ","), "comma"
    is_mixed = len(distinct) <= _MAX_MIXED_VALUES or numbers.isna().mean() >= 0.5
    return "category" if words.any() and (is_mixed or are_codes(sample, words)) else kind


def date_order(column: pd.Series) -> str | None:
    """Return the order of day and month in a column of text, if it matters."""
    return None if _time_kind(column.dtype) else dates.find_order(_distinct(column), column.name)


def zone_of(column: pd.Series) -> str | None:
    """Return the name of a column's time zone, "" if it has none, or None if it has no times."""
    if _time_kind(column.dtype):
        zone = getattr(column.dtype, "tz", None)
        return None if column.isna().all() else "" if zone is None else dates.zone_name(zone)
    first = column.dropna()[:1].tolist()
    if zone := getattr(first and first[0], "tzinfo", None):
        return dates.zone_name(zone)
    return dates.zone_in(_distinct(column), column.name)


def values(column: pd.Series, kind: str, order: str | None = None) -> np.ndarray:
    """Return a column that is not a category as floats, with NaN for empty cells."""
    is_number = kind in ("number", "comma")
    if is_number and holds_numbers(column.dtype):
        return column.to_numpy(float, na_value=np.nan)
    if kind == _time_kind(column.dtype):
        return dates.seconds(column)
    codes, distinct = texts(column)
    plain = pd.Series([TRUTHS.get(text.lower(), text) or None for text in distinct], dtype=object)
    numbers, bad = (a.to_numpy() for a in as_numbers(plain, "," if kind == "comma" else "."))
    parsed = numbers
    if not is_number:
        read = dates.read_dates(distinct, order, column.name) if kind == "time" else None
        parsed = dates.read_durations(distinct) if read is None else read
        bad = np.isnan(parsed) & (bad | ~np.isnan(numbers))
    if bad.any():
        row = np.argmax(codes == bad.argmax())
        what = "number" if is_number else kind
        cause = f"which is not a {'date' if kind == 'time' else what} as the rest of it is"
        cause += '. If it holds codes, give it the dtype "category"' * is_number
        if kind == "time" and 0 < numbers[codes[row]] < _LAST_EXCEL_DAY:
            cause = "a number that looks like Excel's serial date: format the cells as dates"
        raise ValueError(
            f"Column {column.name!r} holds {distinct[codes[row]]!r} at row {column.index[row]}, "
            f"{cause}."
        )
    return parsed[codes]


def copies_in(X: pd.DataFrame | np.ndarray, y: np.ndarray) -> Groups:
    """Group the copies of each row of a table."""
    step = X.shape[1] // _MAX_COMPARED_COLUMNS + 1
    columns = (
        X[:, ::step].T if isinstance(X, np.ndarray) else [c for _, c in X.iloc[:, ::step].items()]
    )
    try:
        codes = np.stack([pd.factorize(column)[0] for column in columns], 1)
    except (TypeError, NotImplementedError):  # the encoding will name the column
        return Groups(iota(len(y), xp=np))
    return find_copies(*cast(tuple[Array, Array, Array], (codes, y, np.ones(len(y), bool))))
