"""The increasing map of a column that brings far values near, for all the models alike.

Cuts fall evenly over a column's range, and the limit sees distances. So a range that is mostly
empty hides the detail, whether the cause is a placeholder such as 99999, a very long tail, or a few
tight clusters such as far cities. The cure is the same: shorten the widest gaps between values.

A column's *filled length* is the sum of the gaps between its different values, each counted up to
eight median gaps. If that is under a tenth of its range, the widest gaps are cut to one length.
That is a sixteenth of the filled length, or less if the filled length would then be under three
tenths of the range. All other gaps keep their lengths.
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float

Knots: TypeAlias = Float[np.ndarray, "2 knots"]
"""The ends of the wide gaps: as they are, and once the gaps are closed."""

_MAX_SAMPLED_ROWS = 4096
"""Gaps are measured between the values of about so many rows, and the two extremes."""

_WIDEST_GAP = 8
"""In median gaps."""

_MAX_FILLED_SHARE, _CLOSED_FILLED_SHARE = 0.1, 0.3
"""Of the range: to be closed at all, and once closed. A Gaussian fills about 0.6."""

_MAX_GAP_SHARE = 1 / 16
"""Of the filled length. A cut can still find such a gap."""


def find_gaps(X: Float[np.ndarray, "rows columns"]) -> dict[int, Knots]:
    """Return the knots of each column whose range is mostly empty."""
    sample = np.sort(np.vstack([X[:: len(X) // _MAX_SAMPLED_ROWS + 1], X.min(0), X.max(0)]), 0)
    gaps = np.diff(sample, axis=0)
    # A placeholder may fill many rows, so a value counts once, however often it comes.
    median_rank = len(gaps) - 1 - (gaps > 0).sum(0, keepdims=True) // 2
    usual = np.take_along_axis(np.sort(gaps, 0), median_rank, 0)
    filled = np.minimum(gaps, _WIDEST_GAP * usual).sum(0)
    columns = np.flatnonzero(filled < _MAX_FILLED_SHARE * gaps.sum(0)).tolist()
    return {j: _knots(np.unique(sample[:, j]), filled[j]) for j in columns}


def _knots(values: Float[np.ndarray, "values"], filled: float) -> Knots:
    """Cut the widest gaps between sorted values to one length, given the filled length."""
    gaps = np.diff(values)
    ordered = np.sort(gaps)
    # If the k narrowest gaps are kept, the others share the rest of the length.
    kept_lengths = np.append(0, ordered.cumsum()[:-1])
    widest = ((filled / _CLOSED_FILLED_SHARE - kept_lengths) / np.arange(len(gaps), 0, -1)).max()
    widest = min(widest, _MAX_GAP_SHARE * filled)
    wide = np.flatnonzero(gaps > widest)
    ends = np.union1d(wide, wide + 1)
    return np.stack([values[ends], np.append(0, np.minimum(gaps, widest).cumsum())[ends]])


def along_knots(values: Float[np.ndarray, "*rows"], knots: Knots) -> Float[np.ndarray, "*rows"]:
    """Close the gaps in some values; or with the knots' two rows swapped, open them again."""
    before, after = knots
    return np.interp(values, before, after) + (values - np.clip(values, before[0], before[-1]))


def close_gaps(X: np.ndarray, knots: dict[int, Knots] | None) -> np.ndarray:
    """Return the rows with the gaps of some columns closed."""
    X = X.astype(float) if knots else X
    for j, of_column in (knots or {}).items():
        X[:, j] = along_knots(X[:, j], of_column)
    return X
