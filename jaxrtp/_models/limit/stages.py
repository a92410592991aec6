"""The stages of learning a limit: set up, learn, solve, calibrate. The ends run in NumPy or JAX."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.residuals import ResidualQuantiles, calibrate_std, label_floor
from jaxrtp._calibration.temperature import calibrate_probabilities
from jaxrtp._data.dataset import Dataset
from jaxrtp._data.folds import Folds, ShuffledRows, shuffle
from jaxrtp._data.screening import Screening, is_wide, screen
from jaxrtp._data.warp import Warp, fit_warp
from jaxrtp._models.interface import Fit, Probe
from jaxrtp._models.limit.cells import MAX_EXACT_ROWS, Cells, cell_size
from jaxrtp._models.limit.kernel import Kernel, Map
from jaxrtp._models.limit.learning import (
    Sample,
    choose_noise,
    learn_map,
    over_scale,
    split_sample,
    usual_scale,
)
from jaxrtp._models.limit.limit import FEW_ROWS, Limit, Sizes
from jaxrtp._models.limit.parameters import Candidate
from jaxrtp._models.limit.posterior import solve, standardised_targets
from jaxrtp._models.limit.process import Descent, LearningData, learn_process, prepare_descent
from jaxrtp._models.limit.settings import Settings, with_floats
from jaxrtp._models.queries import padded_likelihood
from jaxrtp._numerics.arrays import along_axis, iota, matmul, pad_to, take, take_each
from jaxrtp._numerics.backend import array_namespace, fetch, on_host, stop_gradient
from jaxrtp._numerics.buckets import feature_bucket, row_bucket
from jaxrtp._numerics.kernels import sum_over
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import TINY
from jaxrtp._numerics.types import Array, Device, required
from jaxrtp._runtime.devices import working_device
from jaxrtp._runtime.programs import Effort, program_on, run_interruptibly, run_where_stored

_GENTLE_POWER = 0.5
"""On a wide table, a feature's factor is its strength, or this power of it if many are strong."""

_WIDE_NOISE, _WIDE_STRETCH = 1e-3, 1.5
"""For classes among thousands of features. There all rows are about as far apart, which acts as
noise and pulls the scores towards the commonest class. A few validation rows would choose worse."""

_MAX_LOW_EFFORT_ROWS = 1024
"""Learning the map is mostly products and factorisations, which the compiler's effort does not
speed up. On more rows, three fits repay the effort that is spent on the rest."""

_PROBE_ROWS, _MAX_PROBES = 1024, 16
"""A probe solves neighbourhoods of so many rows: one for every twice as many, up to a limit."""

_CELL_STREAM, _LEARNING_STREAM = 1, 2
"""The branches of a fit's seed for the tessellation, and for the batches that it learns on."""


def capacity_of(data: Dataset, device: Device | None) -> int:
    """Return the rows to store. Outside a trace, unused ones are dropped if that saves cells."""
    capacity = row_bucket(len(data.y))
    if device is None or capacity <= MAX_EXACT_ROWS:
        return capacity
    return row_bucket(int(np.count_nonzero(fetch(data.mask))))


class _Plan(NamedTuple):
    """The static side of a fit."""

    learned: tuple[str, ...]
    is_wide: bool
    capacity: int
    cell_size: int
    keeps_rows: bool


