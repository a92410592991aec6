"""The stages of fitting a sum of tessellations: set up, start, boost, average, calibrate.

The first step and the last run in NumPy or JAX.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, Shaped

from jaxrtp._calibration.residuals import ResidualQuantiles, calibrate_std, label_floor
from jaxrtp._data.dataset import Dataset
from jaxrtp._data.folds import Folds, shuffle
from jaxrtp._data.screening import screen, strongest_first
from jaxrtp._data.warp import fit_warp
from jaxrtp._models.additive.additive import (
    MAX_DEPTH,
    Additive,
    Sizes,
    apply_link,
    depth_bucket,
    sum_trees,
)
from jaxrtp._models.additive.boosters import (
    MIN_VALIDATION_ROWS,
    BoostingConfig,
    BoostingData,
    FoldBooster,
    Stopping,
    boost_staged,
    boost_traced,
    slice_program,
    start_boosters,
)
from jaxrtp._models.additive.objectives import Labels, Objective, follows_shift
from jaxrtp._models.additive.rounds import Tree
from jaxrtp._models.additive.schedule import schedule_for
from jaxrtp._models.interface import Fit
from jaxrtp._models.losses import Loss
from jaxrtp._numerics.arrays import (
    along_axis,
    inverse_permutation,
    iota,
    matmul,
    pad_to,
    take,
    take_each,
)
from jaxrtp._numerics.backend import (
    array_namespace,
    fetch,
    on_host,
    stack_pytrees,
    to_32_bits,
)
from jaxrtp._numerics.buckets import class_bucket, feature_bucket, row_bucket
from jaxrtp._numerics.checks import as_float32, check_count, check_shape, require
from jaxrtp._numerics.gradients import without_fit_gradient
from jaxrtp._numerics.robust import effective_size, weighted_moments
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.status import Status, flag
from jaxrtp._numerics.tolerances import HUGE_ROOT, MIN_RELATIVE_STD, TINY
from jaxrtp._numerics.types import Array, Scalar, required
from jaxrtp._process.likelihoods.categorical import Categorical
from jaxrtp._process.likelihoods.gaussian import Gaussian
from jaxrtp._runtime.batching import map_batches
from jaxrtp._runtime.devices import is_accelerator, working_device
from jaxrtp._runtime.programs import Effort, program_on, run_on_device, run_where_stored

_MAX_FEATURES = 512
"""Of more, it reads those that go best with the label on their own."""

_MAX_LOW_EFFORT_ROWS = 1024
"""Starting and averaging make one pass over the rows, so on few they need not be fast."""

_ROUNDS_STEP = 500
"""The boosters have room for a multiple of so many rounds."""

_BOOSTING_STREAM = 2
"""The branch of a fit's seed for the rounds."""


class BoostingOptions(NamedTuple):
    """A caller's settings, as `fit_additive` describes them."""

    loss: Loss = Loss()
    offset: Shaped[Array, "rows"] | None = None
    n_rounds: int | None = None
    learning_rate: Scalar = 0.1
    depth: int | None = None
    directions: Float[np.ndarray, "features"] | None = None
    deadline: float = math.inf
    """On the monotonic clock. No slice of rounds but the first begins after it."""

    def checked(self) -> "BoostingOptions":
        """Return the options, or raise a ValueError that names a wrong one."""
        if self.depth is not None and check_count("depth", self.depth) > MAX_DEPTH:
            raise ValueError(f"depth must be at most {MAX_DEPTH}, not {self.depth}.")
        return self._replace(
            n_rounds=None if self.n_rounds is None else check_count("n_rounds", self.n_rounds),
            learning_rate=_check_learning_rate(self.learning_rate),
            depth=None if self.depth is None else int(self.depth),
        )


def _check_learning_rate(learning_rate: Scalar) -> Array:
    rate = as_float32(fetch(check_shape("learning_rate", learning_rate, (), "a scalar")))
    if on_host(rate):
        require("learning_rate", rate, (rate > 0) & (rate <= 1), "it must be above 0 and at most 1")
    return rate


