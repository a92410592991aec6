"""How a row is predicted: it goes down every tree, and the values of its leaves are added.

A `Predictor` holds what that takes, computed once for each forest and never saved. A few rows walk
in NumPy, which compiles nothing. More rows from the host walk page by page, through programs that
all forests share. Rows on a device, or under a trace, walk the whole forest in one function.
"""

import functools
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._models.forest.forest import Calibration, Forest
from jaxrtp._models.forest.prediction.calibration import kind_weights
from jaxrtp._models.forest.prediction.pages import TREES_IN_A_PAGE, Page, pages_of, rows_in_a_batch
from jaxrtp._models.forest.prediction.routes import Routes, descend, levels, roots_of
from jaxrtp._models.forest.prediction.shrinkage import hierarchical_shrinkage
from jaxrtp._numerics.arrays import iota, pad_to, take
from jaxrtp._numerics.backend import array_namespace, on_host, to_32_bits
from jaxrtp._numerics.buckets import class_bucket, feature_bucket
from jaxrtp._numerics.kernels import sum_over
from jaxrtp._process.likelihoods.base import leaf_model_of
from jaxrtp._runtime.devices import is_accelerator, n_cores
from jaxrtp._runtime.programs import abstract_arrays, program, run_on_device, sharding_on
from jaxrtp._runtime.waiting import in_threads

_MOST_NUMPY_ROWS, _MOST_NUMPY_WORK = 512, 2**20
"""Work is pairs of a tree and a row, times their terms and some overhead. Beyond it a program is
faster."""


def leaf_values(forest: Forest) -> Array:
    """Return each node's (n_nodes, ·) summary, after borrowing, times its tree's weight."""
    assert forest.likelihood is not None
    xp, leaves, calibration = (
        array_namespace(forest),
        leaf_model_of(forest.likelihood),
        forest.calibration,
    )
    if calibration is None:
        return xp.asarray(leaves.summary(forest.node_stats.reshape(forest.node_cut.size, -1).T)).T
    summary = xp.asarray(leaves.summary(hierarchical_shrinkage(forest)(calibration.borrowing)))
    summary = leaves.estimate(summary) if leaves.n_classes else summary  # no vote is read
    return (summary * xp.repeat(tree_weights(forest), forest.node_cut.shape[1])[None]).T


def tree_weights(forest: Forest) -> Array:
    """Their mean is 1."""
    xp = array_namespace(forest)
    if forest.calibration is None or forest.guided is None:
        return xp.ones(forest.n_trees, "float32")
    counts = xp.stack([~forest.guided, forest.guided]).sum(1, dtype="float32")
    by_kind = to_32_bits(kind_weights(counts, forest.calibration.guided_share) * forest.n_trees)
    return take(by_kind, forest.guided.astype("int32"))


