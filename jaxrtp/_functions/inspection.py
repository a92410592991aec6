"""Reading a fitted forest: which features matter, and what a tree does."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrtp._steps.forest import Forest
from jaxrtp._steps.inputs import check_fitted
from jaxrtp._steps.likelihoods.categorical import Categorical
from jaxrtp._steps.status import check_count


def feature_importances(forest: Forest) -> np.ndarray:
    """Return each feature's share of the impurity that the cuts remove, as (n_features,).

    Impurity is the Gini index, or the variance, times the rows. A cut's gain is shared in
    proportion to the squares of its normal, so features should be on one scale.
    """
    forest = jax.device_get(check_fitted(forest, "feature_importances"))
    stats = np.asarray(forest.node_stats, float)
    below, above = stats[:, 1::2], stats[:, 2::2]

    def explained(stats: np.ndarray) -> np.ndarray:
        rows, sums = _rows_and_sums(forest, stats)
        return np.square(sums).sum(-1) / np.maximum(rows, 1e-300)

    gain = np.maximum(explained(below) + explained(above) - explained(below + above), 0)
    by_normal = np.bincount(forest.normal_index.ravel(), gain.ravel(), len(forest.normal_values))
    shares = by_normal[:, None] * np.square(forest.normal_values)
    if forest.normal_features is None:
        totals = shares.sum(0)
    else:
        totals = np.bincount(forest.normal_features.ravel(), shares.ravel(), forest.n_features)
    return totals / (totals.sum() or 1)


def describe_tree(
    forest: Forest,
    tree: int = 0,
    *,
    feature_names: Sequence[Any] | None = None,
    class_names: Sequence[Any] | None = None,
    max_depth: int = 4,
    max_terms: int = 4,
) -> str:
    """Write a tree's cuts as nested rules, with the largest `max_terms` terms of each normal."""
    label = np.asarray if class_names is None else np.asarray(class_names).take
    return write_rules(forest, tree, feature_names, label, max_depth, max_terms)


def write_rules(
    forest: Forest,
    tree: int,
    names: Any,
    label: Callable[[np.ndarray], np.ndarray],
    max_depth: int,
    max_terms: int,
    centre: Any = 0.0,
    scale: Any = 1.0,
) -> str:
    """Write the rules for columns that were turned into features by `(x - centre) / scale`."""
    likelihood = check_fitted(forest, "describe_tree").likelihood
    max_terms = check_count("max_terms", max_terms)
    assert likelihood is not None
    if check_count("tree", tree, 0) >= forest.n_trees:
        raise ValueError(f"tree is {tree}, but the forest has {forest.n_trees} trees.")
    names = [f"x{j}" for j in range(forest.n_features)] if names is None else list(names)
    if len(names) != forest.n_features:
        raise ValueError(f"feature_names has {len(names)} names for {forest.n_features} features.")
    node_cut, stats = np.asarray(forest.node_cut)[tree], np.asarray(forest.node_stats)[tree]
    labels = label(np.asarray(likelihood._point(likelihood._summary(jnp.asarray(stats.T)))))
    rows, _ = _rows_and_sums(forest, stats)
    normals = np.asarray(forest.normals(tree), float)
    order = np.argsort(-np.abs(normals), axis=1, kind="stable")
    normals = normals / scale
    offsets = np.asarray(forest.offsets)[tree] + (normals * centre).sum(1)

    def rule(cut: int) -> tuple[str, bool]:
        """Scale the leading term to 1, and say whether that swaps the sides."""
        first, *others = (j for j in order[cut] if normals[cut, j])
        normal, text = normals[cut] / normals[cut, first], f"{names[first]}"
        for j in others[: max_terms - 1]:
            text += f" {'-' if normal[j] < 0 else '+'} {abs(normal[j]):.4g}*{names[j]}"
        if len(others) >= max_terms:
            text += f" + ({len(others) + 1 - max_terms} more terms)"
        return f"{text} <= {offsets[cut] / normals[cut, first]:.7g}", normals[cut, first] < 0

    lines, waiting = [], [(0, 0, "")]
    while waiting:
        node, depth, heading = waiting.pop()
        indent, cut = "    " * depth, node_cut[node]
        lines += [heading] if heading else []
        if cut < 0 or depth >= max_depth:
            shown = f"{labels[node]:.5g}" if labels.dtype.kind == "f" else labels[node]
            more = "" if cut < 0 else ", cut further"
            lines.append(f"{indent}{shown}  ({rows[node]:.6g} rows{more})")
        else:
            text, swapped = rule(cut)
            waiting.append((2 * cut + 2 - swapped, depth + 1, f"{indent}else:"))
            waiting.append((2 * cut + 1 + swapped, depth + 1, f"{indent}if {text}:"))
    return "\n".join(lines)


def _rows_and_sums(forest: Forest, stats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(forest.likelihood, Categorical):
        return stats.sum(-1), stats
    return stats[..., 0], stats[..., 1:2]
