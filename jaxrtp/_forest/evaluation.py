"""Fitting and scoring many train/test splits in one computation."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrtp._core.arrays import iota, pad_to
from jaxrtp._core.backend import each, is_traced, namespace, on_host, stack
from jaxrtp._core.buckets import row_bucket
from jaxrtp._core.status import check_count
from jaxrtp._forest.fitting import DEFAULT_SAMPLER
from jaxrtp._forest.holdout import period_of
from jaxrtp._forest.plans import warn_if_long
from jaxrtp._forest.runner import Job, Work, joined, run, run_traced
from jaxrtp._forest.sampler import Sampler, check_sampler, stops_at_max_cuts
from jaxrtp._forest.scoring import Score, Splits, scores, split_arguments, split_job
from jaxrtp._process.inputs import as_array, check_arguments, check_likelihood, check_seed
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._process.measures.base import Measure
from jaxrtp._process.measures.uniform import UNIFORM
from jaxrtp._process.problem import Arguments, is_suspect
from jaxrtp._runtime.devices import default_devices, delivered, in_trace
from jaxrtp._runtime.programs import lightly, on_device
from jaxrtp._runtime.waiting import displaying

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
    holdout: float = 0.0,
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
    rest = y, mask, labelled, sample_weight, measure, check_likelihood(likelihood), budget, max_cuts
    given = _check_splits(X, *rest)
    flags = _fetched((given.mask, given.labelled))
    train, test = check_masks(train_masks, test_masks, flags[0] & flags[1])
    if X.ndim == 3 and len(X) != len(train):
        raise ValueError(f"X has {len(X)} splits on its first axis, but train_masks {len(train)}.")
    traced, fitted = in_trace(key, given, train, test), train | test if augment else train
    fitted = _listed(fitted & flags[0][None])
    splits = Splits(given, train, fitted, _listed(test), check_seed(key), np.int32(n_trees))

    like = given._replace(X=X if X.ndim == 2 else np.broadcast_to(0, X.shape[1:]))  # type: ignore[arg-type]
    devices = devices if traced or devices is not None else default_devices(X)
    where = memory, devices, traced, _TREES_AT_ONCE, fitted.shape[1]
    work = Work.of(check_sampler(sampler), like, max_cuts, *where)
    task = Score(period_of(holdout), max_cuts is not None and not stops_at_max_cuts(sampler))
    firsts = tuple(work.blocks(0, n_trees).tolist())
    warn_if_long(sampler, work.shape, work.plan, len(train) * len(firsts), max_cuts)
    if traced:
        return _evaluate_traced(work, task, firsts, splits)
    if not on_host(given) and (
        jax.process_count() > 1 or jax.device_get(lightly(_any_suspect, (), work.home, given))
    ):
        splits = splits._replace(given=_check_splits(*jax.device_get((X, *rest))))
    with displaying("Fitting splits", progress):
        return delivered(_evaluate(work, task, firsts, splits))


def _evaluate(work: Work, task: Score, firsts: tuple[int, ...], splits: Splits) -> Evaluation:
    hosted, n_jobs = on_host(splits), len(splits.train) * len(firsts)
    splits = splits if hosted else jax.device_put(splits, work.home)

    @functools.lru_cache(maxsize=4)
    def of_split(split: int) -> Job:
        return split_job(work, task, splits, np.int32(split))  # type: ignore[arg-type]

    def jobs(indices: Any) -> Job:
        split, first = indices // len(firsts), np.array(firsts, np.int32)[indices % len(firsts)]
        if not hosted:
            return lightly(_jobs, (work, task), work.home, splits, split, first)
        if split.ndim and len(splits.train) > _MOST_HOST_SPLITS and work.shape.accelerator:
            some = splits._replace(
                given=split_arguments(splits.given, split),
                **{name: getattr(splits, name)[split] for name in ("train", "fitted", "tested")},
            )
            return on_device(
                _jobs, (work, task), work.home, some, iota(len(split), xp=np), first, split
            )
        own = stack([of_split(s) for s in split.tolist()]) if split.ndim else of_split(int(split))
        return own._replace(first=first)

    chunks = [pages[0] for pages in run(work, task, None, jobs, n_jobs)]
    chunks = jax.device_get(chunks) if hosted else chunks
    return lightly(_joined_scores, (work, task, n_jobs), work.home, splits, chunks)


def _jobs(
    work: Work, task: Score, splits: Splits, split: Array, first: Array, *number: Array
) -> Job:
    job = functools.partial(split_job, work, task, splits)
    return (jax.vmap(job) if split.ndim else job)(split, *number)._replace(first=first)


def _joined_scores(work: Work, task: Score, n_jobs: int, splits: Splits, chunks: Any) -> Evaluation:
    return Evaluation(*scores(task, splits, joined(work, chunks, n_jobs)))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _evaluate_traced(work: Work, task: Score, firsts: tuple[int, ...], splits: Splits) -> Any:
    def jobs(indices: Array) -> Job:
        first = jnp.asarray(firsts, jnp.int32)[indices % len(firsts)]
        return _jobs(work, task, splits, indices // len(firsts), first)

    results = run_traced(work, task, None, jobs, len(splits.train) * len(firsts))
    return Evaluation(*scores(task, splits, results))


def _check_splits(X: Any, y: Any, *rest: Any) -> Arguments:
    """If X has an axis of splits, the result keeps it, and so do the measure's weights."""
    if X.ndim != 3 or not len(X):
        return check_arguments(X, y, *rest)
    flags, measure, model = rest[:3], rest[3], rest[4:]
    measure = jax.tree.map(lambda leaf: as_array("measure", leaf), measure)
    for leaf in jax.tree.leaves(measure):
        if leaf.ndim == 2 and len(leaf) != len(X):
            raise ValueError(f"X has {len(X)} splits, but the measure's weights {len(leaf)}.")
    if on_host(X) and not is_traced(y, rest):
        y, flags, measure, model = jax.device_get((y, flags, measure, model))

    def own(array: Any, split: int) -> Any:
        """Only its shape is checked here if it is on a device."""
        return array[split] if on_host(array) else np.ones(array.shape[1:], np.float32)

    for split in range(1 if isinstance(X, jax.Array) else len(X)):
        part = jax.tree.map(lambda a, s=split: own(a, s) if a.ndim == 2 else a, measure)
        try:
            given = check_arguments(own(X, split), y, *flags, part, *model)  # type: ignore[call-arg]
        except ValueError as error:
            raise ValueError(f"In split {split}: {error}") from None
    return given._replace(X=X, measure=measure)


def _any_suspect(given: Arguments) -> Array:
    index = jnp.arange(len(given.X) if given.X.ndim == 3 else 1)
    return each(lambda split: is_suspect(split_arguments(given, split)), index).any()


def _fetched(flags: Any) -> Any:
    """Masks decide the sizes of the programs, so they come to the host."""
    return flags if is_traced(flags) else jax.device_get(flags)


def check_masks(train_masks: Any, test_masks: Any, usable: Any) -> tuple[Any, Any]:
    """Return the training masks, and the test masks of the rows that have a label."""
    n_rows, usable = len(usable), usable[None]

    def check(name: str, masks: Any) -> Any:
        masks = _fetched(as_array(name, masks))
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


def _listed(masks: Any) -> Any:
    """Return each split's row numbers, padded with the number of rows."""
    xp, n_rows = namespace(masks), masks.shape[1]
    size = row_bucket(n_rows if is_traced(masks) else int(masks.sum(1).max()))
    rows = xp.where(masks, xp.arange(n_rows, dtype="int32")[None], n_rows)
    return pad_to(xp.sort(rows, 1), size, 1, n_rows)
