"""Shapley values of a table's columns, from sampled orders, for any model.

A row is reached from a background row by changing one column at a time, and each column is credited
with the change that it makes. Each order is also taken in reverse, which makes the values exact for
a model in which columns interact only in pairs.
"""

import collections
import importlib.util
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Shaped

from jaxrtp._numerics.tolerances import FLOAT64_TINY
from jaxrtp._tables.categories import MIN_SHARING_ROWS

MAX_COLUMNS = 100
"""Of more, the least important ones change together."""
_BACKGROUND_ROWS, _BACKGROUND_VALUES = (8, 64), 2**19
"""A background has between so many rows, and fewer if they would hold more values than this."""
_MAX_SAMPLED_ROWS, _MAX_COMPARED_COLUMNS, _N_NEIGHBOURS = 2048, 256, 8
"""A background row comes from so many neighbours, among about so many rows and columns."""
_MIN_SINGULAR_VALUE = 1e-2
"""As a share of the largest. A direction in which the outputs vary less is left unmatched."""
_VALUES_AT_ONCE = 2**23
"""Rows are predicted in batches of so many values."""


@dataclass(frozen=True, eq=False)
class Explanation:
    """Stands in for `shap.Explanation` where shap is not installed. Index it by rows."""

    values: Float[np.ndarray, "rows columns *classes"]
    base_values: Float[np.ndarray, "rows *classes"]
    data: Shaped[np.ndarray, "rows columns"]
    feature_names: list[str]
    output_names: list[str] | None

    def __getitem__(self, rows: int | slice | np.ndarray) -> "Explanation":
        return replace(
            self, values=self.values[rows], base_values=self.base_values[rows], data=self.data[rows]
        )


def explanation_class() -> type[Explanation]:
    """Return shap's class if it is installed, since its plots take no other."""
    has_shap = importlib.util.find_spec("shap") is not None
    return importlib.import_module("shap").Explanation if has_shap else Explanation


def background_of(
    encoded: np.ndarray, sources: np.ndarray, categories: Collection[int]
) -> np.ndarray:
    """Return made-up rows that are like the real ones, and give none of them away.

    Each is the mean of several neighbours, so columns that go together still do. Means vary too
    little, so each is then moved to the value of the same rank among the real ones. A category
    takes the value of one of the neighbours.
    """
    size = int(np.clip(_BACKGROUND_VALUES // encoded.shape[1], *_BACKGROUND_ROWS))
    rng = np.random.default_rng(0)
    sample = encoded[:: len(encoded) // _MAX_SAMPLED_ROWS + 1]
    compared = sample[:, :: sample.shape[1] // _MAX_COMPARED_COLUMNS + 1]
    standardised = (compared - compared.mean(0)) / np.maximum(compared.std(0), FLOAT64_TINY)
    anchors = standardised[np.resize(rng.permutation(len(sample)), size)]
    distances = np.square(standardised).sum(1)[None] - 2 * anchors @ standardised.T
    neighbours = np.argsort(distances, 1)[:, :_N_NEIGHBOURS]

    background = np.empty((size, encoded.shape[1]))
    order = np.argsort(sum(sample[rows] for rows in neighbours.T), 0)
    np.put_along_axis(background, order, _shared_values(sample, size), 0)
    for column in categories:
        donors = neighbours[np.arange(size), rng.integers(neighbours.shape[1], size=size)]
        background[:, sources == column] = sample[:, sources == column][donors]

    # Where all columns have few values, a made-up row can still be a real one.
    n_equal = collections.Counter(
        row.tobytes() for row in encoded[np.isin(encoded[:, 0], background[:, 0])]
    )
    is_safe = np.array([not 0 < n_equal[row.tobytes()] < MIN_SHARING_ROWS for row in background])
    return background[is_safe] if is_safe.any() else sample.mean(0)[None]


def _shared_values(
    X: Float[np.ndarray, "rows features"], size: int
) -> Float[np.ndarray, "size features"]:
    """Return evenly spaced quantiles, each of which is a common value or the mean of several."""
    ordered, span = np.sort(X, 0), min(len(X), MIN_SHARING_ROWS)
    firsts = ((np.arange(size) + 0.5) / size * (len(X) - span + 1)).astype(int)
    runs = [ordered[firsts + step] for step in range(span)]
    return np.where(runs[0] == runs[-1], runs[0], sum(runs) / span)


def _weights_for(outputs: np.ndarray, mean: np.ndarray | None) -> Float[np.ndarray, "rows"]:
    """Return the most even weights that sum to 1, and give the outputs a known mean."""
    even = np.full(len(outputs), 1 / len(outputs))
    centred = outputs - outputs.mean(0)
    if mean is None:
        return even
    std = np.where(centred.std(0) > 0, centred.std(0), np.inf)
    shortfall = (mean - outputs.mean(0)) / std
    return even + np.linalg.lstsq((centred / std).T, shortfall, _MIN_SINGULAR_VALUE)[0]


def shapley_values(
    function: Callable[[np.ndarray], np.ndarray],
    X: np.ndarray,
    background: np.ndarray,
    players: np.ndarray,
    n_orders: int,
    mean: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return (n_rows, n_players, n_outputs) values, and the mean output of the background.

    `players` says whose each feature is. Every background row begins as many orders, so the values
    add up to a row's output less that mean. If `mean` is given, the rows are weighted to have it.
    """
    n_players = players.max() + 1
    repeats = -(-n_orders // (2 * len(background)))
    orders = np.tile(np.arange(n_players), (repeats * len(background), 1))
    orders = np.random.default_rng(0).permuted(orders, axis=1)
    orders = np.vstack([orders, n_players - 1 - orders])
    starts = np.tile(background, (2 * repeats, 1))

    baseline = function(background).reshape(len(background), -1)
    weights = _weights_for(baseline, mean)
    order_weights = np.tile(weights, 2 * repeats) / (2 * repeats)
    values = np.zeros((len(X), n_players, baseline.shape[1]))
    size = max(1, _VALUES_AT_ONCE // (X.shape[1] * (n_players + 1)))
    steps = np.arange(n_players + 1)
    for first in range(0, len(X) * len(orders), size):
        row, order = np.divmod(
            np.arange(first, min(first + size, len(X) * len(orders))), len(orders)
        )
        is_changed = orders[order][:, None, players] < steps[:, None]
        paths = np.where(is_changed, X[row, None], starts[order, None])
        outputs = function(paths.reshape(-1, X.shape[1])).reshape(len(row), len(steps), -1)
        credits = np.take_along_axis(np.diff(outputs, axis=1), orders[order][..., None], 1)
        np.add.at(values, row, credits * order_weights[order, None, None])
    return values, weights @ baseline
