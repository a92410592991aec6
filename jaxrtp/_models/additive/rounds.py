"""One round of boosting: a tree in which one hyperplane cuts all the cells of a level."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._models.additive.losses import Labels, Loss
from jaxrtp._numerics.arrays import iota, matmul, take, take_each
from jaxrtp._numerics.kernels import as_key, extremes, first_true, sum_over, unfused
from jaxrtp._numerics.seeds import Seed
from jaxrtp._process.measures.base import directions_of
from jaxrtp._process.measures.sparse import Sparse
from jaxrtp._process.ridge import ridge_normals

BINS = 32
RIDGE = 1.5  # added to a cell's curvature
_TERMS = np.array([1] * 14 + [2, 2, 4], np.int32)  # of a round's normals from the measure
_GUIDED, _GUIDED_AXES, _GUIDED_ROWS = 3, 32, 512
_MOST_SCORES = 4  # of more classes, a round cuts for those with most to gain
_LEVEL_NORMALS, _STRIDE = 8, 7  # a level tries every seventh normal, which is some of each kind
_TEMPERATURE = 0.3
_GAIN_SHARE = 0.75  # of a feature's chance, which follows what it has gained so far


class Tree(NamedTuple):
    """A row above the hyperplanes of levels i, j, ... is in the leaf 2^i + 2^j + ..."""

    normals: Array  # (depth, n_features)
    offsets: Array  # (depth,)
    values: Array  # (2^depth, n_scores)


def leaves_in(normals: Array, offsets: Array, X: Array) -> Array:
    """Return the (..., n_rows) leaves of rows, given (..., depth, n_features) normals."""
    heights = matmul(normals.reshape(-1, X.shape[1]), X.T).reshape(*offsets.shape, len(X))
    above = (heights[..., i, :] > offsets[..., i, None] for i in range(offsets.shape[-1]))
    return sum((side.astype("i4") << i for i, side in enumerate(above)), jnp.int32(0))


def draw_normals(seed: Seed, X: Array, g: Array, h: Array, gains: Array, varies: Array) -> Array:
    """Return (20, n_features) unit normals: axes, then sparse ones, then guided ones."""
    even = varies.astype("f4") + 1e-9
    chances = (1 - _GAIN_SHARE) * even / even.sum() + _GAIN_SHARE * gains / (gains.sum() + 1e-30)
    directions = directions_of(Sparse(_TERMS.max(), chances), jnp.ones_like(varies))
    drawn, _ = directions.draw(seed.fold(0).split(len(_TERMS)))
    # The first terms of a sparse normal are one of fewer terms.
    values = jnp.where(iota(len(drawn.values), 0, 2) < _TERMS[None], drawn.values, 0)
    drawn = drawn._replace(values=values).unit()[0].dense(len(varies))

    rows = seed.fold(1).split(min(_GUIDED_ROWS, len(X))).below(len(X))
    rows = rows if len(X) > _GUIDED_ROWS else iota(len(X))
    score = seed.fold(2).split(_GUIDED).below(g.shape[1])
    g, h = (take(take(values, rows).T, score)[None] for values in (g, h))
    own = Seed(*(word[None] for word in seed.fold(3)))
    fit = take(X, rows)[None], h, -g / jnp.maximum(h, 1e-12), _GUIDED_AXES, chances / chances.sum()
    return jnp.concatenate([drawn.values.T, ridge_normals(own, *fit)[0]])


def sums_by(index: Array, size: int, values: Array, bits: int) -> tuple[Array, Array]:
    """Add (n_rows, ·) values into bins by (·, n_rows) indices. Return the sums and their unit.

    They are added as integers, so that their order does not matter.
    """
    unit = abs(values).sum(0) * 2.0**-bits + 1e-37
    steps = jnp.round(values / unit[None]).astype("i4")
    steps = jnp.broadcast_to(steps[None], (len(index), *steps.shape))
    totals = jnp.zeros((size, values.shape[1]), "i4")
    return totals.at[index].add(steps, mode="promise_in_bounds", wrap_negative_indices=False), unit


def cut_gains(bins: Array, cells: Array, n_cells: int, g: Array, h: Array) -> Array:
    """Return the (n_normals, BINS) gains of cutting all cells above each bin."""
    n_normals, n_scores = len(bins), g.shape[1]

    def places(cells: Array, bins: Array) -> Array:
        return (cells[None] * n_normals + iota(n_normals, 0, 2)) * BINS + bins

    index = unfused(places, cells, bins)
    sums, unit = sums_by(index, n_cells * n_normals * BINS, jnp.concatenate([g, h], 1), 23)
    sums = sums.T.astype("f4").reshape(-1, BINS)
    below = matmul(sums, np.triu(np.ones((BINS, BINS), "f4"))).reshape(2, n_scores, -1, BINS)

    def gain(below: Array, unit: Array) -> Array:
        def fit(sums: Array) -> Array:
            return jnp.square(sums[0] * unit[0]) / (sums[1] * unit[1] + RIDGE)

        return fit(below) + fit(below[..., -1:] - below) - fit(below[..., -1:])

    gains = unfused(gain, below, unit.reshape(2, n_scores, 1, 1))
    return sum_over(gains.reshape(-1, n_normals * BINS)).reshape(n_normals, BINS)


def draw_cut(seed: Seed, gains: Array, unit: Array) -> Array:
    """Pick an entry in proportion to `exp(gain / unit)`, by a race of exponential clocks."""
    clocks = unfused(lambda seed: jnp.log(seed.split(gains.size).exponential()), seed)
    keys = as_key(gains.ravel() / unit - clocks)
    return first_true(keys == keys.max())


def draw_cuts(
    seed: Seed, X: Array, g: Array, h: Array, normals: Array, depth: int
) -> tuple[Array, ...]:
    """Return each level's normal, offset and gain, and the rows' leaves."""
    if g.shape[1] > _MOST_SCORES:
        need = jnp.square(g).sum(0) / seed.fold(0).split(g.shape[1]).exponential()
        g, h = (values[:, lax.top_k(need, _MOST_SCORES)[1]] for values in (g, h))
    heights, used = matmul(normals, X.T), (h > 0).any(1)[None]
    low, high = extremes(jnp.where(used, heights, 1e15), jnp.where(used, heights, -1e15), 1)
    width = jnp.maximum(high - low, 1e-2) / (BINS - 1)
    low = jnp.minimum(low, high) - width * seed.fold(1).split(len(normals)).uniform()

    def binned(heights: Array, low: Array, inverse: Array) -> Array:
        return jnp.clip((heights - low[:, None]) * inverse[:, None], 0, BINS - 1).astype("i4")

    bins = unfused(binned, heights, low, 1 / width)

    unit = _TEMPERATURE * jnp.square(g).sum() / (h.sum() + 1e-30) + 1e-30
    starts = seed.fold(2).split(depth).below(len(normals))[:, None]
    tried = (starts + _STRIDE * iota(min(_LEVEL_NORMALS, len(normals)), 1, 2)) % len(normals)

    def divide(n_cells: int, cells: Array, level: Array) -> tuple[Array, Any]:
        lines = take(tried, level)
        gains = cut_gains(take(bins, lines), cells, n_cells, g, h).ravel()
        cut = jnp.minimum(draw_cut(seed.fold(3).fold(level), gains, unit), gains.size - 1)
        line, last = take(lines, cut // BINS), cut % BINS
        cells += (take(bins, line) > last).astype("i4") << level
        return cells, (line, last, take(gains, cut))

    # One loop would give every level the last one's cells, and six would be slow to compile.
    cells, cuts = jnp.zeros(len(X), "i4"), []
    for levels in filter(len, np.split(np.arange(depth, dtype="i4"), [max(depth - 2, 0)])):
        cells, own = lax.scan(functools.partial(divide, 2 ** int(levels[-1])), cells, levels)
        cuts.append(own)
    line, last, gain = map(jnp.concatenate, zip(*cuts, strict=True))
    return (
        take(normals, line),
        take(low, line) + (last + 1).astype("f4") * take(width, line),
        gain,
        cells,
    )


def leaf_steps(leaves: Array, n_leaves: int, g: Array, h: Array) -> Array:
    """Return each leaf's Newton step."""
    sums, unit = sums_by(leaves[None], n_leaves, jnp.concatenate([g, h], 1), 30)
    G, H = jnp.split(sums.astype("f4") * unit[None], 2, 1)
    return -G / (H + RIDGE)


