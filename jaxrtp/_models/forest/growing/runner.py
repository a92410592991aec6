"""Running jobs, each of which grows one block of trees.

Under a trace, the jobs are one `lax.map`. Otherwise three compiled programs (start, advance and
finish) run from a Python loop, a chunk of jobs and a slice of steps at a time. Only a flag comes
back to the host on the way.
"""

import abc
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Int

from jaxrtp._models.forest.growing.holdout import is_left_out
from jaxrtp._models.forest.growing.plans import NANOSECOND, plan_work
from jaxrtp._models.forest.growing.problem import ForestInputs, Problem, StaticShape
from jaxrtp._models.forest.growing.sampler import (
    Block,
    Plan,
    Sampler,
    make_tables,
    stops_at_max_cuts,
)
from jaxrtp._numerics.arrays import iota
from jaxrtp._numerics.backend import on_host, to_32_bits
from jaxrtp._numerics.kernels import any_in_batch
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import AnyArray, Array, Device, PyTree
from jaxrtp._process.measures.base import Measure, is_built_in
from jaxrtp._runtime.devices import is_accelerator
from jaxrtp._runtime.programs import abstract_arrays, program, run_on_device
from jaxrtp._runtime.sharding import Layout, put_sharded
from jaxrtp._runtime.waiting import in_threads

SLICE_SECONDS = 0.3
"""A slice of steps aims to take this long, which is how long Ctrl-C may have to wait."""

_MAX_HOST_DRAWS = 2**19
"""A table of more random numbers is drawn faster by a program than by NumPy."""

_TREE_STREAM, TABLE_STREAM = 0, 1
"""The branches of a fit's seed for its trees, and for the tables that they share."""


class SharedInputs(NamedTuple):
    """What all the blocks of one forest share."""

    problem: Problem
    seed: Seed
    tree_range: Int[Array, "2"]
    """The first tree that is wanted, and one past the last."""
    n_folds: Int[Array, ""]

    def block(self, plan: Plan, first_tree: Int[Array, ""]) -> Block:
        """Return the trees of the block that begins with this one, and their keys and rows."""
        trees = first_tree + plan.stride * iota(plan.n_trees)
        is_grown = (self.tree_range[0] <= trees) & (trees < self.tree_range[1]) | plan.joint
        is_kept = ~is_left_out(self.problem.position, self.n_folds, trees)
        return Block(
            keys=self.seed.fold(_TREE_STREAM).fold(trees).key(),
            trees=trees,
            rows=self.problem.mask[None] & is_grown[:, None] & is_kept,
        )


