"""The two ends of evaluating a split: making its job, and scoring what its blocks predict."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrtp._models.forest.forest import earliest_cuts
from jaxrtp._models.forest.growing.assembly import cuts_and_roots
from jaxrtp._models.forest.growing.holdout import holders
from jaxrtp._models.forest.growing.runner import GrowthConfig, Job, SharedInputs, Task
from jaxrtp._models.forest.growing.sampler import assemble_forest
from jaxrtp._models.forest.prediction.calibration import (
    STRENGTHS,
    Sums,
    add_up,
    blended,
    choose_calibration,
    read_out,
    strengths_for,
)
from jaxrtp._models.forest.prediction.routes import Routes, descend, roots_of
from jaxrtp._numerics.arrays import iota, pad_to, put, take
from jaxrtp._numerics.backend import array_namespace, on_host, to_32_bits, vmap_or_loop
from jaxrtp._numerics.seeds import Seed
from jaxrtp._process.likelihoods.base import LeafModel, leaf_model_of
from jaxrtp._process.measures.base import is_built_in
from jaxrtp._process.problem import ForestInputs, InputSummary, make_problem


class Splits(NamedTuple):
    given: ForestInputs  # X and the measure's weights may have a first axis of splits
    train: Array  # (n_splits, n_rows) bool
    fitted: Array  # (n_splits, ·) row numbers, padded with n_rows
    tested: Array  # the same
    seed: Seed
    n_trees: Any  # () int32


class _Predicted(NamedTuple):
    """What a block adds to its split."""

    tested: Sums
    held_out: Sums | None
    n_cuts: Array  # ()
    is_sound: Array  # () bool: whether the split's input was
    likelihood: Any
    y: Array  # of the fitted rows, as is their weight
    weight: Array


def split_arguments(given: ForestInputs, split: Array) -> ForestInputs:
    if given.X.ndim == 2:
        return given
    measure = jax.tree.map(lambda a: take(a, split) if a.ndim == 2 else a, given.measure)
    measure = jax.tree.map(to_32_bits, measure)
    return given._replace(X=take(given.X, split), measure=measure)


def split_job(
    work: GrowthConfig, task: "Score", splits: Splits, split: Array, number: Any = None
) -> Job:
    """`number` is the split's own, if these are only some of the splits."""
    xp, given = array_namespace(splits, split), split_arguments(splits.given, split)
    fitted, tested, last = take(splits.fitted, split), take(splits.tested, split), len(given.X) - 1
    test_X = xp.where((tested <= last)[:, None], take(given.X, xp.minimum(tested, last)), 0)
    test_X = pad_to(test_X.astype("float32"), work.shape.n_features, 1)
    given = given._replace(labelled=given.labelled & take(splits.train, split))
    given = given.map_rows(lambda values: take(values, xp.minimum(fitted, last)))
    problem, findings = make_problem(work.shape, given._replace(mask=given.mask & (fitted <= last)))
    numbers = xp.stack([0 * splits.n_trees, splits.n_trees]), np.int32(task.period)
    own = not is_built_in(given.measure)
    setting = work.setting(
        problem, splits.seed.fold(3).fold(split if number is None else number), *numbers, own
    )
    is_sound = (findings.status == 0) & xp.isfinite(test_X).all()
    job = Job(setting, split, (test_X, is_sound))
    return jax.device_get(job) if xp is np else job


