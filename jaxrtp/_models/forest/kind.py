"""The forest as a registered model, and as a part of a blend. Its scaling runs in NumPy or JAX."""

from dataclasses import replace

import numpy as np

from jaxrtp._data.dataset import Dataset
from jaxrtp._data.folds import Folds
from jaxrtp._models.forest.defaults import HOLDOUT, table_likelihood, table_options
from jaxrtp._models.forest.evaluation.splits import evaluate_forests
from jaxrtp._models.forest.fitting import fit
from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.forest.growing.assembly import TreeRequest
from jaxrtp._models.forest.growing.holdout import n_folds_of
from jaxrtp._models.forest.growing.problem import ForestInputs, check_process, feature_moments
from jaxrtp._models.forest.growing.screened import grow_screened_if_wide
from jaxrtp._models.forest.prediction.predictive import calibrate_forest
from jaxrtp._models.forest.trees import Calibration
from jaxrtp._models.interface import Fit, ModelKind, Part, PartSettings
from jaxrtp._numerics.arrays import iota, take, take_each
from jaxrtp._numerics.backend import array_namespace, on_host, stop_gradient
from jaxrtp._numerics.checks import check_count
from jaxrtp._numerics.kernels import norm
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import TINY, TINY_DIVISOR
from jaxrtp._numerics.types import Array, required
from jaxrtp._process.measures.base import with_weights
from jaxrtp._runtime.devices import working_device
from jaxrtp._runtime.programs import run_where_stored

_N_TREES, _N_TREES_FOR_STD = 100, 40
"""For numbers, a forest adds little to the other parts but its standard deviation."""

_MAX_ROWS = 250_000
"""Beyond this, it would take most of a blend's time, and gigabytes."""

_STD_SHARE = 2.0
"""It tells hard rows from easy ones better than the limit does."""

_TRACED_BYTES_PER_CUT = 400
"""A traced forest has room in each tree for a cut for every row."""


def fit_forest_part(seed: Seed, data: Dataset, folds: Folds, settings: PartSettings) -> Fit[Forest]:
    """Fit the default forest on standardised features, and return it for the raw ones."""
    device, (n_rows, n_features) = working_device(data.X, seed, data), data.X.shape
    standardised, centre, scale, varies = run_where_stored(_standardise, (), device, data)
    options = table_options(n_rows, n_features)
    measure = with_weights(options["measure"], varies)  # no candidate is spent on a constant
    n_trees = _N_TREES if data.n_classes or settings.is_alone else _N_TREES_FOR_STD
    max_cuts = settings.options.get("max_cuts")
    process = check_process(measure, np.inf, max_cuts, n_features)
    request = TreeRequest(
        sampler=options["sampler"],
        n_trees=check_count("n_estimators", settings.options.get("n_estimators", n_trees)),
        max_cuts=max_cuts,
        n_folds=n_folds_of(HOLDOUT),
        tight=on_host(data),
        memory=settings.memory,
    )
    forest = grow_screened_if_wide(seed, ForestInputs(standardised, process, folds), request)
    forest = run_where_stored(_for_raw_features, (), device, forest, centre, scale)
    return calibrate_forest(forest, standardised._replace(X=data.X))


def _standardise(data: Dataset) -> tuple[Dataset, Array, Array, Array]:
    """Return the data set to grow on, its features' centre and scale, and which of them vary.

    A scale is a power of two, so features that are standardised already keep their sizes.
    """
    xp, data = array_namespace(data), stop_gradient(data)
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


KIND = ModelKind(
    model=Forest,
    records=(Calibration,),
    fit=fit,
    memory_needed=lambda size: (
        _N_TREES * size.n_rows * (_TRACED_BYTES_PER_CUT + 80 * (size.n_classes or 3))
    ),
    evaluate=evaluate_forests,
    part=Part(
        fit=fit_forest_part,
        options=("n_estimators", "max_cuts"),
        suits=lambda size: size.n_rows <= _MAX_ROWS,
        std_share=_STD_SHARE,
        anchors_std=True,
        has_posterior=True,
    ),
)
