"""The command line."""

import io
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import blobs
from sklearn.datasets import load_wine

from jaxrtp._tools import cache, cli

X, Y = blobs(120)
TABLE = pd.DataFrame(X, columns=["a", "b", "c"]).assign(
    id=[f"=s{i}" for i in range(120)], label=np.array(["=low", "high"])[Y]
)


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "keep_compiled_programs", lambda: None)
    TABLE.to_csv("train.csv", index=False)

    def run(command):
        try:
            code = cli.main(command.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capfd.readouterr()

    return run


def python(*arguments, **environment):
    command, environment = [sys.executable, *arguments], os.environ | environment
    return subprocess.run(command, capture_output=True, text=True, check=True, env=environment)


def test_fit_and_predict_classes(run):
    TABLE.assign(label=TABLE["label"].mask(TABLE.index == 5)).to_csv("train.csv", index=False)
    code, out, err = run("fit train.csv --label label --output model.rtp --seed 1")
    assert (code, out) == (0, "")
    assert "Rows with no label are left out (1): '=s5'" in err

    TABLE[["c", "id", "a", "b"]].rename(columns=str.upper).to_csv("new.csv", sep=";", index=False)
    result = pd.read_csv(io.StringIO(run("predict model.rtp new.csv")[1]))
    assert list(result) == ["ID", "prediction", "probability_=low", "probability_high"]
    assert list(result.iloc[0, :2]) == ["'=s0", "'=low"]
    assert (result["prediction"].str.lstrip("'") == TABLE["label"]).sum() >= 119
    assert run("predict model.rtp train.csv --output out.csv")[:2] == (0, "")
    np.testing.assert_array_equal(pd.read_csv("out.csv"), result)

    TABLE.drop(columns="b").to_csv("new.csv", index=False)
    assert "columns that are not here: 'b'" in run("predict model.rtp new.csv")[2]


def test_fit_and_predict_numbers(run):
    TABLE.assign(label=100 * X[:, 0]).to_csv("train.csv", index=False)
    assert "numbers to predict" in run("fit train.csv --label label --output model.rtp")[2]
    result = pd.read_csv(io.StringIO(run("predict model.rtp train.csv")[1]))
    assert list(result) == ["id", "prediction", "std", "lower", "upper"]
    assert ((result["lower"] < 100 * X[:, 0]) & (100 * X[:, 0] < result["upper"])).mean() > 0.9


def test_evaluate_with_no_file(run, tmp_path):
    code, out, _ = run("evaluate --splits 2 --plot scores.png")
    scores = {name: float(value) for name, value in re.findall(r"(\w+) +([\d.]+)%", out)}
    assert code == 0
    assert scores["Majority"] < 70 < 92 < scores["jaxrtp"]
    assert (tmp_path / "scores.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_evaluate_compares_all_ten_methods(run):
    out = run("evaluate train.csv --label label --compare --splits 3 --pca --trees 5")[1]
    assert "PCA fitted on all rows" in out
    names = "Majority LR SVM RF MRTF.i uRTF.i MRTF uRTF wMRTF wuRTF"
    assert " ".join(re.findall(r"^(\S+) +[\d.]+%", out, re.M)) == names


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit none.csv --label label --output m", "none.csv: No such file"),
        ("fit train.csv --label lable --output m", "Did you mean 'label'"),
        ("fit train.csv --output m", "give --label"),
        ("fit train.csv --label label --output no/m", "no folder"),
        ("fit train.csv --label label --output train.csv", "overwrite the input"),
        ("fit train.csv --label label --output m --trees 0", "--trees"),
        ("fit train.csv --label id --output m", "120 different texts"),
        ("predict train.csv train.csv", "not a jaxrtp model"),
        ("evaluate --plot scores.txt", "--plot takes"),
        ("tess19 train.csv out.txt", "last column must be Levels"),
    ],
)
def test_a_mistake_gets_one_line(run, command, message):
    code, out, err = run(command)
    assert (code > 0, out, err.count("\n")) == (True, "", 1)
    assert message in err


@pytest.mark.parametrize("flags", ["--Mondrian", pytest.param("", marks=pytest.mark.slow)])
def test_tess19(run, tmp_path, flags):
    rows, levels = load_wine(return_X_y=True)
    unknown = np.arange(len(rows)) % 3 == 0
    frame = pd.DataFrame(rows).add_prefix("V").assign(Levels=np.where(unknown, np.nan, levels + 1))
    frame.to_csv("in.txt", sep=" ", index=False, na_rep="NaN")

    def accuracy(weights):
        (tmp_path / "w.txt").write_text("\n".join(map(str, weights)))
        assert run(f"tess19 {flags} --weights w.txt --trees 25 --seed 1 in.txt out.txt")[0] == 0
        found = pd.read_csv("out.txt")["Level"]
        np.testing.assert_array_equal(found.notna(), unknown)
        return (found == levels + 1)[unknown].mean()

    assert accuracy([1] * 13) > 0.9 > 0.7 > accuracy([0, 0, 1] + [0] * 10)
    assert "MIT" in run("tess19 --license")[1]


@pytest.mark.slow
def test_tess19_agrees_with_the_authors_output(data_folder, run):
    run(f"tess19 --ntrees 25 --seed 1 {data_folder}/tess19/wine_in.txt out.txt")
    ours, theirs = (
        pd.read_csv(p).fillna(0) for p in ("out.txt", data_folder / "tess19/wine_out.txt")
    )
    assert (ours != theirs)["Level"].sum() <= 5


def test_help_imports_no_jax():
    result = python("-X", "importtime", "-m", "jaxrtp", "fit", "--help")
    assert "--output" in result.stdout
    assert not re.search(r"\| +(jax|numpy|pandas)$", result.stderr, re.M)


def test_the_functions_import_no_tools_and_change_no_setting():
    code = """if True:
        import os, sys, jax
        before = dict(os.environ), dict(jax.config.values)
        from jaxrtp import fit, predict, evaluate_splits, learn_weights, sample_box, save
        print(before == (dict(os.environ), dict(jax.config.values)))
        print({"sklearn", "pandas", "matplotlib"} & set(sys.modules))
    """
    assert python("-c", code).stdout.split() == ["True", "set()"]


@pytest.mark.slow
def test_a_second_run_compiles_nothing(tmp_path):
    counts = []
    for _ in range(2):
        python("-m", "jaxrtp", "evaluate", JAXRTP_CACHE=str(tmp_path))
        counts.append(len(list((tmp_path / "compiled").iterdir())))
    assert counts[0] == counts[1] >= 3
