"""Layer-wise growth: each cut is drawn from its one-step posterior.

A cell gets candidates whose normals follow λ and whose offsets are uniform over its width, and
keeps one in proportion to `width × likelihood ratio`. As candidates grow in number this is the
posterior of the cell's next cut, given that no other follows. It thus approximates the paper's
posterior, which also weighs the cuts that could follow. Guided normals join the same contest.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxrtp._models.forest.growing.problem import Problem, StaticShape
from jaxrtp._models.forest.growing.sampler import Cuts
from jaxrtp._models.forest.tiled import guided
from jaxrtp._models.forest.tiled.engine import Choice, Growth, TiledSampler, axes_instead
from jaxrtp._models.forest.tiled.offsets import log_gammas, try_offsets
from jaxrtp._models.forest.tiled.sizes import Needs, keeps_runs
from jaxrtp._models.forest.tiled.tiles import Batch
from jaxrtp._numerics.arrays import iota, pad_to, select, take_each, windows
from jaxrtp._numerics.checks import check_count
from jaxrtp._numerics.kernels import SHORT, as_key, first_true, unfused
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import HUGE
from jaxrtp._numerics.types import Array
from jaxrtp._process.normals import Normals


class Tables(NamedTuple):
    """What all the blocks of a forest share."""

    normals: Normals
    """Drawn from the measure, with the terms on the last axis."""
    dense_normals: Normals | None
    """The same in dense form, if they are sparse and that is faster."""
    guide: guided.Guide | None
    log_gammas: Float[Array, "terms counts"] | None
    """For counts of classes."""


class Candidates(NamedTuple):
    """The cuts that each cell chooses among. Normals from the table come before guided ones."""

    normals: list[Normals]
    """One or two groups, as `Tiles.along` takes them."""
    index: Int[Array, "cells drawn"]  # type: ignore[assignment]
    """As in `Choice`."""
    width: Float[Array, "cells normals"]
    """0 if the normal cannot cut the cell."""
    offset: Float[Array, "cells normals offsets"]
    score: Float[Array, "cells cuts"]
    """The logarithm of the width times the likelihood of the halves."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layerwise(TiledSampler):
    """An approximate sampler for large data, at a cost of rows × depth × candidates.

    It gives no evidence. A cell's clock runs at the rate that its candidates estimate.

    Args:
        n_candidates: Normals from the measure that each cell chooses among.
        n_offsets: Offsets tried along each normal, evenly spaced after one random shift.
        n_guided: Further normals in every second tree, each from a ridge fit to the cell's own
            labels. Those trees do not follow the paper's posterior, even approximately.
        guided_axes: The most features in a guided normal.
        leaf_rows: A cell of at most so many rows, other than a root, is not cut.
        pooled: Whether a cut of `Gaussian` labels is scored with one variance for both halves,
            in place of the likelihood's two. The trees are then half as deep.

    Raises:
        ValueError: If a count is below 1, or `n_guided` below 0.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = jaxrtp.datasets.mondrian_cube(200)
        >>> options = {"likelihood": jaxrtp.Categorical(2), "sampler": jaxrtp.Layerwise(8)}
        >>> jaxrtp.fit(jax.random.key(0), X, y, **options).n_trees
        100
    """

    n_candidates: int = 32
    n_offsets: int = field(default=1, kw_only=True)
    n_guided: int = field(default=0, kw_only=True)
    guided_axes: int = field(default=32, kw_only=True)
    leaf_rows: int = field(default=1, kw_only=True)
    pooled: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.pooled, bool):
            raise TypeError(f"pooled must be True or False, not {self.pooled!r}.")
        for name in vars(self).keys() - {"pooled"}:
            count = check_count(name, getattr(self, name), int(name != "n_guided"))
            object.__setattr__(self, name, count)

    def _is_dense(self, shape: StaticShape) -> bool:
        """Say whether normals are projected in dense form.

        For plain normals of a few terms, gathering those terms is faster from about 20 features.
        """
        most = 8 * shape.n_terms
        most = max(most, 2 * self.guided_axes) if self.n_guided else min(most, 16)
        return shape.n_features <= (most if shape.n_terms <= SHORT else 2 * shape.n_terms)

    def _n_normals(self, shape: StaticShape) -> int:
        """Return the size of the table of normals."""
        varied = min(max(4096, 4 * shape.n_features), 2**23 // shape.n_terms)
        return max(varied, 8 * self.n_candidates)

    def _needs(self, shape: StaticShape) -> Needs:
        is_dense = self._is_dense(shape)
        n_normals = self.n_candidates + self.n_guided
        n_terms = shape.n_features if is_dense else shape.n_terms
        logged = max(n_terms, 0 if is_dense else self.guided_axes) if self.n_guided else 0
        scores = n_normals * self.n_offsets * (8 if keeps_runs(shape) else shape.n_stats + 1)
        return Needs(
            tries=self.n_candidates,
            per_tile=n_normals * (32 + n_terms)
            + 32 * max(logged, n_terms)
            + scores
            + 3 * shape.n_stats,
            per_cell=n_normals * n_terms + 3 * scores + 6 * shape.n_stats,
            logged_terms=logged,
            sparse=not is_dense,
            table_size=self._n_normals(shape) * shape.n_terms,
            guides=self.n_guided > 0,
            leaf_rows=self.leaf_rows,
        )

    def _tables(self, seed: Seed, problem: Problem) -> Tables:
        shape, dense = problem.shape, self._is_dense(problem.shape)
        normals, _ = problem.directions.draw(table_seeds(seed, self._n_normals(shape)))
        dense_normals = (
            normals.dense(shape.n_features) if dense and normals.features is not None else None
        )
        guide = guided.Guide.of(seed.fold(1), problem, not dense) if self.n_guided else None
        return Tables(
            normals=normals.terms_last(),
            dense_normals=dense_normals and dense_normals.terms_last(),
            guide=guide,
            log_gammas=log_gammas(problem),
        )

    def _choose(self, problem: Problem, batch: Batch) -> Choice:
        normals, index = self._draw(problem, batch)
        candidates = self._score(problem, batch, normals, index)
        return self._pick(problem, batch, candidates)

    def _draw(self, problem: Problem, batch: Batch) -> tuple[list[Normals], Array]:
        """Give each cell a run of the table's normals, from a random place."""
        table, count = problem.tables.dense_normals or problem.tables.normals, self.n_candidates
        first = batch.seeds.below(len(table.values) - count + 1)
        drawn = unfused(
            lambda *at: jax.tree.map(lambda a: windows(a, at[1], count), at[0]), table, first
        )
        drawn, feature = axes_instead(problem, batch, drawn)
        index = jnp.where(batch.forced[:, None], -1 - feature, first[:, None] + iota(count, 1, 2))
        if not self.n_guided:
            return [drawn], index
        fitted = guided.normals(problem, batch, self.n_guided, self.guided_axes)
        if fitted.features is not None:
            return [drawn, fitted], index
        both = unfused(lambda *parts: jnp.concatenate(parts, 1), drawn.values, fitted.values)
        return [Normals(None, both)], index

    def _score(
        self, problem: Problem, batch: Batch, groups: list[Normals], index: Array
    ) -> Candidates:
        """Try offsets along each normal, and score each cut."""
        width, offset, score = try_offsets(problem, batch, groups, self.n_offsets, self.pooled)
        score += jnp.repeat(jnp.log(width), self.n_offsets, 1)
        return Candidates(normals=groups, index=index, width=width, offset=offset, score=score)

    def _pick(self, problem: Problem, batch: Batch, candidates: Candidates) -> Choice:
        """Draw one candidate for each cell by its score, and the time that the cell waited."""
        groups, index, width, offset, score = candidates
        cell, count = iota(len(score)), self.n_candidates
        best = gumbel_argmax(score, batch.seeds)
        best_normal = jax.lax.div(best, jnp.int32(self.n_offsets))
        normal = take_each(groups[0], cell, jnp.minimum(best_normal, groups[0].values.shape[1] - 1))
        if groups[1:]:
            features, values = groups[1]
            fitted = Normals(features, take_each(values, cell, jnp.maximum(best_normal - count, 0)))
            size = self._needs(problem.shape).logged_terms
            pair = jax.tree.map(lambda terms: pad_to(terms, size, 1).T, (fitted, normal))
            normal = jax.tree.map(jnp.transpose, select(best_normal >= count, *pair))
        best_width = take_each(width, cell, best_normal)
        rate = problem.directions.mass * width[:, :count].mean(1)
        wait = jnp.minimum(batch.seeds.fold(3).exponential() / rate, HUGE)
        return Choice(
            succeeded=best_width > 0,
            wait=jnp.where(best_width > 0, wait, 0),
            normal=normal,
            index=take_each(index, cell, jnp.minimum(best_normal, count - 1)),
            offset=take_each(offset.reshape(len(cell), -1), cell, best),
            width=best_width,
        )

    def cuts(self, problem: Problem, state: Growth) -> Cuts:
        """Return the table and the axes, or one normal for each cut if that is less."""
        cuts = super().cuts(problem, state)
        if cuts.index is None:
            return cuts
        support = problem.directions.support
        forced = cuts.index < 0
        feature = -1 - cuts.index
        table = jax.tree.map(jnp.transpose, problem.tables.normals)
        n_normals = table.values.shape[1]
        if n_normals + len(support) <= feature.size:
            axes = table.axes(iota(len(support)), support)
            features, values = jax.tree.map(lambda *parts: jnp.concatenate(parts, 1).T, table, axes)
            index = jnp.where(forced, n_normals + feature, cuts.index)
            return cuts._replace(normals=values, features=features, index=index)
        axes = table.axes(jnp.maximum(feature, 0), support).terms_last()
        drawn = take_each(problem.tables.normals, jnp.maximum(cuts.index, 0))
        features, values = jax.tree.map(
            lambda a, b: jnp.where(forced[..., None], a, b), axes, drawn
        )
        return cuts._replace(normals=values, features=features, index=None)


def table_seeds(seed: Seed, size: int) -> Seed:
    """Return the seeds of the table's normals."""
    return seed.fold(0).split(size)


def gumbel_argmax(score: Float[Array, "cells cuts"], seed: Seed) -> Int[Array, "cells"]:
    """Pick in proportion to `exp(score)`, by adding Gumbel noise and taking the greatest."""

    def perturbed(score: Array, seed: Seed) -> Array:
        noisy = score - jnp.log(seed.fold(2).split_last(score.shape[1]).exponential())
        return jnp.where(noisy == noisy, noisy, -jnp.inf)

    # `argmax` of floats is not vectorised on a CPU.
    keys = as_key(unfused(perturbed, score, seed))
    return first_true(keys == keys.max(1, keepdims=True), 1)
