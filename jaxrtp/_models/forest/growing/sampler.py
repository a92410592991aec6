"""The interface of samplers, which choose the cuts, and the assembly of cuts in NumPy or JAX.

A sampler grows a block of trees at a time, in steps. Its methods are traced and compiled, and may
be vmapped over many blocks.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Key, PyTree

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

    keys: Key[jax.Array, "trees"]
    """A JAX key for each tree."""
    trees: Int[Array, "trees"]
    """Their places in the forest."""
    rows: Bool[Array, "trees rows"]
    """The rows that each is grown on; none for a spare tree."""


class Cuts(NamedTuple):
    """The trees that a sampler returns. Cut `i` makes nodes `2i + 1` and `2i + 2`; 0 is the root.

    What lies past a tree's `n_cuts` is ignored. A fit raises a ValueError if a shape is wrong.

    Attributes:
        n_cuts: (n_trees,) int32.
        nodes: (n_trees, capacity) int32, the node that each cut divides.
        normals: (n_trees, capacity, n_features), of unit length.
        offsets: (n_trees, capacity). Rows with `normal · x > offset` go to node `2i + 2`.
        times: (n_trees, capacity), none earlier than that of the cut that made its node.
        stats: (n_trees, capacity, 2, n_stats), the sums of `problem.statistics` in both halves.
        log_evidence: (n_trees,), or None.

    Example:
        >>> import jaxrtp, numpy as np
        >>> zeros = np.zeros((1, 1), "float32")
        >>> stump = jaxrtp.Cuts(
        ...     n_cuts=np.int32([1]), nodes=np.int32([[0]]), normals=np.float32([[[1, 0]]]),
        ...     offsets=zeros, times=zeros, stats=np.float32([[[[3, 0], [0, 4]]]]),
        ... )
        >>> stump.stats.shape
        (1, 1, 2, 2)
    """

    n_cuts: Int[Array, "trees"]
    nodes: Int[Array, "trees cuts"]
    normals: Float[Array, "*normals terms"]
    offsets: Float[Array, "trees cuts"]
    times: Float[Array, "trees cuts"]
    stats: Float[Array, "trees cuts 2 stats"]
    log_evidence: Float[Array, "trees"] | None = None
    # The rest serve the samplers of the package.
    features: Int[Array, "*normals terms"] | None = None
    """The feature of each term, if the normals are sparse."""
    index: Int[Array, "trees cuts"] | None = None  # type: ignore[assignment]
    """Each cut's normal, if the normals are one table for all trees."""
    forced: Bool[Array, "trees cuts"] | None = None
    guided: Bool[Array, "trees"] | None = None
    ess: Float[Array, "trees cuts"] | None = None


class Plan(NamedTuple):
    """A block's size and its rough needs."""

    n_trees: int
    memory: int
    """In bytes."""
    step_work: int
    """About the nanoseconds that one CPU core takes for a step."""
    table_size: int = 0
    """The work done in advance, counted in random numbers."""
    stride: int = 1
    """2 if a block has only even trees or only odd ones."""
    joint: bool = False
    """Whether its trees share draws, so that spare ones must grow too."""


