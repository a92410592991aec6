"""BART's Gibbs sampler (Chipman, George and McCulloch 2010). `sweep` is the whole algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, UInt8

from jaxrtp._models.bart.noise import LabelNoise, draw_class_latents, draw_noise
from jaxrtp._models.bart.slots import (
    EMPTY,
    N_CANDIDATES,
    Bounds,
    Proposal,
    Slots,
    TreeState,
    candidates_for,
    draw_slot,
    log_prior_of_cuts,
)
from jaxrtp._models.bart.variates import draw_index, gamma_step, gaussian_above
from jaxrtp._numerics.arrays import iota, take
from jaxrtp._numerics.histograms import N_BINS
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.segments import segment_sums
from jaxrtp._numerics.types import Array, PyTree, required
from jaxrtp._process.measures.base import (
    Directions,
    Measure,
    directions_of,
    weights_of,
    with_weights,
)

DEPTH = 4

RATES = np.geomspace(0.02, 2, 64, dtype="float32")
"""The values of ρ, which are equally probable. A warped feature is about 4 wide."""

LEAF_SHAPE = 3.0
"""The variance of the sum of the trees has an inverse gamma prior of this shape."""

_MAX_CONCENTRATION = 16.0
"""The features' probabilities are Dirichlet: 1 for each feature, or this among them all."""

_LEAST_WEIGHT = 1e-12


class ChainData(NamedTuple):
    """What the chains share. A row of weight 0 takes no part."""

    columns: Float[Array, "features rows"]
    """Warped."""
    y: Float[Array, "rows"]
    """Classes, or standardised numbers."""
    weight: Float[Array, "rows"]
    censored: Bool[Array, "rows"]
    box: Bounds
    base: Float[Array, "scores"]
    """The scores with no trees."""
    score_variance: Float[Array, ""]
    """About what the prior expects of the sum of the trees."""
    measure: Measure
    is_real: Bool[Array, "features"]
    """False for the features that are padding."""

    @property
    def learns_weights(self) -> bool:
        """Whether the measure picks a few features, and was given no weights."""
        n_features = len(self.is_real)
        return weights_of(self.measure) is None and self.measure._n_terms(n_features) < n_features

    def directions(self, weights: Float[Array, "features"]) -> Directions:
        """Return the measure, with these weights if it learns them."""
        if not self.learns_weights:
            return directions_of(self.measure, self.is_real)
        # `Mondrian`'s mass, which sets its share of a mixture, is the sum of its weights.
        weights *= self.is_real.sum(dtype="float32") / weights.sum()
        return directions_of(with_weights(self.measure, weights), self.is_real)


class Draw(NamedTuple):
    """The parameters of the model."""

    slots: Slots
    """Of the shape (trees, depth)."""
    values: Float[Array, "*draws trees leaves scores"]
    leaf_precision: Float[Array, "*draws"]
    rate: Float[Array, "*draws"]
    feature_weights: Float[Array, "*draws features"]
    """In proportion to the features' probabilities."""
    noise: LabelNoise


class Chain(NamedTuple):
    """A draw, and what goes with it in each row."""

    seed: Seed
    draw: Draw
    leaves: UInt8[Array, "trees rows"]
    scores: Float[Array, "rows scores"]
    latents: Float[Array, "rows scores"]
    """For numbers, the labels, with those that are censored filled in."""


def first_draw(n_trees: int, seed: Seed, problem: ChainData) -> Draw:
    """Return trees that do not cut, under noise as large as the labels."""
    weights = problem.is_real.astype("float32")
    slots = Slots.draw_empty(seed.split(n_trees).split_last(DEPTH), problem.directions(weights))
    return Draw(
        slots=slots,
        values=jnp.zeros((n_trees, 2**DEPTH, len(problem.base)), "float32"),
        leaf_precision=n_trees / problem.score_variance,
        rate=jnp.float32(RATES[len(RATES) // 2]),
        feature_weights=weights,
        noise=LabelNoise(precision=jnp.float32(1), skew=jnp.float32(0), tail=jnp.int32(0)),
    )


def start_chain(seed: Seed, problem: ChainData, draw: Draw) -> Chain:
    """Send the rows down a draw's trees, one tree at a time."""

    def add_tree(scores: Array, tree: Array) -> tuple[Array, Array]:
        slots = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, tree, 1, a.ndim - 2), draw.slots)
        leaves = slots.leaves(problem.box, problem.columns)[0]
        return scores + take(draw.values[tree], leaves), leaves.astype("uint8")

    base = jnp.broadcast_to(problem.base[None], (len(problem.y), len(problem.base)))
    scores, leaves = lax.scan(add_tree, base, iota(len(draw.values)))
    latents = problem.y[:, None] if len(problem.base) == 1 else scores
    return Chain(seed=seed, draw=draw, leaves=leaves, scores=scores, latents=latents)


