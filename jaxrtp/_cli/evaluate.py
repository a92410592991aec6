"""`jaxrtp evaluate`."""

import math
from argparse import Namespace
from typing import Literal

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.datasets import load_breast_cancer

from jaxrtp._cli import say
from jaxrtp._cli.inputs import build_estimator, read_training
from jaxrtp._cli.pictures import Picture, draw_roc
from jaxrtp._data.split_masks import random_splits, rows_of_groups
from jaxrtp._estimators.comparison import baselines, compare
from jaxrtp._estimators.metrics import Judged
from jaxrtp._estimators.presets import PRESETS
from jaxrtp._estimators.results import ON_COLUMNS
from jaxrtp._files.streams import naming
from jaxrtp._runtime.text import printable
from jaxrtp._tables.rewriting import with_dates_read

_TEST_SHARE, _ENOUGH_JUDGED_ROWS, _MAX_SPLITS = 0.4, 1000, 20
"""By default there are as many splits as test so many rows in all, up to a limit."""

_MAX_CONFUSED_CLASSES = 20
"""A confusion table of more classes would not fit a screen."""


def run(options: Namespace) -> None:
    """Score a model and its baselines on splits of a file, and print the table."""
    box_plots, roc = (Picture.checked(options, flag) for flag in ("plot", "roc"))
    if options.file is not None:
        X, y, regression, _, groups, censored = read_training(options)
        with naming(options.file):
            X = with_dates_read(X, options.date_order)
    else:
        say("No file is given, so this is scikit-learn's Wisconsin breast cancer data.")
        cancer, regression, groups, censored = load_breast_cancer(), False, None, None
        X, y = cancer.data, cancer.target_names[cancer.target]
    if roc and regression:
        raise ValueError("--roc is for classes, and this is a regression.")
    masks = _masks(options, y, regression, groups)
    share = f"{masks.mean():.0%}" if options.folds or options.groups else "60%"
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
    if options.compare and options.event:
        raise ValueError("--compare is not for --event, since its methods cannot take censoring.")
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
        groups=groups,
        censored=censored,
        permutations=options.permutations,
        scoring=options.metric,
        methods=methods,
        pca=pca,
        regression=regression,
        n_trees=options.trees,
        seed=options.seed,
        progress=not options.no_progress,
    )
    judged = result._judged[model_name].pooled
    classes = np.unique(y)
    is_judged = ~masks.all(0)
    whose = "" if groups is None else f" of {len(np.unique(groups[is_judged])):,} groups"
    print(f"{result}\n\nJudged: {len(judged.y):,} predictions, of {is_judged.sum():,} rows{whose}.")
    if not regression and len(classes) <= _MAX_CONFUSED_CLASSES:
        print(f"\nConfusion table of {model_name}, over all splits\n{_confusion(judged, classes)}")
    if box_plots:
        box_plots.write(lambda plot, ax: plot.scores(result, ax=ax))
    if roc:
        roc.write(lambda _, ax: draw_roc(ax, judged, classes), size=(5, 5))


def _confusion(judged: Judged, classes: np.ndarray) -> str:
    counts = np.zeros((len(classes), len(classes)), int)
    np.add.at(counts, (judged.y, judged.predicted), 1)
    shown = [printable(name) for name in classes]
    names = pd.Index(shown, name="true"), pd.Index(shown, name="predicted")
    return pd.DataFrame(counts, *names).to_string()


def _masks(
    options: Namespace, y: np.ndarray, regression: bool, groups: np.ndarray | None
) -> np.ndarray:
    """Return the training masks. Each class keeps its share of the groups, or else of the rows."""
    first_rows, group = rows_of_groups(np.arange(len(y)) if groups is None else groups, len(y))
    y, size = y[first_rows], len(first_rows)
    if not options.folds:
        enough = math.ceil(_ENOUGH_JUDGED_ROWS / (_TEST_SHARE * size))
        n_splits = options.splits or (_MAX_SPLITS if options.compare else min(enough, _MAX_SPLITS))
        masks = random_splits(size, n_splits, stratify=None if regression else y, seed=options.seed)
        return masks[:, group]
    if options.folds > size:
        units = "rows" if groups is None else "groups"
        raise ValueError(f"--folds is {options.folds}, but there are only {size} {units}.")
    order = np.random.default_rng(options.seed).permutation(size)
    order = order if regression else order[np.argsort(y[order], kind="stable")]
    return (np.argsort(order) % options.folds != np.arange(options.folds)[:, None])[:, group]
