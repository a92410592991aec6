"""Weights, groups, copies and losses mean the same in every model and every estimator."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, TWO
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import log_loss, r2_score

import jaxrtp

pytestmark = pytest.mark.optimised
slow, GAUSSIAN, N_ROWS = pytest.mark.slow, jaxrtp.Gaussian(), 600
FITS = {
    "forest": functools.partial(jaxrtp.fit, **jaxrtp.table_options(N_ROWS, 4)),
    "limit": jaxrtp.fit_limit,
    "additive": jaxrtp.fit_additive,
    "blend": jaxrtp.fit_blend,
}
ESTIMATORS = {"forest estimator": "RandomTessellationForest", "blend estimator": "Tessellation"}


def every(*names):
    """Run a test on two seeds of each model. The first model's is among the quick tests."""
    names = names or ("forest estimator", "blend estimator", *FITS)
    cases = [names[0], *(pytest.param(name, marks=slow) for name in names[1:])]
    # Hypothesis draws wider integers from the source's constants, so any edit could change them.
    # The bounds below hold for most data sets, and early stopping on 90 rows is noisy for a few.
    seeded = given(seed=st.integers(0, 1))
    return lambda test: pytest.mark.parametrize("name", cases)(
        settings(max_examples=2)(seeded(test))
    )


class Fitted:
    """A model or an estimator, behind one interface."""

    def __init__(self, name, X, y, weight=None, groups=None, **options):
        self.is_classes = y.dtype == bool
        if name in ESTIMATORS:
            kind = ESTIMATORS[name] + ("Classifier" if self.is_classes else "Regressor")
            self.estimator = getattr(jaxrtp, kind)(random_state=0, **options).fit(
                X, y, weight, groups
            )
        else:
            rows = {"sample_weight": weight, "groups": groups, **options}
            self.model = FITS[name](
                KEY, X, y, likelihood=TWO if self.is_classes else GAUSSIAN, **rows
            )

    def __call__(self, verb, *arguments):
        if hasattr(self, "estimator"):
            return getattr(self.estimator, verb)(*arguments)
        return np.asarray(getattr(jaxrtp, verb)(self.model, *arguments), float)


def table(seed):
    """Return a generator, rows and their true means, and the same for new rows."""
    rng = np.random.default_rng(seed)
    X, new = np.float32(rng.normal(size=(2, N_ROWS, 4)))
    return rng, *(part for rows in (X, new) for part in (rows, rows[:, 0] + np.sin(2 * rows[:, 1])))


@every()
def test_a_tiny_weight_is_nearly_no_row(name, seed):
    rng, X, mean, new, new_mean = table(seed)
    counts = np.arange(N_ROWS) % 2 == 0
    y = mean + np.where(counts, 0.3, 3) * rng.normal(size=N_ROWS)
    models = [Fitted(name, X, y, np.where(counts, 1, light)) for light in (0, 1e-6)]
    widths = [np.diff(model("predict_quantiles", new, [0.05, 0.95])).mean() for model in models]
    errors = [np.std(model("predict", new) - new_mean) for model in models]
    assert widths[1] < 1.4 * widths[0]
    assert errors[1] < 1.4 * errors[0]


@every()
def test_a_huge_weight_diverges_nowhere(name, seed):
    rng, X, mean, new, new_mean = table(seed)
    y, is_heavy = (
        mean + 0.3 * rng.normal(size=N_ROWS),
        np.arange(N_ROWS) % rng.choice([10, N_ROWS]) == 0,
    )
    model = Fitted(name, X, y, np.where(is_heavy, 1e9, 1))
    assert r2_score(new_mean, model("predict", new)) > 0.4
    assert np.diff(model("predict_quantiles", new, [0.05, 0.95])).mean() < 5 * y.std()


@every()
def test_weights_restore_the_base_rate_of_a_downsampled_class(name, seed):
    rng = np.random.default_rng(seed)
    X = np.float32(rng.normal(size=(100_000, 4)))
    probability = 1 / (1 + np.exp(5.3 - X[:, 0] - 0.7 * X[:, 1]))
    y = rng.random(len(X)) < probability
    kept = np.flatnonzero(y | (rng.random(len(X)) < 0.01))[:N_ROWS]
    model = Fitted(name, X[kept], y[kept], np.where(y[kept], 1.0, 100))
    # Where the sample has no negative at all, a few rows near 1 would decide the mean.
    predicted, true = np.minimum(
        [model("predict_proba", X[-2000:])[:, 1], probability[-2000:]], 0.2
    )
    assert 0.5 < predicted.mean() / true.mean() < 2.2


@every()
def test_intervals_rest_on_all_rows_of_the_groups_left_out(name, seed):
    rng, X, mean, new, new_mean = table(seed)
    model = Fitted(name, X, mean + rng.normal(size=N_ROWS), groups=np.arange(N_ROWS) % 20)
    (low, high), y = (
        model("predict_quantiles", new, [0.05, 0.95]).T,
        new_mean + rng.normal(size=N_ROWS),
    )
    assert 0.82 < np.mean((low <= y) & (y <= high)) < 0.97


