"""Pictures, with matplotlib. Each function draws on the axes it is given, and returns them."""

from collections.abc import Hashable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from jaxtyping import Float, Shaped

from jaxrtp._models.interface import Model
from jaxrtp._numerics.types import ArrayLike, required
from jaxrtp._process.box import Tessellation
from jaxrtp._process.likelihoods.base import leaf_model_of
from jaxrtp._verbs.prediction import feature_importances, predict, predict_proba

try:
    from matplotlib import collections, colormaps, colors, ticker
    from matplotlib.axes import Axes
except ImportError:
    raise ImportError("Plots need matplotlib: install jaxrtp's plot extra.") from None


__all__ = [
    "accuracy_by_cuts",
    "decision_surface",
    "diagnostics",
    "explanation",
    "importances",
    "scores",
    "slices",
    "tessellation",
]


if TYPE_CHECKING:
    from mpl_toolkits.mplot3d import Axes3D
    from sklearn.base import BaseEstimator

    from jaxrtp._estimators.comparison import Comparison
    from jaxrtp._estimators.explaining import Explanation
    from jaxrtp._models.forest.forest import Forest
    from jaxrtp._tables.frames import TableLike

_DARKEST_CELL, _BRIGHTEST_CELL = (0, 0.25, 0.7), (1, 0.7, 1)
"""The bounds on a cell's hue, saturation and value."""

_FACE_LIGHTS, _BOX_ZOOM = (0.8, 0.9, 1.0), 0.9
"""The brightness of a box's three faces, and the share of the axes that it fills."""

_MARGIN, _PALENESS = 0.08, 0.45
"""A surface reaches this share of the range past the rows, and has this much white in it."""

_LABEL_ROOM, _MAX_CHARACTERS = 0.2, 30
"""Bars leave this share of the axis for their values, and a cell's text is cut to this length."""

_THIN_LINE, _FAINT = 0.6, 0.2
"""In points, and as an opacity."""


def _pyplot() -> ModuleType:
    from matplotlib import pyplot

    return pyplot


