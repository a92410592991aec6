"""Checks on a model from a file. Compiled code trusts its indices, and would loop on a cycle."""

from typing import Any

import jax
import numpy as np

from jaxrtp._models.additive.additive import Additive
from jaxrtp._models.forest.forest import Forest, check_forest
from jaxrtp._models.forest.growing.sampler import Sampler
from jaxrtp._models.limit.limit import Limit
from jaxrtp._numerics.status import BAD_INPUT
from jaxrtp._process.inputs import check_likelihood, check_measure
from jaxrtp._process.likelihoods.base import leaf_model_of
from jaxrtp._verbs.models import check_verb

MODELS = Forest | Limit | Additive


def _expect(holds: Any, fault: str) -> None:
    if not np.all(holds):
        raise ValueError(fault)


def _array(owner: Any, name: str, shape: tuple[int, ...], kind: Any, finite: bool = True) -> Any:
    values = getattr(owner, name)
    found = getattr(values, "shape", None), getattr(values, "dtype", None)
    _expect(found == (shape, kind), f"{name} should be {np.dtype(kind)} of shape {shape}")
    _expect(not finite or np.isfinite(values), f"{name} is not finite")
    return values


def _n_classes(forest: Any) -> int | None:
    return None if forest.likelihood is None else leaf_model_of(forest.likelihood).n_classes


def check_model(model: Any) -> None:
    if isinstance(model, Forest):
        _check_forest(model)
    elif isinstance(model, Limit | Additive):
        model = jax.tree.map(np.asarray, jax.device_get(check_verb(model, "save")))
        _expect(_array(model, "status", (), np.int32) == 0, "it had bad input")
        check_likelihood(model.likelihood)
        _check_misses(model.misses)
        (_check_limit if isinstance(model, Limit) else _check_additive)(model)
    else:
        _check_estimator(model)


def _check_forest(forest: Forest) -> None:
    forest = jax.device_get(check_forest(forest))
    (n_trees, capacity), (n_normals, n_terms) = forest.offsets.shape, forest.normal_values.shape
    _expect(isinstance(forest.n_features, int), "n_features is not an integer")
    _expect(min(n_trees, capacity, n_normals, n_terms, forest.n_features) > 0, "it is empty")
    n_cuts = _array(forest, "n_cuts", (n_trees,), np.int32)
    _expect((n_cuts >= 0) & (n_cuts <= capacity), "n_cuts is out of range")
    _expect(_array(forest, "status", (n_trees,), np.int32) & BAD_INPUT == 0, "it had bad input")
    _array(forest, "log_evidence", (n_trees,), np.float32, finite=False)
    _array(forest, "ess", (n_trees, forest.ess.shape[-1]), np.float32, finite=False)
    _array(forest, "times", (n_trees, capacity), np.float32, finite=False)
    _array(forest, "offsets", (n_trees, capacity), np.float32)
    _array(forest, "normal_values", (n_normals, n_terms), np.float32)
    index = _array(forest, "normal_index", (n_trees, capacity), np.int32)
    _expect((index >= 0) & (index < n_normals), "normal_index is out of range")
    if forest.normal_features is None:
        _expect(n_terms == forest.n_features, "normal_values does not match n_features")
    else:
        features = _array(forest, "normal_features", (n_normals, n_terms), np.int32)
        _expect((features >= 0) & (features < forest.n_features), "normal_features is out of range")

    cut = _array(forest, "node_cut", (n_trees, 2 * capacity + 1), np.int32)
    in_order = (2 * cut + 1 > np.arange(cut.shape[1])) & (cut < n_cuts[:, None])
    _expect((cut == -1) | (cut >= 0) & in_order, "node_cut is not a tree")
    _expect((cut >= 0).sum(1) == n_cuts, "node_cut does not match n_cuts")
    n_stats = 1
    if forest.likelihood is not None:
        leaves = leaf_model_of(check_likelihood(forest.likelihood))
        n_stats, given = leaves.n_stats, [values is not None for _, values, *_ in leaves.bounds()]
        _expect(given, "the likelihood lacks a parameter")
    stats = _array(forest, "node_stats", (*cut.shape, n_stats), np.float32)
    _expect(not _n_classes(forest) or stats >= 0, "a count is negative")
    _check_additions(forest)


def _check_additions(forest: Any) -> None:
    """Check the fields that a forest may lack."""
    if forest.moments is not None:
        _array(forest, "moments", (2, forest.n_features), np.float32)
    if forest.guided is not None:
        _array(forest, "guided", (forest.n_trees,), bool)
    if forest.held_out is not None:
        trees = _array(forest, "held_out", (len(forest.held_out), forest.held_out.shape[1]), "i4")
        _expect((trees >= -1) & (trees < forest.n_trees), "held_out is out of range")
    if (calibration := forest.calibration) is not None:
        numbers = [_array(calibration, name, (), np.float32) for name in calibration._fields[:3]]
        _expect(min(numbers) >= 0 and numbers[0] <= 1, "the calibration is out of range")
        size = 0 if _n_classes(forest) else 500
        _array(calibration, "labels", (size and 3,), np.float32)
        _expect(_array(calibration, "errors", (size,), np.float32) >= 0, "an error is negative")
        if calibration.skewed is not None:
            _floats(calibration, skewed=(500,))


def _floats(owner: Any, **shapes: tuple[int, ...]) -> None:
    for name, shape in shapes.items():
        _array(owner, name, shape, np.float32)


def _check_misses(misses: Any) -> None:
    _floats(misses, scale=(), shape=(1000,) if len(misses.shape) == 1000 else (500,))
    _expect(_array(misses, "floor", (), np.float32, finite=False) <= 0, "the floor is above zero")


