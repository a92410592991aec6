"""Fitting the limit: set up, learn and solve, calibrate. The ends run in NumPy or JAX."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, Shaped

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.residuals import ResidualQuantiles, calibrate_std, label_floor
from jaxrtp._calibration.temperature import calibrate_probabilities
from jaxrtp._data.dataset import Dataset, is_small, prepare, require_built_in_likelihood
from jaxrtp._data.folds import Folds, ShuffledRows, folds_of, shuffle
from jaxrtp._data.screening import Screening, is_wide, screen
from jaxrtp._data.warp import Warp, fit_warp
from jaxrtp._models.interface import Fit
from jaxrtp._models.limit.cells import Cells
from jaxrtp._models.limit.learning import Sample, choose_noise, learn_map, split_sample, usual_scale
from jaxrtp._models.limit.limit import Limit
from jaxrtp._models.limit.posterior import Map, solve, standardised_targets
from jaxrtp._models.queries import with_repeats
from jaxrtp._numerics.arrays import matmul, take_each
from jaxrtp._numerics.backend import array_namespace, fetch, on_host, stop_gradient
from jaxrtp._numerics.checks import as_array, as_float32, check_seed, check_shape, require
from jaxrtp._numerics.robust import winsorize
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.status import Status, flag
from jaxrtp._numerics.tolerances import TINY
from jaxrtp._numerics.types import Array, ArrayLike, PRNGKey, Scalar, required
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._runtime.devices import to_default_device, working_device
from jaxrtp._runtime.programs import run_interruptibly, run_where_stored

_GENTLE_POWER = 0.5
"""On a wide table, a feature's factor is its strength, or this power of it if many are strong."""

_WIDE_NOISE, _WIDE_STRETCH = 1e-3, 1.5
"""For classes among thousands of features. There all rows are about as far apart, which acts as
noise and pulls the scores towards the commonest class. A few validation rows would choose worse."""

_CELL_STREAM = 1
"""The branch of a fit's seed for the tessellations."""


class Hyperparameters(NamedTuple):
    """What a caller has fixed. The rest is None."""

    map: Map | Float[Array, "features *dimensions"] | None = None
    scale: Float[Array, ""] | None = None
    noise: Float[Array, ""] | None = None


def fit_limit(
    key: PRNGKey,
    X: Shaped[ArrayLike, "rows features"],
    y: Shaped[ArrayLike, "rows"],
    *,
    likelihood: Likelihood,
    mask: Bool[ArrayLike, "rows"] | None = None,
    sample_weight: Shaped[ArrayLike, "rows"] | None = None,
    groups: Shaped[ArrayLike, "rows"] | None = None,
    map: Map | Shaped[ArrayLike, "features *dimensions"] | None = None,
    scale: Scalar | None = None,
    noise: Scalar | None = None,
) -> Limit:
    """Fit the Gaussian process that infinitely many summed tessellations come to.

    It works under `jit` and `vmap`. With `map`, `scale` and `noise` all given, nothing is learned
    or calibrated, and the fit is differentiable in them and in X.

    Args:
        key: A JAX random key. It picks the rows that are left out, and any tessellations.
        X: (n_rows, n_features) rows, taken as float32.
        y: (n_rows,) labels.
        likelihood: `Gaussian()` or `Categorical(n_classes)`. Of their priors, only `mean` is used.
        mask: (n_rows,) bool. False removes a row, which may then hold anything.
        sample_weight: (n_rows,) weights. A row's noise is divided by its weight.
        groups: (n_rows,) names of rows that are left out together. None means each row's copies.
        map: Factors of shape (n_features,), a matrix of (n_features, ·), or another limit's `map`.
            None learns one, after averaging each feature with its ranks.
        scale: The distance at which the kernel is 1 / e. None means 3 typical distances.
        noise: The noise's variance, as a share of the labels'. None lets rows left out choose it.

    Returns:
        A `Limit`.

    Raises:
        ValueError: If a shape or a value is wrong. Under a trace, a value sets `status` instead.
        TypeError: If the likelihood is one of your own.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [1.0, 1.0, 9.0, 9.0]
        >>> limit = jaxrtp.fit_limit(jax.random.key(0), X, y, likelihood=jaxrtp.Gaussian())
        >>> near, far = jaxrtp.predict_std(limit, [[1.0], [100.0]]).tolist()
        >>> near < far
        True
    """
    likelihood = require_built_in_likelihood(likelihood, "fit_limit")
    data = prepare(
        X, y, likelihood=likelihood, mask=mask, sample_weight=sample_weight, groups=groups
    )
    seed = check_seed(key)
    fixed = Hyperparameters(
        map=_check_map(map, data.X.shape[1]),
        scale=_check_positive("scale", scale),
        noise=_check_positive("noise", noise),
    )
    if all(value is not None for value in fixed):
        device = working_device(data.X, seed, data, fixed)
        padded = run_where_stored(Dataset.padded, (), device, data._replace(groups=None))
        return run_interruptibly(
            _solve_fixed, (), device, seed, padded, fixed, fast_compile=is_small(padded)
        )
    folds = folds_of(seed, data)
    return to_default_device(
        with_repeats(learn_limit(seed, data, folds, fixed), data, folds.groups), data.X
    )