class Sampler(abc.ABC):
    """The base class of samplers.

    For one of your own, subclass it as a frozen dataclass of settings. Write `start`, which may
    simply return `Cuts`. One that works in steps returns any pytree of arrays, and also writes
    `advance`, `is_done` and `cuts`.

    Example:
        >>> import dataclasses, jax, jax.numpy as jnp, jaxrtp
        >>> @dataclasses.dataclass(frozen=True)
        ... class Uncut(jaxrtp.Sampler):
        ...     def start(self, problem, block):
        ...         zeros = lambda *shape: jnp.zeros((len(block.keys), *shape))
        ...         return jaxrtp.Cuts(
        ...             n_cuts=zeros().astype(int), nodes=zeros(1).astype(int), offsets=zeros(1),
        ...             normals=zeros(1, problem.X.shape[1]), times=zeros(1),
        ...             stats=zeros(1, 2, len(problem.statistics)),
        ...         )
        >>> options = {"likelihood": jaxrtp.Categorical(2), "sampler": Uncut()}
        >>> int(jaxrtp.fit(jax.random.key(0), [[0.0], [1.0]], [0, 1], **options).n_cuts.max())
        0
    """

    @abc.abstractmethod
    def start(self, problem: Problem, block: Block) -> PyTree:
        """Return the first state."""

    def advance(self, problem: Problem, state: PyTree) -> PyTree:
        """Make one step. The trees of a state that is done must stay as they are."""
        return state

    def is_done(self, state: PyTree) -> Bool[Array, ""]:
        """Say whether all the block's trees are finished."""
        return jnp.bool_(True)

    def cuts(self, problem: Problem, state: PyTree) -> Cuts:
        """Return the trees. Beyond `max_cuts`, only each one's earliest cuts will be kept."""
        return state

    def plan(self, shape: StaticShape, memory: float) -> Plan:
        """Size a block, given a budget in bytes. The trees must not depend on that budget."""
        size = 25 * shape.n_rows * (shape.n_features + 2 * shape.n_stats + 8)
        return Plan(n_trees=25, memory=8 * size, step_work=size)

    def _tables(self, seed: Seed, problem: Problem) -> PyTree:
        """Return what all of a forest's blocks share. It runs in NumPy on NumPy arrays."""
        return None

    _stops_at_max_cuts = False


def check_sampler(sampler: object) -> Sampler:
    """Return a caller's sampler, which must be hashable."""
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
    """Raise a ValueError if a sampler's arrays have the wrong shapes."""
    per_cut = (n_trees, *cuts.nodes.shape[-1:])
    shapes = dict.fromkeys(("nodes", "offsets", "times"), per_cut)
    for name, shape in {"n_cuts": (n_trees,), **shapes, "stats": (*per_cut, 2, n_stats)}.items():
        if (actual := getattr(cuts, name).shape) != shape:
            raise ValueError(f"The sampler's Cuts.{name} must have shape {shape}, not {actual}.")


def stops_at_max_cuts(sampler: Sampler) -> bool:
    """Say whether a sampler's trees never have more cuts than `max_cuts`."""
    return sampler._stops_at_max_cuts


def make_tables(sampler: Sampler, seed: Seed, problem: Problem) -> PyTree:
    """Return what a sampler makes once, for all the blocks of a forest."""
    return sampler._tables(seed, problem)


def largest_block(trees_that_fit: float) -> int:
    """Return a number that divides the default 100 trees."""
    return next((size for size in (100, 50, 25, 10, 5, 2) if size <= trees_that_fit), 1)


def map_cuts(change: Callable[..., Array], *parts: Cuts) -> Cuts:
    """Apply a function to each array that has an entry for every cut."""
    names = ["nodes", "offsets", "times", "stats", "index", "forced", "ess"]
    names += ["normals", "features"] * (parts[0].index is None)
    arrays = ({name: getattr(cuts, name) for name in names} for cuts in parts)
    return parts[0]._replace(**jax.tree.map(change, *arrays))


def map_trees(change: Callable[..., Array], *parts: Cuts) -> Cuts:
    """Apply a function to each array that has an entry for every tree."""
    arrays = ((cuts.n_cuts, cuts.log_evidence, cuts.guided) for cuts in parts)
    n_cuts, log_evidence, guided = jax.tree.map(change, *arrays)
    cuts = map_cuts(change, *parts)
    return cuts._replace(n_cuts=n_cuts, log_evidence=log_evidence, guided=guided)


def assemble_forest(
    cuts: Cuts, roots: Float[Array, "trees stats"], summary: InputSummary
) -> Forest:
    """Make a forest of cuts and the statistics of their roots, and drop the padded features."""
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
