"""A program written against version 1.0.0, with every public name, argument and flag.

It runs in an empty folder. Never change it to suit a later version.
"""

import contextlib
import gzip
import io
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
from matplotlib.figure import Figure

import jaxrtp
from jaxrtp import datasets, plot
from jaxrtp._tools.cli import main  # the entry point of the `jaxrtp` command

X, y = datasets.mondrian_cube(n_rows=30, seed=1)
y = (X[:, 0] > 0).astype(int)
key, ones, everywhere = jax.random.key(0), np.ones(3), np.ones(30, bool)
two = jaxrtp.Categorical(n_classes=2, alpha=[0.5, 0.5])
smc, uniform = jaxrtp.SMC(n_particles=5, rates="exact"), jaxrtp.Uniform(weights=ones)
limits = {"budget": 50.0, "max_cuts": 20, "mask": everywhere}
labels = {"labelled": everywhere, "sample_weight": np.ones(30)}
resources = {"memory": 1e9, "devices": jax.devices()[:1], "progress": False}
model = {"likelihood": two, "measure": uniform, "n_trees": 4, **limits, **labels}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Own(jaxrtp.Measure):
    def sample(self, key, n_features):
        return jax.random.normal(key, (n_features,))


def functions():
    forest = jaxrtp.fit(key=key, X=X, y=y, sampler=smc, first_tree=0, **model, **resources)
    assert isinstance(forest, jaxrtp.Forest)
    assert (forest.n_trees, forest.n_features, forest.likelihood.n_classes) == (4, 3, 2)
    assert forest.n_cuts.shape == forest.log_evidence.shape == forest.status.shape == (4,)
    assert forest.offsets.shape == forest.times.shape == forest.ess.shape == (4, 20)
    assert forest.normals(tree=0).shape == (20, 3)
    assert (*forest.node_cut.shape, 2) == forest.node_stats.shape == (4, 41, 2)
    assert isinstance(forest.n_cuts, jax.Array)
    status = jaxrtp.Status
    flags = status.OK, status.BAD_FEATURES, status.BAD_LABELS, status.BAD_PARAMETERS
    assert (*flags, status.FORCED_CUT) == (0, 1, 2, 4, 8)
    assert np.mean(np.asarray(jaxrtp.predict(forest=forest, X=X)) == y) > 0.9
    assert jaxrtp.predict_proba(forest=forest, X=X).shape == (30, 2)
    assert jaxrtp.predict_by_cuts(forest=forest, X=X, n_cuts=[0, 2]).shape == (2, 30)
    assert jaxrtp.apply(forest=jaxrtp.merge(forest, forest), X=X).shape == (30, 8)
    assert jaxrtp.feature_importances(forest=forest).argmax() == 0
    names = {"feature_names": "abc", "class_names": ["no", "yes"], "max_depth": 2, "max_terms": 2}
    assert jaxrtp.describe_tree(forest=forest, tree=1, **names).startswith("if ")
    jaxrtp.save(path="forest.rtp", model=forest)
    assert jaxrtp.load(path="forest.rtp").n_trees == 4

    gaussian = jaxrtp.Gaussian(mean=0.0, noise=0.1, mean_rows=0.01, noise_rows=10)
    parts = [jaxrtp.Mondrian(weights=ones), jaxrtp.Sparse(n_axes=2, weights=ones)]
    mixture = jaxrtp.Mixture(measures=parts, proportions=[1, 2])
    options = {"likelihood": gaussian, "measure": mixture, "sampler": jaxrtp.Prior()}
    assert jaxrtp.predict_std(forest=jaxrtp.fit(key, X, X[:, 0], **options), X=X).shape == (30,)
    assert jaxrtp.sample_prior(key=key, X=X, measure=Own(), n_trees=2, **limits).n_trees == 2
    assert uniform.sample(key=key, n_features=3).shape == (3,)

    ball = jaxrtp.SMC(5, "ball")
    state, info = ball.step(state=ball.init(key=key, X=X, y=y, **model))
    assert state.log_weights.shape == state.n_cuts.shape == info.ancestors.shape == (4, 5)
    assert state.log_evidence.shape == info.ess.shape == info.log_evidence_increment.shape == (4,)
    assert (state.assignments.shape, state.done.shape) == ((4, 5, 30), ())
    assert ball.finish(state=state).n_cuts.max() == 1

    masks = jaxrtp.random_splits(n_rows=30, n_splits=2, train_share=0.6, stratify=y, seed=1)
    options = {"test_masks": ~masks, "augment": True, "sampler": jaxrtp.Layerwise(n_candidates=4)}
    found = jaxrtp.evaluate_splits(
        key=key, X=X, y=y, train_masks=masks, **options, **model, **resources
    )
    assert found.accuracy.shape == found.log_loss.shape == found.n_cuts.shape == (2,)
    assert (*found.predictions.shape, 2) == found.probabilities.shape
    assert found.r2 is found.std is None

    options = {"optimizer": optax.sgd(0.1), "n_steps": 1, "n_candidates": 4, "prior_scale": 1.0}
    options |= {name: value for name, value in model.items() if name != "budget"}
    assert jaxrtp.learn_weights(key=key, X=X, y=y, **options).weights.shape == (3,)
    pca = jaxrtp.fit_pca(X=X)
    assert (pca.mean.shape, pca.loadings.shape, pca.weights.shape) == ((3,), (3, 3), (3,))
    assert pca.transform(X=X).shape == (30, 3)
    return forest


