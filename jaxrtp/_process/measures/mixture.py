"""A weighted sum of measures."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax

from jaxrtp._numerics.arrays import select
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.checks import as_leaf
from jaxrtp._numerics.kernels import unfused
from jaxrtp._numerics.sampling import locate, weight_ends
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Array
from jaxrtp._process.measures.base import Directions, Measure, pytree
from jaxrtp._process.normals import Normals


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

    def _directions(self, real: Array) -> Directions:
        parts = tuple(measure._directions(real) for measure in self.measures)
        xp = array_namespace(parts, self.proportions)
        shares = xp.ones(len(parts)) if self.proportions is None else self.proportions
        shares = shares.astype("float32") / shares.astype("float32").sum()
        masses = shares * xp.stack([part.mass for part in parts])
        support = (xp.stack([part.support for part in parts]) & (shares > 0)[:, None]).any(0)
        ends = weight_ends(masses), weight_ends(shares)
        return _Parts(support, parts, shares, masses, *ends, self._n_terms(len(real)))

    def _is_built_in(self) -> bool:
        return all(measure._is_built_in() for measure in self.measures)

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

    def _feature_weights(self) -> Any:
        given = (part._feature_weights() for part in self.measures)
        return next((weights for weights in given if weights is not None), None)

    def _with_weights(self, weights: Any) -> Measure:
        return Mixture([part._with_weights(weights) for part in self.measures], self.proportions)


@pytree
class _Parts(Directions):
    parts: tuple[Directions, ...]
    shares: Array
    masses: Array
    drawn_ends: Array
    proposed_ends: Array
    n_terms: int = field(metadata={"static": True})

    @property
    def mass(self) -> Array:
        return self.masses.sum()

    @property
    def max_rejections(self) -> int:
        return len(self.parts) * max(part.max_rejections for part in self.parts)

    @property
    def probabilities(self) -> Array:
        parts = zip(self.shares, self.parts, strict=True)
        return sum(share * part.probabilities / part.probabilities.sum() for share, part in parts)  # type: ignore[return-value]

    def draw(self, seed: Seed) -> tuple[Normals, Array]:
        return self._mixed(seed, self.drawn_ends, [part.draw for part in self.parts])

    def propose(self, seed: Seed) -> tuple[Normals, Array]:
        return self._mixed(seed, self.proposed_ends, [part.propose for part in self.parts])

    def width_bound(self, delta: Array) -> Array:
        xp = array_namespace(self, delta)
        used = (
            xp.where(self.shares[i] > 0, p.width_bound(delta), 0) for i, p in enumerate(self.parts)
        )
        return functools.reduce(xp.maximum, used)

    def _mixed(self, seed: Seed, ends: Array, draws: list[Any]) -> tuple[Normals, Array]:
        choice, size, chosen = locate(ends, seed.fold(0).below(ends[-1])), self.n_terms, None
        for i, draw in enumerate(draws):
            normals, attached = unfused(draw, seed.fold(1))
            normals = normals.dense(size) if size == len(self.support) else normals.padded(size)
            chosen = select(choice == i, (normals, attached), chosen or (normals, attached))
        assert chosen is not None
        return chosen
