"""Several numeric targets in one fit. Each gets a regressor, and all share one encoding."""

import copy

import numpy as np
from jaxtyping import Float
from sklearn.utils.validation import check_array

from jaxrtp._estimators.base import TableEstimator
from jaxrtp._estimators.training import Rows
from jaxrtp._numerics.types import ArrayLike

_SHARED = "n_features_in_", "feature_names_in_", "encoding_", "scaling_", "_background", "_sample"
"""What all the regressors have alike."""


def several_targets(y: ArrayLike) -> Float[np.ndarray, "rows targets"] | None:
    """Return labels that have more than one column, and else None."""
    is_table = len(shape := np.shape(np.asarray(y))) == 2 and shape[1] > 1
    return check_array(y, dtype=float, input_name="y") if is_table else None


def of_each_target(estimator: TableEstimator, rows: Rows, targets: np.ndarray) -> dict[str, object]:
    """Fit a regressor to each column of the labels, and return the estimator's attributes."""
    n_targets, validation = targets.shape[1], rows.validation
    if validation is not None and np.shape(validation.y)[1:] != (n_targets,):
        raise ValueError(f"y_val must have {n_targets} columns, as y has.")
    settings = estimator.get_params(deep=False)
    earlier = getattr(estimator, "regressors_", [])
    if not settings.get("warm_start") or not earlier:
        earlier = [type(estimator)()] * n_targets
    if len(earlier) != n_targets:
        raise ValueError(f"warm_start needs the {len(earlier)} targets of the first fit.")

    def fit_target(index: int) -> TableEstimator:
        of_target = validation and validation._replace(y=np.asarray(validation.y)[:, index])
        regressor = copy.copy(earlier[index]).set_params(**settings)
        return regressor._fit(
            rows._replace(y=targets[:, index], all_targets=targets, validation=of_target)
        )

    regressors = [fit_target(index) for index in range(n_targets)]
    first = vars(regressors[0])
    fitted = {name: first[name] for name in _SHARED if name in first}
    if "oob_score_" in first:
        fitted["oob_score_"] = float(np.mean([each.oob_score_ for each in regressors]))
        fitted["oob_prediction_"] = np.stack([each.oob_prediction_ for each in regressors], 1)
        fitted["n_oob_rows_"] = min(each.n_oob_rows_ for each in regressors)
    names = [str(name) for name in getattr(rows.y, "columns", (f"y{k}" for k in range(n_targets)))]
    fitted |= {"regressors_": regressors, "target_names_": names, "_shares": {}}
    return fitted
