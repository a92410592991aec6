"""The forest as a model."""

from dataclasses import dataclass
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, Shaped

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.residuals import ResidualQuantiles
from jaxrtp._data.dataset import Dataset
from jaxrtp._models.forest.evidence import LogEvidence, pool_evidence
from jaxrtp._models.forest.inspection.importance import impurity_importances
from jaxrtp._models.forest.prediction.averaging import residuals_of
from jaxrtp._models.forest.prediction.calibration import validate_calibration
from jaxrtp._models.forest.prediction.posterior import add_rows, sample_leaves
from jaxrtp._models.forest.prediction.predictive import forest_predictive, predict_held_out
from jaxrtp._models.forest.trees import Trees, validate_trees
from jaxrtp._models.queries import check_model, warn_of_zero_gradient
from jaxrtp._numerics.types import Array, ArrayLike, Device
from jaxrtp._process.likelihoods.base import n_classes_of
from jaxrtp._runtime.devices import is_accelerator
from jaxrtp._runtime.programs import run_on_device


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Forest(Trees):
    """Trees as padded arrays, whose predictions are averaged; a pytree.

    Node 0 is a tree's root. Cut `i` makes node `2i + 1`, for rows with `normal · x <= offset`,
    and node `2i + 2` for the rest. A cut comes after the one that made its node. Under `SMC`,
    cuts are also in order of time. Up to 1,024 rows, the capacity for cuts depends only on the
    shape of the data. Beyond that it is a power of two that holds the largest tree.

    Attributes:
        n_cuts: (n_trees,) the cuts in each tree.
        log_evidence: (n_trees,) the log of an estimate of `P(labels | X)`; NaN unless from `SMC`.
        pooled_log_evidence: A pair of `estimate` and `standard_error`: the log of the mean of the
            trees' evidences, and its standard deviation when the trees are resampled.
        status: (n_trees,) bits of `Status`.
        ess: (n_trees, n_steps) each SMC step's effective sample size; NaN after a tree's last.
        offsets, times: (n_trees, capacity) of the cuts, padded with 0 and with infinity.
        node_cut: (n_trees, 2 capacity + 1) the cut of each node; -1 in leaves and padding.
        node_stats: (n_trees, 2 capacity + 1, n_stats) the sums of the labels' statistics: class
            counts; or the rows, and the sums of z and z² for `z = (y - mean) / noise`.
        likelihood: With its defaults filled in; None from `sample_prior`.
        moments: (2, n_features) the features' means and standard deviations in the fit.
        guided: (n_trees,) which trees had guided candidates, or None if none had.
        held_out: (n_rounds, n_rows) the trees that left each row out, or -1; or None.
        calibration: What those rows chose, or None. It has `guided_share`, `shrinkage` and
            `inverse_temperature`; and for numbers `label_range`, and the quantiles
            `absolute_residuals` and `signed_residuals`.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0], [5.0], [6.0]], [0, 0, 1, 1]
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> forest.n_trees, forest.n_features, int(forest.n_cuts.min())
        (100, 1, 1)
    """

    def __repr__(self) -> str:
        shape = getattr(self.n_cuts, "shape", None)
        return f"Forest(trees={shape}, n_features={self.n_features}, likelihood={self.likelihood})"

    @property
    def pooled_log_evidence(self) -> LogEvidence:
        """The log evidence from all the trees, and its standard error."""
        if self.held_out is not None:
            raise ValueError("These trees left rows out, so each has the evidence of other rows.")
        return pool_evidence(check_forest(self).log_evidence)

    @property
    def residuals(self) -> ResidualQuantiles:
        """The shape of its errors, for numbers."""
        return residuals_of(self.calibration)

    def predictive(
        self, X: Shaped[Array, "rows features"], device: Device | None, *, with_std: bool
    ) -> Predictive:
        """Average what the rows' leaves predict."""
        return forest_predictive(self, warn_of_zero_gradient(X), device)

    def held_out_predictive(self, X: ArrayLike) -> Predictive:
        """Predict each training row by the trees that left it out."""
        return predict_held_out(self, X)

    def sample(
        self, key: Array, X: Float[Array, "rows features"], n_draws: int, accelerator: bool
    ) -> Float[Array, "draws rows targets"]:
        """Draw trees, and a parameter in each of their leaves."""
        return sample_leaves(self, key, X, n_draws, accelerator)

    def condition(self, data: Dataset, device: Device | None) -> Self:
        """Add rows to the statistics of the nodes. The cuts and the calibration stay."""
        return run_on_device(add_rows, (is_accelerator(device),), device, self, data)

    def importances(self, data: Dataset | None) -> Float[np.ndarray, "features"]:
        """Return the impurity that the cuts remove, by feature."""
        return impurity_importances(self, data)

    def validate(self) -> None:
        """Raise a ValueError if a forest from a file is inconsistent."""
        validate_trees(self)
        if self.calibration is not None:
            validate_calibration(self.calibration, n_classes_of(self.likelihood))


def check_forest(forest: object, caller: str | None = None) -> Forest:
    """Return one forest. If a caller is named, it must have been fitted to labels."""
    if not isinstance(forest, Forest):
        raise TypeError(f"forest must be a jaxrtp.Forest, not {type(forest).__name__}.")
    if forest.is_batch:
        raise ValueError("forest is a batch of forests: map over it with jax.vmap.")
    if caller is not None:
        check_model(forest, caller)
    return forest