def learn_limit(
    seed: Seed,
    data: Dataset,
    folds: Folds,
    fixed: Settings,
    learned: tuple[str, ...],
    keeps_rows: bool,
    may_probe: bool = False,
) -> Fit[Limit] | Probe:
    """Learn the settings that are named, solve, and calibrate on the validation rows.

    If it may, and there are rows for several cells, it stops before the solve with a probe.
    """
    device = working_device(data.X, seed, data, fixed)
    capacity = capacity_of(data, device)
    plan = _Plan(
        learned=learned,
        is_wide=is_wide(*data.X.shape) and fixed.warp is None,
        capacity=capacity,
        cell_size=cell_size(capacity, device is None),
        keeps_rows=keeps_rows,
    )
    problem = run_where_stored(_set_up, (plan,), device, seed, data, folds, fixed)

    effort = Effort.LOW if capacity <= _MAX_LOW_EFFORT_ROWS else Effort.USUAL
    solving_effort = Effort.LOW if capacity <= FEW_ROWS else Effort.USUAL
    probes = may_probe and capacity > MAX_EXACT_ROWS and not plan.is_wide
    if device is not None:  # the programs compile side by side
        outcome, descent = program_on(_learn_map, (plan,), device, problem, effort=effort).results
        if descent is not None:
            program_on(learn_process, (learned,), device, descent)
        program_on(
            _probe if probes else _solve, (plan,), device, problem, outcome, effort=solving_effort
        )
    outcome, descent = run_interruptibly(_learn_map, (plan,), device, problem, effort=effort)
    if descent is not None:
        best = run_interruptibly(learn_process, (learned,), device, descent)
        outcome = outcome._replace(best=best)
    new_index, labels = problem.rows.new_index[: len(data.y)], data._replace(groups=None)

    def finish() -> Fit[Limit]:
        fit = run_interruptibly(_solve, (plan,), device, problem, outcome, effort=solving_effort)
        return run_where_stored(
            _finish, (), device, fetch(fit) if on_host(data) else fit, new_index, labels
        )

    if not probes:
        return finish()
    held_out = run_interruptibly(_probe, (plan,), device, problem, outcome)
    held_out, new_index_here, labels_here = jax.device_get(
        (held_out, new_index, data.only_labels())
    )
    held_out = _of_given_rows(held_out, new_index_here, labels_here)
    if data.n_classes:
        _, held_out = calibrate_probabilities(held_out, labels_here)
    return Probe(held_out, finish)


class _Maps(NamedTuple):
    """The map that learning starts from."""

    start: Map
    of_all_rows: Map | None = None
    """On a wide table, the one to keep. `start` is then the one that no validation row shaped."""


class _Problem(NamedTuple):
    """The arrays of a fit, padded."""

    seed: Seed
    rows: ShuffledRows
    maps: _Maps
    fixed: Settings
    is_real: Bool[Array, "features"]
    """False for the features that are padding."""
    real_share: Float[Array, ""]
    """Of the classes, those that are not padding."""


class _Outcome(NamedTuple):
    """The result of learning."""

    best: Candidate
    optimism: Float[Array, ""]
    """As in `Descent`."""


def _set_up(plan: _Plan, seed: Seed, data: Dataset, folds: Folds, fixed: Settings) -> _Problem:
    """Shuffle the rows, find the map to start from, and pad both."""
    rows = shuffle(data, folds).last(plan.capacity)
    xp, data, maps = array_namespace(rows, fixed), rows.data, _first_maps(plan, rows, fixed)
    width = n_features = data.X.shape[1]
    if fixed.map is None and fixed.warp is None and fixed.mondrian is None:
        width = feature_bucket(n_features)
        maps = _Maps._make(each and each.resized(width, width) for each in maps)
    likelihood = padded_likelihood(required(data.likelihood))
    n_targets = data.n_classes or 1
    data = data._replace(X=pad_to(data.X, width, 1), likelihood=likelihood)
    if data.weight_scale is not None and fixed.noise is not None:  # it is for a row of weight 1
        data = data._replace(weight_scale=data.weight_scale._replace(unit=xp.ones((), "float32")))
    return _Problem(
        seed=seed,
        rows=rows._replace(data=data),
        maps=maps,
        fixed=fixed,
        is_real=iota(width, xp=xp) < n_features,
        real_share=xp.asarray(n_targets / (data.n_classes or 1), "float32"),
    )


def _first_maps(plan: _Plan, rows: ShuffledRows, fixed: Settings) -> _Maps:
    xp, data = array_namespace(rows, fixed), rows.data
    if fixed.map is not None:
        return _Maps(as_map(data, fixed.map, fixed.warp))
    if plan.is_wide:
        screenings = screen(data, rows.is_validation), screen(data)
        return _Maps(*(as_map(data, _screened_factors(each)) for each in screenings))
    warp = fit_warp(data.X, data.weight > 0) if fixed.warp is None else fixed.warp
    if fixed.warp is None and "warp" not in plan.learned:
        return _Maps(as_map(data, warp.inverse_std))
    return _Maps(as_map(data, xp.ones_like(warp.centre), warp))


def _screened_factors(screening: Screening) -> Float[Array, "features"]:
    """Return a diagonal map from F statistics. Gradients cannot find ten columns in thousands."""
    strength = screening.strength / (screening.strength.max() + TINY)
    strength = array_namespace(screening).where(
        screening.many_strong, strength**_GENTLE_POWER, strength
    )
    return strength * screening.std.min() / screening.std


