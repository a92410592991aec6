"""Walking rows through a forest in batches, by one program for forests and data of most sizes."""

import functools
import itertools
import math
import mmap
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._core.arrays import contract, iota, pad_to, take
from jaxrtp._core.backend import is_traced, namespace, on_host, single
from jaxrtp._core.buckets import feature_bucket
from jaxrtp._core.kernels import SHORT, apart
from jaxrtp._forest.borrowing import borrower
from jaxrtp._forest.calibration import kind_weights
from jaxrtp._forest.forest import Forest
from jaxrtp._forest.traversal import Routes, descend
from jaxrtp._process.likelihoods.base import leaves_of
from jaxrtp._runtime.devices import is_accelerator, n_cores
from jaxrtp._runtime.programs import lightly, placed, program, sharding_on
from jaxrtp._runtime.waiting import in_threads

ALL_CUTS = np.array([2**30], np.int32)
_MANY_PAIRS = 2**21


class _Packed(NamedTuple):
    routes: Routes
    stats: Array | None  # (n_nodes, n_stats), after borrowing
    weights: Array  # (n_trees,), whose mean is 1
    likelihood: Any


def _pack(least_bytes: int, forest: Forest) -> _Packed:
    """Flatten a forest, and lengthen its arrays to a few sizes unless `least_bytes` is 0."""
    xp, routes, stats, likelihood = namespace(forest), Routes.of(forest), None, None
    weights, calibration = xp.ones(forest.n_trees, "float32"), forest.calibration
    if calibration is not None and forest.guided is not None:
        counts = xp.stack([~forest.guided, forest.guided]).sum(1, dtype="float32")
        by_kind = kind_weights(counts, calibration.guided_share) * forest.n_trees
        weights = take(single(by_kind), forest.guided.astype("int32"))

    def roomy(array: Any, width: int | None = None) -> Any:
        inner = () if array.ndim == 1 else (width or array.shape[1],)
        length = max(1, least_bytes // (4 * math.prod(inner))) if least_bytes else len(array)
        while length < len(array):
            length *= 4
        if xp is not np:
            return pad_to(pad_to(array, inner[0], 1) if inner else array, length)
        longer = _aligned_zeros((length, *inner), array.dtype)
        longer[tuple(map(slice, array.shape))] = array
        return longer

    if forest.likelihood is not None:
        leaves = leaves_of(forest.likelihood)
        stats = forest.node_stats.reshape(forest.node_cut.size, -1)
        if calibration is not None and (xp is not np or calibration.borrowing > 0):
            stats = borrower(forest)(calibration.borrowing)
        stats, likelihood = (
            roomy(stats, leaves.n_padded_stats),
            jax.tree.map(single, leaves.padded()),
        )
    width = feature_bucket(forest.n_features) if routes.normal_features is None else None
    routes = Routes._make(
        [*routes[:2], *jax.tree.map(roomy, routes[2:-1]), roomy(routes[-1], width)]
    )
    return _Packed(routes, stats, roomy(weights), likelihood)


def _aligned_zeros(shape: tuple[int, ...], kind: Any) -> np.ndarray:
    """A CPU device takes these with no copy, and pages that are never written take no memory."""
    private = {"flags": mmap.MAP_PRIVATE} if hasattr(mmap, "MAP_PRIVATE") else {}
    return np.frombuffer(mmap.mmap(-1, 4 * math.prod(shape), **private), kind).reshape(shape)


_latest: weakref.WeakKeyDictionary[Forest, tuple[Any, _Packed]] = weakref.WeakKeyDictionary()


def _packed_on(device: Any, forest: Forest, hosted: bool) -> _Packed:
    """The last forest stays packed, for the next batch."""
    if (found := _latest.get(forest)) and found[0] == (device, hosted):
        return found[1]
    own = jax.device_get(forest) if hosted else forest
    least_bytes = 2**26 if on_host(own) and device.platform == "cpu" else 2**20
    packed = jax.device_put(lightly(_pack, (least_bytes,), device, own), device)
    _latest.clear()
    _latest[forest] = (device, hosted), packed
    return packed


def _walk(
    accelerator: bool, packed: _Packed, X: Array, n_rows: Array, trees: Array, limits: Array
) -> tuple[Array, Any]:
    """Walk (group, n_rows) trees, then each later group up to a number, by cuts up to another.

    Returns the nodes of the last group, and the sum of all the weighted summaries.
    """
    routes, stats, weights, likelihood = packed

    def summed(trees: Array, nodes: Array) -> Array | None:
        if stats is None:
            return None
        real = trees[:, 0] < routes.n_trees
        weight = jnp.where(real, take(weights, jnp.where(real, trees[:, 0], 0)), 0)
        own = apart(lambda *at: jnp.moveaxis(take(*at), 2, 0), stats, nodes)
        summary = apart(lambda model, own: leaves_of(model).summary(own), likelihood, own)
        return contract("t,str->sr", weight, summary)

    def next_group(group: Array, carry: Any) -> Any:
        own = trees + group * len(trees)
        nodes = descend(routes, X, own, limits[1], accelerator, n_rows)
        return nodes, jax.tree.map(jnp.add, carry[1], summed(own, nodes))

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(summed, trees, trees))
    return lax.fori_loop(jnp.int32(0), limits[0], next_group, (trees, empty))


