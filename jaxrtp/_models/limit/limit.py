"""The limit as a model. It counts and pads its rows in NumPy or JAX."""

import math
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._data.dataset import Dataset
from jaxrtp._data.warp import Warp
from jaxrtp._data.weights import WeightScale
from jaxrtp._models.limit.cells import MAX_EXACT_ROWS, cell_size
from jaxrtp._models.limit.kernel import MAX_AXES
from jaxrtp._models.limit.posterior import (
    GaussianProcess,
    add_observations,
    cholesky_factors,
)
from jaxrtp._models.limit.predictions import (
    posterior_covariance,
    predict_function,
    predict_limit,
    sample_functions,
    sensitivities,
)
from jaxrtp._models.limit.settings import SETTINGS
from jaxrtp._models.queries import (
    Batching,
    check_features,
    padded_likelihood,
    run_predictive,
    to_predict,
)
from jaxrtp._models.registry import kind_named
from jaxrtp._numerics.arrays import iota, pad_to
from jaxrtp._numerics.backend import array_namespace, fetch, to_32_bits
from jaxrtp._numerics.buckets import class_bucket, feature_bucket, row_bucket
from jaxrtp._numerics.gradients import without_gradient
from jaxrtp._numerics.tolerances import HUGE_ROOT
from jaxrtp._numerics.types import Array, ArrayLike, Device, Scalar, required
from jaxrtp._numerics.validation import expect, expect_array, expect_floats
from jaxrtp._process.likelihoods.base import n_classes_of
from jaxrtp._runtime.devices import working_device
from jaxrtp._runtime.programs import Effort, run_on_device, run_where_stored

_IMPORTANCE_ROWS = 256
"""Importances are found on so many rows."""


_MAX_FACTOR_BYTES = 2**28
"""Cholesky factors that take no more are kept between predictions, for as long as their limit."""


FEW_ROWS = 128
"""A kernel matrix of so few rows takes no time, so its programs are compiled with less effort."""

STALE_GROWTH = 2
"""An update learns again once the rows are over so many times those that were learned on. All the
fits together then cost about twice the last."""

_factors: weakref.WeakKeyDictionary["Limit", dict[Device, Array]] = weakref.WeakKeyDictionary()


