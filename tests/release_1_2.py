"""A program written against version 1.2.0, with every name, argument and flag that it added.

It runs in an empty folder. Never change it to suit a later version.
"""

import contextlib
import functools
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxrtp
from jaxrtp import plot
from jaxrtp._cli import main  # the entry point of the `jaxrtp` command

X = np.random.default_rng(0).normal(size=(60, 3))
numbers, classes = 5 + 2 * X[:, 0] + X[:, 1], (X[:, 0] > 0).astype(int)
key, two, gaussian = jax.random.key(0), jaxrtp.Categorical(2), jaxrtp.Gaussian()
rows = {"mask": np.ones(60, bool), "sample_weight": np.ones(60)}
groups = np.arange(60) // 2


def pinball(scores, labels):
    return jnp.maximum(0.8 * (labels - scores), 0.2 * (scores - labels))


def answers(model):
    assert model.n_features == 3
    assert np.corrcoef(jaxrtp.predict(model=model, X=X), numbers)[0, 1] > 0.8
    assert jaxrtp.predict_std(model=model, X=X).shape == (60,)
    assert jaxrtp.predict_quantiles(model=model, X=X, levels=[0.1, 0.9]).shape == (60, 2)
    jaxrtp.save("model.rtp", model)
    assert type(jaxrtp.load("model.rtp")) is type(model)


def posterior(model):
    assert jaxrtp.sample_predictions(key=key, model=model, X=X, n_draws=2).shape == (2, 60)
    assert type(jaxrtp.update(model=model, X=X, y=numbers, **rows)) is type(model)


def functions():
    sampler = jaxrtp.Layerwise(n_candidates=4, leaf_rows=2, pooled=True)
    options = {"likelihood": jaxrtp.Gaussian(reach=10.0), "sampler": sampler, "holdout": 0.1}
    forest = jaxrtp.fit(key, X, numbers, n_trees=20, groups=groups, **options)
    assert forest.calibration.skewed.shape == (500,)
    answers(forest)
    posterior(forest)

    limit = jaxrtp.fit_limit(key=key, X=X, y=numbers, likelihood=gaussian, groups=groups, **rows)
    assert isinstance(limit, jaxrtp.Limit)
    assert limit.scale.shape == limit.noise.shape == limit.log_evidence.shape == ()
    assert limit.status == jaxrtp.Status.OK
    answers(limit)
    posterior(limit)
    assert jax.grad(lambda new: jaxrtp.predict(limit, new).sum())(X)[:, 0].mean() > 0.5
    for given in (limit.map, np.ones(3), np.eye(3)[:, :2]):
        answers(jaxrtp.fit_limit(key, X, numbers, likelihood=gaussian, map=given, scale=3, noise=1))

    options = {"n_rounds": 30, "learning_rate": 0.3, "depth": 3, "progress": False, **rows}
    fit = functools.partial(jaxrtp.fit_additive, key=key, X=X, groups=groups, **options)
    for loss in (None, "poisson", pinball):
        additive = fit(y=numbers, likelihood=gaussian, loss=loss, offset=np.zeros(60))
        assert isinstance(additive, jaxrtp.Additive)
        assert (additive.n_rounds <= 30, additive.status) == (True, 0)
        answers(additive)
    assert jaxrtp.predict_proba(model=fit(y=classes, likelihood=two), X=X).shape == (60, 2)

    masks = jaxrtp.random_splits(60, 2)
    for model in ("limit", "additive", functools.partial(jaxrtp.fit_additive, n_rounds=30)):
        found = jaxrtp.evaluate_splits(key, X, classes, masks, likelihood=two, model=model)
        assert (found.accuracy.shape, found.n_cuts) == ((2,), None)


def estimators():
    frame = pd.DataFrame(X, columns=list("abc"))
    shared = {"date_order": "dmy", "memory": 1e9, "progress": False, "random_state": 0}
    parts = "forest", "additive", "limit"
    classifier = jaxrtp.TessellationClassifier(parts=parts, class_weight="balanced", **shared)
    regressor = jaxrtp.TessellationRegressor(parts, loss="poisson", **shared)
    forest = jaxrtp.RandomTessellationForestRegressor(20, **shared)
    for model, y in ((classifier, classes), (regressor, numbers), (forest, numbers)):
        assert model.fit(X=frame, y=y, sample_weight=np.ones(60), groups=groups).oob_score_ > 0.3
        features = model.encode(X=frame)
        assert len(jax.jit(model.as_function())(features)) == 60
        found = model.explain(X=frame[:2], background=frame[:4], n_orders=8)
        assert found.values.shape[:2] == found.data.shape == (2, 3)
        assert (len(found.base_values), found.feature_names) == (2, list("abc"))
        assert model.feature_importances_.shape == (model.n_features_in_,)
    for model in (classifier, regressor):
        assert tuple(model.weights_) == parts
        assert abs(sum(model.weights_.values()) - 1) < 1e-6
        assert all(jaxrtp.predict(part, features).shape == (60,) for part in model.parts_.values())
    assert classifier.oob_decision_function_.shape == (60, len(classifier.classes_))
    assert regressor.oob_prediction_.shape == (60,)
    assert regressor.predict_quantiles(X=frame, levels=[0.5]).shape == (60, 1)
    assert regressor.predict_interval(X=frame, coverage=0.5).shape == (60, 2)
    assert jaxrtp.TessellationRegressor(loss=pinball).fit(X, numbers).weights_["additive"] == 1
    assert jaxrtp.TessellationRegressor("forest", loss="poisson").fit(X, numbers).oob_score_ > 0.3
    ax = Figure().subplots()
    assert plot.explanation(found=classifier.explain(frame[:1]), row=0, label=1, top=2, ax=ax) is ax

    online = jaxrtp.TessellationClassifier(("limit",))
    for _ in range(2):
        online.partial_fit(X=frame, y=classes, classes=[0, 1], sample_weight=np.ones(60))
    online = jaxrtp.TessellationRegressor(("limit",)).partial_fit(X=frame, y=numbers)
    assert online.partial_fit(frame, numbers, sample_weight=np.ones(60)).score(frame, numbers) > 0.8

    methods = ["forest", "additive", "limit", "blend"]
    assert list(jaxrtp.compare(frame, classes, 1, methods=methods, scoring="auc").scores) == methods
    frame.assign(label=classes).to_csv("table.csv", index=False)


COMMANDS = """
fit table.csv --label label --model blend --output m
predict m table.csv
fit table.csv --label label --model forest --output m
evaluate table.csv --label label --model limit --folds 2 --metric balanced-accuracy
importances table.csv --label label --model additive --seeds 2 --top 2
"""


def commands():
    for command in COMMANDS.strip().splitlines():
        with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())):
            assert main(command.split()) == 0, command


if __name__ == "__main__":
    functions()
    estimators()
    commands()
    print(jaxrtp.__version__)
