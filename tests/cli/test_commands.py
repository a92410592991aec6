"""The command line."""

import io
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, blobs, python

import jaxrtp
from jaxrtp._cli.parser import build_parser, parse

X, Y = blobs(120)
TABLE = pd.DataFrame(X, columns=["a", "b", "c"]).assign(
    id=[f"=s{i}" for i in range(120)], label=np.array(["=low", "high"])[Y]
)


@pytest.fixture(autouse=True)
def _training_file(run):
    TABLE.to_csv("train.csv", index=False)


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
    _, without, messages = run("predict model.rtp new.csv --allow-missing")
    assert "Absent columns count as empty (1): 'b'" in messages
    TABLE.assign(b=np.nan).to_csv("new.csv", index=False)
    assert without == run("predict model.rtp new.csv")[1]
    TABLE[["a", "id"]].to_csv("new.csv", index=False)
    assert "over half" in run("predict model.rtp new.csv --allow-missing")[2]
    assert "a jaxrtp model file, not a table" in run("evaluate model.rtp --label label")[2]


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
    assert scores["Majority"] < 70 < 92 < scores["blend"]
    assert (tmp_path / "scores.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_evaluate_compares_all_methods(run):
    out = run("evaluate train.csv --label label --compare --splits 3 --pca --trees 5")[1]
    assert "PCA fitted on all rows" in out
    names = "Majority LR SVM RF MRTF.i uRTF.i MRTF uRTF wMRTF wuRTF default LR-raw"
    assert " ".join(re.findall(r"^(\S+) +\d+\.\d%", out, re.M)) == names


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


@pytest.mark.parametrize("name", ["visits.csv", "visits.xlsx"])
def test_dates_towns_and_gaps_are_features_that_the_model_keeps(run, name):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(
        np.random.default_rng(0).permutation(120) * 5, "D"
    )
    late = np.where(dates > "2020-10-20", "late", "early")
    frame = pd.DataFrame(
        {
            "visit_date": dates,
            "a": np.where(Y, np.nan, X[:, 0]),
            "town": [f"t{i % 60}" for i in range(120)],
            "label": late,
        }
    )
    frame.to_excel("visits.xlsx", index=False)
    frame.to_csv("visits.csv", index=False, date_format="%d/%m/%Y")
    code, _, err = run(f"fit {name} --label label --output model.rtp")
    assert code == 0
    assert "Read as dates: 'visit_date'" in err
    assert " rows that it left out" in err
    frame[:12].assign(town="Ely").to_csv("new.csv", index=False, date_format="%b %d, %Y")
    assert list(
        pd.read_csv(io.StringIO(run("predict model.rtp new.csv")[1]))["prediction"]
    ) == list(late[:12])


def test_a_model_of_version_1_reads_a_table_with_its_own_filling_and_indicators(run):
    Path("new.csv").write_text("size,sex\n-1.0,F\n0.4,m\n2.0,f\n,other\n")
    predicted = pd.read_csv(
        io.StringIO(run(f"predict {FIXTURES}/classifier-v1.rtp new.csv")[1])
    ).iloc[:, 1:]
    expected = json.loads((FIXTURES / "expected-v1.json").read_text())["classifier"]
    model = jaxrtp.load(FIXTURES / "classifier-v1.rtp")
    filled = pd.DataFrame([[model.columns_.medians[0], 0, 0]], columns=model.feature_names_in_)
    np.testing.assert_allclose(predicted, [*expected, *model.predict_proba(filled)], atol=2e-6)


@pytest.mark.parametrize("arguments", ["fit --help", "fit --trees x", "fit none.csv --output m"])
def test_help_and_mistakes_import_no_jax(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "jaxrtp", *arguments.split()]
    result = subprocess.run(command, capture_output=True, text=True)
    assert "--output" in result.stdout or ": error: " in result.stderr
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


def test_true_and_false_are_one_feature_in_any_spelling(run):
    frame = TABLE.assign(a=Y.astype(bool), b=0, c=np.arange(120) % 3)
    text = frame.to_csv(index=False)
    Path("plain.csv").write_text(text)
    Path("spaced.csv").write_text(text.replace("True", " true").replace("False", " FALSE"))
    frame[["a", "b", "c"]].to_excel("book.xlsx", index=False)
    frame.assign(a=Y).to_csv("digits.csv", index=False)
    for source in ("plain.csv", "spaced.csv"):
        assert run(f"fit {source} --label label --output model.rtp")[0] == 0
        for name in ("plain.csv", "spaced.csv", "book.xlsx", "digits.csv"):
            code, output, messages = run(f"predict model.rtp {name}")
            assert code == 0, messages
            result = pd.read_csv(io.StringIO(output))
            np.testing.assert_array_equal(result["probability_high"] > 0.9, Y == 1)


def shops(n_rows=80):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n_rows, 2)).round(3), columns=["size", "noise"])
    frame = frame.assign(town=rng.choice(["Ely", "Hull"], n_rows), land="UK")
    frame["day"] = pd.date_range("2024-01-01", periods=n_rows)[rng.permutation(n_rows)]
    frame.assign(label=np.where(frame["size"] > 0.8, "large", "small")).to_csv("s.csv", index=False)
    return frame


