"""Learning the map and the noise on the first rows, and judging each step on the last.

The first step stretches the features along which the fit changes quickly, as in recursive feature
machines (Radhakrishnan et al. 2024). The others lower the error of each row from all the others.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._core.arrays import iota, matmul, take_each
from jaxrtp._core.kernels import norm, true_indices
from jaxrtp._core.robust import weighted_moments
from jaxrtp._core.seeds import mix
from jaxrtp._limit.kernel import forward, kernel, plain_factor, with_noise
from jaxrtp._process.rows import Rows

_MOST_ROWS = 1024  # to learn on, and as many to judge by
_ENOUGH_GROUPS = 100  # to learn on one row of each
_MOST_TURNED_FEATURES = 128
_SCALE = 3.0  # root mean squared distances between rows
_FIRST_NOISE, _NOISES = 0.2, (2e-4, 5.0)
_TRIALS = 8


class Step(NamedTuple):
    """A change of the map and the noise. A part that is not learned is None."""

    stretch: Any  # (n_features,): the logarithm of each feature's factor
    turn: Any  # (n_features, n_features): added to the identity, and applied after the map
    noise: Any  # (): the logarithm of its factor


_RATES = Step(0.4, 0.5, 1.2)


class Trial(NamedTuple):
    matrix: Any  # (n_features, n_features), or (n_features,) for a diagonal, or None
    noise: Array

    def mapped(self, X: Array) -> Array:
        return X * self.matrix[None] if self.matrix.ndim == 1 else matmul(X, self.matrix)

    def moved(self, step: Step) -> "Trial":
        matrix, noise = self
        if step.turn is not None:
            matrix = matrix + matmul(matrix, step.turn + step.turn.T) / 2
        if step.stretch is not None:
            matrix = matrix * jnp.exp(step.stretch).reshape(-1, *[1] * (matrix.ndim - 1))
        return Trial(matrix, noise if step.noise is None else noise * jnp.exp(step.noise))


def usual_scale(Z: Array, used: Array) -> Array:
    _, spreads = jax.vmap(weighted_moments, (1, None))(Z, used.astype("f4"))
    return jnp.where(spreads.any(), _SCALE * 2**0.5 * norm(spreads, 0), 1)


def learn(rows: Rows, X: Array, target: Array, with_map: bool, scale: Any, noise: Any) -> Trial:
    """Return a matrix for X, if one is wanted, and a noise. A given scale or noise is kept."""
    own, fitted, weight = _learning_rows(rows, X, target)
    last = -min(len(X) // 3 + 1, _MOST_ROWS)
    wanted, counted = target[last:], jnp.where(rows.judged, rows.weight, 0)[last:]
    used = (weight > 0).astype("f4")[:, None]
    centre = (used * own).sum(0, keepdims=True) / jnp.maximum(used.sum(), 1)
    size = jnp.sqrt(jnp.square(used * (own - centre)).sum()) + 1e-15
    unit = _SCALE * size * lax.rsqrt(jnp.maximum(used.sum(), 1) / 2) if scale is None else scale
    own, others = used * (own - centre) / unit, (X[last:] - centre) / unit

    def sized(trial: Trial) -> Trial:
        """The map keeps the rows' root mean squared distance."""
        now = jnp.sqrt(jnp.square(trial.mapped(own)).sum() + 1e-30)
        return trial._replace(matrix=trial.matrix * jnp.where(now > 1e-14, size / unit / now, 1))

    fixed = None if with_map else (kernel(own, own), kernel(others, own))

    def among(trial: Trial) -> Array:
        plain = fixed[0] if fixed else kernel(Z := sized(trial).mapped(own), Z)
        return with_noise(plain, weight, trial.noise)

    def between(trial: Trial, others: Array) -> Array:
        return fixed[1] if fixed else kernel(trial.mapped(others), trial.mapped(own))

    def attempt(carry: Any, count: Array) -> tuple[Any, tuple[Trial, Array]]:
        trial, moments = carry
        matrix, pull_back = jax.vjp(lambda step: among(trial.moved(step)), still)
        alpha, slope = left_out_slope(matrix, fitted, weight)
        loss = matmul(counted, jnp.square(wanted - matmul(between(trial, others), alpha))).sum()
        step, moments = _adam(pull_back(slope)[0], moments, count)
        new = trial.moved(step)
        if with_map:

            def stretched() -> Trial:
                lengths = _steepness(lambda rows: matmul(between(trial, rows), alpha), others)
                return new._replace(matrix=jnp.diag(lengths) if turns else lengths)

            new = sized(lax.cond(count == 1, stretched, lambda: new))
        new = new._replace(noise=jnp.clip(new.noise, *_NOISES) if noise is None else noise)
        return (new, moments), (trial, loss)

    ones, turns = jnp.ones(X.shape[1], "f4"), with_map and X.shape[1] <= _MOST_TURNED_FEATURES
    first = Trial(
        jnp.diag(ones) if turns else ones if with_map else None,
        jnp.float32(_FIRST_NOISE) if noise is None else noise,
    )
    still = Step(
        0 * ones if with_map else None,
        0 * first.matrix if turns else None,
        jnp.float32(0) if noise is None else None,
    )
    counts = 1 + jnp.arange(_TRIALS, dtype="f4")
    trials, losses = lax.scan(attempt, (first, (still, still)), counts)[1]
    # Few rows judge badly, so a step must gain more than chance would.
    losses *= 1 + jnp.sqrt(counts - 1) / jnp.maximum((counted > 0).sum(dtype="f4"), 1)
    return take_each(trials, jnp.nan_to_num(losses, nan=jnp.inf).argmin())