class Predictor:
    """Its parts are made when they are first needed."""

    def __init__(self, forest: Forest) -> None:
        self._source = replace(forest)  # a copy, so that the forest itself may be collected
        self._made: dict[Any, Any] = {}

    def _once(self, make: Callable[[], Any], *key: Any) -> Any:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def _on(self, device: Any, part: Callable[[Forest], Any]) -> Any:
        return self._once(lambda: run_on_device(part, (), device, self._source), part, device)

    @functools.cached_property
    def forest(self) -> Any:
        """The forest in NumPy."""
        return jax.device_get(self._source)

    @property
    def routes(self) -> Routes:
        return self._once(lambda: Routes.of(self.forest), "routes")

    @functools.cached_property
    def values(self) -> np.ndarray:
        with np.errstate(all="ignore"):  # in the padding
            return np.ascontiguousarray(leaf_values(self.forest), np.float32)

    def calibrated(self, calibration: Calibration, forest: Forest) -> Forest:
        """Return the forest with a calibration. Its predictor keeps this one's routes."""
        forest = replace(forest, calibration=calibration)
        kept = {key: part for key, part in self._made.items() if key[0] in ("routes", "pages")}
        predictor_of(forest)._made = kept
        return forest

    def leaves(self, X: Any, trees: Any, device: Any) -> Any:
        """Return the nodes that the rows reach in (·, n_rows or 1) trees, and 0 for tree -1."""
        if not on_host(X):
            routes = self._on(device, Routes.of)
            static = is_accelerator(device), self._source.node_cut.shape[1]
            return run_on_device(find_leaves, static, device, routes, X, trees)
        n_nodes = self.forest.node_cut.shape[1]
        trees = np.broadcast_to(jax.device_get(trees), (len(trees), len(X)))
        if self._is_little(*trees.shape):
            nodes = roots_of(np.maximum(trees, 0), n_nodes).ravel().astype(np.intp)
            with np.errstate(all="ignore"):  # a masked row may hold anything
                for _ in levels(self.routes, X, nodes, np.arange(trees.size) % max(1, len(X))):
                    pass
            return np.where(trees < 0, 0, nodes.reshape(trees.shape)).astype(np.int32)
        found, group = np.zeros(trees.shape, np.int32), TREES_IN_A_PAGE[is_accelerator(device)]

        def visit(rows: slice, size: int, walk: Any) -> None:
            for page in self._pages(device):
                slots = np.full(self.forest.n_trees + 1, -1, np.int32)
                slots[page.trees] = np.arange(len(page.trees))
                slot, own = slots[trees[:, rows]], found[:, rows]
                lines = np.flatnonzero((slot >= 0).any(1))
                for part in (lines[i : i + group] for i in range(0, len(lines), group)):
                    roots = pad_to(pad_to(roots_of(slot[part], n_nodes), group, 0, -1), size, 1, -1)
                    nodes = jax.device_get(walk(page, roots))[: len(part), : own.shape[1]]
                    nodes = nodes + (trees[part, rows] - slot[part]) * n_nodes
                    own[part] = np.where(slot[part] >= 0, nodes, own[part])

        self._in_batches(visit, X, device)
        return found

    def sums(self, X: Any, device: Any) -> Any:
        """Return the (·, n_rows) sums of the values of the rows' leaves."""
        n_trees, n_nodes = self._source.node_cut.shape
        if not on_host(X):
            routes = self._on(device, Routes.of)
            values = self._on(device, leaf_values)
            return run_on_device(
                add_leaves, (is_accelerator(device), n_nodes), device, routes, values, X
            )
        if self._is_little(n_trees, len(X)):
            nodes = self.leaves(X, iota(n_trees, 0, 2, np), device)
            return self.values.take(nodes, 0).sum(0).T
        pages, group = self._pages(device), TREES_IN_A_PAGE[is_accelerator(device)]
        width = class_bucket(self.values.shape[1])

        def of_page(page: Page) -> Any:
            own = self.values.reshape(n_trees, n_nodes, -1)[page.trees]
            own = pad_to(pad_to(own.reshape(-1, own.shape[2]), width, 1), len(page.routes.child))
            roots = pad_to(roots_of(iota(len(page.trees), 0, 2, np), n_nodes), group, 0, -1)
            roots = np.broadcast_to(roots, (group, self._batch_size(device)))
            return jax.device_put((own, roots), device)

        parts = self._once(lambda: [of_page(page) for page in pages], "values", device, group)

        def visit(rows: slice, size: int, walk: Any) -> Any:
            total = jax.device_put(np.zeros((size, width), np.float32), device)
            for page, (values, roots) in zip(pages, parts, strict=True):
                total = run_on_device(_added, (), device, total, values, roots, walk(page, roots))
            return jax.device_get(total)

        return np.concatenate(self._in_batches(visit, X, device))[
            : len(X), : self.values.shape[1]
        ].T

    def _is_little(self, n_trees: int, n_rows: int) -> bool:
        n_values = self.forest.normal_values.shape[1] + self.forest.node_stats.shape[2]
        return n_rows <= _MOST_NUMPY_ROWS and n_trees * n_rows * (32 + n_values) <= _MOST_NUMPY_WORK

    def _pages(self, device: Any) -> list[Page]:
        key = "pages", device, is_accelerator(device)
        return self._once(lambda: list(pages_of(self.forest, self.routes, device)), *key)

    def _batch_size(self, device: Any) -> int:
        forest, width = self.forest, feature_bucket(self.forest.n_features)
        n_terms = width if forest.normal_features is None else forest.normal_values.shape[1]
        n_values = class_bucket(2 * forest.node_stats.shape[2] + 1)
        return rows_in_a_batch(is_accelerator(device), width, n_terms, n_values)

    def _in_batches(self, visit: Callable[..., Any], X: np.ndarray, device: Any) -> list[Any]:
        """Return `visit(rows, size, walk)` for each batch. `walk(page, roots)` gives its leaves."""
        accelerator, size = is_accelerator(device), self._batch_size(device)
        shape = size, feature_bucket(X.shape[1])
        like = np.empty(shape, "f4"), np.empty((TREES_IN_A_PAGE[accelerator], size), "i4")
        fast_compile = accelerator or len(X) * self.forest.n_trees < 2**21

        def walker(page: Page) -> Any:
            types = abstract_arrays((page.routes, *like, np.int32(0)), sharding_on(device))
            return program(descend, (accelerator,), *types, fast_compile=fast_compile)

        walkers = {id(page): walker(page) for page in self._pages(device)}

        def batch(rows: slice, _: Any = None) -> Any:
            own = pad_to(pad_to(X[rows], shape[1], 1), size), np.int32(len(X[rows]))
            x, n_rows = jax.device_put(own, device)

            def walk(page: Page, roots: Any) -> Array:
                return walkers[id(page)](page.routes, x, jax.device_put(roots, device), n_rows)

            return visit(rows, size, walk)

        batches = [slice(first, first + size) for first in range(0, len(X), size)]
        return in_threads(batch, batches, 2 if accelerator else n_cores())