@pytest.mark.parametrize("name", ["forest estimator", pytest.param("limit", marks=slow)])
def test_too_few_groups_get_a_warning(name):
    _, X, mean, new, _ = table(0)
    for n_groups in (1, 3):
        with pytest.warns(UserWarning, match=f"too few groups to judge a model by: {n_groups}"):
            model = Fitted(name, X, mean, groups=np.arange(N_ROWS) % n_groups)
        assert np.isfinite(model("predict_quantiles", new, [0.5])).all()


@every("blend estimator", "blend")
def test_copies_of_training_rows_and_new_rows_are_both_calibrated(name, seed):
    rng, X, mean, new, new_mean = table(seed)
    y, new_y = (values + 1.5 * rng.normal(size=N_ROWS) > 0 for values in (mean, new_mean))
    rows = rng.integers(N_ROWS * 2 // 3, size=N_ROWS)
    model = Fitted(name, X[rows], y[rows])
    assert log_loss(y[rows], model("predict_proba", X[rows])[:, 1]) < 0.05
    assert log_loss(new_y, model("predict_proba", new)[:, 1]) < 0.64


def test_with_copies_a_limit_is_one_gaussian_process():
    rng, X, mean, _, _ = table(0)
    rows = np.repeat(np.arange(30), 4)
    y = (mean + rng.normal(size=N_ROWS))[rows] + 0.3 * rng.normal(size=120)
    for name, options in (("limit", {}), ("blend", {"parts": ("limit",)})):
        model = Fitted(name, X[rows], y, **options)
        beside = model("predict", np.nextafter(X[:30], np.float32(9)))
        np.testing.assert_allclose(model("predict", X[:30]), beside, atol=0.02)
    limit = Fitted("limit", X[rows], y)
    variances = np.diag(limit("predict_covariance", X[:30]))
    np.testing.assert_allclose(limit("predict_std", X[:30]) ** 2, variances, rtol=0.02)


def pinball(scores, labels):
    return jnp.maximum(0.9 * (labels - scores), 0.1 * (scores - labels))


@every()
def test_a_fit_follows_a_shift_and_a_unit_of_the_labels(name, seed):
    rng, X, mean, new, new_mean = table(seed)
    y, unit = mean + 0.3 * rng.normal(size=N_ROWS), 10.0 ** rng.integers(-9, 9)
    plain, moved = (Fitted(name, X, labels)("predict", new) for labels in (y, unit * (y + 1000)))
    assert np.std(moved / unit - 1000 - new_mean) == pytest.approx(
        np.std(plain - new_mean), rel=0.15
    )
    assert abs(np.mean(moved / unit - 1000 - plain)) < 0.03


@slow
@every("blend estimator", "additive")
def test_so_does_a_fit_under_a_quantile_loss(name, seed):
    rng, X, mean, new, new_mean = table(seed)
    y, quantile = mean + 0.5 * rng.normal(size=N_ROWS), new_mean + 0.5 * 1.2816
    for unit, shift in ((1, 3e6), (1e-9, 0), (1e9, 0)):
        model = Fitted(name, X, unit * y + shift, loss=pinball)
        assert r2_score(quantile, (model("predict", new) - shift) / unit) > 0.75


@slow
@every("blend estimator", "additive", "blend")
def test_poisson_means_are_positive_add_up_and_follow_a_unit(name, seed):
    rng, X, _, new, _ = table(seed)
    counts = rng.poisson(np.where(X[:, 0] > 0, 20 * np.exp(X[:, 1] / 2), 0.02))
    claims = 1000 * np.exp(X[:, 0] / 2 + 2 * rng.normal(size=N_ROWS))
    for y in (claims, counts):
        model = Fitted(name, X, y, loss="poisson")
        assert model("predict", 3 * new).min() > 0
        assert model("predict", X).sum() == pytest.approx(y.sum(), rel=0.01)
    small = Fitted(name, X, counts / 2**20, loss="poisson")
    assert r2_score(model("predict", new), 2**20 * small("predict", new)) > 0.98


@slow
def test_a_held_out_score_says_how_many_rows_it_rests_on():
    rng, X, mean, new, new_mean = table(0)
    y, new_y = (values + rng.normal(size=N_ROWS) for values in (mean, new_mean))
    usual, whole = (
        jaxrtp.TessellationRegressor(oob_score=flag, random_state=0).fit(X, y)
        for flag in (False, True)
    )
    assert usual.n_oob_rows_ == np.isfinite(usual.oob_prediction_).sum() == 0.3 * N_ROWS
    assert whole.n_oob_rows_ == np.isfinite(whole.oob_prediction_).sum() == N_ROWS
    assert whole.oob_score_ == pytest.approx(whole.score(new, new_y), abs=0.08)
    np.testing.assert_array_equal(whole.predict(new), usual.predict(new))


def test_a_held_out_score_counts_the_weights():
    rng, X, mean, _, _ = table(0)
    counts = np.arange(N_ROWS) % 2 == 0
    y, weight = mean + np.where(counts, 0.3, 3) * rng.normal(size=N_ROWS), np.where(counts, 1, 1e-6)
    assert (
        jaxrtp.RandomTessellationForestRegressor(random_state=0).fit(X, y, weight).oob_score_ > 0.8
    )
