"""Learning the whole process: both kinds of cut, their density, the leaves' function and the noise.

With K the covariance of a batch of rows and t their targets, Adam lowers a mixture of two losses
(Rasmussen and Williams 2006, sections 5.4.1 and 5.4.2). One is the negative log evidence,

    tᵀ K⁻¹ t / 2 + log det K / 2

and the other is the sum of each row's negative log density, given all the others. The first suits
a few rows, and the second a model that is not quite right. Gaussian priors hold the parameters near
their start. Half of a batch is the neighbours of one row, which show the fine detail that a random
sample would miss (Chen et al. 2022). The validation rows then choose how far to go.

A small table can spare no rows, and cannot afford a full matrix or ranks. So its settings differ,
and `scarcity` moves them smoothly from those of many rows, at 0, to those of few, at 1.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from jaxrtp._data.folds import VALIDATION_SHARE, ShuffledRows
from jaxrtp._data.warp import N_KNOTS, SOFTENING, Warp
from jaxrtp._models.limit.cells import MAX_EXACT_ROWS
from jaxrtp._models.limit.kernel import (
    Kernel,
    Map,
    Terms,
    apply_matrix,
    jittered_cholesky,
    with_noise,
)
from jaxrtp._models.limit.learning import Sample, is_learned_on, usual_scale
from jaxrtp._numerics.arrays import along_axis, iota, matmul, take, take_each
from jaxrtp._numerics.backend import to_32_bits
from jaxrtp._numerics.kernels import norm
from jaxrtp._numerics.linalg import solve_lower
from jaxrtp._numerics.robust import effective_size, weighted_moments
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import TINY_ROOT
from jaxrtp._numerics.types import Array, Scalar, required

_N_STEPS, _FEW_ROWS_STEPS, _N_STAGES = 48, 120, 2
"""The steps in all, and with few rows, where they are cheap. Each stage's result is validated."""

_BATCH_ROWS, _MAX_POOL_ROWS = 256, 4096
"""A step's cost is cubic in the first. Its rows come from a pool of the second."""

_MAX_AXES = 12
"""The Mondrian part cuts so many features that matter most. Each costs a pass over all pairs."""

_FEW_ROWS, _MANY_ROWS = 50, 250
"""In typical rows. Scarcity falls from 1 to 0 between them, with their logarithm."""

_N_SCALAR_PARAMETERS = 4
"""With one for each feature, about so many parameters are in effect fitted to a small table."""

_LEAVE_ONE_OUT_SHARES, _AT_ROWS = (0.25, 0.85), (200, 800)
"""Its share of the loss rises between these numbers of rows.

Only the evidence finds the long scales that extrapolate well, and only many rows make the other
loss reliable.
"""

_FIRST_CUT_RATE, _FIRST_LEAF_RATE, _FIRST_MONDRIAN_RATE = 0.5, 1.0, 0.1
"""Over the scale of the kernel that learning starts from; and in all, over a standard deviation."""

_LINEAR_RANK_LOGIT, _LINEAR_SOFTENING = -4.0, 15.0
"""A nearly linear warp. It is the start for few rows, and for a feature with no long tail, since
ranks make a smooth function look rough."""

_EVEN_RANGE, _LONG_RANGE = 3.0, 6.0
"""A feature's range over that of its middle three quarters. A Gaussian's is below the first, and
from the second on it has a long tail."""

_FEW_ROWS_NOISE, _FEW_ROWS_LEAF_RATE = 0.01, 2.0
"""What the noise and the leaves start from, where few validation rows would choose badly."""

_MIN_NOISE, _MIN_NOISE_PER_ROW = 1e-6, 2e-8
"""As shares of the function's variance. Float32 can factorise a kernel with so much noise."""

_MAX_FULL_MATRIX_FEATURES = 384
"""With more features, the matrix stays diagonal."""

_MEAN_DECAY, _SQUARE_DECAY, _MIN_GRADIENT = 0.7, 0.9, 0.03
"""Adam's memory is short, since it takes few steps."""


class Candidate(NamedTuple):
    """A kernel, and the noise of a typical row."""

    kernel: Kernel
    noise: Float[Array, ""]


class LearningData(NamedTuple):
    """The rows of a fit, with features as they were given."""

    seed: Seed
    rows: ShuffledRows
    whole: Sample
    training: Sample
    validation: Sample


