"""Point-to-leaf assignments of many particles, as bit planes.

Plane `b` holds bit `b` of each row's cell number, 32 rows to a word, so a cell's rows are found,
tested and counted a word at a time. A particle's open cells are numbered from 0 with no gaps.
Paused cells are numbered down from the top, and masked rows carry the top number. Particles lie
on the last axis, along which the arithmetic vectorises. `RowSets` are made in NumPy or JAX.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int, UInt32

from jaxrtp._models.forest.growing.problem import Problem
from jaxrtp._numerics.arrays import iota, matmul, take
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.bits import FULL_WORD, any_row, count_bits, first_row, pack, unpack
from jaxrtp._numerics.kernels import sum_over, unfused
from jaxrtp._numerics.types import Array


class Cells(NamedTuple):
    """The cells of many particles."""

    planes: UInt32[Array, "bits words particles"]
    n_open: Int[Array, "particles"]
    n_cuts: Int[Array, "particles"]


class RowSets(NamedTuple):
    """Sets of rows that decide a cell's likelihood, and when it pauses."""

    classes: UInt32[Array, "words stats"] | None
    """The rows of each class, if the statistics are counts."""
    labelled: UInt32[Array, "words"]
    same_label: UInt32[Array, "rows words"]
    """For each row, those that do not contradict its label."""
    same_point: UInt32[Array, "rows words"]
    """For each row, those that coincide with it."""

    @staticmethod
    def of(problem: Problem) -> "RowSets":
        """Make the sets of a problem, in NumPy or JAX."""
        y, points, unknown = problem.y, problem.points, array_namespace(problem).isnan(problem.y)
        return RowSets(
            classes=pack(problem.statistics.T > 0) if problem.shape.counts else None,
            labelled=pack(~unknown),
            same_label=pack(((y[:, None] == y[None]) | unknown[None]).T).T,
            same_point=pack((points[:, None] == points[None]).T).T,
        )

    def is_open(self, rows: UInt32[Array, "words cells"]) -> Bool[Array, "cells"]:
        """Say which sets of rows have two labels and two points, and so may be cut."""
        first = first_row(rows & self.labelled[:, None])
        word = iota(len(rows), 0, 2)
        same_label, same_point = (take(a, first[None], word) for a in self[2:])
        return any_row(rows & ~same_label) & any_row(rows & ~same_point)

    def tally(
        self, statistics: Float[Array, "stats rows"], rows: UInt32[Array, "words cells"]
    ) -> Float[Array, "stats cells"]:
        """Sum the statistics over each set of rows."""
        if self.classes is None:
            return matmul(statistics, unpack(rows).astype(jnp.float32))
        return sum_over(count_bits(self.classes[:, :, None] & rows[:, None])).astype(jnp.float32)


def _bit_as_mask(cell: Array, index: Array | int) -> Array:
    """Return a word of all ones if this bit of a cell's number is set, and else of all zeros."""
    as_sign = cell << (31 - index)
    return (as_sign >> 31).astype(jnp.uint32)  # a shift of a signed integer repeats its sign


def roots(
    rows: UInt32[Array, "words trees"],
    is_open: Bool[Array, "trees"],
    capacity: int,
    n_particles: int,
) -> Cells:
    """Return uncut particles, from the rows of each tree."""
    outside = jnp.repeat(jnp.where(is_open[None], ~rows, FULL_WORD), n_particles, 1)
    planes = jnp.broadcast_to(outside, (max(1, capacity.bit_length()), *outside.shape))
    n_open = jnp.repeat(is_open, n_particles).astype(jnp.int32)
    return Cells(planes, n_open, jnp.zeros_like(n_open))


def rows_of(
    planes: UInt32[Array, "bits words particles"], cell: Int[Array, "particles *picks"]
) -> UInt32[Array, "words particles *picks"]:
    """Return the rows of some cells of each particle."""
    planes, cell = lax.expand_dims(planes, range(3, cell.ndim + 2)), cell[None]
    differs = planes[0] ^ _bit_as_mask(cell, 0)
    for index in range(1, len(planes)):
        differs |= planes[index] ^ _bit_as_mask(cell, index)
    return ~differs


def open_rows(cells: Cells) -> UInt32[Array, "words particles"]:
    """Return the rows that are in open cells, whose numbers are below `n_open`.

    The comparison runs up from the lowest bit: the highest one that differs decides it.
    """
    below = jnp.zeros_like(cells.planes[0])
    for index in range(len(cells.planes)):
        plane, limit = cells.planes[index], _bit_as_mask(cells.n_open[None], index)
        is_lower, is_equal = ~plane & limit, ~(plane ^ limit)
        below = is_lower | (is_equal & below)
    return below


def cell_numbers(planes: UInt32[Array, "bits words particles"]) -> Int[Array, "rows particles"]:
    """Return the number of each row's cell."""
    bits = unpack(planes.swapaxes(0, 1)).astype(jnp.int32)
    return sum_over(bits << iota(len(planes), 1, 3), 1)


def split_cell(
    cells: Cells,
    sets: RowSets,
    cell: Int[Array, "particles"],
    below: UInt32[Array, "words particles"],
    above: UInt32[Array, "words particles"],
    is_cut: Bool[Array, "particles"],
) -> Cells:
    """Replace a cell by its two halves in each particle that is cut, and pause those that must.

    The halves are empty in the other particles.
    """
    planes, n_open, n_cuts = cells
    open_below, open_above = sets.is_open(below), sets.is_open(above)
    both = open_below & open_above
    neither = is_cut & ~open_below & ~open_above
    paused = 2 ** len(planes) - 1 - (n_cuts + 1 - n_open)
    above_paused = paused - neither.astype(jnp.int32)
    moves = (
        # The last open cell fills the gap that the cell leaves.
        (jnp.where(neither[None], rows_of(planes, n_open - 1), 0), cell),
        (below, jnp.where(open_below, cell, paused)),
        (above, jnp.where(both, n_open, jnp.where(open_above, cell, above_paused))),
    )

    def renumber(planes: Array, moves: Sequence[tuple[Array, Array]]) -> Array:
        for rows, number in moves:
            bits = _bit_as_mask(number[None, None], iota(len(planes), 0, 3))
            planes = (planes & ~rows[None]) | (bits & rows[None])
        return planes

    planes = unfused(renumber, planes, moves)
    n_open += both.astype(jnp.int32) - neither.astype(jnp.int32)
    return Cells(planes, n_open, n_cuts + is_cut.astype(jnp.int32))
