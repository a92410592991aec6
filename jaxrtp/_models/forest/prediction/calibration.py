"""What held-out rows choose, and how those choices make a prediction.

In turn they choose the weight of the guided trees against the plain ones, how much the leaves
borrow, and how much to sharpen the mean of the trees, which is too cautious. For numbers they also
give the quantiles of the errors. Few rows choose badly, so each choice starts from a prior.
"""

import statistics
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxrtp._calibration.residuals import LEVELS, Misses, floor_of
from jaxrtp._models.forest.forest import Calibration, Forest
from jaxrtp._models.forest.prediction.shrinkage import hierarchical_shrinkage
from jaxrtp._numerics.arrays import along_axis, contract, iota, take
from jaxrtp._numerics.backend import array_namespace, map_or_loop, on_host
from jaxrtp._numerics.robust import capped, median_and_clip_radius, quantiles
from jaxrtp._process.likelihoods.base import LeafModel, leaf_model_of

STRENGTHS = np.array([0, 2, 5, 15, 50, 150], np.float32)
_POWERS = np.array([0, 0.1, 0.25, 0.4, 0.6, 0.8, 1, 1.2, 1.4, 1.7, 2, 2.5, 3, 4], np.float32)
_STRETCHES = np.array([1, 1.02, 1.04, 1.07, 1.1, 1.15, 1.2, 1.3], np.float32)
_USUAL_SHARE, _SHARE_SPREAD = 0.75, 0.2
_MOST_BORROWED_STATS = 2**26
_SPARSE_SHARE = 0.7
_LEAST_ROWS = 10
LEAST_INTERVAL_ROWS = 30


class Sums(NamedTuple):
    """Summaries of rows, added over the plain trees and over the guided ones."""

    summaries: Array  # (n_strengths, 2, ·, n_rows)
    n_trees: Array  # (2, n_rows)


def strengths_for(forest: Forest) -> np.ndarray:
    """A forest too large to copy a few times does not borrow."""
    return STRENGTHS if forest.node_stats.size <= _MOST_BORROWED_STATS else STRENGTHS[:1]


def add_up(forest: Forest, strengths: Any, *visits: tuple[Array, Array]) -> list[Sums]:
    """Each visit is (·, n_rows) trees, with -1 for none, and the nodes that the rows reach."""
    assert forest.likelihood is not None
    xp, leaves = array_namespace(forest, visits), leaf_model_of(forest.likelihood)
    guided = xp.zeros(forest.n_trees, bool) if forest.guided is None else forest.guided

    def kinds_of(trees: Array) -> Array:
        own = take(guided, xp.maximum(trees, 0))[None] == (iota(2, 0, 3, xp) == 1)
        return (own & (trees >= 0)[None]).astype("float32")

    def summed(stats: Array) -> list[Array]:
        found = xp.split(leaves.summary(stats), np.cumsum([at.size for _, at in visits])[:-1], 1)
        return [
            contract("str,ktr->ksr", own.reshape(len(own), *kind.shape[1:]), kind)
            for own, kind in zip(found, kinds, strict=True)
        ]

    kinds, nodes = [kinds_of(t) for t, _ in visits], xp.concatenate([n.ravel() for _, n in visits])
    if not on_host(strengths) or strengths.any():
        borrowed = hierarchical_shrinkage(forest)
        summaries = map_or_loop(lambda own: summed(borrowed(own, nodes)), xp.asarray(strengths))
    else:
        stats = take(forest.node_stats.reshape(forest.node_cut.size, -1), nodes)
        summaries = [s[None] for s in summed(stats.T)]
    return [Sums(summary, kind.sum(1)) for summary, kind in zip(summaries, kinds, strict=True)]


def blended(sums: Sums, guided_share: Array) -> Array:
    """Return (n_strengths, ·, n_rows) mean summaries; NaN for a row that no tree predicts."""
    xp = array_namespace(sums, guided_share)
    weights = kind_weights(sums.n_trees, guided_share)
    summary = (sums.summaries * weights[None, :, None]).sum(1)
    return xp.where((sums.n_trees.sum(0) > 0)[None, None], summary, np.nan)


def kind_weights(n_trees: Array, guided_share: Array) -> Array:
    """Return the weight of a plain tree and of a guided one, given (2, ·) numbers of them."""
    xp = array_namespace(n_trees, guided_share)
    share = xp.where(n_trees[0] == 0, 1, xp.where(n_trees[1] == 0, 0, guided_share))
    return xp.stack([1 - share, share]) / xp.maximum(n_trees, 1)


