"""The work that the accelerator layout wastes, as time on a CPU."""

import functools
import os
from argparse import Namespace
from collections.abc import Callable
from typing import Any
from unittest import mock

import common
import numpy as np
from common import KEY, race, show
from sklearn.datasets import make_classification
from smc_speed import TWO, gl85, ours

import jaxrtp


def under(layout: str, work: Callable[[], Any]) -> Any:
    with mock.patch.dict(os.environ, JAXRTP_LAYOUT=layout):
        return work()


def layouts(options: Namespace) -> None:
    """Warm seconds under each layout."""
    (X, y, measures), masks = gl85(options), jaxrtp.random_splits(85, 25)
    wurtf, cube = {"measure": measures["wuRTF"]}, jaxrtp.datasets.mondrian_cube(60_000)
    wide = np.random.default_rng(0).normal(size=(85, 2000))
    layerwise = {"likelihood": TWO, "sampler": jaxrtp.Layerwise()}
    letters = make_classification(
        4000, 16, n_informative=12, n_classes=26, n_clusters_per_class=1, random_state=0
    )
    many = layerwise | {"likelihood": jaxrtp.Categorical(26), "measure": jaxrtp.Sparse(2)}
    works = {
        "26 classes": lambda: jaxrtp.fit(KEY, *letters, **many),
        "one split": lambda: ours(X, y, masks[0], **wurtf),
        "25 splits": lambda: jaxrtp.evaluate_splits(KEY, X, y, masks, likelihood=TWO, **wurtf),
        "60,000 rows": lambda: jaxrtp.fit(KEY, *cube, **layerwise),
        "85 x 2,000": lambda: jaxrtp.fit(KEY, wide, y, likelihood=TWO, measure=jaxrtp.Sparse()),
    }
    rows = {}
    for name, work in works.items():
        times = race(3, **{n: functools.partial(under, n, work) for n in ("cpu", "accelerator")})
        rows[name] = times | {"ratio": times["accelerator"] / times["cpu"]}
    show(rows, 3)


if __name__ == "__main__":
    common.main(__doc__, layouts)
