"""The wait for a first result, and what a long-lived process holds."""

import gc
import itertools
import json
import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

import common
import jax
import mixed
import numpy as np
from common import KEY, seconds, show
from sklearn.model_selection import cross_val_score
from smc_speed import TWO

import jaxrtp
from jaxrtp._runtime.programs import forget_programs

TIMED = """
import json, sys, time
import jax, jaxrtp, numpy as np, pandas as pd
from sklearn.datasets import load_wine

table, name, folder = sys.argv[1:]
if table == "wine":
    X, y = load_wine(return_X_y=True, as_frame=True)
else:
    X = pd.read_csv(f"{folder}/mixed/{table}.csv.gz")
    y = X.pop("label")
order, size = np.random.default_rng(0).permutation(len(y)), min(3000, len(y) // 2)
train, test = order[:size], order[size : size + 4000]
kind = "Regressor" if table.startswith("r_") else "Classifier"
texts = list(X.select_dtypes(exclude=["number", "bool"]))
if name == "RF":
    from sklearn import compose, ensemble, pipeline, preprocessing
    one_hot = preprocessing.OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    texts = compose.make_column_transformer((one_hot, texts), remainder="passthrough")
    model = pipeline.make_pipeline(texts, getattr(ensemble, "RandomForest" + kind)(n_jobs=2))
elif name == "CatBoost":
    import catboost
    quiet, X = {"verbose": 0, "allow_writing_files": False}, X.fillna(dict.fromkeys(texts, ""))
    model = getattr(catboost, "CatBoost" + kind)(thread_count=2, cat_features=texts, **quiet)
elif name in ("forest", "wuRTF"):
    settings = {"random_state": 0} | ({"preset": name, "pca": True} if name == "wuRTF" else {})
    model = getattr(jaxrtp, "RandomTessellationForest" + kind)(**settings)
else:
    model = getattr(jaxrtp, "Tessellation" + kind)(*[[name]] * (name != "blend"), random_state=0)
times = []
for _ in range(1 if name in ("RF", "CatBoost") else 2):
    began = time.perf_counter()
    model.fit(X.iloc[train], y.iloc[train]).predict(X.iloc[test])
    times.append(time.perf_counter() - began)
print(json.dumps(times))
"""
"""It uses only what every release since 1.2 has."""


def first(options: Namespace) -> None:
    """Seconds from a frame to its predictions in a new process, imports not counted."""

    def run(case: tuple[str, str], cache: str, source: Path | None = None) -> list[float]:
        environment = os.environ | {"JAXRTP_CACHE": cache}
        environment |= {"PYTHONPATH": str(source.absolute())} if source else {}
        command = [sys.executable, "-P", "-c", TIMED, *case, str(options.data)]
        return json.loads(subprocess.check_output(command, env=environment))

    rows, tables = {}, options.tables or ["wine", *["c_adult", "r_california"] * bool(options.data)]
    for case in [*itertools.product(tables, options.models), ("wine", "wuRTF")]:
        with tempfile.TemporaryDirectory() as cache:
            (cold, _), (cached, warm) = run(case, cache), run(case, cache)
            rows[case] = {"empty cache": cold, "second process": cached, "warm": warm}
            if options.baseline:
                before, warm_before = run(case, cache, options.baseline)
                rows[case] |= {"baseline": before, "its warm": warm_before, "ratio": cold / before}
    for case in itertools.product(tables, ["RF", "CatBoost"]):
        rows[case] = {"empty cache": run(case, "")[0]}
    show(rows)


def folds(options: Namespace) -> None:
    """Programs compiled in each fold of a blend's `cross_val_score`, on up to 3,750 rows."""
    compiled, rows = [], {}
    jaxrtp.disable_cache()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    for table in mixed.tables(options):
        X, y, *_ = mixed.split(Namespace(data=options.data, rows=3750), table)
        kind = jaxrtp.TessellationRegressor if y.dtype == float else jaxrtp.TessellationClassifier
        forget_programs()
        compiled.clear()
        totals = cross_val_score(
            kind(random_state=0), X, y, scoring=lambda m, *test: 0 * m.score(*test) + sum(compiled)
        )
        rows[table] = dict(enumerate(np.diff(totals, prepend=0), 1))
    show(rows, 0)


def command(options: Namespace) -> None:
    """Seconds from a new process to the end of a command."""
    with tempfile.TemporaryDirectory() as cache:
        quiet = {"env": os.environ | {"JAXRTP_CACHE": cache}, "capture_output": True, "check": True}

        def run(*arguments: str) -> float:
            return seconds(lambda: subprocess.run([sys.executable, *arguments], **quiet).stdout)

        times = {name: run("-m", "jaxrtp", "evaluate") for name in ("evaluate", "again")}
        times["imports alone"] = run("-c", "import jax, pandas, sklearn.ensemble")
        show({"seconds": times | {"--help": run("-m", "jaxrtp", "--help")}})


def shapes(options: Namespace) -> None:
    """Memory maps and resident GB while 150 shapes are fitted and predicted. It needs Linux."""
    rows, rng = {}, np.random.default_rng(0)
    sizes = itertools.product(range(20, 320, 20), (2, 3, 4, 6, 12, 24, 40, 60, 90, 120))
    for count, shape in enumerate(sizes, 1):
        X = rng.normal(size=shape)
        forest = jaxrtp.fit(KEY, X, X[:, 0] > 0, likelihood=TWO, n_trees=5, max_cuts=5)
        jaxrtp.predict(forest, X)
        if count % 25 == 0:
            gc.collect()
            maps, pages = (Path(f"/proc/self/{name}").read_text() for name in ("maps", "statm"))
            rows[count] = {"maps": maps.count("\n"), "GB": int(pages.split()[1]) * 4096 / 1e9}
    show(rows)


if __name__ == "__main__":
    common.main(
        __doc__,
        first,
        folds,
        command,
        shapes,
        baseline={"type": Path, "help": "a checkout of another version, to time in turn"},
        tables={"nargs": "+", "help": "wine, or any of the mixed tables"},
        models={"nargs": "+", "choices": mixed.MODELS, "default": mixed.MODELS},
    )
