"""Fitting and scoring many train/test splits in one call. They are set up in NumPy or JAX."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Int, Shaped

from jaxrtp._data.dataset import RawData, check_dataset, validate_on_device
from jaxrtp._models.forest.fitting import DEFAULT_SAMPLER
from jaxrtp._models.forest.growing.sampler import Sampler
from jaxrtp._models.interface import Model, ModelKind, TableSize
from jaxrtp._models.queries import predictive_of
from jaxrtp._models.registry import MODEL_NAMES, kind_named
from jaxrtp._models.splits import Evaluation, Splits
from jaxrtp._numerics.arrays import iota, pad_to
from jaxrtp._numerics.backend import (
    array_namespace,
    fetch,
    is_traced,
    on_host,
    stack_pytrees,
    to_32_bits,
)
from jaxrtp._numerics.buckets import row_bucket
from jaxrtp._numerics.checks import (
    as_array,
    as_float32,
    check_count,
    check_finite_features,
    check_seed,
)
from jaxrtp._numerics.types import AnyArray, Array, ArrayLike, Device, PRNGKey, Scalar, required
from jaxrtp._process.likelihoods.base import Likelihood, check_likelihood, n_classes_of
from jaxrtp._process.measures.base import Measure
from jaxrtp._process.measures.uniform import UNIFORM
from jaxrtp._runtime.devices import (
    check_devices,
    in_trace,
    is_accelerator,
    memory_budget,
    memory_error,
    n_cores,
    to_default_device,
    working_device,
)
from jaxrtp._runtime.programs import abstract_arrays, program, run_on_device
from jaxrtp._runtime.sharding import Layout, put_sharded, useful_devices
from jaxrtp._runtime.waiting import in_threads, progress_bar

_MAX_SPLITS_AT_ONCE = 64
"""On one accelerator."""

_BYTES_PER_FITTED_VALUE, _BYTES_PER_TESTED_VALUE, _BYTES_PER_FEATURE = 32, 8, 10**5
"""What any model needs for a split's rows, and for its maps or normals."""


