"""Normals that point where the labels change: ridge fits on a few random features."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxrtp._numerics.arrays import contract, iota
from jaxrtp._numerics.kernels import unfused
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Array

_STEPS = 4  # of conjugate gradients
_MIN_RIDGE, _MAX_RIDGE = 1e-3, 0.3


def ridge_normals(
    seed: Seed,
    x: Array,
    weight: Array,
    target: Array,
    n_axes: int,
    probabilities: Array | None,
    total: Callable[[Array], Array] = lambda values: values,
) -> Array:
    """Return (n_tiles, n_fits, n_terms) unit normals, which are zero where a fit finds nothing.

    Args:
        seed: (n_tiles,), equal among the tiles of one set of rows.
        x: (n_tiles, n_rows, n_terms).
        weight, target: (n_tiles, n_fits, n_rows).
        n_axes: The most terms in a fit.
        chances: (n_terms,) of being used. None means that the terms are already in random order.
        total: Gives each tile the sum over the tiles of its set.
    """
    n_terms = x.shape[2]

    def weigh(weights: Array, x: Array) -> Array:
        return contract("tgr,trf->tgf", weights, x)

    by_row = jnp.stack([weight, weight * target, (weight > 0).astype(jnp.float32)], 2).sum(3)
    parts = [weigh(weight, x), weigh(weight * target, x), weigh(weight, x * x), by_row]
    sums = total(jnp.concatenate(parts, 2))
    mass, n_rows = jnp.maximum(sums[..., -3:-2], 1e-30), sums[..., -1:]
    mean, product, square = jnp.split(sums[..., :-3] / mass, 3, 2)
    covariance, variance = product - mean * sums[..., -2:-1] / mass, square - mean * mean

    draws = unfused(
        lambda seed: seed.split_last(weight.shape[1]).split_last(n_terms + 2).uniform(), seed
    )
    # A fit takes a log-uniform number of features. Where each says little, it needs them all.
    least = min(n_axes, max(2, n_axes**2 // 512))
    k = least * jnp.exp(draws[..., :1] * math.log(max(1, n_axes / least)))
    if probabilities is not None:
        used = draws[..., 2:] < k * probabilities[None, None]
    else:
        used = iota(n_terms, 2, 3).astype(jnp.float32) < k
    used &= variance > 1e-5 * square
    # Each feature is standardised, and counts for more if it goes with the label on its own.
    inverse = lax.rsqrt(jnp.maximum(variance, 1e-30))
    scale = jnp.where(used, inverse * jnp.sqrt(jnp.abs(covariance) * inverse), 0)
    scale *= lax.rsqrt(jnp.maximum((scale * scale * variance).sum(2, keepdims=True), 1e-37))
    ridge = _MIN_RIDGE * jnp.exp(draws[..., 1:2] * math.log(_MAX_RIDGE / _MIN_RIDGE))
    ridge /= jnp.maximum(jnp.minimum(n_rows, used.sum(2, keepdims=True, dtype=jnp.float32)), 1)
    weight = weight / mass

    def dot(a: Array, b: Array) -> Array:
        return (a * b).sum(2, keepdims=True)

    def step(carry: Any, _: None) -> tuple[Any, None]:
        solution, residual, direction, size = carry
        scaled = scale * direction
        projections = contract("tgf,trf->tgr", scaled, x) - dot(scaled, mean)
        image = scale * total(weigh(weight * projections, x)) + ridge * direction
        length = size / jnp.maximum(dot(direction, image), 1e-30)
        residual -= length * image
        new = dot(residual, residual)
        turned = residual + new / jnp.maximum(size, 1e-30) * direction
        return (solution + length * direction, residual, turned, new), None

    right = scale * covariance
    start = jnp.zeros_like(right), right, right, dot(right, right)
    solution = scale * lax.scan(step, start, length=_STEPS)[0][0]

    values = solution / jnp.abs(solution).max(2, keepdims=True)
    values *= lax.rsqrt(dot(values, values))
    return jnp.where(jnp.isfinite(values), values, 0)
