"""Tessellations into cells of equal size, each of which is solved alone."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._numerics.arrays import contract, iota, take
from jaxrtp._numerics.kernels import running_sum
from jaxrtp._numerics.seeds import Seed

MOST_EXACT_ROWS = 3072  # a factorisation of so many takes a fifth of a second on two cores
_MOST_CELL_ROWS = 1536
_TESSELLATIONS = 2  # one costs 2% of RMSE against the exact solution, and three under 1%
_MOST_TILE_ROWS = 512


class Cells(NamedTuple):
    """Cut `i` has the halves `2i + 1` and `2i + 2`. A tessellation of one cell has no cut."""

    rows: Array  # (n_tessellations, n_cells, size) int32, ascending in each cell
    normals: Array  # (n_tessellations, n_cells - 1, n_dimensions)
    offsets: Array  # (n_tessellations, n_cells - 1)

    @staticmethod
    def of(seed: Seed, Z: Array, used: Array) -> "Cells":
        """Halve the rows at the median, along random normals that follow their spread."""
        depth = 0 if len(Z) <= MOST_EXACT_ROWS else math.ceil(math.log2(len(Z) / _MOST_CELL_ROWS))
        Z = lax.stop_gradient(Z)

        def one(seed: Seed) -> Cells:
            rows, normals, offsets = iota(len(Z))[None], Z[:0], Z[:0, 0]
            for level in range(depth):
                own, inside = take(Z, rows), take(used, rows)
                draws = jnp.where(inside, seed.fold(level).fold(rows).gaussian(), 0)
                draws -= jnp.where(inside, draws.mean(1, keepdims=True, where=inside), 0)
                normal = contract("cr,crk->ck", draws, own)
                # Rows that take no part go half to each side.
                spare = jnp.where(running_sum(~inside) & 1 == 0, 1e30, -1e30).astype("f4")
                heights = jnp.where(inside, contract("ck,crk->cr", normal, own), spare)
                heights, rows = lax.sort((heights, rows), num_keys=1)
                half = rows.shape[1] // 2
                normals = jnp.concatenate([normals, normal])
                offsets = jnp.concatenate([offsets, heights[:, half - 1 : half + 1].mean(1)])
                rows = rows.reshape(-1, half)
            return Cells(jnp.sort(rows, 1) if depth else rows, normals, offsets)

        return jax.vmap(one)(seed.split(_TESSELLATIONS if depth else 1))

    def locate(self, Z: Array) -> Array:
        """Return the cell of each row, in one tessellation."""
        node = jnp.zeros(len(Z), jnp.int32)
        for _ in range(len(self.offsets).bit_length()):
            above = (take(self.normals, node) * Z).sum(1) > take(self.offsets, node)
            node = 2 * node + 1 + above.astype(jnp.int32)
        return node - len(self.offsets)

    def visit(self, function: Callable[..., Any], Z: Array, together: bool = False) -> Any:
        """Return `function(cell, rows)` for the rows of Z, each in its cell of one tessellation.

        Rows go in tiles of one cell each. `together` keeps all of a cell's in one tile.
        """
        n_rows, n_cells = len(Z), len(self.rows)
        if n_cells == 1:
            return function(0, Z)
        size = n_rows if together else min(_MOST_TILE_ROWS, -(-n_rows // n_cells))
        cell = self.locate(Z)
        counts = jnp.zeros(n_cells, jnp.int32).at[cell].add(1)
        spare = -counts % size
        order = jnp.argsort(cell).astype(jnp.int32)
        slots = iota(n_rows) + take(spare.cumsum(dtype="i4") - spare, take(cell, order))
        slots = jnp.zeros_like(slots).at[order].set(slots)
        n_tiles = min(n_rows, n_rows // size + n_cells)
        tiles = jnp.zeros(n_tiles * size, jnp.int32).at[slots].set(iota(n_rows)).reshape(-1, size)
        found = lax.map(lambda rows: function(take(cell, rows[0]), take(Z, rows)), tiles)
        return jax.tree.map(lambda a: take(a.reshape(-1, *a.shape[2:]), slots), found)
