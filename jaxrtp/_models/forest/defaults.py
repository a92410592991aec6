"""The forest that the estimators and the blend fit by default. Its prior is set in NumPy or JAX."""

from dataclasses import replace
from typing import TypedDict

from jaxrtp._data.dataset import Dataset
from jaxrtp._data.screening import is_wide
from jaxrtp._models.forest.tiled.layerwise import Layerwise
from jaxrtp._numerics.arrays import matmul
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.checks import check_count
from jaxrtp._numerics.robust import median_and_clip_radius, weighted_quantiles
from jaxrtp._numerics.types import required
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._process.likelihoods.categorical import ABSENT_CLASS_ROWS, FULL_PRIOR_ROWS, Categorical
from jaxrtp._process.likelihoods.gaussian import Gaussian
from jaxrtp._process.measures.base import Measure
from jaxrtp._process.measures.mixture import Mixture
from jaxrtp._process.measures.sparse import Sparse

HOLDOUT, _MIN_HOLDOUT_ROWS = 0.1, 20
"""Each tree leaves out this share of the rows, if there are so many."""

_CANDIDATES_BY_FEATURES = {64: 12, 256: 24}
"""Up to so many features, so many candidates. Among many features few matter, so finding them
takes more."""

_WIDE_CANDIDATES, _MAX_CANDIDATES = 48, 96
"""Beyond that, on a wide table and on a long one."""

_GUIDED_AXES, _WIDE_GUIDED_AXES = 32, 512
"""With more features than rows, a linear fit on many of them beats any search."""

_LEAF_ROWS_BY_ROWS, _MAX_LEAF_ROWS = {400: 1, 1500: 2}, 7
"""Below so many rows, cells of so many are not cut. On more rows, small cuts only cost time."""


class TableOptions(TypedDict):
    """Arguments for `fit` and `evaluate_splits`."""

    measure: Measure
    sampler: Layerwise
    holdout: float


def table_options(n_rows: int, n_features: int) -> TableOptions:
    """Return the estimators' choices of forest, for `fit` and `evaluate_splits`.

    They suit features of about equal standard deviation, such as standardised columns.

    Args:
        n_rows: The number of rows that a forest is trained on.
        n_features: The number of their features.

    Returns:
        A dictionary of `measure`, `sampler` and `holdout`.

    Raises:
        ValueError: If a size is below 1.

    Example:
        >>> import jaxrtp
        >>> sorted(jaxrtp.table_options(100, 8))
        ['holdout', 'measure', 'sampler']
    """
    n_rows, n_features = check_count("n_rows", n_rows), check_count("n_features", n_features)
    wide = is_wide(n_rows, n_features)
    n_candidates = next(
        (count for most, count in _CANDIDATES_BY_FEATURES.items() if n_features <= most),
        _WIDE_CANDIDATES if wide else _MAX_CANDIDATES,
    )
    leaf_rows = next((size for n, size in _LEAF_ROWS_BY_ROWS.items() if n_rows < n), _MAX_LEAF_ROWS)
    return TableOptions(
        measure=Mixture([Sparse(1), Sparse(2), Sparse(4)], proportions=[2.0, 1.0, 1.0]),
        sampler=Layerwise(
            n_candidates,
            n_offsets=8,
            n_guided=2,
            guided_axes=_WIDE_GUIDED_AXES if wide else _GUIDED_AXES,
            leaf_rows=leaf_rows,
            pooled=True,
        ),
        holdout=0.0 if n_rows < _MIN_HOLDOUT_ROWS else HOLDOUT,
    )


def table_likelihood(data: Dataset) -> Likelihood:
    """Fill in a prior that the heaviest rows do not set, nor the lightest drown in.

    The weights must be in typical rows. For numbers the prior's mean is the median, or else a long
    tail would lift every small label. It runs in NumPy or JAX.
    """
    xp, likelihood, weight = array_namespace(data), required(data.likelihood), data.effective_weight
    lightest = xp.where(data.weight > 0, data.weight, 1).min(initial=1)
    if isinstance(likelihood, Categorical) and likelihood.alpha is None:
        counts = xp.maximum(matmul(likelihood.statistics(data.y), weight), ABSENT_CLASS_ROWS)
        prior_rows = xp.minimum((weight > 0).sum(dtype="float32") / FULL_PRIOR_ROWS, 1)
        return replace(likelihood, alpha=prior_rows * lightest * counts / counts.sum())
    if isinstance(likelihood, Gaussian) and likelihood.mean is None:
        _, radius = median_and_clip_radius(data.y, weight > 0)
        likelihood = replace(
            likelihood,
            mean=weighted_quantiles(data.y, weight, 0.5),
            mean_rows=likelihood.mean_rows * lightest,
            reach=radius if likelihood.reach is None else likelihood.reach,
        )
    return likelihood.with_defaults(data.y, weight)
