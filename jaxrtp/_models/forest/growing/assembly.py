"""Growing a forest: running its blocks, and joining their cuts in NumPy or JAX."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxrtp._data.folds import Folds
from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.forest.growing.holdout import trees_without
from jaxrtp._models.forest.growing.plans import DEEP_LEVELS, warn_if_deep, warn_if_long
from jaxrtp._models.forest.growing.problem import ForestInputs, InputSummary, make_problem
from jaxrtp._models.forest.growing.runner import (
    GrowthConfig,
    Job,
    SharedInputs,
    Task,
    run_staged,
    run_traced,
)
from jaxrtp._models.forest.growing.sampler import (
    Cuts,
    Sampler,
    assemble_forest,
    check_cuts,
    check_sampler,
    map_cuts,
    map_trees,
    stops_at_max_cuts,
)
from jaxrtp._models.forest.prediction.shrinkage import sum_along_paths
from jaxrtp._models.forest.trees import (
    divided_nodes,
    earliest_cuts,
    resize,
    trim_padding,
    with_fewer_normals,
)
from jaxrtp._numerics.arrays import iota, matmul, pad_to, take
from jaxrtp._numerics.backend import array_namespace, on_host
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Array, Device, PyTree
from jaxrtp._runtime.devices import check_devices, default_devices, in_trace
from jaxrtp._runtime.programs import run_on_device, run_where_stored

PAGE = 1024
"""Cuts leave a device so many to a tree at a time, so that no program depends on the trees' sizes.
A forest whose trees must fit in one page has room for all possible cuts."""

_MIN_CAPACITY = 256
"""In cuts. Other forests have a power of two from here, so that they share programs."""


_MANY_CLASSES, _MAX_COUNTS = 50, 10**9
"""Each node counts every class, so trees by rows by classes is limited where classes are many."""


class TreeRequest(NamedTuple):
    """The trees that are asked for, and the means to grow them."""

    sampler: Sampler
    n_trees: int
    first_tree: int = 0
    max_cuts: int | None = None
    n_folds: int = 0
    tight: bool = False
    """Whether a forest on the host is to have no more padding than its largest tree needs."""
    memory: float | None = None
    devices: Sequence[Device] | None = None


def grow(seed: Seed, inputs: ForestInputs, request: TreeRequest) -> Forest:
    """Grow a forest with no calibration. It is of NumPy arrays if the inputs are."""
    traced = in_trace(seed, inputs)
    sampler = check_sampler(request.sampler)
    _check_size(request, len(inputs.data.X), inputs.data.n_classes or 0)
    devices = check_devices(request.devices, inputs.data.X, traced)
    config = GrowthConfig.of(sampler, inputs, request.max_cuts, devices, request.memory)
    first_trees = config.first_trees(request.first_tree, request.n_trees)
    warn_if_long(sampler, config.shape, config.plan, len(first_trees), request.max_cuts)
    request = request._replace(memory=None, devices=None)  # the config stands for them
    if traced:
        return run_on_device(_grow_traced, (config, request), None, seed, inputs)

    device, counts = config.local_device, _counts(request)
    shared, summary = run_where_stored(_shared_inputs, (config,), device, seed, inputs, *counts)
    chunks = run_staged(
        config, _ReadCuts(paged=True), shared, lambda i: Job(first_trees[i]), len(first_trees)
    )
    capacity = config.shape.capacity
    if request.tight or capacity >= PAGE:
        needed = max(int(jax.device_get(pages[0].cuts.n_cuts).max()) for pages in chunks)
        rounded = needed if request.tight else max(_MIN_CAPACITY, 2 ** (needed - 1).bit_length())
        capacity = max(1, min(capacity, rounded))
    static = config, request, capacity
    forest = run_where_stored(_assemble, static, device, chunks, summary, inputs.folds)
    if capacity > DEEP_LEVELS:
        warn_if_deep(int(jax.device_get(run_where_stored(_depth, (), device, forest.node_cut))))
    if on_host(forest):
        return trim_padding(forest) if request.tight else forest
    return jax.device_put(forest, default_devices(inputs.data.X)[0])


def _check_size(request: TreeRequest, n_rows: int, n_classes: int) -> None:
    n_leaves = min(n_rows, request.max_cuts or n_rows)
    if n_classes > _MANY_CLASSES and request.n_trees * n_leaves * n_classes > _MAX_COUNTS:
        raise ValueError(
            f"{request.n_trees:,} trees on {n_rows:,} rows of {n_classes:,} classes would hold "
            f"over {_MAX_COUNTS:,} counts, the limit. Use fewer trees, max_cuts, or a blend."
        )


def _grow_traced(
    config: GrowthConfig, request: TreeRequest, seed: Seed, inputs: ForestInputs
) -> Forest:
    first_trees = jnp.asarray(config.first_trees(request.first_tree, request.n_trees))
    shared, summary = _shared_inputs(config, seed, inputs, *map(jnp.asarray, _counts(request)))
    blocks = run_traced(
        config,
        _ReadCuts(paged=False),
        shared,
        lambda i: Job(first_trees[i]),
        len(first_trees),
    )
    return _assemble(config, request, config.shape.capacity, [[blocks]], summary, inputs.folds)


def _counts(request: TreeRequest) -> tuple[np.ndarray, np.int32]:
    """Return the range of trees and the number of folds as arrays, so that they compile nothing."""
    tree_range = np.array([request.first_tree, request.first_tree + request.n_trees], np.int32)
    return tree_range, np.int32(request.n_folds)


def _shared_inputs(
    config: GrowthConfig, seed: Seed, inputs: ForestInputs, tree_range: Array, n_folds: Array
) -> tuple[SharedInputs, InputSummary]:
    problem, summary = make_problem(config.shape, inputs)
    shared = SharedInputs(problem=problem, seed=seed, tree_range=tree_range, n_folds=n_folds)
    return config.with_tables(shared, inputs.process.measure), summary


class GrownBlock(NamedTuple):
    """The trees of a block."""

    cuts: Cuts
    root_stats: Float[Array, "trees stats"]


def _read_block(config: GrowthConfig, shared: SharedInputs, job: Job, state: PyTree) -> GrownBlock:
    """Return the trees of a sampler's last state."""
    rows = shared.block(config.plan, jnp.asarray(job.first_tree)).rows.astype(jnp.float32)
    cuts = config.sampler.cuts(shared.problem, state)
    check_cuts(cuts, config.plan.n_trees, config.shape.n_stats)
    return GrownBlock(cuts, root_stats=matmul(rows, shared.problem.statistics.T))


