"""A forest for wide tables, whose trees favour the features that go with the label on their own.

Screening on all rows would flatter the rows that trees leave out. So the trees that leave out one
fold screen on the other rows. They see the strongest features and a random sample of the rest, and
draw feature j with the probability

    0.7 · F_j³ / Σ F³ + 0.3 / (features seen)

where F is the strength from `screen`. It runs in NumPy or JAX.
"""

from dataclasses import replace

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Int

from jaxrtp._data.dataset import Dataset
from jaxrtp._data.folds import fold_of
from jaxrtp._data.screening import is_wide, screen, strongest_first
from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.forest.growing.assembly import TreeRequest, grow
from jaxrtp._models.forest.growing.problem import ForestInputs, feature_moments
from jaxrtp._models.forest.trees import concatenate
from jaxrtp._numerics.arrays import inverse_permutation, iota, pad_to, take
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import MIN_VARIANCE, TINY
from jaxrtp._numerics.types import Array, required
from jaxrtp._process.measures.base import with_weights
from jaxrtp._runtime.devices import working_device
from jaxrtp._runtime.programs import run_where_stored

_N_STRONGEST, _N_RANDOM = 256, 768
"""The features that a fold's trees see."""

_STRENGTH_POWER = 3
"""With this power, a few strong features outweigh many that lead by chance."""

_EVEN_SHARE = 0.3
"""Of the probability, for data in which many features each say a little."""

_SCREENED_STREAM = 2
"""The branch of a fit's seed for the folds' forests."""


def needs_screening(data: Dataset) -> Bool[Array, ""]:
    """Say whether a few features are strong. If many are, cuts find them with no help."""
    screening = screen(data)
    return screening.any_strong & ~screening.many_strong


def grow_screened_if_wide(seed: Seed, inputs: ForestInputs, request: TreeRequest) -> Forest:
    """Grow a forest that leaves rows out, and screen its features if that can help.

    A trace can only go by the shape. There, on a wide table that needs no screening, each fold's
    trees get a random sample of the features.
    """
    data = inputs.data
    if inputs.folds is None or not is_wide(*data.X.shape):
        return grow(seed, inputs, request)
    device = working_device(data.X, seed, inputs)
    is_needed = run_where_stored(needs_screening, (), device, data)
    if device is not None and not jax.device_get(is_needed):
        return grow(seed, inputs, request)

    likelihood = required(data.likelihood).with_defaults(data.y, data.weight)
    inputs = inputs._replace(data=data._replace(likelihood=likelihood))
    runs = [run for run in np.array_split(np.arange(request.n_trees), request.n_folds) if len(run)]

    def grow_fold(fold: Array, n_trees: int, parity: int) -> Forest:
        fold_seed = seed.fold(_SCREENED_STREAM).fold(request.first_tree).fold(fold)
        arrays = fold_seed, inputs, fold, is_needed
        fold_inputs, columns = run_where_stored(_fold_inputs, (request.n_folds,), device, *arrays)
        trees = request._replace(n_trees=n_trees, first_tree=parity, n_folds=0)
        forest = grow(fold_seed, fold_inputs, trees)
        return run_where_stored(_on_all_features, (data.X.shape[1],), device, forest, columns)

    if device is None:  # one loop, so that it compiles once; the runs must then be of one size
        batch = lax.map(lambda fold: grow_fold(fold, len(runs[0]), 0), iota(len(runs)))
        runs = list(np.arange(len(runs) * len(runs[0])).reshape(len(runs), -1))
        parts = [jax.tree.map(lambda a, i=i: a[i], batch) for i in range(len(runs))]
    else:
        folds = iota(len(runs), xp=np)
        parts = [
            grow_fold(i, len(run), int(run[0]) % 2) for i, run in zip(folds, runs, strict=True)
        ]
    trees_by_fold = np.stack([pad_to(run, len(runs[0]), fill=-1) for run in runs]).astype("int32")
    trees_by_fold = pad_to(trees_by_fold, request.n_folds + 1, fill=-1)
    return run_where_stored(_joined, (), device, parts, inputs, trees_by_fold)


def _fold_inputs(
    n_folds: int, seed: Seed, inputs: ForestInputs, fold: Int[Array, ""], is_needed: Bool[Array, ""]
) -> tuple[ForestInputs, Int[Array, "seen"]]:
    """Return the inputs of the trees that leave out a fold, and the features that those see."""
    xp, (data, process, folds) = array_namespace(seed, inputs, fold), inputs
    is_held_out = fold_of(required(folds).position, n_folds) == fold
    screening = screen(data, is_held_out)
    rank = inverse_permutation(strongest_first(screening))
    is_strong = (rank < _N_STRONGEST) & is_needed
    lottery = xp.where(is_strong, 0, seed.fold(_SCREENED_STREAM).split(len(rank)).uniform())
    columns = xp.argsort(lottery)[: _N_STRONGEST + _N_RANDOM].astype("int32")

    strength = take(screening.strength, columns) / (screening.strength.max() + TINY)
    favour = xp.where(is_needed, strength**_STRENGTH_POWER, 0) + MIN_VARIANCE
    probabilities = (1 - _EVEN_SHARE) * favour / favour.sum() + _EVEN_SHARE / len(columns)
    data = data._replace(
        X=take(data.X.T, columns).T,
        mask=data.mask & ~is_held_out,
        weight=xp.where(is_held_out, 0, data.weight),
    )
    measure = with_weights(process.measure, probabilities)
    return ForestInputs(data, process._replace(measure=measure)), columns


def _on_all_features(n_features: int, forest: Forest, columns: Int[Array, "seen"]) -> Forest:
    """Number the features of a forest that was grown on some columns as the whole table does."""
    if forest.normal_features is None:
        features = array_namespace(forest).broadcast_to(columns, forest.normal_values.shape)
    else:
        features = take(columns, forest.normal_features)
    return replace(forest, normal_features=features, n_features=n_features, moments=None)


def _joined(
    parts: list[Forest], inputs: ForestInputs, trees_by_fold: Int[Array, "folds+1 rounds"]
) -> Forest:
    """Join the folds' forests, and record which trees left out each row."""
    fold = fold_of(required(inputs.folds).position, len(trees_by_fold) - 1)
    moments = feature_moments(inputs.data.X, inputs.data.mask)
    return replace(concatenate(parts), held_out=take(trees_by_fold, fold).T, moments=moments)