def _check_warp(warp: Any, size: int) -> None:
    _floats(warp, **dict.fromkeys(warp._fields[:-1], (size,)), knots=(17, size))


def _check_limit(limit: Any) -> None:
    (n_rows, size), n_targets, width = limit.rows.shape, _n_classes(limit) or 1, limit.n_features
    n_tessellations, n_cells, _ = shape = limit.cells.rows.shape
    _expect(min(shape) > 0 and n_cells & (n_cells - 1) == 0, "the cells are not a tessellation")
    rows = _array(limit.cells, "rows", (n_tessellations, n_cells, n_rows // n_cells), np.int32)
    _expect((rows >= 0) & (rows < n_rows), "a cell's row is out of range")
    cuts = n_tessellations, n_cells - 1
    _floats(limit.cells, normals=(*cuts, size), offsets=cuts)
    _floats(limit, scale=(), noise=(), power=(), stretch=(), spread=(), mean=(n_targets,))
    _floats(limit, rows=(n_rows, size), y=(n_rows,), weight=(n_rows,), alpha=(*shape, n_targets))
    _expect(min(limit.scale, limit.noise) > 0, "its scale or noise is not positive")
    _array(limit, "seed", (2,), np.uint32)
    _floats(
        limit.map,
        origin=(width,),
        matrix=(size,) if limit.map.matrix.shape == (width,) else (width, size),
    )
    if limit.map.warp is not None:
        _check_warp(limit.map.warp, width)


def _check_additive(model: Any) -> None:
    (room, depth, width), n_scores = model.trees.normals.shape, len(model.base)
    columns = _array(model, "columns", (width,), np.int32)
    _expect((columns >= 0) & (columns < model.n_features), "a column is out of range")
    _check_warp(model.warp, width)
    _floats(model.trees, normals=(room, depth, width), offsets=(room, depth))
    _floats(model.trees, values=(room, 2**depth, n_scores))
    _floats(model, base=(n_scores,), gains=(width,))
    _expect(0 <= _array(model, "n_trees", (), np.int32) <= room, "n_trees is out of range")
    links = ("softmax",) if (classes := _n_classes(model)) else ("identity", "exp")
    _expect(model.link in links, "the link does not match the likelihood")
    _expect(n_scores == (classes or 1) or n_scores == 1 == classes - 1, "the scores do not match")  # type: ignore[operator]


def _check_encoding(encoding: Any, n_columns: int) -> None:
    _array(encoding, "fills", (n_columns,), float, finite=False)
    named = [*encoding.flagged.tolist(), *encoding.times, *encoding.durations, *encoding.categories]
    named += [*encoding.commas, *(encoding.zones or ())]
    for j, cycle in encoding.cycles:
        _expect(
            j in encoding.zones and cycle in ("day", "week", "year"), "a cycle of dates is unknown"
        )
    _expect([j in range(n_columns) for j in named], "the encoding names a column that is not there")
    for category in encoding.categories.values():
        _array(category, "effects", (len(category.values), category.effects.shape[1]), float)
        _expect(0 <= category.n_indicated <= len(category.values), "a category is out of range")


def _check_scaling(scaling: Any, n_columns: int, n_features: int) -> None:
    _array(scaling, "centre", (n_columns,), float)
    _expect(_array(scaling, "scale", (n_columns,), float) > 0, "a scale is not positive")
    if scaling.fences is not None:
        low, high = _array(scaling, "fences", (2, n_columns), float, finite=False)
        _expect(low < high, "a fence is out of range")
    if scaling.components is None:
        _expect(n_columns == n_features, "n_features_in_ does not match the forest")
    else:
        _array(scaling.components, "mean", (n_columns,), float)
        _array(scaling.components, "loadings", (n_columns, n_features), float)


def _check_estimator(model: Any) -> None:
    n_columns, is_blend = model.n_features_in_, hasattr(model, "parts")
    _check_encoding(model.encoding_, n_columns)
    parts = model.parts_ if is_blend else {"forest": model.forest_}
    _expect(len(parts) > 0 and isinstance(model.seed_, int), "it is not fitted")
    for name, part in parts.items():
        _expect(
            isinstance(part, MODELS) and type(part).__name__.lower() == name, f"{name} is not one"
        )
        check_model(part)
        _check_scaling(model.scaling_, len(model.encoding_.sources), part.n_features)
        classes = model.classes_.shape if hasattr(model, "predict_proba") else (None,)
        _expect(part.likelihood and classes == (_n_classes(part),), "classes_ does not match")
    if is_blend:
        _expect(abs(sum(model.weights_[name] for name in parts) - 1) < 1e-6, "weights_ is wrong")
        _expect(
            model.power_ > 0 if hasattr(model, "classes_") else model.power_ is None,
            "power_ is wrong",
        )
    else:
        check_measure(model.measure_, model.forest_.n_features)
        _expect(isinstance(model.sampler_, Sampler), "it is not fitted")
    if not hasattr(model, "predict_proba"):
        _check_scaling(model.label_scaling_, 1, 1)
        _check_misses(jax.tree.map(np.asarray, model.misses_))
    if hasattr(model, "_background"):
        _array(model, "_background", (len(model._background), len(model.encoding_.sources)), float)
    if hasattr(model, "error_quantiles_"):
        _expect(_array(model, "error_quantiles_", (500,), float) >= 0, "an error is negative")
    if hasattr(model, "feature_names_in_"):
        _expect(model.feature_names_in_.shape == (n_columns,), "feature_names_in_ does not match")
    if hasattr(model, "columns_"):
        _expect(model.columns_.names == list(model.feature_names_in_), "columns_ does not match")
        _array(model.columns_, "medians", (len(model.columns_.numbers),), float)