@dataclass(frozen=True)
class _ReadCuts(Task):
    """A job gives its block's trees, whole or a page of cuts at a time."""

    paged: bool

    def finish(
        self, config: GrowthConfig, shared: SharedInputs, job: Job, state: PyTree, page: Array
    ) -> GrownBlock:
        block = _read_block(config, shared, job, state)
        if not self.paged or (capacity := block.cuts.nodes.shape[1]) <= PAGE:
            return block
        # The last page ends with the cuts, and is rotated so that it begins where it should.
        start = jnp.minimum(page * PAGE, capacity - PAGE)
        rotation = (iota(PAGE) + page * PAGE - start) % PAGE

        def one_page(array: Array) -> Array:
            window = lax.dynamic_slice_in_dim(array, start, PAGE, 1)
            return jnp.take(window, rotation, 1, mode="clip")

        return block._replace(cuts=map_cuts(one_page, block.cuts))

    def n_pages(self, first_page: GrownBlock) -> int:
        return -(-int(jax.device_get(first_page.cuts.n_cuts).max()) // PAGE)


def _assemble(
    config: GrowthConfig,
    request: TreeRequest,
    capacity: int,
    chunks: list[list[GrownBlock]],
    summary: InputSummary,
    folds: Folds | None,
) -> Forest:
    """Join the pages of all chunks, and keep the wanted trees in their order."""
    xp, plan = array_namespace(chunks), config.plan
    first_trees = config.first_trees(request.first_tree, request.n_trees)[:, None]
    trees = (first_trees + plan.stride * np.arange(plan.n_trees)).ravel() - request.first_tree
    kept = np.argsort(np.where(trees < 0, len(trees), trees), kind="stable")[: request.n_trees]

    def across_pages(*pages: Array) -> Array:
        return pad_to(xp.concatenate(pages, 1) if pages[1:] else pages[0], capacity, 1)

    def across_chunks(*parts: Array) -> Array:
        whole = xp.concatenate(parts) if parts[1:] else parts[0]
        is_in_order = np.array_equal(kept, np.arange(len(kept)))
        return whole[: len(kept)] if is_in_order else take(whole, kept.astype(np.int32))

    chunks = [[_without_job_axis(page) for page in pages] for pages in chunks]
    by_chunk = (map_cuts(across_pages, *(page.cuts for page in pages)) for pages in chunks)
    root_stats = across_chunks(*(pages[0].root_stats for pages in chunks))
    forest = assemble_forest(map_trees(across_chunks, *by_chunk), root_stats, summary)
    if request.max_cuts is not None and request.max_cuts < capacity:
        if not stops_at_max_cuts(config.sampler):
            forest = earliest_cuts(forest, request.max_cuts)
        capacity = max(1, request.max_cuts)
        forest = replace(resize(forest, capacity), ess=forest.ess[:, :capacity])
    held_out = None if folds is None else _held_out(request, folds)
    return replace(with_fewer_normals(forest), held_out=held_out)


def _without_job_axis(block: GrownBlock) -> GrownBlock:
    """Put the trees of all a chunk's jobs on one axis."""
    cuts = block.cuts
    if cuts.n_cuts.ndim == 1:
        return block

    def merged(array: Array) -> Array:
        return array.reshape(cuts.n_cuts.size, *array.shape[2:])

    flat = map_trees(merged, cuts)
    if cuts.index is not None:  # all blocks have the same table
        normals, features = jax.tree.map(lambda table: table[0], (cuts.normals, cuts.features))
        flat = flat._replace(normals=normals, features=features)
    return GrownBlock(flat, merged(block.root_stats))


def _held_out(request: TreeRequest, folds: Folds) -> Int[Array, "rounds rows"]:
    """Return the forest's own numbers of the trees that left out each row, or -1."""
    xp, trees = array_namespace(folds), request.first_tree + np.arange(request.n_trees, dtype="i4")
    rounds = np.unique(trees // (2 * request.n_folds) * 2 + trees % 2)
    index = trees_without(folds.position, request.n_folds, xp.asarray(rounds)) - request.first_tree
    return xp.where((index >= 0) & (index < request.n_trees), index, -1)


def _depth(node_cut: Int[Array, "trees nodes"]) -> Int[Array, ""]:
    """Return the depth of the tree that has most cuts."""
    xp = array_namespace(node_cut)
    nodes = divided_nodes(take(node_cut, node_cut.max(1).argmax())[None])[0]
    no_cut = len(nodes)
    parent_cut = pad_to(xp.where(nodes > 0, (nodes - 1) // 2, no_cut), no_cut + 1, fill=no_cut)
    return sum_along_paths(pad_to(xp.ones(no_cut, "int32"), no_cut + 1), parent_cut).max()
