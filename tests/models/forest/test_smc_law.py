"""SMC against exact values. Trees share pools, so standard errors are over separate keys."""

import math

import exact
import jax
import numpy as np
import pytest
from exact import ALPHA, CLASSES, NUMBERS, POINTS

import jaxrtp
from jaxrtp._models.forest.smc import algorithm, bounded, pooled

LIMIT = 4.5
CATEGORICAL = jaxrtp.Categorical(2, ALPHA)
EVEN, UNEVEN = np.array([1.0, 1.0]), np.array([3.0, 0.4])
slow, pytestmark = pytest.mark.slow, [pytest.mark.layouts, pytest.mark.optimised]

MEASURES = {
    "uniform": (jaxrtp.Uniform(), exact.uniform()),
    "uniform, even": (jaxrtp.Uniform(EVEN), exact.uniform()),
    "uniform, uneven": (jaxrtp.Uniform(UNEVEN), exact.uniform(UNEVEN)),
    "mondrian": (jaxrtp.Mondrian(EVEN), exact.mondrian()),
    "mondrian, uneven": (jaxrtp.Mondrian(UNEVEN), exact.mondrian(UNEVEN)),
    "sparse": (jaxrtp.Sparse(1, UNEVEN), exact.mondrian(UNEVEN / UNEVEN.sum() / 2)),
    "mixture": (
        jaxrtp.Mixture([jaxrtp.Mondrian(UNEVEN), jaxrtp.Sparse(2)], [1, 3]),
        exact.mixture([exact.mondrian(UNEVEN), exact.uniform()], [0.25, 0.75]),
    ),
}


def forests(X, y, n_keys=40, sampler=jaxrtp.SMC(10), **options):  # noqa: B008
    options = {"likelihood": CATEGORICAL, "sampler": sampler, "n_trees": 200} | options
    return [jaxrtp.fit(jax.random.key(seed), X, y, **options) for seed in range(n_keys)]


def evidence_z(name, X=POINTS, y=CLASSES, budget=math.inf, max_cuts=None, labelled=None):
    measure, reference = MEASURES[name]
    law = exact.prior(X, y, reference, budget, max_cuts, labelled)
    evidence, _ = exact.posterior(law, y, exact.categorical, labelled)
    fits = forests(X, y, measure=measure, budget=budget, max_cuts=max_cuts, labelled=labelled)
    return exact.z_score([np.exp(np.asarray(f.log_evidence)).mean() for f in fits], evidence)


def lone_particle_z(name, X=POINTS, y=CLASSES, budget=1.5, **options):
    """With one particle there is no selection, so a tree follows the prior."""
    measure, reference = MEASURES[name]
    fits = forests(X, y, sampler=jaxrtp.SMC(1), measure=measure, budget=budget, **options)
    samples = [exact.frequencies(jaxrtp.apply(forest, X).T) for forest in fits]
    return exact.worst_z(samples, exact.prior(X, y, reference, budget))


@pytest.mark.parametrize("budget", [0.7, math.inf])
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=slow if name in ("uniform", "sparse", "mixture") else ())
        for name in MEASURES
    ],
)
def test_evidence(name, budget):
    assert evidence_z(name, budget=budget) < LIMIT


@pytest.mark.parametrize(
    ("name", "max_cuts"), [("uniform, uneven", 2), pytest.param("mondrian", 1, marks=slow)]
)
def test_evidence_under_max_cuts(name, max_cuts):
    assert evidence_z(name, max_cuts=max_cuts) < LIMIT
    assert evidence_z(name, max_cuts=max_cuts, budget=0.8) < LIMIT


def test_evidence_with_unlabelled_rows():
    labelled = np.array([True, True, False, True, False, True])
    assert evidence_z("uniform, uneven", budget=2.0, labelled=labelled) < LIMIT


def test_gaussian_evidence():
    law = exact.prior(POINTS, NUMBERS, exact.uniform(UNEVEN), 1.5)
    evidence, _ = exact.posterior(law, NUMBERS, exact.gaussian)
    likelihood, measure = jaxrtp.Gaussian(0.5, 0.6, 0.5, 4.0), jaxrtp.Uniform(UNEVEN)
    fits = forests(POINTS, NUMBERS, likelihood=likelihood, measure=measure, budget=1.5)
    assert (
        exact.z_score([np.exp(np.asarray(f.log_evidence)).mean() for f in fits], evidence) < LIMIT
    )


def test_weighted_particles_follow_the_posterior():
    measure, reference = MEASURES["uniform, uneven"]
    law = exact.prior(POINTS, CLASSES, reference, 1.5)
    evidence, posterior = exact.posterior(law, CLASSES, exact.categorical)
    smc, samples = jaxrtp.SMC(20), []
    for seed in range(40):
        options = {"likelihood": CATEGORICAL, "measure": measure, "budget": 1.5, "n_trees": 50}
        state = smc.init(jax.random.key(seed), POINTS, CLASSES, **options)
        while not state.done:
            state, _ = smc.step(state)
        weights = np.exp(np.asarray(state.log_weights))
        weights *= (np.exp(np.asarray(state.log_evidence)) / weights.mean(1) / evidence)[:, None]
        samples.append(exact.frequencies(state.assignments.reshape(-1, 6), weights.ravel()))
    assert exact.worst_z(samples, posterior) < LIMIT


