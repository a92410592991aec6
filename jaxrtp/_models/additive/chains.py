"""Chains of rounds. Each leaves out other rows, whose loss says how many rounds to keep."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._calibration.residuals import Misses, floor_of
from jaxrtp._data.folds import JUDGED_SHARE, Given, Rows, shuffled
from jaxrtp._data.screening import screen
from jaxrtp._data.warp import Warp
from jaxrtp._models.additive.additive import Additive, linked, summed
from jaxrtp._models.additive.losses import Labels, Loss
from jaxrtp._models.additive.rounds import Tree, boost
from jaxrtp._numerics.arrays import along_axis, iota, put, take
from jaxrtp._numerics.backend import stack_pytrees
from jaxrtp._numerics.robust import median_and_clip_radius, weighted_moments, winsorize
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.status import Status, flag

SLICE = 25  # rounds between two looks at the loss
_MOST_FEATURES = 512  # of more, those that go best with the label on their own
_MANY_ROWS = 8192  # with more, trees are deeper, and two chains that leave out less are enough
_CUTTING_ROWS = 16384, 65536  # cuts are chosen on a third of the rows, within these bounds
_LONGER = 1.15  # the mean of the chains overfits later than one chain does
# Noisy data stop early and want short steps. Data that are still learned late can take long ones.
_FIRST_PACE, _LAST_PACE, _PACE_ROUNDS = 0.6, 2.5, 250
_PATIENCE = 25
_BLIND_ROUNDS, _LEAST_JUDGED = 50, 5  # with too few rows to judge by


class Settings(NamedTuple):
    loss: Loss
    n_rounds: int
    depth: int
    n_chains: int

    @staticmethod
    def of(loss: Loss, n_rounds: int, depth: int | None, n_rows: int) -> "Settings":
        usual, n_chains = (8, 2) if n_rows > _MANY_ROWS else (6, 4)
        return Settings(loss, n_rounds, depth or usual, n_chains)


class Data(NamedTuple):
    """What the chains share."""

    rows: Rows  # with X warped
    labels: Labels
    chain: Array  # (n_rows,) int32: the chain that leaves each row out, or -1
    rate: Array  # ()
    unit: Array  # (): of the scores
    seed: Seed
    model: Additive  # with no trees yet


class Chain(NamedTuple):
    number: Array  # () int32
    scores: Array  # (n_rows, n_scores)
    gains: Array  # (n_features,)
    trees: Tree  # stacked
    losses: Array  # (n_rounds + 1,): on its left-out rows, after so many rounds; then infinite


def start(settings: Settings, given: Given, offset: Any, rate: Any) -> tuple[Data, list[Chain]]:
    loss, likelihood, arguments = settings.loss, given.arguments.likelihood, given.arguments
    used = arguments.sample_weight > 0
    status = flag((used & (arguments.y < 0)).any() & (loss.name == "poisson"), Status.BAD_LABELS)
    valid = (~used | jnp.isfinite(offset)).all() & (rate > 0) & (rate <= 1)
    rows = shuffled(given, status | flag(~valid, Status.BAD_PARAMETERS))
    used, n_features = rows.weight > 0, rows.X.shape[1]
    columns = iota(n_features)
    if n_features > _MOST_FEATURES:
        target = (
            likelihood.statistics(rows.y).T if loss.n_classes else winsorize(rows.y, used)[:, None]
        )
        strength = screen(rows.X, target, jnp.where(rows.judged, 0, rows.weight)).strength
        columns = lax.top_k(strength, _MOST_FEATURES)[1]
    warp = Warp.of(rows.X[:, columns], used)
    rows = rows._replace(X=warp(rows.X[:, columns]))

    origin, unit, y = jnp.float32(0), jnp.float32(1), rows.y
    if loss.name == "squared":
        origin, unit = weighted_moments(winsorize(y, used), rows.weight)
        unit = jnp.maximum(unit, 1e-6 * abs(origin) + 1e-30)
        y = jnp.clip((y - origin) / unit, -1e15, 1e15)
    middle, reach = median_and_clip_radius(y, used)
    reach = jnp.maximum(reach + middle if loss.name == "poisson" else reach, 1)
    labels = Labels(y, jnp.where(used, take(offset, rows.place), 0) / unit, reach)
    base = loss.start(labels, rows.weight)

    share = JUDGED_SHARE / 4 if settings.n_chains > 2 else JUDGED_SHARE / 6
    chain = jnp.ceil(rows.behind / share).astype("i4") - 1
    chain = jnp.where(used & (chain < settings.n_chains), chain, -1)
    shapes = (settings.depth, len(columns)), (settings.depth,), (2**settings.depth, loss.n_scores)
    trees = Tree(*(jnp.zeros((settings.n_rounds, *shape), "f4") for shape in shapes))
    gains, none = jnp.zeros(len(columns), "f4"), jnp.int32(0)
    misses = Misses.gaussian(floor_of(rows.y, used))
    model = Additive(
        columns,
        warp,
        None,
        none,
        none,
        origin + unit * base,
        gains,
        misses,
        likelihood,
        rows.status,
        n_features,
        loss.link,
    )
    data = Data(rows, labels, chain, jnp.asarray(rate, "f4"), unit, given.seed.fold(2), model)
    scores = jnp.broadcast_to(base[None], (len(y), loss.n_scores))
    losses = jnp.full(settings.n_rounds + 1, jnp.inf, "f4")
    own = [
        Chain(jnp.int32(i), scores, gains, trees, losses.at[0].set(_loss(loss, data, scores, i)))
        for i in range(settings.n_chains)
    ]
    return data, own


def _loss(loss: Loss, data: Data, scores: Array, number: Any) -> Array:
    """The rows that are left out are among the last."""
    tail = -(len(scores) // 3 + 1)
    values = loss.values(
        scores[tail:], Labels(data.labels.y[tail:], data.labels.offset[tail:], data.labels.reach)
    )
    return jnp.where(data.chain[tail:] == number, data.rows.weight[tail:] * values, 0).sum()


def advance(settings: Settings, length: int, data: Data, chains: list[Chain], first: Array) -> Any:
    """Make so many rounds in each of the chains."""
    X, (least, most) = data.rows.X, _CUTTING_ROWS
    size, n_used = min(max(least, len(X) // 3), most), (data.rows.weight > 0).sum(dtype="i4")

    def one_round(chain: Chain, turn: Array) -> Chain:
        seed, sample = data.seed.fold(chain.number).fold(turn), None
        weight = jnp.where(data.chain == chain.number, 0, data.rows.weight)
        if size < len(X):
            among = jnp.maximum(n_used, size)
            sample = len(X) - 1 - lax.rem(seed.fold(2).below(among) + iota(size), among)
        state = chain.scores, chain.gains, data.model.warp.inverse > 0, sample
        tree, leaves, gains = boost(
            settings.loss, settings.depth, seed, X, data.labels, weight, *state
        )
        rate = data.rate * jnp.minimum(_FIRST_PACE + turn.astype("f4") / _PACE_ROUNDS, _LAST_PACE)
        tree = tree._replace(values=jnp.minimum(rate, 1) * tree.values)
        scores = chain.scores + take(tree.values, leaves)
        return Chain(
            chain.number,
            scores,
            chain.gains + gains,
            jax.tree.map(lambda own, new: put(own, turn, new), chain.trees, tree),
            put(chain.losses, turn + 1, _loss(settings.loss, data, scores, chain.number)),
        )

    def rounds(chain: Chain) -> Chain:
        return lax.scan(lambda c, turn: (one_round(c, turn), None), chain, first + iota(length))[0]

    if len(chains) == 1:
        return [rounds(chains[0])]
    found = jax.vmap(rounds)(stack_pytrees(chains))
    return [jax.tree.map(lambda a, i=i: a[i], found) for i in range(len(chains))]


def rounds_to_keep(losses: list[Array], chain: Array) -> tuple[Array, Array]:
    """Also say whether more rounds could change that, which is looked at after each slice."""
    pooled, turn = jnp.nan_to_num(sum(losses), nan=jnp.inf, posinf=jnp.inf), iota(len(losses[0]))
    best = lax.cummax(jnp.where(pooled < jnp.roll(lax.cummin(pooled), 1), turn, 0))
    wanted = jnp.ceil(_LONGER * best.astype("f4")).astype("i4")
    wanted = jnp.where((chain >= 0).sum() < _LEAST_JUDGED, _BLIND_ROUNDS, wanted)
    ends = (turn % SLICE == 0) & (turn >= wanted + _PATIENCE) | (turn == len(turn) - 1)
    end = ends.argmax().astype("i4")
    return jnp.minimum(wanted[end], end), end


def finish(settings: Settings, data: Data, chains: list[Chain]) -> Any:
    """Return the model, and its answers for the given rows: NaN unless a chain left them out."""
    n_rounds, _ = rounds_to_keep([chain.losses for chain in chains], data.chain)
    trees, rows, model = stack_pytrees([chain.trees for chain in chains]), data.rows, data.model
    kept = iota(settings.n_rounds) < n_rounds
    trees = jax.tree.map(lambda a: jnp.where(along_axis(kept, a, 1), a, 0), trees)
    trees = trees._replace(values=trees.values * data.unit)

    tail = len(rows.X) // 3 + 1
    own = lax.map(lambda own: summed(own, n_rounds, rows.X[-tail:]), trees)
    own = take(own, jnp.maximum(data.chain[-tail:], 0), iota(tail))
    scores = jnp.pad(own, ((len(rows.X) - tail, 0), (0, 0))) + model.base[None]
    scores += (data.labels.offset * data.unit)[:, None]
    counted, misses = (data.chain >= 0) & (iota(len(scores)) >= len(scores) - tail), model.misses
    if settings.loss.name == "own" and not settings.loss.n_classes:
        # A fit draws its own rows closer, which would pull a quantile towards the median.
        rest = data.labels._replace(offset=scores[:, 0]), jnp.where(counted, rows.weight, 0)
        shift = jnp.where(counted.sum() < _LEAST_JUDGED, 0, settings.loss.start(*rest))
        scores, model = scores + shift[None], replace(model, base=model.base + shift)
    mean, spread = linked(model.link, settings.loss.n_classes, scores)
    if mean is not None:
        # With no row left out, the labels' own spread stands in.
        usual = data.unit if model.link == "identity" else jnp.float32(1)
        misses = Misses.of(rows.y - mean, spread * usual, counted, misses.floor)
        misses = misses._replace(scale=misses.scale * usual)
        spread *= misses.scale
    held_out = jax.tree.map(
        lambda a: jnp.where(along_axis(counted, a, 0), a, jnp.nan), (mean, spread)
    )

    trees = trees._replace(values=trees.values / len(chains))
    trees = jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(-1, *a.shape[2:]), trees)
    counts = {"n_rounds": n_rounds, "n_trees": n_rounds * len(chains)}
    gains = sum(chain.gains for chain in chains)
    model = replace(model, trees=trees, gains=gains, misses=misses, **counts)  # type: ignore[arg-type]
    return model, jax.tree.map(rows.in_given_order, held_out)
