"""The arrays of an SMC run. The particles of all trees lie along one axis, tree by tree."""

import enum
from collections.abc import Callable
from typing import NamedTuple

from jaxrtp._models.forest.growing.problem import Problem
from jaxrtp._models.forest.smc.cells import Cells, RowSets
from jaxrtp._numerics.backend import map_or_loop
from jaxrtp._numerics.bits import WORD
from jaxrtp._numerics.kernels import norm, unfused
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Array

MOST_TABLED_ROWS = 512


class Stream(enum.IntEnum):
    """What a step draws. Each has a seed of its own."""

    ANCESTORS_AND_POOL = 0
    NORMALS = enum.auto()
    STRAGGLERS = enum.auto()
    BALLS = enum.auto()
    TIES = enum.auto()


class Tables(NamedTuple):
    """What all the runs on one problem share."""

    sets: RowSets
    reaches: Array | None  # (n_rows, n_rows): the measure's reach between rows, if they are few
    distances: Array | None  # (n_rows, n_rows): Euclidean, under ball rates alone
    passive: Array | None = None  # (n_words,): rows that count in a cell's diameter and no more

    @staticmethod
    def of(problem: Problem, ball: bool) -> "Tables":
        X = problem.X

        def between_rows(length: Callable[[Array], Array]) -> Array:
            runs = X.reshape(-1, WORD if WORD * X.size <= 2**20 else 1, X.shape[1])
            return map_or_loop(lambda run: length(run[:, None] - X[None]), runs).reshape(len(X), -1)

        return Tables(
            RowSets.of(problem),
            between_rows(problem.directions.reach) if len(X) <= MOST_TABLED_ROWS else None,
            between_rows(lambda delta: norm(delta, -1)) if ball else None,
        )


class Constants(NamedTuple):
    """What a run only reads."""

    seeds: Seed  # (n_streams,)
    rows: Array  # (n_trees, n_rows) bool
    delay: Array  # (n_trees,) int32: the step in which a tree starts

    def seed(self, stream: Stream, step: Array, index: Array) -> Seed:
        def derive(seeds: Seed, step: Array, index: Array) -> Seed:
            return Seed(seeds.high[stream], seeds.low[stream]).fold(step).fold(index)

        return unfused(derive, self.seeds, step, index)


class Proposal(NamedTuple):
    """Each particle's search for its next cut."""

    found: Array  # (n_particles,) bool
    time: Array  # (n_particles,): the clock
    cell: Array  # (n_particles,) int32
    normal: Array  # (n_particles,) int32: an index in its stream, or -1 - feature if forced
    offset: Array  # (n_particles,)
    side: Array  # (n_words, n_particles): rows above the cut


class Entry(NamedTuple):
    """What a step did to each particle. It is logged so that resampling copies no trees."""

    ancestor: Array  # int32
    row: Array  # int32: a row of the cell that was cut
    normal: Array  # int32
    offset: Array
    time: Array


class Particles(NamedTuple):
    constants: Constants
    cells: Cells
    time: Array  # (n_particles,)
    live: Array  # (n_particles,) bool: may still be cut
    log_weight: Array  # (n_trees, particles in a tree)
    log_evidence: Array  # (n_trees,)
    ess: Array  # (n_steps, n_trees); NaN in steps not made
    history: Array  # (n_steps, 5, n_particles) int32: the bits of `Entry`s
    step: Array  # () int32