def boost(seed: Seed, data: Dataset, folds: Folds, options: BoostingOptions) -> Fit[Additive]:
    """Fit the model to a data set, and predict the rows that a booster left out."""
    n_rows, objective = row_bucket(len(data.y)), Objective.of(options.loss, data.n_classes)
    schedule = schedule_for(n_rows)
    max_rounds, depth = options.n_rounds or schedule.n_rounds, options.depth or schedule.depth
    sizes = Sizes(
        n_features=data.X.shape[1],
        n_columns=min(data.X.shape[1], _MAX_FEATURES),
        capacity=max_rounds * schedule.n_boosters,
        depth=depth,
        n_scores=objective.n_scores,
    )
    status = options.loss.status(data.y, data.weight > 0)
    counts = np.array([max_rounds, depth], "int32")
    rate = to_32_bits(options.learning_rate)
    arrays = without_fit_gradient(
        (seed, data, folds, options.offset, rate, counts, status, options.directions)
    )
    device, data = working_device(data.X, arrays), arrays[1]
    config = BoostingConfig(
        objective=_with_padded_classes(objective),
        max_rounds=_ROUNDS_STEP * math.ceil(max_rounds / _ROUNDS_STEP),
        max_depth=depth_bucket(depth),
        n_boosters=schedule.n_boosters,
        n_cutting_rows=schedule.n_cutting_rows,
        n_tail_rows=math.ceil(schedule.n_boosters * schedule.fold_share * n_rows) + 1,
        accelerator=is_accelerator(device),
    )
    problem, new_index = run_where_stored(_set_up, (config, schedule.fold_share), device, *arrays)

    effort = Effort.LOW if n_rows <= _MAX_LOW_EFFORT_ROWS else Effort.USUAL
    if device is None:
        problem, boosters = run_on_device(_start, (config,), None, problem)
        boosters, n_rounds = boost_traced(config, problem.data, boosters, problem.stopping)
    else:
        started, states = program_on(_start, (config,), device, problem, effort=effort).results
        slice_program(config, started.data, states, device)
        program_on(_average, (config,), device, started, states, np.int32(0), effort=effort)
        problem, boosters = run_on_device(_start, (config,), device, problem, effort=effort)
        boosters, n_rounds = boost_staged(
            config, problem.data, boosters, problem.stopping, device, options.deadline
        )
    fit = run_on_device(_average, (config,), device, problem, boosters, n_rounds, effort=effort)
    fit = fetch(fit) if on_host(data) else fit
    return run_where_stored(_finish, (sizes,), device, fit, new_index, data._replace(groups=None))


def _with_padded_classes(objective: Objective) -> Objective:
    """Add classes that no row has, so that fits share programs. A user's loss must not see any."""
    n_classes = max(class_bucket(objective.n_scores), 4)  # a CPU adds four faster than three
    is_padded = objective.name == "classes" and objective.n_scores > 1
    return Objective.of(Loss(), n_classes) if is_padded else objective


class _Problem(NamedTuple):
    """The boosters' data, and what turns their trees into a model."""

    data: BoostingData
    model: Additive
    """With no trees yet. Its base is the origin of the scores, until `_start` adds a constant."""
    score_unit: Float[Array, ""]
    stopping: Stopping
    constant: Float[Array, "scores"] | None = None
    """The boosters' first score."""


