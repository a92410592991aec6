"""A weighted sum of measures. In NumPy or JAX."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
from jaxtyping import Float, Int

from jaxrtp._numerics.arrays import select
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.checks import as_leaf
from jaxrtp._numerics.kernels import unfused
from jaxrtp._numerics.sampling import locate, weight_ends
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import AnyArray, Array, Parameter
from jaxrtp._process.measures.base import Directions, Measure, Weights, pytree
from jaxrtp._process.normals import Normals


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Mixture(Measure):
    """Cuts from several measures. A cell's rate is the sum of theirs, times their proportions.

    `Mondrian` has the mass `Σ ω`, the sum of its weights, and the others have 1/2. So it outweighs
    them at equal proportions. `Sparse(1)` gives axis-aligned cuts of mass 1/2.

    Args:
        measures: The parts.
        proportions: (len(measures),), scaled to sum to one. None means equal.

    Raises:
        ValueError: If there is no measure. A fit checks the proportions.

    Example:
        >>> import jax, jaxrtp
        >>> both = jaxrtp.Mixture([jaxrtp.Sparse(1), jaxrtp.Uniform()], proportions=[3, 1])
        >>> jaxrtp.sample_box(jax.random.key(0), [0, 0], [1, 1], measure=both, max_cuts=9).n_cells
        10
    """

    measures: Sequence[Measure]
    proportions: Parameter = None

    def __post_init__(self) -> None:
        if not isinstance(self.measures, list | tuple) or not self.measures:
            raise ValueError(f"measures must be a list of one or more, not {self.measures!r}.")
        object.__setattr__(self, "measures", tuple(self.measures))
        object.__setattr__(self, "proportions", as_leaf(self.proportions))

    def _directions(self, is_real: Array) -> Directions:
        parts = tuple(measure._directions(is_real) for measure in self.measures)
        xp = array_namespace(parts, self.proportions)
        shares = xp.ones(len(parts)) if self.proportions is None else self.proportions
        shares = shares.astype("float32") / shares.astype("float32").sum()
        masses = shares * xp.stack([part.mass for part in parts])
        support = (xp.stack([part.support for part in parts]) & (shares > 0)[:, None]).any(0)
        return _Parts(
            support=support,
            parts=parts,
            shares=shares,
            masses=masses,
            drawn_ends=weight_ends(masses),
            proposed_ends=weight_ends(shares),
            n_terms=self._n_terms(len(is_real)),
        )

    def _is_built_in(self) -> bool:
        return all(measure._is_built_in() for measure in self.measures)

    def _n_terms(self, n_features: int) -> int:
        return max(measure._n_terms(n_features) for measure in self.measures)

    def _has_exact_ball_rate(self) -> bool:
        return all(measure._has_exact_ball_rate() for measure in self.measures)

    def _parameters(self, n_features: int) -> list[Weights]:
        arrays = []
        for i, measure in enumerate(self.measures):
            if not isinstance(measure, Measure):
                raise TypeError(f"measures[{i}] must be a measure, not {measure!r}.")
            arrays += [
                a._replace(name=f"measures[{i}].{a.name}") for a in measure._parameters(n_features)
            ]
        if self.proportions is not None:
            arrays.append(Weights("proportions", self.proportions, len(self.measures)))
        return arrays

    def _feature_weights(self) -> Float[Array, "features"] | None:
        by_part = (part._feature_weights() for part in self.measures)
        return next((weights for weights in by_part if weights is not None), None)

    def _with_weights(self, weights: AnyArray | None) -> Measure:
        return Mixture([part._with_weights(weights) for part in self.measures], self.proportions)


@pytree
class _Parts(Directions):
    """A mixture's directions. A draw picks a part by its mass, and a proposal by its share."""

    parts: tuple[Directions, ...]
    shares: Float[Array, "parts"]
    masses: Float[Array, "parts"]
    drawn_ends: Int[Array, "parts"]
    proposed_ends: Int[Array, "parts"]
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

    def _mixed(
        self, seed: Seed, ends: Array, draws: list[Callable[[Seed], tuple[Normals, Array]]]
    ) -> tuple[Normals, Array]:
        """Draw from every part, and keep the one that each seed picks."""
        choice, size, chosen = locate(ends, seed.fold(0).below(ends[-1])), self.n_terms, None
        for i, draw in enumerate(draws):
            normals, attached = unfused(draw, seed.fold(1))
            normals = normals.dense(size) if size == len(self.support) else normals.padded(size)
            chosen = select(choice == i, (normals, attached), chosen or (normals, attached))
        assert chosen is not None
        return chosen
