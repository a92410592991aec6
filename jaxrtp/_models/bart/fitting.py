"""Fitting BART: check the settings, set up the problem, and run the chains."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxrtp._calibration.residuals import ResidualQuantiles, label_floor
from jaxrtp._data.dataset import Dataset, prepare, require_built_in_likelihood
from jaxrtp._data.warp import fit_warp
from jaxrtp._data.wild import with_tame_labels
from jaxrtp._models.bart.bart import Bart
from jaxrtp._models.bart.chain import ChainData, Draw
from jaxrtp._models.bart.running import N_DRAWS, N_DROPPED, Continuation, run_chains
from jaxrtp._models.bart.slots import Bounds
from jaxrtp._numerics.arrays import iota, pad_to, take
from jaxrtp._numerics.backend import array_namespace, fetch, is_traced
from jaxrtp._numerics.buckets import feature_bucket
from jaxrtp._numerics.checks import check_count, check_seed
from jaxrtp._numerics.gradients import without_fit_gradient
from jaxrtp._numerics.robust import weighted_moments
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import MIN_RELATIVE_STD, TINY_ROOT
from jaxrtp._numerics.types import Array, ArrayLike, PRNGKey, required
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._process.measures.base import Measure, check_measure, is_built_in
from jaxrtp._process.measures.mixture import Mixture
from jaxrtp._process.measures.sparse import Sparse
from jaxrtp._runtime.devices import (
    to_default_device,
    working_device,
)
from jaxrtp._runtime.programs import run_where_stored
from jaxrtp._runtime.waiting import progress_bar
from jaxrtp._runtime.warning_filters import warn_caller

MEASURE = Mixture([Sparse(1), Sparse(2), Sparse(4)], [0.6, 0.24, 0.16])

_MAX_R_HAT = 1.2
"""Above this, the chains are said to disagree (Brooks and Gelman 1998)."""

_LATENT_VARIANCE = 6.0
"""The prior's guess for the scores of classes. For standardised numbers it is 1."""

_MIN_WIDTH = 5
"""The default measure holds its normals as sparse ones only if there is a feature to spare."""

_CHAIN_STREAM = 1
"""The branch of a fit's seed for the chains."""


class BartOptions(NamedTuple):
    """A caller's settings, as `fit_bart` describes them."""

    measure: Measure = MEASURE
    n_trees: int = 100
    n_chains: int = 4
    n_sweeps: int = 375

    def checked(self, n_features: int) -> "BartOptions":
        """Return the options, or raise an error that names a wrong one."""
        counts = (check_count(name, getattr(self, name)) for name in self._fields[1:])
        return BartOptions(check_measure(self.measure, n_features), *counts)


def fit_bart(
    key: PRNGKey,
    X: Shaped[ArrayLike, "rows features"],
    y: Shaped[ArrayLike, "rows"],
    *,
    likelihood: Likelihood,
    measure: Measure = MEASURE,
    censored: Bool[ArrayLike, "rows"] | None = None,
    mask: Bool[ArrayLike, "rows"] | None = None,
    sample_weight: Shaped[ArrayLike, "rows"] | None = None,
    groups: Shaped[ArrayLike, "rows"] | None = None,
    n_trees: int = BartOptions().n_trees,
    n_chains: int = BartOptions().n_chains,
    n_sweeps: int = BartOptions().n_sweeps,
    progress: bool = True,
) -> Bart:
    """Draw from the posterior of a sum of random tessellations. It works under `jit` and `vmap`.

    Outside a trace it warns if the chains disagree.

    Args:
        key: A JAX random key.
        X: (n_rows, n_features) rows in any units, taken as float32.
        y: (n_rows,) labels.
        likelihood: `Categorical(n_classes)` or `Gaussian()`. Their priors are not used.
        measure: The prior of the normals. The default mixes `Sparse` with 1, 2 and 4 axes. If it
            picks a few features and has no weights, their probabilities are learned.
        censored: (n_rows,) bool. True says that a number is only a lower bound.
        mask: (n_rows,) bool. False removes a row, which may then hold anything.
        sample_weight: (n_rows,) weights, of which only the ratios matter.
        groups: They change nothing, since no row is left out, and the rows count as independent.
        n_trees: The trees in the sum, each of up to four hyperplanes.
        n_chains: The chains, which share the cores or the devices.
        n_sweeps: The sweeps of each chain, rounded up to a multiple of 75. The first third is
            dropped, and 50 draws are kept of the rest.
        progress: Whether long work shows a bar, on a terminal or in a notebook.

    Returns:
        A `Bart`.

    Raises:
        ValueError: If a shape or a value is wrong. Under a trace, a value sets `status` instead.
        TypeError: If the likelihood is one of your own.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = jaxrtp.datasets.mondrian_cube(100)
        >>> bart = jaxrtp.fit_bart(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> jaxrtp.sample_predictions(jax.random.key(1), bart, X, 7).shape
        (7, 100, 2)
    """
    likelihood = require_built_in_likelihood(likelihood, "fit_bart")
    data = prepare(
        X, y, likelihood=likelihood, mask=mask, sample_weight=sample_weight, groups=groups
    )
    options = BartOptions(measure, n_trees, n_chains, n_sweeps).checked(data.X.shape[1])
    with progress_bar("Sampling", progress):
        model = sample_posterior(check_seed(key), with_tame_labels(data).censor(censored), options)
    return to_default_device(warn_if_unmixed(model), data.X)


