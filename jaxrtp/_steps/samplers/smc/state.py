"""The arrays of an SMC run. The particles of all trees lie along one axis, tree by tree."""

from typing import NamedTuple

from jax import Array

from jaxrtp._steps.problem import Problem
from jaxrtp._steps.samplers.smc.cells import Cells, RowSets
from jaxrtp._steps.seeds import Seed


class Context(NamedTuple):
    seed: Seed  # ()
    problem: Problem
    row_stats: Array  # (n_stats, n_rows)
    sets: RowSets
    reaches: Array | None  # (n_rows, n_rows): the measure's reach between rows, if they are few
    distances: Array | None  # (n_rows, n_rows): Euclidean, under ball rates alone

    def normal_seeds(self, step: Array, index: Array) -> Seed:
        """Return the seeds of a step's proposed normals."""
        return self.seed.fold(step).fold(0).fold(index)


class Proposal(NamedTuple):
    """Each particle's search for its next cut."""

    found: Array  # (n_particles,) bool
    time: Array  # (n_particles,): the clock
    cell: Array  # (n_particles,) int32
    normal: Array  # (n_particles,) int32: an index for `normal_seeds`, or -1 - feature if forced
    offset: Array  # (n_particles,)
    side: Array  # (n_particles, n_words): rows above the cut


class History(NamedTuple):
    """What each step did, as (most_cuts, n_particles), so that resampling copies no trees."""

    ancestor: Array  # int32
    row: Array  # int32: a row of the cell that was cut; -1 if none was
    normal: Array  # int32
    offset: Array
    time: Array


class Particles(NamedTuple):
    cells: Cells
    time: Array  # (n_particles,)
    live: Array  # (n_particles,) bool: may still be cut
    log_weight: Array  # (n_trees, particles in a tree)
    log_evidence: Array  # (n_trees,)
    ess: Array  # (most_cuts, n_trees); NaN in steps not made
    history: History
    step: Array  # () int32

    @property
    def done(self) -> Array:
        return ~self.live.any(-1)

    @property
    def capacity(self) -> Array:
        return self.step