@dataclass(frozen=True)
class Score(Task):
    """A block predicts its split's test rows, and the rows that its trees left out."""

    period: int
    trims: bool  # whether the trees may have more cuts than `max_cuts`

    def finish(
        self, work: GrowthConfig, setting: SharedInputs, job: Job, state: Any, page: Array
    ) -> Any:
        problem, (test_X, is_sound), plan = setting.problem, job.extra, work.plan
        findings = InputSummary(jnp.int32(0), problem.likelihood, problem.X[:2])
        cuts, roots = cuts_and_roots(work, setting, job.first, state)
        forest = assemble_forest(cuts, roots, findings, work.shape.n_stats)
        forest = earliest_cuts(forest, problem.max_cuts) if self.trims else forest

        def own(trees: Array) -> Array:
            """Return the places of trees in this block, or -1."""
            place, rest = jnp.divmod(trees - job.first, plan.stride)
            inside = (place >= 0) & (place < plan.n_trees) & (rest == 0)
            return jnp.where(inside & (trees < setting.trees[1]), place, -1)

        trees = own(job.first + plan.stride * iota(plan.n_trees, 0, 2))
        visits = [(test_X, jnp.broadcast_to(trees, (plan.n_trees, len(test_X))))]
        if self.period:
            n_pairs = math.ceil(plan.stride * plan.n_trees / (2 * self.period)) + 1
            rounds = job.first // (2 * self.period) * 2 + iota(2 * n_pairs)
            rounds = rounds[:: plan.stride] + job.first % plan.stride
            held = holders(setting.seed.fold(2), self.period, rounds, problem.leaders)
            visits.append((problem.X, own(held)))
        routes = Routes.of(forest)
        strengths = strengths_for(forest) if self.period else STRENGTHS[:1]
        walk = functools.partial(descend, work.shape.accelerator, routes)
        reached = ((at, walk(X, roots_of(at, forest.node_cut.shape[1]))) for X, at in visits)
        sums = add_up(forest, strengths, *reached)
        held_out, weight = (
            (*sums, None)[1],
            leaf_model_of(problem.likelihood).count(problem.statistics),
        )
        n_cuts = jnp.where(trees[:, 0] >= 0, forest.n_cuts, 0).sum(dtype=jnp.float32)
        return _Predicted(
            sums[0], held_out, n_cuts, is_sound, problem.likelihood, problem.y, weight
        )


def scores(task: Score, splits: Splits, results: _Predicted) -> tuple[Any, ...]:
    """Return the fields of an `Evaluation`, from the results of all jobs in order."""
    xp, given, n_splits = array_namespace(splits, results), splits.given, len(splits.train)
    assert given.likelihood is not None
    y, n_classes = given.y.astype("float32"), leaf_model_of(given.likelihood).n_classes

    def one(blocks: _Predicted, rows: Array) -> tuple[Any, ...]:
        tested, held_out, n_cuts = jax.tree.map(lambda a: a.sum(0), blocks[:3])
        is_sound, likelihood, known, weight = jax.tree.map(lambda a: a[0], blocks[3:])
        leaves, calibration = leaf_model_of(likelihood), None
        if task.period:
            calibration = choose_calibration(leaves, held_out, known, weight, splits.n_trees)
            strength = xp.argmax(calibration.borrowing == STRENGTHS)
            summary = take(blended(tested, calibration.guided_share), strength)
        else:
            summary = tested.summaries[0].sum(0) / splits.n_trees.astype("float32")
        point, uncertainty = read_out(leaves, xp.where(is_sound, summary, np.nan), calibration)
        found = split_scores(leaves, n_classes, y, rows, point, uncertainty)
        return *found, n_cuts / splits.n_trees.astype("float32")

    by_split = jax.tree.map(
        lambda a: a.reshape(n_splits, len(a) // n_splits, *a.shape[1:]), results
    )
    with np.errstate(all="ignore"):
        return jax.tree.map(to_32_bits, vmap_or_loop(one, by_split, splits.tested))


def split_scores(
    leaves: LeafModel, n_classes: Any, y: Array, rows: Array, point: Array, uncertainty: Array
) -> tuple[Any, ...]:
    """Return the first fields of an `Evaluation`, for one split's test rows and their answers."""
    xp = array_namespace(y, rows, point)
    real = rows < len(y)
    label = take(y, xp.where(real, rows, rows[0] % len(y)))

    def mean(values: Array) -> Array:
        return xp.where(real, values, 0).sum() / real.sum(dtype="float32")

    def placed(values: Array) -> Array:
        fill = -1 if values.dtype == np.int32 else np.nan
        everywhere = xp.full((len(y), *values.shape[1:]), fill, values.dtype)
        if not on_host(everywhere):
            return put(everywhere, rows, values)
        everywhere[rows[real]] = values[real]
        return everywhere

    if n_classes is not None:
        correct = (point.astype("float32") == label).astype("float32")
        accuracy = mean(xp.where(point < 0, np.nan, correct))
        loss = mean(-xp.log((uncertainty * leaves.target(label).T).sum(1)))
        return (
            accuracy,
            None,
            loss,
            placed(point),
            placed(uncertainty[:, :n_classes]),
            None,
        )
    variance = mean(xp.square(label - label[0] - mean(label - label[0])))
    r2 = xp.where(variance > 0, 1 - mean(xp.square(label - point)) / variance, np.nan)
    loss = xp.square((label - point) / uncertainty) / 2 + xp.log(uncertainty * math.tau**0.5)
    return None, r2, mean(loss), placed(point), None, placed(uncertainty)
