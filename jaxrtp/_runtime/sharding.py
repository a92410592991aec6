"""Spreading jobs over devices and batches, and joining their results in NumPy or JAX."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.types import Array, Device, PyTree, PyTreeT
from jaxrtp._runtime.programs import sharding_on


class Layout(NamedTuple):
    """How jobs are spread. Those that run as one program are a chunk."""

    devices: tuple[Device, ...]
    batch: int
    """Jobs that are vmapped on each device."""
    threads: int = 1
    """Chunks that are under way at once."""

    @property
    def chunk(self) -> int:
        """The number of jobs in a chunk."""
        return len(self.devices) * self.batch

    def shardings(self) -> tuple[Sharding, Sharding]:
        """Return the sharding of what all jobs share, and that of what each job has."""
        if len(self.devices) == 1:
            return sharding_on(self.devices[0]), sharding_on(self.devices[0])
        return NamedSharding(self._mesh, PartitionSpec()), NamedSharding(self._mesh, _BY_JOB)

    @property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), "jobs")

    def chunks(self, n_jobs: int) -> np.ndarray:
        """Return the jobs of each chunk. The last job is repeated to fill the last."""
        size = self.chunk
        jobs = np.minimum(np.arange(-(-n_jobs // size) * size, dtype=np.int32), n_jobs - 1)
        return jobs if size == 1 else jobs.reshape(-1, size)

    def map_chunk(self, function: Callable[..., PyTreeT], shared: PyTree, jobs: PyTree) -> PyTreeT:
        """Map `function(shared, job)` over a chunk. A chunk of one job has no axis for it."""

        def alone(shared: PyTree, jobs: PyTree) -> PyTreeT:
            result = function(shared, jax.tree.map(lambda a: a[0], jobs))
            return jax.tree.map(lambda a: a[None], result)

        if self.chunk == 1:
            return function(shared, jobs)
        local: Callable[..., PyTreeT] = alone if self.batch == 1 else jax.vmap(function, (None, 0))
        if len(self.devices) > 1:
            in_specs = PartitionSpec(), _BY_JOB
            local = jax.shard_map(
                local, mesh=self._mesh, in_specs=in_specs, out_specs=_BY_JOB, check_vma=False
            )
        return local(shared, jobs)

    def join(self, results: list[PyTreeT], n_jobs: int, more_axes: int = 0) -> PyTreeT:
        """Put the results of chunks on one axis of jobs. Each may have more leading axes."""
        n_axes = (self.chunk > 1) + more_axes

        def join_leaves(*parts: Array) -> Array:
            flat = [p.reshape(math.prod(p.shape[:n_axes]), *p.shape[n_axes:]) for p in parts]
            return (array_namespace(parts).concatenate(flat) if flat[1:] else flat[0])[:n_jobs]

        return jax.tree.map(join_leaves, *results)


_BY_JOB = PartitionSpec("jobs")


def useful_devices(devices: Sequence[Device], accelerator: bool) -> tuple[Device, ...]:
    """Return the devices to spread over. One host's CPU devices share its cores, so one does."""
    are_local_cpus = all(
        device.platform == "cpu" and device.process_index == jax.process_index()
        for device in devices
    )
    return tuple(devices[:1] if are_local_cpus and not accelerator else devices)


def put_sharded(tree: PyTreeT, sharding: Sharding) -> PyTreeT:
    """Put arrays on the devices of a sharding, which may span several hosts."""
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)

    # `device_put` would compare the hosts' values, and NaN equals nothing.
    def from_each_host(array: Array) -> Array:
        return jax.make_array_from_callback(
            np.shape(array), sharding, np.asarray(array).__getitem__
        )

    return jax.tree.map(from_each_host, tree)
