"""One round of boosting: a tree in which one hyperplane cuts all the cells of a level.

With G and H the sums of the loss's gradients and Hessians over a cell's rows, and λ a ridge, the
cell's Newton step is `-G / (H + λ)`, which lowers the loss by about half of `G² / (H + λ)`
(Chen and Guestrin 2016). A cut's gain is the rise in that sum over all cells. Each level draws its
cut with a probability in proportion to `exp(gain / temperature)`. Such trees are called oblivious
(Prokhorenkova et al. 2018).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxrtp._models.additive.losses import Labels, Loss
from jaxrtp._numerics.arrays import iota, matmul, take, take_each
from jaxrtp._numerics.kernels import as_key, extremes, first_true, sum_over, unfused
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import HUGE_ROOT, MIN_VARIANCE, TINY, TINY_DIVISOR
from jaxrtp._numerics.types import Array, Scalar
from jaxrtp._process.measures.base import directions_of
from jaxrtp._process.measures.sparse import Sparse
from jaxrtp._process.ridge import ridge_normals

N_BINS = 32
"""Each projection is cut into so many equal bins, whose edges are the offsets to try."""

L2_PENALTY = 1.5
"""λ, in typical rows."""

_N_TERMS = np.array([1] * 14 + [2, 2, 4], np.int32)
"""The features in each of a round's random normals."""

_N_GUIDED, _GUIDED_AXES, _GUIDED_ROWS = 3, 32, 512
"""A round also has so many ridge fits, on up to so many features and rows."""

_MAX_SCORES = 4
"""Of more classes, a round cuts for those with most to gain."""

_NORMALS_PER_LEVEL, _STRIDE = 8, 7
"""A level tries every seventh normal, which is some of each kind."""

_TEMPERATURE = 0.3
"""In the gain that one row has on average."""

_GAIN_SHARE = 0.75
"""Of a feature's probability, which follows what it has gained so far. The rest is even."""

_CONSTANT_FEATURE_WEIGHT = 1e-9
"""Beside 1 for a feature that varies, so that there is one to draw even if none does."""

_MIN_RANGE = 1e-2
"""Of a projection, in warped units."""

_GAIN_BITS, _STEP_BITS = 23, 30
"""The precision of the fixed-point sums. Those for gains must be exact in float32."""

_MAX_POISSON_STEP = 4
"""In the logarithm of the mean."""

_FLAT_HESSIAN, _EXTRA_CURVATURE = 1e-20, 0.2
"""A user's loss whose mean Hessian is below the first has none. Any other gets the second added."""


class Tree(NamedTuple):
    """An oblivious tree, or a stack. A row above levels i, j, ... is in leaf 2^i + 2^j + ..."""

    normals: Float[Array, "*trees depth features"]
    offsets: Float[Array, "*trees depth"]
    values: Float[Array, "*trees leaves scores"]


class Derivatives(NamedTuple):
    """Of each row's loss in its scores, times its weight."""

    gradient: Float[Array, "rows scores"]
    hessian: Float[Array, "rows scores"]


class Levels(NamedTuple):
    """The cuts of a tree."""

    normals: Float[Array, "depth features"]
    offsets: Float[Array, "depth"]
    gains: Float[Array, "depth"]
    leaves: Int[Array, "rows"]


def leaves_in(
    normals: Float[Array, "*trees depth features"],
    offsets: Float[Array, "*trees depth"],
    X: Float[Array, "rows features"],
) -> Int[Array, "*trees rows"]:
    """Return the leaves that rows fall in."""
    projections = matmul(normals.reshape(-1, X.shape[1]), X.T).reshape(*offsets.shape, len(X))
    sides = (projections[..., i, :] > offsets[..., i, None] for i in range(offsets.shape[-1]))
    return sum((side.astype("int32") << i for i, side in enumerate(sides)), jnp.int32(0))