class _Change(NamedTuple):
    """A change from the start. All but the mixing and the logits are logarithms of factors."""

    stretch: PyTree
    mixing: PyTree
    """Added to the identity, after the map."""
    rank_logits: PyTree
    """Of the share that its ranks have in each feature's warp."""
    common_rank_logit: PyTree
    rises: PyTree
    softening: PyTree
    axis_rates: PyTree
    common_axis_rate: PyTree
    cut_rate: PyTree
    leaf_rate: PyTree
    variance: PyTree
    noise: PyTree


_PRIOR_STDS = _Change(
    stretch=0.8,
    mixing=0.08,
    rank_logits=1.0,
    common_rank_logit=3.0,
    rises=0.4,
    softening=1.5,
    axis_rates=2.0,
    common_axis_rate=4.0,
    cut_rate=4.0,
    leaf_rate=2.0,
    variance=2.5,
    noise=5.0,
)
_FEW_ROWS_PRIOR_STDS = _PRIOR_STDS._replace(stretch=1.2, mixing=0.02, common_rank_logit=1.5)
_LEARNING_RATES = _Change(
    stretch=0.1,
    mixing=0.08,
    rank_logits=0.25,
    common_rank_logit=0.25,
    rises=0.1,
    softening=0.25,
    axis_rates=0.25,
    common_axis_rate=0.25,
    cut_rate=0.25,
    leaf_rate=0.25,
    variance=0.25,
    noise=0.25,
)
"""They fall to 0 in the second half. That of the mixing is over the root of the features."""


class _Start(NamedTuple):
    """What a `_Change` applies to."""

    kernel: Kernel
    noise: Float[Array, ""]
    rank_logits: Float[Array, "features"]
    min_noise: Float[Array, ""]


def learn_process(
    learned: tuple[str, ...], data: LearningData, identity: Map, first: Candidate
) -> tuple[Candidate, Float[Array, ""]]:
    """Learn the settings that are named, from a kernel of oblique cuts alone.

    Also return the optimism: the factor by which the validation rows' errors are too small, because
    some were learned on. It follows Akaike's (1970) final prediction error.
    """
    whole, rows = data.whole, data.rows
    n_rows = jnp.maximum(jnp.minimum(whole.weight, 1).sum(), 1)
    scarcity = jnp.clip(jnp.log(_MANY_ROWS / n_rows) / math.log(_MANY_ROWS / _FEW_ROWS), 0, 1)
    is_lent = rows.is_validation & (rows.position >= VALIDATION_SHARE * (1 - scarcity))
    is_free = is_learned_on(rows, whole.weight) | (is_lent & (whole.weight > 0))
    pool = whole.first(is_free, min(len(is_free), _MAX_POOL_ROWS))

    warped = pool._replace(X=first.kernel.map.warped(pool.X))
    first = _with_all_terms(learned, first, warped)
    start = _start_from(
        learned, first, identity, warped, scarcity, (whole.weight > 0).sum(dtype="float32")
    )
    points = apply_matrix(warped.X, start.kernel.map.matrix)
    candidates = _descend(learned, data.seed, start, pool, points, scarcity)
    candidates = jax.tree.map(lambda a, rest: jnp.concatenate([a[None], rest]), first, candidates)
    losses = lax.map(lambda each: _validation_loss(each, data), candidates)
    # Few rows judge badly, and already chose the first, so it must win by half a standard error.
    margin = (1 + scarcity) / jnp.sqrt(effective_size(data.validation.weight) + 1) / 2
    losses *= 1 + margin * jnp.linspace(1, 0, _N_STAGES + 1, dtype="float32") ** 2
    n_parameters = _N_SCALAR_PARAMETERS + ("map" in learned) * whole.X.shape[1]
    optimism = 1 + scarcity * jnp.minimum(n_parameters / n_rows, 1)
    return take_each(candidates, losses.argmin()), optimism


def _between(scarcity: Array, of_many: Scalar, of_few: Scalar) -> Array:
    """Interpolate between the value of a setting for many rows and that for few."""
    return to_32_bits((1 - scarcity) * of_many + scarcity * of_few)


def _with_all_terms(learned: tuple[str, ...], first: Candidate, warped: Sample) -> Candidate:
    """Return the same process, with a place for all that may be learned."""
    map, terms, one = first.kernel.map, first.kernel.terms, jnp.float32(1)
    terms = terms or Terms(iota(0), jnp.zeros(0, "float32"), leaf_scale=one * jnp.inf, variance=one)
    if "map" in learned and map.matrix.ndim == 1 and len(map.matrix) <= _MAX_FULL_MATRIX_FEATURES:
        map = map._replace(matrix=jnp.diag(map.matrix))
    if "mondrian" in learned:
        _, std = weighted_moments(warped.X, warped.weight)
        importance = std * norm(map.matrix.reshape(len(std), -1), 1)
        axes = lax.top_k(importance, min(len(std), _MAX_AXES))[1]
        terms = terms._replace(axes=axes, axis_rates=jnp.zeros(len(axes), "float32"))
    if _learns_warp(learned):
        warp = required(map.warp)
        rises, softening = jnp.ones_like(warp.knots[1:]), jnp.full_like(warp.centre, SOFTENING)
        map = map._replace(warp=warp._replace(rises=rises, softening=softening))
    return first._replace(kernel=first.kernel._replace(map=map, terms=terms))


