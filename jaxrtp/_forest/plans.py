"""How much work to run at once."""

import warnings
from typing import Any, NamedTuple

import jax

from jaxrtp._forest.sampler import Plan, Sampler, largest_block
from jaxrtp._forest.smc.sampler import SMC
from jaxrtp._process.problem import Shape
from jaxrtp._runtime.devices import device_memory, n_cores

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
