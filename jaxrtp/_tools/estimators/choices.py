"""From an estimator's settings to a measure and a sampler, and to the features that they see."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxrtp._functions.components import Components, fit_pca
from jaxrtp._functions.fitting import check_sampler
from jaxrtp._steps.inputs import check_measure
from jaxrtp._steps.measures.base import Measure
from jaxrtp._steps.measures.mixture import Mixture
from jaxrtp._steps.measures.mondrian import Mondrian
from jaxrtp._steps.measures.sparse import Sparse
from jaxrtp._steps.measures.uniform import Uniform
from jaxrtp._steps.samplers.base import Sampler
from jaxrtp._steps.samplers.smc.sampler import SMC
from jaxrtp._steps.samplers.tiled.layerwise import Layerwise
from jaxrtp._steps.samplers.tiled.prior import Prior
from jaxrtp._tools.presets import PRESETS, Preset

MOST_SMC_ROWS = 64
MANY_FEATURES = 256
"""Among more features, a cell needs more candidates to meet a useful one."""

_MEASURES = {"uniform": Uniform(), "mondrian": Mondrian(), "sparse": Sparse(2)}
_SAMPLERS = {"smc": SMC(), "prior": Prior(), "layerwise": Layerwise()}


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map from a user's columns to a forest's features, in float64."""

    centre: np.ndarray  # (n_columns,)
    scale: np.ndarray  # (n_columns,)
    variances: np.ndarray  # (n_features,): as shares, before scaling
    components: Components | None  # if given, it takes the place of `centre` and `scale`

    @staticmethod
    def of(X: np.ndarray, pca: bool) -> "Scaling":
        if pca:
            components = fit_pca(X)
            return Scaling(components.mean, np.ones(X.shape[1]), components.weights, components)
        # Centred on a median, the other rows keep their detail in float32 beside an outlier.
        centre = np.median(X[:: len(X) // 10_000 + 1], axis=0)
        unit = np.maximum(X.max(0) - centre, centre - X.min(0))
        unit[unit == 0] = 1
        spread = unit * np.std((X - centre) / unit, axis=0)
        variances = np.square(spread / spread.max()) if spread.any() else np.ones_like(spread)
        return Scaling(centre, np.where(spread > 0, spread, 1), variances / variances.sum(), None)

    def transform(self, X: np.ndarray) -> np.ndarray:
        if self.components is not None:
            scaled = self.components.transform(X)
        else:
            scaled = X - self.centre
            scaled /= self.scale
        return np.clip(scaled, -1e30, 1e30, out=scaled).astype(np.float32)


class Choices(NamedTuple):
    measure: Measure
    sampler: Sampler
    learn: bool


def _named(name: str, value: Any, options: dict[str, Any]) -> Any:
    if isinstance(value, str) and value not in options:
        known = ", ".join(map(repr, options))
        raise ValueError(f"{name} is {value!r}, but the names it can take are {known}.")
    return options[value] if isinstance(value, str) else value


def choose(settings: Any, n_rows: int, variances: np.ndarray) -> Choices:
    """Resolve "auto" and a preset. A setting that is given outranks the preset's."""
    preset = _named("preset", settings.preset, PRESETS) or Preset("auto", "auto", False)
    if not isinstance(preset, Preset):
        raise TypeError(f"preset must be the name of one of the paper's forests, not {preset!r}.")

    def pick(name: str, auto: Any, options: dict[str, Any]) -> Any:
        value = getattr(settings, name)
        value = getattr(preset, name) if isinstance(value, str) and value == "auto" else value
        return _named(name, value, {"auto": auto, **options})

    n_features = len(variances)
    mixture = Mixture([Sparse(1), Sparse(2), Sparse(4)], [2.0, 1.0, 1.0])
    layerwise = Layerwise(32 if n_features <= MANY_FEATURES else 96)
    measure = pick("measure", Uniform() if settings.pca else mixture, _MEASURES)
    sampler = pick("sampler", SMC() if n_rows <= MOST_SMC_ROWS else layerwise, _SAMPLERS)
    check_measure(measure, n_features)

    weights = settings.feature_weights
    learn = isinstance(weights, str) and weights == "learned"
    if weights is None or learn:
        weighted = preset.weighted or (settings.pca and settings.preset is None)
        weights = "variance" if weighted and measure._given_weights() is None else None
    weights = _named("feature_weights", weights, {"variance": variances, "learned": None})
    if weights is not None:
        try:
            check_measure(Uniform(weights), n_features)
        except ValueError as error:
            raise ValueError(f"feature_{error}") from None
        measure = measure._with_weights(weights)
    return Choices(measure, check_sampler(sampler), learn)
