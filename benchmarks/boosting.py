"""Loss against time beside three boosting libraries, and tables of up to a million rows.

Times are warm, from the raw frame to the fitted model, on two threads.
"""

import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import common
import mixed
import numpy as np
import pandas as pd
from sklearn import datasets

N_TESTED = 50_000
CURVE_TABLES = ["c_electricity", "c_adult", "r_california", "r_protein"]
ROUNDS = {25: 1.0, 50: 0.5, 100: 0.3, 200: 0.2, 500: 0.1}
"""The additive model's learning rate for so many rounds."""
PEER_ROUNDS = {
    "LightGBM": {25: 0.3, 100: 0.1, 300: 0.05, 1000: 0.03},
    "XGBoost": {25: 0.3, 100: 0.1, 300: 0.05, 1000: 0.03},
    "CatBoost": {25: 0.5, 100: 0.3, 300: 0.1, 1000: 0.05},
}


def generated(name: str, n_rows: int) -> tuple[Any, ...]:
    """Return 28 features: clusters of two classes, or a noisy sum of 40 interactions."""
    size = n_rows + N_TESTED
    if name == "clusters":
        shape = {"n_informative": 14, "n_redundant": 4, "n_clusters_per_class": 16}
        X, y = datasets.make_classification(size, 28, flip_y=0.1, random_state=0, **shape)
    else:
        rng, odds = np.random.default_rng(0), 1 / np.arange(3, 31)
        X, y = rng.standard_normal((size, 28)), np.zeros(size)
        rng = np.random.default_rng(1)
        for term in range(40):
            a, b, c = X[:, rng.choice(28, 3, replace=False, p=odds / odds.sum())].T
            height, (s, t, u) = rng.normal(), 0.6 * rng.normal(size=3)
            box, gated = 2.0 * ((a > s) & (b > t) & (c > u)), np.tanh(a) * (b > t)
            y += height * [a * b, np.sin(2 * a + b), box, abs(a - b), gated][term % 5]
        y = y / y.std() + 0.4 * rng.normal(size=size)
    frame = pd.DataFrame(X).add_prefix("x")
    return frame[:n_rows], y[:n_rows], frame[n_rows:], y[n_rows:]


def trial(name: str, data: tuple[Any, ...], **settings: Any) -> dict[str, float]:
    X, y, test_X, test_y = data
    began = time.perf_counter()
    model = mixed.fitted(name, X, y, **settings)
    fit_seconds = time.perf_counter() - began
    loss = mixed.loss_of(mixed.predict(*model, test_X), test_y)
    predict_seconds = common.seconds(lambda: mixed.predict(*model, test_X))
    return {"loss": loss, "fit s": fit_seconds, "predict s": predict_seconds}


def _points(data: tuple[Any, ...]) -> Iterator[dict[str, Any]]:
    runs: list[tuple[str, dict[str, Any]]] = [("blend", {}), ("LightGBM", {})]
    runs += [("additive", {"n_rounds": n, "learning_rate": rate}) for n, rate in ROUNDS.items()]
    for name, rounds in PEER_ROUNDS.items():
        runs += [(name, {"n_estimators": n, "learning_rate": rate}) for n, rate in rounds.items()]
    for name in ("blend", "additive"):  # to compile
        trial(name, data)
    for name, settings in runs:
        is_default = name == "LightGBM" and not settings
        yield {"model": "default LightGBM" if is_default else name} | trial(name, data, **settings)


def curves(options: Namespace) -> None:
    """Four tables of 12,000 rows, and the additive model's time to default LightGBM's loss."""
    from matplotlib.figure import Figure

    figure, rows = Figure((8, 5.5), layout="constrained"), {}
    for table, ax in zip(CURVE_TABLES, figure.subplots(2, 2).flat, strict=True):
        points = pd.DataFrame(
            _points(mixed.split(Namespace(data=options.data, rows=12_000), table))
        )
        rows[table] = _time_to_reach(points)
        for name, of_model in points.groupby("model"):
            ax.plot(of_model["fit s"], of_model["loss"], "o-", label=name, markersize=4)
        ax.set(xscale="log", title=table[2:], xlabel="Seconds of fitting")
        ax.set_ylabel("Log loss" if table.startswith("c_") else "RMSE, in standard deviations")
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=6, fontsize=9)
    if options.chart:
        figure.savefig(options.chart, dpi=110)
    for name in ("clusters", "interactions"):
        data = generated(name, 100_000)
        trial("additive", data, n_rounds=25)
        points = [{"model": "default LightGBM"} | trial("LightGBM", data)]
        for n, rate in list(ROUNDS.items())[:4]:
            points += [
                {"model": "additive"} | trial("additive", data, n_rounds=n, learning_rate=rate)
            ]
        rows[f"{name}, 100,000"] = _time_to_reach(pd.DataFrame(points))
    common.show(rows)


def _time_to_reach(points: pd.DataFrame) -> dict[str, float]:
    peer = points[points.model == "default LightGBM"].iloc[0]
    ours = points[(points.model == "additive") & (points.loss <= peer.loss)]["fit s"].min()
    return {"LightGBM s": peer["fit s"], "additive s": ours, "ratio": ours / peer["fit s"]}


def large(options: Namespace) -> None:
    """The default beside the peers' defaults, and 50,000 predictions. Compiling is included."""
    rows = {}
    for n_rows in options.rows:
        for table in options.tables:
            data = generated(table, n_rows)
            for name in ("blend", "CatBoost", "LightGBM"):
                rows[n_rows, table, name] = trial(name, data)
    common.show(rows, 3)


if __name__ == "__main__":
    common.main(
        __doc__,
        curves,
        large,
        rows={"nargs": "+", "type": int, "default": [300_000, 1_000_000]},
        tables={"nargs": "+", "default": ["clusters", "interactions"]},
        chart={"type": Path, "help": "where to draw the manual's picture"},
    )
