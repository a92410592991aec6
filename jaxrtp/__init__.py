"""Random tessellation forests (Ge, Wang, Teh, Wang and Elliott, NeurIPS 2019) in JAX.

Names are imported on first use, so `import jaxrtp` loads neither JAX nor scikit-learn.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"

if TYPE_CHECKING:
    from jaxrtp._api import *  # noqa: F403

_HOMES = {
    "_steps.measures.base": ["Measure"],
    "_steps.measures.uniform": ["Uniform"],
    "_steps.measures.mondrian": ["Mondrian"],
    "_steps.measures.sparse": ["Sparse"],
    "_steps.measures.mixture": ["Mixture"],
    "_steps.likelihoods.categorical": ["Categorical"],
    "_steps.likelihoods.gaussian": ["Gaussian"],
    "_steps.samplers.smc.sampler": ["SMC"],
    "_steps.samplers.tiled.prior": ["Prior"],
    "_steps.samplers.tiled.layerwise": ["Layerwise"],
    "_steps.forest": ["Forest"],
    "_steps.status": ["Status"],
    "_functions.fitting": ["fit", "merge", "sample_prior"],
    "_functions.prediction": ["apply", "predict", "predict_by_cuts", "predict_proba", "predict_std"],
    "_functions.evaluation": ["evaluate_splits"],
    "_functions.splits": ["random_splits", "splits_from"],
    "_functions.components": ["fit_pca"],
    "_functions.regions": ["sample_box"],
    "_functions.learning": ["learn_weights"],
    "_functions.inspection": ["describe_tree", "feature_importances"],
    "_tools.comparison": ["compare"],
    "_tools.estimators.classifier": ["RandomTessellationForestClassifier"],
    "_tools.estimators.regressor": ["RandomTessellationForestRegressor"],
    "_tools.files.models": ["load", "save"],
    "_tools.files.tables": ["read_table"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)  # noqa: PLE0605


def __getattr__(name: str) -> Any:
    if name in ("datasets", "plot"):
        return importlib.import_module(f"jaxrtp.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxrtp' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxrtp.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__", "datasets", "plot"]
