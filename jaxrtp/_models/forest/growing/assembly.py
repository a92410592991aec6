"""From the arguments of a fit to a `Forest`: running the blocks, and joining their cuts."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._models.forest.forest import (
    Forest,
    divided_nodes,
    earliest_cuts,
    resize,
    with_fewer_normals,
)
from jaxrtp._models.forest.growing.holdout import holders
from jaxrtp._models.forest.growing.plans import DEEP_LEVELS, warn_if_deep, warn_if_long
from jaxrtp._models.forest.growing.runner import (
    GrowthConfig,
    Job,
    SharedInputs,
    Task,
    run,
    run_traced,
)
from jaxrtp._models.forest.growing.sampler import (
    Cuts,
    assemble_forest,
    check_cuts,
    map_cuts,
    map_trees,
    stops_at_max_cuts,
)
from jaxrtp._models.forest.prediction.shrinkage import sum_along_paths
from jaxrtp._numerics.arrays import iota, matmul, pad_to, take
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.seeds import Seed
from jaxrtp._process.likelihoods.base import leaf_model_of
from jaxrtp._process.measures.base import is_built_in
from jaxrtp._process.problem import ForestInputs, InputSummary, make_problem
from jaxrtp._runtime.programs import run_where_stored

PAGE = 1024
"""Cuts leave a device so many to a tree at a time, so that no program depends on the trees' sizes.
A forest whose trees must fit in one page has room for all possible cuts."""


class TreeRequest(NamedTuple):
    """The trees that are asked for."""

    first_tree: int
    n_trees: int
    max_cuts: int | None
    period: int
    tight: bool = False  # whether to leave no more room than the largest tree needs


def cuts_and_roots(
    work: GrowthConfig, setting: SharedInputs, first: Array, state: Any
) -> tuple[Cuts, Array]:
    rows = setting.block(work.plan, first).rows.astype(jnp.float32)
    cuts = work.sampler.cuts(setting.problem, state)
    check_cuts(cuts, work.plan.n_trees, work.shape.n_stats)
    return cuts, matmul(rows, setting.problem.statistics.T)


@dataclass(frozen=True)
class _Grow(Task):
    paged: bool

    def finish(
        self, work: GrowthConfig, setting: SharedInputs, job: Job, state: Any, page: Array
    ) -> Any:
        cuts, roots = cuts_and_roots(work, setting, job.first, state)
        if not self.paged or cuts.nodes.shape[1] <= PAGE:
            return cuts, roots
        # The last page ends with the cuts, and is turned so that it begins where it should.
        start = jnp.minimum(page * PAGE, cuts.nodes.shape[1] - PAGE)
        turn = (iota(PAGE) + page * PAGE - start) % PAGE

        def one_page(array: Array) -> Array:
            return jnp.take(lax.dynamic_slice_in_dim(array, start, PAGE, 1), turn, 1, mode="clip")

        return map_cuts(one_page, cuts), roots

    def n_pages(self, first_page: Any) -> int:
        return -(-int(jax.device_get(first_page[0].n_cuts).max()) // PAGE)


def _setting(work: GrowthConfig, given: ForestInputs, seed: Seed, trees: Any, period: Any) -> Any:
    problem, findings = make_problem(work.shape, given)
    return work.setting(problem, seed, trees, period, not is_built_in(given.measure)), findings


def grow(
    work: GrowthConfig, order: TreeRequest, seed: Seed, given: ForestInputs, traced: bool
) -> Forest:
    """Return a forest of NumPy arrays if the arguments are such."""
    firsts = work.blocks(order.first_tree, order.n_trees)
    warn_if_long(work.sampler, work.shape, work.plan, len(firsts), order.max_cuts)
    if traced:
        return _grow_traced(work, order, seed, given)
    setting, findings = run_where_stored(
        _setting, (work,), work.home, given, seed, *_numbers(order)
    )
    chunks = run(work, _Grow(True), setting, lambda i: Job(None, firsts[i]), len(firsts))
    capacity = work.shape.room
    if order.tight or capacity >= PAGE:
        needed = max(int(jax.device_get(pages[0][0].n_cuts).max()) for pages in chunks)
        rounded = needed if order.tight else max(256, 2 ** (needed - 1).bit_length())
        capacity = max(1, min(capacity, rounded))
    rows = given.mask, setting.problem.leaders
    forest = run_where_stored(
        _assemble, (work, order, capacity), work.home, chunks, findings, seed, rows
    )
    if capacity > DEEP_LEVELS:
        warn_if_deep(jax.device_get(run_where_stored(_depth, (), work.home, forest.node_cut)))
    return forest


def _depth(node_cut: Array) -> Array:
    """Return the depth of the tree that has most cuts."""
    xp = array_namespace(node_cut)
    nodes = divided_nodes(take(node_cut, node_cut.max(1).argmax())[None])[0]
    none = len(nodes)
    above = pad_to(xp.where(nodes > 0, (nodes - 1) // 2, none), none + 1, fill=none)
    return sum_along_paths(pad_to(xp.ones(none, "int32"), none + 1), above).max()


def _numbers(order: TreeRequest) -> tuple[Any, Any]:
    trees = np.array([order.first_tree, order.first_tree + order.n_trees], np.int32)
    return trees, np.int32(order.period)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _grow_traced(work: GrowthConfig, order: TreeRequest, seed: Seed, given: ForestInputs) -> Forest:
    firsts = jnp.asarray(work.blocks(order.first_tree, order.n_trees))
    setting, findings = _setting(work, given, seed, *map(jnp.asarray, _numbers(order)))
    stacked = run_traced(work, _Grow(False), setting, lambda i: Job(None, firsts[i]), len(firsts))
    return _assemble(
        work,
        order,
        work.shape.room,
        [[stacked]],
        findings,
        seed,
        (given.mask, setting.problem.leaders),
    )


def _assemble(
    work: GrowthConfig,
    order: TreeRequest,
    capacity: int,
    chunks: list[list[tuple[Cuts, Array]]],
    findings: InputSummary,
    seed: Seed,
    rows: tuple[Array, Array],  # the mask, and the leaders
) -> Forest:
    xp, plan = array_namespace(chunks), work.plan
    trees = work.blocks(order.first_tree, order.n_trees)[:, None]
    trees = (trees + plan.stride * np.arange(plan.n_trees)).ravel() - order.first_tree
    wanted = np.argsort(np.where(trees < 0, len(trees), trees), kind="stable")[: order.n_trees]

    def across_pages(*pages: Array) -> Array:
        return pad_to(xp.concatenate(pages, 1) if pages[1:] else pages[0], capacity, 1)

    def across_chunks(*parts: Array) -> Array:
        whole = xp.concatenate(parts) if parts[1:] else parts[0]
        in_order = np.array_equal(wanted, np.arange(len(wanted)))
        return whole[: len(wanted)] if in_order else take(whole, wanted.astype(np.int32))

    flat = [[_without_job_axis(*page) for page in pages] for pages in chunks]
    cuts = map_trees(across_chunks, *(map_cuts(across_pages, *(p[0] for p in c)) for c in flat))
    roots = across_chunks(*(pages[0][1] for pages in flat))
    n_stats = 1 if findings.likelihood is None else leaf_model_of(findings.likelihood).n_stats
    forest = assemble_forest(cuts, roots, findings, n_stats)
    if order.max_cuts is not None and order.max_cuts < capacity:
        if not stops_at_max_cuts(work.sampler):
            forest = earliest_cuts(forest, order.max_cuts)
        room = max(1, order.max_cuts)
        forest = replace(resize(forest, room), ess=forest.ess[:, :room])
    return replace(with_fewer_normals(forest), held_out=_held_out(order, seed, *rows))


def _without_job_axis(cuts: Cuts, roots: Array) -> tuple[Cuts, Array]:
    if cuts.n_cuts.ndim == 1:
        return cuts, roots

    def merged(array: Array) -> Array:
        return array.reshape(cuts.n_cuts.size, *array.shape[2:])

    flat = map_trees(merged, cuts)
    if cuts.index is not None:  # all blocks have the same table
        normals, features = jax.tree.map(lambda table: table[0], (cuts.normals, cuts.features))
        flat = flat._replace(normals=normals, features=features)
    return flat, merged(roots)


def _held_out(order: TreeRequest, seed: Seed, mask: Array, leaders: Array) -> Array | None:
    if not order.period:
        return None
    xp, trees = (
        array_namespace(seed, mask, leaders),
        order.first_tree + np.arange(order.n_trees, dtype=np.int32),
    )
    rounds = np.unique(trees // (2 * order.period) * 2 + trees % 2)
    own = (
        holders(seed.fold(2), order.period, xp.asarray(rounds), leaders[: len(mask)])
        - order.first_tree
    )
    return xp.where((own >= 0) & (own < order.n_trees) & mask[None], own, -1)
