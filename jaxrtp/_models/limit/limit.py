"""The limit as a model. It counts its rows in NumPy or JAX."""

from dataclasses import dataclass
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._data.dataset import Dataset
from jaxrtp._models.limit.cells import MAX_EXACT_ROWS
from jaxrtp._models.limit.posterior import (
    GaussianProcess,
    add_observations,
    predict_limit,
    sample_functions,
    sensitivities,
)
from jaxrtp._models.queries import run_predictive, without_repeats
from jaxrtp._numerics.backend import array_namespace, fetch
from jaxrtp._numerics.buckets import row_bucket
from jaxrtp._numerics.types import Array, Device
from jaxrtp._numerics.validation import expect, expect_array, expect_floats
from jaxrtp._process.likelihoods.base import n_classes_of
from jaxrtp._runtime.devices import working_device
from jaxrtp._runtime.programs import run_on_device, run_where_stored

_IMPORTANCE_ROWS = 256
"""Importances are found on so many rows."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Limit(GaussianProcess):
    """A Gaussian process with the kernel `exp(-‖map(x) - map(x')‖ / scale)`; a pytree.

    Its prior has the labels' own mean and variance.

    Attributes:
        map: A function from (n_rows, n_features) rows to the kernel's space.
        scale: () the distance at which the kernel is 1 / e.
        noise: () the noise's variance in a row of weight 1, as a share of the labels' variance.
        log_evidence: () the log marginal likelihood. Past one cell, it is the cells' sum.
        status: () bits of `Status`.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [1.0, 1.0, 9.0, 9.0]
        >>> jaxrtp.fit_limit(jax.random.key(0), X, y, likelihood=jaxrtp.Gaussian()).n_features
        1
    """

    def __repr__(self) -> str:
        return f"Limit(n_features={self.n_features}, likelihood={self.likelihood})"

    def predictive(
        self, X: Shaped[Array, "rows features"], device: Device | None, *, with_std: bool
    ) -> Predictive:
        """Return the posterior's predictions."""
        with_std = with_std and not n_classes_of(self.likelihood)
        # Each batch costs a factorisation, or a visit to every cell.
        large_batches = with_std or self.cells.rows.shape[1] > 1
        return run_predictive(predict_limit, (with_std,), self, X, device, large_batches)

    def sample(
        self, key: Array, X: Float[Array, "rows features"], n_draws: int, accelerator: bool
    ) -> Float[Array, "draws rows targets"]:
        """Draw functions from the Gaussian process."""
        return sample_functions(self, key, X, n_draws)

    def condition(self, data: Dataset, device: Device | None) -> Self:
        """Solve again with more rows. A trace always makes room, and an eager call if need be."""
        if device is None:
            capacity = len(self.weight) + len(data.y)
            capacity = row_bucket(capacity) if capacity > MAX_EXACT_ROWS else capacity
        else:
            n_rows = fetch(run_where_stored(_n_used, (), device, self.weight, data.weight))
            capacity = max(len(self.weight), row_bucket(int(n_rows)))
        return run_on_device(add_observations, (capacity,), device, self, data)

    def importances(self, data: Dataset | None) -> Float[np.ndarray, "features"]:
        """Return how much the scores vary with each feature, around some rows."""
        if data is None:
            raise ValueError("A limit's importances are found around rows: give X and y.")
        rows = data.X[np.arange(_IMPORTANCE_ROWS) % len(data.X)]
        device = working_device(rows, model=self.status)
        return np.asarray(
            fetch(run_on_device(sensitivities, (), device, without_repeats(self), rows)), float
        )

    def validate(self) -> None:
        """Raise a ValueError if a limit from a file is inconsistent."""
        (n_rows, size), n_targets = self.rows.shape, n_classes_of(self.likelihood) or 1
        self.cells.validate(n_rows, size)
        self.residuals.validate()
        expect_array(self, "status", (), np.int32)
        expect_array(self, "seed", (2,), np.uint32)
        expect_floats(self, scale=(), noise=(), inverse_temperature=(), stretch=(), target_std=())
        expect_floats(self, rows=(n_rows, size), y=(n_rows,), weight=(n_rows,))
        expect_floats(self, target_mean=(n_targets,), alpha=(*self.cells.rows.shape, n_targets))
        expect(min(self.scale, self.noise) > 0, "its scale or noise is not positive")
        is_diagonal = self.map.matrix.shape == (self.n_features,)
        matrix_shape = (size,) if is_diagonal else (self.n_features, size)
        expect_floats(self.map, origin=(self.n_features,), matrix=matrix_shape)
        if self.map.warp is not None:
            self.map.warp.validate(self.n_features)
        if self.weight_scale is not None:
            self.weight_scale.validate()


def _n_used(*weights: Float[Array, "_"]) -> Int[Array, ""]:
    return array_namespace(weights).stack([(weight > 0).sum() for weight in weights]).sum()
