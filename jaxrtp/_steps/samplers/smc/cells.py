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
    count_bits,
    first_row,
    iota,
    matmul,
    pack,
    take,
    unpack,
)
from jaxrtp._steps.problem import Problem


class Cells(NamedTuple):
    planes: Array  # (n_bits, n_words, n_particles) uint32
    n_open: Array  # (n_particles,) int32
    n_cuts: Array  # (n_particles,) int32


class RowSets(NamedTuple):
    """Sets of rows that decide when a cell pauses."""

    labelled: Array  # (n_words,)
    same_label: Array  # (n_words, n_rows): for each row, those that do not contradict its label
    same_point: Array  # (n_words, n_rows): for each row, those that coincide with it

    @staticmethod
    def of(problem: Problem) -> "RowSets":
        y, (high, low) = problem.y, problem.fingerprints()
        return RowSets(
            pack(problem.labelled),
            pack((y[:, None] == y[None]) | ~problem.labelled[:, None]),
            pack((high[:, None] == high[None]) & (low[:, None] == low[None])),
        )

    def is_open(self, rows: Array) -> Array:
        """Say which (n_words, n_cells) sets have two labels and two points."""

        def strays(table: Array, among: Array) -> Array:
            return (among & ~take(table, slice(None), first_row(among))).max(0) != 0

        labelled = rows & self.labelled[:, None]
        return strays(self.same_label, labelled) & strays(self.same_point, rows)


def _bit(cell: Array, index: int) -> Array:
    """Return a word of copies of one bit of a cell's number."""
    return (-(cell >> index & 1)).astype(jnp.uint32)[None]


def root(mask: Array, is_open: Array, most_cuts: int, n_particles: int) -> Cells:
    outside = jnp.where(is_open, ~pack(mask), FULL_WORD)
    shape = (max(1, most_cuts.bit_length()), len(outside), n_particles)
    n_open = jnp.full(n_particles, is_open, jnp.int32)
    return Cells(jnp.broadcast_to(outside[None, :, None], shape), n_open, jnp.zeros_like(n_open))


def rows_of(planes: Array, cell: Array) -> Array:
    """Return the rows of (..., n_particles) cells, as (n_words, ..., n_particles)."""
    planes = lax.expand_dims(planes, range(2, cell.ndim + 1))
    differs = planes[0] ^ _bit(cell, 0)
    for index in range(1, len(planes)):
        differs |= planes[index] ^ _bit(cell, index)
    return ~differs


def open_rows(cells: Cells) -> Array:
    """Return the rows whose number is below `n_open`, as (n_words, n_particles)."""
    below = jnp.zeros_like(cells.planes[0])
    for index, plane in enumerate(cells.planes):
        limit = _bit(cells.n_open, index)
        below = ~plane & limit | ~(plane ^ limit) & below
    return below


def numbers(planes: Array) -> Array:
    """Return each row's cell, as (n_rows, n_particles) int32."""
    bits = unpack(planes.swapaxes(0, 1)).astype(jnp.int32)
    return (bits << iota(len(planes), 1, 3)).sum(1, dtype=jnp.int32)


def tally(problem: Problem, row_stats: Array, rows: Array) -> Array:
    """Return the statistics of (n_words, n_cells) sets, as (n_stats, n_cells)."""
    if problem.counts:
        classes = pack(row_stats.T > 0)
        counts = count_bits(classes[:, :, None] & rows[:, None]).sum(0, dtype=jnp.int32)
        return counts.astype(jnp.float32)
    return matmul(row_stats, unpack(rows).astype(jnp.float32))


def split_cell(
    cells: Cells, sets: RowSets, cell: Array, below: Array, above: Array, cut: Array
) -> Cells:
    """Replace a cell by its two halves in each particle that is `cut`, and pause those that must.

    The halves are empty in the other particles.
    """
    planes, n_open, n_cuts = cells
    open_below, open_above = sets.is_open(below), sets.is_open(above)
    both, neither = open_below & open_above, cut & ~open_below & ~open_above
    paused = 2 ** len(planes) - 1 - (n_cuts + 1 - n_open)
    above_paused = paused - neither.astype(jnp.int32)
    moves = (
        (jnp.where(neither[None], rows_of(planes, n_open - 1), 0), cell),
        (below, jnp.where(open_below, cell, paused)),
        (above, jnp.where(both, n_open, jnp.where(open_above, cell, above_paused))),
    )
    for rows, number in moves:
        bits = (-(number[None, None] >> iota(len(planes), 0, 3) & 1)).astype(jnp.uint32)
        planes = planes & ~rows[None] | bits & rows[None]
    n_open += both.astype(jnp.int32) - neither.astype(jnp.int32)
    return Cells(planes, n_open, n_cuts + cut.astype(jnp.int32))
