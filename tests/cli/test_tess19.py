"""`jaxrtp tess19` means by each flag what the authors' program does."""

import math
from dataclasses import replace

import exact
import numpy as np
import pandas as pd
import pytest
from helpers import blobs, fit
from sklearn.datasets import load_wine

from jaxrtp._cli import tess19


@pytest.mark.optimised
@pytest.mark.parametrize("flags", ["--Mondrian", pytest.param("", marks=pytest.mark.slow)])
def test_tess19(run, tmp_path, flags):
    rows, levels = load_wine(return_X_y=True)
    unknown = np.arange(len(rows)) % 3 == 0
    frame = pd.DataFrame(rows).add_prefix("V").assign(Levels=np.where(unknown, np.nan, levels + 1))
    frame.to_csv("in.txt", sep=" ", index=False, na_rep="NaN")

    def accuracy(weights):
        (tmp_path / "w.txt").write_text("\n".join(map(str, weights)))
        assert run(f"tess19 {flags} --weights w.txt --trees 25 --seed 1 in.txt out.txt")[0] == 0
        predicted = pd.read_csv("out.txt")["Level"]
        np.testing.assert_array_equal(predicted.notna(), unknown)
        return (predicted == levels + 1)[unknown].mean()

    assert accuracy([1] * 13) > 0.9 > 0.7 > accuracy([0, 0, 1] + [0] * 10)
    assert "MIT" in run("tess19 --license")[1]


@pytest.mark.slow
def test_tess19_agrees_with_the_authors_output(data_folder, run):
    run(f"tess19 --ntrees 25 --seed 1 {data_folder}/tess19/wine_in.txt out.txt")
    ours, theirs = (
        pd.read_csv(p).fillna(0) for p in ("out.txt", data_folder / "tess19/wine_out.txt")
    )
    assert (ours != theirs)["Level"].sum() <= 5


@pytest.fixture
def forests(run, monkeypatch):
    """Run on two labelled rows, and one to predict that lies far from them."""
    fitted, fit = [], tess19.fit
    monkeypatch.setattr(tess19, "fit", lambda *a, **k: fitted.append(fit(*a, **k)) or fitted[-1])
    with open("in.txt", "w") as stream:
        stream.write("V1 V2 Levels\n0 0 1\n1 2 2\n10 10 NaN\n")
    with open("w.txt", "w") as stream:
        stream.write("7\n3\n")

    def forests(flags, seeds):
        fitted.clear()
        for seed in seeds:
            assert run(f"tess19 {flags} --particles 1 --seed {seed} in.txt out.txt")[0] == 0
        return list(fitted)

    return forests


@pytest.mark.layouts
@pytest.mark.optimised
@pytest.mark.parametrize("flags", ["--Mondrian", pytest.param("", marks=pytest.mark.slow)])
def test_the_rate_is_half_the_diameter_of_all_rows_and_cuts_follow_the_labelled(forests, flags):
    fits = forests(f"{flags} --weights w.txt --tau 1.2 --ntrees 200", range(20))
    uncut = [np.mean(np.asarray(forest.n_cuts) == 0) for forest in fits]
    assert exact.z_score(uncut, math.exp(-1.2 * 2**0.5 / 2)) < 4.5
    if flags:  # an axis is taken in proportion to its weight and the labelled rows' range
        first = [
            np.asarray(f.normal_features[f.normal_index[:, 0], 0])[np.asarray(f.n_cuts) > 0]
            for f in fits
        ]
        assert exact.z_score([axes.mean() for axes in first], 6 / 13) < 4.5


def test_a_seed_of_minus_one_is_new_each_run(forests):
    a, b, c, d = (
        np.asarray(f.offsets) for f in forests("--Mondrian --weights w.txt", [-1, -1, 5, 5])
    )
    assert not np.array_equal(a, b)
    np.testing.assert_array_equal(c, d)


def test_trees_vote_by_raw_counts_and_a_tie_goes_to_the_first_class():
    X, y = blobs()
    forest = fit(X, y, budget=0)
    favouring = replace(forest, likelihood=replace(forest.likelihood, alpha=np.float32([1, 99])))
    assert not tess19._vote(favouring, X).any()
