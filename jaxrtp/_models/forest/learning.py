"""Empirical Bayes for a measure's feature weights.

A cut's normal has the density `λ_ω(n) · width(n) / Λ`, so the gradient of the log evidence in
`log ω` is, summed over cuts, the mean of the score `∇ log λ_ω(n)` under the posterior less its
mean under the prior. `Layerwise`'s candidates estimate both: weighted by `width × likelihood` for
one, and by `width` for the other. That is exact for one cut, as candidates grow in number. Deeper
trees use each cut's one-step posterior.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxrtp._models.forest.growing.runner import (
    GrowthConfig,
    Job,
    SharedInputs,
    Task,
    join_chunks,
    run,
    run_traced,
)
from jaxrtp._models.forest.tiled.crediting import Crediting
from jaxrtp._models.forest.tiled.layerwise import table_seeds
from jaxrtp._numerics.arrays import iota, pad_to
from jaxrtp._numerics.backend import array_namespace, is_traced, on_host, to_32_bits
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.status import check_count
from jaxrtp._process.inputs import check_arguments, check_likelihood, check_seed, vetted
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._process.measures.base import Measure, directions_of, weights_of, with_weights
from jaxrtp._process.measures.uniform import UNIFORM
from jaxrtp._process.problem import ForestInputs, Problem, make_problem
from jaxrtp._runtime.devices import in_trace, to_default_device
from jaxrtp._runtime.programs import run_on_device, run_where_stored

_OPTIMIZER = optax.adam(0.6)


def learn_weights(
    key: Array,
    X: Any,
    y: Any,
    *,
    likelihood: Likelihood,
    measure: Measure = UNIFORM,
    optimizer: optax.GradientTransformation | None = None,
    n_steps: int = 12,
    n_trees: int = 10,
    n_candidates: int = 32,
    prior_scale: float = 1.0,
    max_cuts: int | None = None,
    mask: Any = None,
    labelled: Any = None,
    sample_weight: Any = None,
) -> Measure:
    """Return the measure with feature weights that raise the evidence at an infinite budget.

    It climbs the log evidence plus a Gaussian prior on `log ω`, which is centred on the
    measure's own weights. Unless few features stand out, it then moves most of the way back.
    A weight of zero stays zero, and the parts of a `Mixture` get the same weights.
    Arguments not listed are those of `fit`.

    Args:
        optimizer: Any optax optimiser that needs only gradients. None means `optax.adam(0.6)`.
        n_steps: Gradient steps.
        n_trees: Trees grown for each step.
        n_candidates: As in `Layerwise`.
        prior_scale: The prior's standard deviation. Smaller keeps the weights nearer their start.
    """
    model = measure, check_likelihood(likelihood), np.inf, max_cuts
    given = check_arguments(X, y, mask, labelled, sample_weight, *model)
    if not prior_scale > 0:
        raise ValueError(f"prior_scale must be positive, not {prior_scale}.")
    measure, traced = with_weights(given.measure, None), in_trace(key, given)
    work = GrowthConfig.of(Crediting(n_candidates), given, max_cuts, None, None, traced, 1)
    counts = check_count("n_steps", n_steps, 0), check_count("n_trees", n_trees)
    climb = _Climb(work, _OPTIMIZER if optimizer is None else optimizer, *counts)
    arrays = check_seed(key), given if traced else vetted(given, work.home), np.float32(prior_scale)
    if traced:
        return with_weights(measure, jax.jit(_learn, static_argnums=0)(climb, *arrays))
    return with_weights(measure, to_default_device(_learn(climb, *arrays)))


class _Climb(NamedTuple):
    work: GrowthConfig
    optimizer: Any
    n_steps: int
    n_trees: int


def _learn(climb: _Climb, seed: Seed, given: ForestInputs, prior_scale: Any) -> Array:
    """The weights are padded like the features until the end."""
    work, traced = climb.work, is_traced(given)

    def compiled(function: Any, static: Any, *arrays: Any) -> Any:
        if traced:
            return function(*static, *arrays)
        found = run_on_device(function, static, work.home, *arrays)
        return jax.device_get(found) if on_host(given) else found

    problem, start, status = run_where_stored(_begin, (work,), work.home, given)

    def step(index: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        shift, state, measure = carry
        gradient = evidence_gradient(work, climb.n_trees, seed.fold(index), problem, measure)
        arrays = shift, state, measure, gradient, start, prior_scale
        return compiled(_ascend, (climb.optimizer,), *arrays)

    carry = compiled(_first, (climb.optimizer,), with_weights(given.measure, start))
    if traced:
        carry = lax.fori_loop(0, climb.n_steps, step, carry)
    for index in range(0 if traced else climb.n_steps):
        carry = step(index, carry)
    return run_where_stored(
        _hedge, (given.X.shape[1],), work.home, weights_of(carry[2]), start, status
    )


def _begin(work: GrowthConfig, given: ForestInputs) -> tuple[Problem, Array, Array]:
    problem, findings = make_problem(work.shape, given)
    start = weights_of(given.measure)
    start = array_namespace(given).ones(given.X.shape[1], "float32") if start is None else start
    return problem, pad_to(start.astype("float32"), work.shape.n_features), findings.status


def _first(optimizer: Any, measure: Measure) -> tuple[Array, Any, Measure]:
    shift = jnp.zeros_like(weights_of(measure))
    return shift, optimizer.init(shift), measure


def _hedge(n_features: int, weights: Array, start: Array, status: Array) -> Array:
    """Mix the starting weights back in, by the share of them that is in effect still in use.

    Dropping many useless features gains much. Favouring some useful ones over others gains
    little, and makes the trees alike.
    """
    xp = array_namespace(weights, start)
    share = start.sum() / (weights * (weights / xp.where(start > 0, start, 1))).sum()
    return xp.where(status == 0, share * start + (1 - share) * weights, np.nan)[:n_features]


def _ascend(
    optimizer: Any,
    shift: Array,
    state: Any,
    measure: Measure,
    gradient: Array,
    start: Array,
    prior_scale: Array,
) -> tuple[Array, Any, Measure]:
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count with floats
        updates, state = optimizer.update(shift / prior_scale**2 - gradient, state, shift)
    shift = jnp.clip(optax.apply_updates(shift, updates), -20, 20)
    weights = start * jnp.exp(shift)
    return shift, state, with_weights(measure, weights * (start.sum() / weights.sum()))


def evidence_gradient(
    work: GrowthConfig, n_trees: int, seed: Seed, problem: Problem, measure: Measure
) -> Array:
    """Estimate the gradient of the log evidence in the log of a measure's padded weights."""
    firsts, task = work.blocks(0, n_trees), _Gradient()
    arrays = problem, measure, seed, np.array([0, n_trees], np.int32)
    setting = run_where_stored(_weighted, (work,), work.home, *arrays)
    if is_traced(setting):
        jobs = functools.partial(_jobs, jnp.asarray(firsts), measure)
        return run_traced(work, task, setting, jobs, len(firsts)).sum(0) / n_trees
    jobs = functools.partial(_jobs, firsts, jax.device_get(measure))
    chunks = [pages[0] for pages in run(work, task, setting, jobs, len(firsts))]
    return to_32_bits(join_chunks(work, jax.device_get(chunks), len(firsts)).sum(0) / n_trees)