def _learns_warp(learned: tuple[str, ...]) -> bool:
    return "warp" in learned and "map" in learned


def _start_from(
    learned: tuple[str, ...],
    first: Candidate,
    identity: Map,
    warped: Sample,
    scarcity: Float[Array, ""],
    n_rows: Float[Array, ""],
) -> _Start:
    """Give each term that is learned a little room, from which it can grow or vanish."""
    (map, scale, _), terms = first.kernel, required(first.kernel.terms)
    if "map" in learned:
        plain = jnp.diag(identity.matrix) if map.matrix.ndim == 2 else identity.matrix
        map = map._replace(matrix=_between(scarcity, map.matrix, plain))
    linearity = jnp.zeros_like(map.origin)
    if _learns_warp(learned):
        warp = required(map.warp)
        linearity = jnp.maximum(scarcity, _evenness(warp))
        softening = _between(linearity, required(warp.softening), _LINEAR_SOFTENING)
        map = map._replace(warp=warp._replace(softening=softening))
    usual = usual_scale(apply_matrix(warped.X, map.matrix), warped.weight > 0)
    if "scale" in learned:
        scale = usual / _FIRST_CUT_RATE
    if "leaf_scale" in learned:
        terms = terms._replace(
            leaf_scale=usual / _between(scarcity, _FIRST_LEAF_RATE, _FEW_ROWS_LEAF_RATE)
        )
    if "mondrian" in learned:
        std = take(weighted_moments(warped.X, warped.weight)[1], terms.axes)
        rates = jnp.where(std > TINY_ROOT, _FIRST_MONDRIAN_RATE / len(std) / (std + TINY_ROOT), 0)
        terms = terms._replace(axis_rates=rates)
    noise = first.noise
    if "noise" in learned:
        noise *= (_FEW_ROWS_NOISE / noise) ** scarcity
    return _Start(
        kernel=Kernel(map=map, scale=scale, terms=terms),
        noise=noise,
        rank_logits=linearity * _LINEAR_RANK_LOGIT,
        min_noise=_MIN_NOISE + _MIN_NOISE_PER_ROW * jnp.minimum(n_rows, MAX_EXACT_ROWS),
    )


def _evenness(warp: Warp) -> Float[Array, "features"]:
    """Return 1 for a feature with no long tail, 0 for one with, or a number between."""
    whole, middle = (warp.knots[-1 - k] - warp.knots[k] for k in (0, 2))
    return jnp.clip(
        (_LONG_RANGE - whole / (middle + TINY_ROOT)) / (_LONG_RANGE - _EVEN_RANGE), 0, 1
    )


def _no_change(kernel: Kernel) -> _Change:
    """Return zeros of the parameters' shapes."""
    matrix, zero = kernel.map.matrix, jnp.float32(0)
    by_feature = jnp.zeros(len(matrix), "float32")
    return _Change(*[zero] * len(_Change._fields))._replace(
        stretch=by_feature,
        mixing=jnp.zeros((matrix.shape[-1],) * 2, "float32") if matrix.ndim == 2 else zero,
        rank_logits=by_feature,
        softening=by_feature,
        rises=jnp.zeros((N_KNOTS - 1, len(matrix)), "float32"),
        axis_rates=jnp.zeros_like(required(kernel.terms).axis_rates),
    )


