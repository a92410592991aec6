"""Fitting BART: set up the problem, run the chains, and keep some of their draws."""

import functools
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float, Int, Shaped

from jaxrtp._calibration.residuals import ResidualQuantiles, label_floor
from jaxrtp._data.dataset import Dataset, prepare, require_built_in_likelihood
from jaxrtp._data.warp import Warp, fit_warp
from jaxrtp._data.wild import with_tame_labels
from jaxrtp._models.bart.bart import Bart, Continuation
from jaxrtp._models.bart.chain import Chain, ChainData, Draw, first_draw, start_chain, sweep
from jaxrtp._models.bart.convergence import split_diagnostics
from jaxrtp._models.bart.slots import Bounds
from jaxrtp._numerics.arrays import iota, matmul, pad_to, take
from jaxrtp._numerics.backend import array_namespace, fetch, is_traced, on_host
from jaxrtp._numerics.buckets import feature_bucket, row_bucket
from jaxrtp._numerics.checks import check_count, check_seed
from jaxrtp._numerics.gradients import without_fit_gradient
from jaxrtp._numerics.robust import quantiles, weighted_moments
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import MIN_RELATIVE_STD, TINY_ROOT
from jaxrtp._numerics.types import Array, ArrayLike, Device, PRNGKey, PyTree, required
from jaxrtp._process.likelihoods.base import Likelihood
from jaxrtp._process.measures.base import Measure, check_measure, is_built_in
from jaxrtp._process.measures.mixture import Mixture
from jaxrtp._process.measures.sparse import Sparse
from jaxrtp._runtime.devices import (
    default_devices,
    is_accelerator,
    n_cores,
    to_default_device,
    working_device,
)
from jaxrtp._runtime.programs import run_on_device, run_where_stored
from jaxrtp._runtime.waiting import in_threads, progress_bar
from jaxrtp._runtime.warning_filters import warn_caller

MEASURE = Mixture([Sparse(1), Sparse(2), Sparse(4)], [0.6, 0.24, 0.16])

N_DRAWS, _N_DROPPED = 50, 25
"""A chain is cut into so many runs of sweeps that end in a kept draw, after so many that do not."""

_MONITORED_ROWS = 32
"""The last training rows, in a random order, at whose predictions the chains are compared."""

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
            f"BART's chains disagree: the median R-hat of a prediction is {r_hat:.2f}. Their "
            "draws still predict, but only roughly follow the posterior. Raise n_sweeps."
        )
    return model