def _learning_rows(rows: Rows, X: Array, target: Array) -> tuple[Array, Array, Array]:
    """Return features, targets and weights. A row's copy would make it look easy to predict."""
    free = (rows.weight > 0) & ~rows.judged
    free &= rows.leads | ((free & rows.leads).sum() < _ENOUGH_GROUPS)
    index = true_indices(free, min(len(X) * 3 // 4, _MOST_ROWS))
    X, target, weight = take_each((X, target, rows.weight), jnp.minimum(index, len(X) - 1))
    inside = index < len(free)
    return X, jnp.where(inside[:, None], target, 0), jnp.where(inside, weight, 0)


def left_out_slope(matrix: Array, target: Array, weight: Array) -> tuple[Array, Array]:
    """Return `matrix⁻¹ target`, and the gradient in the matrix of `n log Σ weight · miss²`.

    A row's miss from all the others is its entry of the first, over its entry of the inverse's
    diagonal. By hand, the gradient takes one product of large matrices, where JAX's takes four.
    """
    root = forward(plain_factor(matrix), jnp.eye(len(matrix), dtype="f4"))
    inverse = matmul(root.T, root)
    alpha, diagonal = matmul(inverse, target), jnp.diagonal(inverse)[:, None]
    miss = alpha / diagonal
    pull = weight[:, None] * miss / diagonal
    slope = matmul(inverse * (pull * miss).sum(1)[None], inverse)
    slope -= matmul(matmul(inverse, pull), alpha.T)
    return alpha, slope * 2 * (weight > 0).sum(dtype="f4") / ((pull * alpha).sum() + 1e-30)


def _adam(gradient: Step, moments: tuple[Step, Step], count: Array) -> tuple[Step, Any]:
    """Adam with a short memory. The turn is scaled as a whole, and a slope under a nat is slow."""
    whole = None if gradient.turn is None else jnp.square(gradient.turn).sum() + 0 * gradient.turn
    squares = jax.tree.map(jnp.square, gradient)._replace(turn=whole)
    mean = jax.tree.map(lambda old, new: 0.5 * old + 0.5 * new, moments[0], gradient)
    square = jax.tree.map(lambda old, new: 0.8 * old + 0.2 * new, moments[1], squares)

    def step(rate: float, mean: Any, square: Any) -> Any:
        if mean is None:
            return None
        return -rate * mean / (1 - 0.5**count) / (jnp.sqrt(square / (1 - 0.8**count)) + 1)

    return Step(*map(step, _RATES, mean, square)), (mean, square)


def _steepness(function: Any, X: Array) -> Array:
    """Return each feature's root mean squared slope, with the targets mixed by random signs."""
    values, pull_back = jax.vjp(function, X)
    bits = mix(iota(values.size).astype("uint32") + 1).reshape(values.shape) >> 31
    (slopes,) = pull_back(2 * bits.astype("f4") - 1)
    return norm(slopes / (abs(slopes).max() + 1e-30), 0) + 1e-6
