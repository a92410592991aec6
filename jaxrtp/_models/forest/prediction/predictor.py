"""How a row is predicted: it goes down every tree, and the values of its leaves are added.

A `Predictor` holds what that takes, computed once for each forest and never saved. A few rows walk
in NumPy, which compiles nothing. More rows from the host walk page by page, through programs that
all forests share. Rows on a device, or under a trace, walk the whole forest in one function.
The values of the leaves are found in NumPy or JAX.
"""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxrtp._models.forest.prediction.averaging import kind_weights
from jaxrtp._models.forest.prediction.pages import TREES_IN_A_PAGE, Page, pages_of, rows_in_a_batch
from jaxrtp._models.forest.prediction.routes import Routes, descend, roots_of, walk_levels
from jaxrtp._models.forest.prediction.shrinkage import hierarchical_shrinkage
from jaxrtp._models.forest.trees import Trees
from jaxrtp._models.queries import bare
from jaxrtp._numerics.arrays import iota, pad_to, take
from jaxrtp._numerics.backend import array_namespace, on_host, to_32_bits
from jaxrtp._numerics.buckets import class_bucket, feature_bucket
from jaxrtp._numerics.kernels import sum_over
from jaxrtp._numerics.types import AnyArray, Array, Device, PyTree, PyTreeT
from jaxrtp._runtime.batching import map_batches
from jaxrtp._runtime.devices import is_accelerator, n_cores
from jaxrtp._runtime.programs import (
    Effort,
    Program,
    abstract_arrays,
    program,
    run_on_device,
    sharding_on,
)

_MAX_NUMPY_ROWS, _MAX_NUMPY_WORK, _NUMPY_OVERHEAD = 512, 2**20, 32
"""Work is pairs of a tree and a row, times their values plus the overhead. Beyond these bounds a
program is faster than NumPy."""

_MAX_FAST_COMPILE_PAIRS = 2**21
"""With more pairs of a tree and a row, a walk repays a thorough compilation."""

_MIN_BATCH_ROWS = 8


def leaf_values(forest: Trees) -> Float[Array, "nodes summary"]:
    """Return each node's summary, after shrinkage, times its tree's weight."""
    xp, leaf_model, calibration = array_namespace(forest), forest.leaf_model, forest.calibration
    if calibration is None:
        stats = forest.node_stats.reshape(forest.node_cut.size, -1).T
        return xp.asarray(leaf_model.summary(stats)).T
    stats = hierarchical_shrinkage(forest, calibration.unit_weight)(calibration.shrinkage)
    summary = xp.asarray(leaf_model.summary_without_votes(stats))
    return (summary * xp.repeat(tree_weights(forest), forest.n_nodes)[None]).T


def tree_weights(forest: Trees) -> Float[Array, "trees"]:
    """Return the weight of each tree. Their mean is 1."""
    xp = array_namespace(forest)
    if forest.calibration is None or forest.guided is None:
        return xp.ones(forest.n_trees, "float32")
    counts = xp.stack([~forest.guided, forest.guided]).sum(1, dtype="float32")
    by_kind = to_32_bits(kind_weights(counts, forest.calibration.guided_share) * forest.n_trees)
    return take(by_kind, forest.guided.astype("int32"))