def _changed(learned: tuple[str, ...], start: _Start, change: _Change) -> Candidate:
    """Apply a change to the settings that are learned."""

    def factor(name: str, logarithm: Array) -> Scalar:
        return jnp.exp(logarithm) if name in learned else 1

    map, terms = start.kernel.map, required(start.kernel.terms)
    if "map" in learned:
        mixed = map.matrix + (matmul(map.matrix, change.mixing) if map.matrix.ndim == 2 else 0)
        # The scales say how large the map is, so the stretches keep a geometric mean of 1.
        stretch = jnp.exp(change.stretch - change.stretch.mean())
        map = map._replace(matrix=along_axis(stretch, mixed, 0) * mixed)
    if _learns_warp(learned):
        warp, logits = required(map.warp), start.rank_logits + change.common_rank_logit
        share = jnp.where(warp.rank_factor > 0, jax.nn.sigmoid(logits + change.rank_logits), 0.5)
        warp = warp._replace(
            value_factor=2 * (1 - share) * warp.value_factor,
            rank_factor=2 * share * warp.rank_factor,
            rises=jnp.exp(change.rises),
            softening=required(warp.softening) * jnp.exp(change.softening),
        )
        map = map._replace(warp=warp)
    # Rows tell the product of the variance and a rate far better than either (Zhang 2004). So the
    # rates fall as the variance rises, and each parameter has a valley of its own to go down.
    log_variance = change.variance if "variance" in learned else 0
    log_axis_rates = change.axis_rates + change.common_axis_rate - log_variance
    terms = terms._replace(
        axis_rates=terms.axis_rates * factor("mondrian", log_axis_rates),
        leaf_scale=terms.leaf_scale / factor("leaf_scale", change.leaf_rate - log_variance / 3),
        variance=terms.variance * factor("variance", change.variance),
    )
    noise = start.noise * factor("noise", change.noise)
    return Candidate(
        kernel=Kernel(
            map=map,
            scale=start.kernel.scale / factor("scale", change.cut_rate - log_variance),
            terms=terms,
        ),
        noise=noise + start.min_noise * terms.variance if "noise" in learned else noise,
    )


def _descend(
    learned: tuple[str, ...],
    seed: Seed,
    start: _Start,
    pool: Sample,
    points: Float[Array, "pool dimensions"],
    scarcity: Float[Array, ""],
) -> Candidate:
    """Take the steps of Adam, and return the process after each stage."""
    import optax  # it is slow to import, and a program from the cache does not need it

    optimizer, like = (
        optax.scale_by_adam(_MEAN_DECAY, _SQUARE_DECAY, _MIN_GRADIENT),
        _no_change(start.kernel),
    )

    def flat(by_field: _Change) -> np.ndarray:
        return np.repeat(np.array(by_field, "float32"), [field.size for field in like])

    # As one vector, the parameters take a few kernels and not a few for each field.
    zeros, unflatten = ravel_pytree(like)
    rates = flat(
        _LEARNING_RATES._replace(mixing=_LEARNING_RATES.mixing / math.sqrt(len(like.stretch)))
    )
    n_rows = jnp.minimum(pool.weight, 1).sum()
    share = jnp.interp(n_rows, *np.array([_AT_ROWS, _LEAVE_ONE_OUT_SHARES], "float32"))
    n_batches = jnp.maximum(n_rows / _BATCH_ROWS, 1)
    variances = _between(scarcity, flat(_PRIOR_STDS), flat(_FEW_ROWS_PRIOR_STDS)) ** 2 * n_batches
    n_steps = _between(scarcity, _N_STEPS, _FEW_ROWS_STEPS).astype("int32")

    def step(index: Array, carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        (change, state), batch = carry, _draw_batch(seed.fold(index), pool, points)
        matrix, pull_back = jax.vjp(
            lambda c: _covariance(_changed(learned, start, unflatten(c)), batch), change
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
        return carry, _changed(learned, start, unflatten(carry[0]))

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
    return take_each(pool, lax.top_k(lottery.at[neighbours].add(1), _BATCH_ROWS)[1])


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
    alpha, precision = matmul(inverse, used * batch.targets), jnp.diagonal(inverse)[:, None]
    residual = alpha / precision
    of_evidence = (inverse - alpha * alpha.T) / 2
    of_left_out = matmul(inverse * (1 / precision + residual * residual).T, inverse) / 2
    of_left_out -= matmul(inverse, residual) * alpha.T
    return used * used.T * (of_evidence + leave_one_out_share * (of_left_out - of_evidence))


def _validation_loss(candidate: Candidate, data: LearningData) -> Float[Array, ""]:
    """Return the squared error of the validation rows, given the training sample."""
    kernel, training = candidate.kernel, data.training
    Z = kernel.embed(jnp.concatenate([training.X, data.validation.X]))
    gram, cross = jnp.split(kernel.between(Z, Z[: len(training.X)]), [len(training.X)])
    lower = jittered_cholesky(
        with_noise(gram, training.weight, candidate.noise / required(kernel.terms).variance)
    )
    alpha = solve_lower(lower, solve_lower(lower, training.targets), transposed=True)
    return data.validation.squared_error(matmul(cross, alpha))
