"""Learning the map and the noise on the first rows, and judging them on the last."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._data.folds import Rows
from jaxrtp._models.limit.kernel import kernel, solve, with_noise
from jaxrtp._models.limit.steps import Trial, adam, left_out_slope
from jaxrtp._numerics.arrays import iota, matmul, take_each
from jaxrtp._numerics.kernels import norm, true_indices
from jaxrtp._numerics.linalg import cholesky
from jaxrtp._numerics.robust import weighted_moments
from jaxrtp._numerics.seeds import mix

_MOST_ROWS = 1024  # to learn on, and as many to judge by
_ENOUGH_GROUPS = 100  # to learn on one row of each
_MOST_TURNED_FEATURES = 128
_SCALE = 3.0  # root mean squared distances between rows
_FIRST_NOISE, _NOISES = 0.2, np.geomspace(2e-4, 5, 11, dtype="f4")
_TRIALS = 8


def usual_scale(Z: Array, used: Array) -> Array:
    _, spreads = jax.vmap(weighted_moments, (1, None))(Z, used.astype("f4"))
    return jnp.where(spreads.any(), _SCALE * 2**0.5 * norm(spreads, 0), 1)


class Sample(NamedTuple):
    """Rows to learn on or to judge by. Those of weight zero take no part."""

    X: Array
    target: Array
    weight: Array

    def loss(self, predictions: Array) -> Array:
        found = matmul(self.weight, jnp.square(self.target - predictions)).sum()
        return jnp.nan_to_num(found, nan=jnp.inf)


def samples_of(rows: Rows, X: Array, target: Array, scale: Any) -> tuple[Sample, Sample]:
    """Return the rows to learn on and those to judge by, centred and over the scale."""
    free = (rows.weight > 0) & ~rows.judged
    # A row's copy would make it look easy to predict.
    free &= rows.leads | ((free & rows.leads).sum() < _ENOUGH_GROUPS)
    index = true_indices(free, min(len(X) * 3 // 4, _MOST_ROWS))
    own = take_each(Sample(X, target, rows.weight), jnp.minimum(index, len(X) - 1))
    used, last = (index < len(X)).astype("f4"), -min(len(X) // 3 + 1, _MOST_ROWS)
    centre = matmul(used, own.X)[None] / jnp.maximum(used.sum(), 1)
    unit = usual_scale(own.X, used) if scale is None else scale
    counted = jnp.where(rows.judged, rows.weight, 0)
    return (
        Sample(
            used[:, None] * (own.X - centre) / unit, used[:, None] * own.target, used * own.weight
        ),
        Sample((X[last:] - centre) / unit, target[last:], counted[last:]),
    )


def choose_noise(own: Sample, judged: Sample) -> Array:
    among, between = kernel(own.X, own.X), kernel(judged.X, own.X)

    def loss(noise: Array) -> Array:
        alpha = solve(cholesky(with_noise(among, own.weight, noise)), own.target).alpha
        return judged.loss(matmul(between, alpha))

    return jnp.asarray(_NOISES)[lax.map(loss, _NOISES).argmin()]


def learn_map(own: Sample, judged: Sample, noise: Any) -> Trial:
    """Take a few steps from the identity, and keep the one that is judged best.

    The first stretches the features along which the fit changes quickly, as in recursive feature
    machines (Radhakrishnan et al. 2024). The others follow the gradient. A given noise is kept.
    """
    ones, turns = jnp.ones(own.X.shape[1], "f4"), own.X.shape[1] <= _MOST_TURNED_FEATURES
    form = jnp.diag if turns else jnp.asarray

    def among(trial: Trial) -> Array:
        Z = _sized(trial, own.X).mapped(own.X)
        return with_noise(kernel(Z, Z), own.weight, trial.noise)

    def attempt(carry: Any, count: Array) -> tuple[Any, tuple[Trial, Array]]:
        trial, moments = carry
        matrix, pull_back = jax.vjp(lambda step: among(trial.moved(step)), trial.no_step())
        alpha, slope = left_out_slope(matrix, own.target, own.weight)
        step, moments = adam(pull_back(slope)[0], moments, count)
        new = trial.moved(step)

        def predict(X: Array) -> Array:
            return matmul(kernel(trial.mapped(X), trial.mapped(own.X)), alpha)

        new = Trial(
            lax.cond(count == 1, lambda: form(_steepness(predict, judged.X)), lambda: new.matrix),
            jnp.clip(new.noise, _NOISES[0], _NOISES[-1]) if noise is None else noise,
        )
        return (_sized(new, own.X), moments), (trial, judged.loss(predict(judged.X)))

    first = Trial(form(ones), jnp.float32(_FIRST_NOISE) if noise is None else noise)
    counts = 1 + jnp.arange(_TRIALS, dtype="f4")
    trials, losses = lax.scan(attempt, (first, (first.no_step(), first.no_step())), counts)[1]
    # Few rows judge badly, so a step must gain more than chance would.
    losses *= 1 + jnp.sqrt(counts - 1) / jnp.maximum((judged.weight > 0).sum(dtype="f4"), 1)
    return take_each(trials, losses.argmin())


def _sized(trial: Trial, X: Array) -> Trial:
    """Scale the map so that it keeps the rows' root mean squared distance."""
    before, after = (jnp.square(rows).sum() + 1e-15 for rows in (X, trial.mapped(X)))
    return trial._replace(matrix=trial.matrix * jnp.sqrt(before / after))


def _steepness(function: Any, X: Array) -> Array:
    """Return each feature's root mean squared slope, with the targets mixed by random signs."""
    values, pull_back = jax.vjp(function, X)
    bits = mix(iota(values.size).astype("uint32") + 1).reshape(values.shape) >> 31
    (slopes,) = pull_back(2 * bits.astype("f4") - 1)
    return norm(slopes / (abs(slopes).max() + 1e-30), 0) + 1e-6
