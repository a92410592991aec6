"""Charts of results: scores, diagnostics, importances and explanations."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Shaped
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxrtp._models.bart.bart import Bart
from jaxrtp._models.interface import Model
from jaxrtp._numerics.types import ArrayLike, required
from jaxrtp._verbs.prediction import feature_importances
from jaxrtp.plot._style import FAINT, THIN_LINE, as_text, axes_or_new

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

    from jaxrtp._estimators.explaining import Explanation
    from jaxrtp._estimators.results import Comparison
    from jaxrtp._models.forest.forest import Forest


_MAX_NEGATIVE_SHARE = 0.08
"""A weighted background can give a class a base value a little below zero."""

_LABEL_ROOM, _MAX_CHARACTERS = 0.2, 30
"""Bars leave this share of the axis for their values, and a cell's text is cut to this length."""


def accuracy_by_cuts(
    curves: Mapping[str, ArrayLike],
    baselines: Mapping[str, float] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw accuracy against the number of cuts.

    Args:
        curves: For each name, accuracies in [0, 1] after 0, 1, ... cuts, or such a row for each
            split, which gives the mean and a band of one standard deviation.
        baselines: For each name, an accuracy to draw as a level line.
        ax: The axes. None makes a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxrtp
        >>> ax = jaxrtp.plot.accuracy_by_cuts({"uRTF": [0.5, 0.7, 0.8]}, {"Majority": 0.5})
    """
    ax = axes_or_new(ax)
    for name, curve in curves.items():
        percent = 100 * np.atleast_2d(np.asarray(curve))
        mean, std = percent.mean(0), percent.std(0)
        (line,) = ax.plot(mean, label=as_text(name))
        ax.fill_between(range(len(mean)), mean - std, mean + std, fc=line.get_color(), alpha=FAINT)
    for i, (name, accuracy) in enumerate((baselines or {}).items()):
        ax.axhline(100 * accuracy, c="0.3", lw=1, ls=("--", ":", "-.")[i % 3], label=as_text(name))
    ax.set(xlabel="Cuts", ylabel="% correct")
    ax.legend()
    return ax


def scores(comparison: "Comparison", *, ax: Axes | None = None) -> Axes:
    """Draw a box plot of each method's scores over the splits.

    Args:
        comparison: What `compare` returns.
        ax: The axes. None makes a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxrtp
        >>> X, y = jaxrtp.datasets.mondrian_cube(100)
        >>> ax = jaxrtp.plot.scores(jaxrtp.compare(X, y, 5, methods=["Majority", "LR"]))
    """
    ax = axes_or_new(ax)
    is_accuracy = comparison.metric == "accuracy"
    table = comparison.scores * (100 if is_accuracy else 1)
    ax.boxplot([column.dropna() for _, column in table.items()], flierprops={"markersize": 3})
    ax.set_xticks(range(1, table.shape[1] + 1), [as_text(name) for name in table.columns])
    ax.set(ylabel="% correct" if is_accuracy else comparison._name.replace("R2", "R²"))
    ax.set_title(comparison._title, fontsize="medium")
    ax.grid(axis="y", alpha=FAINT)
    return ax


def diagnostics(forest: "Forest | BaseEstimator", *, ax: Axes | None = None) -> Axes:
    """Draw each tree's effective sample size over the steps of SMC, and their median.

    Args:
        forest: A forest that `SMC` grew, or an estimator that holds one.
        ax: The axes. None makes a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If another sampler grew the forest, or it has no cuts.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = jaxrtp.datasets.mondrian_cube(30)
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> ax = jaxrtp.plot.diagnostics(forest)
    """
    ess = np.asarray(cast("Forest", getattr(forest, "forest_", forest)).ess)
    ess = ess[:, np.isfinite(ess).any(0)]
    if not ess.size:
        raise ValueError(
            "This forest has no SMC steps: another sampler grew it, or it has no cuts."
        )
    ax, steps = axes_or_new(ax), np.arange(1, ess.shape[1] + 1)
    ax.plot(steps, ess.T, c="C0", alpha=FAINT, lw=THIN_LINE)[0].set_label("each tree")
    ax.plot(steps, np.nanmedian(ess, 0), c="C1", lw=2, marker="o", ms=3, label="median")
    ax.set(xlabel="Step", ylabel="Effective sample size", yscale="log")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.legend()
    return ax


def trace(
    model: "Bart | BaseEstimator", name: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw each of BART's chains over its kept draws. Chains that agree lie on top of each other.

    Args:
        model: A `Bart`, or an estimator that has one as a part.
        name: "noise", "rate", "n_cuts" or "leaf_std". None means the first that it has.
        ax: The axes. None makes a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the model has no chains, or they have no such name.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = jaxrtp.datasets.mondrian_cube(100)
        >>> bart = jaxrtp.fit_bart(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> ax = jaxrtp.plot.trace(bart, "n_cuts")
    """
    if not isinstance(bart := getattr(model, "parts_", {}).get("bart", model), Bart):
        raise ValueError(f"Only BART has chains, and this is a {type(model).__name__} without it.")
    chains = {key: values for key, values in bart.trace().items() if values.ndim == 2}
    name = name or ("noise" if "noise" in chains else "rate")
    if name not in chains:
        raise ValueError(f"name is {name!r}, but must be one of {', '.join(chains)}.")
    unit = model.label_scaling_.scale[0] if "noise" in chains and model is not bart else 1  # type: ignore[union-attr]
    ax = axes_or_new(ax)
    ax.plot(chains[name].T * (unit if name in ("noise", "leaf_std") else 1))
    ax.set(xlabel="Draw", ylabel=name)
    title = f"A prediction's median R-hat is {bart.r_hat:.2f}, and its ESS {bart.ess:.0f}"
    ax.set_title(title, fontsize="medium")
    return ax


def importances(
    model: "Model | BaseEstimator",
    names: Sequence[str] | None = None,
    *,
    X: Shaped[ArrayLike, "rows features"] | None = None,
    y: Shaped[ArrayLike, "rows"] | None = None,
    top: int = 15,
    ax: Axes | None = None,
) -> Axes:
    """Draw the largest feature importances.

    Args:
        model: A fitted estimator, or a `Forest`, `Limit`, `Additive` or `Blend`.
        names: A name for each feature. None means the estimator's, or else x0, x1, ...
        X: (n_rows, n_features) rows for `feature_importances`. An estimator needs none.
        y: (n_rows,) their labels.
        top: The number of features to show.
        ax: The axes. None makes a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the names do not match the features.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = jaxrtp.datasets.mondrian_cube(30)
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> ax = jaxrtp.plot.importances(forest, ["x", "y", "z"])
    """
    shares = (
        feature_importances(model, X, y) if isinstance(model, Model) else model.feature_importances_
    )
    if names is None:
        names = getattr(model, "feature_names_in_", [f"x{j}" for j in range(len(shares))])
    if len(names) != len(shares):
        raise ValueError(f"names has {len(names)} entries for {len(shares)} features.")
    order = np.argsort(-shares)[:top][::-1]
    ax = axes_or_new(ax)
    ax.barh(
        range(len(order)),
        shares[order],
        tick_label=[as_text(name) for name in np.asarray(names)[order]],
    )
    ax.set(xlabel="Share of the importance")
    return ax


def explanation(
    found: "Explanation",
    row: int = 0,
    *,
    label: Hashable = None,
    top: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """Draw what each column adds to one row's prediction.

    Args:
        found: What an estimator's `explain` returns.
        row: The row's place among those that were explained.
        label: The class whose probability is drawn, or one of several targets. None means the
            predicted class, or the first target.
        top: The number of columns to show. The others share one bar.
        ax: The axes. None makes a new figure.

    Returns:
        The axes.

    Example:
        >>> import jaxrtp
        >>> X, y = jaxrtp.datasets.mondrian_cube(30)
        >>> model = jaxrtp.RandomTessellationForestClassifier().fit(X, y)
        >>> ax = jaxrtp.plot.explanation(model.explain(X[:1]))
    """
    explained = found[row] if np.ndim(found.data) == 2 else found
    values = np.asarray(explained.values)
    base = np.asarray(explained.base_values)
    what = "Prediction"
    if values.ndim == 2:
        names = list(required(explained.output_names))
        are_classes = bool((base >= -_MAX_NEGATIVE_SHARE).all() and np.isclose(base.sum(), 1))
        if label is not None and str(label) not in names:
            raise ValueError(f"label is {label!r}, but must be one of {names}.")
        predicted = (base + values.sum(0)).argmax() if are_classes else 0
        place = predicted if label is None else names.index(str(label))
        what = f"{'Probability' if are_classes else 'Prediction'} of {as_text(names[place])}"
        values, base = values[:, place], base[place]
    order, ax = np.argsort(-np.abs(values)), axes_or_new(ax)
    cells = [_as_written(cell) for cell in explained.data]
    ticks = [as_text(f"{explained.feature_names[j]} = {cells[j]}") for j in order[:top]]
    bars = list(values[order[:top]])
    if len(order) > top:
        ticks.append(f"{len(order) - top:,} other columns")
        bars.append(values[order[top:]].sum())
    colours = ["C3" if bar > 0 else "C0" for bar in bars]
    # The largest bar gets three digits, and all the figures get as many decimals.
    decimals = max(0, 2 - int(np.floor(np.log10(np.abs(bars).max() or 1))))
    drawn = ax.barh(-np.arange(len(bars)), bars, color=colours, tick_label=ticks)
    ax.bar_label(drawn, [f"{bar:+z,.{decimals}f}" for bar in bars], padding=3, fontsize="small")
    ax.axvline(0, color="0.3", lw=THIN_LINE)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(4))
    ax.xaxis.set_major_formatter(lambda value, _: _as_written(float(value)))
    ax.use_sticky_edges = False
    ax.margins(x=_LABEL_ROOM)
    total = base + values.sum()
    ax.set(xlabel=f"{what}: {total:z,.{decimals}f}, from a baseline of {base:z,.{decimals}f}")
    return ax


def _as_written(cell: object) -> str:
    """Write a cell as people would: 1,250,000 and 0.0314, and a year with no comma."""
    if not isinstance(cell, int | float | np.number):
        text = str(cell).removesuffix(" 00:00:00")
        return text if len(text) <= _MAX_CHARACTERS else f"{text[: _MAX_CHARACTERS - 1]}…"
    size = abs(float(cell))
    if np.isnan(size):
        return "empty"
    return f"{cell:,.0f}" if size >= 10**4 else f"{cell:.0f}" if size >= 10**3 else f"{cell:z.4g}"