class Sizes(NamedTuple):
    """The lengths of some axes of a `Limit`."""

    n_features: int
    n_dimensions: int
    """Of the mapped rows."""
    n_axes: int
    """Of the Mondrian part."""
    n_targets: int


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Limit(GaussianProcess):
    """The Gaussian process that a sum of many random tessellations tends to; a pytree.

    With u the warped features and r the distance between two mapped rows, their correlation is

        exp(-r / scale) · exp(-Σ_j mondrian_j |u_j - u'_j|) · Matérn₅⁄₂(r / leaf_scale)

    Its prior has the labels' mean.

    Attributes:
        map: A function from (n_rows, n_features) rows to the space in which r is measured. It is
            `map.warp`, if that is not None, and then a product with `map.matrix`.
        scale: () the distance between oblique cuts.
        mondrian: (n_features,) the rate of axis-aligned cuts along each warped feature.
        leaf_scale: () the length scale of the function in a leaf; infinite for a constant.
        variance: () the function's variance under the prior, as a share of the labels'.
        noise: () the noise's variance in a row of weight 1, as a share of the labels'.
        kernel: A function from (n_a, n_features) and (n_b, n_features) rows to their correlations.
        log_evidence: () the log marginal likelihood. Past 3,072 rows it is approximate.
        status: () bits of `Status`.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [1.0, 1.0, 9.0, 9.0]
        >>> limit = jaxrtp.fit_limit(jax.random.key(0), X, y, likelihood=jaxrtp.Gaussian())
        >>> limit.mondrian.shape, limit.kernel(X, X).shape
        ((1,), (4, 4))
    """

    def __repr__(self) -> str:
        return f"Limit(n_features={self.n_features}, likelihood={self.likelihood})"

    @property
    def mondrian(self) -> Float[Array, "*batch features"]:
        """The rate of axis-aligned cuts along each warped feature."""
        xp, terms = array_namespace(self.scale), self.terms
        if terms is None:
            return xp.zeros_like(self.map.origin)
        is_axis = terms.axes[..., None] == iota(self.n_features, -1, terms.axes.ndim + 1, xp)
        return xp.where(is_axis, terms.axis_rates[..., None], 0).sum(-2)

    @property
    def leaf_scale(self) -> Scalar:
        """The length scale of the function in a leaf."""
        return math.inf if self.terms is None else self.terms.leaf_scale

    @property
    def log_evidence(self) -> Float[Array, "*batch"]:
        """The log marginal likelihood. It has a gradient only if the fit learned nothing."""
        reason = (
            "log_evidence has no gradient here, because fit_limit learned some settings, and that "
            "learning is not differentiated. Give map, scale and noise."
        )
        evidence = self.solved_log_evidence
        return without_gradient(evidence, reason) if self.learned else evidence

    @property
    def holds_rows(self) -> bool:
        """It needs its training rows to predict."""
        return True

    def cut_density(self, X: Shaped[ArrayLike, "rows features"]) -> Float[Array, "rows features"]:
        """Return the density of cuts along each feature at some rows: the warp's derivative."""
        rows = jnp.asarray(check_features(self, X)[0], self.dtype)
        return jax.jvp(self.map.warped, (rows,), (jnp.ones_like(rows),))[1]

    def predictive(
        self, X: Shaped[Array, "rows features"], device: Device | None, *, with_std: bool
    ) -> Predictive:
        """Return the posterior's predictions."""
        with_std = with_std and not n_classes_of(self.likelihood)
        predictive = self._run(predict_limit, (with_std,), X, device, with_std)
        return predictive.of_first_classes(n_classes_of(self.likelihood))

    def function_std(
        self, X: Shaped[Array, "rows features"], device: Device | None
    ) -> Float[Array, "rows"]:
        """Return the posterior standard deviation of the function."""
        return required(self._run(predict_function, (), X, device, True).std)

    def covariance(
        self, X: Shaped[Array, "rows features"], device: Device | None, *, with_noise: bool
    ) -> Float[Array, "rows rows"]:
        """Return the posterior covariance of the function, or of new labels."""
        model = self._with_factors(self._bare(), device)
        return run_on_device(posterior_covariance, (with_noise,), device, model, X)

    def _run(
        self,
        predict: Callable[..., Predictive],
        static: tuple[Hashable, ...],
        X: Array,
        device: Device | None,
        with_std: bool,
    ) -> Predictive:
        model = to_predict(self, X, device)._bare()
        model = self._with_factors(model, device) if with_std else model
        batching = Batching.LARGE if self.cells.rows.shape[1] > 1 else Batching.SMALL
        if with_std and model.factors is None:  # each batch factorises again
            batching = Batching.FEWEST
        effort = Effort.USUAL if len(self.y) <= FEW_ROWS else Effort.HIGH
        return run_predictive(predict, static, model, X, device, batching, effort)

    def _bare(self) -> Self:
        """Return a copy with only what predictions read."""
        return replace(self, X=None, n_learned_rows=None, repeats=None, learned=())

    def _with_factors(self, model: Self, device: Device | None) -> Self:
        """Give a copy of this limit the Cholesky factors, if they can be kept."""
        n_bytes = self.cells.rows.size * self.cells.rows.shape[2] * self.dtype.itemsize
        if device is None:
            # A model that a trace closes over is a constant, whose kernel matrix XLA would work out
            # as it compiles, far more slowly than the program does.
            return replace(model, rows=jax.lax.optimization_barrier(model.rows))
        if n_bytes > _MAX_FACTOR_BYTES:
            return model
        if device not in (by_device := _factors.setdefault(self, {})):
            by_device[device] = run_on_device(cholesky_factors, (), device, model)
        return replace(model, factors=by_device[device])

    def padded(self) -> Self:
        """Pad the features, the axes and the classes."""
        _, n_dimensions, n_axes, n_targets = self.sizes
        sizes = Sizes(
            n_features=feature_bucket(self.n_features),
            n_dimensions=feature_bucket(n_dimensions),
            n_axes=n_axes and max(n_axes, min(feature_bucket(n_axes), MAX_AXES)),
            n_targets=class_bucket(n_targets),
        )
        return replace(self._bare().resized(sizes), likelihood=padded_likelihood(self.likelihood))

    @property
    def sizes(self) -> Sizes:
        """The lengths of the axes that may be padded."""
        n_axes = 0 if self.terms is None else len(self.terms.axes)
        return Sizes(self.n_features, self.rows.shape[1] - n_axes, n_axes, len(self.target_mean))

    def resized(self, sizes: Sizes) -> Self:
        """Add or drop padding: constant features, axes that are never cut, impossible classes."""
        xp, terms, first_axis = array_namespace(self), self.terms, self.sizes.n_dimensions

        def embedded(Z: Array) -> Array:
            mapped = pad_to(Z[..., :first_axis], sizes.n_dimensions, -1)
            return xp.concatenate([mapped, pad_to(Z[..., first_axis:], sizes.n_axes, -1)], -1)

        if terms is not None:
            axes, rates = (pad_to(a, sizes.n_axes) for a in (terms.axes, terms.axis_rates))
            terms = terms._replace(axes=axes, axis_rates=rates)
        return replace(
            self,
            map=self.map.resized(sizes.n_features, sizes.n_dimensions),
            terms=terms,
            rows=embedded(self.rows),
            X=None if self.X is None else pad_to(self.X, sizes.n_features, 1),
            cells=self.cells._replace(normals=embedded(self.cells.normals)),
            target_mean=pad_to(self.target_mean, sizes.n_targets, fill=-HUGE_ROOT),
            alpha=pad_to(self.alpha, sizes.n_targets, -1),
        )

    def sample(
        self, key: Array, X: Float[Array, "rows features"], n_draws: int, accelerator: bool
    ) -> Float[Array, "draws rows targets"]:
        """Draw functions from the Gaussian process."""
        return sample_functions(self._with_factors(self, None), key, X, n_draws)

    def condition(self, data: Dataset, device: Device | None) -> Self:
        """Solve again with more rows. A trace always makes room, and an eager call if need be."""
        if device is None:
            capacity = len(self.weight) + len(data.y)
            capacity = row_bucket(capacity) if capacity > MAX_EXACT_ROWS else capacity
        else:
            n_rows = fetch(run_where_stored(_n_used, (), device, self.weight, data.weight))
            capacity = max(len(self.weight), row_bucket(int(n_rows)))
        static = capacity, cell_size(capacity, device is None)
        one = cast(Array, np.ones((), self.dtype))
        weighted = replace(self, weight_scale=self.weight_scale or WeightScale(cap=one, unit=one))
        updated = run_on_device(add_observations, static, device, weighted, data)
        if device is None or self.X is None:
            return updated
        before, after = jax.device_get((self, updated))
        return after._learned_again(device) if _is_stale(before, after) else updated

    def _learned_again(self, device: Device) -> Self:
        """Fit the stored rows afresh, with the settings that the first fit was given."""
        settings = {name: getattr(self, name) for name in SETTINGS if name not in self.learned}
        is_used = self.weight > 0
        weight = self.weight[is_used]
        with jax.default_device(device):
            refit = kind_named("limit").fit(
                self.seed,
                required(self.X)[is_used],
                self.y[is_used],
                likelihood=self.likelihood,
                sample_weight=None if (weight == 1).all() else weight,
                **settings,
            )
        return cast(Self, refit)

    @property
    def warp(self) -> Warp | bool:
        """The warp of the features, or False if they are taken as they are."""
        return False if self.map.warp is None else self.map.warp

    def importances(self, data: Dataset | None) -> Float[np.ndarray, "features"]:
        """Return how much the scores vary with each feature, around some rows or made-up ones."""
        rows = self._typical_rows() if data is None else data.X
        rows = rows[np.arange(_IMPORTANCE_ROWS) % len(rows)]
        device = working_device(rows, model=self.status)
        return np.asarray(
            fetch(run_on_device(sensitivities, (), device, self._bare(), rows)),
            float,
        )

    def _typical_rows(self) -> Array:
        """Return the rows of the fit if they are kept, and else some that span each feature."""
        X, weight, (warp, origin, matrix) = fetch(
            (self.X, self.weight, (self.map.warp, self.map.origin, self.map.matrix))
        )
        if X is not None:
            return X[weight > 0]
        if warp is None:  # the map is linear, so it can be undone
            mapped = fetch(self.rows)[weight > 0, : self.sizes.n_dimensions]
            if matrix.ndim == 2:
                return origin + mapped @ np.linalg.pinv(matrix)
            return origin + mapped / np.where(matrix == 0, np.inf, matrix)
        knots = np.random.default_rng(0).permuted(np.tile(warp.knots, (16, 1)), axis=0)
        return cast(
            Array, warp.centre + knots / np.where(warp.inverse_std > 0, warp.inverse_std, 1)
        )

    def validate(self) -> None:
        """Raise a ValueError if a limit from a file is inconsistent."""
        if self.rows.dtype == np.float64:
            return jax.tree.map(to_32_bits, self).validate()
        (n_rows, size), n_targets = self.rows.shape, n_classes_of(self.likelihood) or 1
        expect(self.factors is None and set(self.learned) <= set(SETTINGS), "it is not a fit")
        self.cells.validate(n_rows, size)
        self.residuals.validate()
        expect_array(self, "status", (), np.int32)
        expect_array(self, "seed", (2,), np.uint32)
        expect_array(self, "scale", (), np.float32, finite=self.terms is None)
        expect_floats(self, noise=(), inverse_temperature=(), stretch=(), target_std=())
        expect_floats(self, rows=(n_rows, size), y=(n_rows,), weight=(n_rows,))
        expect_floats(self, target_mean=(n_targets,), alpha=(*self.cells.rows.shape, n_targets))
        expect(min(self.scale, self.noise) > 0, "its scale or noise is not positive")
        if self.terms is not None:
            size -= len(self.terms.axes)
            self.terms.validate(self.n_features)
        if self.X is not None:
            expect_floats(self, X=(n_rows, self.n_features))
            expect_array(self, "n_learned_rows", (), np.int32)
        is_diagonal = self.map.matrix.shape == (self.n_features,)
        matrix_shape = (size,) if is_diagonal else (self.n_features, size)
        expect_floats(self.map, origin=(self.n_features,), matrix=matrix_shape)
        if self.map.warp is not None:
            self.map.warp.validate(self.n_features)
        if self.weight_scale is not None:
            self.weight_scale.validate()


def _is_stale(before: Limit, after: Limit) -> bool:
    """Say whether an update brought far more rows, or the first change in a feature or label."""

    def varies(limit: Limit) -> np.ndarray:
        return np.ptp(np.column_stack([required(limit.X), limit.y])[limit.weight > 0], axis=0) > 0

    has_grown = (after.weight > 0).sum() > STALE_GROWTH * required(before.n_learned_rows)
    return bool(has_grown or (varies(after) & ~varies(before)).any())


def _n_used(*weights: Float[Array, "_"]) -> Int[Array, ""]:
    return array_namespace(weights).stack([(weight > 0).sum() for weight in weights]).sum()
