"""From the sum of the trees to the labels: the noise of numbers, and the latents of classes.

A number's noise is `β (s - 1) + σ s ε`, where ε is standard normal, and each row has its own scale
s. That is 2^k with a probability in proportion to θ^k, so θ = 0 is Gaussian noise, a larger θ gives
a heavier tail, and β skews it. A censored row's label is a latent above the one that was seen.

A row's class is that of its greatest latent, each of which is a score plus ε (Albert and Chib
1993). Two classes share one latent, whose sign decides.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Float, Int

from jaxrtp._models.bart.variates import draw_index, gamma_step, gaussian_above
from jaxrtp._numerics.arrays import iota, matmul, take
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Array

SCALES = np.array([1, 2, 4, 8], np.float32)

TAILS = np.array([1e-6, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5], np.float32)
"""The values of θ, which are equally probable."""

_POWERS = TAILS[:, None] ** np.arange(len(SCALES), dtype="float32")
SCALE_PROBABILITIES = _POWERS / _POWERS.sum(1, keepdims=True)

PRIOR_SHAPE, PRIOR_RATE = 1.0, 0.02
"""Of the gamma prior of 1/σ², where the labels' variance is 1. Given σ, β is N(0, σ²)."""

_NODES = np.linspace(-4, 4.5, 18, dtype="float32")
"""The greatest latent lies within these of the greatest score."""


class LabelNoise(NamedTuple):
    """The parameters of the noise. For classes they stay at 1, 0 and 0."""

    precision: Float[Array, "*draws"]
    skew: Float[Array, "*draws"]
    tail: Int[Array, "*draws"]
    """An index of `TAILS`."""

    def components(self) -> tuple[Array, Array, Array]:
        """Return each scale's probability, mean and standard deviation, along a last axis."""
        probabilities = take(jnp.asarray(SCALE_PROBABILITIES), self.tail)
        scales = jnp.broadcast_to(SCALES, probabilities.shape)
        stds = scales * lax.rsqrt(self.precision)[..., None]
        return probabilities, self.skew[..., None] * (scales - 1), stds

    def moments(self) -> tuple[Float[Array, "*draws"], Float[Array, "*draws"]]:
        """Return the mean and the variance."""
        probabilities, means, stds = self.components()
        mean = (probabilities * means).sum(-1)
        return mean, (probabilities * (jnp.square(means - mean[..., None]) + stds**2)).sum(-1)


def draw_noise(
    seed: Seed, noise: LabelNoise, errors: Float[Array, "rows"], weight: Float[Array, "rows"]
) -> tuple[LabelNoise, Float[Array, "rows"]]:
    """Draw θ and the rows' scales together, then σ and then β. Return the scales too."""
    _, means, stds = noise.components()
    squares = jnp.square((errors[None] - means[:, None]) / stds[:, None])
    log_density = -squares / 2 - np.log(SCALES)[:, None]
    by_tail = matmul(SCALE_PROBABILITIES, jnp.exp(log_density - log_density.max(0)[None]))
    tail = draw_index(seed.fold(0), matmul(jnp.log(by_tail), weight))
    log_prior = take(jnp.log(SCALE_PROBABILITIES), tail)[:, None]
    index = draw_index(seed.fold(1).split(len(errors)), log_prior + log_density)
    scales = take(jnp.asarray(SCALES), index)

    # Divided by its scale, a row's noise is a regression on this, with the coefficient β.
    regressor, errors = 1 - 1 / scales, errors / scales
    squares = matmul(weight, jnp.square(errors - noise.skew * regressor)) + noise.skew**2
    shape, rate = PRIOR_SHAPE + (weight.sum() + 1) / 2, PRIOR_RATE + squares / 2
    precision = gamma_step(seed.fold(2), noise.precision, shape, rate)
    information = 1 + matmul(weight, regressor**2)
    skew = matmul(weight, regressor * errors) / information
    skew += seed.fold(3).gaussian() * lax.rsqrt(precision * information)
    return LabelNoise(precision, skew, tail), scales


def draw_class_latents(
    seeds: Seed,
    latents: Float[Array, "rows scores"],
    scores: Float[Array, "rows scores"],
    y: Float[Array, "rows"],
) -> Float[Array, "rows scores"]:
    """Draw the latent of each row's class above the others, and then the others below it."""
    if scores.shape[1] == 1:
        sign = 2 * y[:, None] - 1
        return scores + sign * gaussian_above(seeds, -sign * scores)
    is_own = y[:, None] == iota(scores.shape[1], 1, 2).astype("float32")
    rival = jnp.where(is_own, -jnp.inf, latents).max(1, keepdims=True)
    score = jnp.where(is_own, scores, 0).sum(1, keepdims=True)
    own = score + gaussian_above(jax.tree.map(lambda a: a[:, :1], seeds).fold(0), rival - score)
    return jnp.where(is_own, own, scores - gaussian_above(seeds, scores - own))


def class_probabilities(scores: Float[Array, "*rows scores"]) -> Float[Array, "*rows classes"]:
    """Return the probability that each class has the greatest latent, by the trapezoid rule."""
    if scores.shape[-1] == 1:
        return ndtr(jnp.concatenate([-scores, scores], -1))
    behind = scores.max(-1, keepdims=True) - scores

    def add_node(total: Array, node: Array) -> tuple[Array, None]:
        below = ndtr(node + behind)
        density = jnp.exp(-jnp.square(node + behind) / 2)
        return total + density / below * below.prod(-1, keepdims=True), None

    total, _ = lax.scan(add_node, jnp.zeros_like(scores), jnp.asarray(_NODES))
    return total / total.sum(-1, keepdims=True)
