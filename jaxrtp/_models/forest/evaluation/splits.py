"""Growing and scoring the forests of many train/test splits in one computation."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxrtp._data.dataset import clean
from jaxrtp._models.forest.evaluation.scoring import (
    ForestSplits,
    ScoreBlock,
    score_splits,
    split_job,
)
from jaxrtp._models.forest.fitting import DEFAULT_SAMPLER
from jaxrtp._models.forest.growing.holdout import n_folds_of
from jaxrtp._models.forest.growing.plans import warn_if_long
from jaxrtp._models.forest.growing.problem import ForestInputs, Process, check_process
from jaxrtp._models.forest.growing.runner import GrowthConfig, Job, run_staged, run_traced
from jaxrtp._models.forest.growing.sampler import Sampler, check_sampler, stops_at_max_cuts
from jaxrtp._models.splits import Evaluation, Splits
from jaxrtp._numerics.arrays import iota
from jaxrtp._numerics.backend import fetch, is_traced, on_host, stack_pytrees
from jaxrtp._numerics.checks import as_array, check_count
from jaxrtp._numerics.types import Array, Device, PyTree, Scalar
from jaxrtp._process.measures.base import Measure
from jaxrtp._process.measures.uniform import UNIFORM
from jaxrtp._runtime.devices import in_trace
from jaxrtp._runtime.programs import run_on_device, run_where_stored

_TREES_AT_ONCE = 2500
"""An accelerator gains little from growing more."""

_MAX_HOST_SPLITS = 25
"""With more, a card would wait for NumPy to set them up."""


def evaluate_forests(
    splits: Splits,
    devices: Sequence[Device],
    memory: float | None,
    *,
    measure: Measure = UNIFORM,
    sampler: Sampler = DEFAULT_SAMPLER,
    n_trees: int = 100,
    budget: Scalar = math.inf,
    max_cuts: int | None = None,
    holdout: float = 0.0,
    augment: bool = False,
) -> Evaluation:
    """Return the scores of a forest on each split. If `augment`, its test rows are fitted too."""
    n_trees, n_folds = check_count("n_trees", n_trees), n_folds_of(holdout)
    process = _check_process(splits, measure, budget, max_cuts)
    work = ForestSplits(splits, process, as_array("n_trees", np.int32(n_trees)))
    example = jax.eval_shape(lambda splits: clean(splits.training_data(jnp.int32(0))), splits)
    config = GrowthConfig.of(
        check_sampler(sampler),
        ForestInputs(example, process),
        max_cuts,
        devices,
        memory,
        _TREES_AT_ONCE,
    )
    task = ScoreBlock(n_folds, trims=max_cuts is not None and not stops_at_max_cuts(sampler))
    first_trees = tuple(config.first_trees(0, n_trees).tolist())
    n_jobs = len(splits.is_train) * len(first_trees)
    warn_if_long(sampler, config.shape, config.plan, n_jobs, max_cuts)
    if in_trace(work):
        return run_on_device(_evaluate_traced, (config, task, first_trees), None, work)
    return _evaluate_staged(config, task, first_trees, work)


def _check_process(
    splits: Splits, measure: Measure, budget: Scalar, max_cuts: int | None
) -> Process:
    """Check the process of every split. If X has an axis of splits, weights may have one too."""
    X, n_features = splits.raw.X, splits.raw.X.shape[-1]
    if X.ndim == 2 or not isinstance(measure, Measure):
        return check_process(measure, budget, max_cuts, n_features)
    measure = jax.tree.map(lambda leaf: fetch(as_array("measure", leaf)), measure)
    for leaf in jax.tree.leaves(measure):
        if leaf.ndim == 2 and len(leaf) != len(X):
            raise ValueError(f"X has {len(X)} splits, but the measure's weights {len(leaf)}.")
    for split in range(1 if is_traced(measure) else len(X)):
        of_split = jax.tree.map(lambda a, split=split: a[split] if a.ndim == 2 else a, measure)
        try:
            process = check_process(of_split, budget, max_cuts, n_features)
        except ValueError as error:
            raise ValueError(f"In split {split}: {error}") from None
    return process._replace(measure=measure)


def _evaluate_staged(
    config: GrowthConfig, task: ScoreBlock, first_trees: tuple[int, ...], work: ForestSplits
) -> Evaluation:
    is_hosted, device, splits = on_host(work), config.local_device, work.splits
    n_splits, n_blocks = len(splits.is_train), len(first_trees)
    work = work if is_hosted else jax.device_put(work, device)

    @functools.lru_cache(maxsize=4)  # the blocks of a split come one after another
    def job_of(split: int) -> Job:
        number = as_array("split", np.int32(split))
        return split_job(config, task, work, number, number)

    def make_jobs(indices: Array) -> Job:
        split, first_tree = indices // n_blocks, np.array(first_trees, np.int32)[indices % n_blocks]
        if not is_hosted:
            return run_on_device(_jobs, (config, task), device, work, split, split, first_tree)
        if split.ndim and n_splits > _MAX_HOST_SPLITS and config.shape.accelerator:
            chunk, index = _some_splits(work, split), iota(len(split), xp=np)
            return run_on_device(_jobs, (config, task), device, chunk, index, split, first_tree)
        jobs = (
            stack_pytrees([job_of(s) for s in split.tolist()]) if split.ndim else job_of(int(split))
        )
        return jobs._replace(first_tree=first_tree)

    chunks = [pages[0] for pages in run_staged(config, task, None, make_jobs, n_splits * n_blocks)]
    chunks = jax.device_get(chunks) if is_hosted else chunks
    return run_where_stored(_score_chunks, (config, n_splits * n_blocks), device, work, chunks)


def _some_splits(work: ForestSplits, numbers: Int[Array, "some"]) -> ForestSplits:
    """Keep only some splits, so that no program depends on the number of all."""
    splits = work.splits._replace(
        raw=work.splits.raw._replace(X=work.splits.features_of(numbers)),
        is_train=work.splits.is_train[numbers],
        fitted_rows=work.splits.fitted_rows[numbers],
        test_rows=work.splits.test_rows[numbers],
    )
    return work._replace(splits=splits, process=work.process_of(numbers))


def _jobs(
    config: GrowthConfig,
    task: ScoreBlock,
    work: ForestSplits,
    split: Array,
    number: Array,
    first_tree: Array,
) -> Job:
    """Make one job or a chunk of them, in JAX."""
    make = functools.partial(split_job, config, task, work)
    return (jax.vmap(make) if split.ndim else make)(split, number)._replace(first_tree=first_tree)


def _score_chunks(
    config: GrowthConfig, n_jobs: int, work: ForestSplits, chunks: list[PyTree]
) -> Evaluation:
    return score_splits(work, config.layout.join(chunks, n_jobs))


def _evaluate_traced(
    config: GrowthConfig, task: ScoreBlock, first_trees: tuple[int, ...], work: ForestSplits
) -> Evaluation:
    def make_jobs(indices: Array) -> Job:
        split, block = jnp.divmod(indices, len(first_trees))
        return _jobs(config, task, work, split, split, jnp.asarray(first_trees, jnp.int32)[block])

    n_jobs = len(work.splits.is_train) * len(first_trees)
    return score_splits(work, run_traced(config, task, None, make_jobs, n_jobs))
