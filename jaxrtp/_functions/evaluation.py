"""Fitting and scoring many train/test splits in one computation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrtp._functions.fitting import DEFAULT_SAMPLER, Fit, check_sampler, plan_blocks
from jaxrtp._functions.resources import in_trace
from jaxrtp._functions.runner import run
from jaxrtp._steps.arrays import namespace, put, take
from jaxrtp._steps.forest import Forest
from jaxrtp._steps.inputs import (
    as_array,
    bucket,
    check_key,
    check_likelihood,
    is_traced,
    make_problem,
)
from jaxrtp._steps.likelihoods.base import Likelihood
from jaxrtp._steps.likelihoods.categorical import Categorical
from jaxrtp._steps.measures.base import Measure
from jaxrtp._steps.measures.uniform import UNIFORM
from jaxrtp._steps.problem import Problem
from jaxrtp._steps.samplers.base import Sampler, Shape
from jaxrtp._steps.seeds import Seed
from jaxrtp._steps.status import check_count
from jaxrtp._steps.traversal import summarise


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Evaluation:
    """Scores and predictions on each split's test rows; a pytree.

    Other rows hold -1 for a class and NaN otherwise. A field that does not apply is None.
    """

    accuracy: Array | None  # (n_splits,) in [0, 1]
    r2: Array | None  # (n_splits,); NaN if the test labels are all equal
    log_loss: Array  # (n_splits,); in regression, of a Gaussian with the predicted mean and std
    predictions: Array  # (n_splits, n_rows)
    probabilities: Array | None  # (n_splits, n_rows, n_classes)
    std: Array | None  # (n_splits, n_rows)
    n_cuts: Array  # (n_splits,): the mean over trees


def evaluate_splits(
    key: Array,
    X: Any,
    y: Any,
    train_masks: Any,
    *,
    likelihood: Likelihood,
    measure: Measure = UNIFORM,
    sampler: Sampler = DEFAULT_SAMPLER,
    n_trees: int = 100,
    budget: Any = math.inf,
    max_cuts: int | None = None,
    mask: Any = None,
    labelled: Any = None,
    sample_weight: Any = None,
    test_masks: Any = None,
    augment: bool = False,
    memory: float | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Evaluation:
    """Fit a forest on each split, and score it on the held-out rows, whose labels it never sees.

    Splits may differ in size, and compile once. Arguments not listed are those of `fit`.

    Args:
        X: (n_rows, n_features). For preprocessing fitted inside each split, give
            (n_splits, n_rows, n_features); the measure's weights may then have that axis too.
        train_masks: (n_splits, n_rows) bool.
        test_masks: The same shape. None means all the other labelled rows.
        augment: Whether test rows shape the hulls as unlabelled rows, as in the paper.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [2.0], [7.0], [8.0], [9.0]], [0, 0, 0, 1, 1, 1]
        >>> masks = jaxrtp.random_splits(6, 2, stratify=y)
        >>> key, likelihood = jax.random.key(0), jaxrtp.Categorical(2)
        >>> jaxrtp.evaluate_splits(key, X, y, masks, likelihood=likelihood).accuracy.tolist()
        [1.0, 1.0]
    """
    X, n_trees = as_array("X", X), check_count("n_trees", n_trees)
    options = {"mask": mask, "labelled": labelled, "sample_weight": sample_weight}
    options |= {"likelihood": check_likelihood(likelihood), "budget": budget}
    problem, own = _problem_and_own_arrays(X, y, measure, options)
    train, test = check_masks(train_masks, test_masks, problem.mask & problem.labelled)
    if own is not None and len(X) != len(train):
        raise ValueError(f"X has {len(X)} splits on its first axis, but train_masks {len(train)}.")
    fitted = (train | test if augment else train) & problem.mask[None]
    n_fitted, n_tested = _most_rows(fitted), _most_rows(test)

    task = Evaluate(check_sampler(sampler), Shape.of(problem, max_cuts)._replace(n_rows=n_fitted))
    n_blocks = -(-n_trees // sampler._cost(task.shape).n_trees)
    shared = check_key(key), problem, np.array([0, n_trees], np.int32)
    traced, n_jobs = in_trace(shared, train, test, own), len(train) * n_blocks
    splits = _Split(_listed(fitted, n_fitted), _listed(test, n_tested), train, own)

    def jobs(index: np.ndarray) -> Any:
        split = index // n_blocks
        return split, index % n_blocks, jax.tree.map(lambda a: a[split], splits)

    layout = plan_blocks(task, n_jobs, memory, devices, traced)
    chunks = run(task, shared, jobs, n_jobs, layout, traced, "Fitting splits" if progress else None)

    def by_split(*parts: Any) -> Any:
        joined = namespace(parts).concatenate(parts)[:n_jobs]
        return joined.reshape(len(train), n_blocks, *joined.shape[1:])

    return _score(*jax.tree.map(by_split, *chunks), splits.tested, problem.y, np.float32(n_trees))


class _Split(NamedTuple):
    fitted: Array  # row numbers, padded with n_rows
    tested: Array  # the same
    train: Array  # (n_rows,) bool
    own: tuple[Array, Measure] | None  # the split's features and measure, if it has its own


@dataclass(frozen=True)
class Evaluate(Fit):
    """A job is a block of one split's trees, and gives their summed summary of its test rows."""

    def block(self, shared: Any, job: Any) -> tuple[Seed, Problem, Array]:
        (key, problem, trees), (index, block, split) = shared, job
        problem = _of_split(problem, split)
        problem = problem._replace(labelled=problem.labelled & split.train)
        problem = problem.map_rows(lambda a: _rows(a, split.fitted))
        return Seed.of(key).fold(index).fold(block), problem, self.wanted(block, trees)

    def result(self, shared: Any, job: Any, forest: Forest) -> Any:
        (_, problem, trees), (_, block, split) = shared, job
        wanted = self.wanted(block, trees)
        summary = summarise(
            forest, _rows(_of_split(problem, split).X, split.tested), counted=wanted
        )
        n_cuts = jnp.where(wanted, forest.n_cuts, 0).sum().astype(jnp.float32)
        return summary * wanted.sum(dtype=jnp.float32), n_cuts, forest.likelihood


