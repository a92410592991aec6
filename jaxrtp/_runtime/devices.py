"""Where work runs, and where its results go."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax

from jaxrtp._numerics.backend import is_traced, on_host
from jaxrtp._numerics.types import Array, Device, PyTree, PyTreeT
from jaxrtp._runtime.forks import refuse_a_forked_child

_UNKNOWN_CARD_BYTES, _UNKNOWN_HOST_BYTES = 8 * 2**30, 16 * 2**30
"""The memory that is assumed of a card, and of a host, that do not report theirs."""


def in_trace(*arguments: PyTree) -> bool:
    """Say whether we run under `jit` or `vmap`, even on arguments that are all constant."""
    refuse_a_forked_child()
    return is_traced(arguments, jax.device_put(0))


def n_cores() -> int:
    """Return the number of CPU cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def is_accelerator(device: Device | None) -> bool:
    """Say which layout a device gets. None, as under a trace, stands for the default device."""
    device = device or default_devices()[0]
    layout = os.environ.get("JAXRTP_LAYOUT")
    if layout and layout not in ("cpu", "accelerator"):
        raise ValueError(f"JAXRTP_LAYOUT is {layout!r}, but must be 'cpu' or 'accelerator'.")
    return layout == "accelerator" if layout else device.platform != "cpu"


def _committed_devices(array: object) -> list[Device]:
    if not isinstance(array, jax.Array) or is_traced(array) or not array.committed:
        return []
    return sorted(array.sharding.addressable_devices, key=lambda device: device.id)


def default_devices(data: object = None, model: object = None) -> list[Device]:
    """Return the data's devices, or `jax.default_device`, or the model's, or all of this host's."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(chosen, str):
        return _committed_devices(data) or jax.local_devices(backend=chosen)
    named = [] if chosen is None else [chosen]
    return _committed_devices(data) or named or _committed_devices(model) or jax.local_devices()


def check_devices(devices: Sequence[Device] | None, X: Array, traced: bool) -> list[Device]:
    """Return a caller's devices, or else the default ones. A trace gets only the first."""
    if devices is None:
        return default_devices(X)[: 1 if traced else None]
    if not isinstance(devices, list | tuple) or not devices:
        raise TypeError(f"devices must be a list such as jax.devices(), not {devices!r}.")
    return list(devices)


def device_memory(device: Device) -> int:
    """Return the default budget in bytes: half of what the device, or the host, has."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit * 2 // 3  # JAX's pool is three quarters of a card
    if device.platform != "cpu":
        return _UNKNOWN_CARD_BYTES // 2
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        total = _UNKNOWN_HOST_BYTES
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and container.read_text().strip().isdigit():
        total = min(total, int(container.read_text()))
    return total // 2


def memory_budget(memory: float | None, devices: Sequence[Device]) -> float:
    """Return a caller's budget in bytes, or else that of this host's first device."""
    if memory is None:
        return device_memory(next(d for d in devices if d.process_index == jax.process_index()))
    if isinstance(memory, str) or not memory > 0:
        raise ValueError(f"memory must be a positive number of bytes, not {memory!r}.")
    return memory


def memory_error(needed: float, memory: float, remedy: str) -> MemoryError:
    """Return the error for a fit that cannot be made small enough."""

    def size(n_bytes: float) -> str:
        return f"{n_bytes / 10**9:.3g} GB" if n_bytes >= 10**8 else f"{n_bytes / 10**6:.3g} MB"

    return MemoryError(
        f"The least part of this fit needs about {size(needed)}, and the memory budget is "
        f"{size(memory)}. Use {remedy}, or raise `memory`."
    )


@contextlib.contextmanager
def as_memory_error() -> Iterator[None]:
    """Raise a MemoryError when a device runs out of memory, as the host does."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        remedy = "Use fewer rows or features, or a lower `memory`."
        raise MemoryError(f"The device ran out of memory. {remedy} ({error})") from error


def to_default_device(tree: PyTreeT, beside: Array | None = None) -> PyTreeT:
    """Put results of NumPy's work on the default device, or on that of another array."""
    if is_traced(tree) or not any(map(on_host, jax.tree.leaves(tree))):
        return tree
    device = default_devices(None, beside)[0]
    return jax.device_put(tree, None if device == default_devices()[0] else device)


def working_device(X: PyTree, *others: PyTree, model: Array | None = None) -> Device | None:
    """Return the device to take X to, or None under a trace. `model` is any array of a model."""
    return None if in_trace(X, others, model) else default_devices(X, model)[0]
