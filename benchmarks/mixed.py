"""The models on 22 mixed tables, from the raw frame to the predictions, beside their peers.

60% of a table is for training, up to --rows, and up to 4,000 other rows are predicted. The peers
have their defaults and two threads. The random forest gets one-hot columns.
"""

import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import common
import numpy as np
import pandas as pd
from sklearn import ensemble

import jaxrtp

MODELS = ["forest", "limit", "additive", "blend"]
PEERS = ["RF", "LightGBM", "XGBoost", "CatBoost"]


def tables(options: Namespace) -> list[str]:
    names = sorted(p.name[:-7] for p in (options.data or Path()).glob("mixed/*.csv.gz"))
    if not names:
        raise FileNotFoundError("the mixed tables need --data.")
    return [name for name in names if not options.tables or name in options.tables]


def split(options: Namespace, name: str) -> tuple[Any, ...]:
    X = pd.read_csv(options.data / "mixed" / f"{name}.csv.gz")
    y = X.pop("label").to_numpy()
    y = y.astype(float) if name.startswith("r_") else np.unique(y, return_inverse=True)[1]
    order, size = np.random.default_rng(0).permutation(len(y)), min(options.rows, len(y) * 3 // 5)
    train, test = order[:size], order[size : size + 4000]
    return X.iloc[train], y[train], X.iloc[test], y[test]


def fitted(
    name: str, X: pd.DataFrame, y: np.ndarray, **settings: Any
) -> tuple[Any, Callable[[Any], Any]]:
    """Return a fitted model, and what makes its input of a frame."""
    kind = "Regressor" if y.dtype == float else "Classifier"
    prepared: Callable[[Any], Any] = lambda frame: frame  # noqa: E731
    texts = list(X.select_dtypes(exclude=["number", "bool"]))
    if name in ("LightGBM", "XGBoost"):
        import lightgbm
        import xgboost

        if name == "LightGBM":
            model = getattr(lightgbm, f"LGBM{kind}")(n_jobs=2, verbose=-1, **settings)
        else:
            model = getattr(xgboost, f"XGB{kind}")(n_jobs=2, enable_categorical=True, **settings)
        levels = {text: X[text].dropna().unique() for text in texts}

        def prepared(frame: pd.DataFrame) -> pd.DataFrame:
            coded = {t: frame[t].astype("category").cat.set_categories(levels[t]) for t in texts}
            names = [f"x{j}" for j in range(X.shape[1])]  # they refuse some characters
            return frame.assign(**coded).set_axis(names, axis=1)

    elif name == "RF":
        model = getattr(ensemble, f"RandomForest{kind}")(n_jobs=2, random_state=0)
        columns = pd.get_dummies(X).columns
        prepared = lambda frame: pd.get_dummies(frame).reindex(columns=columns, fill_value=0)  # noqa: E731
    elif name == "CatBoost":
        import catboost

        quiet = {"verbose": 0, "allow_writing_files": False}
        model = getattr(catboost, f"CatBoost{kind}")(
            thread_count=2, cat_features=texts, **quiet, **settings
        )
        prepared = lambda frame: frame.fillna(dict.fromkeys(texts, ""))  # noqa: E731
    elif name == "forest":
        model = getattr(jaxrtp, f"RandomTessellationForest{kind}")(random_state=0)
    else:
        parts = {} if name == "blend" else {"parts": (name,)}
        model = getattr(jaxrtp, f"Tessellation{kind}")(random_state=0, **parts, **settings)
    return model.fit(prepared(X), y), prepared


def predict(model: Any, prepared: Any, X: pd.DataFrame) -> np.ndarray:
    return getattr(model, "predict_proba", model.predict)(prepared(X))


def trial(name: str, X: Any, y: Any, test_X: Any, test_y: Any) -> dict[str, float]:
    began = time.perf_counter()
    model, prepared = fitted(name, X, y)
    predicted = predict(model, prepared, test_X)
    result = {"seconds": time.perf_counter() - began, "loss": loss_of(predicted, test_y)}
    if predicted.ndim == 2:
        return result | {"correct": 100 * np.mean(predicted.argmax(1) == test_y)}
    if name in MODELS:
        low, high = model.predict_interval(test_X).T
        result |= {"below": 100 * np.mean(test_y < low), "above": 100 * np.mean(test_y > high)}
    return result


def loss_of(predicted: np.ndarray, y: np.ndarray) -> float:
    """Return the log loss of probabilities, or the RMSE of numbers in standard deviations."""
    if predicted.ndim == 2:
        return -np.log(np.maximum(predicted[np.arange(len(y)), y], 1e-4)).mean()
    return np.sqrt(np.mean((predicted - y) ** 2)) / y.std()


def scores(options: Namespace) -> None:
    """Log loss, or RMSE in standard deviations, and warm seconds."""
    rows = {}
    for table in tables(options):
        data = split(options, table)
        if options.rows > 3000 and len(data[1]) < options.rows:
            continue
        for name in options.models:  # to compile
            trial(name, *data)
        rows |= {(table, n): trial(n, *data) for n in [*PEERS, *options.models]}
    results = pd.DataFrame(rows).T.unstack()
    print(results[["loss", "seconds"]].round(3).to_string())
    if "below" in results:
        print(
            "% outside 90% intervals",
            results[["below", "above"]].dropna(how="all").dropna(axis=1).round(1).to_string(),
        )
    for kind, of_kind in [("all", results), *results.groupby(results.index.str[0])]:
        loss, seconds = (
            of_kind[part].div(of_kind[part]["CatBoost"], axis=0) for part in ("loss", "seconds")
        )
        forests = of_kind["seconds"].div(of_kind["seconds"]["RF"], axis=0)
        summary = {
            "loss / CatBoost's": loss.median(),
            "ahead on": (loss < 1).sum(),
            "time / CatBoost's": seconds.median(),
            "the same, geometric mean": np.exp(np.log(seconds).mean()),
            "seconds": np.exp(np.log(of_kind["seconds"]).mean()),
            "RFs": np.exp(np.log(forests).mean()),
            "most RFs": forests.max(),
        }
        print(f"\nTables: {kind}", pd.DataFrame(summary).round(3).to_string(), sep="\n")
        if kind == "all" and options.chart:
            chart(loss.median(), summary["seconds"], options.chart)


def chart(loss: pd.Series, seconds: pd.Series, path: Path) -> None:
    from matplotlib.figure import Figure

    ax = Figure((6.5, 3.4), layout="constrained").subplots()
    for name in loss.index:
        colour, place = "C0" if name in MODELS else "0.45", (seconds[name], loss[name])
        ax.plot(*place, "o", color=colour)
        shift, side = ((-7, -3), "right") if name in ("forest", "CatBoost") else ((7, -3), "left")
        ax.annotate(name, place, shift, textcoords="offset points", ha=side, color=colour)
    ax.set(xscale="log", xlabel="Seconds, once compiled", ylabel="Loss over CatBoost's")
    ax.set_xticks([0.05, 0.1, 0.25, 0.5, 1, 2], ["0.05", "0.1", "0.25", "0.5", "1", "2"])
    ax.set_title("22 mixed tables on two CPU cores: lower left is better", fontsize=10)
    ax.minorticks_off()
    ax.margins(0.12)
    ax.spines[["top", "right"]].set_visible(False)
    ax.figure.savefig(path, dpi=130)


if __name__ == "__main__":
    common.main(
        __doc__,
        scores,
        rows={"type": int, "default": 3000},
        tables={"nargs": "+"},
        models={"nargs": "+", "choices": MODELS, "default": MODELS},
        chart={"type": Path, "help": "where to draw the manual's picture"},
    )
