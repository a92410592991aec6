"""What the function layer needs of a sampler.

A sampler grows a block of trees in steps. The block's size depends only on the shape of the
data, and its randomness only on the key and its index, so chunks and devices do not change a
tree.
"""

import abc
from typing import Any, NamedTuple

from jax import Array

from jaxrtp._steps.forest import Forest
from jaxrtp._steps.problem import Problem
from jaxrtp._steps.seeds import Seed
from jaxrtp._steps.status import check_count


class Shape(NamedTuple):
    """The static sizes of a fit."""

    n_rows: int  # with padding
    n_features: int
    n_terms: int  # of a normal
    n_stats: int
    max_cuts: int | None

    @staticmethod
    def of(problem: Problem, max_cuts: int | None) -> "Shape":
        n_rows, n_features = problem.X.shape
        if max_cuts is not None:
            max_cuts = check_count("max_cuts", max_cuts, 0)
        n_terms = problem.measure._n_terms(n_features)
        return Shape(n_rows, n_features, n_terms, problem.n_stats, max_cuts)

    @property
    def most_cuts(self) -> int:
        """A cut separates rows, so there are fewer cuts than rows."""
        return self.n_rows - 1 if self.max_cuts is None else min(self.max_cuts, self.n_rows - 1)


class Cost(NamedTuple):
    """Rough needs of one block."""

    n_trees: int
    memory: int  # bytes
    step_work: int  # about the nanoseconds that one CPU core takes for a step


class Sampler(abc.ABC):
    """Hashable settings.

    A context is read-only. A state has two scalars: `done`, and `capacity`, the least that
    `_finish` can be given.
    """

    @abc.abstractmethod
    def _cost(self, shape: Shape) -> Cost: ...

    @abc.abstractmethod
    def _start(self, seed: Seed, problem: Problem, shape: Shape, wanted: Array) -> tuple[Any, Any]:
        """Return a context and a state. Trees that are not `wanted` may be left uncut."""

    @abc.abstractmethod
    def _advance(self, context: Any, state: Any, shape: Shape) -> Any:
        """Make one step. It leaves the trees of a state that is done as they are."""

    @abc.abstractmethod
    def _finish(self, context: Any, state: Any, shape: Shape, capacity: int) -> Forest:
        """Return the trees, with room for `capacity` cuts or for `max_cuts` if that is less."""
