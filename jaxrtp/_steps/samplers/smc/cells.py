"""Point-to-leaf assignments of many particles, as bit planes.

Plane `b` holds bit `b` of each row's cell number, 32 rows to a word, so a cell's rows are found,
tested and counted a word at a time. A particle's open cells are numbered from 0 with no gaps.
Paused cells are numbered down from the top, and masked rows carry the top number.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._steps.arrays import (
    FULL_WORD,
    any_row,
    apart,
    count_bits,
    first_row,
    iota,
    matmul,
    pack,
    sum_over,
    take,
    unpack,
)
from jaxrtp._steps.problem import Problem


class Cells(NamedTuple):
    planes: Array  # (n_particles, n_bits, n_words) uint32
    n_open: Array  # (n_particles,) int32
    n_cuts: Array  # (n_particles,) int32


class RowSets(NamedTuple):
    """Sets of rows that decide when a cell pauses."""

    labelled: Array  # (n_words,)
    same_label: Array  # (n_rows, n_words): for each row, those that do not contradict its label
    same_point: Array  # (n_rows, n_words): for each row, those that coincide with it

    @staticmethod
    def of(problem: Problem) -> "RowSets":
        y, (high, low) = problem.y, problem.fingerprints()
        return RowSets(
            pack(problem.labelled),
            pack((y[:, None] == y[None]) | ~problem.labelled[:, None]),
            pack((high[:, None] == high[None]) & (low[:, None] == low[None])),
        )

    def is_open(self, rows: Array) -> Array:
        """Say which (n_particles, n_cells, n_words) sets have two labels and two points."""

        def strays(table: Array, among: Array) -> Array:
            return any_row(among & ~take(table, first_row(among)))

        labelled = rows & self.labelled[None, None]
        return strays(self.same_label, labelled) & strays(self.same_point, rows)


def _bit(cell: Array, index: Array | int) -> Array:
    """Return a word of copies of one bit of a cell's number."""
    return (-(cell >> index & 1)).astype(jnp.uint32)[..., None]


def root(mask: Array, is_open: Array, most_cuts: int, n_particles: int) -> Cells:
    outside = jnp.where(is_open, ~pack(mask), FULL_WORD)
    shape = (n_particles, max(1, most_cuts.bit_length()), len(outside))
    n_open = jnp.full(n_particles, is_open, jnp.int32)
    return Cells(jnp.broadcast_to(outside, shape), n_open, jnp.zeros_like(n_open))


def rows_of(planes: Array, cell: Array) -> Array:
    """Return the rows of (n_particles, ...) cells, as (n_particles, ..., n_words)."""
    planes = lax.expand_dims(planes, range(2, cell.ndim + 1))
    differs = planes[:, 0] ^ _bit(cell, 0)
    for index in range(1, planes.shape[1]):
        differs |= planes[:, index] ^ _bit(cell, index)
    return ~differs


def open_rows(cells: Cells) -> Array:
    """Return the rows whose number is below `n_open`, as (n_particles, n_words)."""
    below = jnp.zeros_like(cells.planes[:, 0])
    for index in range(cells.planes.shape[1]):
        plane, limit = cells.planes[:, index], _bit(cells.n_open, index)
        below = ~plane & limit | ~(plane ^ limit) & below
    return below


def numbers(planes: Array) -> Array:
    """Return each row's cell, as (n_rows, n_particles) int32."""
    bits = unpack(planes).astype(jnp.int32) << iota(planes.shape[1], 1, 3)
    return sum_over(bits, 1).T


def tally(problem: Problem, row_stats: Array, rows: Array) -> Array:
    """Return the statistics of (n_cells, n_words) sets, as (n_stats, n_cells)."""
    if problem.counts:
        classes = pack(row_stats.T > 0)
        return sum_over(count_bits(classes[:, None] & rows[None]), 2).astype(jnp.float32)
    return matmul(row_stats, unpack(rows).astype(jnp.float32).T)


def split_cell(
    cells: Cells, sets: RowSets, cell: Array, below: Array, above: Array, cut: Array
) -> Cells:
    """Replace a cell by its two halves in each particle that is `cut`, and pause those that must.

    The halves are empty in the other particles.
    """
    planes, n_open, n_cuts = cells
    n_bits = planes.shape[1]
    open_below, open_above = sets.is_open(jnp.stack([below, above], 1)).T
    both, neither = open_below & open_above, cut & ~open_below & ~open_above
    paused = 2**n_bits - 1 - (n_cuts + 1 - n_open)
    above_paused = paused - neither.astype(jnp.int32)
    last = jnp.where(neither[:, None], rows_of(planes, n_open - 1), 0) & ~(below | above)
    moved = jnp.stack([last, below, above], 1)
    numbers = jnp.stack(
        [
            cell,
            jnp.where(open_below, cell, paused),
            jnp.where(both, n_open, jnp.where(open_above, cell, above_paused)),
        ],
        1,
    )

    def renumber(moves: tuple[Array, Array, Array]) -> Array:
        planes, moved, numbers = moves
        for i in range(3):
            bits, rows = _bit(numbers[:, i, None], iota(n_bits, 1, 2)), moved[:, None, i]
            planes = planes & ~rows | bits & rows
        return planes

    planes = apart(renumber, (planes, moved, numbers), n_open[0] >= 0)
    n_open += both.astype(jnp.int32) - neither.astype(jnp.int32)
    return Cells(planes, n_open, n_cuts + cut.astype(jnp.int32))
