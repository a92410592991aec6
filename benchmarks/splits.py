"""Many splits of a raw table: how long they take, and how often their tests are wrong."""

import functools
import warnings
from argparse import Namespace
from typing import Any

import common
import numpy as np
import pandas as pd
from common import seconds, show
from sklearn import base, compose, ensemble, model_selection, pipeline, preprocessing

import jaxrtp


def speed(options: Namespace) -> None:
    """Warm seconds for the splits, from the raw frame, in `compare` and in a loop over `fit`."""
    from catboost import CatBoostClassifier

    if options.data is None:
        raise FileNotFoundError("it needs --data.")
    mixed = pd.read_csv(options.data / "mixed/c_titanic.csv.gz")
    genes, grades = common.load("gl85", options.data)
    tables = {
        "titanic": (mixed, mixed.pop("label").to_numpy()),
        "GL85": (pd.DataFrame(genes), grades),
    }
    rows: dict[str, dict[str, float]] = {}
    for table, (X, y) in tables.items():
        masks = jaxrtp.random_splits(len(y), options.splits)
        pairs = [(np.flatnonzero(mask), np.flatnonzero(~mask)) for mask in masks]

        def looped(
            model: Any, n: int, X: Any = X, y: Any = y, pairs: Any = pairs, **more: Any
        ) -> float:
            """Time the first splits, and scale that to them all."""
            work = functools.partial(
                model_selection.cross_val_score, model, X, y, cv=pairs[:n], **more
            )
            return seconds(work) * len(pairs) / len(pairs[:n])

        for name in options.models:
            work = functools.partial(jaxrtp.compare, X, y, masks, methods=name)
            work()
            own = jaxrtp.TessellationClassifier(*[(name,)] * (name != "blend"))
            own = jaxrtp.RandomTessellationForestClassifier() if name == "forest" else own
            looped(own, 3)
            rows.setdefault(name, {}).update(
                {table: seconds(work), f"{table}, loop": looped(own, 10)}
            )

        texts = list(X.select_dtypes(exclude="number"))
        indicators = preprocessing.OneHotEncoder(handle_unknown="ignore", sparse_output=False)
        columns = compose.make_column_transformer((indicators, texts), remainder="passthrough")
        forest = ensemble.RandomForestClassifier(n_jobs=-1)
        forest = pipeline.make_pipeline(columns, forest) if texts else forest
        rows.setdefault("random forest", {})[f"{table}, loop"] = looped(forest, 10)
        if texts:  # on the genes, one split takes it minutes
            catboost = CatBoostClassifier(verbose=0, allow_writing_files=False)
            filled = X.fillna(dict.fromkeys(texts, ""))
            elapsed = looped(catboost, 5, filled, params={"cat_features": texts})
            rows["CatBoost"] = {f"{table}, loop": elapsed}
    show(rows)


class Centroids(base.ClassifierMixin, base.BaseEstimator):
    """The nearest class mean, on every second column."""

    def __init__(self, first: int = 0) -> None:
        self.first = first

    def fit(self, X: np.ndarray, y: np.ndarray) -> "Centroids":
        self.classes_ = np.unique(y)
        self.means_ = np.array([X[y == k, self.first :: 2].mean(0) for k in self.classes_])
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        distances = np.square(X[:, None, self.first :: 2] - self.means_).sum(2)
        return self.classes_[distances.argmin(1)]


def errors(options: Namespace) -> None:
    """The share of data sets with p at most 0.05. Only in the last two cases is there a signal."""
    methods, rows = {"a": Centroids(0), "b": Centroids(1)}, {}
    cases = {
        "noise": (1, 0),
        "noise, in groups": (4, 0),
        "signal": (1, 1),
        "signal, in groups": (4, 1),
    }
    for case, (size, effect) in cases.items():
        found = []
        for seed in range(options.trials):
            rng, groups = np.random.default_rng(seed), np.arange(40 * size) // size
            X = rng.normal(size=(40, 20))[groups] + 0.3 * rng.normal(size=(len(groups), 20))
            y, shared = groups % 2, {"groups": groups, "seed": seed}
            X[:, ::2] += effect * y[:, None]
            result = jaxrtp.compare(X, y, 50, methods=methods, **shared)
            shuffled = jaxrtp.compare(
                X, y, 2, methods={"a": methods["a"]}, permutations=19, **shared
            )
            signs = 2 * min(result.sign_test("a", "b"), result.sign_test("b", "a"))
            found.append([result.table.p.min(), signs, shuffled.permutation_p.item()])
        shares = np.mean(np.array(found) <= 0.05, 0)
        rows[case] = dict(zip(["corrected t", "sign", "permutation"], shares, strict=True))
    show(rows, 3)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    common.main(
        __doc__,
        speed,
        errors,
        splits={"type": int, "default": 50},
        trials={"type": int, "default": 200},
        models={"nargs": "+", "default": ["additive", "limit", "forest", "blend"]},
    )
