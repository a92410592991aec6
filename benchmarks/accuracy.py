"""The estimators' defaults beside other models, on shared 60/40 splits."""

import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import common
import numpy as np
import pandas as pd
from common import Oblique
from sklearn import ensemble, metrics
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxrtp
from jaxrtp import RandomTessellationForestClassifier as Classifier
from jaxrtp import RandomTessellationForestRegressor as Regressor

TABLES = "wine breast_cancer digits cube sonar ionosphere vehicle spam satellite dna madelon"
NUMBERS = "concrete quakes diabetes friedman1 friedman2 friedman3"


def score_classes(model: Any, X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    probabilities = model.predict_proba(X)
    label_probability = np.maximum(probabilities[np.arange(len(y)), y], 1e-6)
    return {
        "% correct": 100 * np.mean(probabilities.argmax(1) == y),
        "log loss": -np.log(label_probability).mean(),
    }


def score_numbers(model: Any, X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    if not hasattr(model, "predict_interval"):
        return {"R2": metrics.r2_score(y, model.predict(X))}
    low, high = model.predict_interval(X, 0.9).T
    return {
        "R2": metrics.r2_score(y, model.predict(X)),
        "coverage of 90% intervals": np.mean((low <= y) & (y <= high)),
        "their width, in standard deviations of y": np.mean(high - low) / y.std(),
    }


def tabulate(
    options: Namespace,
    names: str,
    models: Callable[[int], dict[str, Any]],
    score: Any,
    n_splits: int,
    blank: float = 0.0,
) -> None:
    """Small data get `n_splits` splits, and those of over 1,500 rows 3, or at most --splits."""
    records = []
    for name in names.split():
        X, y = common.load(name, options.data)
        X = np.where(np.random.default_rng(0).random(X.shape) < blank, np.nan, X)
        masks = jaxrtp.random_splits(len(y), min(options.splits, n_splits if len(y) < 1500 else 3))
        for seed, train in enumerate(masks):
            for label, model in models(seed).items():
                if label in (options.model or [label]) or label == "RF":
                    began = time.perf_counter()
                    scores = score(model.fit(X[train], y[train]), X[~train], y[~train])
                    taken = time.perf_counter() - began
                    records.append({"data": name, "model": label, "s": taken, **scores})
    frame = pd.DataFrame(records)
    for column in frame.columns[2:]:
        how = "median" if column == "s" else "mean"  # so that compiling is not counted
        table = frame.pivot_table(column, "data", "model", how, sort=False)
        if column == "s":
            table, column = table.div(table["RF"], axis=0), "time over RF's"
        table.loc["mean"] = np.exp(np.log(table).mean()) if how == "median" else table.mean()
        print(f"\n{column}\n{table.round(2 if '%' in column[0] else 3).to_string()}", flush=True)


def catboost(kind: str, seed: int) -> Any:
    import catboost

    quiet = {"verbose": 0, "allow_writing_files": False}
    return getattr(catboost, f"CatBoost{kind}")(thread_count=2, random_seed=seed, **quiet)


def classifiers(seed: int) -> dict[str, Any]:
    return {
        "default": Classifier(random_state=seed),
        "blend": jaxrtp.TessellationClassifier(random_state=seed),
        "learned": Classifier(feature_weights="learned", random_state=seed),
        "RF": ensemble.RandomForestClassifier(n_jobs=2, random_state=seed),
        "ExtraTrees": ensemble.ExtraTreesClassifier(n_jobs=2, random_state=seed),
        "HistGB": ensemble.HistGradientBoostingClassifier(random_state=seed),
        "YDF": Oblique(),
        "CatBoost": catboost("Classifier", seed),
    }


def classification(options: Namespace) -> None:
    """Eleven tables. Probabilities are floored at 1e-6 in the log loss."""
    tabulate(options, TABLES, classifiers, score_classes, 10)


def gaps(options: Namespace) -> None:
    """The eleven tables, with a fifth of their cells blanked at random."""

    def models(seed: int) -> dict[str, Any]:
        return {name: classifiers(seed)[name] for name in ("default", "RF")}

    tabulate(options, TABLES, models, score_classes, 10, 0.2)


def regression(options: Namespace) -> None:
    """Six regression problems."""

    def models(seed: int) -> dict[str, Any]:
        return {
            "default": Regressor(random_state=seed),
            "blend": jaxrtp.TessellationRegressor(random_state=seed),
            "RF": ensemble.RandomForestRegressor(n_jobs=2, random_state=seed),
            "ExtraTrees": ensemble.ExtraTreesRegressor(n_jobs=2, random_state=seed),
            "HistGB": ensemble.HistGradientBoostingRegressor(random_state=seed),
            "YDF": Oblique(regression=True),
            "CatBoost": catboost("Regressor", seed),
        }

    tabulate(options, NUMBERS, models, score_numbers, 10)


def genes(options: Namespace) -> None:
    """Six gene sets. The PCA is fitted on each training set."""

    def models(seed: int) -> dict[str, Any]:
        return {
            "default": Classifier(random_state=seed),
            "limit": jaxrtp.TessellationClassifier(("limit",), random_state=seed),
            "blend": jaxrtp.TessellationClassifier(random_state=seed),
            "wuRTF": Classifier(preset="wuRTF", pca=True, random_state=seed),
            "RF": ensemble.RandomForestClassifier(n_jobs=2, random_state=seed),
            "LR": make_pipeline(StandardScaler(), LogisticRegression(max_iter=2000)),
        }

    tabulate(options, options.genes, models, score_classes, 20)


def generated(options: Namespace) -> None:
    """Problems of other shapes, on which no default was chosen."""

    def models(seed: int) -> dict[str, Any]:
        return {name: classifiers(seed)[name] for name in ("default", "RF", "ExtraTrees", "HistGB")}

    tabulate(options, " ".join(common.GENERATED), models, score_classes, 3)


if __name__ == "__main__":
    common.main(
        __doc__,
        classification,
        regression,
        genes,
        gaps,
        generated,
        model={"action": "append", "help": "run only this model, and RF; repeatable"},
        genes={"default": "gl85 allaml colon prostate glioma tox171"},
        splits={"type": int, "default": 20},
    )
