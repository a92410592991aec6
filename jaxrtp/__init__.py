"""Random tessellation forests (Ge, Wang, Teh, Wang and Elliott, NeurIPS 2019) in JAX.

Names are imported on first use, so `import jaxrtp` loads neither JAX nor scikit-learn.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxrtp import _moved as _moved
from jaxrtp._runtime import forks as _forks  # noqa: F401  (it must see any later fork)
from jaxrtp._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxrtp._core.splits import random_splits as random_splits
    from jaxrtp._core.splits import splits_from as splits_from
    from jaxrtp._core.status import Status as Status
    from jaxrtp._estimators.classifier import (
        RandomTessellationForestClassifier as RandomTessellationForestClassifier,
    )
    from jaxrtp._estimators.comparison import compare as compare
    from jaxrtp._estimators.regressor import (
        RandomTessellationForestRegressor as RandomTessellationForestRegressor,
    )
    from jaxrtp._files.models import load as load
    from jaxrtp._files.models import save as save
    from jaxrtp._files.tables import read_table as read_table
    from jaxrtp._forest.defaults import table_options as table_options
    from jaxrtp._forest.evaluation import evaluate_splits as evaluate_splits
    from jaxrtp._forest.fitting import calibrate as calibrate
    from jaxrtp._forest.fitting import fit as fit
    from jaxrtp._forest.fitting import merge as merge
    from jaxrtp._forest.fitting import sample_prior as sample_prior
    from jaxrtp._forest.forest import Forest as Forest
    from jaxrtp._forest.importance import feature_importances as feature_importances
    from jaxrtp._forest.learning import learn_weights as learn_weights
    from jaxrtp._forest.prediction import apply as apply
    from jaxrtp._forest.prediction import predict as predict
    from jaxrtp._forest.prediction import predict_by_cuts as predict_by_cuts
    from jaxrtp._forest.prediction import predict_proba as predict_proba
    from jaxrtp._forest.prediction import predict_std as predict_std
    from jaxrtp._forest.rules import describe_tree as describe_tree
    from jaxrtp._forest.sampler import Cuts as Cuts
    from jaxrtp._forest.sampler import Sampler as Sampler
    from jaxrtp._forest.smc.sampler import SMC as SMC
    from jaxrtp._forest.tiled.layerwise import Layerwise as Layerwise
    from jaxrtp._forest.tiled.prior import Prior as Prior
    from jaxrtp._process.box import sample_box as sample_box
    from jaxrtp._process.likelihoods.base import Likelihood as Likelihood
    from jaxrtp._process.likelihoods.categorical import Categorical as Categorical
    from jaxrtp._process.likelihoods.gaussian import Gaussian as Gaussian
    from jaxrtp._process.measures.base import Measure as Measure
    from jaxrtp._process.measures.mixture import Mixture as Mixture
    from jaxrtp._process.measures.mondrian import Mondrian as Mondrian
    from jaxrtp._process.measures.sparse import Sparse as Sparse
    from jaxrtp._process.measures.uniform import Uniform as Uniform
    from jaxrtp._runtime.cache import enable_cache as enable_cache
    from jaxrtp._tables.components import fit_pca as fit_pca

_HOMES = {
    "_process.measures.base": ["Measure"],
    "_process.measures.uniform": ["Uniform"],
    "_process.measures.mondrian": ["Mondrian"],
    "_process.measures.sparse": ["Sparse"],
    "_process.measures.mixture": ["Mixture"],
    "_process.likelihoods.categorical": ["Categorical"],
    "_process.likelihoods.gaussian": ["Gaussian"],
    "_forest.smc.sampler": ["SMC"],
    "_forest.tiled.prior": ["Prior"],
    "_forest.tiled.layerwise": ["Layerwise"],
    "_process.likelihoods.base": ["Likelihood"],
    "_forest.sampler": ["Cuts", "Sampler"],
    "_runtime.cache": ["enable_cache"],
    "_forest.defaults": ["table_options"],
    "_forest.forest": ["Forest"],
    "_core.status": ["Status"],
    "_forest.fitting": ["calibrate", "fit", "merge", "sample_prior"],
    "_forest.prediction": [
        "apply",
        "predict",
        "predict_by_cuts",
        "predict_proba",
        "predict_std",
    ],
    "_forest.evaluation": ["evaluate_splits"],
    "_core.splits": ["random_splits", "splits_from"],
    "_tables.components": ["fit_pca"],
    "_process.box": ["sample_box"],
    "_forest.learning": ["learn_weights"],
    "_forest.importance": ["feature_importances"],
    "_forest.rules": ["describe_tree"],
    "_estimators.comparison": ["compare"],
    "_estimators.classifier": ["RandomTessellationForestClassifier"],
    "_estimators.regressor": ["RandomTessellationForestRegressor"],
    "_files.models": ["load", "save"],
    "_files.tables": ["read_table"],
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
