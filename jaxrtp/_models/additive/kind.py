"""The additive model as a registered model, and as a part of a blend."""

import time
from collections.abc import Mapping

from jaxrtp._data.dataset import Dataset
from jaxrtp._data.folds import Folds
from jaxrtp._data.screening import is_wide
from jaxrtp._models.additive.additive import Additive
from jaxrtp._models.additive.fitting import fit_additive
from jaxrtp._models.additive.rounds import Tree
from jaxrtp._models.additive.stages import BoostingOptions, boost
from jaxrtp._models.additive.validation import with_best_rounds
from jaxrtp._models.interface import Fit, ModelKind, Part, PartSettings, TableSize
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import PyTree

_MIN_ROWS = 40
"""Fewer cannot fill its leaves."""

_MAX_CLASSES = 50
"""Every leaf holds a value for each."""

_MAX_FEATURES_PER_ROW = 10
"""With more, its few cuts find less than the other parts do."""

_STD_SHARE = 1e-3
"""Its standard deviation is the same for all rows, so it matters only where it is alone."""

_SHARE_OF_TIME = 0.8
"""Of a time limit, for the rounds. The rest lets the last slice end, and averages the boosters."""

_BYTES_PER_ROW, _BYTES_OF_TREES = 700, 2**21
"""For each score: the boosters' bins and sums, and their trees."""


def _suits(size: TableSize) -> bool:
    is_too_wide = is_wide(_MAX_FEATURES_PER_ROW * size.n_rows, size.n_features)
    return size.n_rows >= _MIN_ROWS and (size.n_classes or 0) <= _MAX_CLASSES and not is_too_wide


def _memory_needed(size: TableSize, options: Mapping[str, PyTree]) -> float:
    n_scores = size.n_classes or 1
    return size.n_rows * _BYTES_PER_ROW * (1 + n_scores) + _BYTES_OF_TREES * n_scores


def _fit_part(seed: Seed, data: Dataset, folds: Folds, settings: PartSettings) -> Fit[Additive]:
    now = time.monotonic()
    deadline = now + _SHARE_OF_TIME * (settings.deadline - now)
    options = BoostingOptions(loss=settings.loss, directions=settings.directions, deadline=deadline)
    return boost(seed, data, folds, options._replace(**settings.options).checked())


KIND = ModelKind(
    model=Additive,
    records=(Tree,),
    fit=fit_additive,
    memory_needed=_memory_needed,
    part=Part(
        fit=_fit_part,
        validate=with_best_rounds,
        options=("n_rounds", "learning_rate", "depth"),
        suits=_suits,
        takes_loss=True,
        takes_constraints=True,
        std_share=_STD_SHARE,
    ),
)
