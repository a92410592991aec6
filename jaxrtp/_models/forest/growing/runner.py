"""Running jobs, each of which grows one block of trees.

Under a trace, the jobs are one `lax.map`. Otherwise three compiled programs (start, advance and
finish) run from a Python loop, a chunk of jobs and a slice of steps at a time. Only a flag comes
back to the host on the way.
"""

import abc
import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrtp._models.forest.growing.holdout import left_out
from jaxrtp._models.forest.growing.plans import Layout, plan_work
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
from jaxrtp._process.problem import ForestInputs, Problem, StaticShape
from jaxrtp._runtime.devices import check_devices, is_accelerator
from jaxrtp._runtime.programs import abstract_arrays, program, run_on_device, sharding_on
from jaxrtp._runtime.waiting import in_threads

SLICE_SECONDS = 0.3
_MOST_HOST_DRAWS = 2**19


class SharedInputs(NamedTuple):
    """What all the blocks of one forest share."""

    problem: Problem
    seed: Seed
    trees: Array  # (2,) int32: the range that is wanted
    period: Array  # () int32: as in `holdout`

    def block(self, plan: Plan, first: Array) -> Block:
        trees = first + plan.stride * iota(plan.n_trees)
        wanted = (self.trees[0] <= trees) & (trees < self.trees[1]) | plan.joint
        held = left_out(self.seed.fold(2), self.period, trees, self.problem.leaders)
        rows = self.problem.mask[None] & wanted[:, None] & ~held
        return Block(self.seed.fold(0).fold(trees).key(), trees, rows)


