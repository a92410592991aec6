"""Exact laws on a few points in the plane, in float64 NumPy and with no code from the package.

A measure is a list of normals with masses. The partition of the points is a Markov chain, whose
rate for each way to divide a cell is the mass-weighted gap between the two sides' projections.
"""

import functools
import math
from collections import Counter, defaultdict

import numpy as np
from scipy import linalg, special, stats

POINTS = np.array([[0.0, 0.0], [1.0, 0.2], [0.3, 0.9], [1.4, 1.1], [0.7, 0.5], [2.0, 0.1]])
CLASSES = np.array([0, 1, 0, 1, 1, 0])
NUMBERS = np.array([-0.9, 1.8, -1.2, 1.5, 2.0, -0.7])
ALPHA = np.array([0.6, 0.9])


def uniform(weights=(1.0, 1.0), n_angles=4000):
    angles = (np.arange(n_angles) + 0.5) * np.pi / n_angles
    normals = np.stack([np.cos(angles), np.sin(angles)], 1) * weights
    return normals / np.linalg.norm(normals, axis=1, keepdims=True), np.full(
        n_angles, 0.5 / n_angles
    )


def mondrian(weights=(1.0, 1.0)):
    return np.eye(2), np.array(weights, float)


def mixture(parts, proportions):
    masses = [share * part[1] for part, share in zip(parts, proportions, strict=True)]
    return np.concatenate([part[0] for part in parts]), np.concatenate(masses)


def divisions(X, cell, measure):
    """Return the rate of each way to divide a cell, which is a frozenset of rows."""
    normals, masses = measure
    rows = np.array(sorted(cell))
    projections = normals @ X[rows].T
    order = np.argsort(projections, axis=1)
    gaps = np.diff(np.take_along_axis(projections, order, 1), axis=1) * masses[:, None]
    codes = np.cumsum(1 << rows[order], axis=1)[:, :-1]
    rates = defaultdict(float)
    for code, rate in enumerate(np.bincount(codes.ravel(), gaps.ravel())):
        if rate > 0:
            side = frozenset(row for row in cell if code >> row & 1)
            rates[frozenset([side, cell - side])] += rate
    return rates


def prior(X, y, measure, budget=math.inf, max_cuts=None, labelled=None):
    """Return the probability of each final partition."""
    known = np.ones(len(X), bool) if labelled is None else labelled
    rates_of = functools.cache(lambda cell: divisions(X, cell, measure))
    states, moves = [frozenset([frozenset(range(len(X)))])], []
    for i, state in enumerate(states):
        for cell in state if max_cuts is None or len(state) <= max_cuts else ():
            if len({y[row] for row in cell if known[row]}) > 1:
                for halves, rate in rates_of(cell).items():
                    after = state - {cell} | halves
                    if after not in states:
                        states.append(after)
                    moves.append((i, states.index(after), rate))
    Q = np.zeros((len(states),) * 2)
    for i, j, rate in moves:
        Q[i, j] += rate
    leaving = Q.sum(1)
    if budget == math.inf:
        jump = Q / np.where(leaving > 0, leaving, 1)[:, None] + np.diag(leaving == 0)
        law = np.linalg.matrix_power(jump, len(X))[0]
    else:
        law = linalg.expm((Q - np.diag(leaving)) * budget)[0]
    return dict(zip(states, law, strict=True))


def categorical(labels, alpha=ALPHA):
    def log_beta(values):
        return special.gammaln(values).sum() - special.gammaln(values.sum())

    return math.exp(log_beta(alpha + np.bincount(labels, minlength=len(alpha))) - log_beta(alpha))


def gaussian(labels, mean=0.5, noise=0.6, mean_rows=0.5, noise_rows=4.0):
    """The labels of a cell are jointly Student-t."""
    shape = noise**2 * (np.eye(len(labels)) + 1 / mean_rows)
    return stats.multivariate_t(np.full(len(labels), mean), shape, noise_rows).pdf(labels)


def posterior(law, y, marginal, labelled=None):
    """Return the evidence and the posterior of a law on partitions."""
    known = np.ones(len(y), bool) if labelled is None else labelled
    of_cell = functools.cache(lambda cell: marginal(y[[row for row in cell if known[row]]]))
    joint = {state: p * math.prod(map(of_cell, state)) for state, p in law.items()}
    evidence = sum(joint.values())
    return evidence, {state: p / evidence for state, p in joint.items()}


def partition(leaves):
    return frozenset(frozenset(np.flatnonzero(leaves == leaf).tolist()) for leaf in set(leaves))


def frequencies(leaves, weights=None):
    """Turn (n_draws, n_rows) assignments into the share of each partition."""
    leaves = np.asarray(leaves)
    first = (leaves[:, :, None] == leaves[:, None]).argmax(1)
    kinds, kind = np.unique(first, axis=0, return_inverse=True)
    totals = np.bincount(kind.ravel(), weights) / len(leaves)
    return Counter({partition(row): total for row, total in zip(kinds, totals, strict=True)})


def z_score(estimates, value):
    """Standard errors between the mean of independent estimates and a value."""
    estimates = np.asarray(estimates, float)
    error = estimates.std(ddof=1) / math.sqrt(len(estimates))
    return abs(estimates.mean() - value) / max(error, 1e-5 * abs(value), 1e-300)


def worst_z(samples, law, least=0.01):
    """The largest z-score over partitions, given the `frequencies` of independent runs."""
    assert all(law.get(state, 0) > 0 for sample in samples for state in sample)
    common = [state for state, p in law.items() if p >= least]
    return max(z_score([sample[state] for sample in samples], law[state]) for state in common)


def algorithm_2(rng, X, y, n_particles, budget, weights=(1.0, 1.0)):
    """The paper's algorithm with ball rates. Returns the evidence and the heaviest partition."""

    @functools.cache
    def radius(cell):
        rows = sorted(cell)
        return np.linalg.norm(X[rows, None] - X[rows], axis=2).max() / 2 * (len(set(y[rows])) > 1)

    def likelihood(cell):
        return categorical(y[sorted(cell)])

    def extend(cells, time):
        radii = np.array([radius(cell) for cell in cells])
        time = time + rng.exponential() / radii.sum() if radii.any() else math.inf
        if time > budget or time == math.inf:
            return (cells, math.inf), 1.0
        cell = cells[rng.choice(len(cells), p=radii / radii.sum())]
        rows = np.array(sorted(cell))
        while True:
            normal = rng.normal(size=2) * weights
            projections = X[rows] @ normal / np.linalg.norm(normal)
            offset = projections.min() + rng.random() * 2 * radius(cell)
            if offset < projections.max():
                break
        side = frozenset(rows[projections > offset].tolist())
        rest = [other for other in cells if other != cell]
        ratio = likelihood(side) * likelihood(cell - side) / likelihood(cell)
        return ([*rest, side, cell - side], time), ratio

    root = frozenset(range(len(X)))
    particles, weight = [([root], 0.0)] * n_particles, np.ones(n_particles)
    evidence = likelihood(root)
    while any(time < math.inf and any(map(radius, cells)) for cells, time in particles):
        drawn = rng.choice(n_particles, n_particles, p=weight / weight.sum())
        particles, ratios = zip(*(extend(*particles[i]) for i in drawn), strict=True)
        weight = np.array(ratios)
        evidence *= weight.mean()
    heaviest = rng.choice(np.flatnonzero(np.isclose(weight, weight.max(), rtol=1e-9)))
    return evidence, frozenset(particles[heaviest][0])