def draw_normals(
    seed: Seed,
    X: Float[Array, "rows features"],
    derivatives: Derivatives,
    gains: Float[Array, "features"],
    varies: Bool[Array, "features"],
) -> Float[Array, "normals features"]:
    """Return a round's unit normals: axes, then sparse ones, then ridge fits."""
    even = varies.astype("float32") + _CONSTANT_FEATURE_WEIGHT
    probabilities = (1 - _GAIN_SHARE) * even / even.sum() + _GAIN_SHARE * gains / (
        gains.sum() + TINY
    )
    directions = directions_of(Sparse(_N_TERMS.max(), probabilities), jnp.ones_like(varies))
    drawn, _ = directions.draw(seed.fold(0).split(len(_N_TERMS)))
    # The first terms of a sparse normal are one of fewer terms.
    values = jnp.where(iota(len(drawn.values), 0, 2) < _N_TERMS[None], drawn.values, 0)
    drawn = drawn._replace(values=values).unit()[0].dense(len(varies))

    rows = seed.fold(1).split(_GUIDED_ROWS).below(len(X)) if len(X) > _GUIDED_ROWS else iota(len(X))
    score = seed.fold(2).split(_N_GUIDED).below(derivatives.gradient.shape[1])
    gradient, hessian = (take(take(values, rows).T, score)[None] for values in derivatives)
    guided = ridge_normals(
        seed=Seed(*(word[None] for word in seed.fold(3))),
        x=take(X, rows)[None],
        weight=hessian,
        target=-gradient / jnp.maximum(hessian, MIN_VARIANCE),
        n_axes=_GUIDED_AXES,
        probabilities=probabilities / probabilities.sum(),
    )
    return jnp.concatenate([drawn.values.T, guided[0]])


def _fixed_point_sums(
    index: Int[Array, "sets rows"], size: int, values: Float[Array, "rows values"], bits: int
) -> tuple[Int[Array, "size values"], Float[Array, "values"]]:
    """Add values into bins as integers, whose order does not matter. Return their unit too."""
    unit = abs(values).sum(0) * 2.0**-bits + TINY_DIVISOR
    integers = jnp.round(values / unit[None]).astype("int32")
    integers = jnp.broadcast_to(integers[None], (len(index), *integers.shape))
    totals = jnp.zeros((size, values.shape[1]), "int32")
    return totals.at[index].add(
        integers, mode="promise_in_bounds", wrap_negative_indices=False
    ), unit


def cut_gains(
    bins: Int[Array, "normals rows"],
    cells: Int[Array, "rows"],
    n_cells: int,
    derivatives: Derivatives,
) -> Float[Array, "normals bins"]:
    """Return the gain of cutting all cells above each bin."""
    n_normals, n_scores = len(bins), derivatives.gradient.shape[1]

    def histogram_index(cells: Array, bins: Array) -> Array:
        return (cells[None] * n_normals + iota(n_normals, 0, 2)) * N_BINS + bins

    index, size = unfused(histogram_index, cells, bins), n_cells * n_normals * N_BINS
    sums, unit = _fixed_point_sums(index, size, jnp.concatenate(derivatives, 1), _GAIN_BITS)
    sums = sums.T.astype("float32").reshape(-1, N_BINS)
    below = matmul(sums, np.triu(np.ones((N_BINS, N_BINS), "float32"))).reshape(
        2, n_scores, -1, N_BINS
    )

    def gain(below: Array, unit: Array) -> Array:
        def decrease(sums: Array) -> Array:
            return jnp.square(sums[0] * unit[0]) / (sums[1] * unit[1] + L2_PENALTY)

        return decrease(below) + decrease(below[..., -1:] - below) - decrease(below[..., -1:])

    gains = unfused(gain, below, unit.reshape(2, n_scores, 1, 1))
    return sum_over(gains.reshape(-1, n_normals * N_BINS)).reshape(n_normals, N_BINS)


def draw_cut(seed: Seed, gains: Float[Array, "..."], temperature: Scalar) -> Int[Array, ""]:
    """Pick an entry in proportion to `exp(gain / temperature)`, by the Gumbel-max trick."""
    gumbel = unfused(lambda seed: -jnp.log(seed.split(gains.size).exponential()), seed)
    keys = as_key(gains.ravel() / temperature + gumbel)
    return first_true(keys == keys.max())


