"""`save` and `load`. The files in `fixtures/` are of released formats, and must never be remade."""

import io
import json
import subprocess
import sys
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, blobs, fit
from hypothesis import given
from hypothesis import strategies as st

import jaxrtp
from jaxrtp._files import streams

FOREST = FIXTURES / "forest-v1.rtp"
X, Y = blobs()


def assert_equal_forests(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    jax.tree.map(np.testing.assert_array_equal, one, other)


def test_a_forest_comes_back_whole_and_predicts_alike_in_a_new_process(tmp_path):
    forest, path = fit(X, Y), tmp_path / "forest.rtp"
    jaxrtp.save(path, forest)
    assert_equal_forests(jaxrtp.load(path), forest)
    code = (
        f"import jaxrtp as j; print(j.predict_proba(j.load({str(path)!r}), {X.tolist()}).tolist())"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert json.loads(printed) == jaxrtp.predict_proba(forest, X).tolist()


def test_an_estimator_keeps_its_settings_names_and_labels(tmp_path):
    frame, labels = pd.DataFrame(X, columns=["a", "ß", "c"]), pd.Series(Y).map({0: "=no", 1: "sí"})
    settings = {"measure": jaxrtp.Uniform([1, 2, 3]), "sampler": jaxrtp.SMC(20)}
    model = jaxrtp.RandomTessellationForestClassifier(
        10, class_weight={"=no": 2, "sí": 2}, random_state=np.random.RandomState(0), **settings
    ).fit(frame, labels)
    jaxrtp.save(tmp_path / "model", model)
    loaded = jaxrtp.load(tmp_path / "model")
    assert vars(loaded).keys() == vars(model).keys()
    np.testing.assert_array_equal(loaded.predict_proba(frame + 1), model.predict_proba(frame + 1))
    assert list(loaded.predict(frame)) == list(labels)
    assert_equal_forests(loaded.fit(frame, labels).forest_, model.fit(frame, labels).forest_)


def test_version_1_files_open_and_predict_as_they_did():
    expected = json.loads((FIXTURES / "expected-v1.json").read_text())
    rows = np.array(expected["rows"])
    frame = pd.DataFrame(rows, columns=["size", "sex=f", "sex=m"])
    classifier, regressor = (
        jaxrtp.load(FIXTURES / f"{k}-v1.rtp") for k in ("classifier", "regressor")
    )
    predictions = {
        "forest": jaxrtp.predict_proba(jaxrtp.load(FOREST), rows),
        "classifier": classifier.predict_proba(frame),
        "regressor": regressor.predict_interval(rows),
    }
    for name, values in predictions.items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-4, atol=1e-6)
    assert classifier.columns_.categories == {"sex": ["f", "m"]}


def test_version_2_files_open_and_predict_as_they_did():
    expected = json.loads((FIXTURES / "expected-v2.json").read_text())
    frame = pd.DataFrame(expected["table"])
    forest, classifier, regressor = (
        jaxrtp.load(FIXTURES / f"{kind}-v2.rtp") for kind in ("forest", "classifier", "regressor")
    )
    predictions = {
        "forest": jaxrtp.predict_proba(forest, expected["rows"]),
        "classifier": classifier.predict_proba(frame),
        "importances": classifier.feature_importances_,
        "regressor": regressor.predict_interval(frame),
        "scores": [classifier.oob_score_, regressor.oob_score_],
    }
    for name, values in predictions.items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-4, atol=1e-6)
    assert classifier.roles_ == {"label": "label", "id": None, "log2": False}


def rewritten(path, change):
    """Copy the fixture, with `change(document, arrays by field)` applied."""
    with zipfile.ZipFile(FOREST) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(entries["model.json"])
    fields = document["model"]["fields"].items()
    names = {key: value["array"] for key, value in fields if "array" in str(value)[:9]}
    arrays = {key: np.load(io.BytesIO(entries[name])) for key, name in names.items()}
    change(document, arrays)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for key, name in names.items():
            np.save(stream := io.BytesIO(), arrays[key])
            entries[name] = stream.getvalue()
        for name, content in (entries | {"model.json": json.dumps(document)}).items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, a: d.update(version=99), "newer.*Upgrade"),
        (lambda d, a: d.update(format="other"), "not a jaxrtp model"),
        (lambda d, a: d["model"].update(type="Path"), "unknown type"),
        (lambda d, a: d["model"]["fields"].pop("times"), "inconsistent"),
        (lambda d, a: d["model"]["fields"].update(n_features=2), "does not match n_features"),
        (lambda d, a: a["node_cut"].fill(0), "not a tree"),
        (lambda d, a: a["normal_index"].fill(10**6), "normal_index is out of range"),
        (lambda d, a: a["offsets"].fill(np.nan), "offsets is not finite"),
        (lambda d, a: a.update(n_cuts=a["n_cuts"][1:]), "n_cuts should be"),
        (lambda d, a: a.update(times=np.array([None])), "pickled"),
        (lambda d, a: a.update(ess=np.zeros(10**7, np.uint8)), "unpacks to more"),
    ],
)
def test_a_bad_file_is_refused(change, message, tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "FREE_BYTES", 10**5)
    with pytest.raises(ValueError, match=message):
        jaxrtp.load(rewritten(tmp_path / "bad", change))


@given(st.integers(0, FOREST.stat().st_size - 1))
def test_a_cut_off_file_is_refused(tmp_path, size):
    (tmp_path / "cut").write_bytes(FOREST.read_bytes()[:size])
    with pytest.raises(ValueError, match=r"cut off|not a jaxrtp model"):
        jaxrtp.load(tmp_path / "cut")


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_old_file_whole(failure, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise failure

    (path := tmp_path / "model").write_bytes(b"old")
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(failure):
        jaxrtp.save(path, jaxrtp.load(FOREST))
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