def _batch_shape(forest: Forest, n_rows: int, accelerator: bool) -> tuple[int, int]:
    """Return the trees and the rows that walk together."""
    n_terms, n_stats = forest.normal_values.shape[1], forest.node_stats.shape[2]
    if not accelerator:
        return 25, 1024 if n_terms <= SHORT else 64
    fits = 2**27 // (100 * (16 + 2 * n_terms + 3 * n_stats))
    return 100, next((size for size in (32768, 2048) if size <= min(fits, 8 * n_rows)), 128)


def _batches(shape: tuple[int, int], n_trees: int, X: Array, trees: Any, cuts: Array) -> Any:
    """Return arguments of `_walk` stacked by (call, batch): a call for each of `cuts`, which walks
    all trees, or else one for each group of the given (·, n_rows) trees."""
    xp, (group, size) = namespace(X, trees, cuts), shape
    n_batches = max(1, -(-len(X) // size))
    X, n_rows = xp.asarray(X, "float32"), len(X)
    X = pad_to(pad_to(X, feature_bucket(X.shape[1]), 1), n_batches * size)
    if trees is None:
        trees = xp.broadcast_to(iota(group, 2, 4, xp), (len(cuts), n_batches, group, size))
        limits = xp.stack([0 * cuts - (-n_trees // group), cuts], 1)
    else:
        trees = xp.broadcast_to(trees, (len(trees), n_rows))
        trees = pad_to(pad_to(trees, len(trees) + -len(trees) % group, 0, -1), len(X), 1, -1)
        trees = trees.reshape(-1, group, n_batches, size).swapaxes(1, 2)
        limits = xp.broadcast_to(xp.asarray([1, ALL_CUTS[0]], "int32"), (len(trees), 2))
    filled = xp.clip(n_rows - size * iota(n_batches, xp=xp), 1, size).astype("int32")
    return X.reshape(n_batches, size, -1), filled, trees, limits


def _listed(shape: tuple[int, int], n_trees: int, *arrays: Any) -> list[Any]:
    X, filled, trees, limits = _batches(shape, n_trees, *arrays)
    places = itertools.product(range(len(limits)), range(len(X)))
    return [(X[b], filled[b], trees[c, b], limits[c]) for c, b in places]


def _unlisted(finish: Any, n_calls: int, forest: Forest, X: Array, results: list[Any]) -> Any:
    xp = namespace(results)
    stacked = xp.stack(results)
    return _finished(finish, forest, X, stacked.reshape(n_calls, -1, *stacked.shape[1:]))


def _finished(finish: Any, forest: Forest, X: Array, stacked: Array) -> Any:
    by_row = stacked.swapaxes(1, 2).reshape(len(stacked), stacked.shape[2], -1)[..., : len(X)]
    return finish(forest, X, by_row)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _walk_traced(
    finish: Any, accelerator: bool, forest: Forest, X: Array, trees: Any, cuts: Array
) -> Any:
    shape = _batch_shape(forest, len(X), accelerator)
    packed = _pack(0, forest)
    batches, filled, *calls = _batches(shape, forest.n_trees, X, trees, cuts)

    def call(own: Any) -> Array:
        return lax.map(
            lambda b: _walk(accelerator, packed, b[0], b[1], b[2], own[1])[trees is None],
            (batches, filled, own[0]),
        )

    return _finished(finish, forest, X, lax.map(call, calls))


def walk(
    finish: Callable[[Forest, Array, Array], Any],
    forest: Forest,
    X: Any,
    device: Any,
    trees: Any = None,
    cuts: Any = ALL_CUTS,
) -> Any:
    """Return `finish(forest, X, found)`, in NumPy if X is on the host and the forest near it.

    With (·, n_rows) `trees`, `found` is their nodes, as (n_groups, group, n_rows) with padding.
    Otherwise it is the summed summaries by each number of `cuts`, as (n_cuts, ·, n_rows).
    A device of None means that this is under a trace.
    """
    accelerator = is_accelerator(device or jax.local_devices()[0])
    if device is None or is_traced(forest, X, trees, cuts):
        return _walk_traced(finish, accelerator, forest, X, trees, cuts)
    shape, hosted = _batch_shape(forest, len(X), accelerator), is_hosted(forest, X)
    packed, where = _packed_on(device, forest, hosted), sharding_on(device)
    arrays = (X, trees, cuts)
    forest, arrays = jax.device_get((forest, arrays)) if hosted else (forest, arrays)
    calls = lightly(_listed, (shape, forest.n_trees), device, *arrays)
    hasty = accelerator or len(X) * forest.n_trees < _MANY_PAIRS
    walker = program(_walk, (accelerator,), *placed((packed, *calls[0]), where), hasty=hasty)

    def some(part: list[Any], _: Any = None) -> list[Any]:
        if not hosted:
            return [walker(packed, *jax.device_put(call, device))[trees is None] for call in part]
        with jax.transfer_guard("allow"):  # an explicit transfer takes as long as a small call
            return [np.asarray(walker(packed, *call)[trees is None]) for call in part]

    if accelerator or len(calls) < 3:
        results = some(calls)
    else:
        size = min(32, -(-len(calls) // n_cores()))
        parts = [calls[first : first + size] for first in range(0, len(calls), size)]
        results = [result for part in in_threads(some, parts, n_cores()) for result in part]
    n_calls = len(cuts) if trees is None else -(-len(trees) // shape[0])
    return lightly(_unlisted, (finish, n_calls), device, forest, arrays[0], results)


def is_hosted(forest: Forest, X: Any) -> bool:
    """Say whether NumPy can read the rows and the forest with no transfer."""
    arrays = [leaf for leaf in jax.tree.leaves(forest) if isinstance(leaf, jax.Array)]
    return on_host(X) and all(device.platform == "cpu" for a in arrays for device in a.devices())
