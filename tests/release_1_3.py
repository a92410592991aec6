"""A program written against version 1.3.0, with every name, argument and flag that it added.

It runs in an empty folder. Never change it to suit a later version.
"""

import contextlib
import io

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxrtp
from jaxrtp import plot
from jaxrtp._cli import main  # the entry point of the `jaxrtp` command

X = np.random.default_rng(0).normal(size=(60, 3))
numbers, classes = 9 + 2 * X[:, 0] + X[:, 1], (X[:, 0] > 0).astype(int)
key, two, gaussian = jax.random.key(0), jaxrtp.Categorical(2), jaxrtp.Gaussian()
ones, groups = np.ones(60), np.arange(60) // 2
rows = {"mask": ones > 0, "sample_weight": ones, "groups": groups}
options = {"n_estimators": 20, "max_cuts": None, "n_rounds": 30, "learning_rate": 0.3, "depth": 3}
options |= {"noise": None, "variance": None}
parts = "forest", "additive", "limit"


def functions():
    settings = {"parts": parts, "loss": None, "options": options, "memory": 1e9, "progress": False}
    blend = jaxrtp.fit_blend(key=key, X=X, y=numbers, likelihood=gaussian, **settings, **rows)
    assert isinstance(blend, jaxrtp.Blend)
    assert (blend.part_names, blend.weights.shape, blend.status) == (parts, (3,), 0)
    assert all(jaxrtp.predict(part, X).shape == (60,) for part in blend.parts.values())
    jaxrtp.save("model.rtp", blend)
    assert jaxrtp.predict_quantiles(jaxrtp.load("model.rtp"), X, [0.5]).shape == (60, 1)
    ax = Figure().subplots()
    assert plot.importances(blend, X=X, y=numbers, ax=ax) is ax
    bound = {"loss": "tweedie", "quantile": 0.5, "power": 1.5, "monotonic_cst": [1, 0, 0]}
    for fit in (jaxrtp.fit_additive, jaxrtp.fit_blend):
        assert jaxrtp.predict(fit(key, X, numbers, likelihood=gaussian, **bound), X).min() > 0

    limit = jaxrtp.fit_limit(key, X, numbers, likelihood=gaussian)
    names = "warp", "scale", "mondrian", "leaf_scale", "variance", "noise"
    learned = {name: getattr(limit, name) for name in names}
    limit = jaxrtp.fit_limit(key, X, numbers, likelihood=gaussian, map=limit.map.matrix, **learned)
    assert (limit.kernel(X, X[:2]).shape, limit.cut_density(X=X).shape) == ((60, 2), (60, 3))
    assert jaxrtp.predict_covariance(model=limit, X=X, noise=False).shape == (60, 60)
    assert jaxrtp.predict_std(limit, X, noise=False).shape == (60,)

    forest = jaxrtp.fit(key, X, numbers, likelihood=gaussian, **jaxrtp.table_options(60, 3))
    found = jaxrtp.calibrate(forest, X, numbers, groups=groups).calibration
    assert found.shrinkage.shape == found.inverse_temperature.shape == ()
    assert len(found.label_range) < len(found.absolute_residuals) == len(found.signed_residuals)
    masks = jaxrtp.random_splits(60, 2, groups=groups)
    result = jaxrtp.evaluate_splits(
        key, X, classes, masks, likelihood=two, model="blend", groups=groups
    )
    assert result.accuracy.shape == result.n_test_rows.shape == (2,)


def estimators():
    frame = pd.DataFrame(X, columns=list("abc"))
    validation = {"X_val": frame[:30], "sample_weight_val": ones[:30]}
    shared = {"monotonic_cst": {"a": 1, 1: 1}, "max_time": 600, "oob_score": True, **options}
    classifier = jaxrtp.TessellationClassifier(**shared)
    classifier.fit(frame, classes, y_val=classes[:30], **validation)
    assert isinstance(classifier.blend_, jaxrtp.Blend)
    assert classifier.n_oob_rows_ == 60
    assert classifier.get_feature_names_out(input_features=None).tolist() == list("abc")
    assert classifier.predict({"a": 2, "b": 0, "c": 0}).tolist() == [1]
    assert classifier.predict_proba(frame.to_dict("records")).shape == (60, 2)

    for loss in ("squared_error", "absolute_error", "quantile", "huber", "gamma", "tweedie"):
        model = jaxrtp.TessellationRegressor(["additive"], loss=loss, quantile=0.5, power=1.5)
        model.fit(
            frame, numbers, offset=ones, y_val=numbers[:30], offset_val=ones[:30], **validation
        )
        assert model.score(frame, numbers, offset=ones) > 0.5
    assert len(model.predict(frame, return_std=True, offset=ones)) == 2
    assert model.predict_quantiles(frame, [0.5], offset=ones).shape == (60, 1)
    assert model.predict_interval(frame, offset=ones).shape == (60, 2)

    targets = pd.DataFrame({"first": numbers, "second": X[:, 2]})
    model = jaxrtp.RandomTessellationForestRegressor(20).fit(frame, targets)
    assert (len(model.regressors_), model.target_names_) == (2, ["first", "second"])
    any_rows = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("n"), 3), "float32")
    exported = jax.export.export(jax.jit(model.as_function(return_std=True)))(any_rows)
    assert [a.shape for a in exported.call(model.encode(frame))] == [(60, 2)] * 2

    assert len(jaxrtp.compare(frame, classes, 2, groups=groups, methods=["LR"]).scores) == 2
    frame.assign(label=classes, patient=groups).to_csv("table.csv", index=False)
    frame[["a", "b"]].to_csv("fewer.csv", index=False)


COMMANDS = """
fit table.csv --label label --groups patient --output m
predict m fewer.csv --allow-missing
evaluate table.csv --label label --groups patient --model limit --folds 2 --roc roc.png
importances table.csv --label label --model limit --fits 2 --output r.csv --plot r.png
"""


def commands():
    for command in COMMANDS.strip().splitlines():
        with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())):
            assert main(command.split()) == 0, command


if __name__ == "__main__":
    functions()
    estimators()
    commands()
    jaxrtp.disable_cache()
    print(jaxrtp.__version__)
