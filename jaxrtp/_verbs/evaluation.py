"""Fitting and scoring many train/test splits in one call. They are set up in NumPy or JAX."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxrtp._data.dataset import RawData, check_dataset, require_detail, validate_on_device
from jaxrtp._models.forest.fitting import DEFAULT_SAMPLER
from jaxrtp._models.forest.growing.problem import check_process
from jaxrtp._models.forest.growing.sampler import Sampler, check_sampler
from jaxrtp._models.interface import Model
from jaxrtp._models.registry import kind_named
from jaxrtp._numerics.arrays import iota, pad_to
from jaxrtp._numerics.backend import (
    array_namespace,
    fetch,
    is_traced,
    on_host,
    to_32_bits,
)
from jaxrtp._numerics.buckets import row_bucket
from jaxrtp._numerics.checks import (
    as_array,
    as_float32,
    check_count,
    check_finite_features,
    check_seed,
    check_shape,
)
from jaxrtp._numerics.types import (
    AnyArray,
    Array,
    ArrayLike,
    Device,
    PRNGKey,
    PyTree,
    Scalar,
    required,
)
from jaxrtp._process.likelihoods.base import Likelihood, check_likelihood
from jaxrtp._process.measures.base import Measure
from jaxrtp._process.measures.uniform import UNIFORM
from jaxrtp._runtime.devices import (
    check_devices,
    in_trace,
    to_default_device,
    working_device,
)
from jaxrtp._runtime.programs import run_on_device
from jaxrtp._runtime.waiting import progress_bar
from jaxrtp._verbs.scoring import Evaluation, Split
from jaxrtp._verbs.split_fits import SplitFit, fit_splits

_SPLIT_STREAM = 3
"""The branch of a call's seed from which each split gets its own."""


