"""Learning the whole process: both kinds of cut, their density, the leaves' function and the noise.

With K the covariance of a batch of rows and t their targets, Adam lowers a mixture of two losses
(Rasmussen and Williams 2006, sections 5.4.1 and 5.4.2). One is the negative log evidence,

    tᵀ K⁻¹ t / 2 + log det K / 2

and the other is the sum of each row's negative log density, given all the others. The first suits
a few rows, and the second a model that is not quite right. Gaussian priors hold the parameters near
their start. Half of a batch is the neighbours of one row, which show the fine detail that a random
sample would miss (Chen et al. 2022). The validation rows then choose how far to go.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, PyTree

from jaxrtp._data.folds import VALIDATION_SHARE, ShuffledRows
from jaxrtp._models.limit.kernel import (
    Map,
    apply_matrix,
    jittered_cholesky,
    with_noise,
)
from jaxrtp._models.limit.learning import Sample, is_learned_on
from jaxrtp._models.limit.parameters import (
    FEW_ROWS_PRIOR_STDS,
    LEARNING_RATES,
    PRIOR_STDS,
    Candidate,
    Change,
    Start,
    between,
    changed,
    no_change,
    start_from,
    with_all_terms,
)
from jaxrtp._numerics.arrays import iota, matmul, take, take_each
from jaxrtp._numerics.backend import to_32_bits
from jaxrtp._numerics.linalg import solve_lower
from jaxrtp._numerics.robust import effective_size
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import TINY
from jaxrtp._numerics.types import Array, Scalar, required

_N_STEPS, _FEW_ROWS_STEPS, _N_STAGES = 48, 120, 2
"""The steps in all, and with few rows, where they are cheap. Each stage's result is validated."""

_BATCH_ROWS, _MAX_POOL_ROWS = 256, 4096
"""A step's cost is cubic in the first. Its rows come from a pool of the second."""

_FEW_ROWS, _MANY_ROWS = 50, 250
"""In typical rows. Scarcity falls from 1 to 0 between them, with their logarithm."""

_N_SCALAR_PARAMETERS = 4
"""With one for each feature, about so many parameters are in effect fitted to a small table."""

_LEAVE_ONE_OUT_SHARES, _AT_ROWS = (0.25, 0.85), (200, 800)
"""Its share of the loss rises between these numbers of rows.

Only the evidence finds the long scales that extrapolate well, and only many rows make the other
loss reliable.
"""

_MEAN_DECAY, _SQUARE_DECAY, _MIN_GRADIENT = 0.7, 0.9, 0.03
"""Adam's memory is short, since it takes few steps."""


class LearningData(NamedTuple):
    """The rows of a fit, with features as they were given."""

    seed: Seed
    rows: ShuffledRows
    whole: Sample
    training: Sample
    validation: Sample
    is_real: Bool[Array, "features"]
    """False for the features that are padding."""


class Descent(NamedTuple):
    """All that learning the process needs."""

    seed: Seed
    first: Candidate
    """With oblique cuts alone. It is kept if nothing better is found."""
    start: Start
    pool: Sample
    """The rows that batches are drawn from."""
    points: Float[Array, "pool dimensions"]
    """Where they lie at the start, which says who are neighbours."""
    training: Sample
    validation: Sample
    scarcity: Float[Array, ""]
    optimism: Float[Array, ""]
    """The factor by which the validation rows' errors are too small, because some are learned on.
    It follows Akaike's (1970) final prediction error."""


