"""Empirical Bayes for a measure's feature weights.

With ω the weights, a cut's normal n has the density `λ_ω(n) · width(n) / Λ`, where λ is the measure
and Λ the cell's rate. So the gradient of the log evidence in `log ω` is, summed over cuts,

    E_posterior[∇ log λ_ω(n)] - E_prior[∇ log λ_ω(n)]

which is Fisher's identity. `Layerwise`'s candidates estimate both means: weighted by
`width × likelihood` for one, and by `width` for the other. That is exact for one cut, as candidates
grow in number. Deeper trees use each cut's one-step posterior. The set-up runs in NumPy or JAX.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Bool, Float, Shaped

from jaxrtp._data.dataset import prepare
from jaxrtp._models.forest.growing.problem import ForestInputs, Problem, check_process, make_problem
from jaxrtp._models.forest.growing.runner import (
    TABLE_STREAM,
    GrowthConfig,
    Job,
    SharedInputs,
    Task,
    run_staged,
    run_traced,
)
from jaxrtp._models.forest.tiled.crediting import Crediting
from jaxrtp._models.forest.tiled.layerwise import table_seeds
from jaxrtp._numerics.arrays import pad_to, take
from jaxrtp._numerics.backend import array_namespace, fetch, is_traced, on_host, to_32_bits
from jaxrtp._numerics.checks import check_count, check_seed
from jaxrtp._numerics.gradients import without_fit_gradient
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import AnyArray, Array, ArrayLike, PRNGKey, PyTree, Scalar, required
from jaxrtp._process.likelihoods.base import Likelihood, check_likelihood
from jaxrtp._process.measures.base import Measure, directions_of, weights_of, with_weights
from jaxrtp._process.measures.uniform import UNIFORM
from jaxrtp._runtime.devices import check_devices, in_trace, to_default_device
from jaxrtp._runtime.programs import run_on_device, run_where_stored

_OPTIMIZER = optax.adam(0.6)
"""A step may change a weight by a factor of about two, so that a dozen are enough."""

_MAX_LOG_CHANGE = 20.0
"""A weight stays within e to this power of its start, so that float32 holds their ratios."""


def learn_weights(
    key: PRNGKey,
    X: Shaped[ArrayLike, "rows features"],
    y: Shaped[ArrayLike, "rows"],
    *,
    likelihood: Likelihood,
    measure: Measure = UNIFORM,
    optimizer: optax.GradientTransformation | None = None,
    n_steps: int = 12,
    n_trees: int = 10,
    n_candidates: int = 32,
    prior_scale: float = 1.0,
    max_cuts: int | None = None,
    mask: Bool[ArrayLike, "rows"] | None = None,
    labelled: Bool[ArrayLike, "rows"] | None = None,
    sample_weight: Shaped[ArrayLike, "rows"] | None = None,
) -> Measure:
    """Learn a measure's feature weights, by raising the evidence at an infinite budget.

    It climbs the log evidence plus a Gaussian prior on the log weights, which is centred on the
    measure's own. Unless few features stand out, it then moves most of the way back. A weight of
    zero stays zero, and the parts of a `Mixture` get the same weights. It works under `jit`.

    Args:
        key: A JAX random key.
        X: (n_rows, n_features) rows, taken as float32.
        y: (n_rows,) labels.
        likelihood: What a leaf predicts.
        measure: A measure that has feature weights.
        optimizer: Any optax optimiser that needs only gradients. None means `optax.adam(0.6)`.
        n_steps: The number of gradient steps.
        n_trees: The trees grown for each step.
        n_candidates: The normals that each cell chooses among.
        prior_scale: The prior's standard deviation. Smaller keeps the weights nearer their start.
        max_cuts: The most cuts in a tree. None never cuts a tree short.
        mask: (n_rows,) bool. False removes a row, which may then hold anything.
        labelled: (n_rows,) bool. False keeps a row in the hulls and ignores its label.
        sample_weight: (n_rows,) how many rows each counts as.

    Returns:
        The measure, with (n_features,) weights. Under a trace, bad input makes them NaN.

    Raises:
        ValueError: If a shape or a value is wrong.
        TypeError: If the measure has no feature weights.

    Example:
        >>> import jax, jaxrtp, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(100, 4))
        >>> options = {"likelihood": jaxrtp.Categorical(2), "measure": jaxrtp.Mondrian()}
        >>> measure = jaxrtp.learn_weights(jax.random.key(0), X, X[:, 2] > 0, **options)
        >>> int(measure.weights.argmax())
        2
    """
    rows: dict[str, PyTree] = {"mask": mask, "labelled": labelled, "sample_weight": sample_weight}
    data = prepare(X, y, likelihood=check_likelihood(likelihood), **rows)
    seed = check_seed(key)
    inputs = ForestInputs(data, check_process(measure, np.inf, max_cuts, data.X.shape[1]))
    inputs = without_fit_gradient(inputs)
    if not prior_scale > 0:
        raise ValueError(f"prior_scale must be positive, not {prior_scale}.")
    unweighted = with_weights(inputs.process.measure, None)
    traced = in_trace(seed, inputs)
    devices = check_devices(None, data.X, traced)
    ascent = _Ascent(
        config=GrowthConfig.of(Crediting(n_candidates), inputs, max_cuts, devices, trees_at_once=1),
        optimizer=_OPTIMIZER if optimizer is None else optimizer,
        n_steps=check_count("n_steps", n_steps, 0),
        n_trees=check_count("n_trees", n_trees),
    )
    learn = jax.jit(_learn, static_argnums=0) if traced else _learn
    weights = learn(ascent, seed, inputs, np.asarray(prior_scale, np.float32))
    return with_weights(unweighted, to_default_device(weights))


class _Ascent(NamedTuple):
    """The static settings of the gradient ascent."""

    config: GrowthConfig
    optimizer: optax.GradientTransformation
    n_steps: int
    n_trees: int


class _State(NamedTuple):
    """The weights are padded like the features until the end."""

    log_change: Float[Array, "features"]
    optimizer_state: optax.OptState
    measure: Measure


def _learn(ascent: _Ascent, seed: Seed, inputs: ForestInputs, prior_scale: Scalar) -> Array:
    """Return the learned weights. In a trace the steps are one loop, and else each is staged."""
    config, optimizer = ascent.config, (ascent.optimizer,)
    device = None if is_traced(inputs) else config.local_device
    problem, start, status = run_where_stored(_set_up, (config,), device, inputs)

    def run(function: Callable[..., _State], *arrays: PyTree) -> _State:
        state = run_on_device(function, optimizer, device, *arrays)
        return fetch(state) if on_host(inputs) else state

    def step(index: Array | int, state: _State) -> _State:
        gradient = evidence_gradient(
            config, ascent.n_trees, seed.fold(index), problem, state.measure
        )
        return run(_ascend, state, gradient, start, prior_scale)

    state = run(_first_state, with_weights(inputs.process.measure, start))
    if device is None:
        state = lax.fori_loop(0, ascent.n_steps, step, state)
    else:
        state = functools.reduce(lambda state, i: step(i, state), range(ascent.n_steps), state)
    n_features = inputs.data.X.shape[1]
    return run_where_stored(_hedge, (n_features,), device, weights_of(state.measure), start, status)


def _set_up(config: GrowthConfig, inputs: ForestInputs) -> tuple[Problem, Array, Array]:
    """Return the problem, the padded weights to start from, and the status."""
    problem, summary = make_problem(config.shape, inputs)
    start = weights_of(inputs.process.measure)
    start = (
        array_namespace(inputs).ones(inputs.data.X.shape[1], "float32") if start is None else start
    )
    return problem, pad_to(start.astype("float32"), config.shape.n_features), summary.status


def _first_state(optimizer: optax.GradientTransformation, measure: Measure) -> _State:
    log_change = jnp.zeros_like(required(weights_of(measure)))
    return _State(log_change, optimizer.init(log_change), measure)


def _ascend(
    optimizer: optax.GradientTransformation,
    state: _State,
    gradient: Array,
    start: Array,
    prior_scale: Array,
) -> _State:
    """Take one step up the log evidence plus the log prior. The weights keep their sum."""
    loss_gradient = state.log_change / prior_scale**2 - gradient
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count with floats
        updates, optimizer_state = optimizer.update(
            loss_gradient, state.optimizer_state, state.log_change
        )
    log_change = jnp.clip(state.log_change + updates, -_MAX_LOG_CHANGE, _MAX_LOG_CHANGE)
    weights = start * jnp.exp(log_change)
    measure = with_weights(state.measure, weights * (start.sum() / weights.sum()))
    return _State(log_change, optimizer_state, measure)


def _hedge(n_features: int, weights: Array, start: Array, status: Array) -> Array:
    """Mix the starting weights back in, by the share of them that is in effect still in use.

    Dropping many useless features gains much. Favouring some useful ones over others gains
    little, and makes the trees alike.
    """
    xp = array_namespace(weights, start)
    share = start.sum() / (weights * (weights / xp.where(start > 0, start, 1))).sum()
    return xp.where(status == 0, share * start + (1 - share) * weights, np.nan)[:n_features]


def evidence_gradient(
    config: GrowthConfig, n_trees: int, seed: Seed, problem: Problem, measure: Measure
) -> Float[Array, "features"]:
    """Estimate the gradient of the log evidence in the log of a measure's padded weights."""
    first_trees = config.first_trees(0, n_trees)
    task = _Gradient()
    device = config.local_device
    arrays = problem, measure, seed, np.array([0, n_trees], np.int32)
    shared, n_jobs = run_where_stored(_shared_inputs, (config,), device, *arrays), len(first_trees)
    if is_traced(shared):
        make_jobs = functools.partial(_jobs, jnp.asarray(first_trees), measure)
        return run_traced(config, task, shared, make_jobs, n_jobs).sum(0) / n_trees
    make_jobs = functools.partial(_jobs, first_trees, jax.device_get(measure))
    chunks = [pages[0] for pages in run_staged(config, task, shared, make_jobs, n_jobs)]
    return to_32_bits(config.layout.join(jax.device_get(chunks), n_jobs).sum(0) / n_trees)


