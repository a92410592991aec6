"""From an estimator's settings to a measure, a sampler and the rows that trees leave out."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrtp._estimators.presets import PRESETS, Preset
from jaxrtp._models.forest.defaults import table_options
from jaxrtp._models.forest.growing.sampler import Sampler, check_sampler
from jaxrtp._models.forest.smc.sampler import SMC
from jaxrtp._models.forest.tiled.layerwise import Layerwise
from jaxrtp._models.forest.tiled.prior import Prior
from jaxrtp._process.measures.base import (
    Measure,
    WeightedMeasure,
    check_measure,
    weights_of,
    with_weights,
)
from jaxrtp._process.measures.mondrian import Mondrian
from jaxrtp._process.measures.sparse import Sparse
from jaxrtp._process.measures.uniform import Uniform

MAX_SMC_ROWS = 64

_MEASURES = {"uniform": Uniform(), "mondrian": Mondrian(), "sparse": Sparse(2)}
_SAMPLERS = {"smc": SMC(), "prior": Prior(), "layerwise": Layerwise()}


class Choices(NamedTuple):
    measure: Measure
    sampler: Sampler
    holdout: float
    learn: bool


def _named(name: str, value: Any, options: dict[str, Any]) -> Any:
    if isinstance(value, str) and value not in options:
        known = ", ".join(map(repr, options))
        raise ValueError(f"{name} is {value!r}, but the names it can take are {known}.")
    return options[value] if isinstance(value, str) else value


def choose(settings: Any, n_rows: int, variances: np.ndarray, sources: Any = None) -> Choices:
    """Resolve "auto" and a preset. A setting that is given outranks the preset's.

    `sources` gives each feature's column, so that weights for the columns can serve the features.
    """
    preset = _named("preset", settings.preset, PRESETS) or Preset("auto", "auto", False)
    if not isinstance(preset, Preset):
        raise TypeError(f"preset must be the name of one of the paper's forests, not {preset!r}.")

    def given(name: str) -> Any:
        value = getattr(settings, name)
        return getattr(preset, name) if isinstance(value, str) and value == "auto" else value

    n_features = len(variances)
    defaults = table_options(n_rows, n_features)
    measure, holdout = defaults["measure"], defaults["holdout"]
    sampler: Sampler = defaults["sampler"]
    if settings.pca:
        measure, sampler = Uniform(), SMC() if n_rows <= MAX_SMC_ROWS else Layerwise()
    elif given("measure") != "auto":  # then all normals must be that measure's
        n_candidates = max(16, defaults["sampler"].n_candidates)
        sampler = replace(defaults["sampler"], n_candidates=n_candidates, n_guided=0)
    measure = _named("measure", given("measure"), {"auto": measure, **_MEASURES})
    sampler = _named("sampler", given("sampler"), {"auto": sampler, **_SAMPLERS})
    is_plain = settings.pca or given("sampler") in ("smc", "prior", "layerwise")
    is_plain = is_plain or (given("sampler") != "auto" and not _is_tuned(sampler))
    holdout = (holdout or 0.1) if settings.oob_score else 0.0 if is_plain else holdout

    def for_features(part: Any) -> Any:
        weights: Any = weights_of(part) if isinstance(part, WeightedMeasure) else None
        by_column = sources is not None and np.shape(weights) == (sources.max() + 1,)
        return with_weights(part, np.asarray(weights)[sources]) if by_column else part

    measure = jax.tree.map(for_features, measure, is_leaf=lambda m: isinstance(m, WeightedMeasure))
    check_measure(measure, n_features)
    weights = settings.feature_weights
    learn = isinstance(weights, str) and weights == "learned"
    if weights is None or learn:
        weighted = preset.weighted or (settings.pca and settings.preset is None)
        weights = "variance" if weighted and weights_of(measure) is None else None
    weights = _named("feature_weights", weights, {"variance": variances, "learned": None})
    if weights is None and given("measure") == "auto" and not variances.all():
        weights = variances > 0  # no candidate is spent on a constant
    if weights is not None:
        try:
            weights = weights_of(check_measure(for_features(Uniform(weights)), n_features))
        except ValueError as error:
            raise ValueError(f"feature_{error}") from None
        measure = with_weights(measure, weights)
    return Choices(measure, check_sampler(sampler), holdout, learn)


def _is_tuned(sampler: Any) -> bool:
    """Say whether it has gone beyond the plain samplers, whose forests are left as they grow."""
    return isinstance(sampler, Layerwise) and (sampler.n_offsets > 1 or sampler.n_guided > 0)
