"""Every model through every interface, beside the fastest peer that does the same job.

The tables are made up, and no default was tuned on them. A cell is a model's warm time over the
fastest peer's. The peers have their defaults and two threads, whatever accuracy that gives.
"""

import contextlib
import copy
import io
import subprocess
import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import catboost
import common
import lightgbm
import numpy as np
import pandas as pd
import xgboost
from bartz.BART import gbart
from common import KEY
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.inspection import permutation_importance
from sklearn.model_selection import cross_val_score

import jaxrtp

Jobs = dict[str, Callable[[], Any]]
MODELS = ["blend", "additive", "limit", "forest", "bart"]
N_MANY, N_EXPLAINED, N_NEW, N_SPLITS = 10_000, 10, 100, 3
LONG_SECONDS = 8
"""A first call that takes longer is not repeated, so its time includes any compiling."""
PEER_COMMAND = """
import sys, lightgbm, pandas
X = pandas.read_csv(sys.argv[1]); y = X.pop("y")
lightgbm.train({"verbose": -1}, lightgbm.Dataset(X, y)).save_model(sys.argv[2])
"""


class Table:
    """Rows of twelve skewed columns, whose label has a threshold, a product and a ridge."""

    def __init__(self, n_rows: int, folder: Path) -> None:
        rng = np.random.default_rng(n_rows)
        X = rng.gamma(3, size=(n_rows + N_MANY, 12))
        y = 3 * (X[:, 0] > 3) + X[:, 1] * X[:, 2] / 4 + 2 * np.sin(X[:, 3:6].mean(1))
        y += rng.normal(size=len(y))
        frame = pd.DataFrame(X).add_prefix("x")
        self.X, self.y, self.many = frame[:n_rows], y[:n_rows], frame[n_rows:]
        self.row, self.explained = self.many[:1], self.many[:N_EXPLAINED]
        self.new = self.many[:N_NEW], y[n_rows:][:N_NEW]
        self.masks = np.asarray(jaxrtp.random_splits(n_rows, N_SPLITS))
        self.folds = [(np.flatnonzero(mask), np.flatnonzero(~mask)) for mask in self.masks]
        self.csv, self.file = str(folder / "table.csv"), str(folder / "model")
        self.X.assign(y=self.y).to_csv(self.csv, index=False)