def drawn_z(keep, n_particles=20):
    """A tree times its run's evidence is unbiased for the posterior, with any particles."""
    measure, reference = MEASURES["uniform, uneven"]
    law = exact.prior(POINTS, CLASSES, reference, 1.5)
    evidence, posterior = exact.posterior(law, CLASSES, exact.categorical)
    sampler = jaxrtp.SMC(n_particles, keep=keep)
    samples = [
        exact.frequencies(jaxrtp.apply(forest, POINTS).T, np.exp(forest.log_evidence) / evidence)
        for forest in forests(POINTS, CLASSES, sampler=sampler, measure=measure, budget=1.5)
    ]
    return exact.worst_z(samples, posterior)


def test_drawn_trees_follow_the_posterior_and_the_heaviest_do_not():
    assert drawn_z("drawn") < LIMIT < drawn_z("heaviest")


def test_two_rows_are_cut_as_often_as_the_posterior_says():
    X, y, measure = POINTS[:2], np.array([0, 1]), jaxrtp.Uniform(UNEVEN)
    law = exact.prior(X, y, exact.uniform(UNEVEN), 0.1)
    _, posterior = exact.posterior(law, y, exact.categorical)
    fits = forests(X, y, n_keys=20, sampler=jaxrtp.SMC(200), measure=measure, budget=0.1)
    samples = [exact.frequencies(jaxrtp.apply(forest, X).T) for forest in fits]
    assert min(posterior.values()) > 0.02
    assert exact.worst_z(samples, posterior) < LIMIT


def test_the_pooled_evidence_is_within_its_standard_error():
    measure, reference = MEASURES["uniform, uneven"]
    law = exact.prior(POINTS, CLASSES, reference, 1.5)
    evidence, _ = exact.posterior(law, CLASSES, exact.categorical)
    fits = forests(POINTS, CLASSES, measure=measure, budget=1.5)
    estimates, errors = np.array([forest.pooled_log_evidence for forest in fits]).T
    assert exact.z_score(estimates, math.log(evidence)) < LIMIT
    assert 0.6 < estimates.std() / errors.mean() < 1.6


@pytest.mark.parametrize("name", ["uniform, uneven", pytest.param("mondrian, uneven", marks=slow)])
def test_a_lone_particle_follows_the_prior(name):
    assert lone_particle_z(name) < LIMIT


FAR_APART = np.vstack([POINTS[:3], POINTS[3:] + np.array([300.0, 0.0])])


def test_cells_that_the_pool_cannot_hit_follow_the_prior():
    assert lone_particle_z("uniform, uneven", FAR_APART, np.array([0, 1, 0, 1, 0, 1])) < LIMIT


def test_masked_rows_do_not_change_the_law():
    X, y = np.full((20, 2), np.nan), np.full(20, -7)
    mask = np.arange(20) % 3 == 2
    X[mask], y[mask] = POINTS, CLASSES
    fits = forests(
        X, y, sampler=jaxrtp.SMC(1), measure=jaxrtp.Uniform(UNEVEN), budget=1.5, mask=mask
    )
    samples = [exact.frequencies(jaxrtp.apply(forest, POINTS).T) for forest in fits]
    law = exact.prior(POINTS, CLASSES, exact.uniform(UNEVEN), 1.5)
    assert exact.worst_z(samples, law) < LIMIT


def ball_z(rates):
    rng = np.random.default_rng(0)
    runs = [exact.algorithm_2(rng, POINTS, CLASSES, 4, 1.2, UNEVEN) for _ in range(2500)]
    sampler, measure = jaxrtp.SMC(4, rates, keep="heaviest"), jaxrtp.Uniform(UNEVEN)
    fits = forests(POINTS, CLASSES, sampler=sampler, measure=measure, budget=1.2)
    evidence = np.mean([np.exp(np.asarray(f.log_evidence)) for f in fits])
    n_cuts = np.mean([np.asarray(f.n_cuts) for f in fits])
    # The reference has the larger error, and the factor allows for ours.
    return (
        max(
            exact.z_score([run[0] for run in runs], evidence),
            exact.z_score([len(run[1]) - 1 for run in runs], n_cuts),
        )
        / 1.2
    )


def test_ball_rates_agree_with_algorithm_2():
    assert ball_z("ball") < LIMIT


@slow
@pytest.mark.usefixtures("fresh_programs")
class TestWrongSamplersFail:
    """Each check above must notice a sampler that is wrong."""

    def test_exact_rates_are_not_ball_rates(self):
        assert ball_z("exact") > LIMIT

    def test_no_resampling(self, monkeypatch):
        resample = algorithm.resample
        monkeypatch.setattr(algorithm, "resample", lambda s, w, on: resample(s, 0 * w, on))
        assert evidence_z("uniform, uneven") > LIMIT
        with pytest.raises(AssertionError):
            test_weighted_particles_follow_the_posterior()

    def test_tempered_weights(self, monkeypatch):
        reweight = algorithm.reweight
        monkeypatch.setattr(algorithm, "reweight", lambda *args: 0.8 * reweight(*args))
        assert evidence_z("mondrian", max_cuts=2) > LIMIT
        for check in (test_gaussian_evidence, test_evidence_with_unlabelled_rows):
            with pytest.raises(AssertionError):
                check()

    def test_offsets_that_favour_the_low_side(self, monkeypatch):
        monkeypatch.setattr(pooled, "offset_between", lambda a, b, u: a + u * u * (b - a))
        assert lone_particle_z("uniform, uneven") > LIMIT
        with pytest.raises(AssertionError):
            test_masked_rows_do_not_change_the_law()

    def test_cells_picked_without_their_rates(self, monkeypatch):
        pick = bounded.pick_cells
        monkeypatch.setattr(bounded, "pick_cells", lambda rates, draws: pick(rates**3, draws))
        with pytest.raises(AssertionError):
            test_cells_that_the_pool_cannot_hit_follow_the_prior()
