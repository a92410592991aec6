"""From an estimator's settings to a measure, a sampler and the rows that trees leave out."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxrtp._estimators.presets import PRESETS, Preset
from jaxrtp._models.forest.defaults import HOLDOUT, TableLayerwise, table_options
from jaxrtp._models.forest.growing.sampler import Sampler, check_sampler
from jaxrtp._models.forest.smc.sampler import SMC
from jaxrtp._models.forest.tiled.layerwise import Layerwise
from jaxrtp._models.forest.tiled.prior import Prior
from jaxrtp._numerics.arrays import pad_to
from jaxrtp._numerics.types import ArrayLike, Parameter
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
"""With `pca`, up to so many rows get the paper's sampler, whose cost is quadratic."""

_MEASURES: dict[str, Measure] = {"uniform": Uniform(), "mondrian": Mondrian(), "sparse": Sparse(2)}
_SAMPLERS: dict[str, Sampler] = {"smc": SMC(), "prior": Prior(), "layerwise": Layerwise()}


_MIN_CANDIDATES = 16
"""For a named measure, whose trees have no guided normals."""

Option = TypeVar("Option")


class GrowthSettings(Protocol):
    """The settings of an estimator that decide how its trees grow."""

    preset: str | None
    measure: str | Measure
    sampler: str | Sampler
    feature_weights: ArrayLike | None
    pca: bool
    oob_score: bool | Callable[..., float]


class Choices(NamedTuple):
    """What the settings come to."""

    measure: Measure
    sampler: Sampler
    holdout: float
    learn: bool
    """Whether the measure's weights are still to be learned."""


def _named(name: str, value: str | Option, options: Mapping[str, Option]) -> Option:
    """Return the option that a setting names, or the setting itself if it is not a name."""
    if isinstance(value, str) and value not in options:
        known = ", ".join(map(repr, options))
        raise ValueError(f"{name} is {value!r}, but the names it can take are {known}.")
    return options[value] if isinstance(value, str) else value


def choose(
    settings: GrowthSettings,
    n_rows: int,
    variances: Float[np.ndarray, "features"],
    sources: Int[np.ndarray, "features"] | None = None,
    width: int | None = None,
) -> Choices:
    """Resolve "auto" and a preset. A setting that is given outranks the preset's.

    `sources` gives each feature's column, so that weights for the columns can serve the features.
    `width` is the number of features once constant ones have been added as padding.
    """
    preset = _named("preset", settings.preset, PRESETS) or Preset("auto", "auto", False)
    if not isinstance(preset, Preset):
        raise TypeError(f"preset must be the name of one of the paper's forests, not {preset!r}.")
    asked_measure = preset.measure if _is_auto(settings.measure) else settings.measure
    asked_sampler = preset.sampler if _is_auto(settings.sampler) else settings.sampler

    n_features = width or len(variances)
    variances = pad_to(variances, n_features)
    defaults = table_options(n_rows, n_features)
    measure, holdout = defaults["measure"], defaults["holdout"]
    sampler: Sampler = defaults["sampler"]
    if settings.pca:
        measure = Uniform()
        sampler = SMC() if n_rows <= MAX_SMC_ROWS else Layerwise()
    elif not _is_auto(asked_measure):  # then all normals must be that measure's
        n_candidates = max(_MIN_CANDIDATES, defaults["sampler"].n_candidates)
        sampler = replace(Layerwise(**vars(sampler)), n_candidates=n_candidates, n_guided=0)
    measure = _named("measure", asked_measure, {"auto": measure, **_MEASURES})
    sampler = _named("sampler", asked_sampler, {"auto": sampler, **_SAMPLERS})
    is_the_papers = settings.preset is not None or settings.pca
    if is_the_papers and isinstance(sampler, SMC) and isinstance(asked_sampler, str):
        sampler = replace(sampler, keep="heaviest")
    is_plain = settings.pca or not (_is_auto(asked_sampler) or _is_tuned(sampler))
    holdout = (holdout or HOLDOUT) if settings.oob_score else 0.0 if is_plain else holdout

    def for_features(part: Measure) -> Measure:
        weights = weights_of(part) if isinstance(part, WeightedMeasure) else None
        if weights is None or sources is None or np.shape(weights) != (sources.max() + 1,):
            return part
        return with_weights(part, pad_to(np.asarray(weights)[sources], n_features))

    measure = jax.tree.map(for_features, measure, is_leaf=lambda m: isinstance(m, WeightedMeasure))
    check_measure(measure, n_features)
    weights: Parameter = settings.feature_weights
    learn = isinstance(weights, str) and weights == "learned"
    if weights is None or learn:
        is_weighted = preset.weighted or (settings.pca and settings.preset is None)
        weights = "variance" if is_weighted and weights_of(measure) is None else None
    weights = _named("feature_weights", weights, {"variance": variances, "learned": None})
    # No candidate is spent on a constant. The default forest sees to that itself.
    is_default = isinstance(sampler, TableLayerwise) and not learn
    if weights is None and _is_auto(asked_measure) and not is_default and not settings.pca:
        weights = variances > 0
    if weights is not None:
        try:
            weights = weights_of(check_measure(for_features(Uniform(weights)), n_features))
        except ValueError as error:
            raise ValueError(f"feature_{error}") from None
        measure = with_weights(measure, weights)
    return Choices(measure=measure, sampler=check_sampler(sampler), holdout=holdout, learn=learn)


def _is_auto(setting: object) -> bool:
    """Say whether a setting is left to the estimator."""
    return isinstance(setting, str) and setting == "auto"


def _is_tuned(sampler: Sampler) -> bool:
    """Say whether it has gone beyond the plain samplers, whose forests are left as they grow."""
    return isinstance(sampler, Layerwise) and (sampler.n_offsets > 1 or sampler.n_guided > 0)
