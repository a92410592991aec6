# The public names, for type checkers and for the lazy imports of __init__.py.

from ._data.split_masks import random_splits as random_splits
from ._data.split_masks import splits_from as splits_from
from ._estimators.classifiers import (
    RandomTessellationForestClassifier as RandomTessellationForestClassifier,
)
from ._estimators.classifiers import TessellationClassifier as TessellationClassifier
from ._estimators.comparison import compare as compare
from ._estimators.regressors import (
    RandomTessellationForestRegressor as RandomTessellationForestRegressor,
)
from ._estimators.regressors import TessellationRegressor as TessellationRegressor
from ._files.models import load as load
from ._files.models import save as save
from ._files.reading import read_table as read_table
from ._models.additive.additive import Additive as Additive
from ._models.additive.fitting import fit_additive as fit_additive
from ._models.bart.bart import Bart as Bart
from ._models.bart.fitting import fit_bart as fit_bart
from ._models.blend.blend import Blend as Blend
from ._models.blend.fitting import fit_blend as fit_blend
from ._models.forest.defaults import table_options as table_options
from ._models.forest.fitting import calibrate as calibrate
from ._models.forest.fitting import fit as fit
from ._models.forest.fitting import merge as merge
from ._models.forest.fitting import sample_prior as sample_prior
from ._models.forest.forest import Forest as Forest
from ._models.forest.growing.sampler import Cuts as Cuts
from ._models.forest.growing.sampler import Sampler as Sampler
from ._models.forest.inspection.leaves import apply as apply
from ._models.forest.inspection.leaves import predict_by_cuts as predict_by_cuts
from ._models.forest.inspection.rules import describe_tree as describe_tree
from ._models.forest.learning import learn_weights as learn_weights
from ._models.forest.smc.sampler import SMC as SMC
from ._models.forest.tiled.layerwise import Layerwise as Layerwise
from ._models.forest.tiled.prior import Prior as Prior
from ._models.limit.fitting import fit_limit as fit_limit
from ._models.limit.limit import Limit as Limit
from ._numerics.status import Status as Status
from ._process.box import sample_box as sample_box
from ._process.likelihoods.base import Likelihood as Likelihood
from ._process.likelihoods.categorical import Categorical as Categorical
from ._process.likelihoods.gaussian import Gaussian as Gaussian
from ._process.measures.base import Measure as Measure
from ._process.measures.mixture import Mixture as Mixture
from ._process.measures.mondrian import Mondrian as Mondrian
from ._process.measures.sparse import Sparse as Sparse
from ._process.measures.uniform import Uniform as Uniform
from ._runtime.cache import disable_cache as disable_cache
from ._runtime.cache import enable_cache as enable_cache
from ._tables.components import fit_pca as fit_pca
from ._verbs.evaluation import evaluate_splits as evaluate_splits
from ._verbs.posterior import sample_predictions as sample_predictions
from ._verbs.posterior import update as update
from ._verbs.prediction import feature_importances as feature_importances
from ._verbs.prediction import predict as predict
from ._verbs.prediction import predict_covariance as predict_covariance
from ._verbs.prediction import predict_proba as predict_proba
from ._verbs.prediction import predict_quantiles as predict_quantiles
from ._verbs.prediction import predict_std as predict_std
from ._verbs.serving import warm_up as warm_up
from ._version import __version__ as __version__
