"""A program written against the last release keeps working, and so does any stored model."""

import gzip
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, python

import jaxrtp

ESTIMATORS = {
    "1.0": ("classifier", "regressor", "recipe", "prior"),
    "1.1": ("classifier", "regressor", "recipe", "prior"),
    "1.2": ("classifier", "regressor", "poisson", "limit", "forest"),
    "1.3": ("classifier", "regressor", "monotonic", "limit", "forest", "targets"),
    "1.4": ("classifier", "regressor", "limit", "forest", "bart"),
}


@pytest.mark.slow
def test_a_program_for_the_last_release(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert python(Path(__file__).with_name("release_1_3.py")).stdout == f"{jaxrtp.__version__}\n"


def expected_of(release):
    return json.loads((FIXTURES / f"expected-{release}.json").read_text())


def unpickled(pattern):
    (path,) = FIXTURES.glob(pattern)
    data = path.read_bytes()
    return pickle.loads(gzip.decompress(data) if path.suffix == ".gz" else data)


def assert_close(actual, expected, release, rtol, atol=0.0):
    """A limit sums weights that cancel, in XLA's own order. From 1.3 on they are larger."""
    rounding = {"1.2": 5e-5, "1.3": 2e-3, "1.4": 2e-3}.get(release, 0) * np.std(expected)
    np.testing.assert_allclose(actual, expected, rtol, atol + rounding)


def assert_predicts_as_released(model, release, name):
    expected, frame = expected_of(release)[name], pd.DataFrame(expected_of(release)["table"])[:8]
    predict = model.predict_proba if hasattr(model, "classes_") else model.predict_interval
    # A limit's variance is a difference, whose last digits vary with the version of XLA.
    assert_close(predict(frame), expected["answers"], release, rtol=1e-4, atol=1e-4)
    if "means" in expected:
        assert_close(model.predict(frame), expected["means"], release, rtol=1e-5)
    if "importances" in expected:
        assert_close(model.feature_importances_, expected["importances"], release, 1e-7, 1e-4)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("release", ESTIMATORS)
def test_the_pickles_of_a_release(release, tmp_path):
    if release == "1.3" and pd.__version__.startswith("2."):
        pytest.skip("one of them holds a frame of pandas 3, which pandas 2 cannot unpickle")
    models = unpickled(f"estimators-{release}.pickle*")
    for name in ESTIMATORS[release]:
        assert_predicts_as_released(models[name], release, name)
        jaxrtp.save(tmp_path / "again.rtp", models[name])
        assert_predicts_as_released(jaxrtp.load(tmp_path / "again.rtp"), release, name)


@pytest.mark.parametrize(
    ("release", "name"), [(r, name) for r in list(ESTIMATORS)[1:] for name in ESTIMATORS[r]]
)
def test_the_files_of_a_release(release, name):
    assert_predicts_as_released(jaxrtp.load(FIXTURES / f"{name}-{release}.rtp"), release, name)


@pytest.mark.parametrize(
    ("release", "version", "name"),
    [("1.2", 3, name) for name in ("Forest", "Limit", "Additive")]
    + [("1.3", 4, name) for name in ("Forest", "Limit", "Additive", "Blend")]
    + [("1.4", 5, name) for name in ("Forest", "Limit", "Additive", "Blend", "Bart")],
)
def test_the_models_of_a_release_in_files_and_pickles(release, version, name):
    expected = expected_of(release)
    loaded = jaxrtp.load(FIXTURES / f"{name.lower()}-v{version}.rtp")
    for model in (loaded, unpickled(f"models-{release}.pickle*")[name]):
        quantiles = jaxrtp.predict_quantiles(model, expected["rows"], [0.1, 0.9])
        assert_close(quantiles, expected[name], release, rtol=1e-4)


def test_the_citation_has_the_version():
    text = (Path(__file__).parents[1] / "CITATION.cff").read_text()
    assert re.search(r"^version: (.*)", text, re.M)[1] == jaxrtp.__version__