def _set_up(
    config: BoostingConfig,
    fold_share: float,
    seed: Seed,
    data: Dataset,
    folds: Folds,
    offset: Array | None,
    learning_rate: Array,
    rounds_and_depth: Int[Array, "2"],
    status: Array,
    directions: Float[Array, "features"] | None,
) -> tuple[_Problem, Int[Array, "padded"]]:
    """Shuffle, screen, scale and pad, in NumPy or JAX. Also return where each row has gone."""
    xp = array_namespace(seed, data, offset, learning_rate)
    offset = xp.where(data.mask, 0 * data.y if offset is None else offset.astype("float32"), 0)
    is_valid = xp.isfinite(offset).all() & (learning_rate > 0) & (learning_rate <= 1)
    rows = shuffle(data.with_status(status | flag(~is_valid, Status.BAD_PARAMETERS)), folds)
    data, is_used = rows.data, rows.data.weight > 0
    offset = xp.where(
        is_used, take(pad_to(offset, len(data.y)), inverse_permutation(rows.new_index)), 0
    )
    columns, X = iota(data.X.shape[1], xp=xp), data.X
    if len(columns) > _MAX_FEATURES:
        columns = strongest_first(screen(data, rows.is_validation))[:_MAX_FEATURES]
        X = X[:, columns]
    width = feature_bucket(len(columns))
    directions = None if directions is None else pad_to(take(directions, columns), width)
    warp = fit_warp(X, is_used).resized(width)
    X = pad_to(X, width, 1)
    columns = pad_to(columns, width)

    fold = (rows.position / fold_share).astype("int32")
    fold = xp.where(is_used & (fold < config.n_boosters), fold, -1)
    validation_weight = xp.where(fold >= 0, data.effective_weight, 0)
    labels, origin, unit, label_std = _scaled_labels(config.objective, data, offset)
    zero = xp.zeros((), "int32")
    residuals = ResidualQuantiles.gaussian(label_floor(data.y, data.weight))
    model = Additive(
        columns=columns,
        warp=warp,
        trees=Tree(zero, zero, zero),
        n_trees=zero,
        n_rounds=zero,
        base=origin,
        gains=xp.zeros(len(columns), "float32"),
        residuals=residuals._replace(scale=label_std),  # it stands if no row is left out
        likelihood=Categorical(config.objective.n_classes)
        if config.objective.n_classes
        else Gaussian(),
        status=data.status,
        n_features=width,
        link=config.objective.link,
        variance_power=config.objective.parameter if config.objective.link == "exp" else 1.0,
    )
    boosting_data = BoostingData(
        columns=X.T,
        labels=labels,
        weight=data.relative_weight,
        validation_weight=validation_weight,
        fold=fold,
        variances=xp.zeros(width, "float32"),  # until the rows are warped
        learning_rate=learning_rate.astype("float32"),
        depth=rounds_and_depth[1],
        seed=seed.fold(_BOOSTING_STREAM),
        directions=directions,
    )
    stopping = Stopping(xp.round(effective_size(validation_weight)), n_rounds=rounds_and_depth[0])
    problem = _Problem(data=boosting_data, model=model, score_unit=unit, stopping=stopping)
    return problem, rows.new_index


def _scaled_labels(
    objective: Objective, data: Dataset, offset: Array
) -> tuple[Labels, Array, Array, Array]:
    """Return the labels to boost on, the origin and the unit of the scores, and a first std."""
    xp = array_namespace(data, offset)
    zero = xp.zeros((), "float32")
    one = xp.ones((), "float32")
    y = data.y
    if objective.n_classes:
        return Labels.plain(y)._replace(offset=offset), zero, one, one
    mean, std = weighted_moments(y, data.effective_weight)
    std = xp.maximum(std, MIN_RELATIVE_STD * abs(mean) + TINY)
    if objective.name == "user":
        return Labels(y=y, offset=offset, step_unit=std), mean, one, std
    if objective.name == "tweedie":
        # In units of the Poisson dispersion, a typical row's variance is its mean at any power.
        unit, power = xp.where(mean > 0, mean, 1), objective.parameter
        varies = std > 2 * MIN_RELATIVE_STD * mean + TINY
        dispersion = xp.where(varies, std / xp.maximum(mean, TINY) * std, unit)
        y = xp.minimum(y / dispersion, HUGE_ROOT)
        labels = Labels(y=y, offset=offset, step_unit=unit / dispersion)
        return labels, xp.log(dispersion), one, xp.sqrt(dispersion) * unit ** ((1 - power) / 2)
    with np.errstate(over="ignore"):
        y = xp.clip((y - mean) / std, -HUGE_ROOT, HUGE_ROOT)
    return Labels(y=y, offset=offset / std, step_unit=one), mean, std, std


def _start(config: BoostingConfig, problem: _Problem) -> tuple[_Problem, list[FoldBooster]]:
    """Warp the rows, and find the best constant."""
    data, origin, labels = problem.data, problem.model.base, problem.data.labels
    if config.objective.name == "user" and not config.objective.n_classes:
        # If the loss allows it, centre the labels, so that float32 keeps small steps. Otherwise the
        # scores may be in the labels' units or be logarithms, and the search must reach both.
        follows = follows_shift(
            config.objective, jnp.where(data.weight > 0, labels.y, origin), origin
        )
        origin, unit = jnp.where(follows, origin, 0), labels.step_unit
        labels = labels._replace(
            y=labels.y - origin, step_unit=jnp.where(follows, unit, jnp.sqrt(unit))
        )
    warp = problem.model.warp
    Z = warp(data.columns.T)
    is_used = (data.weight > 0).astype("float32")
    variances = jnp.where(warp.inverse_std > 0, jnp.square(weighted_moments(Z, is_used)[1]), 0)
    data = data._replace(columns=Z.T, labels=labels, variances=variances)
    base = config.objective.best_constant(labels, data.weight)
    model = replace(problem.model, base=origin + problem.score_unit * base)
    return problem._replace(data=data, model=model, constant=base), start_boosters(
        config, data, base
    )


