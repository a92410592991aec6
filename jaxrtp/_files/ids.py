"""Finding the columns that name or number a table's rows."""

import re

import numpy as np
import pandas as pd

from jaxrtp._tables.categories import MIN_SHARING_ROWS
from jaxrtp._tables.cells import as_numbers, as_text, tidy
from jaxrtp._tables.dates import are_dates, are_durations
from jaxrtp._tables.rewriting import rule_of
from jaxrtp._tables.words import mean_words

_MAX_WORDS = 4
"""Texts that have more words than this between spaces, on average, are sentences and not names."""

_FEW_ROWS = 10
"""Fewer cannot show that a column's values repeat."""

_ID = re.compile(r"(.*[\W_])?(id|uuid|id_ref)|(sample|patient|subject|row|case|record)id|")
_ID_IF_DISTINCT = re.compile(
    r"(sample|patient|subject|row|case|record|specimen|participant|obs|line|serial)?[\W_]*"
    r"(names?|index|idx|no\.?|nr\.?|num|number|#|accession|barcode|key)?"
)


def is_id_name(name: str) -> bool:
    """Say whether a column's name suggests ids."""
    return bool(_ID.fullmatch(name.casefold()) or _ID_IF_DISTINCT.fullmatch(name.casefold()))


def as_ids(column: pd.Series) -> pd.Series:
    """Return a column of ids as text. NA is an id like any other."""
    if column.dtype.kind in "if":
        return column.astype(str) if column.dtype.kind == "i" else as_text(column).fillna("")
    return column.astype(object).fillna("").map(tidy).astype(object)


def _unjoined(text: str) -> str:
    """Drop the marks that join the parts of a code, such as TCGA-02-0001-01C."""
    return re.sub(r"[^\w\s]", "", text)


def find_ids(frame: pd.DataFrame, names: list[str], decimal: str, places: list[int]) -> list[int]:
    """Return those of the places that hold ids. A column of fractions or dates never does.

    An id column is named as one and has under three rows to a value, or counts up by one, or holds
    texts that are all different.
    In the first column the count may be shuffled.
    """
    kinds, n_rows = [kind.kind for kind in frame.dtypes], len(frame)
    head = frame.iloc[:2].to_numpy(object)

    def counts_rows(place: int) -> bool:
        shuffled = place == 0 and n_rows >= 10
        if (
            n_rows < 5
            or head[0, place] % 1
            or not (shuffled or head[1, place] - head[0, place] == 1)
        ):
            return False
        values = frame[place].dropna().to_numpy()
        steps = np.diff(np.sort(values) if shuffled else values)
        return len(values) > n_rows / 2 and bool(np.all(steps == 1))

    def is_id(place: int) -> bool:
        name = names[place]
        if kinds[place] in "iuf" and not is_id_name(name):
            return counts_rows(place)
        text = as_text(frame[place]).dropna()
        numbers, is_text = as_numbers(text.iloc[:1000], decimal)
        distinct = text.iloc[:1000].unique()
        if (numbers % 1 > 0).any() or are_dates(distinct) or are_durations(distinct):
            return False
        if _ID.fullmatch(name.casefold()) and (name or place == 0):
            return len(text) < MIN_SHARING_ROWS * text.nunique() or len(text) < _FEW_ROWS
        if not is_id_name(name) and rule_of(text):
            return False
        likely = is_id_name(name) or (is_text.mean() > 0.5 and (place == 0 or n_rows >= 10))
        if not is_id_name(name) and mean_words([_unjoined(t) for t in distinct]) > _MAX_WORDS:
            return False
        counted = not is_text.any() and n_rows >= 5 and (numbers.diff().iloc[1:] == 1).all()
        return bool(counted or likely) and text.is_unique and len(text) > n_rows / 2

    return [place for place in places if is_id(place)]
