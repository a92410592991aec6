"""A batch of cells of any sizes, as tiles of up to 32 rows.

Each tree keeps its rows in an order in which every cell is a run. Work on a tile's rows is dense,
a cell's tiles are joined by scattering, and rows in finished cells cost nothing. A CPU takes the
tiles of large cells a slice at a time, so that they stay in its cache.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, PyTree, Shaped, UInt32

from jaxrtp._models.forest.growing.problem import Problem
from jaxrtp._models.forest.tiled.sizes import Sizes
from jaxrtp._numerics.arrays import contract, iota, matmul, take, take_each, windows
from jaxrtp._numerics.bits import FULL_WORD, WORD, count_bits, has_bit, pack_word
from jaxrtp._numerics.kernels import (
    MIN_KEY,
    SHORT,
    any_in_batch,
    as_key,
    key_extremes,
    running_sum,
    unfused,
)
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Array, PyTreeT
from jaxrtp._process.normals import Normals


class Cell(NamedTuple):
    """Open cells, in the queue or in a batch."""

    start: Int[Array, "cells"]
    """Its first place in the order, where tree t has the t-th n_rows places."""
    size: Int[Array, "cells"]
    """Its number of rows; 0 in the padding."""
    node: Int[Array, "cells"]
    depth: Int[Array, "cells"]
    n_rejections: Int[Array, "cells"]
    """Earlier visits, which found no cut."""
    time: Float[Array, "cells"]


class Tiles(NamedTuple):
    """A slice of tiles. A tile's first row is repeated to fill it."""

    owner: Int[Array, "tiles"]
    """A tile's cell; n_cells in the padding."""
    skipped: Int[Array, "tiles"]
    """The cell's rows in earlier tiles."""
    count: Int[Array, "tiles"]  # type: ignore[assignment]
    """The rows that are not repeats."""
    rows: Int[Array, "tiles lanes"]

    @property
    def real_rows(self) -> UInt32[Array, "tiles"]:
        """The rows that are not repeats, as words."""
        return jnp.where(self.count > 0, FULL_WORD >> (WORD - self.count).astype(jnp.uint32), 0)

    def per_tile(self, of_cells: PyTreeT) -> PyTreeT:
        """Give each tile its cell's values."""
        return jax.tree.map(lambda a: take(a, jnp.minimum(self.owner, len(a) - 1)), of_cells)

    def _into(self, how: str, totals: Array, values: Array) -> Array:
        scatter = getattr(totals.at[self.owner], how)
        return scatter(values, mode="drop", wrap_negative_indices=False, indices_are_sorted=True)

    def greatest(
        self, totals: Shaped[Array, "cells *values"], values: Shaped[Array, "tiles *values"]
    ) -> Shaped[Array, "cells *values"]:
        """Raise each cell's totals to the greatest of its tiles' values."""
        return self._into("max", totals, values)

    def total(
        self, totals: Int[Array, "cells *values"], values: Int[Array, "tiles *values"]
    ) -> Int[Array, "cells *values"]:
        """Add each tile's integers to its cell's totals."""
        return self._into("add", totals, values)

    def columns(
        self, X: Float[Array, "rows features"], features: Int[Array, "tiles terms"] | None
    ) -> Float[Array, "tiles lanes terms"]:
        """Return the rows' values of all features, or of each tile's own."""
        if features is None:
            return take(X, self.rows)
        return unfused(take, X, self.rows[:, :, None], features[:, None])

    def along(
        self, X: Array, normals: Normals, use: Callable[..., PyTreeT], *more: PyTree
    ) -> PyTreeT:
        """Return `use(projections, *more)`, for (tiles, normals, lanes) projections of the rows.

        The normals' values are (cells, normals, terms). Their features are too, or (cells, terms)
        if a cell's normals share them. With few terms the projections are never written out.
        """
        features, values = self.per_tile(normals)
        n_terms = values.shape[2]
        if features is not None and features.ndim == 3:
            return unfused(use, unfused(_project_sparse, X, self.rows, features, values), *more)
        if features is None and n_terms <= SHORT:
            x = unfused(lambda X, rows: take(X, rows[None], iota(n_terms, 0, 3)), X, self.rows)
            x, more = lax.optimization_barrier((x, more))  # or two uses would share the projections
            return unfused(lambda x, n, *more: use(_project_dense(x, n), *more), x, values, *more)
        return unfused(use, contract("tkf,trf->tkr", values, self.columns(X, features)), *more)

    def extents_along(self, X: Array, normals: Normals, accelerator: bool) -> Array:
        """Return the `extents` of the projections."""
        if not accelerator or normals.features is not None or normals.values.shape[2] > SHORT:
            return self.along(X, normals, extents)
        # A GPU writes out what two reductions read, so it takes one over both signs.
        both = Normals(None, jnp.concatenate([normals.values, -normals.values], 1))
        greatest = self.along(X, both, lambda projections: as_key(projections).max(2))
        return greatest.reshape(len(greatest), 2, -1)

    def classes(self, problem: Problem) -> UInt32[Array, "tiles classes"]:
        """Return the rows of each class, as words."""

        def words(label: Array, real_rows: Array) -> Array:
            classes = iota(problem.shape.n_stats, 1, 3).astype(jnp.float32)
            return pack_word(label[:, None] == classes, 2) & real_rows[:, None]

        return unfused(words, take(problem.y, self.rows), self.real_rows)

    def statistics(self, problem: Problem) -> Float[Array, "tiles stats lanes"]:
        """Return the rows' statistics, with zeros for the repeats."""
        stats = take(problem.statistics, iota(problem.shape.n_stats, 1, 3), self.rows[:, None])
        return jnp.where(iota(self.rows.shape[1], 2, 3) < self.count[:, None, None], stats, 0)


