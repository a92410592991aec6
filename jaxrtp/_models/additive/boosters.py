"""Gradient boosting on a few folds at once (Friedman 2001).

Each booster leaves out one fold, and adds a tree in every round. The sum of their validation losses
chooses the number of rounds, and the model is the mean of the boosters. So every row is fitted, and
no second fit is needed. Only the rule for stopping runs in NumPy or JAX.
"""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, UInt32

from jaxrtp._data.copies import run_starts
from jaxrtp._models.additive.candidates import GUIDED_ROWS, Candidates, draw_normals
from jaxrtp._models.additive.monotone import monotone_normals, monotone_values
from jaxrtp._models.additive.objectives import Labels, Objective
from jaxrtp._models.additive.rounds import (
    Levels,
    Noise,
    Tree,
    draw_levels,
    leaves_of_bins,
    newton_steps,
)
from jaxrtp._numerics.arrays import iota, take
from jaxrtp._numerics.backend import array_namespace, fetch, stack_pytrees, to_32_bits
from jaxrtp._numerics.histograms import N_BINS
from jaxrtp._numerics.kernels import any_in_batch, unfused
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.tolerances import TINY
from jaxrtp._numerics.types import Array, Device, PyTree, PyTreeT
from jaxrtp._runtime.devices import n_cores
from jaxrtp._runtime.programs import Effort, Program, program_on
from jaxrtp._runtime.waiting import in_threads

ROUNDS_PER_SLICE = 25
"""Between two looks at the validation loss."""

_ROUNDS_PER_DRAW = 5
"""So many rounds share one draw of candidates, which costs more than a round."""

MIN_VALIDATION_ROWS, _BLIND_ROUNDS = 5, 50
"""With fewer effective rows to judge by, so many rounds are kept."""


_FEW_ROWS = 512
"""On more, the histograms take most of the time. A high effort makes them three times as fast."""

_EXTRA_ROUNDS = 1.15
"""Times the best round. The mean of the boosters overfits later than one does."""

_PATIENCE = 25
"""In rounds."""

_FIRST_PACE, _LAST_PACE, _PACE_ROUNDS = 0.6, 2.5, 250
"""The factor of the learning rate rises by 1 in so many rounds. Noisy data stop early and want
short steps. Data that are still learned late can take long ones."""


class BoostingConfig(NamedTuple):
    """The static settings of a fit. The sizes are upper bounds, so that fits share programs."""

    objective: Objective
    max_rounds: int
    max_depth: int
    n_boosters: int
    n_cutting_rows: int
    """So many choose the cuts of a tree."""
    n_tail_rows: int
    """So many of the last rows hold all the folds."""
    accelerator: bool


class BoostingData(NamedTuple):
    """What the boosters share. The rows that any leaves out come last."""

    columns: Float[Array, "features rows"]
    """Warped."""
    labels: Labels
    weight: Float[Array, "rows"]
    validation_weight: Float[Array, "rows"]
    """Effective, and 0 in a row that no booster leaves out."""
    fold: Int[Array, "rows"]
    """The booster that leaves each row out, or -1."""
    variances: Float[Array, "features"]
    """0 for a constant."""
    learning_rate: Float[Array, ""]
    depth: Int[Array, ""]
    seed: Seed
    directions: Float[Array, "features"] | None = None
    """Of the monotonic constraints."""


class FoldBooster(NamedTuple):
    """The state of the booster that leaves out one fold."""

    fold: Int[Array, ""]
    scores: Float[Array, "rows scores"]
    gains: Float[Array, "features"]
    trees: Tree
    validation_losses: Float[Array, "rounds_and_start"]
    """After so many rounds; infinite for those still to come."""


def start_boosters(
    config: BoostingConfig, data: BoostingData, base: Float[Array, "scores"]
) -> list[FoldBooster]:
    """Return boosters with no trees, whose scores are a constant."""
    (n_features, n_rows), n_scores = data.columns.shape, config.objective.n_scores
    trees = Tree(
        normals=jnp.zeros((config.max_rounds, config.max_depth, n_features), "float32"),
        offsets=jnp.zeros((config.max_rounds, config.max_depth), "float32"),
        values=jnp.zeros((config.max_rounds, 2**config.max_depth, n_scores), "float32"),
    )
    scores = jnp.broadcast_to(base[None], (n_rows, n_scores))
    losses = jnp.full(config.max_rounds + 1, jnp.inf, "float32")
    return [
        FoldBooster(
            fold=jnp.int32(fold),
            scores=scores,
            gains=jnp.zeros(n_features, "float32"),
            trees=trees,
            validation_losses=losses.at[0].set(_validation_loss(config, data, scores, fold)),
        )
        for fold in range(config.n_boosters)
    ]


