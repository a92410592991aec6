"""What a fitted estimator can say of itself: explanations and importances."""

import copy
import html
from typing import Self

import numpy as np
from jaxtyping import Float
from sklearn.utils.validation import (
    check_is_fitted,
)

from jaxrtp._estimators.base import TableEstimator
from jaxrtp._estimators.explaining import (
    MAX_COLUMNS,
    Explanation,
    explanation_class,
    shapley_values,
)
from jaxrtp._models.importance import importance_shares
from jaxrtp._numerics.checks import check_count
from jaxrtp._numerics.tolerances import MIN_VARIANCE
from jaxrtp._tables.frames import TableLike
from jaxrtp._verbs.prediction import labelled_rows


class InspectedEstimator(TableEstimator):
    """The methods by which any estimator is looked into."""

    def explain(
        self, X: TableLike, background: TableLike = None, *, n_orders: int = 128
    ) -> Explanation:
        """Return each row's Shapley values, by the table's columns.

        A row's values add up to its prediction less its base value. For classes they explain
        `predict_proba`, along a last axis, which several targets also have.

        Args:
            X: The table of rows to explain.
            background: A table to compare them with. None means made-up rows like those of the fit,
                weighted so that the base value is the fit's mean prediction. A model of 1.0 or 1.1
                has one row of medians.
            n_orders: Orders of the columns to sample, at least two for each background row. A row
                costs so many predictions for each column.

        Returns:
            (n_rows, n_columns) `values` and `data`, (n_rows,) `base_values`, and `feature_names`.
            It is a `shap.Explanation` if shap is installed.

        Raises:
            ValueError: If a table has other columns than the fit.
        """
        encoded, sources = self._encoded(X), self.encoding_.sources
        mean = self._training_mean() if background is None else None
        background = self._background if background is None else self._encoded(background)
        players = np.arange(self.n_features_in_)
        shares = np.ones(self.n_features_in_)
        if len(players) > MAX_COLUMNS:
            shares = self.feature_importances_ + MIN_VARIANCE
            players = np.minimum(np.argsort(np.argsort(-shares)), MAX_COLUMNS)
            shares /= np.bincount(players, shares)[players]

        def function(rows: np.ndarray) -> np.ndarray:
            return np.asarray(self._expectation(self.scaling_.transform(rows)), float)

        n_orders = check_count("n_orders", n_orders)
        values, base = shapley_values(
            function, encoded, background, players[sources], n_orders, mean
        )
        values, base = values[:, players] * shares[:, None], np.tile(base, (len(values), 1))
        outputs = [str(n) for n in getattr(self, "classes_", getattr(self, "target_names_", ()))]
        return explanation_class()(
            values=values if outputs else values[..., 0],
            base_values=base if outputs else base[:, 0],
            data=np.asarray(self._table(X)),
            feature_names=self._names(),
            output_names=outputs or None,
        )

    def _feature_shares(self) -> np.ndarray:
        """Return the features' importances. They are slow, so they wait until they are wanted."""
        if "found" not in self._shares:
            columns = self.encoding_.sources if self.scaling_.components is None else None
            data = labelled_rows(self._model, *self._sample or (None, None))
            redraws = not hasattr(self, "_has_old_importances")
            self._shares["found"] = importance_shares(self._model, data, columns, redraws)
        return self._shares["found"]

    def _training_mean(self) -> Float[np.ndarray, "outputs"] | None:
        """Return the mean prediction of the training rows, unless an old file lacks it."""
        if self._sample:
            return np.atleast_1d(np.mean(self._expectation(self._sample[0]), 0, dtype=float))
        return getattr(self, "_mean_prediction", None)

    def __getstate__(self) -> dict[str, object]:
        """Find what needs the training rows, and leave those rows out of a pickle or a file."""
        state = super().__getstate__()
        if hasattr(self, "encoding_"):
            shares, mean = self._feature_shares(), self._training_mean()
            state |= {"_shares": {"found": shares}, "_mean_prediction": mean, "_sample": ()}
        return {name: value for name, value in state.items() if name != "_batches"}

    def __copy__(self) -> Self:
        """Copy all that is in memory, which pickling would not."""
        other = object.__new__(type(self))
        other.__dict__ = dict(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        other = memo[id(self)] = object.__new__(type(self))
        other.__dict__ = copy.deepcopy(dict(vars(self)), memo)
        return other

    def _summary_html(self) -> str:
        """Write the weights and the held-out score of a fit, for a notebook."""
        lines = {}
        for name, fit in zip(
            getattr(self, "target_names_", [""]), getattr(self, "regressors_", [self]), strict=True
        ):
            prefix = f"{name}: " if name else ""
            weights = getattr(fit, "weights_", {})
            if weights:
                lines[f"{prefix}Weights"] = ", ".join(f"{n} {w:.0%}" for n, w in weights.items())
            if hasattr(fit, "oob_score_"):
                usual = "accuracy" if hasattr(fit, "classes_") else "R²"
                metric = getattr(
                    fit.oob_score, "__name__", "score" if callable(fit.oob_score) else usual
                )
                lines[f"{prefix}Held-out {metric}"] = (
                    f"{fit.oob_score_:.3f}, on {fit.n_oob_rows_:,} rows"
                )
        if hasattr(self, "validation_score_"):
            lines["Score on the validation set"] = f"{self.validation_score_:.3f}"
        return "".join(
            f"<p><b>{html.escape(k)}:</b> {html.escape(v)}</p>" for k, v in lines.items()
        )

    def _repr_html_inner(self) -> str:
        return self._summary_html() + super()._repr_html_inner()

    def _repr_mimebundle_(self, **options: object) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**options)
        return bundle | ({"text/html": self._repr_html_inner()} if "text/html" in bundle else {})

    def __dir__(self) -> list[str]:
        """Hide the importances until they are found: a notebook reads every listed attribute."""
        waiting = () if vars(self).get("_shares") else ("feature_importances_",)
        return [
            name for name in object.__dir__(self) if name not in waiting and hasattr(self, name)
        ]

    @property
    def feature_importances_(self) -> np.ndarray:
        """Each column's share of what the model has learned.

        It is as in `jaxrtp.feature_importances`, on up to 2,000 training rows.
        With `pca`, a component's share goes to the columns by the squares of its loadings.
        """
        check_is_fitted(self)
        shares = self._feature_shares()
        if self.scaling_.components is not None:
            squares = np.square(self.scaling_.components.loadings)
            shares = squares @ (shares / squares.sum(0))
        return np.bincount(self.encoding_.sources, shares)
