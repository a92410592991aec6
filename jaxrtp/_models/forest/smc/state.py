"""The arrays of an SMC run. The particles of all trees lie along one axis, tree by tree."""

import enum
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Bool, Float, Int, UInt32

from jaxrtp._models.forest.growing.problem import Problem
from jaxrtp._models.forest.smc.cells import Cells, RowSets
from jaxrtp._numerics.backend import map_or_loop
from jaxrtp._numerics.bits import WORD
from jaxrtp._numerics.kernels import norm, unfused
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Array

MAX_TABLED_ROWS = 512
"""With up to so many rows, the bounds between all pairs of them are tabled."""


class Stream(enum.IntEnum):
    """What a step draws. Each has a seed of its own."""

    ANCESTORS_AND_POOL = 0
    NORMALS = enum.auto()
    STRAGGLERS = enum.auto()
    BALLS = enum.auto()
    WINNERS = enum.auto()


class Tables(NamedTuple):
    """What all the runs on one problem share."""

    sets: RowSets
    width_bounds: Float[Array, "rows rows"] | None
    """The measure's bound between each pair of rows, if they are few."""
    distances: Float[Array, "rows rows"] | None
    """Euclidean, under ball rates alone."""
    passive: UInt32[Array, "words"] | None = None
    """Rows that count in a cell's diameter and no more."""

    @staticmethod
    def of(problem: Problem, ball: bool) -> "Tables":
        """Make the tables, in NumPy or JAX. `ball` asks for those of the paper's rates."""
        X = problem.X

        def between_rows(length: Callable[[Array], Array]) -> Array:
            runs = X.reshape(-1, WORD if WORD * X.size <= 2**20 else 1, X.shape[1])
            return map_or_loop(lambda run: length(run[:, None] - X[None]), runs).reshape(len(X), -1)

        return Tables(
            sets=RowSets.of(problem),
            width_bounds=between_rows(problem.directions.width_bound)
            if len(X) <= MAX_TABLED_ROWS
            else None,
            distances=between_rows(lambda delta: norm(delta, -1)) if ball else None,
        )


class Constants(NamedTuple):
    """What a run only reads."""

    seeds: Seed
    """One for each `Stream`."""
    rows: Bool[Array, "trees rows"]
    delay: Int[Array, "trees"]
    """The step in which a tree starts."""

    def seed(self, stream: Stream, step: Array, index: Array) -> Seed:
        """Return the seeds of some draws of a stream, in a step."""

        def derive(seeds: Seed, step: Array, index: Array) -> Seed:
            return Seed(seeds.high[stream], seeds.low[stream]).fold(step).fold(index)

        return unfused(derive, self.seeds, step, index)


class Proposal(NamedTuple):
    """Each particle's search for its next cut."""

    succeeded: Bool[Array, "particles"]
    time: Float[Array, "particles"]
    """The clock."""
    cell: Int[Array, "particles"]
    normal: Int[Array, "particles"]
    """An index in its stream, or -1 - feature if forced."""
    offset: Float[Array, "particles"]
    side: UInt32[Array, "words particles"]
    """Rows above the cut."""


class Entry(NamedTuple):
    """What a step did to each particle. It is logged so that resampling copies no trees."""

    ancestor: Int[Array, "*particles"]
    row: Int[Array, "*particles"]
    """A row of the cell that was cut."""
    normal: Int[Array, "*particles"]
    offset: Float[Array, "*particles"]
    time: Float[Array, "*particles"]


class Particles(NamedTuple):
    """The state of a run."""

    constants: Constants
    cells: Cells
    time: Float[Array, "particles"]
    live: Bool[Array, "particles"]
    """May still be cut."""
    log_weight: Float[Array, "trees per_tree"]
    log_evidence: Float[Array, "trees"]
    ess: Float[Array, "steps trees"]
    """NaN in steps not made."""
    history: Int[Array, "steps 5 particles"]
    """The bits of `Entry`s."""
    step: Int[Array, ""]
