"""The default forest. Its features and its prior are set up in NumPy or JAX.

`table_options` chooses its settings, and `grow_forest` assembles it. `fit`, the estimators and the
blend all grow their trees through those two.
"""

from dataclasses import dataclass, replace
from typing import TypedDict

import jax
import numpy as np

from jaxrtp._data.dataset import Dataset
from jaxrtp._data.screening import is_wide
from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.forest.growing.assembly import TreeRequest, grow
from jaxrtp._models.forest.growing.problem import ForestInputs, feature_moments
from jaxrtp._models.forest.growing.screened import grow_screened_if_wide
from jaxrtp._models.forest.tiled.layerwise import Layerwise
from jaxrtp._numerics.arrays import iota, matmul, take, take_each
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.checks import check_count
from jaxrtp._numerics.gradients import without_fit_gradient
from jaxrtp._numerics.kernels import norm
from jaxrtp._numerics.robust import weighted_quantiles
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import TINY, TINY_DIVISOR
from jaxrtp._numerics.types import Array, required
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._process.likelihoods.categorical import ABSENT_CLASS_ROWS, FULL_PRIOR_ROWS, Categorical
from jaxrtp._process.likelihoods.gaussian import Gaussian
from jaxrtp._process.measures.base import Measure, is_built_in, weights_of, with_weights
from jaxrtp._process.measures.mixture import Mixture
from jaxrtp._process.measures.sparse import Sparse
from jaxrtp._runtime.devices import working_device
from jaxrtp._runtime.programs import run_where_stored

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


@jax.tree_util.register_static
@dataclass(frozen=True)
class TableLayerwise(Layerwise):
    """`Layerwise` as the default forest's sampler, for which `grow_forest` prepares the table."""


class TableOptions(TypedDict):
    """Arguments for `fit` and `evaluate_splits`."""

    measure: Measure
    sampler: Layerwise
    holdout: float


def table_options(n_rows: int, n_features: int) -> TableOptions:
    """Return the default forest's settings, for `fit` and `evaluate_splits`.

    With their sampler, `fit` grows the forest that the estimators and the blend do. The features
    may then have any units, a wide table is screened, and the likelihood's prior suits a table.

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
        sampler=TableLayerwise(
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

    For numbers the prior's mean is the median, or else a long tail would lift every small label.
    """
    xp, likelihood, weight = array_namespace(data), required(data.likelihood), data.effective_weight
    unit = 1 if data.weight_scale is None else data.weight_scale.unit
    lightest = xp.minimum(data.weight.min(initial=np.inf, where=data.weight > 0), unit)
    if isinstance(likelihood, Categorical) and likelihood.alpha is None:
        counts = xp.maximum(matmul(likelihood.statistics(data.y), weight), ABSENT_CLASS_ROWS)
        prior_rows = xp.minimum((weight > 0).sum(dtype="float32") / FULL_PRIOR_ROWS, 1)
        return replace(likelihood, alpha=prior_rows * lightest * counts / counts.sum())
    if isinstance(likelihood, Gaussian) and likelihood.mean is None:
        median = weighted_quantiles(data.y, weight, 0.5)
        likelihood = replace(likelihood, mean=median, mean_rows=likelihood.mean_rows * lightest)
    return likelihood.with_defaults(data.y, weight)


def grow_forest(seed: Seed, inputs: ForestInputs, request: TreeRequest) -> Forest:
    """Grow a forest with no calibration: on the features as they are, unless it is the default.

    That one is grown on standardised features, and returned for the raw ones. Unless its measure
    has weights, it spends no candidate on a constant, and screens a wide table.
    """
    inputs = without_fit_gradient(inputs)
    if not isinstance(request.sampler, TableLayerwise):
        return grow(seed, inputs, request)
    data, process, folds = inputs
    device = working_device(data.X, seed, inputs)
    data, centre, scale, varies = run_where_stored(_standardise, (), device, data)
    if is_built_in(process.measure) and weights_of(process.measure) is None:
        process = process._replace(measure=with_weights(process.measure, varies))
        forest = grow_screened_if_wide(seed, ForestInputs(data, process, folds), request)
    else:
        forest = grow(seed, ForestInputs(data, process, folds), request)
    return run_where_stored(_for_raw_features, (), device, forest, centre, scale)


def _standardise(data: Dataset) -> tuple[Dataset, Array, Array, Array]:
    """Return the data set to grow on, its features' centre and scale, and which of them vary.

    A scale is a power of two, so features that are standardised already keep their sizes.
    """
    xp = array_namespace(data)
    centre, std = feature_moments(data.X, data.mask)
    scale = 2 ** xp.round(xp.log2(xp.where(std > TINY, std, 1)))
    X = xp.where(data.mask[:, None], data.X / scale[None] - (centre / scale)[None], 0)
    data = data._replace(X=X)
    varies = (std > 0) | ~(std > 0).any()
    return data._replace(likelihood=table_likelihood(data)), centre, scale, varies.astype("float32")


def _for_raw_features(forest: Forest, centre: Array, scale: Array) -> Forest:
    """Turn cuts of `(x - centre) / scale` into cuts of x, with unit normals."""
    features, moments = forest.normal_features, required(forest.moments)
    xp = array_namespace(forest, centre)
    term_centre, term_scale = (
        a[None] if features is None else take(a, features) for a in (centre, scale)
    )
    values = forest.normal_values / term_scale
    length = xp.maximum(norm(values, 1), TINY_DIVISOR)
    shift, cut_length = take_each(((values * term_centre).sum(1), length), forest.normal_index)
    is_cut = iota(forest.offsets.shape[1], 1, 2, xp) < forest.n_cuts[:, None]
    return replace(
        forest,
        normal_values=values / length[:, None],
        offsets=xp.where(is_cut, (forest.offsets + shift) / cut_length, 0),
        moments=xp.stack([centre + scale * moments[0], scale * moments[1]]),
    )
