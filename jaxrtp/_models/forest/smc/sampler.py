"""The `SMC` sampler, and its public `init`, `step` and `finish`."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, Shaped

from jaxrtp._data.dataset import prepare
from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.forest.growing.problem import (
    ForestInputs,
    InputSummary,
    Problem,
    StaticShape,
    check_process,
    make_problem,
)
from jaxrtp._models.forest.growing.sampler import (
    Block,
    Cuts,
    Plan,
    Sampler,
    assemble_forest,
    largest_block,
)
from jaxrtp._models.forest.smc import algorithm
from jaxrtp._models.forest.smc.bounded import search_shape
from jaxrtp._models.forest.smc.cells import cell_numbers
from jaxrtp._models.forest.smc.pooled import pool_shape
from jaxrtp._models.forest.smc.replay import drawn_by_weight, heaviest, winners_cuts
from jaxrtp._models.forest.smc.state import MAX_TABLED_ROWS, Particles, Tables
from jaxrtp._models.forest.trees import resize
from jaxrtp._numerics.arrays import iota, matmul
from jaxrtp._numerics.bits import pack
from jaxrtp._numerics.checks import check_count, check_seed
from jaxrtp._numerics.gradients import without_fit_gradient
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Array, ArrayLike, PRNGKey, PyTree, Scalar
from jaxrtp._process.likelihoods.base import Likelihood, check_likelihood
from jaxrtp._process.measures.base import Measure
from jaxrtp._process.measures.uniform import UNIFORM


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SMCState:
    """A run between steps; a pytree of fixed shapes."""

    _problem: Problem
    _summary: InputSummary
    _particles: Particles
    _n_rows: int = field(metadata={"static": True})
    _capacity: int = field(metadata={"static": True})

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether every tree is finished."""
        return ~self._particles.live.any(-1)

    @property
    def log_weights(self) -> Float[Array, "trees particles"]:
        """The particles' log weights, from each tree's latest step."""
        return self._particles.log_weight

    @property
    def log_evidence(self) -> Float[Array, "trees"]:
        """The logarithm of each tree's estimate of the evidence so far."""
        return self._particles.log_evidence

    @property
    def n_cuts(self) -> Int[Array, "trees particles"]:
        """The number of cuts in each particle."""
        return self._particles.cells.n_cuts.reshape(self.log_weights.shape)

    @property
    def assignments(self) -> Int[Array, "trees particles rows"]:
        """The number of each row's cell; -1 for a masked row."""
        number = cell_numbers(self._particles.cells.planes)
        number = jnp.where(self._problem.mask[:, None], number, -1)
        return number[: self._n_rows].T.reshape(*self.log_weights.shape, -1)


