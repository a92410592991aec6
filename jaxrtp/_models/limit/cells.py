"""Tessellations into cells of equal size, each of which is solved alone.

An exact solve is cubic in the rows. Past a few thousand, the rows are halved at the median of a
random projection until each cell is small, and the predictions of two such tessellations are
averaged. The cost is then linear in the rows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxrtp._numerics.arrays import contract, iota, take
from jaxrtp._numerics.kernels import running_sum
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import HUGE
from jaxrtp._numerics.types import Array, PyTreeT
from jaxrtp._numerics.validation import expect, expect_array, expect_floats

MAX_EXACT_ROWS = 3072
"""A factorisation of so many takes a fifth of a second on two cores."""

_MAX_CELL_ROWS = 1536
"""Beyond the exact size, cells hold at most so many."""

_N_TESSELLATIONS = 2
"""One costs 2% of RMSE against the exact solution, and three under 1%."""

_MAX_TILE_ROWS = 512
"""New rows visit a cell so many at a time."""


class Cells(NamedTuple):
    """Balanced tessellations. Cut `i` has the halves `2i + 1` and `2i + 2`."""

    rows: Int[Array, "tessellations cells size"]
    """Ascending in each cell."""
    normals: Float[Array, "tessellations cuts dimensions"]
    offsets: Float[Array, "tessellations cuts"]

    @staticmethod
    def of(seed: Seed, Z: Float[Array, "rows dimensions"], is_used: Bool[Array, "rows"]) -> "Cells":
        """Halve the rows at the median, along random normals that follow their covariance."""
        depth = 0 if len(Z) <= MAX_EXACT_ROWS else math.ceil(math.log2(len(Z) / _MAX_CELL_ROWS))
        Z = lax.stop_gradient(Z)

        def tessellate(seed: Seed) -> Cells:
            rows, normals, offsets = iota(len(Z))[None], Z[:0], Z[:0, 0]
            for level in range(depth):
                points, is_inside = take(Z, rows), take(is_used, rows)
                draws = jnp.where(is_inside, seed.fold(level).fold(rows).gaussian(), 0)
                draws -= jnp.where(is_inside, draws.mean(1, keepdims=True, where=is_inside), 0)
                normal = contract("cr,crk->ck", draws, points)
                # Rows that take no part go half to each side.
                far = jnp.where(running_sum(~is_inside) & 1 == 0, HUGE, -HUGE).astype("float32")
                projections = jnp.where(is_inside, contract("ck,crk->cr", normal, points), far)
                projections, rows = lax.sort((projections, rows), num_keys=1)
                half = rows.shape[1] // 2
                normals = jnp.concatenate([normals, normal])
                offsets = jnp.concatenate([offsets, projections[:, half - 1 : half + 1].mean(1)])
                rows = rows.reshape(-1, half)
            return Cells(
                rows=jnp.sort(rows, 1) if depth else rows, normals=normals, offsets=offsets
            )

        return jax.vmap(tessellate)(seed.split(_N_TESSELLATIONS if depth else 1))

    def locate(self, Z: Float[Array, "rows dimensions"]) -> Int[Array, "rows"]:
        """Return the cell of each row, in one tessellation."""
        node = jnp.zeros(len(Z), jnp.int32)
        for _ in range(len(self.offsets).bit_length()):
            is_above = (take(self.normals, node) * Z).sum(1) > take(self.offsets, node)
            node = 2 * node + 1 + is_above.astype(jnp.int32)
        return node - len(self.offsets)

    def visit(
        self,
        function: Callable[..., PyTreeT],
        Z: Float[Array, "rows dimensions"],
        together: bool = False,
    ) -> PyTreeT:
        """Return `function(cell, rows)` for the rows of Z, each in its cell of one tessellation.

        Rows go in tiles of one cell each. `together` keeps all of a cell's in one tile.
        """
        n_rows, n_cells = len(Z), len(self.rows)
        if n_cells == 1:
            return function(0, Z)
        size = n_rows if together else min(_MAX_TILE_ROWS, -(-n_rows // n_cells))
        cell = self.locate(Z)
        padding = -jnp.zeros(n_cells, jnp.int32).at[cell].add(1) % size
        order = jnp.argsort(cell).astype(jnp.int32)
        slots = iota(n_rows) + take(padding.cumsum(dtype="int32") - padding, take(cell, order))
        slots = jnp.zeros_like(slots).at[order].set(slots)
        n_tiles = min(n_rows, n_rows // size + n_cells)
        tiles = jnp.zeros(n_tiles * size, jnp.int32).at[slots].set(iota(n_rows)).reshape(-1, size)
        by_tile = lax.map(lambda rows: function(take(cell, rows[0]), take(Z, rows)), tiles)
        return jax.tree.map(lambda a: take(a.reshape(-1, *a.shape[2:]), slots), by_tile)

    def validate(self, n_rows: int, n_dimensions: int) -> None:
        """Raise a ValueError if cells from a file do not divide so many rows."""
        n_tessellations, n_cells, _ = self.rows.shape
        is_balanced = min(self.rows.shape) > 0 and n_cells & (n_cells - 1) == 0
        expect(is_balanced, "the cells are not a tessellation")
        rows = expect_array(self, "rows", (n_tessellations, n_cells, n_rows // n_cells), np.int32)
        expect((rows >= 0) & (rows < n_rows), "a cell's row is out of range")
        cuts = n_tessellations, n_cells - 1
        expect_floats(self, normals=(*cuts, n_dimensions), offsets=cuts)