def _learn_map(plan: _Plan, problem: _Problem) -> tuple[_Outcome, Descent | None]:
    """Learn the matrix and the noise under oblique cuts alone.

    For numbers, also prepare to learn the whole process from there.
    """
    seed, rows, (start, _), fixed, is_real, _ = lax.stop_gradient(problem)
    data = rows.data.with_status(fixed.status)
    rows, weight, noise = rows._replace(data=data), data.effective_weight, fixed.noise
    if _is_wide_classes(problem) and noise is None:
        noise = jnp.float32(_WIDE_NOISE)
    targets, _, _ = standardised_targets(required(data.likelihood), data.y, weight)
    whole = Sample(X=data.X, targets=targets, weight=weight)
    training, validation = split_sample(rows, whole)
    scale = None if fixed.scale is None else jnp.where(fixed.scale < np.inf, fixed.scale, 1)
    training_Z, validation_Z = (part._replace(X=start(part.X)) for part in (training, validation))
    samples, map = over_scale(training_Z, validation_Z, scale), start
    if "map" in plan.learned and not plan.is_wide:
        matrix, noise = learn_map(*samples, noise)
        map = start._replace(matrix=along_axis(start.matrix, matrix, 0) * matrix)
    elif noise is None:
        noise = choose_noise(*samples)
    first = Candidate(_first_kernel(data, map, fixed), noise)
    if data.n_classes or plan.is_wide:
        return _Outcome(first, optimism=jnp.float32(1)), None
    learning_data = LearningData(
        seed=seed.fold(_LEARNING_STREAM),
        rows=rows,
        whole=whole,
        training=training.head(),
        validation=validation,
        is_real=is_real,
    )
    descent = prepare_descent(plan.learned, learning_data, start, first)
    return _Outcome(descent.first, descent.optimism), descent


def _is_wide_classes(problem: _Problem) -> bool:
    return problem.maps.of_all_rows is not None and problem.rows.data.n_classes is not None


def _solve(plan: _Plan, problem: _Problem, outcome: _Outcome) -> Fit[Limit]:
    """Return the limit before its calibration, and its predictions of the validation rows."""
    (seed, rows, maps, fixed, _, real_share), (best, optimism) = problem, outcome
    data, noise = rows.data.with_status(fixed.status), best.noise
    noise = noise if fixed.noise is None else fixed.noise
    unit = jnp.float32(1) if data.weight_scale is None else data.weight_scale.unit

    def solved(kernel: Kernel, map: Map, position: Array | None) -> tuple[Limit, Predictive | None]:
        limit = replace(
            unsolved(seed, data, _with_fixed(kernel, map, fixed), unit * noise),
            stretch=jnp.float32(_WIDE_STRETCH if _is_wide_classes(problem) else 1),
            learned=plan.learned,
            X=data.X if plan.keeps_rows else None,
            n_learned_rows=(data.weight > 0).sum(dtype="int32") if plan.keeps_rows else None,
        )
        return solve(limit, plan.cell_size, position, real_share)

    limit, held_out = solved(best.kernel, maps.start, rows.position)
    if maps.of_all_rows is not None:
        kernel = lax.stop_gradient(_first_kernel(data, maps.of_all_rows, fixed))
        limit, _ = solved(kernel, maps.of_all_rows, None)
    is_validated = rows.is_validation & (data.weight > 0)
    held_out = lax.stop_gradient(required(held_out)).only_where(is_validated)
    if held_out.mean is not None:
        mean = held_out.mean + (optimism - 1) * (held_out.mean - lax.stop_gradient(data.y))
        held_out = Predictive(mean=mean, std=optimism * required(held_out.std))
    return Fit(replace(limit, residuals=limit.residuals._replace(scale=optimism)), held_out)


