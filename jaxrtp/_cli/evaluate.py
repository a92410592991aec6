"""`jaxrtp evaluate`."""

import importlib
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.datasets import load_breast_cancer

from jaxrtp._cli import say
from jaxrtp._cli.inputs import build_estimator, check_output, read_training
from jaxrtp._data.splits import random_splits
from jaxrtp._estimators.comparison import ON_COLUMNS, baselines, compare
from jaxrtp._estimators.presets import PRESETS
from jaxrtp._files.streams import naming, replacing
from jaxrtp._tables.frames import with_dates_read

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run(options: Namespace) -> None:
    """Score a model and its baselines on splits of a file, and print the table."""
    canvas = _canvas(options) if options.plot else None
    if options.file is not None:
        X, y, regression, _ = read_training(options)
        with naming(options.file):
            X = with_dates_read(X, options.date_order)
    else:
        say("No file is given, so this is scikit-learn's Wisconsin breast cancer data.")
        (X, y), regression = load_breast_cancer(return_X_y=True), False
    masks = _masks(options, y, regression)
    share = f"{masks.mean():.0%}" if options.folds else "60%"
    say(f"{len(X):,} rows and {X.shape[1]:,} features; each split trains on {share} of the rows.")

    pca: Literal["all", "split"] | None = "all" if options.pca else None
    pca = "split" if options.pca_per_split else pca
    model = build_estimator(options, regression)
    model = model.set_params(pca=False) if options.kind == "forest" else model
    is_customised = {options.measure, options.sampler} != {"auto"} or options.feature_weights
    is_customised = is_customised or options.particles or options.candidates
    if pca and not is_customised and not options.preset:
        model.set_params(preset="wuRTF", sampler="smc" if len(X) <= 1000 else "layerwise")
    model_name = options.kind
    if model_name == "forest":
        model_name = (
            "jaxrtp" if is_customised or model.sampler == "layerwise" else model.preset or "jaxrtp"
        )
    names = list(baselines(regression, options.seed))
    methods: dict[str, str | BaseEstimator] = {
        name: name for name in (names if options.compare else names[:1])
    }
    for name in PRESETS if options.compare else ():
        as_preset = {
            "kind": "forest",
            "preset": name,
            "measure": "auto",
            "sampler": "auto",
            "pca": False,
        }
        unset = dict.fromkeys(("particles", "candidates", "feature_weights", "class_weight"))
        methods[name] = build_estimator(Namespace(**vars(options) | as_preset | unset), regression)
    methods[model_name] = model
    if options.compare and (pca or is_customised or options.preset):
        methods |= {name: name for name in ON_COLUMNS[: 2 if pca else 1]}

    result = compare(
        X,
        y,
        masks,
        scoring=options.metric,
        methods=methods,
        pca=pca,
        regression=regression,
        n_trees=options.trees,
        seed=options.seed,
        progress=not options.no_progress,
    )
    print(result, flush=True)
    if canvas is not None:
        importlib.import_module("jaxrtp.plot").scores(result, ax=canvas.subplots())
        with replacing(options.plot) as stream:
            canvas.savefig(stream, format=Path(options.plot).suffix[1:].lower(), dpi=150)
        say(f"Saved {options.plot}.")


def _masks(options: Namespace, y: np.ndarray, regression: bool) -> np.ndarray:
    """Return the training masks, in each of which every class keeps its share of the rows."""
    if not options.folds:
        n_splits = options.splits or (20 if options.compare else 1)
        return random_splits(
            len(y), n_splits, stratify=None if regression else y, seed=options.seed
        )
    if options.folds > len(y):
        raise ValueError(f"--folds is {options.folds}, but there are only {len(y)} rows.")
    order = np.random.default_rng(options.seed).permutation(len(y))
    order = order if regression else order[np.argsort(y[order], kind="stable")]
    return np.argsort(order) % options.folds != np.arange(options.folds)[:, None]


def _canvas(options: Namespace) -> "Figure":
    """Return an empty figure, having checked all that the picture needs."""
    importlib.import_module("jaxrtp.plot")

    check_output(options.plot, options.file)
    if Path(options.plot).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise ValueError(f"--plot takes a .png, .pdf, .svg or .jpg file, not {options.plot}.")
    return importlib.import_module("matplotlib.figure").Figure((8, 4), layout="constrained")
