"""Choosing devices, and how much work to run at once."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxrtp._core.backend import is_traced
from jaxrtp._forest.sampler import Plan, Sampler, largest_block
from jaxrtp._forest.smc.sampler import SMC
from jaxrtp._process.problem import Shape
from jaxrtp._runtime.forks import refuse_a_forked_child

_ACCELERATOR_STEP_WORK = 2.5e8
"""Beyond this much work a step is bound by its bytes, and more jobs at once gain nothing."""

BYTES_PER_VALUE = 20
"""Checking, centring, padding and comparing the rows hold up to five copies of X at once."""

_LONG_SECONDS = 300


class Layout(NamedTuple):
    """How jobs, each of which grows a block of trees, are spread."""

    devices: tuple[Any, ...]
    batch: int  # jobs vmapped on each device
    threads: int  # chunks under way at once

    @property
    def chunk(self) -> int:
        return len(self.devices) * self.batch


def in_trace(*arguments: Any) -> bool:
    """Say whether we run under `jit` or `vmap`, even on arguments that are all constant."""
    refuse_a_forked_child()
    return is_traced(arguments, jax.device_put(0))


def n_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def is_accelerator(device: Any) -> bool:
    """Say which layout a device gets."""
    layout = os.environ.get("JAXRTP_LAYOUT")
    if layout and layout not in ("cpu", "accelerator"):
        raise ValueError(f"JAXRTP_LAYOUT is {layout!r}, but must be 'cpu' or 'accelerator'.")
    return layout == "accelerator" if layout else device.platform != "cpu"


def _committed_devices(array: Any) -> list[Any]:
    if not isinstance(array, jax.Array) or is_traced(array) or not array.committed:
        return []
    return sorted(array.sharding.addressable_devices, key=lambda device: device.id)


def default_devices(data: Any = None, model: Any = None) -> list[Any]:
    """Return the data's devices, or `jax.default_device`, or the model's, or all of this host's."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, str):
        return _committed_devices(data) or jax.local_devices(backend=chosen)
    named = [] if chosen is None else [chosen]
    return _committed_devices(data) or named or _committed_devices(model) or jax.local_devices()


def check_devices(devices: Sequence[Any] | None, X: Any, traced: bool) -> list[Any]:
    if devices is None:
        return default_devices(X)[: 1 if traced else None]
    if not isinstance(devices, list | tuple) or not devices:
        raise TypeError(f"devices must be a list such as jax.devices(), not {devices!r}.")
    return list(devices)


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


def plan_work(
    sampler: Sampler, shape: Shape, devices: list[Any], memory: Any, trees_at_once: int
) -> tuple[Plan, Layout]:
    """Size the blocks and chunks for `memory` bytes on each device, or refuse.

    Neither depends on the number of trees or splits, so that those share compiled programs.
    """
    if memory is None:
        memory = device_memory(next(d for d in devices if d.process_index == jax.process_index()))
    elif isinstance(memory, str) or not memory > 0:
        raise ValueError(f"memory must be a positive number of bytes, not {memory!r}.")
    data = BYTES_PER_VALUE * shape.n_rows * shape.n_features
    plan = sampler.plan(shape, memory - data)
    if (needed := plan.memory + data) > memory:
        raise MemoryError(
            f"The least part of this fit needs about {_size(needed)}, and the memory budget is "
            f"{_size(memory)}. Use Layerwise or fewer particles or candidates, set max_cuts, take "
            "a Sparse measure or fewer rows, or raise `memory`."
        )
    fits = memory / needed
    if not shape.accelerator:
        # XLA keeps a small program on one core, and `vmap` makes jobs wait for each other.
        return plan, Layout(tuple(devices), 1, int(min(fits, n_cores())) if len(devices) < 2 else 1)
    useful = min(trees_at_once / plan.n_trees, _ACCELERATOR_STEP_WORK / plan.step_work)
    batch = min(fits, useful / len(devices))
    return plan, Layout(tuple(devices), 4 if 4 <= batch < 5 else largest_block(batch), 1)


def warn_if_long(sampler: Sampler, shape: Shape, plan: Plan, n_jobs: int, max_cuts: Any) -> None:
    n_steps = min(shape.n_rows // 5, shape.n_rows if max_cuts is None else max_cuts)
    seconds = n_jobs * n_steps * plan.step_work / 1e9
    if isinstance(sampler, SMC) and shape.n_rows > 1000 and seconds > _LONG_SECONDS:
        warnings.warn(
            f"SMC is quadratic in rows, and this fit may take {seconds / 60:,.0f} minutes of "
            "one CPU core. sampler=jaxrtp.Layerwise() suits large data; max_cuts also helps.",
            stacklevel=5,
        )


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:.3g} GB" if n_bytes >= 1e8 else f"{n_bytes / 1e6:.3g} MB"
