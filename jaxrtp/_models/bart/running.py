"""Running BART's chains on cores, devices or in a trace, and keeping some of their draws."""

import functools
import threading
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float, Int

from jaxrtp._data.dataset import Dataset
from jaxrtp._data.warp import Warp
from jaxrtp._data.weights import WeightScale
from jaxrtp._models.bart.chain import Chain, ChainData, Draw, first_draw, start_chain, sweep
from jaxrtp._models.bart.convergence import split_diagnostics
from jaxrtp._models.bart.slots import Bounds
from jaxrtp._numerics.arrays import iota, matmul
from jaxrtp._numerics.backend import fetch, on_host
from jaxrtp._numerics.robust import quantiles
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.types import Array, Device, PyTree
from jaxrtp._runtime.devices import default_devices, is_accelerator, n_cores
from jaxrtp._runtime.programs import run_on_device, run_where_stored
from jaxrtp._runtime.waiting import in_threads

N_DRAWS, N_DROPPED = 50, 25
"""A chain is cut into so many runs of sweeps that end in a kept draw, after so many that do not."""

_MONITORED_ROWS = 32
"""The last training rows, in a random order, at whose predictions the chains are compared."""


class Continuation(NamedTuple):
    """What `update` needs to continue the chains."""

    problem: ChainData
    seed: Seed
    thinning: Int[Array, ""]
    weight_scale: WeightScale | None


def run_chains(
    training: Continuation,
    warp: Warp,
    earlier: Draw | None,
    shape: tuple[int, int],
    data: Dataset,
    device: Device | None,
) -> dict[str, PyTree]:
    """Return the fields of a `Bart` that sampling gives. The shape is its chains and its trees.

    The chains go on from their earlier draws, if there are any.
    """
    (n_chains, n_trees), config = shape, (bool(data.n_classes), is_accelerator(device))
    problem = run_on_device(_warped, (config[0], earlier is None), device, warp, training.problem)
    last = jax.tree.map(lambda a: a[:, -1], earlier)

    def start(chains: np.ndarray, device: Device | None) -> Chain:
        draws = jax.tree.map(lambda a: a[chains], last)
        return run_on_device(_start, (n_trees,), device, problem, training.seed, chains, draws)

    if device is None:
        chains = start(np.arange(n_chains, dtype="int32"), None)
        _, kept = lax.scan(
            lambda chains, _: _advance(*config, problem, training.thinning, chains),
            chains,
            length=N_DROPPED + N_DRAWS,
        )
        kept = jax.tree.map(lambda a: a[N_DROPPED:].swapaxes(0, 1), kept)
    else:
        # A CPU's cores take a chain each, and an accelerator all of its share.
        devices = default_devices(data.X)[:n_chains] if config[1] else n_chains * [device]
        shares = np.array_split(np.arange(n_chains, dtype="int32"), len(devices))
        advance = functools.partial(run_on_device, _advance, config)
        jobs = [(d, *jax.device_put((problem, training.thinning), d)) for d in devices]
        kept = _run_staged(advance, jobs, list(map(start, shares, devices)), config[1])

    (draws, monitored), is_used = kept, training.problem.weight[-_MONITORED_ROWS:] > 0
    r_hat, ess = run_where_stored(_medians, (), device, monitored, is_used)
    found = {"box": problem.box, "base": problem.base}
    training = training._replace(
        problem=training.problem._replace(box=problem.box, base=problem.base)
    )
    fields = found | {"draws": draws, "training": training, "r_hat": r_hat, "ess": ess}
    return fetch(fields) if device is not None and on_host(data) else fields


def _run_staged(
    advance: Callable[..., PyTree], jobs: list[tuple], chains: list[Chain], accelerator: bool
) -> PyTree:
    """Advance each job's chains a draw at a time, so that Ctrl-C and the bar get their turn."""

    def run(job: int, stop: threading.Event) -> PyTree:
        chains[job], kept = advance(*jobs[job], chains[job])
        return jax.device_get(kept)

    n_stages, n_threads = N_DROPPED + N_DRAWS, len(jobs) if accelerator else n_cores()
    stages = [in_threads(run, range(len(jobs)), n_threads, (i, n_stages)) for i in range(n_stages)]
    by_job = (
        jax.tree.map(lambda *draws: np.stack(draws, 1), *job)
        for job in zip(*stages[N_DROPPED:], strict=True)
    )
    return jax.tree.map(lambda *parts: np.concatenate(parts), *by_job)


def _warped(has_classes: bool, is_first: bool, warp: Warp, problem: ChainData) -> ChainData:
    """Warp the rows. For a first fit, also find their box, and the classes' first scores."""
    is_used, base = problem.weight > 0, problem.base
    columns = jnp.where(is_used[None], warp(problem.columns.T).T, 0)
    if not is_first:
        return problem._replace(columns=columns)
    inside = jnp.where(is_used[None], columns, columns[:, -1:])
    if has_classes:
        is_class = problem.y[:, None] == iota(max(2, len(base)), 1, 2).astype("float32")
        counts = 0.5 + matmul(problem.weight, is_class.astype("float32"))
        base = ndtri(counts / counts.sum())[-len(base) :]
    return problem._replace(columns=columns, box=Bounds(inside.min(1), inside.max(1)), base=base)


def _start(
    n_trees: int, problem: ChainData, seed: Seed, chains: Int[Array, "chains"], draws: Draw | None
) -> Chain:
    def start(chain: Array, draw: Draw | None) -> Chain:
        for_draw, for_chain = seed.fold(chain + 1).split_into((), ())
        return start_chain(for_chain, problem, draw or first_draw(n_trees, for_draw, problem))

    return jax.vmap(start)(jnp.asarray(chains), draws)


def _advance(
    has_classes: bool,
    accelerator: bool,
    problem: ChainData,
    n_sweeps: Int[Array, ""],
    chains: Chain,
) -> tuple[Chain, tuple[Draw, Float[Array, "chains monitored"]]]:
    """Sweep each chain. Also return its draw, and its predictions at a few rows."""

    def advance(chain: Chain) -> Chain:
        return lax.fori_loop(
            jnp.int32(0), n_sweeps, lambda _, c: sweep(has_classes, problem, c), chain
        )

    chains = jax.vmap(advance)(chains) if accelerator else lax.map(advance, chains)
    scores = chains.scores[:, -_MONITORED_ROWS:]
    if scores.shape[2] > 1:  # then only their differences matter
        scores -= scores.mean(2, keepdims=True)
    return chains, (chains.draw, scores[..., 0] + chains.draw.noise.moments()[0][:, None])


def _medians(
    monitored: Float[Array, "chains draws rows"], is_used: Bool[Array, "rows"]
) -> tuple[Array, Array]:
    r_hat, ess = (
        quantiles(a.astype("float32"), is_used, 0.5) for a in split_diagnostics(monitored)
    )
    return r_hat, ess
