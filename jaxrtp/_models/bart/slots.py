"""The trees of BART, and the Gibbs step of one of their cuts.

A tree is oblivious, and has a few slots. A slot has a normal from the measure. With w the width of
the rows' box along that normal, and ρ the rate, the slot cuts with the probability `1 - exp(-ρ w)`,
at a uniform offset. That offset is an edge of equal bins, which have a uniform shift.

A step draws a slot from among several normals, of which one is its present one, in proportion to
prior times likelihood. This is conditional importance sampling, which leaves the posterior
invariant (Andrieu, Doucet and Holenstein 2010).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int, UInt8

from jaxrtp._numerics.arrays import iota, matmul, take
from jaxrtp._numerics.histograms import N_BINS, FixedPoint, sums_below
from jaxrtp._numerics.kernels import sum_over, unfused
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import TINY_ROOT
from jaxrtp._numerics.types import Array, PyTreeT
from jaxrtp._process.measures.base import Directions, unit
from jaxrtp._process.normals import Normals

EMPTY = N_BINS - 1
"""The last bin of a slot that does not cut, since no row is above it."""

N_CANDIDATES = 4

_CLOUD_SHARE, _CLOUD_RADIUS = 0.3, 0.3
"""So often, the other candidates lie around the present normal, and are not fresh ones."""

_SUM_BITS = 30


class Bounds(NamedTuple):
    """The least and the greatest of each warped feature."""

    low: Float[Array, "features"]
    high: Float[Array, "features"]

    def extent(self, normals: Normals) -> tuple[Float[Array, "*slots"], Float[Array, "*slots"]]:
        """Return where the box begins along each normal, and its width."""
        features, values = normals
        if features is None:
            features = iota(len(values), 0, values.ndim)
        at_low, at_high = (take(corner, features) * values for corner in self)
        width = abs(at_high - at_low).sum(0)
        return jnp.minimum(at_low, at_high).sum(0), jnp.maximum(width, TINY_ROOT)


class Slots(NamedTuple):
    """An array of slots. The normals have their terms along a further first axis."""

    normals: Normals
    shift: Float[Array, "*slots"]
    last_bin: Int[Array, "*slots"]
    """The highest bin below the cut."""

    @staticmethod
    def draw_empty(seed: Seed, directions: Directions) -> "Slots":
        """Draw a normal and a shift from the prior, for each seed."""
        shift = seed.fold(1).uniform()
        last_bin = jnp.full(shift.shape, EMPTY, "int32")
        return Slots(directions.draw(seed.fold(0))[0], shift, last_bin)

    def rulers(self, box: Bounds) -> "Rulers":
        """Return the maps from a row to its bins."""
        low, width = box.extent(self.normals)
        slope = EMPTY / width
        normals = self.normals._replace(values=self.normals.values * slope[None])
        return Rulers(normals.terms_last(), 1 - self.shift - low * slope)

    def leaves(
        self, box: Bounds, columns: Float[Array, "features rows"]
    ) -> Int[Array, "trees rows"]:
        """Return the rows' leaves in trees whose slots have the shape (trees, depth)."""
        is_above = self.rulers(box).bins(columns) > self.last_bin[..., None]
        return sum_over(is_above.astype("int32") << iota(is_above.shape[1], 1, 3), 1)


class Rulers(NamedTuple):
    """Normals with their terms last, scaled so that a projection's whole part is a bin."""

    normals: Normals
    intercept: Float[Array, "*slots"]

    def bins(self, columns: Float[Array, "features rows"]) -> Int[Array, "*slots rows"]:
        """Return the bin of each row in each slot."""

        def binned(terms: Array, values: Array, intercept: Array) -> Array:
            place = intercept[..., None] + sum_over(terms * values[..., None], intercept.ndim)
            return jnp.clip(place, 0, EMPTY).astype("int32")

        features, values = self.normals
        if features is None:  # the projection is then the only term
            terms, values = matmul(values, columns)[..., None, :], jnp.ones_like(values[..., :1])
            return binned(terms, values, self.intercept)
        return unfused(binned, take(columns, features), values, self.intercept)


