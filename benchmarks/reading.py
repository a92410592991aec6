"""The table reader beside `pandas.read_csv`, and the PCA of a wide table."""

import tempfile
from argparse import Namespace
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


def pca(options: Namespace) -> None:
    """Seconds to fit and apply a PCA of 100 x 55,000."""
    X = np.random.default_rng(0).normal(size=(100, 55_000))
    show({"seconds": race(3, pca=lambda: jaxrtp.fit_pca(X).transform(X))})


if __name__ == "__main__":
    common.main(__doc__, tables, pca)
