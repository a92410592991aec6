"""Gradient boosting on a few folds at once (Friedman 2001).

Each booster leaves out one fold, and adds a tree in every round. The sum of their validation losses
chooses the number of rounds, and the model is the mean of the boosters. So every row is fitted, and
no second fit is needed. Only the rule for stopping runs in NumPy or JAX.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxrtp._data.copies import run_starts
from jaxrtp._models.additive.losses import Labels, Loss
from jaxrtp._models.additive.rounds import Tree, grow_tree
from jaxrtp._numerics.arrays import iota, put, take
from jaxrtp._numerics.backend import array_namespace, fetch, stack_pytrees
from jaxrtp._numerics.kernels import any_in_batch
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Array, Device
from jaxrtp._runtime.devices import is_accelerator, n_cores
from jaxrtp._runtime.programs import abstract_arrays, program, sharding_on
from jaxrtp._runtime.waiting import in_threads

ROUNDS_PER_SLICE = 25
"""Between two looks at the validation loss."""

MIN_VALIDATION_ROWS, _BLIND_ROUNDS = 5, 50
"""With fewer effective rows to judge by, so many rounds are kept."""

_MIN_CUTTING_ROWS, _MAX_CUTTING_ROWS = 16384, 65536
"""Cuts are chosen on a third of the rows, within these bounds."""

_EXTRA_ROUNDS = 1.15
"""Times the best round. The mean of the boosters overfits later than one does."""

_PATIENCE = 25
"""In rounds."""

_FIRST_PACE, _LAST_PACE, _PACE_ROUNDS = 0.6, 2.5, 250
"""The factor of the learning rate rises by 1 in so many rounds. Noisy data stop early and want
short steps. Data that are still learned late can take long ones."""


class BoostingConfig(NamedTuple):
    """The static settings of a fit."""

    loss: Loss
    n_rounds: int
    depth: int
    n_boosters: int


class BoostingData(NamedTuple):
    """What the boosters share. The rows that any leaves out are among the last third."""

    X: Float[Array, "rows features"]
    """Warped."""
    labels: Labels
    weight: Float[Array, "rows"]
    validation_weight: Float[Array, "rows"]
    """Effective, and 0 in a row that no booster leaves out."""
    fold: Int[Array, "rows"]
    """The booster that leaves each row out, or -1."""
    varies: Bool[Array, "features"]
    learning_rate: Float[Array, ""]
    seed: Seed

    @property
    def tail(self) -> slice:
        """The rows that hold all the folds."""
        return slice(-(len(self.X) // 3 + 1), None)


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
    (n_rows, n_features), n_scores = data.X.shape, config.loss.n_scores
    trees = Tree(
        normals=jnp.zeros((config.n_rounds, config.depth, n_features), "float32"),
        offsets=jnp.zeros((config.n_rounds, config.depth), "float32"),
        values=jnp.zeros((config.n_rounds, 2**config.depth, n_scores), "float32"),
    )
    scores = jnp.broadcast_to(base[None], (n_rows, n_scores))
    losses = jnp.full(config.n_rounds + 1, jnp.inf, "float32")
    return [
        FoldBooster(
            fold=jnp.int32(fold),
            scores=scores,
            gains=jnp.zeros(n_features, "float32"),
            trees=trees,
            validation_losses=losses.at[0].set(_validation_loss(config.loss, data, scores, fold)),
        )
        for fold in range(config.n_boosters)
    ]


def _validation_loss(
    loss: Loss, data: BoostingData, scores: Float[Array, "rows scores"], fold: Array | int
) -> Float[Array, ""]:
    """Return the weighted loss on one fold."""
    tail = data.tail
    labels = data.labels._replace(y=data.labels.y[tail], offset=data.labels.offset[tail])
    values = data.validation_weight[tail] * loss.values(scores[tail], labels)
    return jnp.where(data.fold[tail] == fold, values, 0).sum()


def boost_slice(
    config: BoostingConfig,
    data: BoostingData,
    boosters: list[FoldBooster],
    first_round: Int[Array, ""],
) -> list[FoldBooster]:
    """Make a slice of rounds in each of the boosters."""
    n_rows, n_used = len(data.X), (data.weight > 0).sum(dtype="int32")
    n_sampled = min(max(_MIN_CUTTING_ROWS, n_rows // 3), _MAX_CUTTING_ROWS)

    def one_round(booster: FoldBooster, iteration: Array) -> tuple[FoldBooster, None]:
        seed, sample = data.seed.fold(booster.fold).fold(iteration), None
        if n_sampled < n_rows:  # a run of the shuffled rows, of which the used ones come last
            period = jnp.maximum(n_used, n_sampled)
            sample = n_rows - 1 - lax.rem(seed.fold(2).below(period) + iota(n_sampled), period)
        tree, leaves, gains = grow_tree(
            seed,
            loss=config.loss,
            depth=config.depth,
            X=data.X,
            labels=data.labels,
            weight=jnp.where(data.fold == booster.fold, 0, data.weight),
            scores=booster.scores,
            gains=booster.gains,
            varies=data.varies,
            sample=sample,
        )
        pace = jnp.minimum(_FIRST_PACE + iteration.astype("float32") / _PACE_ROUNDS, _LAST_PACE)
        tree = tree._replace(values=jnp.minimum(data.learning_rate * pace, 1) * tree.values)
        scores = booster.scores + take(tree.values, leaves)
        loss = _validation_loss(config.loss, data, scores, booster.fold)
        return booster._replace(
            scores=scores,
            gains=booster.gains + gains,
            trees=jax.tree.map(lambda stack, new: put(stack, iteration, new), booster.trees, tree),
            validation_losses=put(booster.validation_losses, iteration + 1, loss),
        ), None

    def rounds(booster: FoldBooster) -> FoldBooster:
        return lax.scan(one_round, booster, first_round + iota(ROUNDS_PER_SLICE))[0]

    if len(boosters) == 1:
        return [rounds(boosters[0])]
    batch = jax.vmap(rounds)(stack_pytrees(boosters))
    return [jax.tree.map(lambda a, i=i: a[i], batch) for i in range(len(boosters))]


def early_stopping(
    losses: list[Float[Array, "rounds_and_start"]], n_validation_rows: Float[Array, ""]
) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """Return the rounds to keep, and the end of the slice that settles that. In NumPy or JAX."""
    xp = array_namespace(losses, n_validation_rows)
    pooled = xp.nan_to_num(xp.stack(losses).sum(0), nan=np.inf, posinf=np.inf)
    iteration = iota(len(pooled), xp=xp)
    least_so_far = xp.minimum.accumulate(pooled) if xp is np else lax.cummin(pooled)
    best_so_far = run_starts(pooled < xp.roll(least_so_far, 1))
    n_kept = xp.ceil(_EXTRA_ROUNDS * best_so_far.astype("float32")).astype("int32")
    n_kept = xp.where(n_validation_rows < MIN_VALIDATION_ROWS, _BLIND_ROUNDS, n_kept)
    is_settled = (iteration % ROUNDS_PER_SLICE == 0) & (iteration >= n_kept + _PATIENCE)
    end = (is_settled | (iteration == len(pooled) - 1)).argmax().astype("int32")
    return xp.minimum(n_kept[end], end), end


def boost_traced(
    config: BoostingConfig,
    data: BoostingData,
    boosters: list[FoldBooster],
    n_validation_rows: Array,
) -> tuple[list[FoldBooster], Int[Array, ""]]:
    """Boost until the number of rounds is settled, in one loop. Return that number too."""

    def stopping(boosters: list[FoldBooster]) -> tuple[Array, Array]:
        return early_stopping([b.validation_losses for b in boosters], n_validation_rows)

    boosters, _ = lax.while_loop(
        lambda carry: any_in_batch(stopping(carry[0])[1] > carry[1]),
        lambda carry: (boost_slice(config, data, *carry), carry[1] + ROUNDS_PER_SLICE),
        (boosters, jnp.int32(0)),
    )
    return boosters, stopping(boosters)[0]


def boost_staged(
    config: BoostingConfig,
    data: BoostingData,
    boosters: list[FoldBooster],
    n_validation_rows: Array,
    device: Device,
) -> tuple[list[FoldBooster], Int[Array, ""]]:
    """Do the same a slice at a time, so that Ctrl-C and the progress bar get their turn."""
    # A CPU's cores take a booster each, and an accelerator takes them all at once.
    batches = [boosters] if is_accelerator(device) else [[booster] for booster in boosters]
    types = abstract_arrays((data, batches[0], np.int32(0)), sharding_on(device))
    advance = program(boost_slice, (config,), *types)

    def run_slice(job: tuple[list[FoldBooster], np.int32], _: object) -> list[FoldBooster]:
        return jax.block_until_ready(advance(data, *jax.device_put(job, device)))

    n_slices = -(-config.n_rounds // ROUNDS_PER_SLICE)
    for index in range(n_slices):
        jobs = [(batch, np.int32(index * ROUNDS_PER_SLICE)) for batch in batches]
        batches = in_threads(run_slice, jobs, n_cores(), (index, n_slices))
        boosters = [booster for batch in batches for booster in batch]
        n_rounds, end = early_stopping(
            *fetch(([b.validation_losses for b in boosters], n_validation_rows))
        )
        if end <= (index + 1) * ROUNDS_PER_SLICE:
            break
    return boosters, n_rounds