@pytest.mark.parametrize("model", ["forest", pytest.param("blend", marks=pytest.mark.slow)])
def test_predict_does_not_need_a_column_that_is_not_used(run, model):
    shops().drop(columns="land").to_csv("new.csv", index=False)
    assert "'land'" in run(f"fit s.csv --label label --model {model} --output m.rtp")[2]
    code, output, _ = run("predict m.rtp new.csv")
    assert code == 0
    assert pd.read_csv(io.StringIO(output)).prediction.eq(pd.read_csv("s.csv").label).mean() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "title", "low", "high"),
    [
        ("--label label --metric auc --folds 4", "AUC on 4", 0.95, 1),
        ("--label label --metric log-loss --splits 2 --model limit", "Log loss on 2", 0, 0.35),
        ("--label size --metric rmse --model additive --splits 5", "RMSE on 5", 0.6, 0.95),
    ],
)
def test_evaluate_by_other_metrics_and_models(run, options, title, low, high):
    shops()
    code, output, messages = run(f"evaluate s.csv {options}")
    assert code == 0, messages
    assert output.startswith(title)
    score_line = next(
        line for line in output.splitlines() if line.startswith(("blend", "limit", "add"))
    )
    assert low <= float(score_line.split()[1]) <= high


def test_importances_have_a_direction_a_file_and_a_figure(run):
    shops()
    command = "importances s.csv --label label --seeds 3 --top 2 --output r.csv --plot r.png"
    first = run(command)[1].splitlines()[1].split()
    assert [first[0], *first[3:]] == ["size", "1", "1", "100%", "highest", "in", "large"]
    ranks = pd.read_csv("r.csv", index_col="column")
    assert (len(ranks), ranks.index[0]) == (5, "size")
    assert ranks.importance.sum() == pytest.approx(1, abs=1e-4)
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    assert "--trees is for --model forest" in run("evaluate s.csv --model limit --trees 5")[2]


@pytest.mark.slow
def test_pure_noise_is_not_stable(run):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 500))).add_prefix("G")
    noise.assign(y=np.arange(60) % 7).to_csv("t.csv", index=False)
    run("importances t.csv --label y --task regression --model limit --top 10 --output r.csv")
    ranks = pd.read_csv("r.csv", index_col="column")
    assert ranks["in top 10"].max() <= 0.6
    falls = noise.corrwith(pd.Series(np.arange(60) % 7), method="spearman") < 0
    assert (ranks.direction.str.startswith("falls") == falls[ranks.index]).all()


@pytest.mark.slow
@pytest.mark.parametrize("source", ["", "--labels labels.csv"])
def test_patients_stay_together_and_the_judged_rows_are_counted(run, source):
    rng, patient = np.random.default_rng(0), np.arange(120) // 4
    visits = pd.DataFrame(rng.normal(size=(30, 3))[patient] + 0.01 * X, columns=list("abc"))
    facts = pd.DataFrame({"patient": [f"p{p}" for p in patient], "label": Y[patient]})
    visits.join(facts[[]] if source else facts).to_csv("t.csv", index_label="id")
    facts.to_csv("labels.csv", index_label="id")
    code, out, err = run(f"evaluate t.csv --label label --groups patient --roc roc.svg {source}")
    assert code == 0, err
    assert "120 rows and 3 features" in err
    assert "on 20 held-out splits" in out
    assert "Judged: 960 predictions, of 120 rows of 30 groups." in out
    counts = np.array([line.split()[1:] for line in out.splitlines()[-2:]], int)
    accuracy = float(re.search(r"blend +([\d.]+)%", out)[1])
    assert 100 * counts.trace() / 960 == pytest.approx(accuracy, abs=0.06)
    assert accuracy < 70  # a patient on both sides would give 100
    assert Path("roc.svg").exists()