def prepare_descent(
    learned: tuple[str, ...], data: LearningData, identity: Map, first: Candidate
) -> Descent:
    """Choose the rows to learn on, and the start, given a kernel of oblique cuts alone."""
    whole, rows = data.whole, data.rows
    n_rows = jnp.maximum(jnp.minimum(whole.weight, 1).sum(), 1)
    scarcity = jnp.clip(jnp.log(_MANY_ROWS / n_rows) / math.log(_MANY_ROWS / _FEW_ROWS), 0, 1)
    is_lent = rows.is_validation & (rows.position >= VALIDATION_SHARE * (1 - scarcity))
    is_free = is_learned_on(rows, whole.weight) | (is_lent & (whole.weight > 0))
    pool = whole.first(is_free, min(len(is_free), _MAX_POOL_ROWS))

    warped = pool._replace(X=first.kernel.map.warped(pool.X))
    first = with_all_terms(learned, first, warped)
    n_used = (whole.weight > 0).sum(dtype="float32")
    start = start_from(learned, first, identity, warped, scarcity, n_used, data.is_real)
    n_parameters = _N_SCALAR_PARAMETERS + int("map" in learned) * data.is_real.sum(dtype="float32")
    return Descent(
        seed=data.seed,
        first=first,
        start=start,
        pool=pool,
        points=apply_matrix(warped.X, start.kernel.map.matrix),
        training=data.training,
        validation=data.validation,
        scarcity=scarcity,
        optimism=1 + scarcity * jnp.minimum(n_parameters / n_rows, 1),
    )


def learn_process(learned: tuple[str, ...], descent: Descent) -> Candidate:
    """Learn the settings that are named, and return the stage that validates best."""
    stages = _descend(learned, descent)
    stages = jax.tree.map(lambda a, rest: jnp.concatenate([a[None], rest]), descent.first, stages)
    losses = lax.map(lambda each: _validation_loss(each, descent), stages)
    # Few rows judge badly, and already chose the first, so it must win by half a standard error.
    margin = (1 + descent.scarcity) / jnp.sqrt(effective_size(descent.validation.weight) + 1) / 2
    losses *= 1 + margin * np.linspace(1, 0, _N_STAGES + 1, dtype="float32") ** 2
    return take_each(stages, losses.argmin())


