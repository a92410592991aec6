"""Pictures, with matplotlib. Each function draws on the axes it is given, and returns them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrtp._models.interface import Model
from jaxrtp._process.box import Tessellation
from jaxrtp._process.likelihoods.base import leaf_model_of
from jaxrtp._verbs.prediction import feature_importances, predict, predict_proba

try:
    from matplotlib import collections, colormaps, colors, ticker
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


def _pyplot() -> Any:
    from matplotlib import pyplot

    return pyplot


def _axes(ax: Any) -> Any:
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _cell_colours(n_nodes: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return colors.hsv_to_rgb(rng.uniform([0, 0.25, 0.7], [1, 0.7, 1], (n_nodes, 3)))


def _grid(lower: Any, upper: Any, resolution: int) -> np.ndarray:
    """Return (resolution², 2) points, row by row from the bottom."""
    sides = np.linspace(lower, upper, resolution).T
    return np.stack(np.meshgrid(*sides), -1).reshape(-1, 2)


def tessellation(draw: Tessellation, *, ax: Any = None) -> Any:
    """Draw the cells of `sample_box` in the plane."""
    polygons, ax = draw.polygons(), _axes(ax)
    faces = _cell_colours(len(polygons))
    ax.add_collection(collections.PolyCollection(polygons, fc=faces, ec="0.15", lw=0.6))
    ax.set(xlim=(draw.lower[0], draw.upper[0]), ylim=(draw.lower[1], draw.upper[1]), aspect=1)
    return ax


def slices(
    draw: Tessellation, at: Sequence[float], *, ax: Any = None, resolution: int = 120
) -> Any:
    """Draw a slice of `sample_box` in three dimensions or more, with the last features fixed.

    A cell has the same colour in every slice of one draw.

    Args:
        draw: The tessellation.
        at: The values of the last features. Two free features give a plane. Three give the
            outside of a box, and need axes with `projection="3d"`.
        ax: The axes.
        resolution: Samples along a side.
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
        for axis, value, light in ((0, upper[0], 0.8), (1, lower[1], 0.9), (2, upper[2], 1.0)):
            face = _grid(np.delete(lower, axis), np.delete(upper, axis), resolution)
            points = np.insert(face, axis, value, axis=1)
            style = {"rstride": 1, "cstride": 1, "shade": False, "antialiased": False, "lw": 0}
            surface = points.T.reshape(3, resolution, resolution)
            ax.plot_surface(*surface, facecolors=light * painted(points), rasterized=True, **style)
        ax.set_box_aspect(upper - lower, zoom=0.9)
        ax.locator_params(nbins=2)
    ax.set_title(", ".join(f"$x_{{{n_free + j + 1}}}$ = {value:g}" for j, value in enumerate(at)))
    return ax


def decision_surface(
    model: Any, X: Any, y: Any = None, *, ax: Any = None, resolution: int = 200
) -> Any:
    """Draw the predictions of a forest, or of any scikit-learn estimator, around 2-D rows."""
    names, X = getattr(X, "columns", None), np.asarray(X, float)
    if X.ndim != 2 or X.shape[1] != 2:
        raise ValueError(f"X has shape {X.shape}, but a surface needs (n_rows, 2).")
    margin = np.where(np.ptp(X, axis=0) > 0, 0.08 * np.ptp(X, axis=0), 1)
    lower, upper = X.min(0) - margin, X.max(0) + margin
    points: Any = _grid(lower, upper, resolution)
    if hasattr(model, "feature_names_in_"):
        import pandas as pd

        points = pd.DataFrame(points, columns=model.feature_names_in_)
    if isinstance(model, Model):
        is_classes = model.likelihood is not None and leaf_model_of(model.likelihood).n_classes
        values = np.asarray((predict_proba if is_classes else predict)(model, points))
    else:
        values = getattr(model, "predict_proba", model.predict)(points)

    ax, shape = _axes(ax), (resolution, resolution)
    frame = {
        "origin": "lower",
        "aspect": "auto",
        "extent": (lower[0], upper[0], lower[1], upper[1]),
    }
    dots = {"s": 14, "edgecolors": "white", "linewidths": 0.4}
    if values.ndim == 2:
        palette = colormaps["tab10"](np.arange(values.shape[1]) % 10)[:, :3]
        ax.imshow((0.45 + 0.55 * values @ palette).clip(0, 1).reshape(*shape, 3), **frame)
        codes = y if y is None or not hasattr(model, "classes_") else model.classes_.searchsorted(y)
        ax.scatter(*X.T, c="0.2" if codes is None else palette[np.asarray(codes, int)], **dots)
    else:
        image = ax.imshow(values.reshape(shape), **frame)
        ax.scatter(*X.T, **({"c": "0.2"} if y is None else {"c": y, "norm": image.norm}), **dots)
    if names is not None:
        ax.set(xlabel=names[0], ylabel=names[1])
    return ax