def draw_levels(
    seed: Seed,
    X: Float[Array, "rows features"],
    derivatives: Derivatives,
    normals: Float[Array, "normals features"],
    depth: int,
) -> Levels:
    """Draw a tree's cuts, level by level, among some normals."""
    if (n_scores := derivatives.gradient.shape[1]) > _MAX_SCORES:
        need = jnp.square(derivatives.gradient).sum(0) / seed.fold(0).split(n_scores).exponential()
        derivatives = jax.tree.map(lambda a: a[:, lax.top_k(need, _MAX_SCORES)[1]], derivatives)
    projections, is_used = matmul(normals, X.T), (derivatives.hessian > 0).any(1)[None]
    low, high = extremes(
        jnp.where(is_used, projections, HUGE_ROOT), jnp.where(is_used, projections, -HUGE_ROOT), 1
    )
    width = jnp.maximum(high - low, _MIN_RANGE) / (N_BINS - 1)
    low = jnp.minimum(low, high) - width * seed.fold(1).split(len(normals)).uniform()

    def binned(projections: Array, low: Array, inverse_width: Array) -> Array:
        return jnp.clip(
            (projections - low[:, None]) * inverse_width[:, None], 0, N_BINS - 1
        ).astype("int32")

    bins = unfused(binned, projections, low, 1 / width)
    temperature = (
        _TEMPERATURE * jnp.square(derivatives.gradient).sum() / (derivatives.hessian.sum() + TINY)
        + TINY
    )
    starts = seed.fold(2).split(depth).below(len(normals))[:, None]
    tried = (starts + _STRIDE * iota(min(_NORMALS_PER_LEVEL, len(normals)), 1, 2)) % len(normals)

    def divide(
        n_cells: int, cells: Array, level: Array
    ) -> tuple[Array, tuple[Array, Array, Array]]:
        candidates = take(tried, level)
        gains = cut_gains(take(bins, candidates), cells, n_cells, derivatives).ravel()
        cut = jnp.minimum(draw_cut(seed.fold(3).fold(level), gains, temperature), gains.size - 1)
        normal, last_bin = take(candidates, cut // N_BINS), cut % N_BINS
        cells += (take(bins, normal) > last_bin).astype("int32") << level
        return cells, (normal, last_bin, take(gains, cut))

    # One loop would give every level the last one's cells, and six would be slow to compile.
    cells, cuts = jnp.zeros(len(X), "int32"), []
    for levels in filter(len, np.split(np.arange(depth, dtype="int32"), [max(depth - 2, 0)])):
        cells, chosen = lax.scan(functools.partial(divide, 2 ** int(levels[-1])), cells, levels)
        cuts.append(chosen)
    normal, last_bin, gains = map(jnp.concatenate, zip(*cuts, strict=True))
    offsets = take(low, normal) + (last_bin + 1).astype("float32") * take(width, normal)
    return Levels(normals=take(normals, normal), offsets=offsets, gains=gains, leaves=cells)


def newton_steps(
    leaves: Int[Array, "rows"], n_leaves: int, derivatives: Derivatives
) -> Float[Array, "leaves scores"]:
    """Return each leaf's `-G / (H + λ)`."""
    sums, unit = _fixed_point_sums(
        leaves[None], n_leaves, jnp.concatenate(derivatives, 1), _STEP_BITS
    )
    gradient, hessian = jnp.split(sums.astype("float32") * unit[None], 2, 1)
    return -gradient / (hessian + L2_PENALTY)


def _weighted_derivatives(
    loss: Loss, scores: Float[Array, "rows scores"], labels: Labels, weight: Float[Array, "rows"]
) -> Derivatives:
    """Return the derivatives. Those of a user's loss are scaled to about 1 for each row."""
    gradient, hessian = (
        jnp.where(weight[:, None] > 0, a * weight[:, None], 0)
        for a in loss.derivatives(scores, labels)
    )
    if loss.function is not None:
        size = hessian.sum() / (weight.sum() * loss.n_scores + TINY)
        hessian = (
            hessian / (size + TINY)
            + jnp.where(size > _FLAT_HESSIAN, _EXTRA_CURVATURE, 1) * weight[:, None]
        )
        if not loss.n_classes:
            gradient /= abs(gradient).sum() / (weight.sum() + TINY) + TINY
    return Derivatives(gradient, hessian)


def grow_tree(
    seed: Seed,
    *,
    loss: Loss,
    depth: int,
    X: Float[Array, "rows features"],
    labels: Labels,
    weight: Float[Array, "rows"],
    scores: Float[Array, "rows scores"],
    gains: Float[Array, "features"],
    varies: Bool[Array, "features"],
    sample: Int[Array, "sampled"] | None,
) -> tuple[Tree, Int[Array, "rows"], Float[Array, "features"]]:
    """Return a tree of whole steps, the rows' leaves, and what each feature gained.

    Only the rows of `sample` choose the cuts, if it is given.
    """
    derivatives = _weighted_derivatives(loss, scores, labels, weight)
    sampled = (X, derivatives) if sample is None else take_each((X, derivatives), sample)
    normals = draw_normals(seed.fold(0), *sampled, gains, varies)
    levels = draw_levels(seed.fold(1), *sampled, normals, depth)
    leaves = levels.leaves if sample is None else leaves_in(levels.normals, levels.offsets, X)
    values = newton_steps(leaves, 2**depth, derivatives)
    if loss.name == "poisson":
        values = jnp.clip(values, -_MAX_POISSON_STEP, _MAX_POISSON_STEP)
    if loss.function is not None:
        values = loss.line_search(values, leaves, scores, labels, weight)
    tree = Tree(normals=levels.normals, offsets=levels.offsets, values=values)
    return tree, leaves, matmul(jnp.maximum(levels.gains, 0), jnp.square(levels.normals))
