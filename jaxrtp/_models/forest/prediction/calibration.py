"""What a forest's held-out rows choose. In NumPy or JAX.

In turn they choose the weight of the guided trees against the plain ones; the strength λ of
hierarchical shrinkage; and how much to sharpen the mean of the trees, which is too cautious. That
is a temperature for classes, and a stretch away from the median for numbers, which also get
residual quantiles. Few rows choose badly, so each choice starts from a prior.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxrtp._calibration.residuals import N_LEVELS, fit_residual_quantiles
from jaxrtp._calibration.temperature import fit_temperature
from jaxrtp._data.dataset import Dataset
from jaxrtp._models.forest.prediction.averaging import (
    TreeSums,
    base_rates_of,
    kind_weights,
    residuals_of,
    root_mean_square,
    stretch,
)
from jaxrtp._models.forest.trees import Calibration, Trees
from jaxrtp._numerics.arrays import matmul, take
from jaxrtp._numerics.backend import array_namespace, map_or_loop
from jaxrtp._numerics.robust import effective_size, quantiles, weighted_quantiles
from jaxrtp._numerics.tolerances import TINY, TINY_ROOT
from jaxrtp._numerics.types import AnyArray, Array, Scalar
from jaxrtp._numerics.validation import expect, expect_array, expect_floats
from jaxrtp._process.likelihoods.base import LeafModel

STRENGTHS = np.array([0, 2, 5, 15, 50, 150], np.float32)
"""The grid for λ, in typical rows."""

_STRENGTH_PENALTIES = np.log1p(STRENGTHS) / 2
"""In nats. Shrinkage must gain a nat or two."""

_MAX_SHRUNKEN_STATS = 2**26
"""A forest with more node statistics is too large to copy a few times, and is not shrunk."""

_STRETCHES = np.array([1, 1.02, 1.04, 1.07, 1.1, 1.15, 1.2, 1.3], np.float32)
"""The grid for the factor of the stretch."""

_KEEPING_STRETCHES = 0.5, 1.5
"""The bounds on the factor that keeps the total."""

_SHARE_PRIOR_MEAN, _SHARE_PRIOR_STD = 0.75, 0.2
"""Of the guided trees' weight. They are usually the better kind."""


_MIN_ROWS = 10
"""In effective rows. With fewer, the forest is left as it grew."""

_MIN_KEPT_VARIANCE = 0.5
"""The correction for predicting from few trees removes at most this share of the variance."""


def strengths_for(forest: Trees, unit_weight: Float[Array, ""] | None) -> AnyArray:
    """Return the values of λ to try, in the caller's unit of weight."""
    strengths = STRENGTHS if forest.node_stats.size <= _MAX_SHRUNKEN_STATS else STRENGTHS[:1]
    return strengths if unit_weight is None else strengths * unit_weight


def unit_weight_of(data: Dataset) -> Float[Array, ""] | None:
    """Return the weight of a typical row, or None if the rows have no weights."""
    return None if data.weight_scale is None else data.weight_scale.unit


def choose_calibration(
    leaf_model: LeafModel, held_out: TreeSums, data: Dataset, n_trees: Scalar
) -> tuple[Calibration, Int[Array, ""]]:
    """Return the calibration, and the index of its strength. The features are not read."""
    xp, unit_weight = array_namespace(held_out, data), unit_weight_of(data)
    weight = xp.where(held_out.n_trees.sum(0) > 0, data.effective_weight, 0)
    has_rows = xp.round(effective_size(weight)) >= _MIN_ROWS
    targets = xp.where(weight[None] > 0, leaf_model.target(data.y), 0)
    share = _guided_share(leaf_model, held_out, targets, weight)
    share = xp.where(has_rows, share, 0.5).astype("float32")

    summaries = xp.where(weight[None, None] > 0, held_out.average(share), 1)
    summaries = leaf_model.without_outliers(summaries.swapaxes(0, 1))  # (summary, strengths, rows)
    estimates = leaf_model.estimate(summaries)
    if leaf_model.n_classes:
        label_range = xp.zeros(0, "float32")
        base_rates = base_rates_of(leaf_model)
        powers, losses = fit_temperature(estimates, targets, weight, base_rates=base_rates)
        strength = (losses + _STRENGTH_PENALTIES[: len(losses)]).argmin().astype("int32")
        power = take(powers, strength)
    else:
        low, high = quantiles(data.y, weight > 0, np.array([0, 1], np.float32))
        label_range = xp.stack([low, weighted_quantiles(data.y, weight, 0.5), high])
        scaled_range = leaf_model.target(label_range)[0]
        precision = _relative_precision(leaf_model, summaries[:, 0], weight)
        strength, power = _strength_and_stretch(
            estimates[0], targets[0], weight, precision, scaled_range
        )
    strength, power = xp.where(has_rows, strength, 0), xp.where(has_rows, power, 1)
    calibration = Calibration(
        guided_share=share,
        shrinkage=take(STRENGTHS, strength) * (1 if unit_weight is None else unit_weight),
        inverse_temperature=power,
        label_range=label_range,
        absolute_residuals=label_range,
        unit_weight=unit_weight,
    )
    if leaf_model.n_classes:
        return calibration, strength

    summary = take(summaries.swapaxes(0, 1), strength)
    residual = data.y - stretch(leaf_model.point(summary), power, label_range)
    residuals = fit_residual_quantiles(residual, leaf_model.std(summary), weight, -np.inf)
    sizes = xp.maximum(residuals.sizes(), TINY_ROOT)
    scale = root_mean_square(sizes)
    signed = residuals.quantiles * residuals.scale / scale
    excess = power**2 * _excess_variance(held_out, share, summary, weight, n_trees) / scale**2
    sizes *= xp.sqrt(xp.where(has_rows, xp.maximum(1 - excess, _MIN_KEPT_VARIANCE), 1))
    return calibration._replace(absolute_residuals=sizes, signed_residuals=signed), strength


