"""Calling any model's fit on every split, in NumPy or JAX.

A CPU fits the splits one to a core, each by an ordinary eager call. An accelerator, or a trace,
vmaps the same call over as many splits as fit in memory.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrtp._data.dataset import RawData
from jaxrtp._models.interface import Model, ModelKind, TableSize
from jaxrtp._models.queries import predictive_of
from jaxrtp._models.registry import MODEL_NAMES, kind_named
from jaxrtp._numerics.arrays import iota, take_each
from jaxrtp._numerics.backend import fetch, on_host, stack_pytrees
from jaxrtp._numerics.types import Array, Device, PyTree
from jaxrtp._process.likelihoods.base import n_classes_of
from jaxrtp._runtime.blas import one_blas_thread
from jaxrtp._runtime.devices import (
    in_trace,
    is_accelerator,
    memory_budget,
    memory_error,
    n_cores,
    working_device,
)
from jaxrtp._runtime.programs import program, run_on_device, run_where_stored
from jaxrtp._runtime.sharding import Layout, put_sharded, useful_devices
from jaxrtp._runtime.waiting import in_threads
from jaxrtp._verbs.scoring import Evaluation, Split

_BATCHES = 1, 2, 8, 16, 25, 50
"""The splits that one accelerator takes at once. Few sizes mean few programs."""

_BYTES_PER_FITTED_VALUE, _BYTES_PER_TESTED_VALUE, _BYTES_PER_FEATURE = 32, 8, 10**5
"""What any model needs for a split's rows, and for its maps or normals."""


class SplitFit(NamedTuple):
    """A fit with its static arguments. Equal ones share their programs."""

    function: Callable[..., Model]
    options: tuple[tuple[str, PyTree], ...] = ()
    takes_unlabelled: bool = False
    """Whether it takes `labelled`. Any other has the rows with no label masked."""

    @staticmethod
    def of(model: str | Callable[..., Model]) -> "SplitFit":
        """Return the fit of a model's name, or of a caller's function."""
        if isinstance(model, str) and model in MODEL_NAMES:
            return SplitFit(kind_named(model).fit)
        if not callable(model):
            names = ", ".join(map(repr, MODEL_NAMES))
            raise ValueError(f"model is {model!r}, but must be {names} or a fit.")
        if isinstance(model, functools.partial) and not model.args:
            with contextlib.suppress(TypeError):  # an array cannot be hashed, and stays bound
                hash(options := tuple(model.keywords.items()))
                return SplitFit(model.func, options)
        return SplitFit(model)

    @property
    def kind(self) -> ModelKind | None:
        """The model that it fits, unless it is a caller's own function."""
        function = getattr(self.function, "func", self.function)
        return next((kind for kind in map(kind_named, MODEL_NAMES) if kind.fit is function), None)

    def within(self, memory: float) -> "SplitFit":
        """Return the fit with a budget in bytes, if it takes one."""
        if self.kind is None or not self.kind.takes_memory:
            return self
        return self._replace(options=tuple({"memory": memory, **dict(self.options)}.items()))


def fit_splits(
    fit: SplitFit, raw: RawData, splits: Split, devices: Sequence[Device], memory: float | None
) -> Evaluation:
    """Fit and score each split."""
    n_splits, is_traced_call = len(splits.key), in_trace(raw, splits)
    budget = memory_budget(memory, devices)
    needed = _memory_needed(fit, raw, splits)
    if needed > budget and (is_traced_call or fit.within(budget) == fit):
        raise memory_error(needed, budget, "fewer rows or features")

    accelerator = is_accelerator(devices[0])
    n_at_once = max(1, int(budget / needed))
    devices, batch = useful_devices(devices, accelerator), 1
    if accelerator:
        sizes = [size for size in _BATCHES if size <= n_at_once]
        batch = next((size for size in sizes if size * len(devices) >= n_splits), sizes[-1])
    layout = Layout(devices, batch)
    if is_traced_call:
        return run_on_device(_score_all, (fit.within(budget / batch), layout), None, raw, splits)
    if needed <= budget and (accelerator or len(devices) > 1):
        return _score_by_chunk(fit.within(budget / batch), layout, raw, splits)
    # A fit that is too large to trace takes a device alone, and works in blocks.
    n_threads = 1 if accelerator else min(n_at_once, n_cores())
    return _score_eagerly(fit.within(budget / n_threads), devices[0], n_threads, raw, splits)