def _probe(plan: _Plan, problem: _Problem, outcome: _Outcome) -> Predictive:
    """Predict the validation rows in a few neighbourhoods, which are as dense as cells are."""
    rows = problem.rows
    Z, is_used = outcome.best.kernel.embed(rows.data.X), rows.data.weight > 0

    def around(centre: Array) -> tuple[Array, Predictive]:
        closeness = jnp.where(is_used, -sum_over(jnp.square(Z - centre[None]), 1), -jnp.inf)
        near = jnp.sort(lax.top_k(closeness, _PROBE_ROWS)[1])
        local = rows._replace(
            data=rows.data.map_rows(lambda values: take(values, near)),
            position=take(rows.position, near),
        )
        fit = _solve(plan._replace(cell_size=_PROBE_ROWS), problem._replace(rows=local), outcome)
        return near, fit.held_out

    n_probes = min(math.ceil(len(Z) / (2 * _PROBE_ROWS)), _MAX_PROBES)
    near, held_out = lax.map(around, Z[:: -(rows.n_tail_rows // n_probes)][:n_probes])
    # A row of several neighbourhoods takes its prediction from the last.
    place = jnp.full(len(Z), -1, "int32").at[near.ravel()].max(iota(near.size))
    held_out = jax.tree.map(lambda a: a.reshape(near.size, *a.shape[2:]), held_out)
    return take_each(held_out, jnp.maximum(place, 0)).only_where(place >= 0)


def _with_fixed(kernel: Kernel, start: Map, fixed: Settings) -> Kernel:
    """Put the caller's settings back into a learned kernel, with the gradients that they carry."""
    map, terms = start if fixed.map is not None else kernel.map, kernel.terms
    if fixed.warp is not None:
        map = map._replace(warp=fixed.warp)
    if terms is not None:
        values = {
            "axis_rates": fixed.mondrian,
            "leaf_scale": fixed.leaf_scale,
            "variance": fixed.variance,
        }
        terms = terms._replace(**{name: a for name, a in values.items() if a is not None})
    return Kernel(map=map, scale=kernel.scale if fixed.scale is None else fixed.scale, terms=terms)


def _first_kernel(data: Dataset, map: Map, fixed: Settings) -> Kernel:
    """Return the kernel of a map, with the usual scale and only the terms that are fixed."""
    scale = usual_scale(map(data.X), data.weight > 0) if fixed.scale is None else fixed.scale
    return Kernel(map=map, scale=scale, terms=fixed.terms)


def as_map(data: Dataset, map: Map | Array, warp: Warp | None = None) -> Map:
    """Give a bare matrix its warp, or else an origin among the rows. In NumPy or JAX."""
    if isinstance(map, Map):
        return map
    xp = array_namespace(data, map)
    if warp is not None:
        return Map(warp=warp, origin=xp.zeros_like(warp.centre), matrix=map)
    origin = matmul(data.weight / xp.maximum(data.weight.sum(), TINY), data.X)
    return Map(warp=None, origin=stop_gradient(origin), matrix=map)


def unsolved(seed: Seed, data: Dataset, kernel: Kernel, noise: Float[Array, ""]) -> Limit:
    """Return a limit that holds the rows, for `solve` to fill in."""
    one = jnp.ones((), data.X.dtype)
    residuals = ResidualQuantiles.gaussian(label_floor(data.y, data.weight))
    return Limit(
        map=kernel.map,
        scale=kernel.scale,
        terms=kernel.terms,
        noise=noise,
        likelihood=required(data.likelihood),
        status=data.status,
        seed=jnp.stack(seed.fold(_CELL_STREAM)),
        rows=kernel.embed(data.X),
        y=data.y,
        weight=data.weight,
        weight_scale=data.weight_scale,
        inverse_temperature=one,
        residuals=with_floats(residuals, one.dtype.name),
        stretch=one,
        target_mean=one,
        target_std=one,
        cells=Cells(one, one, one),
        alpha=one,
        solved_log_evidence=one,
    )


def _finish(fit: Fit[Limit], new_index: Int[Array, "rows"], data: Dataset) -> Fit[Limit]:
    """Drop the padding, and calibrate."""
    padded, n_features = fit.model.sizes, data.X.shape[1]
    sizes = Sizes(
        n_features=n_features,
        n_dimensions=padded.n_dimensions - (padded.n_features - n_features),
        n_axes=min(padded.n_axes, n_features),
        n_targets=data.n_classes or 1,
    )
    limit = replace(fit.model.resized(sizes), likelihood=required(data.likelihood))
    held_out, data = _of_given_rows(fit.held_out, new_index, data), stop_gradient(data)
    if data.n_classes:
        inverse_temperature, held_out = calibrate_probabilities(held_out, data)
        return Fit(replace(limit, inverse_temperature=inverse_temperature), held_out)
    residuals, _ = calibrate_std(held_out, data)
    xp, optimism = array_namespace(fit, data), limit.residuals.scale
    # Rows that were learned on may widen the intervals, but cannot narrow them.
    factor = xp.where(optimism > 1, xp.maximum(residuals.scale, 1), residuals.scale)
    limit = replace(limit, residuals=residuals._replace(scale=optimism * factor))
    return Fit(limit, held_out._replace(std=factor * held_out.std))


def _of_given_rows(
    held_out: Predictive, new_index: Int[Array, "rows"], data: Dataset
) -> Predictive:
    """Undo the shuffle and the padding."""
    return take_each(held_out, new_index).of_first_classes(data.n_classes).only_where(data.mask)
