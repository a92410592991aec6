"""A forest for wide tables, whose trees favour the features that go with the label on their own.

Screening on all rows would flatter the rows that trees leave out. So each tenth of the trees leaves
out one tenth of the rows, and screens on the others.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrtp._data.screening import is_wide, screen
from jaxrtp._models.forest.forest import Forest, concatenate
from jaxrtp._numerics.robust import winsorize
from jaxrtp._process.likelihoods.base import leaf_model_of
from jaxrtp._process.measures.base import with_weights

_FOLDS = 10
_STRONGEST, _OTHERS = 256, 768  # the features that a fold's trees see; the others are random
_POWER = 3  # of F, so that a few strong features outweigh many that lead by chance
_EVEN_SHARE = 0.3  # of the weight, for data in which many features each say a little


def needs_screening(X: Any, y: Any, weight: Any, likelihood: Any) -> bool:
    """Say whether a few features are strong. If many are, cuts find them with no help."""
    if not is_wide(*X.shape):
        return False
    found = screen(X, _target(y, likelihood), np.ones(len(y), "f4") if weight is None else weight)
    return bool(found.any_strong and not found.many_strong)


def _target(y: Any, likelihood: Any) -> Any:
    if leaf_model_of(likelihood).n_classes:
        return likelihood.statistics(y).T
    return winsorize(y, y == y)[:, None]


def screened(grow: Callable[[Any, int, int], Any], given: Any, seed: int, trees: range) -> Forest:
    """`grow(arguments, first_tree, n_trees)` gives a NumPy forest, with no rows left out."""
    X, y, (n_rows, n_features) = given.X, given.y, given.X.shape
    weight: Any = np.ones(n_rows, "f4") if given.sample_weight is None else given.sample_weight
    likelihood = given.likelihood.with_defaults(y, weight)
    target = _target(y, likelihood)
    groups = np.unique(given.groups, return_inverse=True)[1]
    folds = np.random.default_rng(seed).permutation(groups.max() + 1)[groups] % _FOLDS

    runs = [run for run in np.array_split(np.array(trees), _FOLDS) if len(run)]
    parts, held_out = [], np.full((len(runs[0]), n_rows), -1, np.int32)
    for fold, run in enumerate(runs):
        inside = folds != fold if (folds != fold).any() else np.ones(n_rows, bool)
        strength = np.asarray(screen(X, target, weight * inside).strength, float)
        order = np.argsort(-strength)
        others = np.random.default_rng([seed, run[0]]).permutation(order[_STRONGEST:])[:_OTHERS]
        columns = np.concatenate([order[:_STRONGEST], others]).astype(np.int32)
        chances = (strength[columns] / (strength.max() or 1)) ** _POWER + 1e-12
        chances = (1 - _EVEN_SHARE) * chances / chances.sum() + _EVEN_SHARE / len(columns)
        measure = with_weights(given.measure, chances.astype("f4"))
        own = given._replace(X=X[:, columns], mask=inside, measure=measure, likelihood=likelihood)
        part = grow(own, int(run[0]), len(run))
        terms = part.normal_features
        features = (
            np.tile(columns, (len(part.normal_values), 1)) if terms is None else columns[terms]
        )
        parts.append(replace(part, normal_features=features, n_features=n_features, moments=None))
        held_out[: len(run), ~inside] = (run - trees.start)[:, None]
    moments: Any = np.stack([X.mean(0), np.where(np.ptp(X, 0) > 0, X.std(0), 0)])
    return replace(concatenate(parts), held_out=held_out, moments=moments)  # type: ignore[arg-type]
