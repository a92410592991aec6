"""A fitted estimator in service: records in, and an exported function out."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import python
from hypothesis import given
from hypothesis import strategies as st
from jax import export

import jaxrtp
from jaxrtp._runtime import programs

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"size": RNG.normal(size=60).round(1), "town": RNG.choice(["Ely", "Hull"], 60)}
)
PRICE = 5 * FRAME["size"] + (FRAME.town == "Ely") + RNG.normal(size=60)

WITHOUT_JAXRTP = """
import pathlib, sys
sys.modules["jaxrtp"] = None
import numpy as np
from jax import export

folder = pathlib.Path(sys.argv[1])
function = export.deserialize(bytearray((folder / "f").read_bytes()))
rows = np.load(folder / "x.npy")
np.save(folder / "y.npy", np.concatenate([function.call(rows[:1]), function.call(rows[1:])], -1))
"""


@pytest.fixture(scope="module")
def forest():
    return jaxrtp.RandomTessellationForestRegressor(random_state=0).fit(FRAME, PRICE)


def test_records_and_dictionaries_are_read_by_name(forest):
    turned, expected = FRAME[:3].iloc[:, ::-1], forest.predict(FRAME[:3])
    np.testing.assert_array_equal(forest.predict(turned.to_dict("records")), expected)
    np.testing.assert_array_equal(forest.predict(turned.to_dict("list")), expected)
    np.testing.assert_allclose(forest.predict(turned.iloc[0].to_dict()), expected[:1], rtol=1e-5)
    gap = forest.predict({"size": None, "town": "Ely"})
    assert gap == pytest.approx(forest.predict([{"town": "Ely"}, {"town": "", "size": 1}])[0])
    with pytest.raises(ValueError, match="yet now missing:\n- size"):
        forest.predict({"town": "Ely"})


@pytest.mark.parametrize(
    "X", [FRAME.iloc[:, ::-1], FRAME.assign(more=1), FRAME.assign(more=1).to_dict("records")]
)
def test_the_line_in_an_error_about_columns_mends_it(forest, X):
    with pytest.raises(ValueError, match="feature names") as caught:
        forest.predict(X)
    line = str(caught.value).rpartition(", pass ")[2].rstrip(".")
    mended = eval(line, {"X": X, "model": forest, "pandas": pd})
    np.testing.assert_array_equal(forest.predict(mended), forest.predict(FRAME))


@given(
    st.sampled_from([1, 2.5, True, None, np.nan, "3"]),
    st.sampled_from(["Ely", " ely", "", None, np.nan]),
)
def test_one_row_is_encoded_as_it_is_among_many(forest, size, town):
    row = pd.DataFrame({"size": [size], "town": [town]})
    among_many = forest.encode(pd.concat([row.astype(object), FRAME.astype(object)]))
    np.testing.assert_array_equal(forest.encode(row), among_many[:1])


def test_the_features_have_names(forest):
    features = pd.DataFrame(forest.encode(FRAME), columns=forest.get_feature_names_out())
    assert sorted(features) == ["size", "town=Ely", "town=Hull"]
    np.testing.assert_array_equal(
        features["town=Ely"] > features["town=Ely"].min(), FRAME.town == "Ely"
    )


def test_a_notebook_shows_the_held_out_score_first(forest):
    expected = f"<p><b>Held-out R²:</b> {forest.oob_score_:.3f}, on 60 rows</p>"
    assert forest._repr_mimebundle_()["text/html"].startswith(expected)
    assert forest._repr_html_().startswith(expected)
    assert "Held-out" not in jaxrtp.TessellationRegressor()._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("task", ["numbers", "classes"])
def test_an_exported_blend_of_all_parts_takes_any_rows_without_jaxrtp(task, tmp_path):
    pytest.importorskip("flatbuffers")
    kind = jaxrtp.TessellationRegressor if task == "numbers" else jaxrtp.TessellationClassifier
    parts = "forest", "additive", "limit"
    model = kind(parts, random_state=0).fit(FRAME, PRICE if task == "numbers" else PRICE > 0)
    assert len(model.parts_) == 3
    assert model._repr_html_().startswith("<p><b>Weights:</b> forest ")
    if task == "numbers":
        function, expected = model.as_function(return_std=True), model.predict(FRAME, True)
    else:
        function, expected = lambda X: model.as_function()(X).T, model.predict_proba(FRAME).T
    rows = jax.ShapeDtypeStruct((*export.symbolic_shape("n"), 3), "float32")
    (tmp_path / "f").write_bytes(export.export(jax.jit(function))(rows).serialize())
    np.save(tmp_path / "x.npy", model.encode(FRAME))
    python("-c", WITHOUT_JAXRTP, tmp_path)
    np.testing.assert_allclose(np.load(tmp_path / "y.npy"), expected, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize(
    "part",
    ["additive", *(pytest.param(n, marks=pytest.mark.slow) for n in ("limit", "forest", "bart"))],
)
def test_nothing_compiles_after_a_warm_up(part, tmp_path):
    options = {"n_sweeps": 75} if part == "bart" else {}
    model = jaxrtp.TessellationRegressor((part,), random_state=0, **options).fit(FRAME, PRICE)
    jaxrtp.save(tmp_path / "m.rtp", model)
    programs.forget_programs()
    model = jaxrtp.load(tmp_path / "m.rtp")
    jaxrtp.warm_up(model, max_rows=700)
    assert (ready := set(programs._programs))
    for size in (1, 17, 300, 700):
        rows = FRAME.sample(size, replace=True, random_state=0)
        model.predict(rows), model.predict_interval(rows), model.predict(rows, return_std=True)
    assert set(programs._programs) == ready


def test_only_a_fitted_model_warms_up():
    for wrong in (FRAME, jaxrtp.TessellationRegressor()):
        with pytest.raises(TypeError, match="fitted model or estimator"):
            jaxrtp.warm_up(wrong)