@dataclass(frozen=True)
class GrowthConfig:
    """The static side of a call."""

    sampler: Sampler
    shape: StaticShape
    plan: Plan
    layout: Layout

    @staticmethod
    def of(
        sampler: Sampler,
        given: ForestInputs,
        max_cuts: int | None,
        memory: Any,
        devices: Sequence[Any] | None,
        traced: bool,
        trees_at_once: int,
        n_rows: int | None = None,
        holds_out: bool = False,
    ) -> "GrowthConfig":
        devices = check_devices(devices, given.X, traced)
        room = max_cuts if stops_at_max_cuts(sampler) else None
        shape = StaticShape.of(given, room, is_accelerator(devices[0]), n_rows)
        shape = shape._replace(limited=room is None and max_cuts is not None, holds_out=holds_out)
        return GrowthConfig(
            sampler, shape, *plan_work(sampler, shape, devices, memory, trees_at_once)
        )

    @property
    def home(self) -> Any:
        """The device for small work."""
        return next(d for d in self.layout.devices if d.process_index == jax.process_index())

    def blocks(self, first_tree: int, n_trees: int) -> np.ndarray:
        """Return the first tree of each block that has a wanted one; guided blocks come first."""
        stride, stop = self.plan.stride, first_tree + n_trees
        span = stride * self.plan.n_trees
        starts = np.arange(first_tree // span * span, stop, span)
        firsts = (starts + np.arange(stride)[::-1, None]).ravel()
        trees = firsts[:, None] + np.arange(0, span, stride)
        return firsts[((first_tree <= trees) & (trees < stop)).any(1)].astype(np.int32)

    def setting(
        self, problem: Problem, seed: Seed, trees: Any, period: Any, own: bool
    ) -> SharedInputs:
        """Add the sampler's tables. `own` says that the measure is not the package's."""
        arguments = seed.fold(1), problem
        if on_host(arguments) and (own or self.plan.table_size > _MOST_HOST_DRAWS):
            tables = jax.device_get(
                run_on_device(make_tables, (self.sampler,), self.home, *arguments)
            )
        else:
            tables = make_tables(self.sampler, *arguments)
        tables = jax.tree.map(to_32_bits, tables)
        return SharedInputs(replace(problem, tables=tables), seed, trees, period)


class Job(NamedTuple):
    setting: SharedInputs | None  # None if all jobs have the same
    first: Array  # () int32: the block's first tree
    extra: Any = None  # for the task


class Task(abc.ABC):
    """What becomes of a block's trees. A subclass is a frozen dataclass."""

    @abc.abstractmethod
    def finish(
        self, work: GrowthConfig, setting: SharedInputs, job: Job, state: Any, page: Array
    ) -> Any:
        """Return the job's result, or one page of it."""

    def n_pages(self, first_page: Any) -> int:
        return 1


def _start(work: GrowthConfig, setting: SharedInputs, first: Array) -> Any:
    return work.sampler.start(setting.problem, setting.block(work.plan, first))


def _advance(work: GrowthConfig, setting: SharedInputs, state: Any, n_steps: Array) -> Any:
    def goes_on(carry: tuple[Any, Array]) -> Array:
        return any_in_batch(~work.sampler.is_done(carry[0])) & (carry[1] > 0)

    def step(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        return work.sampler.advance(setting.problem, carry[0]), carry[1] - 1

    return lax.while_loop(goes_on, step, (state, n_steps))[0]


def _shardings(layout: Layout) -> tuple[Any, Any]:
    """Return the shardings of what is shared and of what each job has."""
    if len(layout.devices) == 1:
        return (sharding_on(layout.devices[0]),) * 2
    mesh = Mesh(np.array(layout.devices), "jobs")
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("jobs"))


def _over_chunk(function: Callable[..., Any], layout: Layout, shared: Any, own: Any) -> Any:
    """Map `function(shared, own)` over a chunk. A chunk of one job has no axis for it."""

    def alone(shared: Any, own: Any) -> Any:
        result = function(shared, jax.tree.map(lambda a: a[0], own))
        return jax.tree.map(lambda a: a[None], result)

    if layout.chunk == 1:
        return function(shared, own)
    local = alone if layout.batch == 1 else jax.vmap(function, (None, 0))
    if len(layout.devices) > 1:
        everywhere, spread = _shardings(layout)
        specs = {"in_specs": (everywhere.spec, spread.spec), "out_specs": spread.spec}
        local = jax.shard_map(local, mesh=spread.mesh, check_vma=False, **specs)
    return local(shared, own)


def _start_chunk(work: GrowthConfig, common: Any, own: Any, first: Array) -> Any:
    return _over_chunk(
        lambda c, o: _start(work, c or o[0], o[1]), work.layout, common, (own, first)
    )


def _advance_chunk(work: GrowthConfig, common: Any, own: Any, state: Any, n_steps: Array) -> Any:
    def advance(shared: Any, own: Any) -> Any:
        state = _advance(work, shared[0] or own[0], own[1], shared[1])
        return state, work.sampler.is_done(state)

    state, done = _over_chunk(advance, work.layout, (common, n_steps), (own, state))
    return state, jnp.all(done)


def _finish_chunk(
    work: GrowthConfig, task: Task, common: Any, job: Job, state: Any, page: Array
) -> Any:
    def finish(shared: Any, own: Any) -> Any:
        return task.finish(work, shared[0] or own[0].setting, own[0], own[1], shared[1])

    return _over_chunk(finish, work.layout, (common, page), (job, state))


def chunks_of(work: GrowthConfig, n_jobs: int) -> np.ndarray:
    """Return the jobs of each chunk. The last job is repeated to fill the last."""
    size = work.layout.chunk
    indices = np.minimum(np.arange(-(-n_jobs // size) * size, dtype=np.int32), n_jobs - 1)
    return indices if size == 1 else indices.reshape(-1, size)


def run_traced(
    work: GrowthConfig,
    task: Task,
    common: SharedInputs | None,
    jobs: Callable[[Any], Job],
    n_jobs: int,
) -> Any:
    """Return the results, stacked on a first axis. `jobs(indices)` makes a chunk's jobs."""

    def whole(common: Any, job: Job) -> Any:
        setting: Any = common or job.setting
        state = _advance(work, setting, _start(work, setting, job.first), jnp.int32(2**31 - 1))
        return task.finish(work, setting, job, state, jnp.int32(0))

    def chunk(indices: Array) -> Any:
        return _over_chunk(whole, work.layout, common, jobs(indices))

    return join_chunks(work, [lax.map(chunk, chunks_of(work, n_jobs))], n_jobs, 1)


def join_chunks(work: GrowthConfig, chunks: list[Any], n_jobs: int, more_axes: int = 0) -> Any:
    """Stack the results of chunks on one axis of jobs."""
    n_axes = (work.layout.chunk > 1) + more_axes

    def join(*parts: Any) -> Any:
        flat = [p.reshape(math.prod(p.shape[:n_axes]), *p.shape[n_axes:]) for p in parts]
        return (np if on_host(parts) else jnp).concatenate(flat) if flat[1:] else flat[0]

    return jax.tree.map(lambda *parts: join(*parts)[:n_jobs], *chunks)


def _put(tree: Any, sharding: Any) -> Any:
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)
    # `device_put` would compare the hosts' values, and NaN equals nothing.
    each = jax.make_array_from_callback
    return jax.tree.map(lambda a: each(np.shape(a), sharding, np.asarray(a).__getitem__), tree)


def run(
    work: GrowthConfig,
    task: Task,
    common: SharedInputs | None,
    jobs: Callable[[Any], Job],
    n_jobs: int,
) -> list[list[Any]]:
    """Return the pages of each chunk, as NumPy arrays if the jobs were given as such."""
    chunks, threads = chunks_of(work, n_jobs), work.layout.threads
    work = replace(work, layout=work.layout._replace(threads=1))
    everywhere, spread = _shardings(work.layout)
    first_job = jobs(chunks[0])
    hosted, common = on_host(common, first_job), _put(common, everywhere)

    shared, own = abstract_arrays(common, everywhere), abstract_arrays(first_job, spread)
    number = abstract_arrays(np.int32(0), everywhere)
    start = program(_start_chunk, (work,), shared, *own[:2], out_shardings=spread)
    state = abstract_arrays(start.results, spread)
    how: dict[str, Any] = {"donate_argnums": 2, "out_shardings": (spread, everywhere)}
    advance = program(_advance_chunk, (work,), shared, own.setting, state, number, **how)
    types = shared, own, state, number
    finish = program(_finish_chunk, (work, task), *types, out_shardings=everywhere)

    def run_chunk(index: int, stop: threading.Event) -> Any:
        job = _put(jobs(chunks[index]) if index else first_job, spread)
        state = start(common, job.setting, job.first)
        n_steps = max(1.0, SLICE_SECONDS * 1e9 / work.plan.step_work / work.layout.batch)
        while not stop.is_set():
            began = time.monotonic()
            state, done = advance(common, job.setting, state, _put(np.int32(n_steps), everywhere))
            if jax.device_get(done):
                return pages(job, state)
            if jax.process_count() == 1:  # hosts must pass equal arguments
                n_steps = max(1.0, n_steps * min(2, SLICE_SECONDS / (time.monotonic() - began)))
        return None

    def pages(job: Job, state: Any) -> list[Any]:
        def page(index: int) -> Any:
            found = finish(common, job, state, _put(np.int32(index), everywhere))
            return jax.device_get(found) if hosted else jax.block_until_ready(found)

        first = page(0)
        return [first, *map(page, range(1, task.n_pages(first)))]

    return in_threads(run_chunk, range(len(chunks)), threads)
