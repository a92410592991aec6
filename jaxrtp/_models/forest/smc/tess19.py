"""SMC as the authors' program runs it."""

from dataclasses import dataclass

from jaxrtp._models.forest.growing.problem import Problem
from jaxrtp._models.forest.smc.sampler import SMC
from jaxrtp._models.forest.smc.state import Tables
from jaxrtp._numerics.bits import pack
from jaxrtp._numerics.seeds import Seed


@dataclass(frozen=True)
class Tess19(SMC):
    """A cell's rate is half the diameter of all its rows, whatever the measure and its weights.

    Its cut follows the measure on the labelled rows alone.
    """

    def _tables(self, seed: Seed, problem: Problem) -> Tables:
        tables = Tables.of(problem, ball=True)
        passive = pack(problem.mask) & ~tables.sets.labelled
        sets = tables.sets._replace(same_point=tables.sets.same_point | passive[None])
        return tables._replace(sets=sets, passive=passive)
