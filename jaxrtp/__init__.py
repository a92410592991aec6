"""Random tessellation forests (Ge, Wang, Teh, Wang and Elliott, NeurIPS 2019) in JAX.

Names are imported on first use, so `import jaxrtp` loads neither JAX nor scikit-learn.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxrtp._functions import forks as _forks  # noqa: F401  (it must see any later fork)
from jaxrtp._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxrtp._functions.cache import enable_cache as enable_cache
    from jaxrtp._functions.components import fit_pca as fit_pca
    from jaxrtp._functions.defaults import table_options as table_options
    from jaxrtp._functions.evaluation import evaluate_splits as evaluate_splits
    from jaxrtp._functions.fitting import calibrate as calibrate
    from jaxrtp._functions.fitting import fit as fit
    from jaxrtp._functions.fitting import merge as merge
    from jaxrtp._functions.fitting import sample_prior as sample_prior
    from jaxrtp._functions.importance import feature_importances as feature_importances
    from jaxrtp._functions.learning import learn_weights as learn_weights
    from jaxrtp._functions.prediction import apply as apply
    from jaxrtp._functions.prediction import predict as predict
    from jaxrtp._functions.prediction import predict_by_cuts as predict_by_cuts
    from jaxrtp._functions.prediction import predict_proba as predict_proba
    from jaxrtp._functions.prediction import predict_std as predict_std
    from jaxrtp._functions.regions import sample_box as sample_box
    from jaxrtp._functions.rules import describe_tree as describe_tree
    from jaxrtp._functions.splits import random_splits as random_splits
    from jaxrtp._functions.splits import splits_from as splits_from
    from jaxrtp._steps.forest import Forest as Forest
    from jaxrtp._steps.likelihoods.base import Likelihood as Likelihood
    from jaxrtp._steps.likelihoods.categorical import Categorical as Categorical
    from jaxrtp._steps.likelihoods.gaussian import Gaussian as Gaussian
    from jaxrtp._steps.measures.base import Measure as Measure
    from jaxrtp._steps.measures.mixture import Mixture as Mixture
    from jaxrtp._steps.measures.mondrian import Mondrian as Mondrian
    from jaxrtp._steps.measures.sparse import Sparse as Sparse
    from jaxrtp._steps.measures.uniform import Uniform as Uniform
    from jaxrtp._steps.samplers.base import Cuts as Cuts
    from jaxrtp._steps.samplers.base import Sampler as Sampler
    from jaxrtp._steps.samplers.smc.sampler import SMC as SMC
    from jaxrtp._steps.samplers.tiled.layerwise import Layerwise as Layerwise
    from jaxrtp._steps.samplers.tiled.prior import Prior as Prior
    from jaxrtp._steps.status import Status as Status
    from jaxrtp._tools.comparison import compare as compare
    from jaxrtp._tools.estimators.classifier import (
        RandomTessellationForestClassifier as RandomTessellationForestClassifier,
    )
    from jaxrtp._tools.estimators.regressor import (
        RandomTessellationForestRegressor as RandomTessellationForestRegressor,
    )
    from jaxrtp._tools.files.models import load as load
    from jaxrtp._tools.files.models import save as save
    from jaxrtp._tools.files.tables import read_table as read_table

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
    "_steps.likelihoods.base": ["Likelihood"],
    "_steps.samplers.base": ["Cuts", "Sampler"],
    "_functions.cache": ["enable_cache"],
    "_functions.defaults": ["table_options"],
    "_steps.forest": ["Forest"],
    "_steps.status": ["Status"],
    "_functions.fitting": ["calibrate", "fit", "merge", "sample_prior"],
    "_functions.prediction": [
        "apply",
        "predict",
        "predict_by_cuts",
        "predict_proba",
        "predict_std",
    ],
    "_functions.evaluation": ["evaluate_splits"],
    "_functions.splits": ["random_splits", "splits_from"],
    "_functions.components": ["fit_pca"],
    "_functions.regions": ["sample_box"],
    "_functions.learning": ["learn_weights"],
    "_functions.importance": ["feature_importances"],
    "_functions.rules": ["describe_tree"],
    "_tools.comparison": ["compare"],
    "_tools.estimators.classifier": ["RandomTessellationForestClassifier"],
    "_tools.estimators.regressor": ["RandomTessellationForestRegressor"],
    "_tools.files.models": ["load", "save"],
    "_tools.files.tables": ["read_table"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name in ("datasets", "plot"):
        return importlib.import_module(f"jaxrtp.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'jaxrtp' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxrtp.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__", "datasets", "plot"]