def evaluate_splits(
    key: PRNGKey,
    X: Shaped[ArrayLike, "*copies rows features"],
    y: Shaped[ArrayLike, "*label_copies rows"],
    train_masks: Bool[ArrayLike, "splits rows"],
    *,
    likelihood: Likelihood,
    model: str | Callable[..., Model] = "forest",
    measure: Measure = UNIFORM,
    sampler: Sampler = DEFAULT_SAMPLER,
    n_trees: int = 100,
    budget: Scalar = math.inf,
    max_cuts: int | None = None,
    mask: Bool[ArrayLike, "rows"] | None = None,
    labelled: Bool[ArrayLike, "rows"] | None = None,
    sample_weight: Shaped[ArrayLike, "rows"] | None = None,
    groups: Shaped[ArrayLike, "rows"] | None = None,
    holdout: float = 0.0,
    test_masks: Bool[ArrayLike, "splits rows"] | None = None,
    augment: bool = False,
    memory: float | None = None,
    devices: Sequence[Device] | None = None,
    progress: bool = True,
) -> Evaluation:
    """Fit a model on each split, and score it on the test rows, whose labels it never sees.

    Splits may differ in size, and compile once. It works under `jit` and `vmap`.

    Args:
        key: A JAX random key.
        X: (n_rows, n_features) rows. For preprocessing fitted inside each split, give
            (n_splits, n_rows, n_features); the measure's weights may then have that axis too.
        y: (n_rows,) labels; or (n_splits, n_rows), such as permutations of them.
        train_masks: (n_splits, n_rows) bool.
        likelihood: What the labels are.
        model: "forest", "limit", "additive", "bart", "blend", or a function that is called as
            `fit_limit` is, such as `functools.partial(jaxrtp.fit_additive, n_rounds=100)`.
        measure: Where a forest's cuts may fall.
        sampler: How a forest's cuts are chosen.
        n_trees: The trees in each forest.
        budget: The time τ at which a forest's process stops.
        max_cuts: The most cuts in a forest's tree. None never cuts a tree short.
        mask: (n_rows,) bool. False removes a row, which may then hold anything.
        labelled: (n_rows,) bool. False ignores a row's label, and never tests it.
        sample_weight: (n_rows,) weights, for the fits and for the scores.
        groups: (n_rows,) names of rows that a fit leaves out together. To keep them together in
            the splits too, make the masks with `splits_from` and a grouped splitter.
        holdout: The share of rows that each tree leaves out. Above 0, forests are calibrated.
        test_masks: (n_splits, n_rows) bool. None means all the other labelled rows.
        augment: Whether test rows shape a forest's hulls as unlabelled rows, as in the paper.
        memory: Bytes of working memory on each device. None means half of the device's.
        devices: Where to run. None means the device of X, or else this host's devices.
        progress: Whether long work shows a bar, on a terminal or in a notebook.

    Returns:
        A pytree with (n_splits,) `accuracy` and `auc`, or `r2`; `log_loss`, `n_test_rows` and a
        forest's `n_cuts`; (n_splits, n_rows) `predictions`; and `probabilities` or `std`. Rows that
        a split does not test hold -1 or NaN.

    Raises:
        ValueError: If a shape or a value is wrong, a split has an empty side, or a forest's setting
            is given for another model.
        MemoryError: If even one split would not fit in `memory`.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [2.0], [7.0], [8.0], [9.0]], [0, 0, 0, 1, 1, 1]
        >>> masks = jaxrtp.random_splits(6, 2, stratify=y)
        >>> key, likelihood = jax.random.key(0), jaxrtp.Categorical(2)
        >>> jaxrtp.evaluate_splits(key, X, y, masks, likelihood=likelihood).accuracy.tolist()
        [1.0, 1.0]
    """
    try:
        X, y = as_array("X", X), as_array("y", y)
    except (TypeError, ValueError) as error:
        remedy = "For a table or labels with text, dates or empty cells, use jaxrtp.compare."
        raise type(error)(f"{str(error).rstrip('.')}. {remedy}") from None
    y_by_split, y = (y, y[0]) if y.ndim == 2 and y.shape[1] > 1 else (None, y)
    raw = _check_rows(X, y, check_likelihood(likelihood), mask, labelled, sample_weight, groups)
    require_detail(X, y, raw)
    is_present, is_labelled = fetch((raw.mask, raw.labelled))
    train, test = check_masks(train_masks, test_masks, is_present & is_labelled)
    if raw.X.ndim == 3 and len(raw.X) != len(train):
        raise ValueError(
            f"X has {len(raw.X)} splits on its first axis, but train_masks {len(train)}."
        )
    if y_by_split is not None:
        y_by_split = as_float32(check_shape("y", y_by_split, train.shape, "as train_masks has"))
        for labels in y_by_split if on_host(y_by_split) else ():
            check_dataset(np.zeros((len(labels), 1)), labels, likelihood, mask, labelled)
    fitted = (train | test if augment else train) & is_present[None]
    keys, n_splits = check_seed(key).fold(_SPLIT_STREAM), len(train)
    splits = Split(
        key=array_namespace(keys).stack(keys.fold(iota(n_splits, xp=np)), 1),
        is_train=train,
        fitted_rows=_row_numbers(fitted),
        test_rows=_row_numbers(test),
        X=raw.X if raw.X.ndim == 3 else None,
        y=y_by_split,
        arguments={},
    )
    options: dict[str, PyTree] = {
        "sampler": check_sampler(sampler),
        "n_trees": check_count("n_trees", n_trees),
    }
    options |= {"max_cuts": max_cuts, "holdout": holdout}
    if isinstance(model, str) and model == "forest":
        splits = splits._replace(
            arguments=_process_by_split(raw.X, n_splits, measure, budget, max_cuts)
        )
        fit = SplitFit(kind_named("forest").fit, tuple(options.items()), takes_unlabelled=True)
    else:
        fit = SplitFit.of(model)
        _refuse_options(options | {"measure": measure, "budget": budget, "augment": augment})
    devices = check_devices(devices, raw.X, in_trace(raw, splits))
    if splits.X is not None:
        raw = raw._replace(X=as_array("X", np.zeros((len(raw.y), 1), "float32")))
    with progress_bar("Fitting splits", progress):
        return to_default_device(fit_splits(fit, raw, splits, devices, memory))


