"""How cuts are chosen.

A sampler grows a block of trees at a time, in steps. Its methods are traced and compiled, and may
be vmapped over many blocks.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.forest.growing.problem import InputSummary, Problem, StaticShape
from jaxrtp._models.forest.trees import put_in_trees
from jaxrtp._numerics.arrays import iota
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.status import Status, flag
from jaxrtp._numerics.types import Array
from jaxrtp._process.likelihoods.base import leaf_model_of


class Block(NamedTuple):
    """The trees that a sampler grows together."""

    keys: Array
    """(n_trees,) JAX keys."""
    trees: Int[Array, "trees"]
    """Their places in the forest."""
    rows: Bool[Array, "trees rows"]
    """The rows that each is grown on; none for a spare tree."""


class Cuts(NamedTuple):
    """A block's trees. Cut `i` makes nodes `2i + 1` and `2i + 2`, and node 0 is the root.

    What lies past a tree's `n_cuts` is ignored.
    """

    n_cuts: Int[Array, "trees"]
    nodes: Int[Array, "trees room"]
    """The node that each cut divides."""
    normals: Float[Array, "trees room features"]
    """Of unit length."""
    offsets: Float[Array, "trees room"]
    """Rows with `normal · x > offset` go to node 2i + 2."""
    times: Float[Array, "trees room"]
    """No earlier than the cut that made the node."""
    stats: Float[Array, "trees room 2 stats"]
    """The sums of `problem.statistics` in both halves."""
    log_evidence: Float[Array, "trees"] | None = None
    # The rest serve the samplers of the package.
    features: Array | None = None
    """Int32, shaped like `normals`, if those are sparse."""
    index: Array | None = None  # type: ignore[assignment]  # (n_trees, room) int32, if the normals are a table of (·, n_terms)
    forced: Bool[Array, "trees room"] | None = None
    guided: Bool[Array, "trees"] | None = None
    ess: Float[Array, "trees room"] | None = None


class Plan(NamedTuple):
    """A block's size and its rough needs."""

    n_trees: int
    memory: int
    """Bytes."""
    step_work: int
    """About the nanoseconds that one CPU core takes for a step."""
    table_size: int = 0
    """The work done in advance, counted in random numbers."""
    stride: int = 1
    """2 if a block has only even trees or only odd ones."""
    joint: bool = False
    """Whether its trees share draws, so that spare ones must grow too."""


class Sampler(abc.ABC):
    """Base class of samplers.

    For one of your own, subclass it as a frozen dataclass of settings. Write `start`, which may
    simply return `Cuts`. One that works in steps returns any pytree of arrays, and also writes
    `advance`, `is_done` and `cuts`.
    """

    @abc.abstractmethod
    def start(self, problem: Problem, block: Block) -> Any:
        """Return the first state."""

    def advance(self, problem: Problem, state: Any) -> Any:
        """Make one step. The trees of a state that is done must stay as they are."""
        return state

    def is_done(self, state: Any) -> Array:
        return jnp.bool_(True)

    def cuts(self, problem: Problem, state: Any) -> Cuts:
        """Return the trees. Beyond `max_cuts`, only each one's earliest cuts will be kept."""
        return state

    def plan(self, shape: StaticShape, memory: float) -> Plan:
        """Size a block, given a budget in bytes. The trees must not depend on that budget."""
        size = 25 * shape.n_rows * (shape.n_features + 2 * shape.n_stats + 8)
        return Plan(25, 8 * size, size)

    def _tables(self, seed: Seed, problem: Problem) -> Any:
        """Return what all of a forest's blocks share. It runs in NumPy on NumPy arrays."""
        return None

    _stops_at_max_cuts = False


def check_sampler(sampler: Any) -> Sampler:
    if not isinstance(sampler, Sampler):
        raise TypeError(
            f"sampler must be SMC(), Prior(), Layerwise() or another Sampler, not {sampler!r}."
        )
    try:
        hash(sampler)
    except TypeError:
        name = type(sampler).__name__
        raise TypeError(f"{name} must be hashable, as a frozen dataclass is.") from None
    return sampler