def run(*arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def our_jobs(name: str, table: Table) -> Jobs:
    """Return the jobs in an order in which each fit comes before its uses."""
    X, y, fitted = table.X.to_numpy(), table.y, {}
    many, options = table.many.to_numpy(), {"likelihood": jaxrtp.Gaussian()}
    if name == "forest":
        fit, options = jaxrtp.fit, options | dict(jaxrtp.table_options(*X.shape))
        estimator = jaxrtp.RandomTessellationForestRegressor(random_state=0)
    else:
        fit, parts = getattr(jaxrtp, f"fit_{name}"), None if name == "blend" else (name,)
        estimator = jaxrtp.TessellationRegressor(parts, random_state=0)

    def save_and_load() -> Any:
        jaxrtp.save(table.file, estimator)
        return jaxrtp.load(table.file)

    command = (
        "-m",
        "jaxrtp",
        "fit",
        table.csv,
        "--label",
        "y",
        "--model",
        name,
        "--output",
        table.file,
    )
    jobs = {
        "function: fit": lambda: fitted.update(model=fit(KEY, X, y, **options)) or fitted,
        "function: one row": lambda: jaxrtp.predict(fitted["model"], many[:1]),
        "function: many rows": lambda: jaxrtp.predict(fitted["model"], many),
        "estimator: fit": lambda: bool(estimator.fit(table.X, y)),
        "estimator: one row": lambda: estimator.predict(table.row),
        "estimator: many rows": lambda: estimator.predict(table.many),
        "intervals": lambda: estimator.predict_interval(table.many),
        "explanations": lambda: estimator.explain(table.explained).values,
        "importances": lambda: copy.deepcopy(estimator).feature_importances_,
        "save and load": lambda: bool(save_and_load()),
        "splits": lambda: jaxrtp.evaluate_splits(KEY, X, y, table.masks, model=name, **options).r2,
        "command: fit": lambda: run(*command),
    }
    if name in ("limit", "forest", "bart"):
        jobs["update"] = lambda: jaxrtp.update(fitted["model"], many[:N_NEW], table.new[1])
    return jobs


def booster_jobs(make: Callable[[], Any], table: Table) -> tuple[Any, Jobs]:
    X, y, many = table.X.to_numpy(), table.y, table.many.to_numpy()
    of_array, of_frame = make().fit(X, y), make().fit(table.X, y)
    return of_frame, {
        "function: fit": lambda: bool(make().fit(X, y)),
        "function: one row": lambda: of_array.predict(many[:1]),
        "function: many rows": lambda: of_array.predict(many),
        "estimator: fit": lambda: bool(make().fit(table.X, y)),
        "estimator: one row": lambda: of_frame.predict(table.row),
        "estimator: many rows": lambda: of_frame.predict(table.many),
        "importances": lambda: permutation_importance(of_frame, table.X[:2000], y[:2000]),
        "splits": lambda: cross_val_score(make(), X, y, cv=table.folds),
    }


def peer_jobs(table: Table) -> dict[str, Jobs]:
    def lgb(**settings: Any) -> Any:
        return lightgbm.LGBMRegressor(n_jobs=2, verbose=-1, **settings)

    def cat(**settings: Any) -> Any:
        quiet = {"verbose": 0, "allow_writing_files": False}
        return catboost.CatBoostRegressor(thread_count=2, **quiet, **settings)

    def bartz() -> Any:
        with contextlib.redirect_stdout(io.StringIO()):
            return gbart(
                table.X.to_numpy("f4"), np.float32(table.y), printevery=None
            ).yhat_train_mean

    def round_trip(write: Callable[[str], Any], read: Callable[[str], Any]) -> Callable[[], bool]:
        return lambda: bool((write(table.file + ".ubj"), read(table.file + ".ubj")))

    light, of_light = booster_jobs(lgb, table)
    extreme, of_extreme = booster_jobs(lambda: xgboost.XGBRegressor(n_jobs=2), table)
    oblivious, of_oblivious = booster_jobs(cat, table)
    ends = [lgb(objective="quantile", alpha=level).fit(table.X, table.y) for level in (0.05, 0.95)]
    uncertain = cat(loss_function="RMSEWithUncertainty").fit(table.X, table.y)
    matrix, pool = xgboost.DMatrix(table.explained), catboost.Pool(table.explained)
    of_light |= {
        "intervals": lambda: [end.predict(table.many) for end in ends],
        "explanations": lambda: light.predict(table.explained, pred_contrib=True),
        "update": lambda: bool(light.booster_.refit(*table.new)),
        "save and load": round_trip(
            light.booster_.save_model, lambda path: lightgbm.Booster(model_file=path)
        ),
        "command: fit": lambda: run("-c", PEER_COMMAND, table.csv, table.file),
    }
    of_extreme |= {
        "explanations": lambda: extreme.get_booster().predict(matrix, pred_contribs=True),
        "save and load": round_trip(extreme.save_model, xgboost.XGBRegressor().load_model),
    }
    of_oblivious |= {
        "intervals": lambda: uncertain.predict(table.many),
        "explanations": lambda: oblivious.get_feature_importance(pool, "ShapValues"),
        "save and load": round_trip(oblivious.save_model, cat().load_model),
    }
    return {
        "LightGBM": of_light,
        "XGBoost": of_extreme,
        "CatBoost": of_oblivious,
        "scikit-learn": booster_jobs(HistGradientBoostingRegressor, table)[1],
        "bartz": {"function: fit": bartz},
    }


def warm_seconds(work: Callable[[], Any]) -> float:
    if (first := common.seconds(work)) > LONG_SECONDS:
        return first
    second = common.seconds(work)
    return min([second, *(common.seconds(work) for _ in range(min(8, int(0.4 / second))))])


def contest(options: Namespace, n_rows: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        table = Table(n_rows, Path(folder))
        everyone = peer_jobs(table) | {name: our_jobs(name, table) for name in options.models}
        times = pd.DataFrame(
            {
                name: {job: warm_seconds(work) for job, work in jobs.items()}
                for name, jobs in everyone.items()
            }
        )
    ours, peers = times[options.models], times.drop(columns=options.models)
    ratios = ours.div(peers.min(axis=1), axis=0)
    ratios = ratios.assign(fastest=peers.idxmin(axis=1), ms=1000 * peers.min(axis=1))
    print(ratios.to_string(float_format="{:.3g}".format))
    print("\nThe fits, in seconds", times.loc["function: fit"].round(2).to_string(), sep="\n")


def small(options: Namespace) -> None:
    """700 training rows."""
    contest(options, 700)


def large(options: Namespace) -> None:
    """20,000 training rows."""
    contest(options, 20_000)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", message=".*R-hat")
    common.main(__doc__, small, large, models={"nargs": "+", "choices": MODELS, "default": MODELS})
