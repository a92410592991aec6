"""Choosing devices, and how much work to run at once."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxrtp._steps.inputs import is_traced


class Layout(NamedTuple):
    """How jobs are spread."""

    devices: tuple[Any, ...]
    batch: int  # jobs vmapped on each device
    threads: int  # chunks under way at once

    @property
    def chunk(self) -> int:
        return len(self.devices) * self.batch


def in_trace(*arguments: Any) -> bool:
    """Say whether we run under `jit` or `vmap`, even on arguments that are all constant."""
    return is_traced(arguments, jax.device_put(0))


def n_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def default_devices() -> list[Any]:
    """Return the device that `jax.default_device` names, or else all of this host's."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def device_memory(device: Any) -> int:
    """Return the default budget in bytes: half of what the device, or the host, has."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit // 2
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        total = 16 * 2**30
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and container.read_text().strip().isdigit():
        total = min(total, int(container.read_text()))
    return total // 2


def plan(n_jobs: int, job_bytes: int, memory: Any, devices: Sequence[Any] | None) -> Layout:
    """Run as many jobs at once as fit in `memory` bytes on each device, or refuse."""
    if devices is None:
        devices = default_devices()[:n_jobs]
    elif not isinstance(devices, list | tuple) or not devices:
        raise TypeError(f"devices must be a list such as jax.devices(), not {devices!r}.")
    if memory is None:
        local = [device for device in devices if device.process_index == jax.process_index()]
        memory = device_memory(local[0])
    elif isinstance(memory, str) or not memory > 0:
        raise ValueError(f"memory must be a positive number of bytes, not {memory!r}.")
    if job_bytes > memory:
        raise MemoryError(
            f"The least part of this fit needs about {_size(job_bytes)}, and the memory budget is "
            f"{_size(memory)}. Use Layerwise or fewer particles or candidates, set max_cuts, take "
            "a Sparse measure or fewer rows, or raise `memory`."
        )
    fits = int(min(n_jobs, memory // job_bytes))
    if devices[0].platform == "cpu":
        # XLA keeps a small program on one core, and `vmap` makes jobs wait for each other.
        return Layout(tuple(devices), 1, min(fits, n_cores()) if len(devices) == 1 else 1)
    n_chunks = -(-n_jobs // (fits * len(devices)))
    return Layout(tuple(devices), -(-n_jobs // (n_chunks * len(devices))), 1)


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:.3g} GB" if n_bytes >= 1e8 else f"{n_bytes / 1e6:.3g} MB"
