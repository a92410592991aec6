"""BART's sampler against exact values. Each check is also shown to fail on a wrong sampler."""

import functools
import itertools

import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate, special, stats

import jaxrtp
from jaxrtp._models.bart import chain, noise, slots, variates
from jaxrtp._models.bart.fitting import MEASURE
from jaxrtp._numerics.seeds import Seed

LIMIT = 4.5
SEED = Seed.of(jnp.uint32([1, 2]))
slow, pytestmark = pytest.mark.slow, pytest.mark.optimised


def problem_of(X, y, weight, measure, n_scores=1, censored=None):
    columns = np.pad(np.float32(X).T, ((0, 6 - X.shape[1]), (0, 0)))
    problem = chain.ChainData(
        columns=columns,
        y=np.float32(y),
        weight=np.float32(weight),
        censored=np.zeros(len(X), bool) if censored is None else censored,
        box=slots.Bounds(columns.min(1), columns.max(1)),
        base=np.zeros(n_scores, "float32"),
        score_variance=np.float32(1),
        measure=measure,
        is_real=np.arange(6) < X.shape[1],
    )
    return jax.tree.map(jnp.asarray, problem)


def run(problem, seed, n_trees, n_sweeps, has_classes=False, read=lambda state: state):
    """Return what is read after each sweep of one chain."""
    first = chain.first_draw(n_trees, seed.fold(0), problem)

    def step(state, _):
        state = chain.sweep(has_classes, problem, state)
        return state, read(state)

    return lax.scan(step, chain.start_chain(seed.fold(1), problem, first), length=n_sweeps)[1]


def last_of_chains(problem, n_chains, n_trees, n_sweeps, read):
    one = functools.partial(run, problem, n_trees=n_trees, n_sweeps=n_sweeps, read=read)
    by_sweep = jax.jit(jax.vmap(one))(SEED.split(n_chains))
    return jax.tree.map(lambda a: np.asarray(a)[:, n_sweeps // 2 :], by_sweep)


def test_gamma_steps_keep_their_distribution():
    for shape in 0.05, 1.0, 3000.0:
        present = jnp.float32(stats.gamma(shape, scale=0.5).rvs(50_000, random_state=0))
        drawn = np.asarray(variates.gamma_step(SEED.split(50_000), present, shape, 2.0))
        assert np.mean(drawn != np.asarray(present)) > 0.93
        levels = np.array([0.1, 0.5, 0.9, 0.99])
        shares = np.mean(drawn[:, None] < stats.gamma.ppf(levels, shape, scale=0.5), 0)
        np.testing.assert_allclose(shares, levels, atol=0.007)


@pytest.mark.parametrize("low", [-30.0, -1.0, 0.5, 6.0, 9.9, 40.0])
def test_truncated_gaussians(low):
    drawn = variates.gaussian_above(SEED.split(5000), jnp.full(5000, low, "float32"))
    assert stats.kstest(drawn, stats.truncnorm(low, np.inf).cdf).pvalue > 1e-3


def test_probabilities_of_classes_are_the_integral():
    for scores in np.float32([[0, 0, 0], [2, -1, 0.5], [9, -9, 0], [-3, -3.2, 1]]):

        def density(t, own, scores=scores):
            return stats.norm.pdf(t - scores[own]) * special.ndtr(t - np.delete(scores, own)).prod()

        expected = [integrate.quad(density, -20, 20, (own,))[0] for own in range(3)]
        np.testing.assert_allclose(
            noise.class_probabilities(jnp.asarray(scores)), expected, atol=2e-4
        )


ANGLES = (np.arange(720) + 0.5) * np.pi / 720
"""With two features, these and the axes stand for all the normals."""


def slot_law(X, rate, axis_share):
    """Return the probability of each way in which one slot divides the rows."""
    normals = np.vstack([np.eye(2), np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])])
    shares = np.r_[2 * [axis_share / 2], np.full(len(ANGLES), (1 - axis_share) / len(ANGLES))]
    law = {}
    for normal, share in zip(normals, shares, strict=True):
        width, along = abs(normal) @ np.ptp(X, axis=0), X @ normal
        for low, high in itertools.pairwise(np.sort(along)):
            sides = tuple((along > low) != (along[0] > low))
            mass = share * -np.expm1(-rate * width) * (high - low) / width
            law[sides] = law.get(sides, 0) + mass
    return law | {len(X) * (False,): 1 - sum(law.values())}