class Predictor:
    """A forest's routes and leaf values, each made when it is first needed."""

    def __init__(self, forest: Trees) -> None:
        self._source = bare(forest)  # a copy, so that the forest may be collected
        self._cache: dict[tuple[Hashable, ...], PyTree] = {}

    def _cached(self, make: Callable[[], PyTreeT], *key: Hashable) -> PyTreeT:
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def _on_device(self, make: Callable[[Trees], PyTreeT], device: Device) -> PyTreeT:
        return self._cached(lambda: run_on_device(make, (), device, self._source), make, device)

    @functools.cached_property
    def forest(self) -> Trees:
        """The forest in NumPy."""
        return jax.device_get(self._source)

    @property
    def routes(self) -> Routes:
        """Its routes in NumPy."""
        return self._cached(lambda: Routes.of(self.forest), "routes")

    @functools.cached_property
    def values(self) -> Float[np.ndarray, "nodes summary"]:
        """Its leaf values in NumPy."""
        with np.errstate(all="ignore"):  # in the padding
            return np.ascontiguousarray(leaf_values(self.forest), np.float32)

    def share_routes(self, other: "Predictor") -> None:
        """Take the routes and pages of a predictor whose forest has the same cuts."""
        self._cache |= {k: part for k, part in other._cache.items() if k[0] in ("routes", "pages")}

    def leaves(self, X: Array, trees: AnyArray, device: Device) -> Int[Array, "visits rows"]:
        """Return the nodes that the rows reach in (visits, n_rows or 1) trees; 0 for tree -1."""
        n_nodes = self._source.n_nodes
        if not on_host(X):
            routes = self._on_device(Routes.of, device)
            static = (is_accelerator(device), n_nodes)
            return run_on_device(find_leaves, static, device, routes, X, trees)
        trees = np.broadcast_to(jax.device_get(trees), (len(trees), len(X)))
        if self._suits_numpy(*trees.shape):
            nodes = (np.maximum(trees, 0) * n_nodes).ravel().astype(np.intp)
            with np.errstate(all="ignore"):  # a masked row may hold anything
                for _ in walk_levels(self.routes, X, nodes, np.arange(trees.size) % max(1, len(X))):
                    pass
            return to_32_bits(np.where(trees < 0, 0, nodes.reshape(trees.shape)))
        trees_at_once = TREES_IN_A_PAGE[is_accelerator(device)]

        def walk_batch(walk: Callable[[Page, AnyArray], Array], trees: np.ndarray) -> np.ndarray:
            trees, leaves = trees.T, np.zeros(trees.T.shape, np.int32)
            for page in self._pages(device):
                slot_of_tree = np.full(self.forest.n_trees + 1, -1, np.int32)
                slot_of_tree[page.trees] = np.arange(len(page.trees))
                slots = slot_of_tree[trees]
                visits = np.flatnonzero((slots >= 0).any(1))
                for first in range(0, len(visits), trees_at_once):
                    some = visits[first : first + trees_at_once]
                    roots = pad_to(slots[some] * n_nodes, trees_at_once, fill=-1)
                    nodes = jax.device_get(walk(page, roots))[: len(some), : trees.shape[1]]
                    nodes = nodes + (trees[some] - slots[some]) * n_nodes
                    leaves[some] = np.where(slots[some] >= 0, nodes, leaves[some])
            return leaves.T

        return self._by_pages(walk_batch, device, X, trees.T).T

    def sums(self, X: Array, device: Device) -> Float[Array, "rows summary"]:
        """Return the sums of the values of the rows' leaves."""
        n_trees, n_nodes = self._source.node_cut.shape
        if not on_host(X):
            routes = self._on_device(Routes.of, device)
            values = self._on_device(leaf_values, device)
            static = is_accelerator(device), n_nodes
            return run_on_device(add_leaves, static, device, routes, values, X)
        if self._suits_numpy(n_trees, len(X)):
            return take(self.values, self.leaves(X, iota(n_trees, 0, 2, np), device)).sum(0)
        pages = self._pages(device)
        trees_at_once = TREES_IN_A_PAGE[is_accelerator(device)]
        n_values, size = self.values.shape[1], self._batch_size(device)
        width = class_bucket(n_values)

        def values_and_roots(page: Page) -> tuple[Array, Array]:
            values = self.values.reshape(n_trees, n_nodes, -1)[page.trees].reshape(-1, n_values)
            values = pad_to(pad_to(values, width, 1), len(page.routes.child))
            roots = pad_to(
                roots_of(iota(len(page.trees), 0, 2, np), n_nodes), trees_at_once, fill=-1
            )
            return jax.device_put((values, np.broadcast_to(roots, (trees_at_once, size))), device)

        key = "values", device, trees_at_once
        by_page = self._cached(lambda: [values_and_roots(page) for page in pages], *key)

        def walk_batch(walk: Callable[[Page, AnyArray], Array]) -> Array:
            total = jax.device_put(np.zeros((size, width), np.float32), device)
            for page, (values, roots) in zip(pages, by_page, strict=True):
                total = run_on_device(
                    _add_values, (), device, total, values, roots, walk(page, roots)
                )
            return total

        return self._by_pages(walk_batch, device, X)[:, :n_values]

    def _suits_numpy(self, n_trees: int, n_rows: int) -> bool:
        n_values = self.forest.normal_values.shape[1] + self.forest.node_stats.shape[2]
        work = n_trees * n_rows * (_NUMPY_OVERHEAD + n_values)
        return n_rows <= _MAX_NUMPY_ROWS and work <= _MAX_NUMPY_WORK

    def _pages(self, device: Device) -> list[Page]:
        key = "pages", device, is_accelerator(device)
        return self._cached(lambda: list(pages_of(self.forest, self.routes, device)), *key)

    def _batch_size(self, device: Device) -> int:
        forest, width = self.forest, feature_bucket(self.forest.n_features)
        n_terms = width if forest.normal_features is None else forest.normal_values.shape[1]
        n_values = class_bucket(2 * forest.node_stats.shape[2] + 1)
        return rows_in_a_batch(is_accelerator(device), width, n_terms, n_values)

    def _by_pages(
        self, walk_batch: Callable[..., AnyArray], device: Device, X: Array, *more: AnyArray
    ) -> Array:
        """Join `walk_batch(walk, *more)` over batches, where `walk(page, roots)` gives leaves."""
        accelerator = is_accelerator(device)
        size = self._batch_size(device)
        width = feature_bucket(X.shape[1])
        n_pairs = len(X) * self.forest.n_trees
        examples = (
            np.empty((size, width), "f4"),
            np.empty((TREES_IN_A_PAGE[accelerator], size), "i4"),
        )
        effort = Effort.USUAL if accelerator or n_pairs < _MAX_FAST_COMPILE_PAIRS else Effort.HIGH

        def walker(page: Page) -> Program:
            types = abstract_arrays((page.routes, *examples, np.int32(0)), sharding_on(device))
            return program(descend, (accelerator,), *types, effort=effort)

        walkers = {id(page): walker(page) for page in self._pages(device)}

        def batch(n_rows: Array, rows: Array, *more: Array) -> Array:
            more = tuple(values[:n_rows] for values in more)  # the host's work needs no padding
            rows, n_rows = jax.device_put((pad_to(rows, width, 1), n_rows), device)

            def walk(page: Page, roots: AnyArray) -> Array:
                roots = roots if roots.shape[1] == size else pad_to(roots, size, 1, -1)
                return walkers[id(page)](page.routes, rows, jax.device_put(roots, device), n_rows)

            return cast(Array, walk_batch(walk, *more))

        return map_batches(batch, size, X, *more, n_threads=2 if accelerator else n_cores())


