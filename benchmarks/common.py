"""Data, peers and timing that the benchmarks share."""

import argparse
import multiprocessing
import os
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import sklearn
from sklearn import datasets

import jaxrtp

KEY = np.uint32([0, 0])
FRIEDMAN_NOISE = {"friedman1": 1.0, "friedman2": 125.0, "friedman3": 0.1}
GENERATED = {
    "tiny": {"n_samples": 60, "n_features": 6, "n_informative": 3},
    "wide": {"n_samples": 120, "n_features": 3000, "n_informative": 10, "n_redundant": 200},
    "needles": {"n_samples": 200, "n_features": 1000, "n_informative": 3, "n_redundant": 0},
    "rare": {"n_samples": 1200, "n_features": 25, "n_informative": 8, "weights": [0.92]},
    "noisy": {"n_samples": 1200, "n_features": 12, "n_informative": 5, "flip_y": 0.4},
    "classes": {"n_samples": 1400, "n_features": 30, "n_informative": 12, "n_classes": 12},
}


def arguments(description: str | None, parts: dict[str, Any], **more: Any) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--data", type=Path, help="the folder that docs/benchmarks.md describes")
    for name, settings in more.items():
        parser.add_argument(f"--{name}", **settings)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    return options


def main(description: str | None, *functions: Callable[..., None], **more: Any) -> None:
    warnings.filterwarnings("ignore", "These columns are not used")
    parts = {function.__name__: function for function in functions}
    options, device = arguments(description, parts, **more), jax.devices()[0]
    print(
        f"{jax.device_count()} x {device.platform} ({device.device_kind}), {os.cpu_count()} cores; "
        f"jax {jax.__version__}, scikit-learn {sklearn.__version__}"
    )
    for name in options.parts or parts:
        print(f"\n## {name}: {parts[name].__doc__}", flush=True)
        try:
            parts[name](options)
        except FileNotFoundError as error:
            print(f"Skipped: {error}")


def load(name: str, folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """Return a data set, with text labels turned into numbers."""
    if hasattr(datasets, f"load_{name}"):
        return getattr(datasets, f"load_{name}")(return_X_y=True)
    if name in FRIEDMAN_NOISE:
        return getattr(datasets, f"make_{name}")(1000, noise=FRIEDMAN_NOISE[name], random_state=0)
    if name in GENERATED:
        return datasets.make_classification(**GENERATED[name], random_state=0)
    if name == "cube":
        return jaxrtp.datasets.mondrian_cube(10_000)
    if folder is None or not (paths := list(folder.glob(f"*/{name}.csv.gz"))):
        raise FileNotFoundError(f"{name} needs --data.")
    frame = pd.read_csv(paths[0]).drop(columns="sample", errors="ignore")
    y = frame.pop("grade" if name == "gl85" else "label").to_numpy()
    is_regression = name in ("concrete", "quakes")
    return frame.to_numpy(float), y if is_regression else np.unique(y, return_inverse=True)[1]


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def race(repeats: int, **works: Callable[[], Any]) -> dict[str, float]:
    """Take turns, so that noise falls on all alike, and return the median seconds."""
    laps = [{name: seconds(work) for name, work in works.items()} for _ in range(repeats)]
    return {name: statistics.median(lap[name] for lap in laps) for name in works}


def peak_gb() -> float:
    """Return this process's peak resident memory."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_new_process(function: Callable[..., Any], *inputs: Any) -> Any:
    """Run with nothing compiled, and with a peak of memory of its own."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *inputs).result()


def show(rows: dict[Any, dict[str, Any]], digits: int = 2) -> None:
    print(pd.DataFrame(rows).T.to_string(float_format=f"{{:.{digits}f}}".format), flush=True)


class Oblique:
    """YDF's sparse oblique forest, behind scikit-learn's methods."""

    def __init__(self, n_trees: int = 100, regression: bool = False) -> None:
        self.n_trees, self.regression = n_trees, regression

    def _columns(self, X: np.ndarray) -> dict[str, np.ndarray]:
        return {f"x{j}": column for j, column in enumerate(np.float32(X).T.copy())}

    def fit(self, X: np.ndarray, y: np.ndarray) -> "Oblique":
        import ydf

        learner = ydf.RandomForestLearner(
            label="y",
            task=ydf.Task.REGRESSION if self.regression else ydf.Task.CLASSIFICATION,
            num_trees=self.n_trees,
            split_axis="SPARSE_OBLIQUE",
            # As in YDF's own "benchmark_rank1" settings.
            sparse_oblique_normalization="MIN_MAX",
            sparse_oblique_num_projections_exponent=1.0,
            winner_take_all=False,
            compute_oob_performances=False,
            max_depth=-1,
            min_examples=1,
            num_threads=2,
        )
        self.model = learner.train(self._columns(X) | {"y": y}, verbose=0)
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        probabilities = self.model.predict(self._columns(X))
        probabilities = (
            np.stack([1 - probabilities, probabilities], 1)
            if probabilities.ndim == 1
            else probabilities
        )
        return probabilities[:, np.argsort(np.array(self.model.label_classes(), int))]

    def predict(self, X: np.ndarray) -> np.ndarray:
        if self.regression:
            return self.model.predict(self._columns(X))
        return self.predict_proba(X).argmax(1)
