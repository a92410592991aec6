"""The two ends of evaluating a forest on a split: making its job, and scoring its blocks.

No forest is assembled. Each block predicts its split's test rows and the rows that its trees left
out, and the sums over blocks are calibrated and scored. The ends run in NumPy or JAX.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.repeats import fit_repeats
from jaxrtp._data.dataset import Dataset, clean
from jaxrtp._data.folds import assign_folds
from jaxrtp._models.forest.growing.assembly import read_block
from jaxrtp._models.forest.growing.holdout import trees_without
from jaxrtp._models.forest.growing.problem import ForestInputs, InputSummary, Process, make_problem
from jaxrtp._models.forest.growing.runner import GrowthConfig, Job, SharedInputs, Task
from jaxrtp._models.forest.growing.sampler import assemble_forest
from jaxrtp._models.forest.prediction.averaging import TreeSums, Visits, read_out, sum_over_trees
from jaxrtp._models.forest.prediction.calibration import (
    STRENGTHS,
    choose_calibration,
    strengths_for,
    unit_weight_of,
)
from jaxrtp._models.forest.prediction.routes import Routes, descend, roots_of
from jaxrtp._models.forest.trees import Calibration, earliest_cuts
from jaxrtp._models.splits import Evaluation, Splits
from jaxrtp._numerics.arrays import iota, pad_to, take
from jaxrtp._numerics.backend import array_namespace, to_32_bits, vmap_or_loop
from jaxrtp._numerics.types import Array, PyTree
from jaxrtp._process.likelihoods.base import Likelihood, leaf_model_of, n_classes_of


class ForestSplits(NamedTuple):
    """The splits, and the forest to grow on each."""

    splits: Splits
    process: Process
    """If X has an axis of splits, the measure's weights may have one too."""
    n_trees: Int[Array, ""]

    def process_of(self, split: Int[Array, "..."]) -> Process:
        """Return the process of a split, or of several."""
        if self.splits.raw.X.ndim == 2:
            return self.process
        measure = jax.tree.map(lambda a: take(a, split) if a.ndim == 2 else a, self.process.measure)
        return self.process._replace(measure=jax.tree.map(to_32_bits, measure))


class _SplitRows(NamedTuple):
    """What a job needs of its split, besides the problem."""

    test_X: Float[Array, "tested features"]
    is_sound: Bool[Array, ""]
    labels: Dataset | None
    """The fitted rows without their features, if trees leave rows out."""


class _BlockSums(NamedTuple):
    """What a block adds to its split."""

    tested: TreeSums
    held_out: TreeSums | None
    n_cuts: Float[Array, ""]


class _BlockResult(NamedTuple):
    sums: _BlockSums
    is_sound: Bool[Array, ""]
    likelihood: Likelihood
    labels: Dataset | None


@dataclass(frozen=True)
class ScoreBlock(Task):
    """A block predicts its split's test rows, and the rows that its trees left out."""

    n_folds: int
    trims: bool
    """Whether the trees may have more cuts than `max_cuts`."""

    def finish(
        self, config: GrowthConfig, shared: SharedInputs, job: Job, state: PyTree, page: Array
    ) -> _BlockResult:
        problem, plan, (test_X, is_sound, labels) = shared.problem, config.plan, job.extra
        summary = InputSummary(jnp.int32(0), problem.likelihood, moments=problem.X[:2])
        forest = assemble_forest(*read_block(config, shared, job, state), summary)
        forest = earliest_cuts(forest, problem.max_cuts) if self.trims else forest
        routes, first_tree = Routes.of(forest), jnp.asarray(job.first_tree)

        def visit(X: Array, trees: Array) -> Visits:
            """Walk the rows down those of the trees that are in this block."""
            index, remainder = jnp.divmod(trees - first_tree, plan.stride)
            is_here = (index >= 0) & (index < plan.n_trees) & (remainder == 0)
            index = jnp.where(is_here & (trees < shared.tree_range[1]), index, -1)
            roots = roots_of(index, forest.n_nodes)
            return Visits(index, descend(config.shape.accelerator, routes, X, roots))

        trees = first_tree + plan.stride * iota(plan.n_trees, 0, 2)
        tested = visit(test_X, jnp.broadcast_to(trees, (plan.n_trees, len(test_X))))
        n_cuts = jnp.where(tested.trees[:, 0] >= 0, forest.n_cuts, 0).sum(dtype=jnp.float32)
        if labels is None:
            sums = _BlockSums(sum_over_trees(forest, STRENGTHS[:1], None, tested)[0], None, n_cuts)
        else:
            n_pairs = math.ceil(plan.stride * plan.n_trees / (2 * self.n_folds)) + 1
            rounds = first_tree // (2 * self.n_folds) * 2 + iota(2 * n_pairs)
            rounds = rounds[:: plan.stride] + first_tree % plan.stride
            held_out = visit(problem.X, trees_without(problem.position, self.n_folds, rounds))
            unit = unit_weight_of(labels)
            both = sum_over_trees(forest, strengths_for(forest, unit), unit, tested, held_out)
            sums = _BlockSums(tested=both[0], held_out=both[1], n_cuts=n_cuts)
        return _BlockResult(sums, is_sound, problem.likelihood, labels)


