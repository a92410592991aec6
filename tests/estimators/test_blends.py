"""The blend, and the answers that all estimators give."""

import itertools
import math
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import EXPECTED_FAILURES
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import estimator_checks_generator, parametrize_with_checks

import jaxrtp
from jaxrtp import TessellationClassifier, TessellationRegressor

slow, RNG = pytest.mark.slow, np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(600, 3)), columns=["a", "b", "noise"])
FRAME["town"] = RNG.choice(["Ely", "Hull"], 600)
PRICE = 900 + 50 * (FRAME.a * (FRAME.town == "Ely") + FRAME.b) + 5 * RNG.normal(size=600)
TRAIN, TEST = FRAME[:300], FRAME[300:]


@pytest.fixture(scope="module", params=["forest", pytest.param("blend", marks=slow)])
def model(request):
    kinds = {"forest": jaxrtp.RandomTessellationForestRegressor, "blend": TessellationRegressor}
    return kinds[request.param](random_state=0).fit(TRAIN, PRICE[:300])


def test_a_model_scores_as_its_left_out_rows_say_and_is_kept_whole(model, tmp_path):
    assert model.score(TEST, PRICE[300:]) == pytest.approx(model.oob_score_, abs=0.04)
    assert model.oob_score_ > 0.9
    assert model.feature_importances_.argmin() == 2
    jaxrtp.save(tmp_path / "m.rtp", model)
    for other in (jaxrtp.load(tmp_path / "m.rtp"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(other.predict_interval(TEST), model.predict_interval(TEST))
        np.testing.assert_array_equal(
            other.explain(TEST[:1]).values, model.explain(TEST[:1]).values
        )
        np.testing.assert_array_equal(other.feature_importances_, model.feature_importances_)


@pytest.mark.filterwarnings("error")
def test_a_level_beyond_those_that_are_known_gets_a_warning(model):
    widest = model.predict_interval(TEST, 0.998)
    with pytest.warns(UserWarning, match="coverage of 0.998"):
        np.testing.assert_allclose(model.predict_interval(TEST, 0.999999), widest, rtol=1e-6)
    with pytest.warns(UserWarning, match="from level 0.001"):
        model.predict_quantiles(TEST, [0.5, 0.9995])


def test_its_tags_say_what_it_takes(model):
    tags = get_tags(model).input_tags
    assert (tags.string, tags.categorical, tags.allow_nan) == (True, True, True)


def test_an_arrow_table_is_read_by_its_names(model):
    table = pytest.importorskip("pyarrow").Table.from_pandas(TEST, preserve_index=False)
    np.testing.assert_array_equal(model.predict(table), model.predict(TEST))
    with pytest.raises(ValueError, match="same order"):
        model.predict(table.select(["b", "a", "noise", "town"]))


def test_its_pure_function_gives_its_predictions_under_jit(model):
    result = jax.jit(model.as_function())(model.encode(TEST))
    np.testing.assert_allclose(result, model.predict(TEST), rtol=1e-4)


def test_shapley_values_are_the_exact_ones_and_add_up(model):
    background, row = TRAIN[:8], TEST[:1]

    def worth(columns):
        return model.predict(background.assign(**{c: row[c].iloc[0] for c in columns})).mean()

    exact = pd.Series(0.0, FRAME.columns)
    for order in itertools.permutations(FRAME.columns):
        exact[list(order)] += np.diff([worth(order[:k]) for k in range(5)]) / math.factorial(4)
    result = model.explain(row, background, n_orders=2000)
    np.testing.assert_allclose(result.values[0], exact, atol=0.02 * exact.abs().max())
    result = model.explain(TEST[:9])
    # The limit's sums round in an order that depends on a row's place in its batch.
    total = result.values.sum(1) + result.base_values
    np.testing.assert_allclose(total, model.predict(TEST[:9]), atol=1e-3 * PRICE.std())
    assert result.feature_names == list(FRAME.columns)
    assert jaxrtp.plot.explanation(result, 3).get_yticklabels()[0].get_text()[0] in "abt"


@slow
def test_shap_draws_an_explanation_of_classes():
    shap = pytest.importorskip("shap")
    model = jaxrtp.RandomTessellationForestClassifier(random_state=0).fit(TRAIN, PRICE[:300] > 900)
    result = model.explain(TEST[:5])
    np.testing.assert_allclose(
        result.values.sum(1) + result.base_values, model.predict_proba(TEST[:5]), atol=1e-5
    )
    assert shap.plots.waterfall(result[0, :, 1], show=False).figure.axes[0].patches
    assert shap.plots.beeswarm(result[:, :, 1], show=False).collections
    assert "Probability" in jaxrtp.plot.explanation(result).get_xlabel()


@slow
def test_the_limit_alone_takes_more_rows_and_classes_to_come():
    kinds = np.digitize(PRICE, [870, 930])
    first = kinds < 2
    model = TessellationClassifier(("limit",), random_state=0)
    model.partial_fit(FRAME[first][:100], kinds[first][:100], classes=[0, 1, 2])
    assert model.partial_fit(TRAIN, kinds[:300]).score(TEST, kinds[300:]) > 0.8
    assert model.weights_ == {"limit": 1.0}
    assert not hasattr(TessellationClassifier(), "partial_fit")


@slow
def test_partial_fit_keeps_class_weights_and_classes_and_renews_what_it_outdates():
    is_high = np.asarray(PRICE > 900)
    model = TessellationClassifier(("limit",), class_weight={True: 9, False: 1}, random_state=0)
    importances = model.partial_fit(TRAIN, is_high[:300]).feature_importances_
    model.partial_fit(TEST[is_high[300:]][:5], [True] * 5)
    limit = model.parts_["limit"]
    high, low = (limit.weight[(limit.y == k) & (limit.weight > 0)] for k in (1, 0))
    assert len(high) == is_high[:300].sum() + 5
    np.testing.assert_allclose(high, 9 * low[0], rtol=1e-4)
    assert not hasattr(model, "oob_score_")
    assert 0 < np.abs(model.feature_importances_ - importances).max() < 0.2
    with pytest.raises(ValueError, match="in the first call it was"):
        model.partial_fit(TEST, is_high[300:], classes=[0, 1, 2])


@slow
@pytest.mark.parametrize("constant", ["column", "label"])
def test_partial_fit_learns_what_was_constant_at_first_or_says_that_it_cannot(constant, tmp_path):
    X = np.random.default_rng(0).normal(size=(400, 3))
    X[:34, 0] *= constant != "column"
    y = X[:, 0] + X[:, 1]
    y[:34] *= constant != "label"
    model = TessellationRegressor(("limit",), random_state=0).partial_fit(X[:34], y[:34])
    jaxrtp.save(tmp_path / "m.rtp", model)
    whole = TessellationRegressor(("limit",), random_state=0).fit(X[:64], y[:64])
    np.testing.assert_allclose(model.partial_fit(X[34:64], y[34:64]).predict(X), whole.predict(X))
    with pytest.warns(UserWarning, match="partial_fit cannot learn '(x0|the label)'"):
        jaxrtp.load(tmp_path / "m.rtp").partial_fit(X[34:64], y[34:64])


@slow
@pytest.mark.parametrize("shape", [(5, 2), (50, 20_000)])
def test_a_part_that_cannot_help_is_left_out(shape):
    X, y = np.random.default_rng(0).normal(size=shape), np.arange(shape[0]) % 2
    X[:, :10] += 3 * y[:, None]
    model = TessellationClassifier(random_state=0).fit(X, y)
    assert model.weights_["additive"] == 0
    assert sum(model.weights_.values()) == pytest.approx(1)
    assert model.score(X, y) == 1


@slow
def test_a_poisson_loss_keeps_the_labels_units():
    counts = np.random.default_rng(0).poisson(np.exp(3 + FRAME.a / 2))
    model = TessellationRegressor(("additive",), loss="poisson", random_state=0).fit(
        TRAIN, counts[:300]
    )
    assert model.score(TEST, counts[300:]) > 0.7
    assert model.oob_score_ > 0.6


def test_unknown_parts_are_named():
    with pytest.raises(ValueError, match="or one or more of"):
        TessellationClassifier(("boosting",)).fit(TRAIN, PRICE[:300] > 900)


# The contract is the same whatever the parts, so only the checks of odd data need all three.
ONE_PART = {"parts": ("additive",), "n_rounds": 25}
ODD_DATA = "1sample", "1feature", "one_label", "_invariance", "idempotent", "dtypes", "readonly"


@slow
@parametrize_with_checks(
    [TessellationClassifier(**ONE_PART), TessellationRegressor(**ONE_PART)],
    expected_failed_checks=lambda _: EXPECTED_FAILURES,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@slow
@pytest.mark.parametrize("estimator", [TessellationClassifier(), TessellationRegressor()], ids=repr)
def test_scikit_learn_checks_of_odd_data_with_all_parts(estimator):
    checks = [check for _, check in estimator_checks_generator(estimator)]
    chosen = [check for check in checks if any(word in check.func.__name__ for word in ODD_DATA)]
    assert len(chosen) > 5
    for check in chosen:
        check(estimator)
