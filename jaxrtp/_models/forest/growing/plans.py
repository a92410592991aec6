"""How many trees to grow at once."""

from collections.abc import Sequence

from jaxrtp._models.forest.growing.problem import StaticShape
from jaxrtp._models.forest.growing.sampler import Plan, Sampler, largest_block
from jaxrtp._models.forest.smc.sampler import SMC
from jaxrtp._numerics.types import Device
from jaxrtp._runtime.devices import memory_budget, memory_error, n_cores
from jaxrtp._runtime.sharding import Layout, useful_devices
from jaxrtp._runtime.warning_filters import warn_caller

NANOSECOND = 1e-9
"""In seconds. A plan's work is counted in the nanoseconds that one CPU core takes."""

_ACCELERATOR_STEP_WORK = 2.5e8
"""Beyond this much work a step is bound by its bytes, and more jobs at once gain nothing."""

BYTES_PER_VALUE = 20
"""Checking, centring, padding and comparing the rows hold up to five copies of X at once."""

_ACCELERATOR_BYTES_PER_VALUE = 8
"""Those copies are the host's. A card holds the padded rows, and at most one copy."""

_LONG_SECONDS, _MANY_SMC_ROWS = 300, 1000
"""SMC warns if it expects to take longer on more rows, where another sampler would do."""

_ROWS_PER_CUT = 5
"""A guess at the size of an SMC tree, for that warning."""

DEEP_LEVELS = 150
"""A fit warns if a tree is deeper. A balanced tree of a million rows has 20 levels."""


def plan_work(
    sampler: Sampler,
    shape: StaticShape,
    devices: Sequence[Device],
    memory: float | None,
    trees_at_once: int,
) -> tuple[Plan, Layout]:
    """Size the blocks and chunks for `memory` bytes on each device, or raise a MemoryError.

    Neither depends on the number of trees or splits, so that those share compiled programs.
    """
    memory = memory_budget(memory, devices)
    devices = useful_devices(devices, shape.accelerator)
    per_value = _ACCELERATOR_BYTES_PER_VALUE if shape.accelerator else BYTES_PER_VALUE
    data_bytes = per_value * shape.n_rows * shape.n_features
    plan = sampler.plan(shape, memory - data_bytes)
    if (needed := plan.memory + data_bytes) > memory:
        remedy = "fewer particles, max_cuts or Layerwise" if isinstance(sampler, SMC) else None
        remedy = remedy or "fewer candidates or a Sparse measure"
        raise memory_error(needed, memory, f"{remedy}, or fewer rows or features")
    jobs_that_fit = memory / needed
    if not shape.accelerator:
        # XLA keeps a small program on one core, and `vmap` makes jobs wait for each other.
        threads = int(min(jobs_that_fit, n_cores())) if len(devices) == 1 else 1
        return plan, Layout(devices, batch=1, threads=threads)
    useful_jobs = min(trees_at_once / plan.n_trees, _ACCELERATOR_STEP_WORK / plan.step_work)
    batch = min(jobs_that_fit, useful_jobs / len(devices))
    return plan, Layout(devices, batch=4 if int(batch) == 4 else largest_block(batch))


def warn_if_long(
    sampler: Sampler, shape: StaticShape, plan: Plan, n_jobs: int, max_cuts: int | None
) -> None:
    """Warn before a run of SMC that would take many minutes."""
    n_steps = min(shape.n_rows // _ROWS_PER_CUT, shape.n_rows if max_cuts is None else max_cuts)
    seconds = n_jobs * n_steps * plan.step_work * NANOSECOND
    if isinstance(sampler, SMC) and shape.n_rows > _MANY_SMC_ROWS and seconds > _LONG_SECONDS:
        warn_caller(
            f"SMC is quadratic in rows, and this fit may take {seconds / 60:,.0f} minutes of "
            "one CPU core. sampler=jaxrtp.Layerwise() suits large data; max_cuts also helps."
        )


def warn_if_deep(depth: int) -> None:
    """Warn of a tree whose depth makes it slow."""
    if depth > DEEP_LEVELS:
        warn_caller(
            f"A tree is {depth} levels deep, which makes fitting and predicting slow: its cuts "
            "peel off a few rows at a time. Try Layerwise(pooled=True) for numbers, a weaker "
            "prior, or max_cuts."
        )