def _weighted(
    work: GrowthConfig, problem: Problem, measure: Measure, seed: Seed, trees: Any
) -> SharedInputs:
    directions = directions_of(measure, problem.directions.support)
    problem = replace(problem, directions=jax.tree.map(to_32_bits, directions))
    return work.setting(problem, seed, trees, np.int32(0), False)


def _jobs(firsts: Any, measure: Measure, indices: Any) -> Job:
    def repeated(leaf: Any) -> Any:
        return array_namespace(leaf).broadcast_to(leaf, (*indices.shape, *leaf.shape))

    return Job(None, firsts[indices], jax.tree.map(repeated, measure))


@dataclass(frozen=True)
class _Gradient(Task):
    """A job gives the gradient summed over its trees."""

    def finish(
        self, work: GrowthConfig, setting: SharedInputs, job: Job, state: Any, page: Array
    ) -> Any:
        credit, real = Crediting.credit(state), iota(work.shape.n_features) >= 0
        seeds = table_seeds(setting.seed.fold(1), len(credit))

        def credited_density(shift: Array) -> Array:
            moved = with_weights(job.extra, weights_of(job.extra) * jnp.exp(shift))
            return (credit * directions_of(moved, real).draw(seeds)[1]).sum()

        return jax.grad(credited_density)(jnp.zeros(len(real), jnp.float32))
