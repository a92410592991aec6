"""Overlapping cells of equal size, each of which is solved alone.

An exact solve is cubic in the rows. Past a few thousand, the rows are tessellated at the medians of
random projections, and a new row is predicted from its cell. A cell is not solved on its own rows
alone: each half of a cut also keeps the nearest rows of the other, as in a spill tree (Liu et al.
2004), so that every cell has a full share of rows. One row more than the exact size thus gives two
nearly equal cells, and no worse a model. The cost is linear in the rows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxrtp._numerics.arrays import contract, iota, take
from jaxrtp._numerics.bits import WORD
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import HUGE
from jaxrtp._numerics.types import Array, PyTreeT
from jaxrtp._numerics.validation import expect, expect_array, expect_floats

MAX_EXACT_ROWS = 3072
"""A factorisation of so many takes a fifth of a second on two cores."""

_MIN_CELL_ROWS, _SHRINKING_POWER = 1280, 1 / 6
"""Cells shrink to so many rows, as this power of the number of all.

That saves time on large tables, and no bucket of rows has cells much smaller than the one before.
"""

_MAX_CORE_SHARE = 0.9
"""At most this share of a cell's rows lie within its cuts."""

_MAX_TILE_ROWS, _TILES_IN_A_CELL = 512, 4
"""New rows visit a cell up to so many at a time. With several tiles to a cell, few are padding."""


def cell_size(n_rows: int, is_traced: bool) -> int:
    """Return the rows in a cell. A trace does not shrink it, since most rows may be masked."""
    if n_rows <= MAX_EXACT_ROWS or is_traced:
        return min(n_rows, MAX_EXACT_ROWS)
    size = MAX_EXACT_ROWS * (MAX_EXACT_ROWS / n_rows) ** _SHRINKING_POWER
    return max(_MIN_CELL_ROWS, WORD * round(size / WORD))


