"""Fitting and scoring many train/test splits in one computation."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._models.additive.fitting import fit_additive
from jaxrtp._models.forest.evaluation.scoring import Splits, split_arguments, split_scores
from jaxrtp._models.forest.evaluation.splits import Evaluation, evaluate_forests
from jaxrtp._models.forest.fitting import DEFAULT_SAMPLER
from jaxrtp._models.forest.growing.sampler import Sampler
from jaxrtp._models.limit.cells import MOST_EXACT_ROWS
from jaxrtp._models.limit.fitting import fit_limit
from jaxrtp._numerics.arrays import pad_to, take
from jaxrtp._numerics.backend import array_namespace, is_traced, on_host, vmap_or_loop
from jaxrtp._numerics.buckets import row_bucket
from jaxrtp._numerics.status import check_count
from jaxrtp._process.inputs import as_array, check_arguments, check_likelihood, check_seed
from jaxrtp._process.likelihoods.base import Likelihood, leaf_model_of
from jaxrtp._process.measures.base import Measure
from jaxrtp._process.measures.uniform import UNIFORM
from jaxrtp._process.problem import ForestInputs, is_suspect
from jaxrtp._runtime.devices import (
    check_devices,
    default_devices,
    in_trace,
    is_accelerator,
    memory_budget,
    memory_error,
    to_default_device,
)
from jaxrtp._runtime.programs import jitted, run_on_device, run_where_stored
from jaxrtp._runtime.waiting import in_threads, progress_bar
from jaxrtp._verbs.models import answers

_FITS = {"limit": fit_limit, "additive": fit_additive}
_MOST_SPLITS_AT_ONCE = 64


def evaluate_splits(
    key: Array,
    X: Any,
    y: Any,
    train_masks: Any,
    *,
    likelihood: Likelihood,
    model: Any = "forest",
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
    """Fit a model on each split, and score it on the held-out rows, whose labels it never sees.

    Splits may differ in size, and compile once. Arguments not listed are those of `fit`.

    Args:
        X: (n_rows, n_features). For preprocessing fitted inside each split, give
            (n_splits, n_rows, n_features); the measure's weights may then have that axis too.
        train_masks: (n_splits, n_rows) bool.
        model: "forest", "limit", "additive", or a function that is called as `fit_limit` is, such
            as `functools.partial(jaxrtp.fit_additive, n_rounds=100)`.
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

    if model != "forest":
        is_default = measure is UNIFORM and sampler is DEFAULT_SAMPLER and budget is math.inf
        if not is_default or augment or holdout or max_cuts is not None or n_trees != 100:
            raise ValueError(
                "measure, sampler, n_trees, budget, max_cuts, holdout and augment are for a "
                "forest. "
                "To set another model's options, give a functools.partial of its fit as model."
            )
    device = default_devices(X)[0] if devices is None else check_devices(devices, X, traced)[0]
    if (
        not traced
        and not on_host(given)
        and (
            jax.process_count() > 1
            or jax.device_get(run_where_stored(_any_suspect, (), default_devices(X)[0], given))
        )
    ):
        splits = splits._replace(given=_check_splits(*jax.device_get((X, *rest))))
    with progress_bar("Fitting splits", progress):
        if model != "forest":
            return _of_other_models(model, splits, memory, device, traced)
        options = sampler, max_cuts, holdout, n_trees, memory, devices, traced
        return to_default_device(evaluate_forests(splits, *options))


def _of_other_models(model: Any, splits: Splits, memory: Any, device: Any, traced: bool) -> Any:
    """All splits are one program. An accelerator takes as many at once as fit in `memory`."""
    fit = _FITS.get(model) if isinstance(model, str) else model
    if not callable(fit):
        raise ValueError(f"model is {model!r}, but must be 'forest', 'limit', 'additive' or a fit.")
    n_rows, n_features = splits.fitted.shape[1], splits.given.X.shape[-1]
    n_scores = leaf_model_of(splits.given.likelihood).n_classes or 1  # type: ignore[arg-type]
    # A limit holds a few kernels, and each chain of an additive model its bins and its trees.
    own = 24 * min(n_rows, MOST_EXACT_ROWS) * max(min(n_rows, MOST_EXACT_ROWS), 512)
    own = own if fit is not fit_additive else n_rows * 700 * (1 + n_scores) + 2**21 * n_scores
    needed = own + (32 * n_rows + 8 * splits.tested.shape[1] + 10**5) * n_features
    if needed > (memory := memory_budget(memory, [device])):
        raise memory_error(needed, memory, "fewer rows or features")
    batch = int(min(memory / needed, len(splits.train), _MOST_SPLITS_AT_ONCE))
    static = fit, batch if is_accelerator(device) else 1
    if traced:
        return jitted(_all_splits, 2)(*static, splits)
    return in_threads(
        lambda *_: jax.block_until_ready(run_on_device(_all_splits, static, device, splits)), [0], 1
    )[0]


def _all_splits(fit: Any, batch: int, splits: Splits) -> Evaluation:
    splits = jax.tree.map(jnp.asarray, splits)

    def one(split: Array) -> Any:
        given, fitted, tested = (
            split_arguments(splits.given, split),
            splits.fitted[split],
            splits.tested[split],
        )
        last = len(given.X) - 1
        own = given.map_rows(lambda values: take(values, jnp.minimum(fitted, last)))
        model = fit(
            splits.seed.fold(3).fold(split).key(),
            own.X,
            own.y,
            likelihood=given.likelihood,
            mask=own.labelled & (fitted <= last),
            sample_weight=own.sample_weight,
        )
        found = answers(
            model, take(given.X, jnp.where(tested <= last, tested, tested[0] % len(given.X)))
        )
        leaves = leaf_model_of(given.likelihood)  # type: ignore[arg-type]
        return split_scores(leaves, leaves.n_classes, given.y.astype("f4"), tested, *found)

    numbers = jnp.arange(len(splits.train), dtype="i4")
    return Evaluation(*lax.map(one, numbers, batch_size=batch if batch > 1 else None), None)  # type: ignore[call-arg]


def _check_splits(X: Any, y: Any, *rest: Any) -> ForestInputs:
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


def _any_suspect(given: ForestInputs) -> Array:
    index = jnp.arange(len(given.X) if given.X.ndim == 3 else 1)
    return vmap_or_loop(lambda split: is_suspect(split_arguments(given, split)), index).any()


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
    xp, n_rows = array_namespace(masks), masks.shape[1]
    size = row_bucket(n_rows if is_traced(masks) else int(masks.sum(1).max()))
    rows = xp.where(masks, xp.arange(n_rows, dtype="int32")[None], n_rows)
    return pad_to(xp.sort(rows, 1), size, 1, n_rows)