def _validation_loss(
    config: BoostingConfig,
    data: BoostingData,
    scores: Float[Array, "rows scores"],
    fold: Array | int,
) -> Float[Array, ""]:
    """Return the weighted loss on one fold."""
    tail = slice(-config.n_tail_rows, None)
    labels = data.labels._replace(y=data.labels.y[tail], offset=data.labels.offset[tail])
    values = data.validation_weight[tail] * config.objective.values(scores[tail], labels)
    return jnp.where(data.fold[tail] == fold, values, 0).sum()


def boost_slice(
    config: BoostingConfig,
    data: BoostingData,
    boosters: list[FoldBooster],
    first_round: Int[Array, ""],
) -> list[FoldBooster]:
    """Make a slice of rounds in each of the boosters."""

    def rounds(booster: FoldBooster) -> FoldBooster:
        firsts = first_round + _ROUNDS_PER_DRAW * iota(ROUNDS_PER_SLICE // _ROUNDS_PER_DRAW)
        return lax.scan(lambda *state: (_add_trees(config, data, *state), None), booster, firsts)[0]

    if len(boosters) == 1:
        return [rounds(boosters[0])]
    batch = jax.vmap(rounds)(stack_pytrees(boosters))
    return [jax.tree.map(lambda a, i=i: a[i], batch) for i in range(len(boosters))]


def _run_of_rows(
    size: int, bits: UInt32[Array, ""], weight: Float[Array, "rows"], by_row: PyTreeT, wide: Array
) -> tuple[PyTreeT, Array]:
    """Pick one of the runs that cover the used rows, which are shuffled and come last.

    Return it from arrays whose first axis is the rows, and from a `wide` one whose last axis is.
    """
    size = min(size, len(weight))
    n_used = jnp.maximum((weight > 0).sum(dtype="int32"), size)
    run = lax.rem((bits >> 1).astype("int32"), -(-n_used // size))
    first = len(weight) - jnp.minimum((run + 1) * size, n_used)
    by_row = jax.tree.map(lambda values: lax.dynamic_slice_in_dim(values, first, size), by_row)
    return by_row, lax.dynamic_slice_in_dim(wide, first, size, 1)


def _add_trees(
    config: BoostingConfig, data: BoostingData, booster: FoldBooster, first_round: Int[Array, ""]
) -> FoldBooster:
    """Draw candidates, and make the rounds that share them."""
    objective, weight = config.objective, jnp.where(data.fold == booster.fold, 0, data.weight)
    seeds = data.seed.fold(booster.fold).fold(first_round).split_into((), (), (), ())
    for_rows, for_normals, for_bins, for_noise = seeds
    by_row = booster.scores, data.labels.y, data.labels.offset, weight
    by_row, columns = _run_of_rows(GUIDED_ROWS, for_rows.low, data.weight, by_row, data.columns)
    scores, y, offset, guided_weight = by_row
    labels = data.labels._replace(y=y, offset=offset)
    derivatives = objective.weighted_derivatives(scores, labels, guided_weight)
    normals = draw_normals(for_normals, columns.T, derivatives, booster.gains, data.variances > 0)
    is_rising = None
    if data.directions is not None:
        normals, is_rising = monotone_normals(normals, data.directions)
    candidates = Candidates.along(for_bins, normals, data.columns, data.weight > 0)
    candidates = candidates._replace(is_rising=is_rising)
    noise = Noise.draw(
        for_noise, _ROUNDS_PER_DRAW, config.max_depth, len(normals), objective.n_scores
    )
    iterations = (first_round + iota(_ROUNDS_PER_DRAW)).astype("float32")
    pace = jnp.minimum(_FIRST_PACE + iterations / _PACE_ROUNDS, _LAST_PACE)

    def cuts_of(levels: Levels) -> tuple[Array, Array]:
        return take(normals, levels.normal), candidates.offsets(levels.normal, levels.last_bin)

    def one_round(scores: Array, inputs: tuple[Noise, Array]) -> tuple[Array, PyTree]:
        noise, rate = inputs
        derivatives = objective.weighted_derivatives(scores, data.labels, weight)
        bins, cutting = candidates.bins, derivatives
        if is_sampled := config.n_cutting_rows < len(scores):
            cutting, bins = _run_of_rows(
                config.n_cutting_rows, noise.dither, data.weight, cutting, bins
            )
        levels, leaves = draw_levels(
            candidates._replace(bins=bins), cutting, noise, data.depth, config.accelerator
        )
        leaves = leaves_of_bins(levels, candidates.bins) if is_sampled else leaves
        steps, curvature = newton_steps(leaves, 2**config.max_depth, derivatives)
        values = rate * objective.safe_steps(steps, leaves, scores, data.labels, weight)
        if is_rising is not None:
            divides = levels.last_bin < N_BINS - 1
            values = monotone_values(values, curvature, take(is_rising, levels.normal) & divides)
        scores += unfused(take, values, leaves)
        return scores, (levels, values, _validation_loss(config, data, scores, booster.fold))

    rates = jnp.minimum(data.learning_rate * pace, 1)
    scores, (levels, values, losses) = lax.scan(one_round, booster.scores, (noise, rates))
    trees = Tree(*cuts_of(levels), values=values)
    # A rare indicator can have a large term in a normal, and still move few rows.
    terms = jnp.square(trees.normals) * data.variances[None, None]
    gains = jnp.maximum(levels.gains, 0)[..., None] * terms / (terms.sum(2, keepdims=True) + TINY)

    def write(stack: Array, new: Array, place: Array = first_round) -> Array:
        return lax.dynamic_update_slice_in_dim(stack, new, place, 0)

    return booster._replace(
        scores=scores,
        gains=booster.gains + gains.sum((0, 1)),
        trees=jax.tree.map(write, booster.trees, trees),
        validation_losses=write(booster.validation_losses, losses, first_round + 1),
    )


class Stopping(NamedTuple):
    """What the rule for stopping needs besides the losses."""

    n_validation_rows: Float[Array, ""]
    """Effective."""
    n_rounds: Int[Array, ""]
    """The most that the caller allows."""


def early_stopping(
    losses: list[Float[Array, "rounds_and_start"]], stopping: Stopping
) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """Return the rounds to keep, and the round that settles that. In NumPy or JAX."""
    xp, (n_validation_rows, n_rounds) = array_namespace(losses, stopping), stopping
    pooled = xp.nan_to_num(xp.stack(losses).sum(0), nan=np.inf, posinf=np.inf)
    iteration = iota(len(pooled), xp=xp)
    least_so_far = xp.minimum.accumulate(pooled) if xp is np else lax.cummin(pooled)
    best_so_far = run_starts(pooled < xp.roll(least_so_far, 1))
    n_kept = xp.ceil(_EXTRA_ROUNDS * best_so_far.astype("float32")).astype("int32")
    n_kept = xp.where(n_validation_rows < MIN_VALIDATION_ROWS, _BLIND_ROUNDS, n_kept)
    is_settled = (iteration % ROUNDS_PER_SLICE == 0) & (iteration >= n_kept + _PATIENCE)
    end = (is_settled | (iteration == n_rounds)).argmax().astype("int32")
    return xp.minimum(n_kept[end], end), end


def boost_traced(
    config: BoostingConfig, data: BoostingData, boosters: list[FoldBooster], stopping: Stopping
) -> tuple[list[FoldBooster], Int[Array, ""]]:
    """Boost until the number of rounds is settled, in one loop. Return that number too."""

    def verdict(boosters: list[FoldBooster]) -> tuple[Array, Array]:
        return early_stopping([b.validation_losses for b in boosters], stopping)

    boosters, _ = lax.while_loop(
        lambda carry: any_in_batch(verdict(carry[0])[1] > carry[1]),
        lambda carry: (boost_slice(config, data, *carry), carry[1] + ROUNDS_PER_SLICE),
        (boosters, jnp.int32(0)),
    )
    return boosters, verdict(boosters)[0]


def slice_program(
    config: BoostingConfig, data: BoostingData, boosters: list[FoldBooster], device: Device
) -> Program:
    """Begin to compile a slice. A CPU's cores take a booster each, and an accelerator all."""
    effort = Effort.HIGH if len(data.weight) > _FEW_ROWS else Effort.USUAL
    batch = boosters if config.accelerator else boosters[:1]
    return program_on(boost_slice, (config,), device, data, batch, np.int32(0), effort=effort)


def boost_staged(
    config: BoostingConfig,
    data: BoostingData,
    boosters: list[FoldBooster],
    stopping: Stopping,
    device: Device,
    deadline: float,
) -> tuple[list[FoldBooster], Int[Array, ""]]:
    """Do what `boost_traced` does a slice at a time, so that Ctrl-C and the bar get their turn."""
    advance = slice_program(config, data, boosters, device)
    stopping = fetch(stopping)
    batches = [boosters] if config.accelerator else [[booster] for booster in boosters]

    def run_slice(job: tuple[list[FoldBooster], np.int32], _: object) -> list[FoldBooster]:
        return jax.block_until_ready(advance(data, *jax.device_put(job, device)))

    n_slices = -(-int(stopping.n_rounds) // ROUNDS_PER_SLICE)
    for index in range(n_slices):
        jobs = [(batch, np.int32(index * ROUNDS_PER_SLICE)) for batch in batches]
        batches = in_threads(run_slice, jobs, n_cores(), (index, n_slices))
        boosters = [booster for batch in batches for booster in batch]
        n_rounds, end = early_stopping(fetch([b.validation_losses for b in boosters]), stopping)
        n_made = np.int32((index + 1) * ROUNDS_PER_SLICE)
        if end <= n_made or time.monotonic() > deadline:
            break
    return boosters, to_32_bits(min(int(n_rounds), int(n_made)))
