"""Fitting the limit."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._calibration.residuals import Misses, floor_of
from jaxrtp._data.folds import Given, Rows, check_rows, run_fit, shuffled
from jaxrtp._data.screening import is_wide, screen
from jaxrtp._data.warp import Warp
from jaxrtp._models.limit.learning import choose_noise, learn_map, samples_of, usual_scale
from jaxrtp._models.limit.limit import Limit, Map, conditioned, probabilities, targets
from jaxrtp._numerics.arrays import matmul
from jaxrtp._numerics.backend import is_traced
from jaxrtp._numerics.robust import capped, winsorize
from jaxrtp._numerics.status import Status, flag
from jaxrtp._process.inputs import as_array, as_float32, check_shape, require
from jaxrtp._process.likelihoods.base import Likelihood, leaf_model_of

_GENTLE_POWER = 0.5  # of the F statistics, where many columns are strong
# Among thousands of features all rows are about as far apart, which acts as noise, and pulls the
# scores towards the commonest class. A few judging rows would choose these two worse.
_WIDE_NOISE, _WIDE_STRETCH = 1e-3, 1.5
_POWERS = np.array([1, 0.3, 0.45, 0.6, 0.8, 1.2, 1.45, 1.7, 2, 2.5, 3], np.float32)


def fit_limit(
    key: Array,
    X: Any,
    y: Any,
    *,
    likelihood: Likelihood,
    mask: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    map: Any = None,
    scale: Any = None,
    noise: Any = None,
) -> Limit:
    """Fit the Gaussian process that infinitely many summed tessellations come to.

    It works under `jit` and `vmap`. With `map`, `scale` and `noise` all given, nothing is learned
    or calibrated, and the fit is differentiable in them and in X.

    Args:
        key: A JAX random key. It picks the rows that are left out, and any tessellations.
        X: (n_rows, n_features), taken as float32.
        y: (n_rows,) labels.
        likelihood: `Gaussian()` or `Categorical(n_classes)`. Of their priors, only `mean` is used.
        mask, sample_weight, groups: As in `fit`. A row's noise is divided by its weight.
        map: Factors of shape (n_features,), a matrix of (n_features, ·), or another limit's `map`.
            None learns one, after averaging each feature with its ranks.
        scale: The distance at which the kernel is 1 / e. None means 3 typical distances.
        noise: The noise's variance, as a share of the labels'. None lets rows left out choose it.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [1.0, 1.0, 9.0, 9.0]
        >>> limit = jaxrtp.fit_limit(jax.random.key(0), X, y, likelihood=jaxrtp.Gaussian())
        >>> near, far = jaxrtp.predict_std(limit, [[1.0], [100.0]]).tolist()
        >>> near < far
        True
    """
    given = check_rows(key, X, y, likelihood, mask, sample_weight, groups, "fit_limit")
    return limit_of(given, len(y), map, scale, noise)[0]


def limit_of(
    given: Given, n_rows: int, map: Any = None, scale: Any = None, noise: Any = None
) -> Any:
    """Return the limit, and its answers for the given rows: NaN unless they were left out."""
    n_features = given.arguments.X.shape[1]
    own = _check_map(map, n_features), _check_number("scale", scale), _check_number("noise", noise)
    return run_fit(_fit, (is_wide(n_rows, n_features),), given, *own)


def _check_map(map: Any, n_features: int) -> Any:
    if map is None:
        return None
    matrix = map.matrix if isinstance(map, Map) else as_float32(as_array("map", map))
    if matrix.ndim not in (1, 2) or len(matrix) != n_features or not matrix.size:
        shapes = f"({n_features},) or ({n_features}, n_dimensions)"
        raise ValueError(f"map has shape {matrix.shape}, but must have shape {shapes}.")
    if not is_traced(matrix):
        values = jax.device_get(matrix)
        require("map", values, np.isfinite(values), "it must be finite")
    return map if isinstance(map, Map) else matrix


def _check_number(name: str, value: Any) -> Any:
    if value is None:
        return None
    if not is_traced(value := as_float32(check_shape(name, value, (), "a scalar"))):
        value = jax.device_get(value)
        require(name, value, (value > 0) & (value < np.inf), "it must be finite and above 0")
    return value


def _fit(wide: bool, given: Given, map: Any, scale: Any, noise: Any) -> Any:
    map, scale, noise = jax.tree.map(lambda a: jnp.asarray(a, "f4"), (map, scale, noise))
    valid = [jnp.isfinite(a).all() for a in jax.tree.leaves((map, scale, noise))]
    valid += [a > 0 for a in (scale, noise) if a is not None]
    rows = shuffled(given, flag(~jnp.array([True, *valid]).all(), Status.BAD_PARAMETERS))
    likelihood, used = given.arguments.likelihood, rows.weight > 0
    is_fixed = map is not None and scale is not None and noise is not None

    wide_classes = wide and map is None and bool(leaf_model_of(likelihood).n_classes)
    noise = jnp.float32(_WIDE_NOISE) if wide_classes and noise is None else noise
    stretch = jnp.float32(_WIDE_STRETCH if wide_classes else 1)
    judged_map = map = _given_map(rows, map)
    if not is_fixed:
        judged_map, map, noise = _learned(
            wide, *lax.stop_gradient((rows, map, scale, noise)), likelihood
        )

    def solved(map: Map) -> tuple[Limit, Array, Array]:
        Z = map(rows.X)
        unit = lax.stop_gradient(usual_scale(Z, used)) if scale is None else scale
        unset = jnp.float32(1), Misses.gaussian(floor_of(rows.y, used)), stretch
        seed, data = jnp.stack(given.seed.fold(1)), (Z / unit, rows.y, rows.weight)
        return conditioned(Limit(map, unit, noise, likelihood, rows.status, seed, *data, *unset))

    limit, scores, spread = solved(map)
    if is_fixed:
        return limit, None
    if judged_map is not map:
        _, scores, spread = solved(judged_map)
    limit, held_out = _calibrated(limit, rows, *lax.stop_gradient((scores, spread)))
    return limit, jax.tree.map(rows.in_given_order, held_out)


def _given_map(rows: Rows, map: Any) -> Any:
    if map is None or isinstance(map, Map):
        return map
    origin = matmul(rows.weight, rows.X) / jnp.maximum(rows.weight.sum(), 1e-30)
    return Map(None, lax.stop_gradient(origin), map)


def _learned(
    wide: bool, rows: Rows, map: Any, scale: Any, noise: Any, likelihood: Any
) -> tuple[Map, Map, Array]:
    """Return a map that the judging rows did not shape, the map to keep, and the noise."""
    classes, used = leaf_model_of(likelihood).n_classes, rows.weight > 0
    y = rows.y if classes else winsorize(rows.y, used)
    target = targets(likelihood, y, rows.weight)[0]
    if map is None and not wide:
        warp = Warp.of(rows.X, used)
        matrix, noise = learn_map(*samples_of(rows, warp(rows.X), target, scale), noise)
        map = Map(warp, jnp.zeros(len(matrix), "f4"), matrix)
        return map, map, noise

    def screened(weight: Array) -> Map:
        """Gradients cannot find ten columns in thousands."""
        own = likelihood.statistics(y).T if classes else target
        strength, spread, _, many_strong = screen(rows.X, own, weight)
        strength **= jnp.where(many_strong, _GENTLE_POWER, 1)
        return _given_map(rows, strength / (strength.max() + 1e-30) * spread.min() / spread)

    judged = screened(jnp.where(rows.judged, 0, rows.weight)) if map is None else map
    if noise is None:
        noise = choose_noise(*samples_of(rows, judged(rows.X), target, scale))
    return judged, screened(rows.weight) if map is None else map, noise


def _calibrated(limit: Limit, rows: Rows, scores: Array, spread: Array) -> tuple[Limit, Any]:
    """A group's first row was predicted from none of the others."""
    counted, likelihood = rows.judged & rows.leads, limit.likelihood
    if not leaf_model_of(likelihood).n_classes:
        misses = Misses.of(
            lax.stop_gradient(rows.y) - scores[:, 0], spread, counted, limit.misses.floor
        )
        own = (jnp.where(counted, a, jnp.nan) for a in (scores[:, 0], spread * misses.scale))
        return replace(limit, misses=misses), tuple(own)

    weight = capped(jnp.where(counted, rows.weight, 0))

    def loss(power: Array) -> Array:
        own = (probabilities(scores, power) * likelihood.statistics(rows.y).T).sum(1)
        return 1.5 * (power - 1) ** 2 - (weight * jnp.log(own + 0.5 / (weight.sum() + 2))).sum()

    power = jnp.asarray(_POWERS)[lax.map(loss, _POWERS).argmin()]
    held_out = jnp.where(counted[:, None], probabilities(scores, power), jnp.nan)
    return replace(limit, power=power), (None, held_out)
