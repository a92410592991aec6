"""The `SMC` sampler, and its public `init`, `step` and `finish`."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrtp._steps.forest import Forest, with_input_status
from jaxrtp._steps.inputs import check_key, check_likelihood, make_problem, padded
from jaxrtp._steps.likelihoods.base import Likelihood
from jaxrtp._steps.measures.base import Measure
from jaxrtp._steps.measures.uniform import UNIFORM
from jaxrtp._steps.problem import Problem, sanitise
from jaxrtp._steps.samplers.base import Cost, Sampler, Shape
from jaxrtp._steps.samplers.smc import algorithm
from jaxrtp._steps.samplers.smc.bounded import queue_size
from jaxrtp._steps.samplers.smc.cells import numbers
from jaxrtp._steps.samplers.smc.pooled import pool_shape
from jaxrtp._steps.samplers.smc.replay import build_forest
from jaxrtp._steps.samplers.smc.state import Context, Particles
from jaxrtp._steps.seeds import Seed
from jaxrtp._steps.status import check_count


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SMCState:
    """A run between steps; a pytree of fixed shapes."""

    _context: Context
    _particles: Particles
    _status: Array
    _n_rows: int = field(metadata={"static": True})

    @property
    def done(self) -> Array:
        """() bool: whether every tree is finished."""
        return self._particles.done

    @property
    def log_weights(self) -> Array:
        """(n_trees, n_particles): from each tree's latest step."""
        return self._particles.log_weight

    @property
    def log_evidence(self) -> Array:
        """(n_trees,): the estimate so far."""
        return self._particles.log_evidence

    @property
    def n_cuts(self) -> Array:
        """(n_trees, n_particles) int32."""
        return self._particles.cells.n_cuts.reshape(self.log_weights.shape)

    @property
    def assignments(self) -> Array:
        """(n_trees, n_particles, n_rows) int32: equal for rows in one cell; -1 if masked."""
        number = numbers(self._particles.cells.planes)
        number = jnp.where(self._context.problem.mask[:, None], number, -1)
        return number[: self._n_rows].T.reshape(*self.log_weights.shape, -1)


class SMCInfo(NamedTuple):
    """What a step did."""

    ancestors: Array  # (n_trees, n_particles) int32: within each tree
    ess: Array  # (n_trees,): of the new weights; NaN for a tree that was finished
    log_evidence_increment: Array  # (n_trees,)


@jax.tree_util.register_static
@dataclass(frozen=True)
class SMC(Sampler):
    """The paper's sampler: each tree is the heaviest particle of a run of its own.

    Its cost is quadratic in rows, unless `max_cuts` or a budget limits it.

    Args:
        n_particles: Particles in each tree's run.
        rates: "exact" cuts a cell at its true rate, by Poisson thinning. "ball" takes half the
            cell's diameter as its rate, as the authors' program does.
    """

    n_particles: int = 100
    rates: Literal["exact", "ball"] = "exact"

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_particles", check_count("n_particles", self.n_particles))
        if self.rates not in ("exact", "ball"):
            raise ValueError(f"rates must be 'exact' or 'ball', not {self.rates!r}.")

    def init(
        self,
        key: Array,
        X: Any,
        y: Any,
        *,
        likelihood: Likelihood,
        measure: Measure = UNIFORM,
        n_trees: int = 1,
        budget: Any = math.inf,
        max_cuts: int | None = None,
        mask: Any = None,
        labelled: Any = None,
        sample_weight: Any = None,
    ) -> SMCState:
        """Start `n_trees` runs with uncut particles. The arguments are those of `fit`."""
        problem = make_problem(
            X,
            y,
            likelihood=check_likelihood(likelihood),
            measure=measure,
            budget=budget,
            mask=mask,
            labelled=labelled,
            sample_weight=sample_weight,
        )
        n_rows, problem = len(problem.X), padded(problem)
        shape, n_trees = Shape.of(problem, max_cuts), check_count("n_trees", n_trees)
        context, particles, status = _init(self, shape, n_trees, check_key(key), problem)
        return SMCState(context, particles, status, n_rows)

    def step(self, state: SMCState) -> tuple[SMCState, SMCInfo]:
        """Resample, cut and reweight the particles. Finished trees are left as they are."""
        return _step(state)

    def finish(self, state: SMCState) -> Forest:
        """Return the heaviest particle of each run, finished or not, as a forest."""
        return _finish(state)

    def _cost(self, shape: Shape) -> Cost:
        n, d = shape.n_rows, shape.n_terms
        together = 2500 if n <= 256 else 1000 if n <= 640 else 500
        n_trees = next((g for g in (100, 50, 25, 10, 5, 2) if g * self.n_particles <= together), 1)
        size = n_trees * self.n_particles
        n_laps, n_normals = pool_shape(size, n)
        pairs = n * n * (self.rates == "ball")
        trees = n_trees * shape.most_cuts * (2 * d + 2 * shape.n_stats + 8)
        particles = size * (10 * shape.most_cuts + 6 * n + 12 * shape.n_stats + 64)
        pool = n_normals * (4 * d + n * (n_laps + 4))
        bounds = 3 * queue_size(n) * n * shape.n_features
        memory = 4 * (2 * trees + particles + pool + bounds + pairs) + n * n // 2
        work = size * (200 + n + pairs // 2) + n_normals * (8 * d + n * (2 + d // 16))
        return Cost(n_trees, memory, work)

    def _start(self, seed: Seed, problem: Problem, shape: Shape, wanted: Array) -> tuple[Any, Any]:
        ball = self.rates == "ball" and not problem.measure._has_exact_ball_rate()
        return algorithm.init(seed, problem, len(wanted), self.n_particles, shape.most_cuts, ball)

    def _advance(self, context: Any, state: Any, shape: Shape) -> Any:
        return algorithm.step(context, state)[0]

    def _finish(self, context: Any, state: Any, shape: Shape, capacity: int) -> Forest:
        return build_forest(context, state, capacity)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _init(
    sampler: SMC, shape: Shape, n_trees: int, key: Array, problem: Problem
) -> tuple[Context, Particles, Array]:
    problem, status = sanitise(problem)
    return *sampler._start(Seed.of(key).fold(0), problem, shape, jnp.ones(n_trees, bool)), status


@jax.jit
def _step(state: SMCState) -> tuple[SMCState, SMCInfo]:
    before = state._particles
    after, ancestor = algorithm.step(state._context, before)
    info = SMCInfo(
        ancestor.reshape(after.log_weight.shape) % after.log_weight.shape[1],
        after.ess.at[before.step].get(mode="fill", fill_value=jnp.nan),
        after.log_evidence - before.log_evidence,
    )
    return SMCState(state._context, after, state._status, state._n_rows), info


@jax.jit
def _finish(state: SMCState) -> Forest:
    forest = build_forest(state._context, state._particles, len(state._context.problem.X))
    return with_input_status(forest, state._status)
