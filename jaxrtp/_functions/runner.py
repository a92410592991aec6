"""Running jobs, each of which grows one block of trees.

Under a trace, the jobs are one `lax.map`. Otherwise three compiled programs (start, advance and
finish) run from a Python loop, a chunk of jobs and a slice of steps at a time. Only a flag and a
count come back to the host on the way.
"""

import abc
import functools
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

from jaxrtp._functions.resources import Layout
from jaxrtp._functions.waiting import in_threads
from jaxrtp._steps.forest import Forest, with_input_status
from jaxrtp._steps.problem import Problem, sanitise
from jaxrtp._steps.samplers.base import Sampler, Shape
from jaxrtp._steps.seeds import Seed

SLICE_SECONDS = 0.3

MOST_UNTRIMMED_ROWS = 1024
"""Up to this many rows a forest has room for all possible cuts, so its shape ignores the data."""


@dataclass(frozen=True)
class Task(abc.ABC):
    """What each job does. `shared` is common to all jobs, and `job` is its own."""

    sampler: Sampler
    shape: Shape

    @abc.abstractmethod
    def block(self, shared: Any, job: Any) -> tuple[Seed, Problem, Array]:
        """Return the block's seed, its problem and which of its trees are wanted."""

    def result(self, shared: Any, job: Any, forest: Forest) -> Any:
        return forest

    def start(self, shared: Any, job: Any) -> tuple[Any, Any]:
        seed, problem, wanted = self.block(shared, job)
        problem, status = sanitise(problem)
        context, state = self.sampler._start(seed, problem, self.shape, wanted)
        return (context, status), state

    def advance(self, context: Any, state: Any, n_steps: Array) -> Any:
        return lax.while_loop(
            lambda carry: ~carry[0].done & (carry[1] > 0),
            lambda carry: (self.sampler._advance(context[0], carry[0], self.shape), carry[1] - 1),
            (state, n_steps),
        )[0]

    def finish(self, shared: Any, job: Any, context: Any, state: Any, capacity: int) -> Any:
        forest = self.sampler._finish(context[0], state, self.shape, capacity)
        return self.result(shared, job, with_input_status(forest, context[1]))

    def capacity(self, needed: int) -> int:
        """Round the room for cuts up to one of a few sizes."""
        if self.shape.n_rows <= MOST_UNTRIMMED_ROWS:
            return self.shape.n_rows
        return min(self.shape.n_rows, max(256, 2 ** (needed - 1).bit_length()))