def split_job(
    config: GrowthConfig, task: ScoreBlock, work: ForestSplits, split: Array, number: Array
) -> Job:
    """Return a job for a split. `number` is its place among all splits, of which these are some."""
    xp, splits, seed = array_namespace(work, split), work.splits, work.splits.seed_of(number)
    data, process = clean(splits.training_data(split)), work.process_of(split)
    folds = assign_folds(seed, data) if task.n_folds else None
    problem, summary = make_problem(config.shape, ForestInputs(data, process, folds))
    tree_range = xp.stack([0 * work.n_trees, work.n_trees])
    shared = SharedInputs(problem, seed, tree_range, xp.asarray(task.n_folds, "int32"))

    test_X = pad_to(splits.test_features(split), config.shape.n_features, 1)
    rows = _SplitRows(
        test_X=test_X,
        is_sound=(summary.status == 0) & xp.isfinite(test_X).all(),
        labels=None if folds is None else data._replace(X=data.X[:, :0], groups=folds.groups),
    )
    job = jax.tree.map(to_32_bits, Job(config.with_tables(shared, process.measure), split, rows))
    return jax.device_get(job) if xp is np else job


def score_splits(work: ForestSplits, results: _BlockResult) -> Evaluation:
    """Return the evaluation, from the results of all jobs in order."""
    xp, splits, n_trees = (
        array_namespace(work, results),
        work.splits,
        work.n_trees.astype("float32"),
    )
    n_splits, n_classes = len(splits.is_train), n_classes_of(splits.raw.likelihood)

    def score(split: Array, blocks: _BlockResult) -> Evaluation:
        sums = jax.tree.map(lambda a: a.sum(0), blocks.sums)
        is_sound, likelihood, labels = jax.tree.map(lambda a: a[0], blocks[1:])
        leaf_model = leaf_model_of(likelihood)

        def read(summary: Array, calibration: Calibration | None) -> Predictive:
            predictive = read_out(leaf_model, xp.where(is_sound, summary, np.nan), calibration)
            if n_classes is None:
                return predictive
            return predictive._replace(probabilities=predictive.expectation[:, :n_classes])

        if labels is None:
            predictive = read(sums.tested.summaries[0].sum(0) / n_trees, None)
        else:
            calibration, strength = choose_calibration(leaf_model, sums.held_out, labels, n_trees)
            held_out, predictive = (
                read(take(rows.average(calibration.guided_share), strength), calibration)
                for rows in (sums.held_out, sums.tested)
            )
            repeats = fit_repeats(held_out, labels, labels.groups)
            predictive = repeats.recall(splits.test_features(split), predictive)
        return replace(splits.score(split, predictive), n_cuts=sums.n_cuts / n_trees)

    by_split = jax.tree.map(
        lambda a: a.reshape(n_splits, len(a) // n_splits, *a.shape[1:]), results
    )
    with np.errstate(all="ignore"):
        return vmap_or_loop(score, iota(n_splits, xp=xp), by_split)