_predictors: weakref.WeakKeyDictionary[Forest, Predictor] = weakref.WeakKeyDictionary()


def predictor_of(forest: Forest) -> Predictor:
    return _predictors.get(forest) or _predictors.setdefault(forest, Predictor(forest))


def _added(total: Array, values: Array, roots: Array, nodes: Array) -> Array:
    return total + sum_over(jnp.where(roots[..., None] >= 0, take(values, nodes), 0))


def _by_batches(function: Any, size: int, X: Array, *more: Array) -> Array:
    """Map a function of (size, n_features) rows and (·, size) arrays, and join on the last axis."""
    n_rows, size = len(X), max(1, min(size, len(X)))
    length = max(size, n_rows + -n_rows % size)
    X = pad_to(jnp.asarray(X, jnp.float32), length).reshape(-1, size, X.shape[1])
    more = tuple(pad_to(a, length, 1, -1).reshape(len(a), -1, size).swapaxes(0, 1) for a in more)
    found = lax.map(lambda batch: function(*batch), (X, *more))
    return found.swapaxes(0, 1).reshape(found.shape[1], -1)[:, :n_rows]


@functools.partial(jax.jit, static_argnums=(0, 1))
def find_leaves(accelerator: bool, n_nodes: int, routes: Routes, X: Array, trees: Array) -> Array:
    """As `Predictor.leaves`, in JAX."""
    size = rows_in_a_batch(accelerator, X.shape[1], routes.values.shape[1], 1)
    size = max(8, size * TREES_IN_A_PAGE[accelerator] // len(trees))
    roots = jnp.broadcast_to(roots_of(trees, n_nodes), (len(trees), len(X)))
    return _by_batches(functools.partial(descend, accelerator, routes), size, X, roots)


@functools.partial(jax.jit, static_argnums=(0, 1))
def add_leaves(accelerator: bool, n_nodes: int, routes: Routes, values: Array, X: Array) -> Array:
    """As `Predictor.sums`, in JAX."""
    n_trees = len(values) // n_nodes
    group = min(n_trees, TREES_IN_A_PAGE[accelerator])
    groups = pad_to(roots_of(iota(n_trees), n_nodes), n_trees + -n_trees % group, 0, -1)

    def batch(x: Array) -> Array:
        def add(total: Array, roots: Array) -> tuple[Array, None]:
            roots = jnp.broadcast_to(roots[:, None], (group, len(x)))
            return _added(total, values, roots, descend(accelerator, routes, x, roots)), None

        nothing = jnp.zeros((len(x), values.shape[1]), jnp.float32)
        return lax.scan(add, nothing, groups.reshape(-1, group))[0].T

    size = rows_in_a_batch(accelerator, X.shape[1], routes.values.shape[1], values.shape[1])
    return _by_batches(batch, size, X)