def boost(
    loss: Loss,
    depth: int,
    seed: Seed,
    X: Array,
    labels: Labels,
    weight: Array,
    scores: Array,
    gains: Array,
    varies: Array,
    sample: Array | None,
) -> tuple[Tree, Array, Array]:
    """Return a tree of whole steps, the rows' leaves, and what each feature gained.

    Only the rows of `sample` choose the cuts, if it is given.
    """
    g, h = loss.derivatives(scores, labels)
    g, h = (jnp.where(weight[:, None] > 0, values * weight[:, None], 0) for values in (g, h))
    if loss.function is not None:  # give it a curvature of about 1 for each row
        size = h.sum() / (weight.sum() * h.shape[1] + 1e-30)
        h = h / (size + 1e-30) + jnp.where(size > 1e-20, 0.2, 1) * weight[:, None]
        g = g / (abs(g).sum() / (weight.sum() + 1e-30) + 1e-30) if not loss.n_classes else g
    own = (X, g, h) if sample is None else take_each((X, g, h), sample)
    normals = draw_normals(seed.fold(0), *own, gains, varies)
    normals, offsets, gain, leaves = draw_cuts(seed.fold(1), *own, normals, depth)
    leaves = leaves if sample is None else leaves_in(normals, offsets, X)
    values = leaf_steps(leaves, 2**depth, g, h)
    values = jnp.clip(values, -4, 4) if loss.name == "poisson" else values
    if loss.function is not None:
        values = loss.searched(values, leaves, scores, labels, weight)
    return Tree(normals, offsets, values), leaves, matmul(jnp.maximum(gain, 0), jnp.square(normals))