def accuracy_by_cuts(
    curves: Mapping[str, Any], baselines: Mapping[str, float] | None = None, *, ax: Any = None
) -> Any:
    """Draw accuracy against cuts.

    Args:
        curves: For each name, accuracies in [0, 1] after 0, 1, ... cuts, or such a row for each
            split, which gives the mean and a band of one standard deviation.
        baselines: For each name, an accuracy to draw as a level line.
        ax: The axes.
    """
    ax = _axes(ax)
    for name, curve in curves.items():
        percent = 100 * np.atleast_2d(np.asarray(curve))
        mean, spread = percent.mean(0), percent.std(0)
        (line,) = ax.plot(mean, label=name)
        ax.fill_between(
            range(len(mean)), mean - spread, mean + spread, fc=line.get_color(), alpha=0.2
        )
    for i, (name, accuracy) in enumerate((baselines or {}).items()):
        ax.axhline(100 * accuracy, c="0.3", lw=1, ls=("--", ":", "-.")[i % 3], label=name)
    ax.set(xlabel="Cuts", ylabel="% correct")
    ax.legend()
    return ax


def scores(comparison: Any, *, ax: Any = None) -> Any:
    """Draw a box plot over splits for each method, from what `compare` returns."""
    ax, is_accuracy = _axes(ax), comparison.metric == "accuracy"
    table = comparison.scores * (100 if is_accuracy else 1)
    ax.boxplot([column.dropna() for _, column in table.items()], flierprops={"markersize": 3})
    ax.set_xticks(range(1, table.shape[1] + 1), table.columns)
    ax.set(ylabel="% correct" if is_accuracy else comparison._name.replace("R2", "R²"))
    ax.set_title(comparison._title, fontsize="medium")
    ax.grid(axis="y", alpha=0.3)
    return ax


def diagnostics(forest: Any, *, ax: Any = None) -> Any:
    """Draw each tree's effective sample size over the steps of SMC, and their median."""
    ess = np.asarray(getattr(forest, "forest_", forest).ess)
    ess = ess[:, np.isfinite(ess).any(0)]
    if not ess.size:
        raise ValueError(
            "This forest has no SMC steps: another sampler grew it, or it has no cuts."
        )
    ax, steps = _axes(ax), np.arange(1, ess.shape[1] + 1)
    ax.plot(steps, ess.T, c="C0", alpha=0.15, lw=0.8)[0].set_label("each tree")
    ax.plot(steps, np.nanmedian(ess, 0), c="C1", lw=2, marker="o", ms=3, label="median")
    ax.set(xlabel="Step", ylabel="Effective sample size", yscale="log")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.legend()
    return ax


def importances(model: Any, names: Any = None, *, top: int = 15, ax: Any = None) -> Any:
    """Draw the largest feature importances of a forest or a fitted estimator."""
    is_model = isinstance(model, Model)
    shares = feature_importances(model) if is_model else model.feature_importances_
    if names is None:
        names = getattr(model, "feature_names_in_", [f"x{j}" for j in range(len(shares))])
    if len(names) != len(shares):
        raise ValueError(f"names has {len(names)} entries for {len(shares)} features.")
    order, ax = np.argsort(-shares)[:top][::-1], _axes(ax)
    ax.barh(range(len(order)), shares[order], tick_label=np.asarray(names)[order])
    ax.set(xlabel="Share of the importance")
    return ax


def explanation(
    found: Any, row: int = 0, *, label: Any = None, top: int = 10, ax: Any = None
) -> Any:
    """Draw what each column adds to one row's prediction, from what `explain` returns.

    For classes it draws the probability of `label`, by default the row's most probable class.
    """
    if np.ndim(found.data) == 2:
        found = found[row]
    values, base, what = np.asarray(found.values), np.asarray(found.base_values), "Prediction"
    if values.ndim == 2:
        names = list(found.output_names)
        place = (base + values.sum(0)).argmax() if label is None else names.index(str(label))
        values, base, what = values[:, place], base[place], f"Probability of {names[place]}"
    order, ax = np.argsort(-np.abs(values)), _axes(ax)
    cells = [f"{cell:.4g}" if isinstance(cell, float) else cell for cell in found.data]
    ticks = [f"{found.feature_names[j]} = {cells[j]}" for j in order[:top]]
    bars = list(values[order[:top]])
    if len(order) > top:
        ticks.append(f"{len(order) - top:,} other columns")
        bars.append(values[order[top:]].sum())
    colours = ["C3" if bar > 0 else "C0" for bar in bars]
    ax.barh(-np.arange(len(bars)), bars, color=colours, tick_label=ticks)
    ax.axvline(0, color="0.3", lw=0.8)
    ax.set(xlabel=f"{what}: {base + values.sum():.4g}, from a baseline of {base:.4g}")
    return ax