def _process_by_split(
    X: Array, n_splits: int, measure: Measure, budget: Scalar, max_cuts: int | None
) -> dict[str, PyTree]:
    """Check a forest's measure and budget, and give their arrays a first axis of splits."""

    def for_each(leaf: object, is_by_split: bool = False) -> Array:
        array = to_32_bits(fetch(as_array("measure", leaf)))
        if not (is_by_split and array.ndim == 2):
            return array_namespace(array).broadcast_to(array, (n_splits, *array.shape))
        if len(array) != n_splits:
            raise ValueError(f"X has {n_splits} splits, but the measure's weights {len(array)}.")
        return array

    if X.ndim == 2 or not isinstance(measure, Measure):
        measure, time, _ = check_process(measure, budget, max_cuts, X.shape[-1])
        return jax.tree.map(for_each, {"measure": measure, "budget": time})
    measure = jax.tree.map(functools.partial(for_each, is_by_split=True), measure)
    for split in range(1 if is_traced(measure) else n_splits):
        of_split = jax.tree.map(operator.itemgetter(split), measure)
        try:
            time = check_process(of_split, budget, max_cuts, X.shape[-1]).budget
        except ValueError as error:
            raise ValueError(f"In split {split}: {error}") from None
    return {"measure": measure, "budget": for_each(time)}


def _refuse_options(options: Mapping[str, object]) -> None:
    defaults = required(evaluate_splits.__kwdefaults__)
    for name, value in options.items():
        if value is not defaults[name] and not (
            isinstance(value, int | float) and value == defaults[name]
        ):
            raise ValueError(
                "measure, sampler, n_trees, budget, max_cuts, holdout and augment are for a forest."
                " To set another model's options, give a functools.partial of its fit as model."
            )


def _check_rows(
    X: Array,
    y: ArrayLike,
    likelihood: Likelihood,
    mask: ArrayLike | None,
    labelled: ArrayLike | None,
    sample_weight: ArrayLike | None,
    groups: ArrayLike | None,
) -> RawData:
    """Check the arrays. If X has an axis of splits, the result keeps it."""
    if X.ndim != 3 or not len(X):
        raw = check_dataset(X, y, likelihood, mask, labelled, sample_weight, groups)
        return validate_on_device(raw, working_device(raw.X, raw))
    stand_in = np.zeros(X.shape[1:], np.float32)
    raw = check_dataset(stand_in, y, likelihood, mask, labelled, sample_weight, groups)
    device = working_device(X, raw)
    if device is not None and (on_host(X) or not fetch(run_on_device(_is_finite, (), device, X))):
        for split, rows in enumerate(fetch(X)):
            try:
                check_finite_features(rows, raw.mask)
            except ValueError as error:
                raise ValueError(f"In split {split}: {error}") from None
    return raw._replace(X=as_float32(X))


def _is_finite(X: Array) -> Bool[Array, ""]:
    return jnp.isfinite(X.astype("float32")).all()


def check_masks(
    train_masks: ArrayLike, test_masks: ArrayLike | None, is_usable: Bool[AnyArray, "rows"]
) -> tuple[Bool[Array, "splits rows"], Bool[Array, "splits rows"]]:
    """Return the training masks, and the test masks of the rows that have a label."""
    n_rows, usable = len(is_usable), is_usable[None]

    def check(name: str, flags: ArrayLike) -> Array:
        masks = fetch(as_array(name, flags))  # they decide the sizes of the programs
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


def _row_numbers(masks: Bool[Array, "splits rows"]) -> Int[Array, "splits listed"]:
    """Return each split's row numbers, padded with the number of rows."""
    xp, n_rows = array_namespace(masks), masks.shape[1]
    size = row_bucket(n_rows if is_traced(masks) else int(masks.sum(1).max()))
    rows = xp.where(masks, xp.arange(n_rows, dtype="int32")[None], n_rows)
    return pad_to(xp.sort(rows, 1), size, 1, n_rows)
