"""From the arguments of a fit to the features that its model is given."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrtp._data.copies import Groups
from jaxrtp._data.dataset import Dataset, prepare
from jaxrtp._estimators.labels import Labels
from jaxrtp._numerics.types import ArrayLike
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._tables.categories import Target
from jaxrtp._tables.encoding import Encoding
from jaxrtp._tables.frames import Frame, TableLike
from jaxrtp._tables.scaling import Scaling


class Rows(NamedTuple):
    """The arguments of a fit, as the user gave them."""

    X: TableLike
    y: ArrayLike
    weight: ArrayLike | None = None
    groups: ArrayLike | None = None
    classes: ArrayLike | None = None
    """All that will come, if these rows may lack some."""
    offset: ArrayLike | None = None
    validation: "Rows | None" = None
    all_targets: Float[np.ndarray, "rows targets"] | None = None
    """If y is one of several, the encoding is learned for them all."""
    censored: Bool[np.ndarray, "rows"] | None = None

    @staticmethod
    def to_validate(X: TableLike, y: ArrayLike | None, weight: ArrayLike | None) -> "Rows | None":
        """Return a user's validation set, if there is one."""
        if (X is None) != (y is None) or (X is None and weight is not None):
            raise ValueError("A validation set needs both X_val and y_val.")
        return None if y is None else Rows(X, y, weight)


class Training(NamedTuple):
    """The checked and encoded rows of a fit."""

    X: Float[np.ndarray, "rows features"]
    labels: Labels
    groups: Groups
    encoding: Encoding
    scaling: Scaling
    fitted: dict[str, object]
    """Attributes for the estimator."""
    directions: Float[np.ndarray, "features"] | None
    """Of the monotonic constraints."""
    began: float
    """When the fit did, on the monotonic clock."""

    def dataset(self, likelihood: Likelihood | None, mask: np.ndarray | None = None) -> Dataset:
        """Return the rows as the models take them."""
        labels = self.labels
        return prepare(
            self.X,
            labels.y,
            likelihood=likelihood,
            mask=mask,
            sample_weight=labels.weight,
            groups=self.groups,
        )


class Features(NamedTuple):
    """What is learned from the training rows alone, before any model is."""

    encoding: Encoding
    scaling: Scaling
    encoded: Float[np.ndarray, "rows encoded"]
    """The training rows, before the scaling. A category's effects in them are cross-fitted."""

    @property
    def sources(self) -> Int[np.ndarray, "features"] | None:
        """The column of each feature, unless they are principal components."""
        return self.encoding.sources if self.scaling.components is None else None

    @staticmethod
    def of(
        table: Frame,
        target: Target | None,
        pca: bool = False,
        date_order: str | None = None,
        monotone: Collection[int] = (),
    ) -> "Features":
        """Learn the encoding and the scaling of some rows."""
        encoding, encoded = Encoding.of(table, target, date_order, monotone)
        return Features(encoding, Scaling.of(encoded, pca), encoded)
