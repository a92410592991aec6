"""Averaging the summaries of leaves over trees, and reading a prediction. In NumPy or JAX."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.residuals import ResidualQuantiles, label_floor
from jaxrtp._calibration.temperature import sharpen
from jaxrtp._models.forest.prediction.shrinkage import hierarchical_shrinkage
from jaxrtp._models.forest.trees import Calibration, Trees
from jaxrtp._numerics.arrays import contract, iota, take
from jaxrtp._numerics.backend import array_namespace, map_or_loop, on_host
from jaxrtp._numerics.types import AnyArray, Array, Scalar, required
from jaxrtp._process.likelihoods.base import LeafModel


class TreeSums(NamedTuple):
    """The leaf summaries of rows, added over the plain trees and over the guided ones."""

    summaries: Float[Array, "strengths 2 summary rows"]
    """For each strength of shrinkage."""
    n_trees: Float[Array, "2 rows"]

    def average(self, guided_share: Scalar) -> Float[Array, "strengths summary rows"]:
        """Return the weighted mean summaries; NaN for a row that no tree predicts."""
        weights = kind_weights(self.n_trees, guided_share)
        mean = (self.summaries * weights[None, :, None]).sum(1)
        return array_namespace(mean).where((self.n_trees.sum(0) > 0)[None, None], mean, np.nan)


class Visits(NamedTuple):
    """Where rows ended in some trees."""

    trees: Int[Array, "visits rows"]
    """-1 for none."""
    nodes: Int[Array, "visits rows"]
    """Numbered tree after tree."""


def sum_over_trees(
    forest: Trees, strengths: AnyArray, unit_weight: Float[Array, ""] | None, visits: Visits
) -> TreeSums:
    """Return the sums of the leaves that rows visited, at each strength of shrinkage."""
    xp, nodes = array_namespace(forest, visits), visits.nodes.ravel()
    is_guided = xp.zeros(forest.n_trees, bool) if forest.guided is None else forest.guided
    is_kind = take(is_guided, xp.maximum(visits.trees, 0))[None] == (iota(2, 0, 3, xp) == 1)
    kinds = (is_kind & (visits.trees >= 0)[None]).astype("float32")

    def summed(summary: Array) -> Array:
        return contract("str,ktr->ksr", summary.reshape(len(summary), *kinds.shape[1:]), kinds)

    if not on_host(strengths) or strengths.any():
        shrunken = hierarchical_shrinkage(forest, unit_weight, nodes)
        sums = map_or_loop(
            lambda strength: summed(forest.leaf_model.summary_without_votes(shrunken(strength))),
            xp.asarray(strengths),
        )
    else:
        stats = take(forest.node_stats.reshape(forest.node_cut.size, -1), nodes)
        sums = summed(forest.leaf_model.summary(stats.T))[None]
    return TreeSums(sums, kinds.sum(1))


def kind_weights(n_trees: Float[Array, "2 *rows"], guided_share: Scalar) -> Float[Array, "2 *rows"]:
    """Return the weight of a plain tree and of a guided one, given the number of each."""
    xp = array_namespace(n_trees, guided_share)
    share = xp.where(n_trees[0] == 0, 1, xp.where(n_trees[1] == 0, 0, guided_share))
    return xp.stack([1 - share, share]) / xp.maximum(n_trees, 1)


def stretch(means: Array, factor: Scalar, label_range: Float[Array, "3"]) -> Array:
    """Move predictions away from the median label, but not out of the range of the labels."""
    xp, (low, median, high) = array_namespace(means, factor, label_range), label_range
    moved = means + (factor - 1) * (means - median)
    return xp.clip(moved, xp.minimum(low, means), xp.maximum(high, means))


def base_rates_of(leaf_model: LeafModel) -> Float[Array, "classes"]:
    """Return the probabilities of the classes under the prior."""
    return leaf_model.likelihood.alpha / leaf_model.likelihood.alpha.sum()


def root_mean_square(values: Array) -> Float[Array, ""]:
    """Return the standard deviation about zero."""
    xp = array_namespace(values)
    return xp.sqrt(xp.square(values).mean())


def read_out(
    leaf_model: LeafModel, summary: Float[Array, "summary rows"], calibration: Calibration | None
) -> Predictive:
    """Return the predictions of a mean summary."""
    if leaf_model.n_classes:
        probabilities = leaf_model.estimate(summary)
        if calibration is None:
            return Predictive(
                probabilities=probabilities.T, predicted_class=leaf_model.point(summary)
            )
        sharpened = sharpen(
            probabilities, calibration.inverse_temperature, base_rates_of(leaf_model)
        )
        return Predictive.of_probabilities(sharpened.T)
    if calibration is None:
        return Predictive(mean=leaf_model.point(summary), std=leaf_model.std(summary))
    summary = leaf_model.without_outliers(summary)
    return Predictive(
        mean=stretch(
            leaf_model.point(summary), calibration.inverse_temperature, calibration.label_range
        ),
        std=leaf_model.std(summary) * root_mean_square(calibration.absolute_residuals),
    )


def residuals_of(calibration: Calibration | None) -> ResidualQuantiles:
    """Return the shape of a regression's errors."""
    if calibration is None:
        return ResidualQuantiles.gaussian()
    xp = array_namespace(calibration)
    return ResidualQuantiles(
        scale=xp.ones((), "float32"),
        quantiles=required(calibration.signed_residuals),
        floor=label_floor(calibration.label_range, xp.ones(3, "float32")),
    )
