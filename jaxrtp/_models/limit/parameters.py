"""The parameters that `process.py` learns: where they start, and how a change applies to them.

A small table can spare no rows, and cannot afford a full matrix or ranks. So its settings differ,
and `scarcity` moves them smoothly from those of many rows, at 0, to those of few, at 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, PyTree

from jaxrtp._data.warp import N_KNOTS, SOFTENING, Warp
from jaxrtp._models.limit.cells import MAX_EXACT_ROWS
from jaxrtp._models.limit.kernel import (
    MAX_AXES,
    Kernel,
    Map,
    Terms,
    apply_matrix,
)
from jaxrtp._models.limit.learning import Sample, usual_scale
from jaxrtp._numerics.arrays import along_axis, iota, matmul, take
from jaxrtp._numerics.backend import to_32_bits
from jaxrtp._numerics.kernels import norm
from jaxrtp._numerics.robust import weighted_moments
from jaxrtp._numerics.tolerances import TINY_ROOT
from jaxrtp._numerics.types import Array, Scalar, required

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


class Candidate(NamedTuple):
    """A kernel, and the noise of a typical row."""

    kernel: Kernel
    noise: Float[Array, ""]


class Change(NamedTuple):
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


PRIOR_STDS = Change(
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
FEW_ROWS_PRIOR_STDS = PRIOR_STDS._replace(stretch=1.2, mixing=0.02, common_rank_logit=1.5)
LEARNING_RATES = Change(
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


class Start(NamedTuple):
    """What a `Change` applies to."""

    kernel: Kernel
    noise: Float[Array, ""]
    rank_logits: Float[Array, "features"]
    min_noise: Float[Array, ""]
    is_real: Bool[Array, "features"]
    """False for the features that are padding."""


def between(scarcity: Array, of_many: Scalar, of_few: Scalar) -> Array:
    """Interpolate between the value of a setting for many rows and that for few."""
    return to_32_bits((1 - scarcity) * of_many + scarcity * of_few)


def with_all_terms(learned: tuple[str, ...], first: Candidate, warped: Sample) -> Candidate:
    """Return the same process, with a place for all that may be learned."""
    map, terms, one = first.kernel.map, first.kernel.terms, jnp.float32(1)
    terms = terms or Terms(iota(0), jnp.zeros(0, "float32"), leaf_scale=one * jnp.inf, variance=one)
    if "map" in learned and map.matrix.ndim == 1 and len(map.matrix) <= _MAX_FULL_MATRIX_FEATURES:
        map = map._replace(matrix=jnp.diag(map.matrix))
    if "mondrian" in learned:
        _, std = weighted_moments(warped.X, warped.weight)
        importance = std * norm(map.matrix.reshape(len(std), -1), 1)
        axes = lax.top_k(importance, min(len(std), MAX_AXES))[1]
        terms = terms._replace(axes=axes, axis_rates=jnp.zeros(len(axes), "float32"))
    if _learns_warp(learned):
        warp = required(map.warp)
        rises = jnp.ones_like(warp.knots[1:])
        softening = jnp.full_like(warp.centre, SOFTENING)
        map = map._replace(warp=warp._replace(rises=rises, softening=softening))
    return first._replace(kernel=first.kernel._replace(map=map, terms=terms))


def _learns_warp(learned: tuple[str, ...]) -> bool:
    return "warp" in learned and "map" in learned


def start_from(
    learned: tuple[str, ...],
    first: Candidate,
    identity: Map,
    warped: Sample,
    scarcity: Float[Array, ""],
    n_rows: Float[Array, ""],
    is_real: Bool[Array, "features"],
) -> Start:
    """Give each term that is learned a little room, from which it can grow or vanish."""
    (map, scale, _), terms = first.kernel, required(first.kernel.terms)
    if "map" in learned:
        plain = jnp.diag(identity.matrix) if map.matrix.ndim == 2 else identity.matrix
        map = map._replace(matrix=between(scarcity, map.matrix, plain))
    linearity = jnp.zeros_like(map.origin)
    if _learns_warp(learned):
        warp = required(map.warp)
        linearity = jnp.maximum(scarcity, _evenness(warp))
        softening = between(linearity, required(warp.softening), _LINEAR_SOFTENING)
        map = map._replace(warp=warp._replace(softening=softening))
    usual = usual_scale(apply_matrix(warped.X, map.matrix), warped.weight > 0)
    if "scale" in learned:
        scale = usual / _FIRST_CUT_RATE
    if "leaf_scale" in learned:
        terms = terms._replace(
            leaf_scale=usual / between(scarcity, _FIRST_LEAF_RATE, _FEW_ROWS_LEAF_RATE)
        )
    if "mondrian" in learned:
        std = take(weighted_moments(warped.X, warped.weight)[1], terms.axes)
        n_axes = is_real[: len(std)].sum(dtype="float32")
        rates = jnp.where(std > TINY_ROOT, _FIRST_MONDRIAN_RATE / n_axes / (std + TINY_ROOT), 0)
        terms = terms._replace(axis_rates=rates)
    noise = first.noise
    if "noise" in learned:
        noise *= (_FEW_ROWS_NOISE / noise) ** scarcity
    return Start(
        kernel=Kernel(map=map, scale=scale, terms=terms),
        noise=noise,
        rank_logits=linearity * _LINEAR_RANK_LOGIT,
        min_noise=_MIN_NOISE + _MIN_NOISE_PER_ROW * jnp.minimum(n_rows, MAX_EXACT_ROWS),
        is_real=is_real,
    )


def _evenness(warp: Warp) -> Float[Array, "features"]:
    """Return 1 for a feature with no long tail, 0 for one with, or a number between."""
    whole, middle = (warp.knots[-1 - k] - warp.knots[k] for k in (0, 2))
    return jnp.clip(
        (_LONG_RANGE - whole / (middle + TINY_ROOT)) / (_LONG_RANGE - _EVEN_RANGE), 0, 1
    )


def no_change(kernel: Kernel) -> Change:
    """Return zeros of the parameters' shapes."""
    matrix, zero = kernel.map.matrix, jnp.float32(0)
    by_feature = jnp.zeros(len(matrix), "float32")
    return Change(*[zero] * len(Change._fields))._replace(
        stretch=by_feature,
        mixing=jnp.zeros((matrix.shape[-1],) * 2, "float32") if matrix.ndim == 2 else zero,
        rank_logits=by_feature,
        softening=by_feature,
        rises=jnp.zeros((N_KNOTS - 1, len(matrix)), "float32"),
        axis_rates=jnp.zeros_like(required(kernel.terms).axis_rates),
    )


def changed(learned: tuple[str, ...], start: Start, change: Change) -> Candidate:
    """Apply a change to the settings that are learned."""

    def factor(name: str, logarithm: Array) -> Scalar:
        return jnp.exp(logarithm) if name in learned else 1

    map, terms = start.kernel.map, required(start.kernel.terms)
    if "map" in learned:
        mixed = map.matrix + (matmul(map.matrix, change.mixing) if map.matrix.ndim == 2 else 0)
        # The scales say how large the map is, so the stretches keep a geometric mean of 1.
        is_real = start.is_real.astype("float32")
        stretch = jnp.exp(change.stretch - (is_real * change.stretch).sum() / is_real.sum())
        map = map._replace(matrix=along_axis(stretch, mixed, 0) * mixed)
    if _learns_warp(learned):
        warp = required(map.warp)
        logits = start.rank_logits + change.common_rank_logit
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
