"""`Layerwise` on large tables, beside three forests on two threads."""

import pickle
from argparse import Namespace
from typing import Any

import common
import jax
import numpy as np
from common import KEY, Oblique, in_new_process, peak_gb, race, seconds, show
from sklearn.datasets import make_blobs
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier

import jaxrtp


class Ours:
    def __init__(self, measure: Any, n_trees: int = 100, sampler: Any = None) -> None:
        self.options = {
            "measure": measure,
            "n_trees": n_trees,
            "sampler": sampler or jaxrtp.Layerwise(),
        }

    def fit(self, X: np.ndarray, y: np.ndarray) -> "Ours":
        likelihood = jaxrtp.Categorical(y.max() + 1)
        self.forest = jaxrtp.fit(KEY, X, y, likelihood=likelihood, progress=False, **self.options)
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return np.asarray(jaxrtp.predict(self.forest, X))


MIXTURE = jaxrtp.Mixture([jaxrtp.Sparse(1), jaxrtp.Sparse(2), jaxrtp.Sparse(4)], [2, 1, 1])


def peers(n_trees: int = 100) -> dict[str, Any]:
    return {
        "RF": RandomForestClassifier(n_trees, n_jobs=2, random_state=0),
        "ExtraTrees": ExtraTreesClassifier(n_trees, n_jobs=2, random_state=0),
        "YDF": Oblique(n_trees),
    }


def contest(X: np.ndarray, y: np.ndarray, models: dict[str, Any], repeats: int) -> None:
    train, accuracy = jaxrtp.random_splits(len(y), 1)[0], {}

    def work(name: str) -> None:
        predictions = models[name].fit(X[train], y[train]).predict(X[~train])
        accuracy[name] = 100 * np.mean(predictions == y[~train])

    first = seconds(lambda: work("jaxrtp"))
    times = race(repeats, **{name: lambda name=name: work(name) for name in models})
    show(
        {
            name: {"s": t, "ratio": t / times["RF"], "% correct": accuracy[name]}
            for name, t in times.items()
        },
        3,
    )
    print(f"Compiling took {first - times['jaxrtp']:.1f} s more.")


def cube(options: Namespace) -> None:
    """The cube with 60,000 training rows, fit and predict; then 100,000 predictions."""
    X, y = jaxrtp.datasets.mondrian_cube(100_000)
    guided = Ours(jaxrtp.Uniform(), sampler=jaxrtp.Layerwise(8, n_offsets=32, n_guided=8))
    guided.options["holdout"] = 0.05
    models = {"jaxrtp": Ours(jaxrtp.Uniform()), "guided": guided, **peers()}
    contest(X, y, models, 3)
    times = race(
        5, **{name: lambda name=name: models[name].predict(X) for name in ("jaxrtp", "RF")}
    )
    sizes = {"jaxrtp": sum(leaf.nbytes for leaf in jax.tree.leaves(models["jaxrtp"].forest))}
    sizes["RF"] = len(pickle.dumps(models["RF"]))
    show({name: {"predict s": times[name], "MB": sizes[name] / 1e6} for name in times})


def tables(options: Namespace) -> None:
    """Shuttle, then satellite, with the estimators' default measure on standardised columns."""
    for name in ("shuttle", "satellite"):
        X, y = common.load(name, options.data)
        contest((X - X.mean(0)) / X.std(0), y, {"jaxrtp": Ours(MIXTURE), **peers()}, 3)


def synthetic(n_rows: int, n_features: int, n_classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian rows, in equal classes by a curved function of three features."""
    X = np.random.default_rng(0).standard_normal((n_rows, n_features), np.float32)
    value = X[:, 0] + X[:, 1] * X[:, 2]
    return X, np.digitize(value, np.quantile(value, np.arange(1, n_classes) / n_classes))


def classes(options: Namespace) -> None:
    """300 classes on 6,000 training rows, 10 trees: clusters, then slices that are mostly noise."""
    X, y = make_blobs(10_000, 20, centers=300, cluster_std=5, random_state=0)
    for data in ((X / X.std(0), y), synthetic(10_000, 20, 300)):
        contest(*data, {"jaxrtp": Ours(MIXTURE, 10), "RF": peers(10)["RF"]}, 3)


def _cost(shape: tuple[int, int, int], measure: Any) -> dict[str, float]:
    (X, y), model = synthetic(*shape), Ours(measure, 50)
    jax.block_until_ready(jax.numpy.zeros(1))
    before = peak_gb()
    model.fit(X, y)
    return {"s": race(2, fit=lambda: model.fit(X, y).forest)["fit"], "added GB": peak_gb() - before}


def growth(options: Namespace) -> None:
    """50 trees of the default measure, by (rows, features, classes)."""
    shapes = [(20_000, 3, 2), (200_000, 3, 2), (20_000, 30, 2), (20_000, 300, 2), (20_000, 3, 20)]
    show({str(shape): in_new_process(_cost, shape, MIXTURE) for shape in shapes})


def _million(name: str, n_trees: int) -> dict[str, float]:
    X, y = synthetic(1_100_000, 20, 2)
    model = {"jaxrtp": Ours(MIXTURE, n_trees), **peers(n_trees)}[name]
    taken = seconds(lambda: bool(model.fit(X[:1_000_000], y[:1_000_000])))
    accuracy = np.mean(model.predict(X[1_000_000:]) == y[1_000_000:])
    return {"fit s": taken, "% correct": 100 * accuracy, "peak GB": peak_gb()}


def million(options: Namespace) -> None:
    """1,000,000 rows x 20 features, compile time included."""
    show({name: in_new_process(_million, name, options.trees) for name in ("jaxrtp", "RF")})


if __name__ == "__main__":
    trees = {"type": int, "default": 10, "help": "for the million rows (default: 10)"}
    common.main(__doc__, cube, tables, classes, growth, million, trees=trees)