@dataclass(frozen=True)
class GrowthConfig:
    """The static side of a call, on which its programs depend."""

    sampler: Sampler
    shape: StaticShape
    plan: Plan
    layout: Layout

    @staticmethod
    def of(
        sampler: Sampler,
        inputs: ForestInputs,
        max_cuts: int | None,
        devices: Sequence[Device],
        memory: float | None = None,
        trees_at_once: int = 100,
    ) -> "GrowthConfig":
        """Size the blocks and chunks for these inputs, of which only the shapes are read."""
        stops = stops_at_max_cuts(sampler)
        shape = StaticShape.of(inputs, max_cuts if stops else None, is_accelerator(devices[0]))
        shape = shape._replace(limited=not stops and max_cuts is not None)
        plan, layout = plan_work(sampler, shape, devices, memory, trees_at_once)
        return GrowthConfig(sampler=sampler, shape=shape, plan=plan, layout=layout)

    @property
    def local_device(self) -> Device:
        """This process's device for small work."""
        return next(d for d in self.layout.devices if d.process_index == jax.process_index())

    def first_trees(self, first_tree: int, n_trees: int) -> Int[np.ndarray, "blocks"]:
        """Return the first tree of each block that has a wanted one; guided blocks come first."""
        stride, stop = self.plan.stride, first_tree + n_trees
        span = stride * self.plan.n_trees
        starts = np.arange(first_tree // span * span, stop, span)
        firsts = (starts + np.arange(stride)[::-1, None]).ravel()
        trees = firsts[:, None] + np.arange(0, span, stride)
        return firsts[((first_tree <= trees) & (trees < stop)).any(1)].astype(np.int32)

    def with_tables(self, shared: SharedInputs, measure: Measure) -> SharedInputs:
        """Add the sampler's tables. A user's measure draws only in JAX."""
        arguments = shared.seed.fold(TABLE_STREAM), shared.problem
        needs_program = not is_built_in(measure) or self.plan.table_size > _MAX_HOST_DRAWS
        if on_host(arguments) and needs_program:
            tables = run_on_device(make_tables, (self.sampler,), self.local_device, *arguments)
            tables = jax.device_get(tables)
        else:
            tables = make_tables(self.sampler, *arguments)
        problem = replace(shared.problem, tables=jax.tree.map(to_32_bits, tables))
        return shared._replace(problem=problem)


class Job(NamedTuple):
    """One block to grow, or a chunk of them."""

    first_tree: Int[AnyArray, "*chunk"]
    extra: PyTree = None
    """For the task."""


class Task(abc.ABC):
    """What becomes of a block's trees. A subclass is a frozen dataclass."""

    @abc.abstractmethod
    def finish(
        self, config: GrowthConfig, shared: SharedInputs, job: Job, state: PyTree, page: Array
    ) -> PyTree:
        """Return the job's result, or one page of it."""

    def n_pages(self, first_page: PyTree) -> int:
        """Return how many pages a result has."""
        return 1


def _start(config: GrowthConfig, shared: SharedInputs, first_tree: Array) -> PyTree:
    return config.sampler.start(shared.problem, shared.block(config.plan, first_tree))


def _advance(config: GrowthConfig, shared: SharedInputs, state: PyTree, n_steps: Array) -> PyTree:
    """Make up to so many of the sampler's steps."""

    def goes_on(carry: tuple[PyTree, Array]) -> Array:
        state, steps_left = carry
        return any_in_batch(~config.sampler.is_done(state)) & (steps_left > 0)

    def step(carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        state, steps_left = carry
        return config.sampler.advance(shared.problem, state), steps_left - 1

    return lax.while_loop(goes_on, step, (state, n_steps))[0]


def _start_chunk(config: GrowthConfig, shared: SharedInputs, jobs: Job) -> PyTree:
    def start(shared: SharedInputs, job: PyTree) -> PyTree:
        return _start(config, shared, job.first_tree)

    return config.layout.map_chunk(start, shared, jobs)


def _advance_chunk(
    config: GrowthConfig,
    shared: SharedInputs,
    states: PyTree,
    n_steps: Array,
) -> tuple[PyTree, Bool[Array, ""]]:
    def advance(for_all: PyTree, state: PyTree) -> tuple[PyTree, Array]:
        shared, n_steps = for_all
        state = _advance(config, shared, state, n_steps)
        return state, config.sampler.is_done(state)

    states, are_done = config.layout.map_chunk(advance, (shared, n_steps), states)
    return states, jnp.all(are_done)


def _finish_chunk(
    config: GrowthConfig,
    task: Task,
    shared: SharedInputs,
    jobs: Job,
    states: PyTree,
    page: Array,
) -> PyTree:
    def finish(for_all: PyTree, for_job: PyTree) -> PyTree:
        (shared, page), (job, state) = for_all, for_job
        return task.finish(config, shared, job, state, page)

    return config.layout.map_chunk(finish, (shared, page), (jobs, states))


def run_traced(
    config: GrowthConfig,
    task: Task,
    shared: SharedInputs,
    make_jobs: Callable[[Array], Job],
    n_jobs: int,
) -> PyTree:
    """Return the results, stacked on a first axis. `make_jobs(indices)` makes a chunk."""

    def run_job(shared: SharedInputs, job: PyTree) -> PyTree:
        no_limit = jnp.int32(np.iinfo(np.int32).max)
        state = _advance(config, shared, _start(config, shared, job.first_tree), no_limit)
        return task.finish(config, shared, job, state, jnp.int32(0))

    def run_chunk(indices: Array) -> PyTree:
        return config.layout.map_chunk(run_job, shared, make_jobs(indices))

    return config.layout.join([lax.map(run_chunk, config.layout.chunks(n_jobs))], n_jobs, 1)


def run_staged(
    config: GrowthConfig,
    task: Task,
    shared: SharedInputs,
    make_jobs: Callable[[Array], Job],
    n_jobs: int,
) -> list[list[PyTree]]:
    """Return the pages of each chunk, as NumPy arrays if the jobs were given as such."""
    chunks, n_threads = config.layout.chunks(n_jobs), config.layout.threads
    config = replace(config, layout=config.layout._replace(threads=1))  # no program depends on it
    replicated, by_job = config.layout.shardings()
    first_jobs = make_jobs(chunks[0])
    is_hosted = on_host(shared, first_jobs)
    shared = put_sharded(shared, replicated)

    shared_type = abstract_arrays(shared, replicated)
    jobs_type = abstract_arrays(first_jobs, by_job)
    int_type = abstract_arrays(np.int32(0), replicated)
    start = program(
        _start_chunk, (config,), shared_type, jobs_type._replace(extra=None), out_shardings=by_job
    )
    state_type = abstract_arrays(start.results, by_job)
    advance = program(
        _advance_chunk,
        (config,),
        *(shared_type, state_type, int_type),
        donate_argnums=2,
        out_shardings=(by_job, replicated),
    )
    types = shared_type, jobs_type, state_type, int_type
    finish = program(_finish_chunk, (config, task), *types, out_shardings=replicated)

    def run_chunk(index: int, stop: threading.Event) -> list[PyTree]:
        jobs = put_sharded(make_jobs(chunks[index]) if index else first_jobs, by_job)
        states = start(shared, jobs._replace(extra=None))
        step_seconds = config.plan.step_work * config.layout.batch * NANOSECOND
        n_steps = max(1.0, SLICE_SECONDS / step_seconds)
        while not stop.is_set():
            began = time.monotonic()
            count = put_sharded(np.int32(n_steps), replicated)
            states, is_done = advance(shared, states, count)
            if jax.device_get(is_done):
                return read_pages(jobs, states)
            if jax.process_count() == 1:  # hosts must pass equal arguments
                n_steps = max(1.0, n_steps * min(2, SLICE_SECONDS / (time.monotonic() - began)))
        return []

    def read_pages(jobs: Job, states: PyTree) -> list[PyTree]:
        def read_page(index: int) -> PyTree:
            page = finish(shared, jobs, states, put_sharded(np.int32(index), replicated))
            return jax.device_get(page) if is_hosted else jax.block_until_ready(page)

        first_page = read_page(0)
        return [first_page, *map(read_page, range(1, task.n_pages(first_page)))]

    return in_threads(run_chunk, range(len(chunks)), n_threads)