def prior_z():
    """With no labels, two rows share a cell as often as the prior says, at each rate."""
    X = np.array([[0, 0], [3, 1.0]])
    problem = problem_of(X, [0, 0], [0, 0], MEASURE)

    def read(state):
        is_shared = (state.leaves[:, 0] == state.leaves[:, 1]).astype("float32")
        return is_shared.mean(), state.draw.rate, state.draw.feature_weights[0]

    shared, rates, weights = last_of_chains(problem, 400, 2, 200, read)

    def staying_together(first_feature):  # the probability of the first feature is uniform
        oblique = np.array([slot_law(X, rate, 0)[False, False] for rate in chain.RATES])
        along = np.exp(-chain.RATES[:, None] * X[1]) @ [first_feature, 1 - first_feature]
        return np.mean((0.6 * along + 0.4 * oblique) ** chain.DEPTH)

    nodes, masses = np.polynomial.legendre.leggauss(3)
    together = sum(
        m / 2 * staying_together((x + 1) / 2) for x, m in zip(nodes, masses, strict=True)
    )
    return max(
        exact.z_score(shared.mean(1), together),
        exact.z_score(np.log(rates).mean(1), np.log(chain.RATES).mean()),
        exact.z_score(np.log(weights).mean(1), special.digamma(1)),
    )


def test_with_no_labels_the_chain_keeps_the_prior():
    assert prior_z() < LIMIT


def posterior_z():
    """Steps of one tree, at a fixed noise, against the sum over all its partitions of five rows."""
    X, y = exact.POINTS[:5], np.array([-1.2, 1.5, -1.0, 1.1, 0.2])
    rate, precision, leaf_precision = 0.4, np.array([2, 3, 2, 1, 1.0]), 0.7
    law = {5 * (0,): 1.0}
    for _ in range(chain.DEPTH):
        before, law = law, {}
        for (cells, p), (sides, q) in itertools.product(
            before.items(), slot_law(X, rate, 0.5).items()
        ):
            labels = list(zip(cells, sides, strict=True))
            finer = tuple(map(labels.index, labels))
            law[finer] = law.get(finer, 0) + p * q
    partitions = np.array(list(law))
    is_shared = partitions[:, :, None] == partitions[:, None]
    covariances = is_shared / leaf_precision + np.diag(1 / precision)
    posterior = np.array(list(law.values())) * [
        stats.multivariate_normal(cov=c).pdf(y) for c in covariances
    ]
    posterior /= posterior.sum()
    means = np.einsum("pij,pj->pi", is_shared / leaf_precision, np.linalg.inv(covariances) @ y)

    measure = jaxrtp.Mixture([jaxrtp.Sparse(1), jaxrtp.Sparse(2)])
    problem = problem_of(X, y, np.ones(5), measure)

    def one(seed):
        draw = chain.first_draw(1, seed.fold(0), problem)
        draw = draw._replace(rate=jnp.float32(rate), leaf_precision=jnp.float32(leaf_precision))

        def step(state, index):
            targets, weights = problem.y[:, None], jnp.float32(precision)
            state, _ = chain._draw_trees(seed.fold(index + 1), problem, state, targets, weights)
            return state, (state.leaves[0], state.scores[:, 0])

        return lax.scan(step, chain.start_chain(seed, problem, draw), jnp.arange(400))[1]

    leaves, scores = (np.asarray(a)[:, 100:] for a in jax.jit(jax.vmap(one))(SEED.split(300)))
    pairs = itertools.combinations(range(5), 2)
    return max(
        *(
            exact.z_score(
                (leaves[..., i] == leaves[..., j]).mean(1), posterior @ is_shared[:, i, j]
            )
            for i, j in pairs
        ),
        *(exact.z_score(scores[..., i].mean(1), posterior @ means[:, i]) for i in range(5)),
    )


def test_a_tree_follows_the_enumerated_posterior():
    assert posterior_z() < LIMIT


N_ROWS, N_TREES, N_SIMULATIONS = 12, 2, 1000


def simulate(X, n_scores, rng):
    """Draw all the parameters from the prior, in NumPy, and return the rows' scores too."""
    rate, weights = rng.choice(chain.RATES), rng.dirichlet(np.ones(X.shape[1]))
    leaf_precision = rng.gamma(chain.LEAF_SHAPE, N_TREES / chain.LEAF_SHAPE)
    scores = np.zeros((len(X), n_scores))
    for _ in range(N_TREES):
        leaves = np.zeros(len(X), int)
        for _ in range(chain.DEPTH):
            n_axes = min(rng.choice([1, 2, 4], p=[0.6, 0.24, 0.16]), len(weights))
            normal = np.zeros(len(weights))
            normal[rng.choice(len(weights), n_axes, False, weights)] = rng.normal(size=n_axes)
            normal /= np.linalg.norm(normal)
            low, width = (
                np.minimum(normal * X.min(0), normal * X.max(0)).sum(),
                abs(normal) @ np.ptp(X, axis=0),
            )
            cuts = rng.random() > np.exp(-rate * width)
            leaves = 2 * leaves + cuts * (X @ normal > low + width * rng.random())
        scores += rng.normal(size=(2**chain.DEPTH, n_scores))[leaves] / np.sqrt(leaf_precision)
    return scores, [rate, weights[0], leaf_precision]