def run(
    task: Task,
    shared: Any,
    jobs: Callable[[Any], Any],
    n_jobs: int,
    layout: Layout,
    traced: bool,
    label: str | None,
) -> list[Any]:
    """Return results stacked on a first axis, in chunks. `jobs(indices)` gives the jobs' arrays.

    The last job is repeated to fill the last chunk. Outside a trace, results are NumPy arrays.
    """
    indices = np.arange(-(-n_jobs // layout.chunk) * layout.chunk, dtype=np.int32)
    chunks = np.minimum(indices, n_jobs - 1).reshape(-1, layout.chunk)
    if traced:
        return [_run_traced(task, layout._replace(threads=1), shared, jobs(chunks))]

    everywhere, spread = _shardings(layout)
    shared = jax.device_put(shared, everywhere)
    leaves, structure = jax.tree.flatten((shared, jobs(chunks[0])))
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    programs = _programs(task, layout._replace(threads=1), structure, types)
    work = task.sampler._cost(task.shape).step_work * layout.batch

    def run_chunk(indices: np.ndarray, stop: threading.Event) -> Any:
        job = jax.device_put(jobs(indices), spread)
        context, state = programs.start.result()(shared, job)
        n_steps, advance = max(1.0, SLICE_SECONDS * 1e9 / work), programs.advance.result()
        while not stop.is_set():
            began = time.monotonic()
            state, news = advance(context, state, np.int32(n_steps))
            done, needed = jax.device_get(news)
            if done:
                finish = programs.finish(task.capacity(int(needed))).result()
                return jax.block_until_ready(finish(shared, job, context, state))
            if jax.process_count() == 1:  # hosts must pass equal arguments
                n_steps = max(1.0, n_steps * min(2, SLICE_SECONDS / (time.monotonic() - began)))
        return None

    return jax.device_get(in_threads(run_chunk, list(chunks), layout.threads, label))


def _shardings(layout: Layout) -> tuple[Any, Any]:
    """Return the shardings of what is shared and of what each job has."""
    if len(layout.devices) == 1:
        return (SingleDeviceSharding(layout.devices[0]),) * 2
    mesh = Mesh(np.array(layout.devices), "jobs")
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("jobs"))


def _over_chunk(function: Callable[..., Any], layout: Layout, axes: tuple[Any, ...]) -> Any:
    """Map a job's function over a chunk. An axis is 0, or None for what is shared."""

    def alone(*arguments: Any) -> Any:
        own = [
            argument if axis is None else jax.tree.map(lambda a: a[0], argument)
            for argument, axis in zip(arguments, axes, strict=True)
        ]
        return jax.tree.map(lambda a: a[None], function(*own))

    # Without `vmap`, a `cond` skips its other branch and a loop copies nothing.
    local = alone if layout.batch == 1 else jax.vmap(function, axes)
    if len(layout.devices) == 1:
        return local
    everywhere, spread = _shardings(layout)
    specs = tuple(everywhere.spec if axis is None else spread.spec for axis in axes)
    return jax.shard_map(
        local, mesh=spread.mesh, in_specs=specs, out_specs=spread.spec, check_vma=False
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_traced(task: Task, layout: Layout, shared: Any, jobs: Any) -> Any:
    def whole(shared: Any, job: Any) -> Any:
        context, state = task.start(shared, job)
        state = task.advance(context, state, jnp.int32(2**31 - 1))
        return task.finish(shared, job, context, state, task.shape.n_rows)

    chunk = _over_chunk(whole, layout, (None, 0))
    results = lax.map(lambda job: chunk(shared, job), jobs)
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), results)


class _Programs:
    """A task's programs, compiled side by side while the next is traced."""

    def __init__(self, task: Task, layout: Layout, shared: Any, job: Any) -> None:
        self._task, self._layout, self._lock = task, layout, threading.Lock()
        self._finishes: dict[int, Future[Any]] = {}
        everywhere, spread = _shardings(layout)
        shared, job = _placed(shared, everywhere), _placed(job, spread)
        start = jax.jit(_over_chunk(task.start, layout, (None, 0)), out_shardings=spread)
        context, state = _placed(start.eval_shape(shared, job), spread)
        self._arguments = shared, job, context, state

        def advance(context: Any, state: Any, n_steps: Array) -> Any:
            state = _over_chunk(task.advance, layout, (0, 0, None))(context, state, n_steps)
            return state, (state.done.all(), state.capacity.max())

        n_steps = _placed(np.int32(0), everywhere)
        donating = jax.jit(advance, donate_argnums=1, out_shardings=(spread, everywhere))
        self.advance = _compile(donating, context, state, n_steps)
        self.start = _compile(start, shared, job)
        if task.capacity(1) == task.capacity(task.shape.most_cuts):
            self.finish(task.capacity(1))

    def finish(self, capacity: int) -> Future[Any]:
        with self._lock:
            if capacity not in self._finishes:
                finish = functools.partial(self._task.finish, capacity=capacity)
                finish = _over_chunk(finish, self._layout, (None, 0, 0, 0))
                program = jax.jit(finish, out_shardings=_shardings(self._layout)[0])
                self._finishes[capacity] = _compile(program, *self._arguments)
            return self._finishes[capacity]


@functools.lru_cache(maxsize=64)
def _programs(task: Task, layout: Layout, structure: Any, types: tuple[Any, ...]) -> _Programs:
    shared, job = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*pair) for pair in types])
    return _Programs(task, layout, shared, job)


def _placed(tree: Any, sharding: Any) -> Any:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), tree)


def _compile(program: Any, *arguments: Any) -> Future[Any]:
    pool = ThreadPoolExecutor(1, "jaxrtp-compile")
    future = pool.submit(program.lower(*arguments).compile)
    pool.shutdown(wait=False)
    return future