def _axes(ax: Axes | None) -> Axes:
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _cell_colours(n_nodes: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return colors.hsv_to_rgb(rng.uniform(_DARKEST_CELL, _BRIGHTEST_CELL, (n_nodes, 3)))


def _grid(
    lower: Float[np.ndarray, "2"], upper: Float[np.ndarray, "2"], resolution: int
) -> np.ndarray:
    """Return (resolution², 2) points, row by row from the bottom."""
    sides = np.linspace(lower, upper, resolution).T
    return np.stack(np.meshgrid(*sides), -1).reshape(-1, 2)


def tessellation(draw: Tessellation, *, ax: Axes | None = None) -> Axes:
    """Draw the cells of a tessellation of the plane.

    Args:
        draw: What `sample_box` returns for two features.
        ax: The axes. None makes a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If the box has another number of features.

    Example:
        >>> import jax, jaxrtp
        >>> draw = jaxrtp.sample_box(jax.random.key(0), [0, 0], [1, 1], max_cuts=20)
        >>> ax = jaxrtp.plot.tessellation(draw)
    """
    polygons, ax = draw.polygons(), _axes(ax)
    faces = _cell_colours(len(polygons))
    ax.add_collection(collections.PolyCollection(polygons, fc=faces, ec="0.15", lw=_THIN_LINE))
    ax.set(xlim=(draw.lower[0], draw.upper[0]), ylim=(draw.lower[1], draw.upper[1]), aspect=1)
    return ax


def slices(
    draw: Tessellation, at: Sequence[float], *, ax: Axes | None = None, resolution: int = 120
) -> Axes:
    """Draw a slice of a tessellation in three dimensions or more, with the last features fixed.

    A cell has the same colour in every slice of one draw.

    Args:
        draw: What `sample_box` returns.
        at: The values of the last features. Two free features give a plane. Three give the
            outside of a box, and need axes with `projection="3d"`.
        ax: The axes. None makes a new figure.
        resolution: The number of samples along a side.

    Returns:
        The axes.

    Raises:
        ValueError: If `at` does not leave two or three features free.

    Example:
        >>> import jax, jaxrtp
        >>> draw = jaxrtp.sample_box(jax.random.key(0), [0, 0, 0], [1, 1, 1], max_cuts=20)
        >>> ax = jaxrtp.plot.slices(draw, at=[0.5])
    """
    at = list(np.atleast_1d(at))
    n_free, palette = len(draw.lower) - len(at), _cell_colours(2 * draw.n_cells)
    if n_free not in (2, 3):
        raise ValueError(
            f"at must fix all but 2 or 3 of the {len(draw.lower)} features, not {len(at)}."
        )

    def painted(points: np.ndarray) -> np.ndarray:
        leaves = draw.apply(np.hstack([points, np.tile(at, (len(points), 1))]))
        return palette[leaves].reshape(resolution, resolution, 3)

    lower, upper = draw.lower[:n_free], draw.upper[:n_free]
    if n_free == 2:
        ax, extent = _axes(ax), (lower[0], upper[0], lower[1], upper[1])
        ax.imshow(painted(_grid(lower, upper, resolution)), origin="lower", extent=extent)
    else:
        ax = _pyplot().figure().add_subplot(projection="3d") if ax is None else ax
        if ax.name != "3d":
            raise ValueError("Three free features need axes with projection='3d'.")
        box, visible = cast("Axes3D", ax), (upper[0], lower[1], upper[2])
        for axis, (value, light) in enumerate(zip(visible, _FACE_LIGHTS, strict=True)):
            face = _grid(np.delete(lower, axis), np.delete(upper, axis), resolution)
            points = np.insert(face, axis, value, axis=1)
            style = {"rstride": 1, "cstride": 1, "shade": False, "antialiased": False, "lw": 0}
            surface = points.T.reshape(3, resolution, resolution)
            box.plot_surface(*surface, facecolors=light * painted(points), rasterized=True, **style)
        box.set_box_aspect(upper - lower, zoom=_BOX_ZOOM)
        ax.locator_params(nbins=2)
    ax.set_title(", ".join(f"$x_{{{n_free + j + 1}}}$ = {value:g}" for j, value in enumerate(at)))
    return ax


def decision_surface(
    model: "Model | BaseEstimator",
    X: "TableLike",
    y: Shaped[ArrayLike, "rows"] | None = None,
    *,
    ax: Axes | None = None,
    resolution: int = 200,
) -> Axes:
    """Draw a model's predictions around some rows of two features.

    Args:
        model: A fitted model of jaxrtp, or any fitted scikit-learn estimator.
        X: (n_rows, 2) rows, which are drawn as dots.
        y: (n_rows,) their labels, which colour the dots.
        ax: The axes. None makes a new figure.
        resolution: The number of samples along a side.

    Returns:
        The axes.

    Raises:
        ValueError: If X does not have two columns.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = [[0.0, 0.0], [1.0, 1.0]], [0, 1]
        >>> forest = jaxrtp.fit(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> ax = jaxrtp.plot.decision_surface(forest, X, y, resolution=20)
    """
    names, X = getattr(X, "columns", None), np.asarray(X, float)
    if X.ndim != 2 or X.shape[1] != 2:
        raise ValueError(f"X has shape {X.shape}, but a surface needs (n_rows, 2).")
    margin = np.where(np.ptp(X, axis=0) > 0, _MARGIN * np.ptp(X, axis=0), 1)
    lower, upper = X.min(0) - margin, X.max(0) + margin
    points = _grid(lower, upper, resolution)
    if hasattr(model, "feature_names_in_"):
        import pandas as pd

        points = pd.DataFrame(points, columns=model.feature_names_in_)
    if isinstance(model, Model):
        is_classes = model.likelihood is not None and leaf_model_of(model.likelihood).n_classes
        values = np.asarray((predict_proba if is_classes else predict)(model, points))
    else:
        values = getattr(model, "predict_proba", model.predict)(points)

    ax, shape = _axes(ax), (resolution, resolution)
    frame: dict[str, Any] = {
        "origin": "lower",
        "aspect": "auto",
        "extent": (lower[0], upper[0], lower[1], upper[1]),
    }
    dots: dict[str, Any] = {"s": 14, "edgecolors": "white", "linewidths": _THIN_LINE}
    if values.ndim == 2:
        palette = colormaps["tab10"](np.arange(values.shape[1]) % 10)[:, :3]
        ax.imshow(
            (_PALENESS + (1 - _PALENESS) * values @ palette).clip(0, 1).reshape(*shape, 3), **frame
        )
        codes = y if y is None or not hasattr(model, "classes_") else model.classes_.searchsorted(y)
        ax.scatter(
            X[:, 0], X[:, 1], c="0.2" if codes is None else palette[np.asarray(codes, int)], **dots
        )
    else:
        image = ax.imshow(values.reshape(shape), **frame)
        dots |= {"c": "0.2"} if y is None else {"c": y, "norm": image.norm}
        ax.scatter(X[:, 0], X[:, 1], **dots)
    if names is not None:
        ax.set(xlabel=names[0], ylabel=names[1])
    return ax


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
    ax = _axes(ax)
    for name, curve in curves.items():
        percent = 100 * np.atleast_2d(np.asarray(curve))
        mean, std = percent.mean(0), percent.std(0)
        (line,) = ax.plot(mean, label=name)
        ax.fill_between(range(len(mean)), mean - std, mean + std, fc=line.get_color(), alpha=_FAINT)
    for i, (name, accuracy) in enumerate((baselines or {}).items()):
        ax.axhline(100 * accuracy, c="0.3", lw=1, ls=("--", ":", "-.")[i % 3], label=name)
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
    ax, is_accuracy = _axes(ax), comparison.metric == "accuracy"
    table = comparison.scores * (100 if is_accuracy else 1)
    ax.boxplot([column.dropna() for _, column in table.items()], flierprops={"markersize": 3})
    ax.set_xticks(range(1, table.shape[1] + 1), table.columns)
    ax.set(ylabel="% correct" if is_accuracy else comparison._name.replace("R2", "R²"))
    ax.set_title(comparison._title, fontsize="medium")
    ax.grid(axis="y", alpha=_FAINT)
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
    ax, steps = _axes(ax), np.arange(1, ess.shape[1] + 1)
    ax.plot(steps, ess.T, c="C0", alpha=_FAINT, lw=_THIN_LINE)[0].set_label("each tree")
    ax.plot(steps, np.nanmedian(ess, 0), c="C1", lw=2, marker="o", ms=3, label="median")
    ax.set(xlabel="Step", ylabel="Effective sample size", yscale="log")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.legend()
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
    order, ax = np.argsort(-shares)[:top][::-1], _axes(ax)
    ax.barh(range(len(order)), shares[order], tick_label=np.asarray(names)[order])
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
    values, base, what = (
        np.asarray(explained.values),
        np.asarray(explained.base_values),
        "Prediction",
    )
    if values.ndim == 2:
        names = list(required(explained.output_names))
        are_classes = bool((base >= -_MARGIN).all() and np.isclose(base.sum(), 1))
        if label is not None and str(label) not in names:
            raise ValueError(f"label is {label!r}, but must be one of {names}.")
        predicted = (base + values.sum(0)).argmax() if are_classes else 0
        place = predicted if label is None else names.index(str(label))
        what = f"{'Probability' if are_classes else 'Prediction'} of {names[place]}"
        values, base = values[:, place], base[place]
    order, ax = np.argsort(-np.abs(values)), _axes(ax)
    cells = [_as_written(cell) for cell in explained.data]
    ticks = [f"{explained.feature_names[j]} = {cells[j]}" for j in order[:top]]
    bars = list(values[order[:top]])
    if len(order) > top:
        ticks.append(f"{len(order) - top:,} other columns")
        bars.append(values[order[top:]].sum())
    colours = ["C3" if bar > 0 else "C0" for bar in bars]
    # The largest bar gets three digits, and all the figures get as many decimals.
    decimals = max(0, 2 - int(np.floor(np.log10(np.abs(bars).max() or 1))))
    drawn = ax.barh(-np.arange(len(bars)), bars, color=colours, tick_label=ticks)
    ax.bar_label(drawn, [f"{bar:+z,.{decimals}f}" for bar in bars], padding=3, fontsize="small")
    ax.axvline(0, color="0.3", lw=_THIN_LINE)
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
