"""The arrays of an SMC run. The particles of all trees lie along one axis, tree by tree."""

import enum
from typing import NamedTuple

from jax import Array

from jaxrtp._steps.arrays import take_each
from jaxrtp._steps.problem import Problem
from jaxrtp._steps.samplers.smc.cells import Cells, RowSets
from jaxrtp._steps.seeds import Seed


class Stream(enum.IntEnum):
    """What a step draws. Each has a seed of its own."""

    ANCESTORS = 0
    NORMALS = enum.auto()
    POOL_OFFSETS = enum.auto()
    POOL_WAITS = enum.auto()
    POOL_CELLS = enum.auto()
    BOUNDED_OFFSETS = enum.auto()
    BOUNDED_WAITS = enum.auto()
    BOUNDED_CELLS = enum.auto()
    BALL_WAITS = enum.auto()
    BALL_CELLS = enum.auto()
    TIES = enum.auto()


class Context(NamedTuple):
    seeds: Seed  # (n_streams, most_cuts + 1): tabled, since each use would compile its own hash
    problem: Problem
    row_stats: Array  # (n_stats, n_rows)
    sets: RowSets
    reaches: Array | None  # (n_rows, n_rows): the measure's reach between rows, if they are few
    distances: Array | None  # (n_rows, n_rows): Euclidean, under ball rates alone

    def seed(self, step: Array | int, stream: Stream) -> Seed:
        return take_each(self.seeds, int(stream), step)

    def normal_seeds(self, step: Array, index: Array) -> Seed:
        """Return the seeds of a step's proposed normals."""
        return self.seed(step, Stream.NORMALS).fold(index)


class Proposal(NamedTuple):
    """Each particle's search for its next cut."""

    found: Array  # (n_particles,) bool
    time: Array  # (n_particles,): the clock
    cell: Array  # (n_particles,) int32
    normal: Array  # (n_particles,) int32: an index for `normal_seeds`, or -1 - feature if forced
    offset: Array  # (n_particles,)
    side: Array  # (n_words, n_particles): rows above the cut


class History(NamedTuple):
    """What each step did, as (most_cuts + 1, n_particles), so that resampling copies no trees."""

    ancestor: Array  # int32
    row: Array  # int32: a row of the cell that was cut
    normal: Array  # int32
    offset: Array
    time: Array


class Particles(NamedTuple):
    cells: Cells
    time: Array  # (n_particles,)
    live: Array  # (n_particles,) bool: may still be cut
    log_weight: Array  # (n_trees, particles in a tree)
    log_evidence: Array  # (n_trees,)
    ess: Array  # (most_cuts + 1, n_trees); NaN in steps not made
    history: History
    step: Array  # () int32

    @property
    def done(self) -> Array:
        return ~self.live.any(-1)

    @property
    def capacity(self) -> Array:
        return self.step
