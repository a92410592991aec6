"""The limit as a model: conditioning on rows, and what it then says of others."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._calibration.residuals import Misses, floor_of
from jaxrtp._data.warp import Warp
from jaxrtp._models.limit.cells import Cells
from jaxrtp._models.limit.kernel import factor, kernel, solve, times, with_noise
from jaxrtp._numerics.arrays import matmul, pad_to, take, take_each
from jaxrtp._numerics.linalg import solve_lower
from jaxrtp._numerics.robust import weighted_moments
from jaxrtp._numerics.seeds import Seed
from jaxrtp._process.likelihoods.base import Likelihood, leaf_model_of
from jaxrtp._runtime.devices import default_devices
from jaxrtp._runtime.programs import run_on_device

_ROWS_AT_ONCE = 512
_SHARPNESS = 15.0  # of the softplus that keeps a class's score above zero


class Map(NamedTuple):
    """From features to the space in which the kernel measures distances."""

    warp: Warp | None
    origin: Array  # (n_features,): among the rows, so that float32 keeps their differences
    matrix: Array  # (n_features, n_dimensions), or (n_features,) for a diagonal

    def __call__(self, X: Array) -> Array:
        X = jnp.asarray(X, "f4")
        X = (X if self.warp is None else self.warp(X)) - self.origin[None]
        return times(X, self.matrix)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Limit:
    """A Gaussian process with the kernel `exp(-‖map(x) - map(x')‖ / scale)`; a pytree.

    Its prior has the labels' own mean and variance, and `noise` is a share of that variance.
    """

    map: Map
    scale: Array  # ()
    noise: Array  # ()
    likelihood: Likelihood
    status: Array  # () int32: bits of `Status`
    seed: Array  # (2,) uint32: for the tessellations
    rows: Array  # (capacity, n_dimensions): mapped, and over the scale
    y: Array  # (capacity,)
    weight: Array  # (capacity,); 0 in the padding
    power: Array  # (): of the class probabilities
    misses: Misses
    stretch: Array  # (): of the scores, away from their mean
    # What `conditioned` finds.
    mean: Any = None  # (n_targets,): a class's target is its indicator
    spread: Any = None  # ()
    cells: Any = None
    alpha: Any = None  # (n_tessellations, n_cells, size, n_targets)
    log_evidence: Any = None  # (): the log marginal likelihood; past one cell, the cells' sum

    @property
    def n_features(self) -> int:
        return self.map.origin.shape[-1]

    def __repr__(self) -> str:
        return f"Limit(n_features={self.n_features}, likelihood={self.likelihood})"


def targets(likelihood: Any, y: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Return standardised (n_rows, n_targets) labels, their means and their common spread."""
    n_classes = leaf_model_of(likelihood).n_classes
    target = likelihood.statistics(y).T if n_classes else y[:, None]
    mean, spreads = jax.vmap(weighted_moments, (1, None))(target, weight)
    least = 1e-3 if n_classes else jnp.maximum(1e-6 * abs(mean[0]), 1e-15)
    spread = jnp.sqrt(jnp.square(spreads).mean() + 1e-12) if n_classes else spreads[0]
    spread = jnp.maximum(spread, least)
    if not n_classes and likelihood.mean is not None:
        mean = likelihood.mean[None]
    return jnp.where(weight[:, None] > 0, (target - mean[None]) / spread, 0), mean, spread


def conditioned(limit: Limit) -> tuple[Limit, Array, Array]:
    """Solve for its rows. Also return each row's scores and spread from the rows before it."""
    target, mean, spread = targets(limit.likelihood, limit.y, limit.weight)
    cells = Cells.of(Seed(*limit.seed), limit.rows, limit.weight > 0)

    def one(rows: Array) -> Any:
        return solve(_factor_of(limit, rows), take(target, rows))

    flat = cells.rows.reshape(-1, cells.rows.shape[2])
    alpha, miss, doubt = lax.map(one, flat)
    density = jnp.square(miss).mean(2) / (2 * doubt**2) + jnp.log(doubt * math.tau**0.5)
    density = jnp.where(take(limit.weight, flat) > 0, density + jnp.log(spread), 0)
    evidence = -density.sum() * target.shape[1] / len(cells.rows)

    def by_row(values: Array) -> Array:
        totals = jnp.zeros((len(target), *values.shape[2:]), "f4")
        return totals.at[flat].add(values) / len(cells.rows)

    alpha = alpha.reshape(*cells.rows.shape, -1)
    evidence = jnp.where(limit.status == 0, evidence, jnp.nan)
    limit = replace(
        limit, mean=mean, spread=spread, cells=cells, alpha=alpha, log_evidence=evidence
    )
    # A new label has the noise of a row of weight 1.
    own_noise = limit.noise / jnp.where(limit.weight > 0, limit.weight, 1)
    doubt = jnp.sqrt(jnp.maximum(by_row(doubt**2) - own_noise, 1e-12) + limit.noise)
    return limit, mean[None] + limit.stretch * spread * (target - by_row(miss)), spread * doubt


def probabilities(scores: Array, power: Array) -> Array:
    own = _SHARPNESS * scores
    logs = jnp.where(own < -15, own, jnp.log(jax.nn.softplus(jnp.maximum(own, -15))))
    return jax.nn.softmax(power * logs, -1)


