"""Normals from a ridge fit of a cell's labels on a few of its features.

For classes, the fit tells two of the cell's classes apart. Each row has a random exponential
weight, which keeps the trees diverse. A few steps of conjugate gradients solve it, with products
by the cell's rows alone, and a large cell gives an evenly spaced sample of its rows. The fits run
in JAX, and the `Guide` that they share is made in NumPy or JAX.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int, UInt32

from jaxrtp._models.forest.growing.problem import Problem
from jaxrtp._models.forest.tiled.sizes import MAX_SAMPLED_TILES
from jaxrtp._models.forest.tiled.tiles import Batch, Tiles, lay_out
from jaxrtp._numerics.arrays import iota, take, take_each, windows
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.kernels import any_in_batch, unfused
from jaxrtp._numerics.robust import weighted_moments, winsorize
from jaxrtp._numerics.sampling import locate, weight_ends
from jaxrtp._numerics.seeds import Seed, as_exponential
from jaxrtp._numerics.tolerances import TINY, TINY_DIVISOR
from jaxrtp._numerics.types import Array
from jaxrtp._process.likelihoods.base import leaf_model_of
from jaxrtp._process.normals import Normals
from jaxrtp._process.ridge import ridge_normals


class Guide(NamedTuple):
    """What the fits of all cells share."""

    target: Float[Array, "rows"]
    """Classes, or numbers that are winsorized and standardised."""
    weight: Float[Array, "rows"]
    """0 for a row with no label."""
    probabilities: Float[Array, "features"]
    """Of each feature's being used. They sum to 1."""
    features: Int[Array, "drawn"] | None
    """A long list drawn by those probabilities, unless a fit sees all features."""

    @staticmethod
    def of(seed: Seed, problem: Problem, sparse: bool) -> "Guide":
        """Make the guide of a problem, in NumPy or JAX."""
        xp, probabilities = array_namespace(seed, problem), problem.directions.probabilities
        weight = leaf_model_of(problem.likelihood).count(problem.statistics)
        target = xp.where(weight > 0, problem.y, 0)
        if problem.shape.n_classes is None:
            target = winsorize(target, (weight > 0).astype("float32"))
            mean, std = weighted_moments(target, (weight > 0).astype("float32"))
            target = (target - mean) / xp.maximum(std, TINY)
        features = None
        if sparse:
            ends = weight_ends(probabilities)
            features = locate(ends, seed.split(4096 + 8 * len(ends)).below(ends[-1]))
        return Guide(
            target=target,
            weight=weight / xp.maximum(weight.max(), TINY_DIVISOR),
            probabilities=probabilities / probabilities.sum(),
            features=features,
        )


def normals(problem: Problem, batch: Batch, count: int, n_axes: int) -> Normals:
    """Return (n_cells, count, n_terms) unit normals, and the features that they use.

    They are zero in the cells of plain trees, and in forced ones.
    """
    guide, seed = problem.tables.guide, batch.seeds.fold(4)
    features = None
    if guide.features is not None:
        n_axes = min(n_axes, len(guide.features))
        features = windows(guide.features, seed.below(len(guide.features) - n_axes + 1), n_axes)

    def fit() -> Array:
        return _fit(problem, batch, seed, features, count, n_axes)

    if problem.shape.accelerator:
        return Normals(features, fit())
    size = batch.sizes.n_cells, count, problem.shape.n_features if features is None else n_axes
    any_guided = any_in_batch(batch.sampled_ends[-1] > 0)
    return Normals(features, lax.cond(any_guided, fit, lambda: jnp.zeros(size, jnp.float32)))