def choose_calibration(
    leaves: LeafModel, sums: Sums, y: Array, weight: Array, n_trees: Any
) -> Calibration:
    """`sums` are of held-out rows, and `weight` is 0 for a row with no label."""
    xp = array_namespace(sums, y, weight)
    weight = capped(xp.where(sums.n_trees.sum(0) > 0, weight, 0))
    # If light rows counted for nothing, the best choice could be to ignore a whole class.
    weight = xp.where(weight > 0, xp.maximum(weight, 0.1), 0)
    target = xp.where(weight[None] > 0, leaves.target(y), 0)
    enough = (weight > 0).sum() >= _LEAST_ROWS
    share = xp.where(enough, _guided_share(leaves, sums, target, weight), 0.5).astype("float32")
    summaries = xp.where(weight[None, None] > 0, blended(sums, share), 1)
    summaries = leaves.steadied(summaries.swapaxes(0, 1))  # (·, n_strengths, n_rows)
    find = _strength_and_stretch if leaves.n_classes is None else _strength_and_power
    labels = xp.zeros(0, "float32") if leaves.n_classes else _label_range(y, weight)
    strength, power = find(leaves, summaries, target, weight, labels)
    strength, power = xp.where(enough, strength, 0), xp.where(enough, power, 1)
    found = Calibration(share, take(STRENGTHS, strength), power, labels, labels)  # type: ignore[arg-type]
    if leaves.n_classes:
        return found
    summary = take(summaries.swapaxes(0, 1), strength)
    miss = y - stretched(leaves.point(summary), power, labels)
    errors = error_quantiles(miss, leaves.uncertainty(summary), weight > 0)
    excess = power**2 * _excess_variance(sums, share, summary, weight > 0, n_trees)
    kept = xp.maximum(1 - excess / error_scale(errors) ** 2, 0.5)
    is_measured = (weight > 0).sum() >= LEAST_INTERVAL_ROWS
    skewed = Misses.of(miss, leaves.uncertainty(summary), weight > 0, 0).shape
    return found._replace(errors=errors * xp.where(is_measured, xp.sqrt(kept), 1), skewed=skewed)


def misses_of(forest: Forest) -> Misses:
    """Return the shape of a regression's errors. A forest of 1.1 knows only their sizes."""
    if (own := forest.calibration) is None:
        return Misses.gaussian()
    xp = array_namespace(own)
    shape = Misses.of_sizes(own.errors).shape if own.skewed is None else own.skewed
    return Misses(xp.float32(1), shape, floor_of(own.labels, xp.ones(3, bool)))


def _excess_variance(sums: Sums, share: Array, summary: Array, counted: Array, n_trees: Any) -> Any:
    """Return what a row's few held-out trees add to its squared error, in squared spreads."""
    xp, (mean, second, square) = array_namespace(sums, share, summary), summary
    of_mean = (sums.n_trees * kind_weights(sums.n_trees, share) ** 2).sum(0)
    between = xp.clip((square - mean**2) / xp.maximum(second - mean**2, 1e-30), 0, 1)
    missing = 1 - sums.n_trees.sum(0) / xp.asarray(n_trees, "float32")
    excess = between * of_mean / xp.maximum(1 - of_mean, 0.5) * missing
    return xp.where(counted, excess, 0).sum() / xp.maximum(counted.sum(dtype="float32"), 1)


def _label_range(y: Array, weight: Array) -> Array:
    """Return the least label, the median and the greatest."""
    return quantiles(y, weight > 0, np.array([0, 0.5, 1], np.float32))


def stretched(means: Array, factor: Array, labels: Array) -> Array:
    """Move predictions away from the median label, but not out of the range of the labels."""
    xp, (low, middle, high) = array_namespace(means, factor, labels), labels
    moved = means + (factor - 1) * (means - middle)
    return xp.clip(moved, xp.minimum(low, means), xp.maximum(high, means))


def _strength_and_stretch(
    leaves: LeafModel, summaries: Array, target: Array, weight: Array, labels: Array
) -> tuple[Array, Array]:
    """Minimise the squared errors, up to a size that they seldom reach."""
    xp, means = array_namespace(summaries, target, weight), leaves.estimate(summaries)[0]
    limit = 4 * quantiles(abs(means[0] - target[0]), weight > 0, 0.75) + 1e-20
    # If most labels are one value, as claims are zero, the mean is all in the rare others.
    middle, reach = median_and_clip_radius(target[0], weight > 0)
    is_sparse = (
        weight * (target[0] == middle).astype("float32")
    ).sum() > _SPARSE_SHARE * weight.sum()
    limit = xp.where(is_sparse, xp.maximum(limit, reach), limit)

    def loss(factor: Array) -> Array:
        miss = stretched(means, factor, leaves.target(labels)[0]) - target
        return (xp.minimum(abs(miss) / limit, 1) ** 2 * weight[None]).sum(1)

    strength, factor = _least(loss, _STRETCHES, xp)
    wanted = (weight * xp.clip(target[0] - middle, -reach, reach)).sum()
    found = (weight * (take(means, strength) - middle)).sum()
    unbiased = xp.clip(wanted * found / (found * found + 1e-30), 0.5, 1.5)
    is_one_sided = (labels[0] == labels[1]) | (labels[1] == labels[2])
    return strength, xp.where(is_sparse & is_one_sided, unbiased, factor)


