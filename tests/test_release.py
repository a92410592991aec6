"""Programs written against a release keep working, and so do the models that they kept."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, python

import jaxrtp

MODELS = "classifier", "regressor", "recipe", "prior"


@pytest.mark.slow
@pytest.mark.parametrize("release", ["1.0", "1.1"])
def test_a_program_for_a_release(release, tmp_path, monkeypatch):
    program = Path(__file__).with_name(f"release_{release.replace('.', '_')}.py")
    monkeypatch.chdir(tmp_path)
    assert python(program).stdout == f"{jaxrtp.__version__}\n"


def assert_answers(model, release, name):
    expected = json.loads((FIXTURES / f"expected-{release}.json").read_text())
    answer = model.predict_proba if hasattr(model, "classes_") else model.predict_interval
    found = answer(pd.DataFrame(expected["table"])[:8])
    np.testing.assert_allclose(found, expected[name]["answers"], atol=1e-4)
    if "importances" in expected[name]:
        found = model.feature_importances_
        np.testing.assert_allclose(found, expected[name]["importances"], atol=1e-4)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("release", ["1.0", "1.1"])
def test_the_pickles_of_a_release(release, tmp_path):
    models = pickle.loads((FIXTURES / f"estimators-{release}.pickle").read_bytes())
    for name in MODELS:
        assert_answers(models[name], release, name)
        jaxrtp.save(tmp_path / "again.rtp", models[name])
        assert_answers(jaxrtp.load(tmp_path / "again.rtp"), release, name)


@pytest.mark.parametrize("name", MODELS)
def test_the_files_of_version_1_1(name):
    assert_answers(jaxrtp.load(FIXTURES / f"{name}-1.1.rtp"), "1.1", name)


def test_the_citation_has_the_version():
    text = (Path(__file__).parents[1] / "CITATION.cff").read_text()
    assert re.search(r"^version: (.*)", text, re.M)[1] == jaxrtp.__version__
