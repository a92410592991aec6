"""A weighted sum of measures."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._steps.arrays import apart, integer_weights, locate, running_sum, select
from jaxrtp._steps.measures.base import Directions, Measure, as_leaf
from jaxrtp._steps.normals import Normals
from jaxrtp._steps.seeds import Seed


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Mixture(Measure):
    """Cuts from several measures, at the rate `Σ_c proportion_c · Λ_c`.

    `Mondrian` has the mass `Σ ω` and the others 1/2, so it outweighs them at equal proportions.
    `Sparse(1)` gives axis-aligned cuts of mass 1/2.

    Args:
        measures: The parts.
        proportions: (len(measures),), scaled to sum to one. None means equal.
    """

    measures: Sequence[Measure]
    proportions: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.measures, list | tuple) or not self.measures:
            raise ValueError(f"measures must be a list of one or more, not {self.measures!r}.")
        object.__setattr__(self, "measures", tuple(self.measures))
        object.__setattr__(self, "proportions", as_leaf(self.proportions))

    def _directions(self, n_features: int) -> Directions:
        parts = [measure._directions(n_features) for measure in self.measures]
        given = [1] * len(parts) if self.proportions is None else self.proportions
        shares = jnp.asarray(given).astype(jnp.float32)
        shares = shares / shares.sum()
        masses = shares * jnp.stack([part.mass for part in parts])
        size = self._n_terms(n_features)

        def mixed(seed: Seed, chances: Array, draws: list[Any]) -> tuple[Normals, Array]:
            ends = running_sum(integer_weights(lax.stop_gradient(chances)))
            choice = locate(ends, seed.fold(0).below(ends[-1]))
            results, seed = [], seed.fold(1)
            for draw in draws:
                normals, attached = apart(draw, seed, ends[0] >= 0)
                normals = normals.dense(size) if size == n_features else normals.padded(size)
                results.append((normals, attached))
            chosen = results[0]
            for i, result in enumerate(results[1:], 1):
                chosen = select(choice == i, result, chosen)
            return chosen

        def largest(values: list[Array]) -> Array:
            used = [jnp.where(shares[i] > 0, v, jnp.zeros_like(v)) for i, v in enumerate(values)]
            return functools.reduce(jnp.maximum, used)

        return Directions(
            draw=lambda seed: mixed(seed, masses, [part.draw for part in parts]),
            propose=lambda seed: mixed(seed, shares, [part.propose for part in parts]),
            reach=lambda delta: largest([part.reach(delta) for part in parts]),
            mass=masses.sum(),
            support=largest([part.support for part in parts]),
            patience=len(parts) * max(part.patience for part in parts),
        )

    def _n_terms(self, n_features: int) -> int:
        return max(measure._n_terms(n_features) for measure in self.measures)

    def _has_exact_ball_rate(self) -> bool:
        return all(measure._has_exact_ball_rate() for measure in self.measures)

    def _parameters(self, n_features: int) -> list[tuple[str, Any, int]]:
        found = []
        for i, measure in enumerate(self.measures):
            if not isinstance(measure, Measure):
                raise TypeError(f"measures[{i}] must be a measure, not {measure!r}.")
            found += [(f"measures[{i}].{n}", a, k) for n, a, k in measure._parameters(n_features)]
        if self.proportions is not None:
            found.append(("proportions", self.proportions, len(self.measures)))
        return found

    def _given_weights(self) -> Any:
        given = (part._given_weights() for part in self.measures)
        return next((weights for weights in given if weights is not None), None)

    def _with_weights(self, weights: Any) -> Measure:
        return Mixture([part._with_weights(weights) for part in self.measures], self.proportions)
