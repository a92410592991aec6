"""Normals that point where the labels change: ridge fits on a few random features.

With x a row's features, standardised and scaled by the root of their correlation with the target t,
and w its weight, a normal is the direction of the β that minimises

    Σ w (t - β · x)² / Σ w + ridge · ‖β‖²

(Hoerl and Kennard 1970). The features and the ridge are random, which keeps trees diverse. A few
steps of conjugate gradients solve it, with products by the rows alone.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxrtp._numerics.arrays import contract, iota
from jaxrtp._numerics.kernels import unfused
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import TINY, TINY_DIVISOR
from jaxrtp._numerics.types import Array

_N_STEPS = 4
"""Of conjugate gradients. Only a direction is wanted."""

_MIN_RIDGE, _MAX_RIDGE = 1e-3, 0.3
"""The bounds of a log-uniform draw, which is then divided by the rank of the fit."""

_MANY_AXES = 512
"""A fit that may use so many features uses them all, since each then says little."""

_MIN_VARIANCE_SHARE = 1e-5
"""A feature whose variance is below this share of its mean square is constant but for rounding."""


def ridge_normals(
    seed: Seed,
    x: Float[Array, "tiles rows terms"],
    weight: Float[Array, "tiles fits rows"],
    target: Float[Array, "tiles fits rows"],
    n_axes: int,
    probabilities: Float[Array, "terms"] | None,
    total: Callable[[Array], Array] = lambda values: values,
) -> Float[Array, "tiles fits terms"]:
    """Return unit normals, which are zero where a fit finds nothing.

    Args:
        seed: One for each tile, and equal among the tiles of one set of rows.
        x: The rows, in tiles. A set of rows may span several.
        weight: Each row's weight in each fit.
        target: Each row's target in each fit.
        n_axes: The most terms in a fit.
        probabilities: Of each term's being used. None means that the terms are in random order.
        total: Gives each tile the sum over the tiles of its set.
    """
    n_terms = x.shape[2]

    def sum_rows(weights: Array, x: Array) -> Array:
        return contract("tgr,trf->tgf", weights, x)

    def dot(a: Array, b: Array) -> Array:
        return (a * b).sum(2, keepdims=True)

    by_row = jnp.stack([weight, weight * target, (weight > 0).astype(jnp.float32)], 2).sum(3)
    parts = [sum_rows(weight, x), sum_rows(weight * target, x), sum_rows(weight, x * x), by_row]
    sums = total(jnp.concatenate(parts, 2))
    total_weight, n_rows = jnp.maximum(sums[..., -3:-2], TINY), sums[..., -1:]
    mean, product, square = jnp.split(sums[..., :-3] / total_weight, 3, 2)
    covariance = product - mean * sums[..., -2:-1] / total_weight
    variance = square - mean * mean

    uniforms = unfused(
        lambda seed: seed.split_last(weight.shape[1]).split_last(n_terms + 2).uniform(), seed
    )
    min_axes = min(n_axes, max(2, n_axes**2 // _MANY_AXES))
    n_used = min_axes * jnp.exp(uniforms[..., :1] * math.log(max(1, n_axes / min_axes)))
    if probabilities is not None:
        is_used = uniforms[..., 2:] < n_used * probabilities[None, None]
    else:
        is_used = iota(n_terms, 2, 3).astype(jnp.float32) < n_used
    is_used &= variance > _MIN_VARIANCE_SHARE * square

    inverse_std = lax.rsqrt(jnp.maximum(variance, TINY))
    scale = jnp.where(is_used, inverse_std * jnp.sqrt(jnp.abs(covariance) * inverse_std), 0)
    scale *= lax.rsqrt(jnp.maximum(dot(scale * scale, variance), TINY_DIVISOR))
    ridge = _MIN_RIDGE * jnp.exp(uniforms[..., 1:2] * math.log(_MAX_RIDGE / _MIN_RIDGE))
    ridge /= jnp.maximum(jnp.minimum(n_rows, is_used.sum(2, keepdims=True, dtype=jnp.float32)), 1)
    weight = weight / total_weight

    def step(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        solution, residual, direction, squared_norm = carry
        scaled = scale * direction
        projections = contract("tgf,trf->tgr", scaled, x) - dot(scaled, mean)
        image = scale * total(sum_rows(weight * projections, x)) + ridge * direction
        step_size = squared_norm / jnp.maximum(dot(direction, image), TINY)
        residual -= step_size * image
        new_norm = dot(residual, residual)
        conjugate = residual + new_norm / jnp.maximum(squared_norm, TINY) * direction
        return (solution + step_size * direction, residual, conjugate, new_norm), None

    right = scale * covariance
    start: tuple[Array, ...] = jnp.zeros_like(right), right, right, dot(right, right)
    solution = scale * lax.scan(step, start, length=_N_STEPS)[0][0]
    normals = solution / jnp.abs(solution).max(2, keepdims=True)
    normals *= lax.rsqrt(dot(normals, normals))
    return jnp.where(jnp.isfinite(normals), normals, 0)
