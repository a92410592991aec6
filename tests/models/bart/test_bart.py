"""BART as users call it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, python
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jaxrtp
from jaxrtp._estimators.scores import concordance
from jaxrtp._models.bart.convergence import split_diagnostics

RNG = np.random.default_rng(0)
X = np.float32(RNG.normal(size=(1300, 4)))
F = np.sin(X[:, 0] + X[:, 1]) + 0.5 * X[:, 2]
Y = F + 0.3 * RNG.normal(size=len(X))
OLD, NEW = slice(300), slice(300, None)
GAUSSIAN, slow = jaxrtp.Gaussian(), pytest.mark.slow
pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore:BART's chains")]


@pytest.fixture(scope="module")
def bart():
    return jaxrtp.fit_bart(KEY, X[OLD], Y[OLD], likelihood=GAUSSIAN)


def rmse(model, truth=F):
    return np.sqrt(np.mean((np.asarray(jaxrtp.predict(model, X[NEW])) - truth[NEW]) ** 2))


@pytest.mark.layouts
def test_intervals_and_bands_hold(bart):
    assert rmse(bart) < 0.23
    low, high = np.asarray(jaxrtp.predict_quantiles(bart, X[NEW], [0.05, 0.95])).T
    assert 0.86 < np.mean((low < Y[NEW]) & (Y[NEW] < high)) < 0.94
    mean, std = jaxrtp.predict(bart, X[NEW]), jaxrtp.predict_std(bart, X[NEW], noise=False)
    assert np.mean(abs(np.asarray(mean) - F[NEW]) < 1.645 * np.asarray(std)) > 0.85
    draws = np.asarray(jaxrtp.sample_predictions(KEY, bart, X[NEW], 200))
    np.testing.assert_allclose((draws.mean(0), draws.std(0)), (mean, std), atol=1e-4)


def test_the_trace_finds_the_noise_and_the_idle_feature(bart):
    trace = bart.trace(X[:7])
    assert trace["prediction"].shape == (4, 50, 7)
    assert 0.18 < trace["noise"].mean() < 0.3  # cells of single rows take up some of the 0.3
    use = trace["feature_use"].mean((0, 1))
    assert use[3] < use[:3].min() / 2
    assert use.sum() == pytest.approx(trace["n_cuts"].mean(), rel=1e-4)
    assert 0.98 < bart.r_hat < 1.2


def test_a_stored_model_predicts_alike_and_holds_no_rows(bart, tmp_path):
    jaxrtp.save(tmp_path / "model", bart)
    for copy in jaxrtp.load(tmp_path / "model"), pickle.loads(pickle.dumps(bart)):
        np.testing.assert_array_equal(jaxrtp.predict(copy, X), jaxrtp.predict(bart, X))
        with pytest.raises(ValueError, match="stored Bart"):
            jaxrtp.update(copy, X[:1], Y[:1])


@slow
def test_update_learns_a_new_boundary():
    truth = F + 3 * (X[:, 3] > 1)
    is_early = X[OLD, 3] < 1
    y, few = Y + truth - F, np.r_[True, is_early[1:]]
    first = jaxrtp.fit_bart(
        KEY,
        X[OLD] + np.float32([0, 0, 0, 3]) * (np.arange(300) == 0)[:, None],
        y[OLD],
        likelihood=GAUSSIAN,
        mask=few,
    )
    later = jaxrtp.update(first, X[OLD][~few], y[OLD][~few])
    assert rmse(later, truth) < 0.4 < rmse(first, truth)


@slow
def test_censoring_removes_the_bias_of_the_seen_times():
    ends = RNG.normal(size=300) / 2
    seen, censored = np.minimum(Y[OLD], ends), Y[OLD] > ends
    model = jaxrtp.TessellationRegressor(random_state=0).fit(X[OLD], seen, censored=censored)
    assert list(model.weights_) == ["bart"]
    assert abs(np.mean(model.predict(X[NEW]) - F[NEW])) < 0.1 < abs(seen.mean() - F.mean()) / 3
    assert 0.78 < model.oob_score_ < 0.95
    assert model.score(X[NEW], Y[NEW]) == concordance(Y[NEW], model.predict(X[NEW]))
    with pytest.raises(TypeError, match="boolean"):
        model.fit(X[OLD], seen, censored=censored.astype(int))
    with pytest.raises(ValueError, match="parts"):
        jaxrtp.TessellationRegressor(("limit",)).fit(X[OLD], seen, censored=censored)


@slow
def test_three_classes_have_their_probabilities():
    edges = special.ndtr((np.array([-0.5, 0.5]) - F[:, None]) / 0.3)
    truth = np.diff(edges, prepend=0, append=1)
    model = jaxrtp.TessellationClassifier(("bart",), random_state=0)
    model.fit(X[OLD], np.digitize(Y[OLD], [-0.5, 0.5]))
    assert (
        np.mean(abs(model.predict_proba(X[NEW]) - truth[NEW])) < 0.12
    )  # the shares alone have 0.33


@slow
@pytest.mark.layouts
def test_splits_under_vmap_ignore_their_masked_rows():
    masks = np.arange(100) % 2 == np.arange(2)[:, None]

    def fit(mask):
        y = jnp.where(mask, jnp.float32(Y[:100]), 1e6)
        model = jaxrtp.fit_bart(KEY, X[:100], y, likelihood=GAUSSIAN, mask=mask, n_sweeps=150)
        return jaxrtp.predict(model, X[NEW])

    assert np.sqrt(np.mean((np.asarray(jax.jit(jax.vmap(fit))(masks)) - F[None, NEW]) ** 2)) < 0.45


@slow
@pytest.mark.parametrize(
    "measure", [jaxrtp.Uniform(), jaxrtp.Mondrian(), jaxrtp.Sparse(2, [1, 1, 1, 0])]
)
def test_other_measures(measure):
    model = jaxrtp.fit_bart(KEY, X[OLD], Y[OLD], likelihood=GAUSSIAN, measure=measure)
    assert rmse(model) < 0.3


@slow
def test_chains_spread_over_devices():
    code = """if True:
        import jax, jaxrtp
        X, y = jaxrtp.datasets.mondrian_cube(100)
        options = {"likelihood": jaxrtp.Categorical(2), "n_sweeps": 75, "n_chains": 3}
        rates = jaxrtp.fit_bart(jax.random.key(0), X, y, **options).trace()["leaf_std"]
        print(jax.device_count(), len({tuple(chain) for chain in rates}))
    """
    flags = "--xla_force_host_platform_device_count=2"
    assert python("-c", code, XLA_FLAGS=flags, JAXRTP_LAYOUT="accelerator").stdout == "2 3\n"


def test_chains_that_disagree_are_reported():
    with pytest.warns(UserWarning, match="chains disagree"):
        jaxrtp.fit_bart(KEY, X[OLD], F[OLD], likelihood=GAUSSIAN, n_sweeps=75)


def test_diagnostics_of_an_autoregression():
    draws = np.random.default_rng(0).normal(size=(4, 2000, 20))
    for step in range(1, 2000):
        draws[:, step] += 0.6 * draws[:, step - 1]
    r_hat, ess = split_diagnostics(draws)
    assert r_hat.max() < 1.01
    assert np.median(ess) == pytest.approx(8000 * 0.4 / 1.6, rel=0.1)
    assert split_diagnostics(draws + np.arange(4)[:, None, None])[0].min() > 1.3


@given(
    st.lists(
        st.tuples(st.integers(0, 4), st.integers(0, 3), st.booleans(), st.integers(1, 3)),
        min_size=1,
    )
)
def test_concordance_counts_the_pairs(rows):
    y, predictions, censored, weight = map(np.array, zip(*rows, strict=True))
    outlasts = (y[None] > y[:, None]) | ((y[None] == y[:, None]) & censored[None])
    pairs = (outlasts & ~censored[:, None]) * np.outer(weight, weight)
    credit = (np.sign(predictions[None] - predictions[:, None]) + 1) / 2
    expected = (pairs * credit).sum() / pairs.sum() if pairs.any() else np.nan
    np.testing.assert_allclose(concordance(y, predictions, censored, weight), expected)
