"""`Prior`, `Layerwise` and draws on a box against exact values."""

import math

import exact
import jax
import numpy as np
import pytest
from exact import ALPHA, CLASSES, NUMBERS, POINTS

import jaxrtp
from jaxrtp._models.forest.tiled import layerwise, offsets, prior
from jaxrtp._numerics.seeds import Seed
from jaxrtp._process import box as regions

LIMIT = 4.5
UNEVEN = np.array([3.0, 0.4])
CATEGORICAL, GAUSSIAN = jaxrtp.Categorical(2, ALPHA), jaxrtp.Gaussian(0.5, 0.6, 0.5, 4.0)
slow, pytestmark = pytest.mark.slow, [pytest.mark.layouts, pytest.mark.optimised]


def segment_rate(length, d):
    return length * math.gamma(d / 2) / (2 * math.sqrt(math.pi) * math.gamma((d + 1) / 2))


def simulated_rate(delta, weights):
    normals = np.random.default_rng(0).normal(size=(2_000_000, len(delta))) * weights
    return np.mean(np.abs(normals @ delta) / np.linalg.norm(normals, axis=1)) / 2


DELTA = np.array([0.9, -0.5, 0.1, 0.0, 0.7])
WEIGHTS = np.array([0.1, 2.0, 30.0, 1.0, 0.0])
PAIRS = [np.hypot(a, b) for i, a in enumerate(DELTA) for b in DELTA[:i]]


@pytest.mark.parametrize(
    ("measure", "rate"),
    [
        (jaxrtp.Uniform(), lambda: segment_rate(np.linalg.norm(DELTA), 5)),
        (jaxrtp.Uniform(WEIGHTS), lambda: simulated_rate(DELTA, WEIGHTS)),
        (jaxrtp.Mondrian(WEIGHTS), lambda: WEIGHTS @ np.abs(DELTA)),
        (jaxrtp.Sparse(2), lambda: segment_rate(np.mean(PAIRS), 2)),
    ],
    ids=["uniform", "weighted", "mondrian", "sparse"],
)
def test_two_points_share_a_cell_whatever_else_is_there(measure, rate):
    budget = 0.8 / rate()
    others = np.random.default_rng(1).normal(size=(8, 5))
    for company in (False, True):
        X, mask = np.vstack([0 * DELTA, DELTA, others]), np.arange(10) < 2 + 8 * company
        options = {"measure": measure, "budget": budget, "n_trees": 5000, "mask": mask}
        leaves = np.asarray(jaxrtp.apply(jaxrtp.sample_prior(jax.random.key(0), X, **options), X))
        assert exact.z_score(leaves[0] == leaves[1], math.exp(-0.8)) < LIMIT


def tree_samples(y, n_keys=25, **options):
    fits = [jaxrtp.fit(jax.random.key(s), POINTS, y, n_trees=200, **options) for s in range(n_keys)]
    return [exact.frequencies(jaxrtp.apply(forest, POINTS).T) for forest in fits]


@pytest.mark.parametrize(("budget", "max_cuts"), [(1.5, None), (math.inf, None), (2.0, 2)])
def test_prior_sampler(budget, max_cuts):
    options = {"measure": jaxrtp.Uniform(UNEVEN), "budget": budget, "max_cuts": max_cuts}
    samples = tree_samples(CLASSES, likelihood=CATEGORICAL, sampler=jaxrtp.Prior(), **options)
    law = exact.prior(POINTS, CLASSES, exact.uniform(UNEVEN), budget, max_cuts)
    assert exact.worst_z(samples, law) < LIMIT


def test_prior_sampler_averages_to_the_gaussian_evidence():
    options = {"likelihood": GAUSSIAN, "sampler": jaxrtp.Prior(), "budget": 1.5, "n_trees": 4000}
    forest = jaxrtp.fit(jax.random.key(0), POINTS, NUMBERS, **options)
    terms = forest.likelihood.log_marginal(np.moveaxis(np.asarray(forest.node_stats), -1, 0))
    likelihoods = np.exp(np.where(np.asarray(forest.node_cut) < 0, terms, 0).sum(1))
    law = exact.prior(POINTS, NUMBERS, exact.uniform(), 1.5)
    assert exact.z_score(likelihoods, exact.posterior(law, NUMBERS, exact.gaussian)[0]) < LIMIT


@pytest.mark.parametrize(
    ("likelihood", "y", "marginal"),
    [(CATEGORICAL, CLASSES, exact.categorical), (GAUSSIAN, NUMBERS, exact.gaussian)],
    ids=["categorical", "gaussian"],
)
def test_layerwise_cut_approaches_the_one_step_posterior(likelihood, y, marginal):
    _, law = exact.posterior(exact.prior(POINTS, y, exact.uniform(UNEVEN), max_cuts=1), y, marginal)
    options = {"likelihood": likelihood, "measure": jaxrtp.Uniform(UNEVEN), "max_cuts": 1}
    few, many = (tree_samples(y, sampler=jaxrtp.Layerwise(k), **options) for k in (2, 256))
    assert exact.worst_z(few, law) > LIMIT > exact.worst_z(many, law)


