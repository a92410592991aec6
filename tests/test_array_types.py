"""Every public function takes NumPy and JAX arrays as annotated, and most run under `jit`."""

import dataclasses
import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, TWO, blobs
from jaxtyping import TypeCheckError
from sklearn.model_selection import KFold
from typechecks import check_fields, checked

import jaxrtp

X, CLASSES = blobs(40)
ARRAYS = {
    "X": X,
    "y": CLASSES.astype("i4"),
    "numbers": X[:, 0] + X[:, 1],
    "weight": np.float32(1 + np.arange(40) % 3),
    "mask": np.arange(40) > 3,
    "groups": np.arange(40, dtype="i4") // 2,
    "splits": jaxrtp.random_splits(40, 2),
    "levels": np.float32([0.2, 0.7]),
}
GAUSSIAN, SMALL = jaxrtp.Gaussian(), {"sampler": jaxrtp.Layerwise(4), "n_trees": 20}


def rows(a):
    return {"mask": a["mask"], "sample_weight": a["weight"]}


def fitted(fit, a, labels="numbers", **options):
    likelihood = TWO if labels == "y" else GAUSSIAN
    return fit(KEY, a["X"], a[labels], likelihood=likelihood, **rows(a), **options)


def fitted_forest(a, labels="numbers"):
    return fitted(jaxrtp.fit, a, labels, holdout=0.1, groups=a["groups"], **SMALL)


@functools.cache
def arrays_and_forests():
    """The verbs get a forest among their arrays, so that each trace need not grow one."""
    forests = {labels: jax.device_get(fitted_forest(ARRAYS, labels)) for labels in ("numbers", "y")}
    return ARRAYS | {"forests": forests}


def forest(a, labels="numbers"):
    return a["forests"][labels]


def means(model, a):
    return jaxrtp.predict(model, a["X"] + 0.1)


def smc_evidence(a):
    smc = jaxrtp.SMC(4)
    state, _ = smc.step(smc.init(KEY, a["X"], a["y"], likelihood=TWO, **rows(a)))
    return smc.finish(state).log_evidence


TRACEABLE = {
    "fit": lambda a: means(fitted_forest(a), a),
    "fit_limit": lambda a: means(fitted(jaxrtp.fit_limit, a, groups=a["groups"]), a),
    "fit_bart": lambda a: means(fitted(jaxrtp.fit_bart, a, n_trees=3, n_chains=2, n_sweeps=75), a),
    "fit_additive": lambda a: means(
        fitted(jaxrtp.fit_additive, a, groups=a["groups"], offset=0 * a["weight"], n_rounds=25), a
    ),
    "fit_blend": lambda a: means(fitted(jaxrtp.fit_blend, a, groups=a["groups"]), a),
    "sample_prior": lambda a: jaxrtp.sample_prior(KEY, a["X"], n_trees=2, mask=a["mask"]).n_cuts,
    "merge": lambda a: means(jaxrtp.merge(forest(a), forest(a)), a),
    "calibrate": lambda a: means(jaxrtp.calibrate(forest(a), a["X"], a["numbers"], **rows(a)), a),
    "predict": lambda a: means(forest(a), a),
    "predict_proba": lambda a: jaxrtp.predict_proba(forest(a, "y"), a["X"]),
    "predict_std": lambda a: jaxrtp.predict_std(forest(a), a["X"]),
    "predict_covariance": lambda a: jaxrtp.predict_covariance(
        fitted(jaxrtp.fit_limit, a, map=a["weight"][: X.shape[1]], scale=2.0, noise=0.1), a["X"]
    ),
    "predict_quantiles": lambda a: jaxrtp.predict_quantiles(forest(a), a["X"], a["levels"]),
    "predict_by_cuts": lambda a: jaxrtp.predict_by_cuts(forest(a), a["X"], a["groups"][:4]),
    "apply": lambda a: jaxrtp.apply(forest(a), a["X"]),
    "sample_predictions": lambda a: jaxrtp.sample_predictions(KEY, forest(a), a["X"], 3),
    "update": lambda a: means(jaxrtp.update(forest(a), a["X"], a["numbers"], **rows(a)), a),
    "evaluate_splits": lambda a: (
        fitted(jaxrtp.evaluate_splits, a, train_masks=a["splits"], **SMALL).log_loss
    ),
    "learn_weights": lambda a: fitted(jaxrtp.learn_weights, a, "y", n_steps=1).weights,
    "SMC": smc_evidence,
}
EAGER_ONLY = {
    "feature_importances": lambda a: jaxrtp.feature_importances(forest(a), a["X"], a["numbers"]),
    "describe_tree": lambda a: len(jaxrtp.describe_tree(forest(a), class_names=None)),
    "fit_pca": lambda a: abs(jaxrtp.fit_pca(a["X"]).transform(a["X"])),
    "random_splits": lambda a: jaxrtp.random_splits(40, 2, stratify=a["y"]),
    "splits_from": lambda a: jaxrtp.splits_from(KFold(2), a["X"], a["y"]),
    "sample_box": lambda a: jaxrtp.sample_box(KEY, a["levels"], a["levels"] + 1, max_cuts=3).times,
    "compare": lambda a: jaxrtp.compare(a["X"], a["y"], a["splits"], methods=["LR"]).scores,
}
WITHOUT_ARRAYS = {
    "disable_cache",
    "enable_cache",
    "warm_up",
    "load",
    "read_table",
    "save",
    "table_options",
}