def _descend(learned: tuple[str, ...], descent: Descent) -> Candidate:
    """Take the steps of Adam, and return the process after each stage."""
    import optax  # it is slow to import, and a program from the cache does not need it

    start, pool, scarcity = descent.start, descent.pool, descent.scarcity
    optimizer = optax.scale_by_adam(_MEAN_DECAY, _SQUARE_DECAY, _MIN_GRADIENT)
    like = no_change(start.kernel)

    def flat(by_field: Change) -> np.ndarray:
        return np.repeat(np.array(by_field, "float32"), [field.size for field in like])

    # As one vector, the parameters take a few kernels and not a few for each field.
    zeros, unflatten = ravel_pytree(like)
    is_mixing = flat(Change(*(name == "mixing" for name in Change._fields))) > 0
    rates = flat(LEARNING_RATES) * jnp.where(is_mixing, start.is_real.sum(dtype="f4") ** -0.5, 1)
    n_rows = jnp.minimum(pool.weight, 1).sum()
    share = jnp.interp(n_rows, *np.array([_AT_ROWS, _LEAVE_ONE_OUT_SHARES], "float32"))
    n_batches = jnp.maximum(n_rows / _BATCH_ROWS, 1)
    variances = between(scarcity, flat(PRIOR_STDS), flat(FEW_ROWS_PRIOR_STDS)) ** 2 * n_batches
    n_steps = between(scarcity, _N_STEPS, _FEW_ROWS_STEPS).astype("int32")

    def step(index: Array, carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        (change, state), batch = carry, _draw_batch(descent.seed.fold(index), pool, descent.points)
        matrix, pull_back = jax.vjp(
            lambda c: _covariance(changed(learned, start, unflatten(c)), batch), change
        )
        (gradient,) = pull_back(loss_gradient(matrix, batch, share))
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0) + change / variances
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count with floats
            direction, state = optimizer.update(gradient, state)
        pace = jnp.minimum(2 - 2 * index.astype("float32") / n_steps.astype("float32"), 1)
        return change - pace * rates * to_32_bits(direction), state

    def stage(carry: tuple[Array, PyTree], index: Array) -> tuple[PyTree, Candidate]:
        first, last = (n_steps * i // _N_STAGES for i in (index, index + 1))
        carry = lax.fori_loop(first, last, step, carry)
        return carry, changed(learned, start, unflatten(carry[0]))

    return lax.scan(stage, (zeros, optimizer.init(zeros)), iota(_N_STAGES))[1]


def _draw_batch(seed: Seed, pool: Sample, points: Float[Array, "pool dimensions"]) -> Sample:
    """Return the neighbours of a random row, and as many other rows, all of weight 1 or 0.

    A row that is lighter than a typical one takes part with the probability of its weight.
    """
    is_used = seed.fold(0).split(len(points)).uniform() < pool.weight
    pool = pool._replace(weight=is_used.astype("float32"))
    if len(points) <= _BATCH_ROWS:
        return pool
    lottery = jnp.where(is_used, seed.fold(1).split(len(points)).uniform(), -1)
    distance = jnp.square(points - points[lottery.argmax()][None]).sum(1)
    _, neighbours = lax.top_k(jnp.where(is_used, -distance, -jnp.inf), _BATCH_ROWS // 2)
    lottery = lottery.at[neighbours].set(take(lottery, neighbours) + 1)
    return take_each(pool, lax.top_k(lottery, _BATCH_ROWS)[1])


def _covariance(candidate: Candidate, sample: Sample) -> Float[Array, "rows rows"]:
    """Return the covariance of some rows' targets."""
    kernel, variance = candidate.kernel, required(candidate.kernel.terms).variance
    Z = kernel.embed(sample.X)
    return variance * with_noise(kernel.between(Z, Z), sample.weight, candidate.noise / variance)


def loss_gradient(
    matrix: Float[Array, "rows rows"], batch: Sample, leave_one_out_share: Scalar
) -> Float[Array, "rows rows"]:
    """Return the gradient of the loss in the covariance. By hand it takes half the products."""
    used = batch.weight[:, None]
    inverse_factor = solve_lower(jittered_cholesky(matrix), jnp.eye(len(matrix), dtype="float32"))
    inverse = matmul(inverse_factor.T, inverse_factor)
    alpha = matmul(inverse, used * batch.targets)
    precision = jnp.diagonal(inverse)[:, None]
    residual = alpha / precision
    of_evidence = (inverse - alpha * alpha.T) / 2
    of_left_out = matmul(inverse * (1 / precision + residual * residual).T, inverse) / 2
    of_left_out -= matmul(inverse, residual) * alpha.T
    return used * used.T * (of_evidence + leave_one_out_share * (of_left_out - of_evidence))


def _validation_loss(candidate: Candidate, data: Descent) -> Float[Array, ""]:
    """Return the squared error of the validation rows, given the training sample.

    Among few rows, one on a steep wall would decide that. So they are judged by their predictive
    density, at its best scale, and in the unit of a squared error.
    """
    kernel, training, validation = candidate.kernel, data.training, data.validation
    variance = required(kernel.terms).variance
    Z = kernel.embed(jnp.concatenate([training.X, validation.X]))
    gram, cross = jnp.split(kernel.between(Z, Z[: len(training.X)]), [len(training.X)])
    lower = jittered_cholesky(with_noise(gram, training.weight, candidate.noise / variance))
    alpha = solve_lower(lower, solve_lower(lower, training.targets), transposed=True)
    means = matmul(cross, alpha)

    # While rows are scarce, these are all that validate.
    few = jnp.argsort(-validation.weight)[: _MANY_ROWS // 2]
    cross, errors, weight = take_each((cross, validation.targets - means, validation.weight), few)
    whitened = solve_lower(lower, jnp.where(training.weight[:, None] > 0, cross.T, 0))
    variances = variance * jnp.maximum(1 - jnp.square(whitened).sum(0), 0) + candidate.noise
    share = weight / (weight.sum() + TINY)
    ratios = jnp.square(errors[:, 0]) / variances
    of_density = matmul(share, ratios) * jnp.exp(matmul(share, jnp.log(variances)))
    loss = validation.squared_error(means) ** (1 - data.scarcity) * of_density**data.scarcity
    return jnp.nan_to_num(loss, nan=jnp.inf)
