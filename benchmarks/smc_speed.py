"""The speed of SMC, as a multiple of scikit-learn's random forest on one core."""

import functools
from argparse import Namespace
from typing import Any

import common
import numpy as np
from common import KEY, in_new_process, peak_gb, race, seconds, show
from sklearn.ensemble import RandomForestClassifier

import jaxrtp

TWO = jaxrtp.Categorical(2)


def gl85(options: Namespace) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    X, y = common.load("gl85", options.data)
    pca = jaxrtp.fit_pca(X)
    measures = {"wuRTF": jaxrtp.Uniform(pca.weights), "uRTF": jaxrtp.Uniform()}
    measures |= {"wMRTF": jaxrtp.Mondrian(pca.weights), "MRTF": jaxrtp.Mondrian()}
    return pca.transform(X), y, measures


def ours(X: np.ndarray, y: np.ndarray, train: np.ndarray, **options: Any) -> Any:
    forest = jaxrtp.fit(KEY, X[train], y[train], likelihood=TWO, **options)
    return jaxrtp.predict(forest, X[~train])


def peer(X: np.ndarray, y: np.ndarray, train: np.ndarray) -> np.ndarray:
    return RandomForestClassifier(100).fit(X[train], y[train]).predict(X[~train])


def _one_split(options: Namespace, name: str) -> dict[str, float]:
    X, y, measures = gl85(options)
    masks = jaxrtp.random_splits(85, 5)
    ours(X, y, masks[0], measure=measures[name])
    times = race(
        5,
        ours=lambda: [ours(X, y, train, measure=measures[name]) for train in masks],
        peer=lambda: [peer(X, y, train) for train in masks],
    )
    warm, rf = times["ours"] / 5, times["peer"] / 5
    return {"warm s": warm, "RF s": rf, "ratio": warm / rf}


def one_split(options: Namespace) -> None:
    """One GL85 split, 100 trees x 100 particles, fit and predict."""
    show({name: _one_split(options, name) for name in gl85(options)[2]}, 3)


def warm_splits(options: Namespace) -> None:
    """50 wuRTF splits of GL85 in one call."""
    (X, y, measures), masks = gl85(options), jaxrtp.random_splits(85, 50)
    model = {"likelihood": TWO, "measure": measures["wuRTF"]}
    evaluate = functools.partial(jaxrtp.evaluate_splits, KEY, X, y, masks, **model)
    evaluate()
    times = race(3, ours=evaluate, peer=lambda: [peer(X, y, train) for train in masks])
    show({"seconds": times | {"ratio": times["ours"] / times["peer"]}})


def _many_splits(options: Namespace, n_splits: int) -> dict[str, float]:
    X, y, measures = gl85(options)
    masks = jaxrtp.random_splits(85, n_splits)
    rf = seconds(lambda: [peer(X, y, train) for train in masks[:100]])
    total = seconds(
        lambda: jaxrtp.evaluate_splits(KEY, X, y, masks, likelihood=TWO, measure=measures["wuRTF"])
    )
    rf = (rf + seconds(lambda: [peer(X, y, train) for train in masks[100:200]])) * n_splits / 200
    return {"s": total, "RF s": rf, "ratio": total / rf, "peak GB": peak_gb()}


def many_splits(options: Namespace) -> None:
    """wuRTF splits of GL85, compile time included. The forest is timed on 200, and scaled."""
    show({f"{n} splits": in_new_process(_many_splits, options, n) for n in (200, 2000)})


def _cube() -> dict[str, float]:
    (X, y), train = common.load("cube", None), jaxrtp.random_splits(10_000, 1)[0]
    options = {"n_trees": 10, "max_cuts": 115}
    first = seconds(lambda: ours(X, y, train, **options))
    times = race(3, ours=lambda: ours(X, y, train, **options), peer=lambda: peer(X, y, train))
    return times | {
        "ratio": times["ours"] / times["peer"],
        "compile s": first - times["ours"],
        "peak GB": peak_gb(),
    }


def cube(options: Namespace) -> None:
    """The Mondrian cube: 6,000 training rows, 10 trees x 100 particles, 115 cuts."""
    show({"seconds": in_new_process(_cube)})


def hard_data(options: Namespace) -> None:
    """Time on hard data, as a multiple of that on the same 60 rows left as they are."""
    rows = {}
    for d in (3, 30):
        rng = np.random.default_rng(0)
        X, y = rng.normal(size=(60, d)), np.arange(60) % 2
        even, uneven = np.ones(d), np.logspace(-3, 3, d)
        near = X.copy()
        near[1:20:2] = X[:20:2] + 1e-4 / np.sqrt(d)
        cases = {
            "usual": (X, even),
            "outlier": (np.vstack([X[:1] + 1e6, X[1:]]), even),
            "1e-4 apart": (near, even),
            "scale 1e-12": (X * 1e-12, even),
            "columns": (X * uneven, even),
            "weights": (X, uneven),
            "opposed": (X / uneven, uneven),
        }
        for kind in (jaxrtp.Uniform, jaxrtp.Mondrian):
            works = {
                name: functools.partial(jaxrtp.fit, KEY, Z, y, likelihood=TWO, measure=kind(w))
                for name, (Z, w) in cases.items()
            }
            times = race(3, **works)
            rows[f"{kind.__name__}, {d} features"] = {
                name: t / times["usual"] for name, t in times.items()
            }
    show(rows, 1)


def variance(options: Namespace) -> None:
    """The variance of a forest's probabilities over that of one whose trees share no pool."""
    X, y, measures = gl85(options)
    train, rows = jaxrtp.random_splits(85, 1)[0], {}
    for name in ("wuRTF", "wMRTF"):
        votes = []
        for seed in range(150):
            forest = jaxrtp.fit(
                np.uint32([0, seed]), X[train], y[train], likelihood=TWO, measure=measures[name]
            )
            leaves = np.asarray(jaxrtp.apply(forest, X[~train]))
            votes.append(np.asarray(forest.node_stats).argmax(2)[np.arange(100), leaves])
        rows[name] = {
            "ratio": np.mean(votes, 2).var(0, ddof=1).mean() * 100 / np.var(votes, (0, 2)).mean()
        }
    show(rows)


if __name__ == "__main__":
    common.main(__doc__, one_split, warm_splits, many_splits, cube, hard_data, variance)
