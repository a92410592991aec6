"""`learn_weights`."""

import re

import exact
import jax
import numpy as np
import optax
import pytest
from exact import ALPHA, POINTS
from helpers import KEY, TWO, forest_inputs

import jaxrtp
from jaxrtp._models.forest import learning
from jaxrtp._models.forest.growing.problem import make_problem
from jaxrtp._models.forest.growing.runner import GrowthConfig
from jaxrtp._models.forest.tiled.crediting import Crediting
from jaxrtp._numerics.checks import check_seed
from jaxrtp._process.measures.base import directions_of, with_weights

WEIGHTS = np.array([1.5, 0.7])
slow = pytest.mark.slow


def gradient_z(kind, reference):
    y = np.array([0, 0, 1, 1, 1, 0])

    def log_evidence(shift):
        law = exact.prior(POINTS, y, reference(WEIGHTS * np.exp(shift)), max_cuts=1)
        return np.log(exact.posterior(law, y, exact.categorical)[0])

    expected = [(log_evidence(step) - log_evidence(-step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    inputs = forest_inputs(POINTS, y, kind(WEIGHTS), jaxrtp.Categorical(2, ALPHA), max_cuts=1)
    work = GrowthConfig.of(Crediting(256), inputs, 1, jax.devices(), trees_at_once=1)
    problem, seeds = make_problem(work.shape, inputs)[0], map(check_seed(KEY).fold, range(30))
    gradients = np.array(
        [learning.evidence_gradient(work, 20, s, problem, inputs.process.measure) for s in seeds]
    )
    assert abs(expected[0]) > 10 * gradients[:, 0].std() / np.sqrt(30)
    return max(exact.z_score(gradients[:, j], expected[j]) for j in range(2))


@pytest.mark.layouts
@pytest.mark.parametrize(
    ("kind", "reference"),
    [
        (jaxrtp.Uniform, exact.uniform),
        pytest.param(jaxrtp.Mondrian, exact.mondrian, marks=slow),
        pytest.param(lambda weights: jaxrtp.Sparse(1, weights), exact.mondrian, marks=slow),
    ],
)
def test_the_gradient_matches_finite_differences_of_the_exact_evidence(kind, reference):
    assert gradient_z(kind, reference) < 4.5


@slow
def test_a_gradient_that_is_too_large_fails(monkeypatch, fresh_programs):
    softmax = jax.nn.softmax
    monkeypatch.setattr(jax.nn, "softmax", lambda score, axis: softmax(2 * score, axis))
    assert gradient_z(jaxrtp.Uniform, exact.uniform) > 4.5


def parity(n_rows=250):
    X = np.random.default_rng(0).normal(size=(n_rows, 12))
    return X, (X[:, 3] * X[:, 7] > 0).astype(int)


def test_weights_find_the_features_that_matter_and_zeros_stay():
    measure = jaxrtp.Sparse(2, np.arange(12) > 0)
    for optimizer in (None, optax.sgd(0.05)):
        options = {"likelihood": TWO, "measure": measure, "optimizer": optimizer}
        weights = np.asarray(jaxrtp.learn_weights(KEY, *parity(), **options).weights)
        assert set(np.argsort(weights)[-2:]) == {3, 7}
        assert weights[0] == 0


@slow
@pytest.mark.layouts
def test_under_jit():
    def learn(X, y):
        return jaxrtp.learn_weights(KEY, X, y, likelihood=TWO, measure=jaxrtp.Mondrian()).weights

    assert set(np.argsort(np.asarray(jax.jit(learn)(*parity())))[-2:]) == {3, 7}


@pytest.mark.parametrize("measure", [jaxrtp.Sparse(2), jaxrtp.Mondrian()])
def test_the_gradient_scatters_no_floats(measure):
    seeds = check_seed(KEY).split(50)

    def log_density(weights):
        directions = directions_of(with_weights(measure, weights), np.ones(5, bool))
        return directions.draw(seeds)[1].sum()

    weights = jax.numpy.float32([1, 2, 3, 4, 5])
    program = str(jax.make_jaxpr(jax.grad(log_density))(weights))
    assert "scatter-add" in program
    assert not re.search(r":f32\[[\d,]*\] = scatter-add", program)
