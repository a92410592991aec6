"""The readers of tables and models, and the PCA of a wide table."""

import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

import common
import numpy as np
import pandas as pd
from common import race, show

import jaxrtp


def tables(options: Namespace) -> None:
    """Seconds to read a clean CSV file."""
    rows = {}
    for shape in ((100, 55_000), (1_000_000, 20)):
        frame = pd.DataFrame(np.random.default_rng(0).normal(size=shape).round(5)).add_prefix("g")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "table.csv"
            frame.assign(label=np.where(frame["g0"] > 0, "a", "b")).to_csv(path, index=False)
            times = race(
                3,
                jaxrtp=lambda path=path: len(jaxrtp.read_table(path, "label").X),
                pandas=lambda path=path: len(pd.read_csv(path)),
            )
        rows[str(shape)] = times | {"ratio": times["jaxrtp"] / times["pandas"]}
    show(rows)


def _write(path: Path, size: int) -> None:
    """Write a model of `size` trees, or a table of `size` rows with gaps, towns and dates."""
    rng = np.random.default_rng(0)
    if path.suffix == ".npz":
        X, y = jaxrtp.datasets.mondrian_cube(20_000)
        jaxrtp.save(path, jaxrtp.RandomTessellationForestClassifier(n_estimators=size).fit(X, y))
        return
    frame = pd.DataFrame(rng.normal(size=(size, 10)).round(5)).add_prefix("g")
    frame = frame.mask(rng.random(frame.shape) < 0.1).assign(
        town=[f"town {index}" for index in rng.integers(200, size=size)],
        visit=np.datetime64("2020-01-01") + rng.integers(2000, size=size),
        label=rng.choice(["a", "b"], size),
    )
    (frame.to_excel if path.suffix == ".xlsx" else frame.to_csv)(path, index=False)


def _read(path: Path) -> np.ndarray:
    read = jaxrtp.load if path.suffix == ".npz" else partial(jaxrtp.read_table, label="label")
    before = common.peak_gb()
    return np.array([common.seconds(lambda: read(path)), common.peak_gb() - before])


def growth(options: Namespace) -> None:
    """Seconds and added GB to read a file in a new process, and one ten times as large."""
    rows = {}
    sizes = {"table.csv": 100_000, "table.csv.gz": 100_000, "table.xlsx": 10_000, "model.npz": 100}
    for name, size in sizes.items():
        with tempfile.TemporaryDirectory() as folder:
            path, costs = Path(folder) / name, []
            for factor in (1, 10):
                _write(path, factor * size)
                costs.append(common.in_new_process(_read, path))
        columns = ("s", "GB", "times the s", "times the GB")
        rows[f"{name}, {size}"] = dict(zip(columns, [*costs[0], *costs[1] / costs[0]], strict=True))
    show(rows, 3)


def pca(options: Namespace) -> None:
    """Seconds to fit and apply a PCA of 100 x 55,000."""
    X = np.random.default_rng(0).normal(size=(100, 55_000))
    show({"seconds": race(3, pca=lambda: jaxrtp.fit_pca(X).transform(X))})


if __name__ == "__main__":
    common.main(__doc__, tables, growth, pca)
