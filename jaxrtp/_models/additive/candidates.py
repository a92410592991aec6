"""The hyperplanes that a few rounds of boosting choose among.

Most normals are axes, some mix a few features, and some are ridge fits to the current gradients.
Features are drawn in a race: feature j arrives after an exponential wait of rate p_j, its
probability. A normal uses the first to arrive, and all that follow within a set time. The rows'
projections on each normal are cut into equal bins, whose edges are the offsets to try.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxrtp._models.additive.objectives import Derivatives
from jaxrtp._numerics.arrays import iota, matmul, take
from jaxrtp._numerics.histograms import N_BINS
from jaxrtp._numerics.kernels import extremes, unfused
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import HUGE_ROOT, MIN_VARIANCE, TINY
from jaxrtp._numerics.types import Array
from jaxrtp._process.ridge import ridge_normals

_N_AXES = 28
"""So many normals come first, each of which is along one feature."""

_WAITS = np.array([0] * _N_AXES + [1.5, 1.5, 4] * 2, np.float32)
"""After its first feature, a normal waits so long for more. About as many then arrive."""

_N_GUIDED, _GUIDED_AXES, GUIDED_ROWS = 6, 32, 512
"""So many ridge fits come last, on up to so many features and rows."""

_GAIN_SHARE = 0.75
"""Of a feature's probability, which follows what it has gained so far. The rest is even."""

_CONSTANT_FEATURE_WEIGHT = 1e-9
"""Beside 1 for a feature that varies, so that there is one to draw even if none does."""

_ROWS_AT_ONCE = 8192
"""So many rows set a projection's range, and their projections stay in a CPU's cache."""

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
        columns: Float[Array, "features rows"],
        is_used: Bool[Array, "rows"],
    ) -> "Candidates":
        """Lay bins over the range of the used rows, with a random shift.

        The first normals must be axes, whose projections take no product.
        """
        axes = abs(normals[:_N_AXES]).argmax(1).astype("int32")
        signs = normals[:_N_AXES].sum(1, keepdims=True)

        def projected(columns: Array) -> Array:
            along_axes = unfused(jnp.multiply, signs, take(columns, axes))
            return jnp.concatenate([along_axes, matmul(normals[_N_AXES:], columns)])

        n_rows = columns.shape[1]
        size = n_rows if n_rows <= 2 * _ROWS_AT_ONCE else math.gcd(n_rows, _ROWS_AT_ONCE)
        spaced = slice(None, None, n_rows // size)  # a run could be all of one group
        sample, inside = projected(columns[:, spaced]), is_used[None, spaced]
        low, high = extremes(
            jnp.where(inside, sample, HUGE_ROOT), jnp.where(inside, sample, -HUGE_ROOT), 1
        )
        width = jnp.maximum(high - low, _MIN_RANGE) / (N_BINS - 1)
        low = jnp.minimum(low, high) - width * seed.split(len(normals)).uniform()

        def binned(projections: Array, low: Array, inverse_width: Array) -> Array:
            place = (projections - low[:, None]) * inverse_width[:, None]
            return jnp.clip(place, 0, N_BINS - 1).astype("int32").astype("uint8")

        def add_run(index: Array, bins: Array) -> Array:
            run = projected(lax.dynamic_slice_in_dim(columns, index * size, size, 1))
            run = unfused(binned, run, low, 1 / width)
            return lax.dynamic_update_slice_in_dim(bins, run, index * size, 1)

        if size == n_rows:
            bins = unfused(binned, sample, low, 1 / width)
        else:
            bins = jnp.zeros((len(normals), n_rows), "uint8")
            bins = lax.fori_loop(jnp.int32(0), jnp.int32(n_rows // size), add_run, bins)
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
    """Return unit normals: axes, mixtures of a few features, and ridge fits to these rows."""
    even = varies.astype("float32") + _CONSTANT_FEATURE_WEIGHT
    gained = gains / (gains.sum() + TINY)
    probabilities = (1 - _GAIN_SHARE) * even / even.sum() + _GAIN_SHARE * gained
    probabilities /= probabilities.sum()
    shape, n_fits = (len(_WAITS), len(varies)), _N_GUIDED
    for_arrivals, for_values, for_scores, for_ridge = seed.split_into(
        shape, shape, (n_fits, derivatives.gradient.shape[1]), (1,)
    )

    arrival = for_arrivals.exponential() / probabilities[None]
    is_first = iota(len(varies), 1, 2) == lax.argmin(arrival, 1, jnp.int32)[:, None]  # one of a tie
    is_used = is_first | (arrival < arrival.min(1, keepdims=True) + _WAITS[:, None])
    sparse = jnp.where(is_used, for_values.gaussian(), 0)
    sparse /= jnp.sqrt(jnp.square(sparse).sum(1, keepdims=True))

    gradient, hessian = (values.T for values in derivatives)
    if len(gradient) > 1:  # each fit is for one class, drawn by how much it has to gain
        score = (jnp.square(gradient).sum(1)[None] / for_scores.exponential()).argmax(1)
        gradient, hessian = take(gradient, score), take(hessian, score)
    gradient, hessian = (jnp.broadcast_to(a, (1, n_fits, len(X))) for a in (gradient, hessian))
    guided = ridge_normals(
        seed=for_ridge,
        x=X[None],
        weight=hessian,
        target=-gradient / jnp.maximum(hessian, MIN_VARIANCE),
        n_axes=_GUIDED_AXES,
        probabilities=probabilities,
    )
    return jnp.concatenate([sparse, guided[0]])