def sweep(has_classes: bool, problem: ChainData, chain: Chain) -> Chain:
    """Draw the noise and the latents, then one slot of each tree, then the prior's parameters."""
    seed, for_noise, for_latents, for_trees, *for_prior = chain.seed.split_into(*7 * [()])
    draw, scores, weight = chain.draw, chain.scores, problem.weight
    row_seeds = for_latents.split(len(scores)).split_last(scores.shape[1])
    if has_classes:
        latents = draw_class_latents(row_seeds, chain.latents, scores, problem.y)
        targets, precision = latents, weight
    else:
        noise, scales = draw_noise(for_noise, draw.noise, (chain.latents - scores)[:, 0], weight)
        shift, std = (
            noise.skew * (scales[:, None] - 1),
            scales[:, None] * lax.rsqrt(noise.precision),
        )
        y, means = problem.y[:, None], scores + shift
        beyond = means + std * gaussian_above(row_seeds, (y - means) / std)
        latents = jnp.where(problem.censored[:, None], beyond, y)
        draw, targets, precision = (
            draw._replace(noise=noise),
            latents - shift,
            weight / std[:, 0] ** 2,
        )

    chain = chain._replace(seed=seed, draw=draw, latents=latents)
    chain, has_rows = _draw_trees(for_trees, problem, chain, targets, precision)

    draw = _draw_leaf_precision(for_prior[0], chain.draw, has_rows, problem.score_variance)
    draw = draw._replace(rate=_draw_rate(for_prior[1], draw.slots, problem.box))
    if problem.learns_weights:
        draw = draw._replace(feature_weights=_draw_weights(for_prior[2], draw, problem.is_real))
    return chain._replace(draw=draw)


def _draw_trees(
    seed: Seed,
    problem: ChainData,
    chain: Chain,
    targets: Float[Array, "rows scores"],
    precision: Float[Array, "rows"],
) -> tuple[Chain, Bool[Array, "trees leaves"]]:
    """Take a step in each tree in turn, and say which leaves then have rows."""
    draw, n_trees = chain.draw, len(chain.leaves)
    for_normals, for_cuts, for_values = seed.split_into(
        (), (n_trees, N_CANDIDATES, N_BINS), draw.values.shape
    )
    present = jax.tree.map(lambda a: a[..., 0], draw.slots)
    candidates = candidates_for(for_normals, present, problem.directions(draw.feature_weights))
    log_prior = log_prior_of_cuts(problem.box.extent(candidates.normals)[1], draw.rate)
    proposals = Proposal(
        rulers=candidates.rulers(problem.box),
        perturbed_prior=log_prior - jnp.log(for_cuts.exponential()),
        gaussians=for_values.gaussian(),
    )

    def step(residuals: Array, inputs: tuple[TreeState, Proposal]) -> tuple[Array, PyTree]:
        residuals, *drawn = draw_slot(
            problem.columns, precision, draw.leaf_precision, residuals, *inputs
        )
        return residuals, drawn

    inputs = TreeState(chain.leaves, draw.values), proposals
    residuals, (trees, choices) = lax.scan(step, targets - chain.scores, inputs)

    def picked(values: Array) -> Array:
        return values[..., iota(n_trees), choices.cut // N_BINS]

    chosen = jax.tree.map(picked, candidates)._replace(last_bin=choices.cut % N_BINS)
    slots = jax.tree.map(
        lambda old, new: jnp.concatenate([old[..., 1:], new[..., None]], -1), draw.slots, chosen
    )
    draw = draw._replace(slots=slots, values=trees.values)
    chain = chain._replace(draw=draw, leaves=trees.leaves, scores=targets - residuals)
    return chain, choices.has_rows


def _draw_leaf_precision(
    seed: Seed, draw: Draw, has_rows: Bool[Array, "trees leaves"], score_variance: Float[Array, ""]
) -> Draw:
    """Draw it from the leaves that have rows. The others, which are prior draws, are rescaled."""
    (n_trees, _, n_scores), has_rows = draw.values.shape, has_rows[..., None]
    shape = LEAF_SHAPE + n_scores * has_rows.sum(dtype="float32") / 2
    rate = LEAF_SHAPE * score_variance / n_trees + jnp.where(has_rows, draw.values**2, 0).sum() / 2
    precision = gamma_step(seed, draw.leaf_precision, shape, rate)
    factors = jnp.where(has_rows, 1, jnp.sqrt(draw.leaf_precision / precision))
    return draw._replace(values=factors * draw.values, leaf_precision=precision)


def _draw_rate(seed: Seed, slots: Slots, box: Bounds) -> Float[Array, ""]:
    mass = RATES[:, None] * box.extent(slots.normals)[1].reshape(1, -1)
    is_empty = slots.last_bin.reshape(1, -1) == EMPTY
    log_likelihood = jnp.where(is_empty, -mass, jnp.log(-jnp.expm1(-mass))).sum(1)
    return jnp.asarray(RATES)[draw_index(seed, log_likelihood)]


def _draw_weights(seed: Seed, draw: Draw, is_real: Bool[Array, "features"]) -> Array:
    """Draw the features' weights, given the wait before each pick (Caron and Doucet 2012).

    A normal picks its features without replacement. Given a wait for each pick, whose rate is the
    weight that is left, the weights have independent gamma distributions.
    """
    weights, n_features = draw.feature_weights, len(is_real)
    features, values = (required(a).reshape(len(required(a)), -1) for a in draw.slots.normals)
    is_picked = values != 0
    for_waits, for_weights = seed.split_into(values.shape, weights.shape)
    picked = jnp.where(is_picked, take(weights, features), 0)
    left = jnp.maximum(weights.sum() - jnp.cumsum(picked, 0) + picked, picked)
    waits = jnp.where(is_picked, for_waits.exponential() / left, 0)
    # A feature takes part in every wait, but those after a normal has picked it.
    later = jnp.where(is_picked, waits.sum(0)[None] - jnp.cumsum(waits, 0), 0)
    by_pick = jnp.stack([is_picked.astype("float32"), later], -1).reshape(-1, 2)
    counts, spared = segment_sums(by_pick, features.ravel(), n_features).T

    prior = jnp.minimum(1, _MAX_CONCENTRATION / is_real.sum(dtype="float32"))
    rate = prior + jnp.maximum(waits.sum() - spared, 0)
    drawn = gamma_step(for_weights, weights, prior + counts, rate)
    return jnp.where(is_real, jnp.maximum(drawn, _LEAST_WEIGHT), 0)