def _average(
    config: BoostingConfig, problem: _Problem, boosters: list[FoldBooster], n_rounds: Int[Array, ""]
) -> Fit[Additive]:
    """Return the mean of the boosters' first rounds, and each one's predictions of its fold."""
    data, tail = problem.data, slice(-config.n_tail_rows, None)
    trees = stack_pytrees([b.trees for b in boosters])
    is_kept = iota(config.max_rounds) < n_rounds
    trees = jax.tree.map(lambda a: jnp.where(along_axis(is_kept, a, 1), a, 0), trees)
    by_booster = lax.map(lambda trees: _sums(config, trees, n_rounds, data.columns[:, tail]), trees)
    sums = take(by_booster, jnp.maximum(data.fold[tail], 0), iota(by_booster.shape[1]))
    sums = jnp.pad(sums, ((len(data.weight) - len(sums), 0), (0, 0))) + data.labels.offset[:, None]

    trees = trees._replace(values=trees.values * problem.score_unit / len(boosters))
    model = replace(
        problem.model,
        trees=jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(-1, *a.shape[2:]), trees),
        n_trees=n_rounds * len(boosters),
        n_rounds=n_rounds,
        gains=jnp.stack([booster.gains for booster in boosters]).sum(0),
    )
    model = replace(model, base=model.base + _last_shift(config, problem, model, sums))
    held_out = apply_link(model, model.base[None] + problem.score_unit * sums)
    return Fit(model, held_out.only_where(data.fold >= 0))


def _sums(
    config: BoostingConfig, trees: Tree, n_trees: Array, columns: Float[Array, "features rows"]
) -> Float[Array, "rows scores"]:
    """Add the trees' values, for as many rows at a time as suit the device."""
    size = 2**15 if config.accelerator else 2**9
    return map_batches(
        lambda _, Z: sum_trees(trees, n_trees, Z, config.accelerator), size, columns.T
    )


def _last_shift(
    config: BoostingConfig,
    problem: _Problem,
    model: Additive,
    held_out_sums: Float[Array, "rows scores"],
) -> Scalar:
    """Return what the base must change by, so that it is the best constant again."""
    data, labels, constant = problem.data, problem.data.labels, required(problem.constant)[0]
    objective = config.objective
    if objective.name == "tweedie":  # so that the means add up to the labels
        sums = _sums(config, model.trees, model.n_trees, data.columns)
        scores = constant + labels.offset + sums[:, 0]
        observed, predicted = (matmul(data.weight, a) for a in (labels.y, jnp.exp(scores)))
        return jnp.where(observed > 0, jnp.log(observed / predicted), 0)
    if objective.is_searched and not objective.n_classes:
        # A fit draws its own rows closer, which would pull a quantile towards the median.
        rest = labels._replace(offset=constant + held_out_sums[:, 0])
        shift = problem.score_unit * objective.best_constant(rest, data.validation_weight)
        return jnp.where(problem.stopping.n_validation_rows < MIN_VALIDATION_ROWS, 0, shift)
    return 0


def _finish(
    sizes: Sizes, fit: Fit[Additive], new_index: Int[Array, "padded"], data: Dataset
) -> Fit[Additive]:
    """Drop the padding, and calibrate."""
    held_out = take_each(fit.held_out, new_index[: len(data.y)])
    model = replace(fit.model.resized(sizes), likelihood=required(data.likelihood))
    if data.n_classes:
        return Fit(model, held_out.of_first_classes(data.n_classes))
    residuals, held_out = calibrate_std(held_out, data)
    residuals = residuals._replace(scale=residuals.scale * model.residuals.scale)
    return Fit(replace(model, residuals=residuals), held_out)