def _check_map(map: Map | ArrayLike | None, n_features: int) -> Map | Array | None:
    if map is None:
        return None
    matrix = map.matrix if isinstance(map, Map) else as_float32(fetch(as_array("map", map)))
    if matrix.ndim not in (1, 2) or len(matrix) != n_features or not matrix.size:
        shapes = f"({n_features},) or ({n_features}, n_dimensions)"
        raise ValueError(f"map has shape {matrix.shape}, but must have shape {shapes}.")
    if on_host(values := fetch(matrix)):
        require("map", values, np.isfinite(values), "it must be finite")
    return map if isinstance(map, Map) else matrix.astype("float32")


def _check_positive(name: str, value: Scalar | None) -> Array | None:
    if value is None:
        return None
    if on_host(number := as_float32(fetch(check_shape(name, value, (), "a scalar")))):
        require(name, number, (number > 0) & (number < np.inf), "it must be finite and above 0")
    return number.astype("float32")


def learn_limit(seed: Seed, data: Dataset, folds: Folds, fixed: Hyperparameters) -> Fit[Limit]:
    """Learn what is not fixed, solve, and calibrate on the validation rows."""
    device, wide = working_device(data.X, seed, data, fixed), is_wide(*data.X.shape)
    rows, features = run_where_stored(_set_up, (wide, fixed.map is None), device, data, folds)
    arrays = seed, rows, features, fixed
    fit = run_interruptibly(_learn_and_solve, (), device, *arrays, fast_compile=is_small(data))
    fit = fetch(fit) if on_host(data) else fit
    return run_where_stored(_calibrate, (), device, fit, rows.new_index, data._replace(groups=None))


class _Features(NamedTuple):
    """What a map is learned from: a warp, or else the factors of a wide table's features."""

    warp: Warp | None = None
    factors: Float[Array, "features"] | None = None
    validation_factors: Float[Array, "features"] | None = None
    """Those that the validation rows did not shape."""


def _set_up(
    wide: bool, learns_map: bool, data: Dataset, folds: Folds
) -> tuple[ShuffledRows, _Features]:
    rows = shuffle(data, folds)
    if not learns_map:
        return rows, _Features()
    if not wide:
        return rows, _Features(warp=fit_warp(rows.data.X, rows.data.weight > 0))
    factors, validation_factors = (
        _screened_factors(screen(rows.data, rows_out)) for rows_out in (None, rows.is_validation)
    )
    return rows, _Features(factors=factors, validation_factors=validation_factors)


def _screened_factors(screening: Screening) -> Float[Array, "features"]:
    """Return a diagonal map from F statistics. Gradients cannot find ten columns in thousands."""
    strength = screening.strength / (screening.strength.max() + TINY)
    strength = array_namespace(screening).where(
        screening.many_strong, strength**_GENTLE_POWER, strength
    )
    return strength * screening.std.min() / screening.std


def _solve_fixed(seed: Seed, data: Dataset, fixed: Hyperparameters) -> Limit:
    data = data.with_status(_status_of(fixed))
    map = _as_map(data, required(fixed.map))
    return solve(
        _unsolved(seed, data._replace(weight_scale=None), map, fixed.scale, required(fixed.noise))
    )[0]