def _guided_share(
    leaf_model: LeafModel,
    held_out: TreeSums,
    targets: Float[Array, "targets rows"],
    weight: Float[Array, "rows"],
) -> Float[Array, ""]:
    """Find the guided trees' share by least squares, and double its distance from a half.

    A row's few held-out trees are noisier than the forest, which favours an even mixture. The
    result moves from the prior mean by as much as its standard error allows.
    """
    xp = array_namespace(held_out, targets, weight)
    means = held_out.summaries[0] / xp.maximum(held_out.n_trees, 1)[:, None]
    plain, guided = (leaf_model.estimate(leaf_model.without_outliers(mean)) for mean in means)
    weight = xp.where(held_out.n_trees.min(0) > 0, weight, 0)
    difference = guided - plain
    residual = targets - (guided + plain) / 2
    product, square = (weight * (difference * a).sum(0) for a in (residual, difference))
    total = square.sum() + TINY_ROOT
    coefficient = product.sum() / total
    trust = 1 / (1 + xp.square((product - coefficient * square) / total / _SHARE_PRIOR_STD).sum())
    return xp.clip(_SHARE_PRIOR_MEAN + trust * (0.5 + 2 * coefficient - _SHARE_PRIOR_MEAN), 0, 1)


def _relative_precision(
    leaf_model: LeafModel, summary: Float[Array, "summary rows"], weight: Float[Array, "rows"]
) -> Float[Array, "rows"]:
    """Return the weights of weighted least squares, so that the noisiest rows do not decide."""
    xp, std = array_namespace(summary, weight), leaf_model.std(summary)
    usual = weighted_quantiles(std, weight, 0.5) + TINY
    return xp.square(usual / xp.maximum(std, usual))


def _strength_and_stretch(
    means: Float[Array, "strengths rows"],
    y: Float[Array, "rows"],
    weight: Float[Array, "rows"],
    precision: Float[Array, "rows"],
    label_range: Float[Array, "3"],
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """Return the index of λ and the factor with the least squared error.

    The more the labels lie on one side of their median, as amounts do, the more a stretch changes
    the total. It then moves towards the factor that keeps the total.
    """
    xp, median = array_namespace(means, y, weight), label_range[1]

    def loss(factor: Array) -> Array:
        return matmul(xp.square(stretch(means, factor, label_range) - y[None]), weight * precision)

    best = map_or_loop(loss, xp.asarray(_STRETCHES)).argmin().astype("int32")
    strength, factor = best % len(means), take(_STRETCHES, best // len(means))

    observed, predicted = (matmul(a - median, weight) for a in (y, take(means, strength)))
    keeping = xp.clip(observed * predicted / (predicted**2 + TINY), *_KEEPING_STRETCHES)
    one_sidedness = xp.square(observed / (matmul(abs(y - median), weight) + TINY))
    return strength, factor + one_sidedness * (keeping - factor)


def _excess_variance(
    held_out: TreeSums,
    guided_share: Float[Array, ""],
    summary: Float[Array, "3 rows"],
    weight: Float[Array, "rows"],
    n_trees: Scalar,
) -> Float[Array, ""]:
    """Return what having few trees adds to a held-out squared error, in raw variances."""
    xp, (mean, second_moment, squared_mean) = array_namespace(held_out, summary), summary
    squared_weights = (held_out.n_trees * kind_weights(held_out.n_trees, guided_share) ** 2).sum(0)
    between_trees = (squared_mean - mean**2) / xp.maximum(second_moment - mean**2, TINY)
    unused_share = 1 - held_out.n_trees.sum(0) / xp.asarray(n_trees, "float32")
    of_mean = squared_weights / xp.maximum(1 - squared_weights, 0.5)
    excess = xp.clip(between_trees, 0, 1) * of_mean * unused_share
    return xp.where(weight > 0, weight * excess, 0).sum() / xp.maximum(weight.sum(), TINY)


def validate_calibration(calibration: Calibration, n_classes: int | None) -> None:
    """Raise a ValueError if a calibration from a file is inconsistent."""
    expect_floats(calibration, guided_share=(), shrinkage=(), inverse_temperature=())
    is_in_range = min(calibration[:3]) >= 0 and calibration.guided_share <= 1
    expect(is_in_range, "the calibration is out of range")
    expect_floats(
        calibration,
        label_range=(0 if n_classes else 3,),
        absolute_residuals=(0 if n_classes else N_LEVELS,),
    )
    expect(calibration.absolute_residuals >= 0, "an error is negative")
    if not n_classes:
        residuals_of(calibration).validate()
    if calibration.unit_weight is not None:
        expect(
            expect_array(calibration, "unit_weight", (), "f4") > 0, "unit_weight is not positive"
        )
