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
    own = np.maximum(probabilities[np.arange(len(y)), y], 1e-6)
    return {
        "% correct": 100 * np.mean(probabilities.argmax(1) == y),
        "log loss": -np.log(own).mean(),
    }


def score_numbers(model: Any, X: np.ndarray, y: np.ndarray) -> dict[str, float]:
    scores = {"R2": metrics.r2_score(y, model.predict(X))}
    if hasattr(model, "predict_interval"):
        low, high = model.predict_interval(X, 0.9).T
        scores["coverage of 90% intervals"] = np.mean((low <= y) & (y <= high))
    return scores


def tabulate(
    options: Namespace,
    names: str,
    models: Callable[[int], dict[str, Any]],
    score: Any,
    n_splits: int,
) -> None:
    """Small data get `n_splits` splits, and data of over 1,500 rows get 3."""
    records = []
    for name in names.split():
        X, y = common.load(name, options.data)
        for seed, train in enumerate(
            jaxrtp.random_splits(len(y), n_splits if len(y) < 1500 else 3)
        ):
            for label, model in models(seed).items():
                began = time.perf_counter()
                model.fit(X[train], y[train])
                scores = {"median fit s": time.perf_counter() - began} | score(
                    model, X[~train], y[~train]
                )
                records.append({"data": name, "model": label, **scores})
    frame = pd.DataFrame(records)
    for column in frame.columns[2:]:
        how = "median" if column.startswith("median") else "mean"
        table = frame.pivot_table(column, "data", "model", how, sort=False)
        table.loc["mean"] = table.mean()
        print(f"\n{column}\n{table.round(1 if '%' in column[0] else 3).to_string()}", flush=True)


def classification(options: Namespace) -> None:
    """Eleven tables. Probabilities are floored at 1e-6 in the log loss."""

    def models(seed: int) -> dict[str, Any]:
        return {
            "default": Classifier(random_state=seed),
            "learned": Classifier(feature_weights="learned", random_state=seed),
            "RF": ensemble.RandomForestClassifier(n_jobs=2, random_state=seed),
            "ExtraTrees": ensemble.ExtraTreesClassifier(n_jobs=2, random_state=seed),
            "HistGB": ensemble.HistGradientBoostingClassifier(random_state=seed),
            "YDF": Oblique(),
        }

    tabulate(options, TABLES, models, score_classes, 10)


def regression(options: Namespace) -> None:
    """Six regression problems."""

    def models(seed: int) -> dict[str, Any]:
        return {
            "default": Regressor(random_state=seed),
            "RF": ensemble.RandomForestRegressor(n_jobs=2, random_state=seed),
            "ExtraTrees": ensemble.ExtraTreesRegressor(n_jobs=2, random_state=seed),
            "HistGB": ensemble.HistGradientBoostingRegressor(random_state=seed),
            "YDF": Oblique(regression=True),
        }

    tabulate(options, NUMBERS, models, score_numbers, 10)


def genes(options: Namespace) -> None:
    """Four gene sets. The PCA is fitted on each training set."""

    def models(seed: int) -> dict[str, Any]:
        recipe = {"preset": "wuRTF", "pca": True, "random_state": seed}
        return {
            "wuRTF": Classifier(**recipe),
            "wuRTF learned": Classifier(feature_weights="learned", **recipe),
            "default": Classifier(random_state=seed),
            "RF": ensemble.RandomForestClassifier(n_jobs=2, random_state=seed),
            "LR": make_pipeline(StandardScaler(), LogisticRegression(max_iter=2000)),
        }

    tabulate(options, "gl85 allaml colon prostate", models, score_classes, 20)


if __name__ == "__main__":
    common.main(__doc__, classification, regression, genes)
