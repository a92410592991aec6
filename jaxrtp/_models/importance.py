"""How much each column matters to a model's predictions.

With f the model, and a and b two values of column j drawn from the rows, its importance is

    E[(f(x with a) - f(x with b))²] / 2

which is Sobol's total effect, by Jansen's (1999) estimator. For a good model of numbers it is half
of what permuting the column adds to the squared error on new rows. It needs no labels, and it asks
for no prediction of a training row, whose noise a model may have learned.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxrtp._data.dataset import Dataset
from jaxrtp._models.interface import Model
from jaxrtp._models.queries import check_features
from jaxrtp._numerics.backend import fetch

MAX_REDRAWN_COLUMNS = 200
"""More would take too many predictions, so the model's own measure is used."""

_N_PAIRS, _PAIRS_PER_COLUMN = 2**14, (100, 1000)
"""So many pairs of rows are predicted in all, within these bounds for each column."""

_N_DRAWS = 20_000
"""Of pairs of values, so that some differ even in a column that is nearly constant."""


def importance_shares(
    model: Model,
    data: Dataset | None,
    columns: Int[np.ndarray, "features"] | None = None,
    redraws: bool = True,
) -> Float[np.ndarray, "features"]:
    """Return shares that sum to 1, or zeros. The features of one column change together.

    Without `redraws` or without rows, they are by the model's own measure.
    """
    columns = np.arange(model.n_features) if columns is None else columns
    if not redraws or data is None or columns.max() >= MAX_REDRAWN_COLUMNS:
        totals = np.asarray(model.importances(data), float)
    else:
        totals = (_total_effects(model, np.asarray(data.X), columns) / np.bincount(columns))[
            columns
        ]
    return totals / (totals.sum() or 1)


def _total_effects(
    model: Model, X: Float[np.ndarray, "rows features"], columns: Int[np.ndarray, "features"]
) -> Float[np.ndarray, "columns"]:
    rng = np.random.default_rng(0)
    effects = np.zeros(columns.max() + 1)
    n_pairs = np.clip(_N_PAIRS // len(effects), *_PAIRS_PER_COLUMN)
    hosts, donors = rng.integers(len(X), size=n_pairs), rng.integers(len(X), size=(2, _N_DRAWS))
    for column in range(len(effects)):
        values = X[:, columns == column][donors]
        # Equal values change nothing, so they are counted and not predicted.
        if not len(differing := np.flatnonzero((values[0] != values[1]).any(1))):
            continue
        pairs = np.stack([X[hosts]] * 2)
        pairs[:, :, columns == column] = values[:, np.resize(differing, n_pairs)]
        rows, device = check_features(model, pairs.reshape(-1, X.shape[1]))
        predicted = np.asarray(fetch(model.predictive(rows, device, with_std=False)).expectation)
        squares = np.square(predicted[:n_pairs].astype(float) - predicted[n_pairs:]).sum(1)
        effects[column] = squares.mean() / 2 * len(differing) / _N_DRAWS
    return effects