@pytest.fixture
def _checked_annotations(monkeypatch):
    for name in {*TRACEABLE, *EAGER_ONLY} - {"SMC"}:
        monkeypatch.setattr(jaxrtp, name, checked(getattr(jaxrtp, name)))
    monkeypatch.setattr(jaxrtp.SMC, "init", checked(jaxrtp.SMC.init))


def test_a_wrong_argument_or_field_breaks_its_annotation():
    with pytest.raises(TypeCheckError):
        checked(jaxrtp.random_splits)(4, 2, stratify=np.zeros((4, 1)))
    prior = jaxrtp.sample_prior(KEY, X, n_trees=2)
    check_fields(prior)
    with pytest.raises(AssertionError, match=r"Forest\.times"):
        check_fields(dataclasses.replace(prior, times=prior.times[:1]))


def test_the_functions_without_arrays_keep_their_annotations(tmp_path):
    assert checked(jaxrtp.table_options)(100, 3)["holdout"] == 0.1
    checked(jaxrtp.save)(tmp_path / "m.rtp", jaxrtp.sample_prior(KEY, X, n_trees=2))
    assert checked(jaxrtp.load)(tmp_path / "m.rtp").n_trees == 2
    (tmp_path / "t.csv").write_text("x,y\n1,a\n2,b\n")
    assert checked(jaxrtp.read_table)(tmp_path / "t.csv", "y").X.shape == (2, 1)


def test_every_public_function_is_listed():
    functions = {name for name in jaxrtp.__all__ if inspect.isfunction(getattr(jaxrtp, name))}
    assert functions | {"SMC"} == {*TRACEABLE, *EAGER_ONLY, *WITHOUT_ARRAYS}


@pytest.mark.parametrize(
    "name",
    [
        name if name == "learn_weights" else pytest.param(name, marks=pytest.mark.slow)
        for name in TRACEABLE | EAGER_ONLY
    ],
)
@pytest.mark.usefixtures("_checked_annotations")
def test_jax_arrays_and_a_trace_give_what_numpy_arrays_give(name):
    call, on_host = (TRACEABLE | EAGER_ONLY)[name], arrays_and_forests()
    expected, on_device = np.asarray(call(on_host), float), jax.tree.map(jnp.asarray, on_host)
    for variant in [call, jax.jit(call)] if name in TRACEABLE else [call]:
        # Sums round in another order, which can move a cut between near ties.
        error = np.abs(np.asarray(variant(on_device), float) - expected).mean()
        assert error <= 0.03 * np.abs(expected).mean()