def warn_if_unmixed(model: Bart) -> Bart:
    """Return the model, with a warning if its chains disagree."""
    if not is_traced(model) and (r_hat := float(fetch(model.r_hat))) > _MAX_R_HAT:
        warn_caller(
            f"BART's chains disagree: the median R-hat of a prediction is {r_hat:.1f}. Their "
            "draws still predict, but only roughly follow the posterior. Raise n_sweeps."
        )
    return model


def sample_posterior(seed: Seed, data: Dataset, options: BartOptions) -> Bart:
    """Run chains on a data set, from trees that do not cut."""
    arrays = without_fit_gradient((seed.fold(_CHAIN_STREAM), data, options.measure))
    device = working_device(data.X, arrays)
    model = run_where_stored(_set_up, (), device, *arrays, np.int32(options.n_sweeps))
    shape = options.n_chains, options.n_trees
    fields = run_chains(required(model.training), model.warp, None, shape, data, device)
    return replace(model, **fields)


def _set_up(seed: Seed, data: Dataset, measure: Measure, n_sweeps: Int[Array, ""]) -> Bart:
    """Shuffle, pad and scale, in NumPy or JAX. Return a model with unwarped rows and no draws."""
    xp, n_features = array_namespace(seed, data, measure), data.X.shape[1]
    data = data._replace(groups=None).padded()
    order = xp.lexsort((seed.split(len(data.y)).low, data.mask)).astype("int32")
    data = data.map_rows(lambda values: take(values, order))
    is_used, width = data.weight > 0, n_features
    width = feature_bucket(max(width, _MIN_WIDTH)) if is_built_in(measure) else width

    zero, n_classes = xp.zeros((), "float32"), data.n_classes or 0
    mean, std, base = zero, zero + 1, zero[None]
    if n_classes:
        base = xp.zeros(n_classes if n_classes > 2 else 1, "float32")
    else:
        mean, std = weighted_moments(data.y, data.effective_weight)
        std = xp.maximum(std, MIN_RELATIVE_STD * abs(mean) + TINY_ROOT)
    bounds = xp.zeros(width, "float32")
    problem = ChainData(
        columns=pad_to(data.X, width, 1).T,
        y=(data.y - mean) / std,
        weight=data.relative_weight,
        censored=xp.zeros(len(data.y), bool) if data.censored is None else data.censored,
        box=Bounds(bounds, bounds),
        base=base,
        score_variance=zero + (_LATENT_VARIANCE if n_classes else 1),
        measure=measure,
        is_real=iota(width, xp=xp) < n_features,
    )
    thinning = -(-n_sweeps // (N_DRAWS + N_DROPPED))
    return Bart(
        draws=cast(Draw, None),
        warp=fit_warp(data.X, is_used).resized(width),
        box=problem.box,
        base=base,
        label_mean=mean,
        label_std=std,
        residuals=ResidualQuantiles.gaussian(label_floor(data.y, data.weight)),
        r_hat=zero,
        ess=zero,
        likelihood=required(data.likelihood),
        status=data.status,
        n_features=n_features,
        training=Continuation(problem, seed, thinning, data.weight_scale),
    )