def test_the_hint_for_a_label_lists_likely_columns_first(run):
    genes = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 50))).add_prefix("G")
    genes.insert(20, "tumour", ["III", "IV"] * 15)
    genes.to_csv("t.csv", index=False)
    assert "Likely columns are: 'tumour', 'G49', 'G0'." in run("evaluate t.csv")[2]


def test_every_option_has_help_and_every_command_an_example_that_parses():
    parser = build_parser()
    (commands,) = (action.choices for action in parser._actions if action.dest == "command")
    for name, command in commands.items():
        for action in command._actions:
            assert re.match(r"(?!default)\S", action.help or ""), (name, action.dest)
        example = command.format_help().splitlines()[-1].split()
        assert parser.parse_args(example[1:]).command == name


def test_names_and_classes_reach_files_and_the_terminal_as_text(run):
    rng, names = np.random.default_rng(0), ["=SUM(A1)", "\x1b[2Jwipe"]
    frame = pd.DataFrame(rng.normal(size=(60, 2)), columns=["@a", "b\x1b[31m"])
    frame.assign(kind=np.array(names)[(frame["@a"] > 0).astype(int)]).to_csv("t.csv", index=False)
    commands = [
        "fit t.csv --label kind --model forest --trees 10 --output m.rtp",
        "predict m.rtp t.csv --output p.csv",
        "importances t.csv --label kind --model forest --trees 10 --fits 2 --output i.csv",
        "evaluate t.csv --label kind --model forest --trees 10 --splits 2",
    ]
    for command in commands:
        code, output, messages = run(command)
        assert code == 0, messages
        assert "\x1b" not in output + messages
    for name in "p.csv", "i.csv":
        cells = pd.read_csv(name, header=None, dtype=str).stack().dropna()
        assert not cells.str.contains("^[=@]|\x1b").any()
    assert set(pd.read_csv("p.csv").prediction) == {"'=SUM(A1)", r"\x1b[2Jwipe"}


@pytest.mark.parametrize(
    ("words", "kind"),
    [
        ("", "blend"),
        ("--trees 100", "forest"),
        ("--pca", "forest"),
        ("--event e", "bart"),
        ("--model limit", "limit"),
    ],
)
def test_the_model_follows_the_options(words, kind):
    assert parse(["fit", __file__, "--output", "m", *words.split()]).kind == kind


@pytest.mark.parametrize("words", ["--seed 1 --seed 2", "--pca --pca", "--fits 2 --seeds 3"])
def test_an_option_given_twice_is_refused(run, words):
    code, _, message = run(f"importances t.csv {words}")
    assert code == 2
    assert "given twice" in message


@pytest.mark.slow
@pytest.mark.optimised
def test_survival_times(run):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(120, 2)), columns=["a", "b"])
    time, end = frame.a + 0.3 * rng.normal(size=120), rng.normal(size=120)
    frame.assign(time=np.minimum(time, end), state=np.where(time < end, "Dead", "alive")).to_csv(
        "t.csv", index=False
    )
    assert "concordance 0." in run("fit t.csv --label time --event state --output m.rtp")[2]
    assert list(jaxrtp.load("m.rtp").feature_names_in_) == ["a", "b"]
    output = run("evaluate t.csv --label time --event state --splits 3")[1]
    assert re.search(r"Concordance on 3.*Mean +0\.500.*bart +0\.[89]", output, re.S)
    assert "Write 1, yes" in run("fit t.csv --label time --event b --output m.rtp")[2]


def test_dots_between_thousands_mean_the_same_in_a_later_file(run):
    rent = np.arange(400, 2400, 50)
    plain = pd.DataFrame({"rent": rent, "size": rent / 16})
    dotted = plain.assign(rent=[f"{value:,} €".replace(",", ".") for value in rent])
    for name, frame in {"plain": plain, "dotted": dotted, "dear": dotted[-3:]}.items():
        frame.to_csv(f"{name}.tsv", sep="\t", index=False)
    for fitted, later in ("plain", "dotted"), ("dotted", "dear"), ("dotted", "plain"):
        run(f"fit {fitted}.tsv --label size --trees 10 --output m.rtp")
        predictions = pd.read_csv(io.StringIO(run(f"predict m.rtp {later}.tsv")[1])).prediction
        assert predictions.iloc[-1] == pytest.approx(rent[-1] / 16, rel=0.1)