def _shared_inputs(
    config: GrowthConfig, problem: Problem, measure: Measure, seed: Seed, tree_range: Array
) -> SharedInputs:
    """Return the problem under the measure's present weights."""
    directions = jax.tree.map(to_32_bits, directions_of(measure, problem.directions.support))
    problem = replace(problem, directions=directions)
    return config.with_tables(SharedInputs(problem, seed, tree_range, 0 * tree_range[0]), measure)


def _jobs(first_trees: AnyArray, measure: Measure, indices: Array) -> Job:
    def for_each_job(leaf: Array) -> Array:
        return array_namespace(leaf).broadcast_to(leaf, (*indices.shape, *leaf.shape))

    return Job(take(first_trees, indices), jax.tree.map(for_each_job, measure))


@dataclass(frozen=True)
class _Gradient(Task):
    """A job gives the gradient summed over its trees."""

    def finish(
        self, config: GrowthConfig, shared: SharedInputs, job: Job, state: PyTree, page: Array
    ) -> Float[Array, "features"]:
        credit, measure = Crediting.credit(state), job.extra
        seeds = table_seeds(shared.seed.fold(TABLE_STREAM), len(credit))
        weights = required(weights_of(measure))

        def credited_log_density(log_change: Array) -> Array:
            moved = with_weights(measure, weights * jnp.exp(log_change))
            _, log_density = directions_of(moved, jnp.ones(len(weights), bool)).draw(seeds)
            return (credit * log_density).sum()

        return jax.grad(credited_log_density)(jnp.zeros(len(weights), jnp.float32))
