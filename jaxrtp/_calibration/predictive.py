"""What a model predicts for some rows. In NumPy or JAX."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxrtp._numerics.arrays import along_axis
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.types import Array, PyTreeT, required


class Predictive(NamedTuple):
    """A summary of the predictive distribution of each row. A field that does not apply is None.

    A row with no prediction, because it was bad or was not held out, has NaN and the class -1.
    """

    mean: Float[Array, "rows"] | None = None
    std: Float[Array, "rows"] | None = None
    """Of a new label, its noise included. It may be None if it was not asked for."""
    probabilities: Float[Array, "rows classes"] | None = None
    predicted_class: Int[Array, "rows"] | None = None
    """The most probable class, or the vote of a forest that is not calibrated."""

    @staticmethod
    def of_probabilities(probabilities: Float[Array, "rows classes"]) -> "Predictive":
        """Return the probabilities with their most probable class."""
        xp, best = array_namespace(probabilities), probabilities.argmax(1).astype("int32")
        best = xp.where(xp.isnan(probabilities[:, 0]), -1, best)
        return Predictive(probabilities=probabilities, predicted_class=best)

    @property
    def point(self) -> Shaped[Array, "rows"]:
        """The predicted class, or the mean."""
        return required(self.mean if self.predicted_class is None else self.predicted_class)

    @property
    def expectation(self) -> Float[Array, "rows targets"]:
        """The probabilities, or the mean as one column."""
        return required(self.probabilities) if self.mean is None else self.mean[:, None]

    @property
    def is_known(self) -> Bool[Array, "rows"]:
        """The rows that have a prediction."""
        return ~array_namespace(self).isnan(self.expectation[:, 0])

    def of_first_classes(self, n_classes: int | None) -> "Predictive":
        """Drop the classes that are only padding, and share out their probability."""
        if self.probabilities is None or self.probabilities.shape[1] == n_classes:
            return self
        kept = self.probabilities[:, :n_classes]
        return Predictive.of_probabilities(kept / kept.sum(1, keepdims=True))

    def only_where(self, is_kept: Bool[Array, "rows"]) -> "Predictive":
        """Drop the predictions of the other rows."""
        return only_rows(self, is_kept)


def only_rows(predictions: PyTreeT, is_kept: Bool[Array, "rows"]) -> PyTreeT:
    """Put NaN, or -1 for a class, in the other rows of each array."""
    xp = array_namespace(predictions, is_kept)

    def blank(values: Array) -> Array:
        absent = -1 if values.dtype.kind == "i" else np.nan
        return xp.where(along_axis(is_kept, values, 0), values, absent)

    return jax.tree.map(blank, predictions)
