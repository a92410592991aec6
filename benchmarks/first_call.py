"""The wait for a first result, and what a long-lived process holds."""

import gc
import itertools
import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

import common
import numpy as np
from common import KEY, in_new_process, race, seconds, show
from smc_speed import TWO, gl85, ours, peer

import jaxrtp


def _first(options: Namespace, name: str, cache: str | None) -> float:
    (X, y, measures), train = gl85(options), jaxrtp.random_splits(85, 1)[0]
    wine, kinds = common.load("wine", None)
    for public in ("fit", "predict", "RandomTessellationForestClassifier"):
        getattr(jaxrtp, public)  # imports are not counted
    if cache:
        jaxrtp.enable_cache(cache)

    def classify() -> np.ndarray:
        model = jaxrtp.RandomTessellationForestClassifier()
        return model.fit(wine[::2], kinds[::2]).predict(wine[1::2])

    works = {"wuRTF": lambda: ours(X, y, train, measure=measures["wuRTF"]), "wine": classify}
    before = race(5, rf=lambda: peer(X, y, train))["rf"]
    first = seconds(works[name])
    return 2 * first / (before + race(5, rf=lambda: peer(X, y, train))["rf"])


def first(options: Namespace) -> None:
    """A new process's fit and predict, in random forests on a GL85 split. The median of three."""
    rows = {}
    for name in ("wuRTF", "wine"):
        with tempfile.TemporaryDirectory() as folder:
            caches = [folder, None, None, folder]
            *cold, cached = (in_new_process(_first, options, name, cache) for cache in caches)
        rows[name] = {"no cache": np.median(cold), "cached": cached}
    show(rows, 1)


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
    common.main(__doc__, first, command, shapes)