def _sample(batch: Batch, seed: Seed) -> Tiles:
    """Return tiles of evenly spaced rows of each guided cell."""
    n_tiles, lanes = batch.sizes.n_sampled, batch.sizes.lanes

    def lay(ends: Array, size: Array, place: Array, shift: Array, order: Array) -> Tiles:
        owner = lay_out(ends, n_tiles)
        by_tile = take_each((ends, size, place, shift), jnp.minimum(owner, len(ends) - 1))
        end, size, place, shift = by_tile
        n_taken = jnp.clip(size, 1, MAX_SAMPLED_TILES * lanes)
        skipped = (iota(n_tiles) - end + (n_taken + lanes - 1) // lanes) * lanes
        count = jnp.where(owner < len(ends), jnp.clip(n_taken - skipped, 0, lanes), 0)
        stride = size.astype(jnp.float32) / n_taken.astype(jnp.float32)
        stride = jnp.where(size == n_taken, 1, stride)  # a GPU's division may miss it
        rank = (skipped[:, None] + iota(lanes, 1, 2)).astype(jnp.float32)
        lane = (rank * stride[:, None] + (shift * (stride - 1))[:, None]).astype(jnp.int32)
        lane = jnp.maximum(jnp.minimum(lane, size[:, None] - 1), 0)
        return Tiles(
            owner=owner, skipped=skipped, count=count, rows=take(order, place[:, None] + lane)
        )

    shift = seed.fold(0).uniform()
    tiles = unfused(lay, batch.sampled_ends, batch.cells.size, batch.place, shift, batch.order)
    return lax.optimization_barrier(tiles)


def _in_cell(
    combine: Callable[..., Array],
    fill: float,
    values: Float[Array, "tiles *values"],
    owner: Int[Array, "tiles"],
) -> Array:
    """Give each tile the reduction over its cell's tiles, in one order on any device."""
    margin, size = MAX_SAMPLED_TILES - 1, len(owner)

    def reduce(padded: Array, owners: Array) -> Array:
        def term(shift: int) -> Array:
            is_same_cell = owners[shift : shift + size] == owners[margin : margin + size]
            return jnp.where(is_same_cell[:, None], padded[shift : shift + size], fill)

        return functools.reduce(combine, map(term, range(2 * margin + 1)))

    padded = jnp.pad(values.reshape(size, -1), ((margin, margin), (0, 0)))
    return unfused(reduce, padded, jnp.pad(owner, margin, constant_values=-1)).reshape(values.shape)


def _weights_and_targets(
    problem: Problem, tiles: Tiles, seed: Seed, count: int
) -> tuple[Float[Array, "tiles fits lanes"], Float[Array, "tiles fits lanes"]]:
    """Return each row's random weight in each fit, and its target there."""
    guide, lanes = problem.tables.guide, tiles.rows.shape[1]
    target, weight = (a[:, None] for a in take_each((guide.target, guide.weight), tiles.rows))
    weight = jnp.where(iota(lanes, 2, 3) < tiles.count[:, None, None], weight, 0)
    bits = unfused(lambda seed: seed.split_last(count * lanes).low, seed).reshape(-1, count, lanes)
    weight = weight * as_exponential(bits)
    if problem.shape.n_classes is None:
        return weight, jnp.broadcast_to(target, weight.shape)

    label, n_classes = target.astype(jnp.int32), problem.shape.n_classes
    if n_classes == 2:
        first = label == 0
    else:
        first = _in_a_drawn_class(label, weight > 0, bits, n_classes, tiles.owner)
        second = _in_a_drawn_class(label, (weight > 0) & ~first, bits, n_classes, tiles.owner)
        weight = jnp.where(first | second, weight, 0)
    return weight, jnp.broadcast_to(first.astype(jnp.float32), weight.shape)


def _in_a_drawn_class(
    label: Int[Array, "tiles 1 lanes"],
    is_eligible: Bool[Array, "tiles fits lanes"],
    bits: UInt32[Array, "tiles fits lanes"],
    n_classes: int,
    owner: Int[Array, "tiles"],
) -> Bool[Array, "tiles fits lanes"]:
    """Draw an eligible row of each cell, and say which rows have its class.

    Each row gets a ticket whose high bits are random, and whose low bits are its class. One maximum
    then both draws a row and says what its class is, with no gather.
    """
    class_bits = (1 << (n_classes - 1).bit_length()) - 1
    random_part = (bits >> 1).astype(jnp.int32) & ~class_bits  # the shift keeps it positive
    tickets = jnp.where(is_eligible, random_part | label, -1)
    winner = _in_cell(jnp.maximum, -1, tickets.max(2), owner)
    return label == (winner[..., None] & class_bits)


def _fit(
    problem: Problem, batch: Batch, seed: Seed, features: Array | None, count: int, n_axes: int
) -> Array:
    """Return the ridge normals of each cell, and zeros for a cell that is not guided."""
    guide, tiles = problem.tables.guide, _sample(batch, seed)
    seed, first_row, features = tiles.per_tile((seed, batch.first_rows, features))
    X = problem.X
    # Measured from one of the cell's rows, a narrow cell keeps its digits.
    origin = take(X, first_row) if features is None else take(X, first_row[:, None], features)
    x = tiles.columns(X, features) - origin[:, None]
    weight, target = _weights_and_targets(problem, tiles, seed.fold(tiles.skipped + 2), count)

    def total(values: Array) -> Array:
        return _in_cell(jnp.add, 0, values, tiles.owner)

    probabilities = guide.probabilities if features is None else None
    values = ridge_normals(seed.fold(1), x, weight, target, n_axes, probabilities, total)
    ends = batch.sampled_ends
    is_guided = (jnp.diff(ends, prepend=0) > 0) & ~batch.forced
    return jnp.where(is_guided[:, None, None], take(values, jnp.maximum(ends - 1, 0)), 0)