def _project_sparse(X: Array, rows: Array, features: Array, values: Array) -> Array:
    """Project each tile's rows on normals that each name their features."""
    if values.shape[2] > SHORT:
        return (take(X, rows[:, None, None], features[..., None]) * values[..., None]).sum(2)
    terms = zip(*(jnp.split(a, a.shape[2], 2) for a in (features, values)), strict=True)
    first, *others = (take(X, rows[:, None], feature) * value for feature, value in terms)
    return sum(others, first)


def _project_dense(x: Array, values: Array) -> Array:
    """Project (terms, tiles, lanes) values on normals of a few terms."""
    first, *others = (x[j][:, None] * values[:, :, j, None] for j in range(len(x)))
    return sum(others, first)


def extents(projections: Float[Array, "tiles normals lanes"]) -> Int[Array, "tiles 2 normals"]:
    """Return the keys of the greatest projections, and of the negated least ones."""
    low, high = key_extremes(as_key(projections), as_key(projections), 2)
    return jnp.stack([high, ~low], 1)


def no_extents(n_cells: int, n_normals: int) -> Array:
    """Return the `extents` of empty cells."""
    return jnp.full((n_cells, 2, n_normals), MIN_KEY)


def count_in(
    classes: UInt32[Array, "tiles classes"], sets: UInt32[Array, "tiles sets"]
) -> Int[Array, "tiles classes sets"]:
    """Count the rows of each class in each set."""
    return count_bits(classes[:, :, None] & sets[:, None])


def sum_in(
    stats: Shaped[Array, "tiles stats lanes"], sets: UInt32[Array, "tiles sets"]
) -> Shaped[Array, "tiles stats sets"]:
    """Sum the statistics of the rows in each set."""
    lane = iota(stats.shape[2], 3, 4).astype(jnp.uint32)
    inside = has_bit(sets[:, None, :, None], lane)
    if stats.dtype == jnp.float32:
        return matmul(stats, inside[:, 0].astype(jnp.float32).swapaxes(1, 2))
    return jnp.where(inside, stats[:, :, None], 0).sum(3, dtype=jnp.int32)


def lay_out(ends: Int[Array, "cells"], n_tiles: int, first: Array | int = 0) -> Int[Array, "tiles"]:
    """Return the cell of each tile from the `first` on, given where the cells' tiles end."""
    marks = jnp.zeros(n_tiles, jnp.int32).at[jnp.maximum(ends - first, 0)].add(1, mode="drop")
    return running_sum(marks)


class Batch(NamedTuple):
    """The cells of a step."""

    cells: Cell
    place: Int[Array, "cells"]
    """Where a cell's rows now begin in the order."""
    ends: Int[Array, "cells"]
    """The tiles of the cells so far."""
    sampled_ends: Int[Array, "cells"]
    """The same, for the samples of guided cells."""
    seeds: Seed
    """One for each cell, for this visit."""
    forced: Bool[Array, "cells"]
    """Whether a cell was rejected so often that only axes are tried."""
    first_rows: Int[Array, "cells"]
    order: Int[Array, "places"]
    sizes: Sizes

    def tiles(self, index: Int[Array, ""], order: Int[Array, "places"]) -> Tiles:
        """Return one slice of the batch's tiles."""
        n_tiles, lanes = self.sizes.n_tiles, self.sizes.lanes

        def lay(ends: Array, size: Array, place: Array, first: Array, order: Array) -> Tiles:
            owner = lay_out(ends, n_tiles, first)
            end, size, place = take_each((ends, size, place), jnp.minimum(owner, len(ends) - 1))
            skipped = (
                first + iota(n_tiles) - end + lax.div(size + lanes - 1, np.int32(lanes))
            ) * lanes
            count = jnp.clip(size - skipped, 0, lanes)
            runs = windows(order, jnp.where(count > 0, place + skipped, 0), lanes)
            return Tiles(owner=owner, skipped=skipped, count=count, rows=runs)

        def filled(runs: Array, count: Array) -> Array:
            return jnp.where(iota(lanes, 1, 2) < count[:, None], runs, runs[:, :1])

        tiles = unfused(lay, self.ends, self.cells.size, self.place, index * n_tiles, order)
        tiles = tiles._replace(rows=unfused(filled, tiles.rows, tiles.count))
        return lax.optimization_barrier(tiles)  # a later read of the order would copy it

    def over_tiles(self, visit: Callable[[Tiles, PyTreeT], PyTreeT], totals: PyTreeT) -> PyTreeT:
        """Fold `visit` over the slices of tiles."""
        return self.over_slices(lambda index, t: visit(self.tiles(index, self.order), t), totals)

    def over_slices(self, visit: Callable[[Array, PyTreeT], PyTreeT], totals: PyTreeT) -> PyTreeT:
        """Fold `visit` over the numbers of the slices."""
        if not self.sizes.sliced:
            return visit(jnp.int32(0), totals)

        def next_slice(carry: tuple[Array, PyTreeT]) -> tuple[Array, PyTreeT]:
            return carry[0] + 1, visit(*carry)

        def more(carry: tuple[Array, PyTreeT]) -> Array:
            return any_in_batch(carry[0] * self.sizes.n_tiles < self.ends[-1])

        return lax.while_loop(more, next_slice, (jnp.int32(0), totals))[1]
