"""Empirical Bayes for a measure's feature weights.

A cut's normal has the density `λ_ω(n) · width(n) / Λ`, so the gradient of the log evidence in
`log ω` is, summed over cuts, the mean of the score `∇ log λ_ω(n)` under the posterior less its
mean under the prior. `Layerwise`'s candidates estimate both: weighted by `width × likelihood` for
one, and by `width` for the other. That is exact for one cut, as candidates grow in number. Deeper
trees use each cut's one-step posterior.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxrtp._functions.fitting import Fit, plan_blocks
from jaxrtp._functions.resources import in_trace
from jaxrtp._functions.runner import run
from jaxrtp._steps.arrays import WORD, namespace
from jaxrtp._steps.inputs import check_key, check_likelihood, make_problem, padded
from jaxrtp._steps.likelihoods.base import Likelihood
from jaxrtp._steps.measures.base import Measure
from jaxrtp._steps.measures.uniform import UNIFORM
from jaxrtp._steps.problem import Problem
from jaxrtp._steps.samplers.base import Cost, Shape
from jaxrtp._steps.samplers.tiled.engine import Growth
from jaxrtp._steps.samplers.tiled.layerwise import Layerwise
from jaxrtp._steps.seeds import Seed
from jaxrtp._steps.status import check_count

_TREES_IN_A_BLOCK = 5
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
    problem = make_problem(
        X,
        y,
        likelihood=check_likelihood(likelihood),
        measure=measure,
        budget=np.inf,
        mask=mask,
        labelled=labelled,
        sample_weight=sample_weight,
    )
    if not prior_scale > 0:
        raise ValueError(f"prior_scale must be positive, not {prior_scale}.")
    problem, key, n_features = padded(problem), check_key(key), problem.X.shape[1]
    start = problem.measure._given_weights()
    start = np.ones(n_features, np.float32) if start is None else start
    optimizer = _OPTIMIZER if optimizer is None else optimizer
    options = check_count("n_trees", n_trees), n_candidates, max_cuts

    def step(index: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        shift, state, weights = carry
        current = problem._replace(measure=problem.measure._with_weights(weights))
        gradient = evidence_gradient(key, index, current, *options)
        return _ascend(optimizer, shift, state, gradient, start, np.float32(prior_scale))

    shift = np.zeros(n_features, np.float32)
    carry = shift, optimizer.init(shift), start
    if in_trace(key, problem):
        carry = lax.fori_loop(0, check_count("n_steps", n_steps, 0), step, carry)
    else:
        for index in range(check_count("n_steps", n_steps, 0)):
            carry = step(index, carry)
    return problem.measure._with_weights(_hedge(carry[2], start))


@jax.jit
def _hedge(weights: Array, start: Array) -> Array:
    """Mix the starting weights back in, by the share of them that is in effect still in use.

    Dropping many useless features gains much. Favouring some useful ones over others gains
    little, and makes the trees alike.
    """
    share = start.sum() / (weights * (weights / jnp.where(start > 0, start, 1))).sum()
    return share * start + (1 - share) * weights


@functools.partial(jax.jit, static_argnums=0)
def _ascend(
    optimizer: Any, shift: Array, state: Any, gradient: Array, start: Array, prior_scale: Array
) -> tuple[Array, Any, Array]:
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count with floats
        updates, state = optimizer.update(shift / prior_scale**2 - gradient, state, shift)
    shift = jnp.clip(optax.apply_updates(shift, updates), -20, 20)
    weights = start * jnp.exp(shift)
    return shift, state, weights * (start.sum() / weights.sum())


def evidence_gradient(
    key: Array, step: Any, problem: Problem, n_trees: int, n_candidates: int, max_cuts: int | None
) -> Array:
    """Estimate the gradient of the log evidence in the log weights, from `n_trees` trees."""
    task = Gradient(_Crediting(n_candidates), Shape.of(problem, max_cuts))
    n_blocks = -(-n_trees // task.sampler._cost(task.shape).n_trees)
    shared = key, problem, np.array([0, n_trees], np.int32)
    traced = in_trace(shared, step)
    layout = plan_blocks(task, n_blocks, None, None, traced)
    chunks = run(task, shared, lambda i: (step + 0 * i, i), n_blocks, layout, traced, None)
    return namespace(chunks).concatenate(chunks)[:n_blocks].sum(0) / n_trees


class _Credited(NamedTuple):
    growth: Growth
    credit: Array  # (n_normals,) int32, in units of `_Crediting.unit`: posterior less prior mass

    @property
    def done(self) -> Array:
        return self.growth.done

    @property
    def capacity(self) -> Array:
        return self.growth.capacity


@dataclass(frozen=True)
class _Crediting(Layerwise):
    """Grows trees as `Layerwise` does, and keeps each normal's part in the gradient."""

    unit = 2.0**-14

    def _table_size(self, shape: Shape) -> int:
        return min(super()._table_size(shape), max(1024, 8 * shape.n_features, 8 * self._tries()))

    def _n_tiles(self, shape: Shape) -> int:
        return max(shape.n_rows // WORD + 1, super()._n_tiles(shape) // 4)

    def _cost(self, shape: Shape) -> Cost:
        cost = super()._cost(shape)
        return cost._replace(n_trees=min(cost.n_trees, _TREES_IN_A_BLOCK))

    def _start(self, seed: Seed, problem: Problem, shape: Shape, wanted: Array) -> tuple[Any, Any]:
        context, growth = super()._start(seed, problem, shape, wanted)
        return context, _Credited(growth, jnp.zeros(self._table_size(shape), jnp.int32))

    def _advance(self, context: Any, state: Any, shape: Shape) -> Any:
        tiles, seed = self._next_batch(context, state.growth, shape)
        candidates = self._candidates(context, tiles, seed)
        choice = self._pick(context, tiles, seed, candidates)
        prior = candidates.width / candidates.width.sum(1, keepdims=True)
        gain = jax.nn.softmax(candidates.score, 1) - prior
        gain = jnp.where((choice.found & (tiles.cells.size > 0))[:, None], gain, 0)
        credit = state.credit.at[candidates.normal].add(jnp.round(gain / self.unit).astype("int32"))
        return _Credited(self._cut(context, state.growth, shape, tiles, choice), credit)


@dataclass(frozen=True)
class Gradient(Fit):
    """A job is a step and a block, and gives the gradient summed over the block's trees."""

    def block(self, shared: Any, job: Any) -> tuple[Seed, Problem, Array]:
        seed, problem, wanted = super().block(shared, job[1])
        return seed.fold(job[0]), problem, wanted

    def capacity(self, needed: int) -> int:
        return 0

    def finish(self, shared: Any, job: Any, context: Any, state: Any, capacity: int) -> Any:
        (context, status), credit = context, state.credit.astype(jnp.float32) * _Crediting.unit
        measure, seeds = context.problem.measure, context.table_seeds(len(credit))

        def credited_density(shift: Array) -> Array:
            moved = measure._with_weights(measure._given_weights() * jnp.exp(shift))
            return (credit * moved._directions(len(shift)).draw(seeds)[1]).sum()

        gradient = jax.grad(credited_density)(jnp.zeros(self.shape.n_features, jnp.float32))
        return jnp.where(status == 0, gradient, jnp.nan)
