"""The forest as a registered model, and as a part of a blend."""

from collections.abc import Mapping

import numpy as np

from jaxrtp._data.dataset import Dataset
from jaxrtp._data.folds import Folds
from jaxrtp._data.screening import is_wide
from jaxrtp._models.forest.defaults import HOLDOUT, grow_forest, table_options
from jaxrtp._models.forest.fitting import fit
from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.forest.growing.assembly import TreeRequest
from jaxrtp._models.forest.growing.holdout import n_folds_of
from jaxrtp._models.forest.growing.problem import (
    ForestInputs,
    StaticShape,
    check_process,
)
from jaxrtp._models.forest.growing.sampler import stops_at_max_cuts
from jaxrtp._models.forest.prediction.predictive import calibrate_forest
from jaxrtp._models.forest.trees import Calibration
from jaxrtp._models.interface import Fit, ModelKind, Part, PartSettings, TableSize
from jaxrtp._numerics.backend import on_host
from jaxrtp._numerics.buckets import cut_bucket
from jaxrtp._numerics.checks import check_count
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import HUGE_ROOT
from jaxrtp._numerics.types import PyTree

_N_TREES, _N_TREES_FOR_STD = 100, 40
"""For numbers, a forest adds little to the other parts but its standard deviation."""

_MAX_ROWS_FOR_CLASSES, _MAX_ROWS_FOR_NUMBERS = 500, 100
"""On more rows, the other parts are as good without it. For numbers it helps only the intervals,
since it holds out every row."""

_STD_SHARE = 2.0
"""It tells hard rows from easy ones better than the limit does."""

_TRACED_BYTES_PER_CUT, _BYTES_PER_STAT, _BYTES_PER_TERM = 400, 80, 12
"""A traced forest has room in each tree for a cut for every row."""


def _fit_part(seed: Seed, data: Dataset, folds: Folds, settings: PartSettings) -> Fit[Forest]:
    options = table_options(*data.X.shape)
    max_cuts = settings.options.get("max_cuts")
    n_trees = _N_TREES if data.n_classes or settings.is_alone else _N_TREES_FOR_STD
    request = TreeRequest(
        sampler=options["sampler"],
        n_trees=check_count("n_estimators", settings.options.get("n_estimators", n_trees)),
        max_cuts=max_cuts,
        n_folds=n_folds_of(HOLDOUT),  # however few the rows, since the blend is weighed on them
        tight=on_host(data),
        memory=settings.memory,
    )
    process = check_process(options["measure"], np.inf, max_cuts, data.X.shape[1])
    return calibrate_forest(grow_forest(seed, ForestInputs(data, process, folds), request), data)


def _suits(size: TableSize) -> bool:
    max_rows = _MAX_ROWS_FOR_CLASSES if size.n_classes else _MAX_ROWS_FOR_NUMBERS
    return size.n_rows < max_rows and not is_wide(size.n_rows, size.n_features)


def _memory_needed(size: TableSize, options: Mapping[str, PyTree]) -> float:
    """Count a traced forest's arrays, and what the sampler needs for all its blocks."""
    settings = {**table_options(size.n_rows, size.n_features), "n_trees": _N_TREES, **options}
    sampler, n_stats = settings["sampler"], size.n_classes or 3
    max_cuts = settings.get("max_cuts") if stops_at_max_cuts(sampler) else None
    shape = StaticShape(
        n_rows=size.n_rows,
        n_features=size.n_features,
        n_terms=settings["measure"]._n_terms(size.n_features),
        n_stats=n_stats,
        capacity=cut_bucket(max_cuts, size.n_rows),
        n_classes=size.n_classes,
        weighted=False,
        axis_aligned=False,
        accelerator=True,
    )
    plan = sampler.plan(shape, HUGE_ROOT)
    per_cut = _TRACED_BYTES_PER_CUT + _BYTES_PER_STAT * n_stats + _BYTES_PER_TERM * shape.n_terms
    return settings["n_trees"] * (shape.capacity * per_cut + plan.memory / plan.n_trees)


KIND = ModelKind(
    model=Forest,
    records=(Calibration,),
    fit=fit,
    memory_needed=_memory_needed,
    takes_memory=True,
    part=Part(
        fit=_fit_part,
        options=("n_estimators", "max_cuts"),
        suits=_suits,
        std_share=_STD_SHARE,
        anchors_std=True,
        has_posterior=True,
    ),
)
