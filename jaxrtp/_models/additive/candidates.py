"""The hyperplanes that a few rounds of boosting choose among.

Most normals are axes, some mix a few features, and some are ridge fits to the current gradients.
Features are drawn in a race: feature j arrives after an exponential wait of rate p_j, its
probability. A normal uses the first to arrive, and all that follow within a set time. The rows'
projections on each normal are cut into equal bins, whose edges are the offsets to try.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrtp._models.additive.objectives import Derivatives
from jaxrtp._numerics.arrays import iota, matmul, take
from jaxrtp._numerics.kernels import extremes, unfused
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import HUGE_ROOT, MIN_VARIANCE, TINY
from jaxrtp._numerics.types import Array
from jaxrtp._process.ridge import ridge_normals

N_BINS = 32
"""Each projection is cut into so many."""

_N_SETS = 2
"""A set of normals has one for each of the waits below, and then its ridge fits."""

_WAITS = np.array([0] * 14 + [1.5, 1.5, 4], np.float32)
"""After its first feature, a normal waits so long for more. About as many then arrive."""

_N_GUIDED, _GUIDED_AXES, _GUIDED_ROWS = 3, 32, 512
"""A set has so many ridge fits, on up to so many features and rows."""

_GAIN_SHARE = 0.75
"""Of a feature's probability, which follows what it has gained so far. The rest is even."""

_CONSTANT_FEATURE_WEIGHT = 1e-9
"""Beside 1 for a feature that varies, so that there is one to draw even if none does."""

_MIN_RANGE = 1e-2
"""Of a projection, in warped units."""


class Candidates(NamedTuple):
    """Unit normals, and the bins of the rows along them."""

    normals: Float[Array, "normals features"]
    bins: Int[Array, "normals rows"]
    low: Float[Array, "normals"]
    """Where the first bin begins."""
    width: Float[Array, "normals"]
    is_rising: Bool[Array, "normals"] | None = None
    """Under monotonic constraints, whether the score may only rise across a cut."""

    @staticmethod
    def along(
        seed: Seed,
        normals: Float[Array, "normals features"],
        X: Float[Array, "rows features"],
        is_used: Bool[Array, "rows"],
    ) -> "Candidates":
        """Lay bins over the range of the used rows, with a random shift."""
        projections, inside = matmul(normals, X.T), is_used[None]
        low, high = extremes(
            jnp.where(inside, projections, HUGE_ROOT), jnp.where(inside, projections, -HUGE_ROOT), 1
        )
        width = jnp.maximum(high - low, _MIN_RANGE) / (N_BINS - 1)
        low = jnp.minimum(low, high) - width * seed.split(len(normals)).uniform()

        def binned(projections: Array, low: Array, inverse_width: Array) -> Array:
            place = (projections - low[:, None]) * inverse_width[:, None]
            return jnp.clip(place, 0, N_BINS - 1).astype("int32")

        bins = unfused(binned, projections, low, 1 / width)
        return Candidates(normals=normals, bins=bins, low=low, width=width)

    def offsets(self, normal: Int[Array, "cuts"], last_bin: Int[Array, "cuts"]) -> Array:
        """Return the offsets of cuts above some bins. No row is above the last."""
        edges = take(self.low, normal) + (last_bin + 1).astype("float32") * take(self.width, normal)
        return jnp.where(last_bin < N_BINS - 1, edges, HUGE_ROOT)


def draw_normals(
    seed: Seed,
    X: Float[Array, "rows features"],
    derivatives: Derivatives,
    gains: Float[Array, "features"],
    varies: Bool[Array, "features"],
) -> Float[Array, "normals features"]:
    """Return the sets of unit normals, one after another."""
    even = varies.astype("float32") + _CONSTANT_FEATURE_WEIGHT
    gained = gains / (gains.sum() + TINY)
    probabilities = (1 - _GAIN_SHARE) * even / even.sum() + _GAIN_SHARE * gained
    probabilities /= probabilities.sum()
    shape, n_fits = (_N_SETS, len(_WAITS), len(varies)), _N_SETS * _N_GUIDED
    for_arrivals, for_values, for_rows, for_scores, for_ridge = seed.split_into(
        shape, shape, (_GUIDED_ROWS,), (n_fits, derivatives.gradient.shape[1]), (1,)
    )

    arrival = for_arrivals.exponential() / probabilities[None, None]
    is_used = arrival <= arrival.min(2, keepdims=True) + _WAITS[None, :, None]
    sparse = jnp.where(is_used, for_values.gaussian(), 0)
    sparse /= jnp.sqrt(jnp.square(sparse).sum(2, keepdims=True))

    rows = for_rows.below(len(X)) if len(X) > _GUIDED_ROWS else iota(len(X))
    gradient, hessian = (take(values, rows).T for values in derivatives)
    if len(gradient) > 1:  # each fit is for one class, drawn by how much it has to gain
        score = (jnp.square(gradient).sum(1)[None] / for_scores.exponential()).argmax(1)
        gradient, hessian = take(gradient, score), take(hessian, score)
    gradient, hessian = (jnp.broadcast_to(a, (1, n_fits, len(rows))) for a in (gradient, hessian))
    guided = ridge_normals(
        seed=for_ridge,
        x=take(X, rows)[None],
        weight=hessian,
        target=-gradient / jnp.maximum(hessian, MIN_VARIANCE),
        n_axes=_GUIDED_AXES,
        probabilities=probabilities,
    )
    sets = jnp.concatenate([sparse, guided.reshape(_N_SETS, _N_GUIDED, -1)], 1)
    return sets.reshape(-1, len(varies))