def candidates_for(seed: Seed, present: Slots, directions: Directions) -> Slots:
    """Return (trees, candidates) exchangeable slots, the first of which are the present ones."""
    seeds = seed.split(len(present.shift)).split_last(N_CANDIDATES)
    others = Slots.draw_empty(seeds, directions)
    present = jax.tree.map(lambda a: a[..., None], present)
    if present.normals.features is not None:  # then the prior is uniform, given the features
        is_cloud = seeds.fold(2).uniform()[:, :1] < _CLOUD_SHARE
        # The step to the centre is symmetric, so the present normal could be any of the cloud.
        steps = _CLOUD_RADIUS * seeds.fold(3).split(len(present.normals.values)).gaussian()
        steps = jnp.where(present.normals.values != 0, steps, 0)
        centre = unit(present.normals.values + steps[..., :1])
        cloud = present.normals._replace(values=unit(centre + steps))
        others = others._replace(normals=_where(is_cloud, cloud, others.normals))
    return _where(iota(N_CANDIDATES, 1, 2) == 0, present, others)


def _where(is_first: Bool[Array, "trees candidates"], first: PyTreeT, second: PyTreeT) -> PyTreeT:
    def choose(a: Array, b: Array) -> Array:
        return jnp.where(jnp.broadcast_to(is_first, b.shape), a, b)

    return jax.tree.map(choose, first, second)


def log_prior_of_cuts(
    width: Float[Array, "*slots"], rate: Float[Array, ""]
) -> Float[Array, "*slots bins"]:
    """Return the log probability of a cut above each bin, and lastly that of none."""
    mass = rate * width[..., None]
    is_empty = iota(N_BINS, -1, mass.ndim) == EMPTY
    return jnp.where(is_empty, -mass, jnp.log(-jnp.expm1(-mass) / EMPTY))


class TreeState(NamedTuple):
    """What a step reads and changes of a tree, or of a stack."""

    leaves: UInt8[Array, "*trees rows"]
    values: Float[Array, "*trees leaves scores"]


class Proposal(NamedTuple):
    """All of a step that does not depend on the residuals."""

    rulers: Rulers
    perturbed_prior: Float[Array, "*trees candidates bins"]
    """The log prior plus Gumbel noise, so that the greatest log posterior is a draw."""
    gaussians: Float[Array, "*trees leaves scores"]


class Choice(NamedTuple):
    """What a step drew."""

    cut: Int[Array, "*trees"]
    """The candidate times the number of bins, plus the last bin below the cut."""
    has_rows: Bool[Array, "*trees leaves"]


def draw_slot(
    columns: Float[Array, "features rows"],
    precision: Float[Array, "rows"],
    leaf_precision: Float[Array, ""],
    residuals: Float[Array, "rows scores"],
    tree: TreeState,
    proposal: Proposal,
) -> tuple[Float[Array, "rows scores"], TreeState, Choice]:
    """Draw a tree's first slot, which becomes its last, and then its leaves' values.

    With P a leaf's precision given its rows, and S their residuals' sum weighted by precision, its
    log marginal likelihood is `(S² / P - log P) / 2` and a constant, and its value is N(S/P, 1/P).
    """
    (n_leaves, n_scores), leaves = tree.values.shape, tree.leaves.astype("int32")
    n_cells, cells = n_leaves // 2, leaves >> 1
    residuals += unfused(take, tree.values, leaves)

    bins = proposal.rulers.bins(columns)
    by_row = jnp.concatenate([precision[:, None] * residuals, precision[:, None]], 1)
    rounded = FixedPoint.of(by_row, _SUM_BITS, len(bins))
    below = sums_below(rounded, bins, cells, n_cells) * rounded.unit[:, None, None, None]
    sides = jnp.concatenate([below, below[..., -1:] - below], 1)  # values, leaves, candidates, bins
    sums, precisions = sides[:-1], leaf_precision + sides[-1]
    log_likelihood = sum_over(sum_over(sums * sums) / precisions - n_scores * jnp.log(precisions))
    cut = lax.argmax((log_likelihood / 2 + proposal.perturbed_prior).ravel(), 0, jnp.int32)

    chosen = lax.dynamic_index_in_dim(sides.reshape(n_scores + 1, n_leaves, -1), cut, 2, False).T
    variances = 1 / (leaf_precision + chosen[:, -1:])
    values = variances * chosen[:, :-1] + jnp.sqrt(variances) * proposal.gaussians
    is_above = lax.dynamic_index_in_dim(bins, cut // N_BINS, 0, False) > cut % N_BINS
    leaves = cells + n_cells * is_above.astype("int32")
    residuals -= unfused(take, values, leaves)
    return residuals, TreeState(leaves.astype("uint8"), values), Choice(cut, chosen[:, -1] > 0)