def evaluate_splits(
    key: PRNGKey,
    X: Shaped[ArrayLike, "*copies rows features"],
    y: Shaped[ArrayLike, "rows"],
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
        y: (n_rows,) labels.
        train_masks: (n_splits, n_rows) bool.
        likelihood: What the labels are.
        model: "forest", "limit", "additive", "blend", or a function that is called as `fit_limit`
            is, such as `functools.partial(jaxrtp.fit_additive, n_rounds=100)`.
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
        A pytree with (n_splits,) `accuracy` or `r2`, `log_loss`, `n_test_rows` and a forest's
        `n_cuts`; (n_splits, n_rows) `predictions`; and `probabilities` or `std`. Rows that a split
        does not test hold -1 or NaN.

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
    kind, n_trees = _kind_of(model), check_count("n_trees", n_trees)
    raw = _check_rows(
        as_array("X", X), y, check_likelihood(likelihood), mask, labelled, sample_weight, groups
    )
    is_present, is_labelled = fetch((raw.mask, raw.labelled))
    train, test = check_masks(train_masks, test_masks, is_present & is_labelled)
    if raw.X.ndim == 3 and len(raw.X) != len(train):
        raise ValueError(
            f"X has {len(raw.X)} splits on its first axis, but train_masks {len(train)}."
        )
    fitted = (train | test if augment else train) & is_present[None]
    splits = Splits(
        raw=raw,
        is_train=train,
        fitted_rows=_row_numbers(fitted),
        test_rows=_row_numbers(test),
        seed=check_seed(key),
    )
    devices = check_devices(devices, raw.X, in_trace(splits, measure, budget))
    options = {"measure": measure, "sampler": sampler, "n_trees": n_trees, "budget": budget}
    options |= {"max_cuts": max_cuts, "holdout": holdout, "augment": augment}

    with progress_bar("Fitting splits", progress):
        if isinstance(model, str) and kind.evaluate is not None:
            return to_default_device(kind.evaluate(splits, devices, memory, **options))
        _refuse_options(options)
        fit = kind.fit if isinstance(model, str) else model
        return to_default_device(_fit_each(fit, splits, _layout_for(kind, splits, devices, memory)))


def _kind_of(model: str | Callable[..., Model]) -> ModelKind:
    """Return a model's kind. A user's own function is taken to be as large as a blend."""
    if isinstance(model, str) and model in MODEL_NAMES:
        return kind_named(model)
    if not callable(model):
        names = ", ".join(map(repr, MODEL_NAMES))
        raise ValueError(f"model is {model!r}, but must be {names} or a fit.")
    kinds = (
        kind for kind in map(kind_named, MODEL_NAMES) if kind.fit is getattr(model, "func", model)
    )
    return next(kinds, kind_named("blend"))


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


def _layout_for(
    kind: ModelKind, splits: Splits, devices: Sequence[Device], memory: float | None
) -> Layout:
    """Give an accelerator as many splits at once as fit in memory, and a CPU one for each core."""
    n_splits, n_rows = splits.fitted_rows.shape
    size = TableSize(
        n_rows=n_rows,
        n_features=splits.raw.X.shape[-1],
        n_classes=n_classes_of(splits.raw.likelihood),
    )
    per_feature = (
        _BYTES_PER_FITTED_VALUE * n_rows + _BYTES_PER_TESTED_VALUE * splits.test_rows.shape[1]
    )
    needed = kind.memory_needed(size) + (per_feature + _BYTES_PER_FEATURE) * size.n_features
    if needed > (budget := memory_budget(memory, devices)):
        raise memory_error(needed, budget, "fewer rows or features")
    accelerator = is_accelerator(devices[0])
    devices = useful_devices(devices, accelerator)
    if not accelerator:
        return Layout(devices, batch=1, threads=int(min(budget / needed, n_cores())))
    n_chunks = math.ceil(n_splits / len(devices) / int(min(budget / needed, _MAX_SPLITS_AT_ONCE)))
    return Layout(devices, batch=math.ceil(n_splits / len(devices) / n_chunks))


def _fit_each(fit: Callable[..., Model], splits: Splits, layout: Layout) -> Evaluation:
    """Call a fit on every split: eagerly on a CPU, and else a chunk at a time in one program."""
    n_splits, device = len(splits.is_train), layout.devices[0]
    if in_trace(splits):
        return run_on_device(_score_all, (fit, layout), None, splits)
    if len(layout.devices) == 1 and not is_accelerator(device):
        splits = jax.device_get(splits)

        def score(split: Array, _: object) -> Evaluation:
            with jax.default_device(device), np.errstate(all="ignore"):
                return jax.tree.map(to_32_bits, _score_split(fit, splits, split))

        return stack_pytrees(in_threads(score, list(iota(n_splits, xp=np)), layout.threads))

    (replicated, by_job), chunks = layout.shardings(), layout.chunks(n_splits)
    splits = put_sharded(splits, replicated)
    types = abstract_arrays(splits, replicated), abstract_arrays(chunks[0], by_job)
    run = program(_score_chunk, (fit, layout), *types, out_shardings=replicated)

    def score_chunk(numbers: Array, _: object) -> Evaluation:
        return jax.device_get(run(splits, put_sharded(numbers, by_job)))

    return layout.join(in_threads(score_chunk, list(chunks), 1), n_splits)


def _score_all(fit: Callable[..., Model], layout: Layout, splits: Splits) -> Evaluation:
    n_splits, splits = len(splits.is_train), jax.tree.map(jnp.asarray, splits)
    by_chunk = lax.map(
        functools.partial(_score_chunk, fit, layout, splits), layout.chunks(n_splits)
    )
    return layout.join([by_chunk], n_splits, 1)


def _score_chunk(
    fit: Callable[..., Model], layout: Layout, splits: Splits, numbers: Array
) -> Evaluation:
    return layout.map_chunk(functools.partial(_score_split, fit), splits, numbers)


def _score_split(fit: Callable[..., Model], splits: Splits, split: Int[Array, ""]) -> Evaluation:
    xp, raw = array_namespace(splits, split), splits.training_data(split)
    rows = {"mask": raw.mask & raw.labelled, "sample_weight": raw.sample_weight}
    rows |= {} if raw.groups is None else {"groups": raw.groups.group_id}
    model = fit(xp.stack(splits.seed_of(split)), raw.X, raw.y, likelihood=raw.likelihood, **rows)
    return splits.score(split, predictive_of(model, splits.test_features(split)))
