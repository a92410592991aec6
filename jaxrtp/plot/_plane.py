"""Pictures of the plane: cells, slices and a model's predictions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from jaxtyping import Float, Shaped
from matplotlib import collections, colormaps, colors
from matplotlib.axes import Axes

from jaxrtp._models.bart.bart import Bart
from jaxrtp._models.forest.forest import Forest
from jaxrtp._models.forest.inspection.leaves import apply
from jaxrtp._models.interface import Model
from jaxrtp._models.queries import check_features
from jaxrtp._numerics.types import ArrayLike
from jaxrtp._process.box import Tessellation
from jaxrtp._process.likelihoods.base import leaf_model_of
from jaxrtp._verbs.prediction import predict, predict_proba
from jaxrtp.plot._style import THIN_LINE, as_text, axes_or_new, load_pyplot

if TYPE_CHECKING:
    from mpl_toolkits.mplot3d import Axes3D
    from sklearn.base import BaseEstimator

    from jaxrtp._tables.frames import TableLike

_DARKEST_CELL, _BRIGHTEST_CELL = (0, 0.25, 0.7), (1, 0.7, 1)
"""The bounds on a cell's hue, saturation and value."""


_FACE_LIGHTS, _BOX_ZOOM = (0.8, 0.9, 1.0), 0.9
"""The brightness of a box's three faces, and the share of the axes that it fills."""


_CELL_PIXELS = 400
"""Along each side of a fitted tree's picture."""

_MARGIN, _PALENESS = 0.08, 0.45
"""A surface reaches this share of the range past the rows, and has this much white in it."""


def _cell_colours(n_nodes: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return colors.hsv_to_rgb(rng.uniform(_DARKEST_CELL, _BRIGHTEST_CELL, (n_nodes, 3)))


def _grid(
    lower: Float[np.ndarray, "2"], upper: Float[np.ndarray, "2"], resolution: int
) -> np.ndarray:
    """Return (resolution², 2) points, row by row from the bottom."""
    sides = np.linspace(lower, upper, resolution).T
    return np.stack(np.meshgrid(*sides), -1).reshape(-1, 2)


def tessellation(
    draw: Tessellation | Forest | Bart,
    X: ArrayLike | None = None,
    *,
    tree: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cells of a tessellation of the plane.

    Args:
        draw: What `sample_box` returns, or a fitted `Forest` or `Bart`, for two features.
        X: (n_rows, 2) rows, which a fitted model needs. Its cells are drawn around them.
        tree: Which of its trees. A `Bart`'s are of its last draw, and the warp bends their cuts.
        ax: The axes. None makes a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If there are not two features, or a fitted model has no X or no such tree.

    Example:
        >>> import jax, jaxrtp
        >>> draw = jaxrtp.sample_box(jax.random.key(0), [0, 0], [1, 1], max_cuts=20)
        >>> ax = jaxrtp.plot.tessellation(draw)
    """
    if not isinstance(draw, Tessellation):
        return _fitted_cells(draw, X, tree, ax)
    polygons, ax = draw.polygons(), axes_or_new(ax)
    faces = _cell_colours(len(polygons))
    ax.add_collection(collections.PolyCollection(polygons, fc=faces, ec="0.15", lw=THIN_LINE))
    ax.set(xlim=(draw.lower[0], draw.upper[0]), ylim=(draw.lower[1], draw.upper[1]), aspect=1)
    return ax


def _fitted_cells(model: Forest | Bart, X: ArrayLike | None, tree: int, ax: Axes | None) -> Axes:
    if not isinstance(model, Forest | Bart):
        raise TypeError(f"draw is a {type(model).__name__}, and not a box's, a Forest or a Bart.")
    if X is None or model.n_features != 2:
        raise ValueError("The cells of a fitted model need two features, and rows X to lie around.")
    if not 0 <= tree < model.n_trees:
        raise ValueError(f"tree is {tree}, but the model has {model.n_trees} trees.")
    rows = np.asarray(check_features(model, X)[0])
    margin = _MARGIN * np.where(np.ptp(rows, 0) > 0, np.ptp(rows, 0), 1)
    lower, upper = rows.min(0) - margin, rows.max(0) + margin
    points = _grid(lower, upper, _CELL_PIXELS).astype("float32")
    if isinstance(model, Bart):
        leaves = np.asarray(model.leaves(points, tree))
    else:
        leaves = np.asarray(apply(model, points))[:, tree]
    leaves = leaves.reshape(_CELL_PIXELS, _CELL_PIXELS)
    pixels = _cell_colours(leaves.max() + 1)[leaves]
    pixels[1:, 1:][(leaves[1:, 1:] != leaves[:-1, 1:]) | (leaves[1:, 1:] != leaves[1:, :-1])] = 0.15
    ax, extent = axes_or_new(ax), (lower[0], upper[0], lower[1], upper[1])
    ax.imshow(pixels, origin="lower", extent=extent, aspect="auto")
    ax.scatter(rows[:, 0], rows[:, 1], s=4, c="0.15", lw=0)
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
    n_free = len(draw.lower) - len(at)
    palette = _cell_colours(2 * draw.n_cells)
    if n_free not in (2, 3):
        raise ValueError(
            f"at must fix all but 2 or 3 of the {len(draw.lower)} features, not {len(at)}."
        )

    def painted(points: np.ndarray) -> np.ndarray:
        leaves = draw.apply(np.hstack([points, np.tile(at, (len(points), 1))]))
        return palette[leaves].reshape(resolution, resolution, 3)

    lower, upper = draw.lower[:n_free], draw.upper[:n_free]
    if n_free == 2:
        ax, extent = axes_or_new(ax), (lower[0], upper[0], lower[1], upper[1])
        ax.imshow(painted(_grid(lower, upper, resolution)), origin="lower", extent=extent)
    else:
        ax = load_pyplot().figure().add_subplot(projection="3d") if ax is None else ax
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
    names = getattr(X, "columns", None)
    X = np.asarray(X, float)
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

    ax, shape = axes_or_new(ax), (resolution, resolution)
    frame: dict[str, Any] = {
        "origin": "lower",
        "aspect": "auto",
        "extent": (lower[0], upper[0], lower[1], upper[1]),
    }
    dots: dict[str, Any] = {"s": 14, "edgecolors": "white", "linewidths": THIN_LINE}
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
        ax.set(xlabel=as_text(names[0]), ylabel=as_text(names[1]))
    return ax
