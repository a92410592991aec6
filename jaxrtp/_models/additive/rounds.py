"""One round of boosting: a tree in which one hyperplane cuts all the cells of a level.

With G and H the sums of the loss's gradients and Hessians over a cell's rows, and λ a ridge, the
cell's Newton step is `-G / (H + λ)`, which lowers the loss by about half of `G² / (H + λ)`
(Chen and Guestrin 2016). A cut's gain is the rise in that sum over all cells. Each level draws its
cut with a probability in proportion to `exp(gain / temperature)`. Such trees are called oblivious
(Prokhorenkova et al. 2018).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, UInt32

from jaxrtp._models.additive.candidates import Candidates
from jaxrtp._models.additive.objectives import Derivatives
from jaxrtp._numerics.arrays import iota, matmul, take, take_each
from jaxrtp._numerics.histograms import N_BINS, FixedPoint, Packed, sums_below
from jaxrtp._numerics.kernels import sum_over, unfused
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import TINY
from jaxrtp._numerics.types import Array, Scalar

L2_PENALTY = 1.5
"""λ, in typical rows."""

_MAX_SCORES = 4
"""Of more classes, a round cuts for those with most to gain."""

_NORMALS_PER_LEVEL, _STRIDE = 8, 7
"""A level tries every seventh normal, which is some of each kind."""

_TEMPERATURE = 0.3
"""In the gain that one row has on average."""

_STEP_BITS = 30
"""The precision of the sums in the leaves."""


class Tree(NamedTuple):
    """An oblivious tree, or a stack. A row above levels i, j, ... is in leaf 2^i + 2^j + ..."""

    normals: Float[Array, "*trees depth features"]
    offsets: Float[Array, "*trees depth"]
    values: Float[Array, "*trees leaves scores"]


class Noise(NamedTuple):
    """The random numbers of a round, or of several."""

    tried: Int[Array, "*rounds depth tried"]
    """The candidates that each level tries."""
    gumbel: Float[Array, "*rounds depth cuts"]
    class_waits: Float[Array, "*rounds scores"]
    dither: UInt32[Array, "*rounds"]
    """It rounds the gradients, and picks the rows that choose the cuts."""

    @staticmethod
    def draw(seed: Seed, n_rounds: int, depth: int, n_normals: int, n_scores: int) -> "Noise":
        """Draw for several rounds at once, which takes fewer kernels."""
        n_tried = min(_NORMALS_PER_LEVEL, n_normals)
        for_starts, for_cuts, for_classes = seed.split_into(
            (n_rounds, depth, 1), (n_rounds, depth, n_tried * N_BINS), (n_rounds, n_scores)
        )
        return Noise(
            tried=(for_starts.below(n_normals) + _STRIDE * iota(n_tried, 2, 3)) % n_normals,
            gumbel=-jnp.log(for_cuts.exponential()),
            class_waits=for_classes.exponential(),
            dither=for_classes.high[:, 0],
        )


class Levels(NamedTuple):
    """The cuts of a tree, or of several."""

    normal: Int[Array, "*trees depth"]
    """Among the candidates."""
    last_bin: Int[Array, "*trees depth"]
    """The highest bin below the cut."""
    gains: Float[Array, "*trees depth"]


def leaves_in(
    normals: Float[Array, "*trees depth features"],
    offsets: Float[Array, "*trees depth"],
    X: Float[Array, "rows features"],
) -> Int[Array, "*trees rows"]:
    """Return the leaves that rows fall in."""
    projections = matmul(normals.reshape(-1, X.shape[1]), X.T).reshape(*offsets.shape, len(X))
    sides = (projections[..., i, :] > offsets[..., i, None] for i in range(offsets.shape[-1]))
    return sum((side.astype("int32") << i for i, side in enumerate(sides)), jnp.int32(0))


def cut_gains(
    bins: Int[Array, "normals rows"],
    cells: Int[Array, "rows"],
    n_cells: int,
    derivatives: Packed,
    accelerator: bool = False,
    is_rising: Bool[Array, "normals"] | None = None,
) -> Float[Array, "normals bins"]:
    """Return the gain of cutting all cells above each bin. A step that may not fall gains none."""
    n_normals, n_scores = len(bins), len(derivatives.unit) // 2

    def gain(below: Array, unit: Array, is_rising: Array | None) -> Array:
        def decrease(sums: Array) -> Array:
            return jnp.square(sums[0] * unit[0]) / (sums[1] * unit[1] + L2_PENALTY)

        def step(sums: Array) -> Array:
            return -sums[0] * unit[0] / (sums[1] * unit[1] + L2_PENALTY)

        above = below[..., -1:] - below
        gains = decrease(below) + decrease(above) - decrease(below[..., -1:])
        if is_rising is None:
            return gains
        must_rise = jnp.tile(is_rising, n_cells)[None, :, None]
        return jnp.where(must_rise & (step(above) < step(below)), 0, gains)

    below = sums_below(derivatives, bins, cells, n_cells).reshape(2, n_scores, -1, N_BINS)
    unit = derivatives.unit.reshape(2, -1, 1, 1)
    by_cell = unfused(gain, below, unit, is_rising).reshape(-1, n_normals * N_BINS)
    return (by_cell.sum(0) if accelerator else sum_over(by_cell)).reshape(n_normals, N_BINS)


def draw_cut(
    gains: Float[Array, "cuts"], temperature: Scalar, gumbel: Float[Array, "cuts"]
) -> Int[Array, ""]:
    """Pick a cut in proportion to `exp(gain / temperature)`, by the Gumbel-max trick."""
    return lax.argmax(gains / temperature + gumbel, 0, jnp.int32)


def draw_levels(
    candidates: Candidates,
    derivatives: Derivatives,
    noise: Noise,
    depth: Int[Array, ""],
    accelerator: bool = False,
) -> tuple[Levels, Int[Array, "rows"]]:
    """Draw a tree's cuts, and return the rows' leaves too. Levels past `depth` cut nothing."""
    if derivatives.gradient.shape[1] > _MAX_SCORES:
        need = jnp.square(derivatives.gradient).sum(0) / noise.class_waits
        derivatives = jax.tree.map(lambda a: a[:, lax.top_k(need, _MAX_SCORES)[1]], derivatives)
    mean_gain = jnp.square(derivatives.gradient).sum() / (derivatives.hessian.sum() + TINY)
    temperature = _TEMPERATURE * mean_gain + TINY
    rounded = Packed.of(*derivatives, noise.dither, n_sets=noise.tried.shape[1])

    def divide(n_cells: int, cells: Array, level: Array) -> tuple[Array, tuple[Array, Array]]:
        tried, gumbel = noise.tried[level], noise.gumbel[level]
        bins, is_rising = take_each((candidates.bins, candidates.is_rising), tried)
        gains = cut_gains(bins, cells, n_cells, rounded, accelerator, is_rising)
        cut = jnp.where(level < depth, draw_cut(gains.ravel(), temperature, gumbel), N_BINS - 1)
        chosen = take(bins, cut // N_BINS)
        cells = unfused(_descend, cells, chosen, cut % N_BINS, level)
        return cells, (cut, take(gains.ravel(), cut))

    # One loop gives every level the last one's cells, which a CPU feels. Each loop is compiled.
    cells = jnp.zeros(candidates.bins.shape[1], "int32")
    levels = np.arange(len(noise.tried), dtype="int32")
    noise, by_run = jax.tree.map(jnp.asarray, noise), []
    for run in [levels] if accelerator else np.split(levels, [-2]):
        cells, chosen = lax.scan(functools.partial(divide, 2 ** int(run[-1])), cells, run)
        by_run.append(chosen)
    cuts, gains = map(jnp.concatenate, zip(*by_run, strict=True))
    normal = take(noise.tried, levels, cuts // N_BINS)
    return Levels(normal=normal, last_bin=cuts % N_BINS, gains=gains), cells


def _descend(cells: Array, bins: Array, last_bin: Array, level: Array | int) -> Array:
    return cells + ((bins.astype("int32") > last_bin).astype("int32") << level)


def leaves_of_bins(levels: Levels, bins: Int[Array, "normals rows"]) -> Int[Array, "rows"]:
    """Return the leaves of rows that are binned along the candidates."""

    def leaves(chosen: Array, last_bin: Array) -> Array:
        cells = jnp.zeros(chosen.shape[1], "int32")
        for level in range(len(chosen)):
            cells = _descend(cells, chosen[level], last_bin[level], level)
        return cells

    return unfused(leaves, take(bins, levels.normal), levels.last_bin)


def newton_steps(
    leaves: Int[Array, "rows"], n_leaves: int, derivatives: Derivatives
) -> tuple[Float[Array, "leaves scores"], Float[Array, "leaves scores"]]:
    """Return each leaf's `-G / (H + λ)`, and its `H + λ`."""

    def sums(values: Array) -> Array:
        rounded = FixedPoint.of(values, _STEP_BITS)
        return rounded.sums(leaves[None], n_leaves).T.astype("float32") * rounded.unit[None]

    gradient, hessian = map(sums, derivatives)
    return -gradient / (hessian + L2_PENALTY), hessian + L2_PENALTY