def calibration_z(kind):
    """Simulation-based calibration (Talts et al. 2018): the truth's rank among draws is uniform."""
    rng, n_scores = np.random.default_rng(0), 3 if kind == "three classes" else 1
    X, has_classes = rng.normal(size=(N_ROWS, 3)), kind.endswith("classes")
    labels, marks, truths = [], [], []
    for _ in range(N_SIMULATIONS):
        scores, parameters = simulate(X, n_scores, rng)
        latents, is_censored = scores + rng.normal(size=scores.shape), np.zeros(N_ROWS, bool)
        y = latents.argmax(1) if n_scores > 1 else latents[:, 0] > 0
        if not has_classes:
            std = rng.gamma(noise.PRIOR_SHAPE, 1 / noise.PRIOR_RATE) ** -0.5
            skew, tail = std * rng.normal(), rng.integers(len(noise.TAILS))
            scales = rng.choice(noise.SCALES, N_ROWS, p=noise.SCALE_PROBABILITIES[tail])
            y = scores[:, 0] + skew * (scales - 1) + std * scales * rng.normal(size=N_ROWS)
            ends = rng.normal(size=N_ROWS) + (0.5 if kind == "censored" else np.inf)
            y, is_censored, parameters = (
                np.minimum(y, ends),
                y > ends,
                [*parameters, std, skew, tail],
            )
        labels.append(y), marks.append(is_censored)
        truths.append([*scores[:2, 0], abs(scores[0, 0] - scores[1, -1]), *parameters])

    def read(state):
        draw, scores = state.draw, state.scores
        share = draw.feature_weights[0] / draw.feature_weights.sum()
        values = [
            *scores[:2, 0],
            abs(scores[0, 0] - scores[1, -1]),
            draw.rate,
            share,
            draw.leaf_precision,
        ]
        values += [draw.noise.precision**-0.5, draw.noise.skew, draw.noise.tail.astype("float32")]
        return jnp.stack(values)[: len(truths[0])]

    problem = problem_of(X, labels[0], np.ones(N_ROWS), MEASURE, n_scores)

    def one(inputs):
        seed, y, censored = inputs
        draws = run(problem._replace(y=y, censored=censored), seed, N_TREES, 400, has_classes, read)
        return draws[-1]

    inputs = SEED.split(N_SIMULATIONS), jnp.float32(np.array(labels)), np.array(marks)
    draws, truths = np.asarray(jax.jit(jax.vmap(one))(inputs)), np.float32(truths)
    # A draw and the truth are exchangeable, also in how near they lie to the labels.
    y = np.array(labels, float)[:, 0]
    fit = [abs(values[:, 0] - (y if n_scores == 1 else y == 0)) for values in (draws, truths)]
    centre = np.median(truths, 0)
    gaps = np.column_stack(
        [draws - truths, abs(draws - centre) - abs(truths - centre), fit[0] - fit[1]]
    )
    return max(exact.z_score(np.sign(gap) * (abs(gap) > 1e-4), 0) for gap in gaps.T)


@slow
@pytest.mark.parametrize("kind", ["numbers", "censored", "two classes", "three classes"])
def test_simulation_based_calibration(kind, monkeypatch):
    monkeypatch.setattr(noise, "PRIOR_RATE", 0.3)  # with more noise, short chains are enough
    assert calibration_z(kind) < LIMIT


@slow
class TestWrongSamplersFail:
    def test_the_present_normal_is_not_kept(self, monkeypatch):
        def all_fresh(seed, present, directions):
            seeds = seed.split(len(present.shift)).split_last(slots.N_CANDIDATES)
            return slots.Slots.draw_empty(seeds, directions)

        monkeypatch.setattr(chain, "candidates_for", all_fresh)
        assert posterior_z() > LIMIT

    def test_a_cut_has_the_mass_of_all_the_bins(self, monkeypatch):
        right = slots.log_prior_of_cuts
        monkeypatch.setattr(chain, "log_prior_of_cuts", lambda w, rate: right(w, 1.3 * rate))
        assert prior_z() > LIMIT

    def test_rows_count_twice_for_the_noise(self, monkeypatch):
        monkeypatch.setattr(noise, "PRIOR_RATE", 0.3)
        monkeypatch.setattr(
            noise, "gamma_step", lambda s, x, a, b: variates.gamma_step(s, x, 2 * a, b)
        )
        assert calibration_z("numbers") > LIMIT

    def test_censoring_is_ignored(self, monkeypatch):
        monkeypatch.setattr(noise, "PRIOR_RATE", 0.3)
        monkeypatch.setattr(chain, "gaussian_above", lambda seed, low: low)
        assert calibration_z("censored") > LIMIT

    @pytest.mark.parametrize("kind", ["two classes", "three classes"])
    def test_latents_are_too_far_from_their_bounds(self, kind, monkeypatch):
        monkeypatch.setattr(
            noise, "gaussian_above", lambda s, low: variates.gaussian_above(s, low + 0.5)
        )
        assert calibration_z(kind) > LIMIT
