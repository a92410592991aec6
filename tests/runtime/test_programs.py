"""Everyday jobs compile for few shapes, and a long-lived process stays small."""

import collections
import gc
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import KEY, TWO, blobs, fit
from sklearn.feature_selection import RFE
from sklearn.model_selection import GridSearchCV, cross_val_score

import jaxrtp
from jaxrtp import RandomTessellationForestClassifier as Classifier
from jaxrtp._runtime import programs

slow = pytest.mark.slow


@pytest.fixture
def shapes(compiled):
    """Return the most times that any one function has been compiled in this test."""
    programs.forget_programs()
    before = len(compiled)

    def most(but=None):
        names = collections.Counter(compiled[before:])
        return max((count for name, count in names.items() if name != but), default=0)

    return most


@slow
def test_cross_validation_and_new_data_of_one_shape(shapes, compiled):
    assert cross_val_score(Classifier(10), *blobs(5000, 5), cv=5).min() > 0.85
    assert 1 <= shapes() <= 3
    before, (X, y) = len(compiled), blobs(4000, 5, seed=1)
    Classifier(10).fit(X, np.random.default_rng(0).permutation(y)).predict(X)
    assert len(compiled) == before


@slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["layerwise", "smc"])
def test_new_labels_for_many_rows_compile_nothing(name, compiled):
    X, y = blobs(1500)
    sampler = jaxrtp.SMC(2) if name == "smc" else jaxrtp.Layerwise()
    jaxrtp.predict(fit(X, X[:, 0] > 0, sampler=sampler, n_trees=2), X)
    before = len(compiled)
    noise = y // 2 + (np.arange(1500) % 3 == 0)
    jaxrtp.predict(fit(X[::-1] ** 2, noise, sampler=sampler, n_trees=3), X)
    assert len(compiled) == before


@slow
def test_eliminating_features(shapes):
    X, _ = blobs(200, 40)
    kept = RFE(Classifier(10, random_state=0), n_features_to_select=10, step=5)
    kept.fit(X, X[:, 7] > 0.7)
    assert kept.support_[7]
    assert 1 <= shapes(but="jit(descend)") <= 3  # the buckets from 40 columns down to 10
    assert shapes() <= 6  # importances predict, and plain and guided trees each have a walk


@pytest.mark.parametrize("sampler", ["auto", pytest.param("smc", marks=slow)])
def test_a_grid_of_settings(sampler, shapes):
    grid = {"n_estimators": [7, 60, 130], "budget": [2.0, np.inf], "max_cuts": [3, 10, None]}
    split = [(np.arange(120), np.arange(120, 240))]
    search = GridSearchCV(Classifier(sampler=sampler), grid, cv=split, refit=False).fit(*blobs(240))
    assert len(set(search.cv_results_["mean_test_score"])) > 2
    assert shapes() <= 3


@pytest.mark.layouts
def test_batches_of_every_size(shapes):
    X, y = blobs(200)
    forest = fit(X[:30], y[:30])
    whole = np.asarray(jaxrtp.predict_proba(forest, X))
    for size in range(1, 201):
        np.testing.assert_allclose(jaxrtp.predict_proba(forest, X[:size]), whole[:size], 1e-5)
    assert shapes() <= 3


def test_an_option_that_the_compiler_lacks_is_dropped(monkeypatch):
    monkeypatch.setitem(programs._CPU_OPTIONS, "xla_cpu_no_such_option", True)
    assert programs.run_on_device(lambda x: 2 * x, (), jax.devices()[0], np.float32(4)) == 8


def usage():
    gc.collect()
    maps = len(Path("/proc/self/maps").read_text().splitlines())
    return maps, int(Path("/proc/self/statm").read_text().split()[1]) * 4096


@slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it reads Linux's /proc")
def test_maps_level_off_once_old_programs_are_let_go(fresh_programs, monkeypatch):
    """`benchmarks/first_call.py` does this on 150 shapes, with the real limit."""
    monkeypatch.setattr(programs, "MAX_PROGRAMS", 6)
    usages = [usage()]
    for n_rows in range(32, 32 * 8, 32):
        X, y = blobs(n_rows)
        jaxrtp.predict(jaxrtp.fit(KEY, X, y, likelihood=TWO, sampler=jaxrtp.Prior(), n_trees=2), X)
        usages.append(usage())
    maps = np.array(usages)[:, 0]
    assert maps[-1] - maps[3] < (maps[1] - maps[0]) / 2