def estimators():
    from sklearn.model_selection import GroupKFold

    frame = pd.DataFrame(X, columns=list("abc"))
    shared = {"preset": "uRTF", "measure": "uniform", "sampler": smc, "feature_weights": ones}
    shared |= {"pca": False, "budget": 50.0, "max_cuts": 20, "warm_start": False, "memory": 1e9}
    shared |= {"n_estimators": 4, "progress": False, "random_state": 0}
    classifier = jaxrtp.RandomTessellationForestClassifier(
        likelihood=two, class_weight={0: 2, 1: 1}, **shared
    )
    regressor = jaxrtp.RandomTessellationForestRegressor(likelihood=jaxrtp.Gaussian(), **shared)
    for estimator in (classifier, regressor):
        assert estimator.fit(X=frame, y=y, sample_weight=np.ones(30)).score(frame, y) > 0.8
        assert estimator.apply(X=frame).shape == (30, estimator.forest_.n_trees)
        assert estimator.describe_tree(tree=0, max_depth=1, max_terms=1).startswith("if ")
        assert (estimator.sampler_, type(estimator.measure_)) == (smc, jaxrtp.Uniform)
        assert len(estimator.feature_importances_) == estimator.n_features_in_ == 3
        assert list(estimator.feature_names_in_) == list("abc")
    assert classifier.predict_proba(X=frame).shape == (30, len(classifier.classes_))
    assert np.shape(regressor.predict(X=frame, return_std=True)) == (2, 30)
    assert regressor.predict_interval(X=frame, coverage=0.8).shape == (30, 2)

    train, test = jaxrtp.splits_from(splitter=GroupKFold(2), X=X, y=y, groups=np.arange(30) % 5)
    options = {"pca": "split", "regression": False, "n_trees": 4, "seed": 1, "progress": False}
    result = jaxrtp.compare(
        X=X, y=y, train_masks=train, test_masks=test, methods=["LR", "RF"], **options
    )
    assert (result.scores.shape, list(result.table), result.pca) == (
        (2, 2),
        ["mean", "sd", "p"],
        "split",
    )
    assert 0 < result.sign_test(better="LR", worse="RF") <= 1
    return result


def pictures(forest, comparison):
    draw = jaxrtp.sample_box(
        key=key, lower=[0, 0], upper=[1, 1], measure=jaxrtp.Uniform(), budget=9.0, max_cuts=5
    )
    assert len(draw.polygons()) == draw.n_cells == 1 + len(draw.times) == 1 + len(draw.offsets)
    assert (draw.normals.shape[1], draw.apply(X=[[0.5, 0.5]]).shape) == (2, (1,))
    solid = jaxrtp.sample_box(key, [0] * 3, [1] * 3, max_cuts=5)
    flat = jaxrtp.fit(key, X[:, :2], y, likelihood=two, sampler=jaxrtp.Prior(), n_trees=2)
    for picture, arguments in {
        plot.tessellation: {"draw": draw},
        plot.slices: {"draw": solid, "at": [0.5], "resolution": 8},
        plot.decision_surface: {"model": flat, "X": X[:, :2], "y": y, "resolution": 8},
        plot.accuracy_by_cuts: {"curves": {"a": [0.5, 0.6]}, "baselines": {"b": 0.5}},
        plot.scores: {"comparison": comparison},
        plot.diagnostics: {"forest": forest},
        plot.importances: {"model": forest, "names": list("abc"), "top": 2},
    }.items():
        ax = Figure().subplots()
        assert picture(**arguments, ax=ax) is ax