class SMCInfo(NamedTuple):
    """What a step did."""

    ancestors: Int[Array, "trees particles"]
    """Within each tree."""
    ess: Float[Array, "trees"]
    """Of the new weights; NaN for a tree that was finished."""
    log_evidence_increment: Float[Array, "trees"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class SMC(Sampler):
    """The paper's sampler: each tree is one particle of a run of its own.

    Its cost is quadratic in rows, unless `max_cuts` or a budget limits it. Give it to `fit`, or
    step it yourself with `init`, `step` and `finish`.

    Args:
        n_particles: The particles in each tree's run.
        rates: "exact" cuts a cell at its true rate, by Poisson thinning. "ball" takes half the
            cell's diameter as its rate, as the authors' program does.
        keep: "drawn" draws the particle by its weight, so that a tree tends to a draw from the
            posterior as the particles grow in number. "heaviest" is the paper's rule, and does not.

    Raises:
        ValueError: If `n_particles` is below 1, or another setting is neither of its names.

    Example:
        >>> import jax, jaxrtp
        >>> smc, X, y = jaxrtp.SMC(n_particles=8), [[0.0], [1.0], [2.0]], [0, 1, 1]
        >>> state = smc.init(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> while not state.done:
        ...     state, info = smc.step(state)
        >>> smc.finish(state).n_trees
        1
    """

    n_particles: int = 100
    rates: Literal["exact", "ball"] = "exact"
    keep: Literal["drawn", "heaviest"] = field(default="drawn", kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_particles", check_count("n_particles", self.n_particles))
        if self.rates not in ("exact", "ball"):
            raise ValueError(f"rates must be 'exact' or 'ball', not {self.rates!r}.")
        if self.keep not in ("drawn", "heaviest"):
            raise ValueError(f"keep must be 'drawn' or 'heaviest', not {self.keep!r}.")

    def init(
        self,
        key: PRNGKey,
        X: Shaped[ArrayLike, "rows features"],
        y: Shaped[ArrayLike, "rows"],
        *,
        likelihood: Likelihood,
        measure: Measure = UNIFORM,
        n_trees: int = 1,
        budget: Scalar = math.inf,
        max_cuts: int | None = None,
        mask: Bool[ArrayLike, "rows"] | None = None,
        labelled: Bool[ArrayLike, "rows"] | None = None,
        sample_weight: Shaped[ArrayLike, "rows"] | None = None,
    ) -> SMCState:
        """Start runs with uncut particles.

        Args:
            key: A JAX random key.
            X: (n_rows, n_features) rows, taken as float32.
            y: (n_rows,) labels.
            likelihood: What a leaf predicts.
            measure: Where cuts may fall.
            n_trees: The number of independent runs.
            budget: The time τ at which the process stops.
            max_cuts: The most cuts in a tree. None never cuts a tree short.
            mask: (n_rows,) bool. False removes a row, which may then hold anything.
            labelled: (n_rows,) bool. False keeps a row in the hulls and ignores its label.
            sample_weight: (n_rows,) how many rows each counts as.

        Returns:
            A pytree with `done`, and (n_trees, n_particles) `log_weights` and `n_cuts`. It also has
            (n_trees,) `log_evidence`, and (n_trees, n_particles, n_rows) `assignments` to cells.

        Raises:
            ValueError: If a shape or a value is wrong.
        """
        rows: dict[str, PyTree] = {
            "mask": mask,
            "labelled": labelled,
            "sample_weight": sample_weight,
        }
        data = prepare(X, y, likelihood=check_likelihood(likelihood), **rows)
        inputs = ForestInputs(data, check_process(measure, budget, max_cuts, data.X.shape[1]))
        inputs = without_fit_gradient(inputs)
        shape = StaticShape.of(inputs, max_cuts, False)
        n_trees = check_count("n_trees", n_trees)
        problem, summary, particles = _init(self, shape, n_trees, check_seed(key), inputs)
        capacity = shape.capacity if max_cuts is None else max(1, min(max_cuts, shape.capacity))
        return SMCState(
            _problem=problem,
            _summary=summary,
            _particles=particles,
            _n_rows=len(data.X),
            _capacity=capacity,
        )

    def step(self, state: SMCState) -> tuple[SMCState, SMCInfo]:
        """Resample, cut and reweight the particles. Finished trees are left as they are."""
        return _step(state)

    def finish(self, state: SMCState) -> Forest:
        """Return the kept particle of each run, finished or not, as a forest."""
        return _finish(self, state)

    _stops_at_max_cuts = True

    def plan(self, shape: StaticShape, memory: float) -> Plan:
        """Size a block, and count the 4-byte numbers and the work of its parts."""
        n_rows, n_terms = shape.n_rows, shape.n_terms
        n_trees = largest_block(
            (2500 if n_rows <= 256 else 1000 if n_rows <= 640 else 500) / self.n_particles
        )
        size = n_trees * self.n_particles
        n_laps, n_normals = pool_shape(size, n_rows)
        n_queued, n_tries = search_shape(size, shape)
        pairs = n_rows * n_rows * (self.rates == "ball")
        trees = n_trees * shape.capacity * (2 * n_terms + 2 * shape.n_stats + 8)
        particles = size * (10 * shape.capacity + 6 * n_rows + 12 * shape.n_stats + 64)
        pool = n_normals * (4 * n_terms + n_rows * (n_laps + 4))
        bounds = 3 * n_queued * n_rows * (shape.n_features + n_tries)
        needed = 4 * (2 * trees + particles + pool + bounds + pairs) + 3 * n_rows * n_rows
        work = size * (200 + n_rows + pairs // 2) + n_normals * (
            8 * n_terms + n_rows * (2 + n_terms // 16)
        )
        tabled = (
            n_rows * n_rows * shape.n_features * (n_rows <= MAX_TABLED_ROWS or self.rates == "ball")
        )
        return Plan(
            n_trees=n_trees, memory=needed, step_work=work, table_size=tabled // 8, joint=True
        )

    def _tables(self, seed: Seed, problem: Problem) -> Tables:
        return Tables.of(problem, self.rates == "ball" and not problem.shape.axis_aligned)

    def start(self, problem: Problem, block: Block) -> Particles:
        seed = Seed.of_keys(block.keys[0])
        delay = iota(len(block.rows)) % algorithm.N_START_STEPS
        return algorithm.init(problem, seed, block.rows, delay, self.n_particles)

    def advance(self, problem: Problem, state: Particles) -> Particles:
        return algorithm.step(problem, state)[0]

    def is_done(self, state: Particles) -> Array:
        return ~state.live.any()

    def cuts(self, problem: Problem, state: Particles) -> Cuts:
        return winners_cuts(
            problem, state, heaviest(state) if self.keep == "heaviest" else drawn_by_weight(state)
        )


@dataclass(frozen=True)
class Tess19(SMC):
    """SMC as the authors' program runs it.

    A cell's rate is half the diameter of all its rows, whatever the measure and its weights. Its
    cut follows the measure on the labelled rows alone.
    """

    def _tables(self, seed: Seed, problem: Problem) -> Tables:
        tables = Tables.of(problem, ball=True)
        passive = pack(problem.mask) & ~tables.sets.labelled
        sets = tables.sets._replace(same_point=tables.sets.same_point | passive[None])
        return tables._replace(sets=sets, passive=passive)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _init(
    sampler: SMC, shape: StaticShape, n_trees: int, seed: Seed, inputs: ForestInputs
) -> tuple[Problem, InputSummary, Particles]:
    problem, summary = make_problem(shape, inputs)
    problem = replace(problem, tables=sampler._tables(seed, problem))
    rows = jnp.broadcast_to(problem.mask, (n_trees, shape.n_rows))
    delay = jnp.zeros(n_trees, jnp.int32)
    return problem, summary, algorithm.init(problem, seed, rows, delay, sampler.n_particles)


@jax.jit
def _step(state: SMCState) -> tuple[SMCState, SMCInfo]:
    before = state._particles
    after, ancestor = algorithm.step(state._problem, before)
    info = SMCInfo(
        ancestors=ancestor.reshape(after.log_weight.shape) % after.log_weight.shape[1],
        ess=after.ess[before.step],
        log_evidence_increment=after.log_evidence - before.log_evidence,
    )
    return replace(state, _particles=after), info


@functools.partial(jax.jit, static_argnums=0)
def _finish(sampler: SMC, state: SMCState) -> Forest:
    problem, summary, particles = state._problem, state._summary, state._particles
    roots = matmul(particles.constants.rows.astype(jnp.float32), problem.statistics.T)
    forest = assemble_forest(sampler.cuts(problem, particles), roots, summary)
    return resize(replace(forest, ess=forest.ess[:, : state._capacity]), state._capacity)