def _of_split(problem: Problem, split: _Split) -> Problem:
    return problem if split.own is None else problem._replace(X=split.own[0], measure=split.own[1])


def _rows(values: Array, rows: Array) -> Array:
    return values.at[rows].get(mode="fill", fill_value=0)


def _problem_and_own_arrays(X: Any, y: Any, measure: Any, options: Any) -> tuple[Problem, Any]:
    if X.ndim != 3 or not len(X):
        return make_problem(X, y, measure=measure, **options), None

    def check(split: int) -> Problem:
        def own(leaf: Any) -> Any:
            if np.ndim(leaf) == 2 and len(leaf) != len(X):
                raise ValueError(f"X has {len(X)} splits, but the measure's weights {len(leaf)}.")
            return leaf[split] if np.ndim(leaf) == 2 else leaf

        try:
            return make_problem(X[split], y, measure=jax.tree.map(own, measure), **options)
        except ValueError as error:
            raise ValueError(f"In split {split}: {error}") from None

    problems = [check(split) for split in range(len(X))]
    parts = [(problem.X, problem.measure) for problem in problems]
    return problems[0], jax.tree.map(lambda *arrays: namespace(arrays).stack(arrays), *parts)


def check_masks(train_masks: Any, test_masks: Any, usable: Any) -> tuple[Any, Any]:
    """Return the training masks, and the test masks of the rows that have a label."""
    n_rows, usable = len(usable), usable[None]

    def check(name: str, masks: Any) -> Any:
        masks = as_array(name, masks)
        if masks.ndim != 2 or masks.shape[1] != n_rows or not len(masks):
            raise ValueError(f"{name} has shape {masks.shape}, but must be (n_splits, {n_rows}).")
        if masks.dtype != bool:
            raise TypeError(f"{name} must be boolean, not {masks.dtype}: see splits_from.")
        return masks

    train = check("train_masks", train_masks)
    test = ~train if test_masks is None else check("test_masks", test_masks)
    if test.shape != train.shape:
        raise ValueError(f"test_masks has shape {test.shape}, but train_masks {train.shape}.")
    faults = {
        "has an empty training set": ~(train & usable).any(1),
        "has an empty test set": ~(test & usable).any(1),
        "has a row in both its training set and its test set": (train & test).any(1),
    }
    for fault, splits in faults.items():
        if not is_traced(splits) and splits.any():
            raise ValueError(f"Split {splits.argmax()} of train_masks {fault}.")
    return train, test & usable


def _most_rows(masks: Any) -> int:
    return bucket(masks.shape[1] if is_traced(masks) else int(masks.sum(1).max()))


def _listed(masks: Any, size: int) -> Any:
    xp, n_rows = namespace(masks), masks.shape[1]
    rows = xp.where(masks, xp.arange(n_rows, dtype="int32")[None], n_rows)
    return xp.pad(xp.sort(rows, 1), ((0, 0), (0, size)), constant_values=n_rows)[:, :size]


@jax.jit
def _score(
    sums: Array, n_cuts: Array, likelihoods: Likelihood, tested: Array, y: Array, n_trees: Array
) -> Evaluation:
    def one(sums: Array, n_cuts: Array, likelihood: Likelihood, rows: Array) -> Evaluation:
        likelihood = jax.tree.map(lambda a: a[0], likelihood)
        summary, real = sums.sum(0) / n_trees, rows < len(y)
        label, point = take(y, jnp.where(real, rows, rows[0] % len(y))), likelihood._point(summary)

        def mean(values: Array) -> Array:
            return jnp.where(real, values, 0).sum() / real.sum(dtype=jnp.float32)

        def placed(values: Array) -> Array:
            fill = -1 if values.dtype == jnp.int32 else jnp.nan
            return put(jnp.full((len(y), *values.shape[1:]), fill, values.dtype), rows, values)

        common = mean(likelihood._log_loss(summary, label)), placed(point)
        uncertainty, n_cuts = placed(likelihood._uncertainty(summary)), n_cuts.sum() / n_trees
        if isinstance(likelihood, Categorical):
            correct = (point.astype(jnp.float32) == label).astype(jnp.float32)
            accuracy = mean(jnp.where(point < 0, jnp.nan, correct))
            return Evaluation(accuracy, None, *common, uncertainty, None, n_cuts)
        variance = mean(jnp.square(label - label[0] - mean(label - label[0])))
        r2 = jnp.where(variance > 0, 1 - mean(jnp.square(label - point)) / variance, jnp.nan)
        return Evaluation(None, r2, *common, None, uncertainty, n_cuts)

    return jax.vmap(one)(sums, n_cuts, likelihoods, tested)