_predictors: weakref.WeakKeyDictionary[Trees, Predictor] = weakref.WeakKeyDictionary()


def predictor_of(forest: Trees) -> Predictor:
    """Return a forest's predictor, which lives as long as the forest."""
    return _predictors.get(forest) or _predictors.setdefault(forest, Predictor(forest))


def _add_values(total: Array, values: Array, roots: Array, leaves: Array) -> Array:
    """Add the values of (trees, rows) leaves to each row's total, where there is a root."""
    return total + sum_over(jnp.where(roots[..., None] >= 0, take(values, leaves), 0))


@functools.partial(jax.jit, static_argnums=(0, 1))
def find_leaves(
    accelerator: bool, n_nodes: int, routes: Routes, X: Array, trees: Array
) -> Int[Array, "visits rows"]:
    """Return the nodes that the rows reach in (visits, n_rows or 1) trees, in JAX."""
    size = rows_in_a_batch(accelerator, X.shape[1], routes.values.shape[1], 1)
    size = max(_MIN_BATCH_ROWS, size * TREES_IN_A_PAGE[accelerator] // len(trees))
    roots = jnp.broadcast_to(roots_of(trees, n_nodes), (len(trees), len(X)))

    def batch(n_rows: Array, rows: Array, roots: Array) -> Array:
        return descend(accelerator, routes, rows, roots.T, n_rows).T

    return map_batches(batch, size, X.astype("float32"), roots.T).T


@functools.partial(jax.jit, static_argnums=(0, 1))
def add_leaves(
    accelerator: bool, n_nodes: int, routes: Routes, values: Array, X: Array
) -> Float[Array, "rows summary"]:
    """Return the sums of the values of the rows' leaves, in JAX."""
    n_trees = len(values) // n_nodes
    trees_at_once = min(n_trees, TREES_IN_A_PAGE[accelerator])
    all_roots = pad_to(
        roots_of(iota(n_trees), n_nodes), n_trees + -n_trees % trees_at_once, fill=-1
    )

    def batch(n_rows: Array, rows: Array) -> Array:
        def add(total: Array, roots: Array) -> tuple[Array, None]:
            roots = jnp.broadcast_to(roots[:, None], (trees_at_once, len(rows)))
            leaves = descend(accelerator, routes, rows, roots, n_rows)
            return _add_values(total, values, roots, leaves), None

        zeros = jnp.zeros((len(rows), values.shape[1]), jnp.float32)
        return lax.scan(add, zeros, all_roots.reshape(-1, trees_at_once))[0]

    size = rows_in_a_batch(accelerator, X.shape[1], routes.values.shape[1], values.shape[1])
    return map_batches(batch, size, X.astype("float32"))
