"""Growing and scoring the forests of many train/test splits in one computation."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrtp._models.forest.evaluation.scoring import (
    Score,
    Splits,
    scores,
    split_arguments,
    split_job,
)
from jaxrtp._models.forest.growing.holdout import period_of
from jaxrtp._models.forest.growing.plans import warn_if_long
from jaxrtp._models.forest.growing.runner import GrowthConfig, Job, join_chunks, run, run_traced
from jaxrtp._models.forest.growing.sampler import Sampler, check_sampler, stops_at_max_cuts
from jaxrtp._numerics.arrays import iota
from jaxrtp._numerics.backend import on_host, stack_pytrees
from jaxrtp._runtime.devices import default_devices
from jaxrtp._runtime.programs import run_on_device, run_where_stored

_TREES_AT_ONCE = 2500
_MOST_HOST_SPLITS = 25  # with more, a card would wait for NumPy to set them up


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
    n_cuts: Array | None  # (n_splits,): the mean over a forest's trees


def evaluate_forests(
    splits: Splits,
    sampler: Sampler,
    max_cuts: Any,
    holdout: float,
    n_trees: int,
    memory: Any,
    devices: Any,
    traced: bool,
) -> Evaluation:
    given, X, period = splits.given, splits.given.X, period_of(holdout)
    like = given._replace(X=X if X.ndim == 2 else np.broadcast_to(0, X.shape[1:]))  # type: ignore[arg-type]
    devices = devices if traced or devices is not None else default_devices(X)
    where = memory, devices, traced, _TREES_AT_ONCE, splits.fitted.shape[1], period > 0
    work = GrowthConfig.of(check_sampler(sampler), like, max_cuts, *where)
    task = Score(period, max_cuts is not None and not stops_at_max_cuts(sampler))
    firsts = tuple(work.blocks(0, n_trees).tolist())
    warn_if_long(sampler, work.shape, work.plan, len(splits.train) * len(firsts), max_cuts)
    if traced:
        return _evaluate_traced(work, task, firsts, splits)
    return _evaluate(work, task, firsts, splits)


def _evaluate(
    work: GrowthConfig, task: Score, firsts: tuple[int, ...], splits: Splits
) -> Evaluation:
    hosted, n_jobs = on_host(splits), len(splits.train) * len(firsts)
    splits = splits if hosted else jax.device_put(splits, work.home)

    @functools.lru_cache(maxsize=4)
    def of_split(split: int) -> Job:
        return split_job(work, task, splits, np.int32(split))  # type: ignore[arg-type]

    def jobs(indices: Any) -> Job:
        split, first = indices // len(firsts), np.array(firsts, np.int32)[indices % len(firsts)]
        if not hosted:
            return run_where_stored(_jobs, (work, task), work.home, splits, split, first)
        if split.ndim and len(splits.train) > _MOST_HOST_SPLITS and work.shape.accelerator:
            some = splits._replace(
                given=split_arguments(splits.given, split),
                **{name: getattr(splits, name)[split] for name in ("train", "fitted", "tested")},
            )
            return run_on_device(
                _jobs, (work, task), work.home, some, iota(len(split), xp=np), first, split
            )
        own = (
            stack_pytrees([of_split(s) for s in split.tolist()])
            if split.ndim
            else of_split(int(split))
        )
        return own._replace(first=first)

    chunks = [pages[0] for pages in run(work, task, None, jobs, n_jobs)]
    chunks = jax.device_get(chunks) if hosted else chunks
    return run_where_stored(_joined_scores, (work, task, n_jobs), work.home, splits, chunks)


def _jobs(
    work: GrowthConfig, task: Score, splits: Splits, split: Array, first: Array, *number: Array
) -> Job:
    job = functools.partial(split_job, work, task, splits)
    return (jax.vmap(job) if split.ndim else job)(split, *number)._replace(first=first)


def _joined_scores(
    work: GrowthConfig, task: Score, n_jobs: int, splits: Splits, chunks: Any
) -> Evaluation:
    return Evaluation(*scores(task, splits, join_chunks(work, chunks, n_jobs)))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _evaluate_traced(
    work: GrowthConfig, task: Score, firsts: tuple[int, ...], splits: Splits
) -> Any:
    def jobs(indices: Array) -> Job:
        first = jnp.asarray(firsts, jnp.int32)[indices % len(firsts)]
        return _jobs(work, task, splits, indices // len(firsts), first)

    results = run_traced(work, task, None, jobs, len(splits.train) * len(firsts))
    return Evaluation(*scores(task, splits, results))