def series(titles, grades):
    samples = "\t".join(f"GSM{i}" for i in range(len(titles)))
    values = "\t".join(str(1.5 + i % 7) for i in range(len(titles)))
    lines = ["!Sample_title\t" + "\t".join(titles), f"!Sample_geo_accession\t{samples}"]
    lines += ["!Sample_characteristics_ch1\t" + "\t".join(f"grade: {g}" for g in grades)]
    lines += ["!series_matrix_table_begin", f"ID_REF\t{samples}", f"p1\t{values}", f"p2\t{values}"]
    return gzip.compress("\n".join([*lines, "!series_matrix_table_end\n"]).encode())


def files():
    frame = pd.DataFrame(X, columns=list("abc")).assign(name=[f"s{i}" for i in range(30)], label=y)
    frame.to_csv("table.csv", sep=";", decimal=",", index=False)
    frame.to_excel("table.xlsx", sheet_name="data", index=False)
    frame.set_index("name")[list("abc")].T.to_csv("turned.csv")
    frame[["name", "label"]].to_csv("labels.csv", index=False)
    options = {"id_column": "name", "keep": ["a"], "drop": ["c"], "separator": ";", "decimal": ","}
    table = jaxrtp.read_table(path="table.csv", label="label", encoding="utf-8", **options)
    assert (table.X.shape, len(table.y), table.ids.iloc[0], type(table.notes)) == (
        (30, 2),
        30,
        "s0",
        list,
    )
    assert jaxrtp.read_table("table.xlsx", "label", sheet="data").X.shape == (30, 3)
    assert (
        jaxrtp.read_table("turned.csv", labels="labels.csv", samples_in_columns=True).y.sum()
        == y.sum()
    )

    path = Path("GSE21935_series_matrix.txt.gz")  # in the cache, so nothing is fetched
    path.write_bytes(series(["a_Scz_1"] * 23 + ["a_Control_1"] * 19, [3, 4] * 21))
    options = {"cache": ".", "timeout": 1.0, "retries": 0}
    assert datasets.read_series_matrix(path=path, label="grade", title_pattern=None).y.sum() == 147
    assert (
        len(datasets.fetch_geo(accession="GSE21935", label=None, title_pattern="Scz", **options).y)
        == 42
    )
    assert datasets.fetch_paper_set(name="SCZ42", **options).X.shape == (42, 2)
    frame[list("abc")].assign(Levels=(1 + frame["label"]).where(frame.index > 4)).to_csv(
        "in.txt", sep=" ", index=False, na_rep="NaN"
    )
    Path("weights.txt").write_text("1\n1\n1\n")


READING = "--id name --separator ; --decimal , --encoding utf-8"
FOREST = "--trees 4 --budget 50 --max-cuts 20 --memory 1 --seed 1 --no-progress"
PRIOR = f"--preset MRTF.i --measure mondrian --sampler prior {FOREST}"
COMMANDS = f"""
--version
fit table.csv --label label --task classification --keep a --drop c {READING} {PRIOR} --output m
predict m table.csv {READING} --output out.csv --coverage 0.8
fit turned.csv --labels labels.csv --samples-in-columns --class-weight balanced {PRIOR} --output m
predict m turned.csv --samples-in-columns
predict m table.xlsx --sheet data
fit table.xlsx --sheet data --label label --candidates 4 --feature-weights variance --output m
evaluate GSE21935_series_matrix.txt.gz --title-pattern _(Scz|Control)_ --pca --particles 5
evaluate table.csv --label label --pca-per-split --compare --splits 2 --plot p.png {FOREST}
tess19 --Mondrian --weights weights.txt --cuts 5 --tau 9 --alpha 0.01 --ntrees 3 in.txt out.txt
tess19 --Mondrian --trees 3 --particles 100 --seed 1 in.txt out.txt
tess19 --usage
tess19 --version
tess19 --license
"""


def commands():
    for command in COMMANDS.strip().splitlines():
        with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())):
            try:
                code = main(command.split())
            except SystemExit as stop:
                code = stop.code
        assert code == 0, command


if __name__ == "__main__":
    pictures(functions(), estimators())
    files()
    commands()
    print(jaxrtp.__version__)