def _least(loss: Any, values: np.ndarray, xp: Any) -> tuple[Array, Array]:
    """Return the best strength's place and the best value. `loss(value)` tries all strengths."""
    losses = map_or_loop(loss, xp.asarray(values))
    best = losses.argmin().astype("int32")
    return best % losses.shape[1], take(values, best // losses.shape[1])  # type: ignore[arg-type]


def _guided_share(leaves: LeafModel, sums: Sums, target: Array, weight: Array) -> Array:
    """Find the share of least squared error, and move it further from a half.

    A row's few held-out trees are noisier than the forest, which favours an even mixture. The
    result moves from the usual share by as much as its standard error allows.
    """
    xp = array_namespace(sums, target, weight)
    means = sums.summaries[0] / xp.maximum(sums.n_trees, 1)[:, None]
    plain, guided = (leaves.estimate(leaves.steadied(mean)) for mean in means)
    weight = xp.where(sums.n_trees.min(0) > 0, weight, 0)
    gap, miss = guided - plain, target - (guided + plain) / 2
    if leaves.n_classes is None:  # a wild label must not decide
        size = xp.maximum(abs(gap), abs(miss))[0]
        limit = 4 * quantiles(size, weight > 0, 0.75) + 1e-20
        gap, miss = (values / xp.maximum(size, limit)[None] for values in (gap, miss))
    pull, size = weight * (gap * miss).sum(0), weight * (gap * gap).sum(0)
    total = size.sum() + 1e-15
    slope = pull.sum() / total
    trust = 1 / (1 + xp.square((pull - slope * size) / total / _SHARE_SPREAD).sum())
    return xp.clip(_USUAL_SHARE + trust * (0.5 + 2 * slope - _USUAL_SHARE), 0, 1)


def _strength_and_power(
    leaves: LeafModel, summaries: Array, target: Array, weight: Array, _: Array
) -> tuple[Array, Array]:
    """Minimise the log loss, as if half a label were random. A change must gain a nat or two."""
    xp, chances = array_namespace(summaries, target, weight), leaves.estimate(summaries)
    doubt, price = 0.5 / (weight.sum() + 2), np.log1p(STRENGTHS[: chances.shape[1]]) / 2

    def loss(power: Array) -> Array:
        own = (sharpened(leaves, chances, power) * target[:, None]).sum(0)
        return price + 1.5 * (power - 1) ** 2 - (xp.log(own + doubt) * weight[None]).sum(1)

    return _least(loss, _POWERS, xp)


def sharpened(leaves: LeafModel, chances: Array, power: Array) -> Array:
    """Raise (n_classes, ...) probabilities to a power. Towards 0 they fall back on the prior's."""
    xp, alpha = array_namespace(chances, power), leaves.likelihood.alpha
    prior = along_axis(xp.maximum(alpha / alpha.sum(), 1e-30), chances, 0)
    logs = power * xp.log(xp.maximum(chances, 1e-30))
    logs += xp.maximum(1 - power, 0) ** 2 * xp.log(prior)
    raised = xp.where(prior > 1e-30, xp.exp(logs - logs.max(0, keepdims=True)), 0)
    return raised / raised.sum(0, keepdims=True)


def error_quantiles(miss: Array, spread: Array, counted: Array) -> Array:
    """Return the quantiles of |miss| / spread on held-out rows.

    The spread of a forest's predictive tells easy rows from hard ones, but its size depends on the
    prior's guess of the noise. These set it from the data.
    """
    xp = array_namespace(miss, spread, counted)
    ratio = abs(miss) / xp.maximum(spread, 1e-37)
    found = quantiles(xp.minimum(ratio, 1e15), counted, LEVELS)
    found = xp.clip(found, 1e-15, 10 * found[450] + 1e-15)  # a few labels may be wild
    return xp.where(counted.sum() >= LEAST_INTERVAL_ROWS, found, GAUSSIAN_ERRORS)


GAUSSIAN_ERRORS = np.array(
    [statistics.NormalDist().inv_cdf((1 + p) / 2) for p in LEVELS.tolist()], np.float32
)


def error_scale(errors: Any) -> Any:
    xp = array_namespace(errors)
    return xp.sqrt(xp.square(errors).mean())


def read_out(
    leaves: LeafModel, summary: Array, calibration: Calibration | None
) -> tuple[Array, Array]:
    """Return the predictions of a mean summary, and the probabilities or standard deviations."""
    if calibration is None:
        return leaves.point(summary), leaves.uncertainty(summary)
    if leaves.n_classes is None:
        summary = leaves.steadied(summary)
        means = stretched(leaves.point(summary), calibration.power, calibration.labels)
        return means, leaves.uncertainty(summary) * error_scale(calibration.errors)
    xp = array_namespace(summary, calibration)
    chances = sharpened(leaves, leaves.estimate(summary), calibration.power)
    return xp.where(xp.isnan(summary[0]), -1, chances.argmax(0).astype("int32")), chances.T
