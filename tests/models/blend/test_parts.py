"""Which parts a blend pays for."""

import jax
import numpy as np
import pytest
from helpers import KEY

import jaxrtp
from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.stacking import is_worth_adding
from jaxrtp._data.dataset import prepare
from jaxrtp._models.additive.schedule import schedule_for
from jaxrtp._models.blend.parts import parts_to_fit
from jaxrtp._models.interface import PartSettings, TableSize
from jaxrtp._models.limit import stages

GAUSSIAN, ALL = jaxrtp.Gaussian(), ["forest", "additive", "limit"]


@pytest.mark.parametrize(
    ("size", "expected"),
    [
        (TableSize(499, 10, 2), ALL),
        (TableSize(500, 10, 2), ["additive", "limit"]),
        (TableSize(200, 10, None), ["additive", "limit"]),
        (TableSize(30, 10, None), ["forest", "limit"]),
        (TableSize(80, 12_000, 2), ["limit"]),
        (TableSize(5000, 20, 100), ["limit"]),
    ],
)
def test_the_default_follows_the_shape_and_named_parts_do_not(size, expected):
    assert parts_to_fit(None, size, PartSettings()) == expected
    assert parts_to_fit(tuple(ALL), size, PartSettings()) == ALL
    assert "forest" in parts_to_fit(None, size, PartSettings(options={"n_estimators": 5}))


def test_a_part_is_worth_adding_only_if_it_knows_more():
    rng = np.random.default_rng(0)
    known, unknown, noise, other_noise = np.float32(rng.normal(size=(4, 1000)))
    data = prepare(known[:, None], known + unknown / 2 + noise, likelihood=GAUSSIAN)
    others = [Predictive(mean=known)]
    assert is_worth_adding(Predictive(mean=known + unknown / 2), others, data)
    assert not is_worth_adding(Predictive(mean=known + other_noise / 2), others, data)


def test_rounds_and_cutting_rows_grow_with_the_table():
    schedules = [schedule_for(n_rows) for n_rows in (1000, 300_000, 10**7)]
    assert [s.n_rounds for s in schedules] == [500, 1000, 1500]
    assert [s.n_cutting_rows for s in schedules] == [2**14, 75_000, 2**17]


def table(is_smooth):
    rng = np.random.default_rng(0)
    X = np.float32(rng.uniform(-1, 1, (5000, 4)))
    steps = 1.0 * ((X[:, 0] > 0) ^ (X[:, 1] > 0.3))
    truth = np.sin(4 * X[:, :2].sum(1)) * np.cos(3 * X[:, 2]) if is_smooth else steps
    return X, np.float32(truth + 0.05 * rng.normal(size=5000))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("place", [np.asarray, jax.device_put])
@pytest.mark.parametrize("is_smooth", [True, False])
def test_a_probe_goes_on_only_where_the_limit_helps(is_smooth, place, monkeypatch):
    finished, finish = [], stages._finish
    monkeypatch.setattr(stages, "_finish", lambda *a: finished.append(1) or finish(*a))
    X, y = table(is_smooth)
    blend = jaxrtp.fit_blend(KEY, place(X), place(y), likelihood=GAUSSIAN)
    assert bool(finished) == ("limit" in blend.parts) == blend.holds_rows == is_smooth
    assert blend.part_names == tuple(ALL)
    if is_smooth:
        assert blend.weights[2] > 0.5
    else:
        jaxrtp.fit_blend(KEY, place(X), place(y), likelihood=GAUSSIAN, parts=ALL[1:])
        assert finished


@pytest.mark.slow
@pytest.mark.optimised
def test_boosting_on_runs_of_the_rows_learns_from_those_that_are_not_masked():
    rng = np.random.default_rng(0)
    X = np.float32(rng.normal(size=(60_000, 3)))
    truth, mask = np.sign(X[:, 0]) + X[:, 1], rng.random(60_000) < 0.6
    y = np.where(mask, truth + rng.normal(size=60_000), np.nan)
    model = jaxrtp.fit_additive(KEY, X, y, likelihood=GAUSSIAN, mask=mask)
    assert np.std(np.asarray(jaxrtp.predict(model, X)) - truth) < 0.15


@pytest.mark.slow
@pytest.mark.optimised
def test_bins_span_a_feature_that_is_constant_within_large_groups():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(60), 1000)
    X = np.float32(np.stack([rng.permutation(60)[groups] / 10, rng.normal(size=60_000)], 1))
    y = np.sin(X[:, 0]) + 0.1 * rng.normal(size=60_000)
    model = jaxrtp.fit_additive(KEY, X, y, likelihood=GAUSSIAN, groups=groups)
    assert np.std(np.asarray(jaxrtp.predict(model, X)) - y) < 0.13
