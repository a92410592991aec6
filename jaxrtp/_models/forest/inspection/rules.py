"""Writing out what a tree does."""

from collections.abc import Callable, Hashable, Sequence
from typing import cast

import jax
import numpy as np

from jaxrtp._models.forest.forest import Forest, check_forest
from jaxrtp._numerics.checks import check_count
from jaxrtp._numerics.types import Array


def describe_tree(
    forest: Forest,
    tree: int = 0,
    *,
    feature_names: Sequence[Hashable] | None = None,
    class_names: Sequence[Hashable] | None = None,
    max_depth: int = 4,
    max_terms: int = 4,
) -> str:
    """Write a tree's cuts as nested rules.

    A leaf shows its own rows' label, before any shrinkage. Constant features are left out.

    Args:
        forest: A fitted forest.
        tree: The tree's index.
        feature_names: A name for each feature. None means x0, x1, ...
        class_names: A name for each class. None means their numbers.
        max_depth: The levels to show.
        max_terms: The terms to show of each cut, starting with those that matter most.

    Returns:
        Lines of text.

    Raises:
        ValueError: If there is no such tree, or the names do not match the features.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0], [1.0]], [0, 1]
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> jaxrtp.describe_tree(forest, feature_names=["dose"]).startswith("if dose <= 0.")
        True
    """
    label = np.asarray if class_names is None else np.asarray(class_names).take
    return write_rules(forest, tree, feature_names, label, max_depth, max_terms)


def write_rules(
    forest: Forest,
    tree: int,
    names: Sequence[Hashable] | None,
    label: Callable[[np.ndarray], np.ndarray],
    max_depth: int,
    max_terms: int,
    centre: np.ndarray | float = 0.0,
    scale: np.ndarray | float = 1.0,
    show: Callable[[int, float], str] = lambda feature, value: f"{value:.7g}",
    names_in_sums: Sequence[Hashable] | None = None,
) -> str:
    """Write the rules for columns that were turned into features by `(x - centre) / scale`.

    `show` writes the threshold of a rule that has one feature. A rule with more uses
    `names_in_sums`, if they are given.
    """
    forest = jax.device_get(check_forest(forest, "describe_tree"))
    max_terms = check_count("max_terms", max_terms)
    if check_count("tree", tree, 0) >= forest.n_trees:
        raise ValueError(f"tree is {tree}, but the forest has {forest.n_trees} trees.")
    names = [f"x{j}" for j in range(forest.n_features)] if names is None else list(names)
    if len(names) != forest.n_features:
        raise ValueError(f"feature_names has {len(names)} names for {forest.n_features} features.")
    node_cut = np.asarray(forest.node_cut)[tree]
    stats = np.asarray(forest.node_stats)[tree]
    leaf_model, per_node = forest.leaf_model, cast(Array, stats.T)
    labels = label(np.asarray(leaf_model.point(leaf_model.summary(per_node))))
    rows, normals = np.asarray(leaf_model.count(per_node)), np.asarray(forest.normals(tree), float)
    means, stds = (0, 1) if forest.moments is None else forest.moments
    offsets = forest.offsets[tree] - (normals * np.where(stds, 0, means)).sum(1)
    order = np.argsort(-np.abs(normals) * stds, axis=1, kind="stable")
    normals = np.where(stds, normals / scale, 0)
    offsets = offsets + (normals * centre).sum(1)

    def rule(cut: int) -> tuple[str, bool]:
        """Scale the leading term to 1, and say whether that swaps the sides."""
        first, *others = order[cut][normals[cut, order[cut]] != 0]
        terms = names_in_sums if others and names_in_sums else names
        normal, text = normals[cut] / normals[cut, first], f"{terms[first]}"
        for j in others[: max_terms - 1]:
            text += f" {'-' if normal[j] < 0 else '+'} {abs(normal[j]):.4g}*{terms[j]}"
        if len(others) >= max_terms:
            text += f" + ({len(others) + 1 - max_terms} more terms)"
        limit = offsets[cut] / normals[cut, first]
        threshold = f"{limit:.10g}" if others else show(first, limit)
        return f"{text} <= {threshold}", normals[cut, first] < 0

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