def _memory_needed(fit: SplitFit, raw: RawData, splits: Split) -> float:
    """Return about the bytes of one split. A caller's function is taken to be a blend's size."""
    size = TableSize(
        n_rows=splits.fitted_rows.shape[1],
        n_features=(raw.X if splits.X is None else splits.X).shape[-1],
        n_classes=n_classes_of(raw.likelihood),
    )
    per_feature = _BYTES_PER_FITTED_VALUE * size.n_rows + _BYTES_PER_FEATURE
    per_feature += _BYTES_PER_TESTED_VALUE * splits.test_rows.shape[1]
    if fit.kind is None:
        return kind_named("blend").memory_needed(size, {}) + per_feature * size.n_features
    options = dict(fit.options) | splits.arguments
    return fit.kind.memory_needed(size, options) + per_feature * size.n_features


def _score_split(fit: SplitFit, device: Device | None, raw: RawData, split: Split) -> Evaluation:
    """Fit one split's training rows, and score its test rows. The arrays stay where they are."""
    static = (fit.takes_unlabelled,)
    arguments, test_X = run_where_stored(_rows_of, static, device, raw, split)
    X, y = arguments.pop("X"), arguments.pop("y")
    model = fit.function(split.key, X, y, **dict(fit.options) | arguments | split.arguments)

    n_cuts, predictive = getattr(model, "n_cuts", None), predictive_of(model, test_X)
    n_cuts = fetch(n_cuts) if on_host(raw, split) else n_cuts
    return run_where_stored(Split.score, (), device, split, raw, predictive, n_cuts)


def _rows_of(takes_unlabelled: bool, raw: RawData, split: Split) -> tuple[dict[str, PyTree], Array]:
    """Return the arguments of a split's fit that describe its rows, and its test features."""
    rows = split.training_data(raw)
    arguments: dict[str, PyTree] = {"X": rows.X, "y": rows.y, "likelihood": raw.likelihood}
    arguments |= {"mask": rows.mask & rows.labelled, "sample_weight": rows.sample_weight}
    if takes_unlabelled:
        arguments |= {"mask": rows.mask, "labelled": rows.labelled}
    if rows.groups is not None:
        arguments["groups"] = rows.groups.group_id
    return arguments, split.test_features(raw)


def _score_eagerly(
    fit: SplitFit, device: Device, n_threads: int, raw: RawData, splits: Split
) -> Evaluation:
    def score(number: np.ndarray, _: object) -> Evaluation:
        with jax.default_device(device), np.errstate(all="ignore"):
            split = run_where_stored(take_each, (), device, splits, number)
            return _score_split(fit, device, raw, split)

    with one_blas_thread():
        results = in_threads(score, list(iota(len(splits.key), xp=np)), n_threads)
    return run_where_stored(stack_pytrees, (), device, results)


def _score_by_chunk(fit: SplitFit, layout: Layout, raw: RawData, splits: Split) -> Evaluation:
    """Run one program on each chunk of splits. It does not depend on the number of all."""
    replicated, by_job = layout.shardings()
    device, is_hosted, n_splits = (
        working_device(raw.X, splits),
        on_host(raw, splits),
        len(splits.key),
    )
    raw = put_sharded(raw, replicated)

    def score(numbers: Array, _: object) -> Evaluation:
        chunk = put_sharded(run_where_stored(take_each, (), device, splits, numbers), by_job)
        run = program(_score_chunk, (fit, layout), raw, chunk, out_shardings=replicated)
        return (jax.device_get if is_hosted else jax.block_until_ready)(run(raw, chunk))

    results = in_threads(score, list(layout.chunks(n_splits)), 1)
    return run_where_stored(_joined, (layout, n_splits), device, results)


def _joined(layout: Layout, n_splits: int, results: list[Evaluation]) -> Evaluation:
    return layout.join(results, n_splits)


def _score_all(fit: SplitFit, layout: Layout, raw: RawData, splits: Split) -> Evaluation:
    raw, splits = jax.tree.map(jnp.asarray, (raw, splits))

    def score(numbers: Array) -> Evaluation:
        return _score_chunk(fit, layout, raw, take_each(splits, numbers))

    return layout.join([lax.map(score, layout.chunks(len(splits.key)))], len(splits.key), 1)


def _score_chunk(fit: SplitFit, layout: Layout, raw: RawData, splits: Split) -> Evaluation:
    return layout.map_chunk(functools.partial(_score_split, fit, None), raw, splits)
