"""`fit_limit`: checking a caller's settings, and learning the rest or only solving."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Shaped

from jaxrtp._data.dataset import Dataset, in_float64, prepare, require_built_in_likelihood
from jaxrtp._data.folds import folds_of
from jaxrtp._data.screening import is_wide
from jaxrtp._data.warp import Warp
from jaxrtp._data.wild import with_tame_labels
from jaxrtp._models.interface import Fit
from jaxrtp._models.limit.cells import cell_size
from jaxrtp._models.limit.kernel import Kernel, Map
from jaxrtp._models.limit.limit import Limit
from jaxrtp._models.limit.posterior import solve
from jaxrtp._models.limit.settings import SETTINGS, Settings, check_settings, with_floats
from jaxrtp._models.limit.stages import as_map, capacity_of, learn_limit, unsolved
from jaxrtp._numerics.arrays import take
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.checks import as_array, check_seed
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import ArrayLike, Device, PRNGKey, Scalar, required
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._runtime.devices import to_default_device, working_device
from jaxrtp._runtime.programs import run_interruptibly, run_where_stored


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
    warp: Warp | bool | None = None,
    mondrian: Shaped[ArrayLike, "features"] | None = None,
    leaf_scale: Scalar | None = None,
    variance: Scalar | None = None,
) -> Limit:
    """Fit the Gaussian process that infinitely many summed tessellations come to.

    With u the warped features and r the distance between two mapped rows, their correlation is

        exp(-r / scale) · exp(-Σ_j mondrian_j |u_j - u'_j|) · Matérn₅⁄₂(r / leaf_scale)

    A setting that is None is learned. For classes, and with more features than rows, only the map
    and the noise are, and the last two factors are 1 unless they are given. With `map`, `scale` and
    `noise` all given, nothing is learned or calibrated: the other settings are then left out unless
    they are given, and the fit is differentiable in all of them, and in X. It works under `jit`
    and `vmap`.

    Args:
        key: A JAX random key. It picks the rows that are left out, and any tessellation.
        X: (n_rows, n_features) rows. If they are float64 and JAX has `jax_enable_x64`, the limit is
            solved and predicts in float64. Otherwise it works in float32.
        y: (n_rows,) labels.
        likelihood: `Gaussian()` or `Categorical(n_classes)`. Of their priors, only `mean` is used.
        mask: (n_rows,) bool. False removes a row, which may then hold anything.
        sample_weight: (n_rows,) weights. A row's noise is divided by its weight.
        groups: (n_rows,) names of rows that are left out together. None means each row's copies.
        map: Factors of shape (n_features,), a matrix of (n_features, ·), or another limit's `map`,
            which includes its warp. Factors or a matrix apply to the features as they are, unless
            `warp` is given.
        scale: The distance between oblique cuts. Beside another term it may be infinite.
        noise: The noise's variance, as a share of the labels'.
        warp: Another limit's `warp`, or False for cuts that are equally dense along each feature.
        mondrian: (n_features,) rates of axis-aligned cuts, which may be zero.
        leaf_scale: The length scale of the function in a leaf. Infinity makes it a constant.
        variance: The function's variance under the prior, as a share of the labels'.

    Returns:
        A `Limit`, which has each setting as an attribute.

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
    seed = check_seed(key)
    dtype = jax.dtypes.canonicalize_dtype(as_array("X", X).dtype)
    only_solves = all(value is not None for value in (map, scale, noise))
    data = prepare(
        X,
        y,
        likelihood=likelihood,
        mask=mask,
        sample_weight=sample_weight,
        groups=groups,
        may_round=only_solves and dtype == np.float64,
    )
    precise = in_float64(data, X, y, sample_weight) if dtype == np.float64 else None
    arguments = dict(
        zip(SETTINGS, (map, warp, scale, mondrian, leaf_scale, variance, noise), strict=True)
    )
    fixed = check_settings(data.X.shape[1], "float64" if precise else "float32", **arguments)
    device = working_device(data.X, seed, data, fixed)

    if fixed.is_complete:
        data = _used_rows((precise or data)._replace(groups=None), device)
        static = (cell_size(len(data.y), device is None),)
        return run_interruptibly(_solve_fixed, static, device, seed, data, fixed)
    folds = folds_of(seed, data)
    learned = tuple(name for name in SETTINGS if arguments[name] is None)
    keeps_rows = map is None and groups is None and not is_wide(*data.X.shape)
    tame = with_tame_labels(data)
    fit = learn_limit(seed, tame, folds, with_floats(fixed, "float32"), learned, keeps_rows)
    assert isinstance(fit, Fit)
    if precise is None:
        return to_default_device(fit.model, data.X)
    labels = jnp.where(tame.y == data.y, precise.y, tame.y.astype("float64"))
    precise = _used_rows(precise._replace(y=labels, groups=None), device)
    return run_interruptibly(
        _solve_in_float64, (cell_size(len(precise.y), device is None),), device, fit.model, precise
    )


def _used_rows(data: Dataset, device: Device | None) -> Dataset:
    """Return the rows to store, padded to a bucket."""
    return run_where_stored(_fitted_into, (capacity_of(data, device),), device, data)


def _fitted_into(capacity: int, data: Dataset) -> Dataset:
    """Pad the rows to a capacity, or else drop masked ones. In NumPy or JAX."""
    if capacity >= len(data.y):
        return data.padded(capacity)
    kept = array_namespace(data).argsort(~data.mask, stable=True)[:capacity].astype("int32")
    return data.map_rows(lambda values: take(values, kept))


def _solve_fixed(size: int, seed: Seed, data: Dataset, fixed: Settings) -> Limit:
    """Condition on the rows, with nothing learned."""
    data = data.with_status(fixed.status)._replace(weight_scale=None)
    map = as_map(data, required(fixed.map), fixed.warp)
    kernel = Kernel(map=map, scale=required(fixed.scale), terms=fixed.terms)
    return solve(unsolved(seed, data, kernel, required(fixed.noise)), size)[0]


def _solve_in_float64(size: int, limit: Limit, data: Dataset) -> Limit:
    """Condition a limit that was learned in float32 on the same rows in float64."""
    limit = with_floats(limit, "float64")
    X = None if limit.X is None else data.X
    limit = replace(limit, rows=limit.kernel.embed(data.X), X=X, y=data.y, weight=data.weight)
    return solve(limit, size)[0]
