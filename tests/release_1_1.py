"""A program written against version 1.1.0, with every name, argument and flag that it added.

It runs in an empty folder, after that of 1.0. Never change it to suit a later version.
"""

import contextlib
import io
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import release_1_0
from release_1_0 import X, everywhere, key, two, y
from sklearn.metrics import f1_score

import jaxrtp
from jaxrtp import datasets
from jaxrtp._tools.cli import main


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Poisson(jaxrtp.Likelihood):
    shape: float = 1.0

    def statistics(self, y):
        return jnp.stack([jnp.ones_like(y), y])

    def log_marginal(self, stats):
        shape = self.shape + stats[1]
        return jax.lax.lgamma(shape) - shape * jnp.log(1 + stats[0])

    def predictive(self, stats):
        mean = (self.shape + stats[1]) / (1 + stats[0])
        return mean, mean * (1 + 1 / (1 + stats[0]))

    def is_label(self, y):
        return y >= 0

    def with_defaults(self, y, weight):
        return self


@dataclass(frozen=True)
class Stump(jaxrtp.Sampler):
    def start(self, problem, block):
        normals = jax.vmap(lambda key: problem.draw_normals(key, 1))(block.keys)
        above = (normals[:, 0] @ problem.X.T > 0) & block.rows
        halves = jnp.stack([block.rows & ~above, above], 1).astype("float32")
        zeros = jnp.zeros((len(block.trees), 1))
        return jaxrtp.Cuts(
            n_cuts=jnp.ones(len(block.trees), "int32"),
            nodes=zeros.astype("int32"),
            normals=normals,
            offsets=zeros,
            times=zeros,
            stats=(halves @ problem.statistics.T)[:, None],
        )


def functions():
    jaxrtp.enable_cache(folder="compiled")
    options = jaxrtp.table_options(n_rows=30, n_features=3)
    assert sorted(options) == ["holdout", "measure", "sampler"]
    sampler = jaxrtp.Layerwise(n_candidates=4, n_offsets=2, n_guided=1, guided_axes=3)
    model = {"likelihood": two, "sampler": sampler, "n_trees": 20, "holdout": 0.1}
    forest = jaxrtp.fit(key, X, y, **model)
    assert (forest.moments.shape, forest.guided.shape) == ((2, 3), (20,))
    assert forest.held_out.shape == (2, 30)
    found = forest.calibration
    assert found.guided_share.shape == found.borrowing.shape == found.power.shape == ()
    assert jaxrtp.predict(forest=forest, X=X, held_out=True).shape == (30,)
    assert jaxrtp.predict_proba(forest=forest, X=X, held_out=True).shape == (30, 2)
    rows = {"mask": everywhere, "labelled": everywhere, "sample_weight": np.ones(30)}
    assert jaxrtp.calibrate(forest=forest, X=X, y=y, **rows).n_trees == 20
    assert jaxrtp.feature_importances(forest=forest, X=X, y=y).argmax() == 0
    masks = jaxrtp.random_splits(30, 2)
    assert jaxrtp.evaluate_splits(key, X, y, masks, **model).accuracy.shape == (2,)

    forest = jaxrtp.fit(key, X, X[:, 0], **model | {"likelihood": jaxrtp.Gaussian()})
    assert (forest.calibration.labels.shape, forest.calibration.errors.shape) == ((3,), (500,))
    assert jaxrtp.predict_std(forest=forest, X=X, held_out=True).shape == (30,)
    own = jaxrtp.fit(key, X, y, likelihood=Poisson(), sampler=Stump(), n_trees=3)
    assert jaxrtp.predict(own, X).shape == (30,)


def estimators():
    days = [f"{day + 1:02}/02/2024" for day in np.arange(30) % 28]
    frame = pd.DataFrame({"a": X[:, 0], "town": ["Ayr", "Cork", None] * 10, "day": days})
    shared = {"n_estimators": 20, "date_order": "dmy", "random_state": 0}
    classifier = jaxrtp.RandomTessellationForestClassifier(oob_score=f1_score, **shared)
    regressor = jaxrtp.RandomTessellationForestRegressor(oob_score=True, **shared)
    for estimator in (classifier, regressor):
        assert estimator.fit(frame, y).holdout_ == 0.1
        assert estimator.oob_score_ > 0.3
    assert classifier.oob_decision_function_.shape == (30, 2)
    assert regressor.oob_prediction_.shape == (30,)
    result = jaxrtp.compare(frame, y, 2, methods=["default", "LR-raw"], n_trees=20)
    assert list(result.scores) == ["default", "LR-raw"]
    frame.assign(label=y).to_csv("mixed.csv", index=False)


def files():
    path = Path("GSE21935_series_matrix.txt.gz")
    assert datasets.read_series_matrix(path, "grade", channel=1, log2=True).X.shape == (42, 2)
    assert len(datasets.fetch_geo("GSE21935", "grade", channel=1, log2=True, cache=".").y) == 42
    assert datasets.fetch_paper_set("SCZ42", log2=True, cache=".").X.shape == (42, 2)


COMMANDS = """
fit mixed.csv --label label --date-order dmy --trees 20 --output m
predict m mixed.csv --date-order dmy
fit GSE21935_series_matrix.txt.gz --label grade --channel 1 --log2 --trees 4 --output m
"""


def commands():
    for command in COMMANDS.strip().splitlines():
        with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())):
            assert main(command.split()) == 0, command


if __name__ == "__main__":
    release_1_0.files()
    functions()
    estimators()
    files()
    commands()
    print(jaxrtp.__version__)
