"""How much work to run at once."""

import warnings
from typing import Any, NamedTuple

import jax

from jaxrtp._models.forest.growing.sampler import Plan, Sampler, largest_block
from jaxrtp._models.forest.smc.sampler import SMC
from jaxrtp._process.problem import StaticShape
from jaxrtp._runtime.devices import memory_budget, memory_error, n_cores

_ACCELERATOR_STEP_WORK = 2.5e8
"""Beyond this much work a step is bound by its bytes, and more jobs at once gain nothing."""

BYTES_PER_VALUE = 20
"""Checking, centring, padding and comparing the rows hold up to five copies of X at once."""

_ACCELERATOR_BYTES_PER_VALUE = 8
"""Those copies are the host's. A card holds the padded rows, and at most one copy."""

_LONG_SECONDS, DEEP_LEVELS = 300, 150


class Layout(NamedTuple):
    """How jobs, each of which grows a block of trees, are spread."""

    devices: tuple[Any, ...]
    batch: int  # jobs vmapped on each device
    threads: int  # chunks under way at once

    @property
    def chunk(self) -> int:
        return len(self.devices) * self.batch


def plan_work(
    sampler: Sampler, shape: StaticShape, devices: list[Any], memory: Any, trees_at_once: int
) -> tuple[Plan, Layout]:
    """Size the blocks and chunks for `memory` bytes on each device, or refuse.

    Neither depends on the number of trees or splits, so that those share compiled programs.
    """
    memory = memory_budget(memory, devices)
    per_value = _ACCELERATOR_BYTES_PER_VALUE if shape.accelerator else BYTES_PER_VALUE
    data = per_value * shape.n_rows * shape.n_features
    plan = sampler.plan(shape, memory - data)
    if (needed := plan.memory + data) > memory:
        remedy = "fewer particles, max_cuts or Layerwise" if isinstance(sampler, SMC) else None
        remedy = remedy or "fewer candidates or a Sparse measure"
        raise memory_error(needed, memory, f"{remedy}, or fewer rows or features")
    fits = memory / needed
    if not shape.accelerator:
        # XLA keeps a small program on one core, and `vmap` makes jobs wait for each other.
        # A host's CPU devices share its cores, and a program for several of them rounds otherwise.
        if all(d.platform == "cpu" and d.process_index == jax.process_index() for d in devices):
            devices = devices[:1]
        return plan, Layout(tuple(devices), 1, int(min(fits, n_cores())) if len(devices) < 2 else 1)
    useful = min(trees_at_once / plan.n_trees, _ACCELERATOR_STEP_WORK / plan.step_work)
    batch = min(fits, useful / len(devices))
    return plan, Layout(tuple(devices), 4 if 4 <= batch < 5 else largest_block(batch), 1)


def warn_if_long(
    sampler: Sampler, shape: StaticShape, plan: Plan, n_jobs: int, max_cuts: Any
) -> None:
    n_steps = min(shape.n_rows // 5, shape.n_rows if max_cuts is None else max_cuts)
    seconds = n_jobs * n_steps * plan.step_work / 1e9
    if isinstance(sampler, SMC) and shape.n_rows > 1000 and seconds > _LONG_SECONDS:
        warnings.warn(
            f"SMC is quadratic in rows, and this fit may take {seconds / 60:,.0f} minutes of "
            "one CPU core. sampler=jaxrtp.Layerwise() suits large data; max_cuts also helps.",
            stacklevel=5,
        )


def warn_if_deep(depth: int) -> None:
    if depth > DEEP_LEVELS:
        warnings.warn(
            f"A tree is {depth} levels deep, which makes fitting and predicting slow: its cuts "
            "peel off a few rows at a time. Try Layerwise(pooled=True) for numbers, a weaker "
            "prior, or max_cuts.",
            stacklevel=5,
        )
