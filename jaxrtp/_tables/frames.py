"""Reading the columns of pandas and polars frames, arrays and sparse matrices."""

import datetime
import decimal
import numbers
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from jaxrtp._core.copies import leaders
from jaxrtp._tables import dates
from jaxrtp._tables.cells import TRUTHS, as_numbers, as_text

MOST_SPARSE_CELLS = 100_000_000
_MOST_COMPARED_COLUMNS = 256
_MOST_MIXED_VALUES = 20
_PLAIN = (str, numbers.Real, np.bool_, decimal.Decimal, datetime.date, datetime.time)


def as_table(X: Any) -> pd.DataFrame | np.ndarray:
    """Return a frame, or an array of numbers."""
    if type(X).__module__.startswith("polars.") and hasattr(X, "get_columns"):
        X = pd.DataFrame({column.name: _from_polars(column) for column in X.get_columns()})
    if isinstance(X, pd.DataFrame):
        check_array(np.broadcast_to(0.0, X.shape), ensure_all_finite=False)
        return X
    if sparse.issparse(X) and X.ndim == 2:
        if (n_cells := X.shape[0] * X.shape[1]) > MOST_SPARSE_CELLS:
            raise MemoryError(
                f"A sparse X is made dense, and this one of {X.shape[0]:,} x {X.shape[1]:,} would "
                f"take {8 * n_cells / 1e9:,.1f} GB. The limit is {MOST_SPARSE_CELLS:,} cells. Take "
                "fewer rows at a time, or reduce the columns with TruncatedSVD or SelectKBest."
            )
        X = X.toarray()
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        X = np.array(X, object)  # so that a row's numbers do not become text
    X = check_array(X, dtype=None, ensure_all_finite=False)
    return X if X.dtype.kind in "biuf" else pd.DataFrame(X)


def _from_polars(column: Any) -> pd.Series:
    kind = type(column.dtype).__name__
    values = column.to_list() if column.dtype.is_nested() else column.to_numpy()
    return pd.Series(values, dtype="category" if kind in ("Categorical", "Enum") else None)


def holds_numbers(kind: Any) -> bool:
    return kind.kind in "biuf"


def _time_kind(kind: Any) -> str | None:
    if kind.kind == "M" or isinstance(kind, pd.PeriodDtype):
        return "time"
    return "duration" if kind.kind == "m" else None


def texts(column: pd.Series) -> pd.Series:
    """Return tidy strings, with NaN for empty cells, or refuse cells of an unusable type."""
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: column {column.name!r} holds some.")
    if not isinstance(column.dtype, pd.CategoricalDtype | pd.StringDtype):
        cells = column.astype(object).dropna()
        for kind in set(map(type, cells)):
            if not issubclass(kind, (*_PLAIN, datetime.timedelta, np.datetime64, pd.Interval)):
                raise TypeError(
                    f"Column {column.name!r} holds a {kind.__name__}, but a cell of the X argument "
                    "must be a string, a number, a date or a duration. Convert it or drop it."
                )
    return as_text(column.astype(object))


def kind_of(column: pd.Series) -> str:
    """Return "number", "time", "duration" or "category"."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    if holds_numbers(column.dtype) or _time_kind(column.dtype):
        return _time_kind(column.dtype) or "number"
    distinct = texts(column).dropna().unique()
    if all(text.lower() in TRUTHS for text in distinct):
        return "number"
    if dates.are_dates(distinct) or dates.are_durations(distinct):
        return "time" if dates.are_dates(distinct) else "duration"
    n_words = np.isnan(_numbers(distinct[:1000])).sum()
    is_mixed = len(distinct) <= _MOST_MIXED_VALUES or n_words >= len(distinct[:1000]) / 2
    has_words = as_numbers(pd.Series(distinct[:1000], dtype=object), ".")[1].any()
    return "category" if has_words and is_mixed else "number"


def _numbers(distinct: Any) -> np.ndarray:
    return as_numbers(pd.Series(distinct, dtype=object), ".")[0].to_numpy(float)


def date_order(column: pd.Series) -> str | None:
    if _time_kind(column.dtype):
        return None
    return dates.find_order(texts(column).dropna().unique(), column.name)


def values(column: pd.Series, kind: str, order: str | None = None) -> np.ndarray:
    """Return a column that is not a category as floats, with NaN for empty cells."""
    if kind == "number" and holds_numbers(column.dtype):
        return column.to_numpy(float, na_value=np.nan)
    if kind == _time_kind(column.dtype):
        return dates.seconds(column)
    codes, distinct = pd.factorize(texts(column))
    if kind == "number":
        plain = pd.Series([TRUTHS.get(text.lower(), text) for text in distinct], dtype=object)
        found, bad = (part.to_numpy() for part in as_numbers(plain, "."))
    else:
        order = order or (dates.find_order(distinct, column.name) if kind == "time" else None)
        found = (
            dates.read_dates(distinct, order) if kind == "time" else dates.read_durations(distinct)
        )
        bad = np.isnan(found) & as_numbers(pd.Series(distinct, dtype=object), ".")[1].to_numpy()
        bad |= np.isnan(found) & ~np.isnan(_numbers(distinct))
    if bad.any():
        row = np.argmax(codes == bad.argmax())
        what = "date" if kind == "time" else kind
        raise ValueError(
            f"Column {column.name!r} holds {distinct[codes[row]]!r} at row {column.index[row]}, "
            f"which is not a {what} as the rest of it is."
        )
    return np.append(found, np.nan)[codes]


def with_dates_read(X: pd.DataFrame, order: str | None) -> pd.DataFrame:
    """Replace dates by their seconds."""
    X = X.copy(deep=False)
    for j, kind in enumerate(X.dtypes):
        if not holds_numbers(kind) and kind_of(X.iloc[:, j]) == "time":
            X.isetitem(j, values(X.iloc[:, j], "time", order))
    return X


def copies_in(X: Any, y: np.ndarray) -> Any:
    """Return, for each row of a table, the first of its copies."""
    step = X.shape[1] // _MOST_COMPARED_COLUMNS + 1
    columns = (
        X[:, ::step].T if isinstance(X, np.ndarray) else [c for _, c in X.iloc[:, ::step].items()]
    )
    try:
        codes = np.stack([pd.factorize(column)[0] for column in columns], 1)
    except (TypeError, NotImplementedError):  # the encoding will name the column
        return np.arange(len(y))
    return leaders(codes, y, np.ones(len(y), bool))  # type: ignore[arg-type]