class Cells(NamedTuple):
    """Balanced tessellations. Cut `i` has the halves `2i + 1` and `2i + 2`.

    A fit makes one. A limit from release 1.2 may have two, whose predictions are averaged.
    """

    rows: Int[Array, "tessellations cells size"]
    """Ascending in each cell."""
    normals: Float[Array, "tessellations cuts dimensions"]
    offsets: Float[Array, "tessellations cuts"]

    @staticmethod
    def of(
        seed: Seed, Z: Float[Array, "rows dimensions"], is_used: Bool[Array, "rows"], size: int
    ) -> "Cells":
        """Cut the rows at medians, along random normals that follow their covariance."""
        depth = 0 if len(Z) <= size else math.ceil(math.log2(len(Z) / (_MAX_CORE_SHARE * size)))
        Z, rows, is_inside = lax.stop_gradient(Z), iota(len(Z))[None], is_used[None]
        normals, offsets, n_used = Z[:0], Z[:0, 0], is_used.sum(dtype="float32")
        for level in range(depth):
            # Each level drops the same share of the used rows, however many others are masked.
            power = 1 - (level + 1) / depth
            capacity = math.ceil(size * (len(Z) / size) ** power)
            n_kept = jnp.clip(jnp.ceil(size * (n_used / size) ** power), size, capacity)
            normal, offset, rows, is_inside = _halve(
                seed.fold(level), Z, rows, is_inside, n_kept.astype("int32"), capacity
            )
            normals = jnp.concatenate([normals, normal])
            offsets = jnp.concatenate([offsets, offset])
        rows = jnp.sort(rows, 1) if depth else rows
        return Cells(rows=rows[None], normals=normals[None], offsets=offsets[None])

    def locate(self, Z: Float[Array, "rows dimensions"]) -> Int[Array, "rows"]:
        """Return the cell of each row, in one tessellation."""
        node = jnp.zeros(len(Z), jnp.int32)
        for _ in range(len(self.offsets).bit_length()):
            is_above = (take(self.normals, node) * Z).sum(1) > take(self.offsets, node)
            node = 2 * node + 1 + is_above.astype(jnp.int32)
        return node - len(self.offsets)

    def visit(
        self,
        prepare: Callable[..., PyTree],
        function: Callable[..., PyTreeT],
        Z: Float[Array, "rows dimensions"],
    ) -> PyTreeT:
        """Return `function(prepare(cell), rows)` for each row of Z, in one tessellation.

        Rows go in tiles of one cell each, and a cell is prepared once for all its tiles.
        """
        n_rows, n_cells = len(Z), len(self.rows)
        if n_cells == 1:
            return function(prepare(0), Z)
        size = min(_MAX_TILE_ROWS, -(-n_rows // (_TILES_IN_A_CELL * n_cells)))
        cell = self.locate(Z)
        padding = -jnp.zeros(n_cells, jnp.int32).at[cell].add(1) % size
        order = jnp.argsort(cell).astype(jnp.int32)
        slots = iota(n_rows) + take(padding.cumsum(dtype="int32") - padding, take(cell, order))
        slots = jnp.zeros_like(slots).at[order].set(slots)
        n_tiles = min(n_rows, n_rows // size + n_cells)
        # A spare place repeats the last row, so a spare tile needs no new cell.
        tiles = jnp.full(n_tiles * size, order[-1]).at[slots].set(iota(n_rows)).reshape(-1, size)

        def visit_tile(last: PyTree, rows: Array) -> tuple[PyTree, PyTreeT]:
            index = take(cell, rows[0])
            prepared = lax.cond(index == last[0], lambda: last[1], lambda: prepare(index))
            return (index, prepared), function(prepared, take(Z, rows))

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(prepare, cell[0]))
        by_tile = lax.scan(visit_tile, (jnp.int32(-1), nothing), tiles)[1]
        return jax.tree.map(lambda a: take(a.reshape(-1, *a.shape[2:]), slots), by_tile)

    def validate(self, n_rows: int, n_dimensions: int) -> None:
        """Raise a ValueError if cells from a file do not divide so many rows."""
        n_tessellations, n_cells, size = self.rows.shape
        is_balanced = min(self.rows.shape) > 0 and n_cells & (n_cells - 1) == 0
        expect(
            is_balanced and size <= min(n_rows, MAX_EXACT_ROWS), "the cells are not a tessellation"
        )
        rows = expect_array(self, "rows", self.rows.shape, np.int32)
        expect((rows >= 0) & (rows < n_rows), "a cell's row is out of range")
        cuts = n_tessellations, n_cells - 1
        expect_floats(self, normals=(*cuts, n_dimensions), offsets=cuts)


def _halve(
    seed: Seed,
    Z: Float[Array, "rows dimensions"],
    rows: Int[Array, "cells size"],
    is_inside: Bool[Array, "cells size"],
    n_kept: Int[Array, ""],
    capacity: int,
) -> tuple[
    Float[Array, "cells dimensions"],
    Float[Array, "cells"],
    Int[Array, "halves capacity"],
    Bool[Array, "halves capacity"],
]:
    """Return each cell's normal and offset, its halves' rows, and which of those are inside.

    One half keeps the lowest `n_kept` rows along the normal, and the other the highest.
    """
    points, seeds = take(Z, rows), seed.fold(rows)
    draws = jnp.where(is_inside, seeds.gaussian().astype(Z.dtype), 0)
    draws -= jnp.where(is_inside, draws.mean(1, keepdims=True, where=is_inside), 0)
    normal = contract("cr,crk->ck", draws, points)
    projections = jnp.where(is_inside, contract("ck,crk->cr", normal, points), HUGE)
    # Ties are broken at random, so that each half has a fair sample of rows that coincide.
    projections, _, rows = lax.sort((projections, seeds.high, rows), num_keys=2)
    n_inside = is_inside.sum(1, dtype="int32")
    cell = iota(len(rows))
    n_kept = jnp.minimum(n_kept, n_inside)
    starts = jnp.stack([0 * n_inside, n_inside - n_kept], 1)[..., None]
    halves = take(rows, cell[:, None, None], (starts + iota(capacity, 2, 3)) % rows.shape[1])
    is_kept = iota(capacity, 1, 2) < jnp.repeat(n_kept, 2)[:, None]
    return normal, take(projections, cell, n_inside // 2), halves.reshape(-1, capacity), is_kept