def sample_posterior(seed: Seed, data: Dataset, options: BartOptions) -> Bart:
    """Run chains on a data set, from trees that do not cut."""
    arrays = without_fit_gradient((seed.fold(_CHAIN_STREAM), data, options.measure))
    device = working_device(data.X, arrays)
    model = run_where_stored(_set_up, (), device, *arrays, np.int32(options.n_sweeps))
    return _run_chains(model, options.n_chains, options.n_trees, data, device)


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
    thinning = -(-n_sweeps // (N_DRAWS + _N_DROPPED))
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


def continue_chains(model: Bart, data: Dataset, device: Device | None) -> Bart:
    """Add rows to a model's, and sample as much again. The warp and the box stay as they are."""
    model = fetch(model) if on_host(data) and device is not None else model
    model = run_where_stored(_with_rows, (), device, model, without_fit_gradient(data))
    n_chains, _, n_trees, _ = model.draws.slots.shift.shape
    return _run_chains(model, n_chains, n_trees, data, device)


def _with_rows(model: Bart, data: Dataset) -> Bart:
    """Put new rows before the old ones, in NumPy or JAX. In NumPy, pad them afresh."""
    xp, training = array_namespace(model, data), required(model.training)
    old, scale = training.problem, training.weight_scale
    new = {
        "columns": pad_to(data.X, len(old.columns), 1).T,
        "y": (data.y - model.label_mean) / model.label_std,
        "weight": data.weight if scale is None else scale.relative(data.weight),
        "censored": xp.zeros(len(data.y), bool) if data.censored is None else data.censored,
    }
    rows = {name: xp.concatenate([values, getattr(old, name)], -1) for name, values in new.items()}
    if xp is np:
        is_used = rows["weight"] > 0
        size = row_bucket(int(is_used.sum()))
        rows = {k: pad_to(v[..., is_used][..., ::-1], size, -1)[..., ::-1] for k, v in rows.items()}
    floor = xp.minimum(model.residuals.floor, label_floor(data.y, data.weight))
    return replace(
        model,
        residuals=model.residuals._replace(floor=floor),
        status=model.status | data.status,
        training=training._replace(problem=old._replace(**rows), seed=training.seed.fold(0)),
    )


def _run_chains(
    model: Bart, n_chains: int, n_trees: int, data: Dataset, device: Device | None
) -> Bart:
    """Return the model with new draws. Its chains go on from its last draws, if it has any."""
    training, config = required(model.training), (bool(data.n_classes), is_accelerator(device))
    problem = run_on_device(
        _warped, (config[0], model.draws is None), device, model.warp, training.problem
    )
    last = jax.tree.map(lambda a: a[:, -1], model.draws)

    def start(chains: np.ndarray, device: Device | None) -> Chain:
        draws = jax.tree.map(lambda a: a[chains], last)
        return run_on_device(_start, (n_trees,), device, problem, training.seed, chains, draws)

    if device is None:
        chains = start(np.arange(n_chains, dtype="int32"), None)
        _, kept = lax.scan(
            lambda chains, _: _advance(*config, problem, training.thinning, chains),
            chains,
            length=_N_DROPPED + N_DRAWS,
        )
        kept = jax.tree.map(lambda a: a[_N_DROPPED:].swapaxes(0, 1), kept)
    else:
        # A CPU's cores take a chain each, and an accelerator all of its share.
        devices = default_devices(data.X)[:n_chains] if config[1] else n_chains * [device]
        shares = np.array_split(np.arange(n_chains, dtype="int32"), len(devices))
        advance = functools.partial(run_on_device, _advance, config)
        jobs = [(d, *jax.device_put((problem, training.thinning), d)) for d in devices]
        kept = _run_staged(advance, jobs, list(map(start, shares, devices)), config[1])

    draws, monitored = kept
    model = replace(model, draws=draws, box=problem.box, base=problem.base)
    model = replace(
        model,
        training=training._replace(
            problem=training.problem._replace(box=problem.box, base=problem.base)
        ),
    )
    is_used = training.problem.weight[-_MONITORED_ROWS:] > 0
    r_hat, ess = run_where_stored(_medians, (), device, monitored, is_used)
    model = replace(model, r_hat=r_hat, ess=ess)
    return fetch(model) if device is not None and on_host(data) else model


def _run_staged(
    advance: Callable[..., PyTree], jobs: list[tuple], chains: list[Chain], accelerator: bool
) -> PyTree:
    """Advance each job's chains a draw at a time, so that Ctrl-C and the bar get their turn."""

    def run(job: int, stop: threading.Event) -> PyTree:
        chains[job], kept = advance(*jobs[job], chains[job])
        return jax.device_get(kept)

    n_stages, n_threads = _N_DROPPED + N_DRAWS, len(jobs) if accelerator else n_cores()
    stages = [in_threads(run, range(len(jobs)), n_threads, (i, n_stages)) for i in range(n_stages)]
    by_job = (
        jax.tree.map(lambda *draws: np.stack(draws, 1), *job)
        for job in zip(*stages[_N_DROPPED:], strict=True)
    )
    return jax.tree.map(lambda *parts: np.concatenate(parts), *by_job)


def _warped(has_classes: bool, is_first: bool, warp: Warp, problem: ChainData) -> ChainData:
    """Warp the rows. For a first fit, also find their box, and the classes' first scores."""
    is_used, base = problem.weight > 0, problem.base
    columns = jnp.where(is_used[None], warp(problem.columns.T).T, 0)
    if not is_first:
        return problem._replace(columns=columns)
    inside = jnp.where(is_used[None], columns, columns[:, -1:])
    if has_classes:
        is_class = problem.y[:, None] == iota(max(2, len(base)), 1, 2).astype("float32")
        counts = 0.5 + matmul(problem.weight, is_class.astype("float32"))
        base = ndtri(counts / counts.sum())[-len(base) :]
    return problem._replace(columns=columns, box=Bounds(inside.min(1), inside.max(1)), base=base)


def _start(
    n_trees: int, problem: ChainData, seed: Seed, chains: Int[Array, "chains"], draws: Draw | None
) -> Chain:
    def start(chain: Array, draw: Draw | None) -> Chain:
        for_draw, for_chain = seed.fold(chain + 1).split_into((), ())
        return start_chain(for_chain, problem, draw or first_draw(n_trees, for_draw, problem))

    return jax.vmap(start)(jnp.asarray(chains), draws)


def _advance(
    has_classes: bool,
    accelerator: bool,
    problem: ChainData,
    n_sweeps: Int[Array, ""],
    chains: Chain,
) -> tuple[Chain, tuple[Draw, Float[Array, "chains monitored"]]]:
    """Sweep each chain. Also return its draw, and its predictions at a few rows."""

    def advance(chain: Chain) -> Chain:
        return lax.fori_loop(
            jnp.int32(0), n_sweeps, lambda _, c: sweep(has_classes, problem, c), chain
        )

    chains = jax.vmap(advance)(chains) if accelerator else lax.map(advance, chains)
    scores = chains.scores[:, -_MONITORED_ROWS:]
    if scores.shape[2] > 1:  # then only their differences matter
        scores -= scores.mean(2, keepdims=True)
    return chains, (chains.draw, scores[..., 0] + chains.draw.noise.moments()[0][:, None])


def _medians(
    monitored: Float[Array, "chains draws rows"], is_used: Bool[Array, "rows"]
) -> tuple[Array, Array]:
    r_hat, ess = (
        quantiles(a.astype("float32"), is_used, 0.5) for a in split_diagnostics(monitored)
    )
    return r_hat, ess