def _factor_of(limit: Limit, rows: Array) -> Array:
    Z, weight = take_each((limit.rows, limit.weight), rows)
    return factor(with_noise(kernel(Z, Z), weight, limit.noise))


def _explained(limit: Limit, rows: Array, lower: Array, between: Array) -> Array:
    """Return the (size, n_new_rows) parts of new rows that a cell's rows account for."""
    return solve_lower(lower, jnp.where(take(limit.weight, rows)[:, None] > 0, between.T, 0))


def _posterior(limit: Limit, X: Array, with_variance: bool) -> tuple[Array, Any]:
    """Return (n_rows, n_targets) scores, and the share of the prior's variance that is left."""
    Z = limit.map(X) / limit.scale

    def tessellation(cells: Cells, alpha: Array) -> Any:
        def cell(index: Array, Z: Array) -> Any:
            rows = cells.rows[index]
            own, lower = take(limit.rows, rows), _factor_of(limit, rows) if with_variance else None

            def some(Z: Array) -> Any:
                between = kernel(Z, own)
                left = (
                    None
                    if lower is None
                    else 1 - jnp.square(_explained(limit, rows, lower, between)).sum(0)
                )
                return matmul(between, alpha[index]), left

            size = min(_ROWS_AT_ONCE, max(1, len(Z)))
            parts = pad_to(Z, len(Z) + -len(Z) % size).reshape(-1, size, Z.shape[1])
            return jax.tree.map(
                lambda a: a.reshape(-1, *a.shape[2:])[: len(Z)], lax.map(some, parts)
            )

        return cells.visit(cell, Z)

    found = lax.map(lambda own: tessellation(*own), (limit.cells, limit.alpha))
    scores, left = jax.tree.map(lambda a: a.mean(0), found)
    return limit.mean[None] + limit.stretch * limit.spread * scores, left


def limit_answers(with_std: bool, limit: Limit, X: Array) -> tuple[Array, Any]:
    """Return means and, if asked, standard deviations; or None and probabilities."""
    if leaf_model_of(limit.likelihood).n_classes:
        return None, probabilities(_posterior(limit, X, False)[0], limit.power)  # type: ignore[return-value]
    scores, left = _posterior(limit, X, with_std)
    if not with_std:
        return scores[:, 0], None
    variance = jnp.maximum(left, 1e-12) + limit.noise
    return scores[:, 0], limit.misses.scale * limit.spread * jnp.sqrt(variance)


def limit_draws(n_draws: int, limit: Limit, X: Array, key: Array) -> Array:
    """Past one cell, rows vary together only within a cell of the first tessellation."""
    scores, cells = _posterior(limit, X, False)[0], jax.tree.map(lambda a: a[0], limit.cells)

    def cell(index: Array, Z: Array) -> Array:
        rows = cells.rows[index]
        explained = _explained(
            limit, rows, _factor_of(limit, rows), kernel(Z, take(limit.rows, rows))
        )
        lower = factor(kernel(Z, Z) - matmul(explained.T, explained))
        shape = len(Z), n_draws * scores.shape[1]
        return matmul(lower, jax.random.normal(jax.random.fold_in(key, index), shape, "f4"))

    draws = cells.visit(cell, limit.map(X) / limit.scale, together=True)
    draws = draws.reshape(len(X), n_draws, -1).swapaxes(0, 1)
    draws = scores[None] + limit.misses.scale * limit.spread * draws
    classes = leaf_model_of(limit.likelihood).n_classes
    return probabilities(draws, limit.power) if classes else draws[..., 0]


def limit_updated(capacity: int, limit: Limit, X: Array, y: Array, weight: Array) -> Limit:
    """The capacity must hold all the rows of weight above zero."""
    used = weight > 0
    new = limit.map(jnp.where(used[:, None], X, 0)) / limit.scale, jnp.where(used, y, 0), weight
    old = limit.rows, limit.y, limit.weight
    joined = [jnp.concatenate([a, b.astype("f4")]) for a, b in zip(old, new, strict=True)]
    joined = [pad_to(a, max(capacity, len(a))) for a in joined]
    kept = jnp.argsort(joined[2] > 0, stable=True)[-capacity:]
    rows, y, weight = take_each(joined, kept)
    floor = jnp.minimum(limit.misses.floor, floor_of(y, weight > 0))
    misses = limit.misses._replace(floor=floor)
    return conditioned(replace(limit, rows=rows, y=y, weight=weight, misses=misses))[0]


def sensitivities(limit: Limit, X: Any) -> Any:
    """Return how much the scores vary with each feature: its squared slope times its variance."""
    rows = X[np.arange(_ROWS_AT_ONCE // 2) % len(X)]
    return jax.device_get(run_on_device(_sensitivities, (), default_devices()[0], limit, rows))


def _sensitivities(limit: Limit, X: Array) -> Array:
    X = X if limit.map.warp is None else limit.map.warp(X)
    plain = replace(limit, map=limit.map._replace(warp=None))
    scores, pull_back = jax.vjp(lambda X: _posterior(plain, X, False)[0], X)
    (slopes,) = pull_back(jax.random.rademacher(jax.random.key(0), scores.shape, "f4"))
    return jnp.square(slopes).mean(0) * X.var(0)