def test_many_offsets_keep_the_one_step_posterior():
    prior_law = exact.prior(POINTS, CLASSES, exact.uniform(UNEVEN), max_cuts=1)
    _, law = exact.posterior(prior_law, CLASSES, exact.categorical)
    options = {"likelihood": CATEGORICAL, "measure": jaxrtp.Uniform(UNEVEN), "max_cuts": 1}
    samples = tree_samples(CLASSES, sampler=jaxrtp.Layerwise(64, n_offsets=16), **options)
    assert exact.worst_z(samples, law) < LIMIT


def test_layerwise_clock_approaches_the_rate():
    options = {"likelihood": CATEGORICAL, "measure": jaxrtp.Uniform(UNEVEN), "max_cuts": 1}
    samples = tree_samples(CLASSES, sampler=jaxrtp.Layerwise(256), budget=1.0, **options)
    uncut = exact.partition(np.zeros(6))
    law = exact.prior(POINTS, CLASSES, exact.uniform(UNEVEN), 1.0, 1)
    assert exact.z_score([sample[uncut] for sample in samples], law[uncut]) < LIMIT


def box_z(upper, expected, n_draws=600, **options):
    keys = np.asarray(jax.random.split(jax.random.PRNGKey(0), n_draws))
    draws = [jaxrtp.sample_box(key, np.zeros(len(upper)), upper, **options) for key in keys]
    return exact.z_score([draw.n_cells for draw in draws], expected)


def test_mean_cells_of_a_mondrian_box():
    sides, weights = np.array([1.0, 2.0, 0.5]), np.array([2.0, 0.3, 1.0])
    expected = np.prod(1 + 1.3 * weights * sides)
    assert box_z(sides, expected, measure=jaxrtp.Mondrian(weights), budget=1.3) < LIMIT


def test_mean_cells_of_a_uniform_rectangle():
    expected = 1 + 5 * 6 / (2 * math.pi) + 25 * 2 / (4 * math.pi)
    assert box_z([1.0, 2.0], expected, budget=5.0) < LIMIT


@slow
def test_mean_cells_in_many_dimensions():
    assert box_z(np.ones(12), 1.1**12, 150, measure=jaxrtp.Mondrian(), budget=0.1) < LIMIT


def test_polygons_tile_the_box_and_agree_with_apply():
    draw = jaxrtp.sample_box(jax.random.key(1), [-1, 0], [1, 3], budget=6.0)
    polygons = draw.polygons()
    areas = [
        (p[:, 0] @ np.roll(p[:, 1], -1) - p[:, 1] @ np.roll(p[:, 0], -1)) / 2 for p in polygons
    ]
    assert min(areas) > 0
    assert sum(areas) == pytest.approx(6)
    assert len(set(draw.apply([p.mean(0) for p in polygons]))) == draw.n_cells > 5
    assert np.all(np.diff(draw.times) > 0)


@slow
@pytest.mark.usefixtures("fresh_programs")
class TestWrongSamplersFail:
    def test_normals_that_ignore_the_width(self, monkeypatch):
        monkeypatch.setattr(prior, "first_true", lambda flags, axis: 0 * flags.sum(axis))
        monkeypatch.setattr(prior, "offset_between", lambda a, b, u: a + u % 1 * (b - a))
        with pytest.raises(AssertionError):
            test_prior_sampler(1.5, None)
        with pytest.raises(AssertionError):
            test_two_points_share_a_cell_whatever_else_is_there(
                jaxrtp.Mondrian(WEIGHTS), lambda: WEIGHTS @ np.abs(DELTA)
            )

    def test_a_clock_that_runs_slow(self, monkeypatch):
        exponential = Seed.exponential
        monkeypatch.setattr(Seed, "exponential", lambda seed: 3 * exponential(seed))
        for check in (
            test_prior_sampler_averages_to_the_gaussian_evidence,
            test_layerwise_clock_approaches_the_rate,
        ):
            with pytest.raises(AssertionError):
                check()

    def test_candidates_that_ignore_the_width(self, monkeypatch):
        tried = layerwise.try_offsets

        def without_widths(*arguments):
            width, *rest = tried(*arguments)
            return width**-2, *rest

        monkeypatch.setattr(layerwise, "try_offsets", without_widths)
        with pytest.raises(AssertionError):
            test_layerwise_cut_approaches_the_one_step_posterior(
                CATEGORICAL, CLASSES, exact.categorical
            )

    def test_offsets_that_crowd_the_low_side(self, monkeypatch):
        monkeypatch.setattr(offsets, "offset_between", lambda a, b, u: a + u * u * (b - a))
        with pytest.raises(AssertionError):
            test_many_offsets_keep_the_one_step_posterior()

    def test_a_bound_that_is_too_small(self, monkeypatch):
        monkeypatch.setattr(regions._VertexCell, "sides", lambda cell: np.ptp(cell.points, 0) / 3)
        for check in (test_mean_cells_of_a_mondrian_box, test_mean_cells_of_a_uniform_rectangle):
            with pytest.raises(AssertionError):
                check()
