"""Growing forests."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrtp._functions.resources import Layout, in_trace, plan
from jaxrtp._functions.runner import Task, run
from jaxrtp._steps.arrays import iota
from jaxrtp._steps.forest import Forest, concatenate, flatten, slice_trees
from jaxrtp._steps.inputs import (
    check_forest,
    check_key,
    check_likelihood,
    check_matrix,
    is_traced,
    make_problem,
    padded,
)
from jaxrtp._steps.likelihoods.base import Likelihood
from jaxrtp._steps.measures.base import Measure
from jaxrtp._steps.measures.uniform import UNIFORM
from jaxrtp._steps.normals import Normals
from jaxrtp._steps.problem import Problem
from jaxrtp._steps.samplers.base import Sampler, Shape
from jaxrtp._steps.samplers.smc.sampler import SMC
from jaxrtp._steps.samplers.tiled.prior import Prior
from jaxrtp._steps.seeds import Seed
from jaxrtp._steps.status import check_count

DEFAULT_SAMPLER = SMC()

_LONG_SECONDS = 300


def fit(
    key: Array,
    X: Any,
    y: Any,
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
    first_tree: int = 0,
    memory: float | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Forest:
    """Fit a forest. It works under `jit` and `vmap`, and never rescales the features.

    Args:
        key: A JAX random key. A tree depends on it and on the tree's index.
        X: (n_rows, n_features), taken as float32.
        y: (n_rows,) labels.
        likelihood: What a leaf predicts.
        measure: Where cuts may fall.
        sampler: How cuts are chosen.
        n_trees: Trees to grow.
        budget: The time τ at which the process stops.
        max_cuts: The most cuts in a tree. None never cuts a tree short.
        mask: (n_rows,) bool. False removes a row.
        labelled: (n_rows,) bool. False keeps a row in the hulls and ignores its label.
        sample_weight: (n_rows,) how many rows each counts as in the likelihood.
        first_tree: The index of the first tree, to grow more trees for `merge`.
        memory: Bytes of working memory on each device. None means half of the device's.
        devices: Where to run. None means this host's devices, or under a trace the default one.
        progress: Whether long work shows a bar, on a terminal or in a notebook.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [0, 0, 1, 1]
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> jaxrtp.predict(forest, [[0.5], [5.5]]).tolist()
        [0, 1]
    """
    problem = make_problem(
        X,
        y,
        likelihood=check_likelihood(likelihood),
        measure=measure,
        budget=budget,
        mask=mask,
        labelled=labelled,
        sample_weight=sample_weight,
    )
    trees = check_count("first_tree", first_tree, 0), check_count("n_trees", n_trees)
    return _grow(key, problem, sampler, max_cuts, *trees, memory, devices, progress)


def sample_prior(
    key: Array,
    X: Any,
    *,
    measure: Measure = UNIFORM,
    budget: Any = math.inf,
    n_trees: int = 100,
    max_cuts: int | None = None,
    mask: Any = None,
) -> Forest:
    """Draw tessellations of the rows from the prior, for `apply`. The arguments are `fit`'s.

    No cell pauses, so an infinite budget separates all rows that differ.
    """
    X = check_matrix(X)
    distinct = np.arange(len(X), dtype=np.float32)
    problem = make_problem(X, distinct, likelihood=None, measure=measure, budget=budget, mask=mask)
    n_trees = check_count("n_trees", n_trees)
    return _grow(key, problem, Prior(), max_cuts, 0, n_trees, None, None, True)


def merge(*forests: Forest) -> Forest:
    """Join forests that have one likelihood and the same features.

    To add trees, fit again with the same key and `first_tree=forest.n_trees`, and merge.
    """
    if not forests:
        raise ValueError("merge needs at least one forest.")
    parts = [check_forest(forest) for forest in forests]
    traced = is_traced(parts)
    parts = parts if traced else jax.device_get(parts)
    for i, part in enumerate(parts):
        if part.n_features != parts[0].n_features:
            counts = f"{part.n_features} features, but forests[0] has {parts[0].n_features}"
            raise ValueError(f"forests[{i}] has {counts}.")
        (own, form), (first, first_form) = (
            jax.tree.flatten(f.likelihood) for f in (part, parts[0])
        )
        if form != first_form or not (traced or all(map(_agree, own, first))):  # type: ignore[operator]
            raise ValueError(
                f"forests[{i}] has {part.likelihood}, but forests[0] has {parts[0].likelihood}. "
                "Fit with likelihood=forests[0].likelihood."
            )
    if len({(f.normal_features is None, f.normal_values.shape[1]) for f in parts}) > 1:
        parts = [_with_common_normals(part, parts) for part in parts]
    return jax.device_put(concatenate(parts))


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    return np.allclose(a, b, rtol=1e-5, atol=0)


def _with_common_normals(forest: Forest, forests: list[Forest]) -> Forest:
    features = None if forest.normal_features is None else forest.normal_features.T
    normals = Normals(features, forest.normal_values.T)
    if any(other.normal_features is None for other in forests):
        normals = normals.dense(forest.n_features)
    else:
        normals = normals.padded(max(other.normal_values.shape[1] for other in forests))
    features, values = jax.tree.map(lambda a: a.T, normals)
    return replace(forest, normal_features=features, normal_values=values)


@dataclass(frozen=True)
class Fit(Task):
    """A job is a block's index; the key's words, the problem and a range of trees are shared."""

    def block(self, shared: Any, job: Any) -> tuple[Seed, Problem, Array]:
        key, problem, trees = shared
        return Seed.of(key).fold(job), problem, self.wanted(job, trees)

    def wanted(self, block: Array, trees: Array) -> Array:
        size = self.sampler._cost(self.shape).n_trees
        tree = block * size + iota(size)
        return (trees[0] <= tree) & (tree < trees[1])


def check_sampler(sampler: Any) -> Sampler:
    if not isinstance(sampler, Sampler):
        raise TypeError(f"sampler must be SMC(), Prior() or Layerwise(), not {sampler!r}.")
    return sampler


def plan_blocks(task: Task, n_jobs: int, memory: Any, devices: Any, traced: bool) -> Layout:
    """Refuse work that cannot fit, and warn of SMC on many rows."""
    shape, cost = task.shape, task.sampler._cost(task.shape)
    n_bytes = cost.memory + 12 * shape.n_rows * shape.n_features
    if traced and devices is None:
        devices = jax.local_devices()[:1]
    layout = plan(n_jobs, n_bytes, memory, devices)
    if isinstance(task.sampler, SMC) and shape.n_rows > 1000:
        seconds = n_jobs * min(shape.most_cuts, shape.n_rows // 5) * cost.step_work / 1e9
        if seconds > _LONG_SECONDS:
            warnings.warn(
                f"SMC is quadratic in rows, and this fit may take {seconds / 60:,.0f} minutes of "
                "one CPU core. sampler=jaxrtp.Layerwise() suits large data; max_cuts also helps.",
                stacklevel=4,
            )
    return layout


def _grow(
    key: Array,
    problem: Problem,
    sampler: Sampler,
    max_cuts: int | None,
    first_tree: int,
    n_trees: int,
    memory: Any,
    devices: Any,
    progress: bool,
) -> Forest:
    problem = padded(problem)
    task = Fit(check_sampler(sampler), Shape.of(problem, max_cuts))
    size = sampler._cost(task.shape).n_trees
    first_block, skipped = divmod(first_tree, size)
    n_blocks = -(-(skipped + n_trees) // size)
    shared = check_key(key), problem, np.array([first_tree, first_tree + n_trees], np.int32)
    traced = in_trace(shared)
    layout = plan_blocks(task, n_blocks, memory, devices, traced)
    label = "Growing trees" if progress else None
    chunks = run(task, shared, lambda i: first_block + i, n_blocks, layout, traced, label)
    forest = concatenate([flatten(chunk) for chunk in chunks])
    return jax.device_put(slice_trees(forest, skipped, skipped + n_trees))
