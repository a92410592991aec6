"""A forest as pages of a fixed shape, so that one program walks forests of most sizes.

A page holds whole trees of one kind. Plain trees are apart from guided ones, so that each step of
theirs reads only their own few terms.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxrtp._models.forest.prediction.routes import Routes
from jaxrtp._models.forest.trees import Trees
from jaxrtp._numerics.arrays import pad_to, take_each
from jaxrtp._numerics.buckets import feature_bucket
from jaxrtp._numerics.kernels import SHORT
from jaxrtp._numerics.types import AnyArray, Device
from jaxrtp._runtime.devices import is_accelerator

# Each pair is for a CPU, whose cache should hold a page, and for an accelerator.
TREES_IN_A_PAGE = 25, 50
_NODES_IN_A_PAGE = 2**15, 2**17
_ROWS_IN_A_BATCH = 2048, 8192
_MAX_VALUES = 2**22, 2**25  # in a batch of rows, or in what a step gathers
_MAX_COPIED_TERMS = 64  # longer normals stay in one table for all pages


class Page(NamedTuple):
    """Some trees of a forest, padded to a fixed shape."""

    trees: Int[np.ndarray, "trees"]
    """Their places in the forest."""
    routes: Routes
    """On a device."""


def rows_in_a_batch(accelerator: bool, n_features: int, n_terms: int, n_values: int) -> int:
    """Return how many rows walk at once. Wide rows, long normals and many classes mean fewer."""
    per_pair = max(n_terms, n_values) if accelerator else n_values
    fit = _MAX_VALUES[accelerator] // max(n_features, TREES_IN_A_PAGE[accelerator] * per_pair)
    return min(_ROWS_IN_A_BATCH[accelerator], 2 ** max(3, fit.bit_length() - 1))


def pages_of(forest: Trees, routes: Routes, device: Device) -> Iterator[Page]:
    """Cut up a forest of NumPy arrays, given its routes."""
    accelerator, n_nodes = is_accelerator(device), forest.node_cut.shape[1]
    length = _NODES_IN_A_PAGE[accelerator]
    while length < min(6, forest.n_trees) * n_nodes:
        length *= 4
    size = min(TREES_IN_A_PAGE[accelerator], length // n_nodes)
    width = feature_bucket(forest.n_features) if routes.features is None else routes.values.shape[1]
    shared: PyTree = None
    is_guided = np.zeros(forest.n_trees, bool) if forest.guided is None else forest.guided
    for guided in (True, False):
        of_kind = np.flatnonzero(is_guided == guided)
        for trees in np.array_split(of_kind, -(-len(of_kind) // size)) if len(of_kind) else ():
            child, offset, normal = (np.asarray(a).reshape(-1, n_nodes)[trees] for a in routes[:3])
            child -= ((trees - np.arange(len(trees))) * n_nodes)[:, None]
            is_cut = (offset < np.inf).ravel()
            used, table = normal.ravel()[is_cut], None
            if is_guided.any() and not guided and width > SHORT:
                table = _without_zeros(*take_each(routes[3:], used))
            if table is None and width <= _MAX_COPIED_TERMS:
                table = take_each(routes[3:], used)
            if table is None:
                n_normals = max(2**20 // width, 2 ** (len(routes.values) - 1).bit_length())
                table = shared = shared or _placed(routes[3:], n_normals, width, device)
            else:
                normal = np.maximum(is_cut.cumsum(dtype=np.int32) - 1, 0)
                n_terms = width if table[0] is None else table[1].shape[1]
                table = _placed(table, length // 2, n_terms, device)
            nodes = [pad_to(a.ravel(), length) for a in (child, offset, normal)]
            yield Page(trees, Routes(*jax.device_put(nodes, device), *table))


def _placed(table: PyTree, n_normals: int, n_terms: int, device: Device) -> PyTree:
    """Pad a table of normals, and put it on a device."""
    padded = jax.tree.map(lambda a: pad_to(pad_to(a, n_terms, 1), n_normals), table)
    return jax.device_put(padded, device)


def _without_zeros(features: AnyArray | None, values: AnyArray) -> PyTree:
    """Return normals as their few terms that are not zero, or None if they have many."""
    normal, term = np.divmod(np.flatnonzero(values != 0), values.shape[1])
    counts = np.bincount(normal, minlength=len(values))
    if (most := counts.max(initial=0)) > SHORT:
        return None
    short = np.zeros((2, len(values), SHORT // 2 if most <= SHORT // 2 else SHORT), np.int32)
    slot = np.arange(len(normal)) - (counts.cumsum() - counts)[normal]
    short[0, normal, slot] = term if features is None else features[normal, term]
    short[1, normal, slot] = values[normal, term].view(np.int32)
    return short[0], short[1].view(np.float32)