def _learn_and_solve(
    seed: Seed, rows: ShuffledRows, features: _Features, fixed: Hyperparameters
) -> Fit[Limit]:
    data, noise = rows.data.with_status(_status_of(fixed)), fixed.noise
    is_wide_classes = features.factors is not None and data.n_classes is not None
    if data.weight_scale is not None and noise is not None:  # it is for a row of weight 1
        data = data._replace(weight_scale=data.weight_scale._replace(unit=jnp.float32(1)))
    unit = jnp.float32(1) if data.weight_scale is None else data.weight_scale.unit
    if is_wide_classes and noise is None:
        noise = jnp.float32(_WIDE_NOISE)
    arrays = lax.stop_gradient((rows._replace(data=data), features, fixed._replace(noise=noise)))
    validation_map, map, learned_noise = _learn(*arrays)
    noise = unit * (learned_noise if noise is None else noise)

    def solved(map: Map, position: Array | None) -> tuple[Limit, Predictive | None]:
        stretch = jnp.float32(_WIDE_STRETCH if is_wide_classes else 1)
        return solve(
            replace(_unsolved(seed, data, map, fixed.scale, noise), stretch=stretch), position
        )

    limit, held_out = solved(validation_map, rows.position)
    limit = limit if validation_map is map else solved(map, None)[0]
    is_validated = rows.is_validation & (data.weight > 0)
    return Fit(limit, lax.stop_gradient(required(held_out)).only_where(is_validated))


def _learn(
    rows: ShuffledRows, features: _Features, fixed: Hyperparameters
) -> tuple[Map, Map, Array]:
    """Return a map that the validation rows did not shape, the map to keep, and the noise."""
    data, weight = rows.data, rows.data.effective_weight
    y = data.y if data.n_classes else winsorize(data.y, weight > 0)
    targets, _, _ = standardised_targets(required(data.likelihood), y, weight)

    def samples(X: Array) -> tuple[Sample, Sample]:
        return split_sample(rows, Sample(X=X, targets=targets, weight=weight), fixed.scale)

    if features.warp is not None:
        matrix, noise = learn_map(*samples(features.warp(data.X)), fixed.noise)
        map = Map(warp=features.warp, origin=jnp.zeros(len(matrix), "float32"), matrix=matrix)
        return map, map, noise
    if fixed.map is None:
        validation_map = _as_map(data, required(features.validation_factors))
        map = _as_map(data, required(features.factors))
    else:
        validation_map = map = _as_map(data, fixed.map)
    noise = choose_noise(*samples(validation_map(data.X))) if fixed.noise is None else fixed.noise
    return validation_map, map, noise


def _status_of(fixed: Hyperparameters) -> Int[Array, ""]:
    """Return the bits of `Status` that traced hyperparameters deserve."""
    are_valid = [jnp.isfinite(values).all() for values in jax.tree.leaves(fixed)]
    are_valid += [value > 0 for value in (fixed.scale, fixed.noise) if value is not None]
    return flag(~jnp.array([True, *are_valid]).all(), Status.BAD_PARAMETERS)


def _as_map(data: Dataset, map: Map | Array) -> Map:
    """Give a bare matrix an origin among the rows."""
    if isinstance(map, Map):
        return map
    origin = matmul(data.weight / jnp.maximum(data.weight.sum(), TINY), data.X)
    return Map(warp=None, origin=lax.stop_gradient(origin), matrix=map)


def _unsolved(seed: Seed, data: Dataset, map: Map, scale: Array | None, noise: Array) -> Limit:
    """Return a limit that holds the rows, for `solve` to fill in."""
    Z, one = map(data.X), jnp.float32(1)
    scale = lax.stop_gradient(usual_scale(Z, data.weight > 0)) if scale is None else scale
    return Limit(
        map=map,
        scale=scale,
        noise=noise,
        likelihood=required(data.likelihood),
        status=data.status,
        seed=jnp.stack(seed.fold(_CELL_STREAM)),
        rows=Z / scale,
        y=data.y,
        weight=data.weight,
        weight_scale=data.weight_scale,
        inverse_temperature=one,
        residuals=ResidualQuantiles.gaussian(label_floor(data.y, data.weight)),
        stretch=one,
        target_mean=one,
        target_std=one,
        cells=Cells(one, one, one),
        alpha=one,
        log_evidence=one,
    )


def _calibrate(fit: Fit[Limit], new_index: Int[Array, "padded"], data: Dataset) -> Fit[Limit]:
    held_out, data = take_each(fit.held_out, new_index[: len(data.y)]), stop_gradient(data)
    if data.n_classes:
        inverse_temperature, held_out = calibrate_probabilities(held_out, data)
        return Fit(replace(fit.model, inverse_temperature=inverse_temperature), held_out)
    residuals, held_out = calibrate_std(held_out, data)
    return Fit(replace(fit.model, residuals=residuals), held_out)