def check_cuts(cuts: Cuts, n_trees: int, n_stats: int) -> None:
    per_cut = (n_trees, *cuts.nodes.shape[-1:])
    shapes = dict.fromkeys(("nodes", "offsets", "times"), per_cut)
    for name, shape in {"n_cuts": (n_trees,), **shapes, "stats": (*per_cut, 2, n_stats)}.items():
        if (given := getattr(cuts, name).shape) != shape:
            raise ValueError(f"The sampler's Cuts.{name} must have shape {shape}, not {given}.")


def stops_at_max_cuts(sampler: Sampler) -> bool:
    return sampler._stops_at_max_cuts


def make_tables(sampler: Sampler, seed: Seed, problem: Problem) -> Any:
    return sampler._tables(seed, problem)


def largest_block(trees_that_fit: float) -> int:
    """Return a number that divides the default 100 trees."""
    return next((size for size in (100, 50, 25, 10, 5, 2) if size <= trees_that_fit), 1)


def map_cuts(change: Any, *parts: Cuts) -> Cuts:
    """Apply a function to each array that has an entry for every cut."""
    names = ["nodes", "offsets", "times", "stats", "index", "forced", "ess"]
    names += ["normals", "features"] * (parts[0].index is None)
    arrays = ({name: getattr(cuts, name) for name in names} for cuts in parts)
    return parts[0]._replace(**jax.tree.map(change, *arrays))


def map_trees(change: Any, *parts: Cuts) -> Cuts:
    """Apply a function to each array that has an entry for every tree."""
    arrays = ((cuts.n_cuts, cuts.log_evidence, cuts.guided) for cuts in parts)
    n_cuts, log_evidence, guided = jax.tree.map(change, *arrays)
    cuts = map_cuts(change, *parts)
    return cuts._replace(n_cuts=n_cuts, log_evidence=log_evidence, guided=guided)


def assemble_forest(cuts: Cuts, roots: Array, summary: InputSummary) -> Forest:
    """Make a forest of cuts and the (n_trees, ·) statistics of the roots, with no padded sizes."""
    xp, (n_trees, capacity) = array_namespace(cuts, roots, summary), cuts.nodes.shape
    exists, n_features = iota(capacity, 1, 2, xp) < cuts.n_cuts[:, None], summary.moments.shape[1]
    n_stats = 1 if summary.likelihood is None else leaf_model_of(summary.likelihood).n_stats
    leaves = xp.full((n_trees, 2 * capacity + 1), -1, "int32")
    stats = xp.where(exists[..., None, None], cuts.stats[..., :n_stats], 0)
    index, features, values = cuts.index, cuts.features, cuts.normals
    if index is None:
        index = iota(n_trees * capacity, xp=xp).reshape(n_trees, capacity)
        features, values = jax.tree.map(
            lambda terms: xp.where(exists[..., None], terms, 0).reshape(n_trees * capacity, -1),
            (features, values),
        )
    evidence = xp.full(n_trees, np.nan, "float32") if cuts.log_evidence is None else None
    forced = xp.zeros(n_trees, bool) if cuts.forced is None else (cuts.forced & exists).any(1)
    return Forest(
        n_cuts=cuts.n_cuts,
        log_evidence=xp.where(
            summary.status == 0, cuts.log_evidence if evidence is None else evidence, np.nan
        ),
        status=flag(forced, Status.FORCED_CUT) | summary.status,
        ess=xp.zeros((n_trees, 0), "float32") if cuts.ess is None else cuts.ess,
        offsets=xp.where(exists, cuts.offsets, 0),
        times=xp.where(exists, cuts.times, np.inf),
        node_cut=put_in_trees(leaves, xp.where(exists, cuts.nodes, 2 * capacity + 1)),
        node_stats=xp.concatenate(
            [roots[:, None, :n_stats], stats.reshape(n_trees, 2 * capacity, n_stats)], 1
        ),
        normal_index=xp.where(exists, index, 0),
        normal_features=None if features is None else xp.minimum(features, n_features - 1),
        normal_values=values[:, :n_features] if features is None else values,
        likelihood=summary.likelihood,
        n_features=n_features,
        moments=summary.moments,
        guided=cuts.guided,
    )
