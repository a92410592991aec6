"""Estimates for an NVIDIA T4, with no GPU at hand. They are not measurements.

XLA's GPU compiler builds each call for a described T4, which gives the kernels and bytes of every
loop. A CPU runs the same call in the accelerator layout, which gives the passes of those loops.
It needs the `cuda12` extra. With no --data, a made-up table stands in for GL85.
"""

import collections
import contextlib
import os
import re
import time
import traceback
import zlib
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import common
import hlo
import jax
import numpy as np
from jax import lax
from jax.experimental import topologies
from sklearn.datasets import make_friedman1

import jaxrtp
from jaxrtp._runtime import programs

LAUNCH_SECONDS, ROUND_TRIP_SECONDS, BYTES_A_SECOND = 5e-6, 20e-6, 320e9
TRANSFER_BYTES_A_SECOND, OPERATIONS_A_SECOND = 6e9, 2e12
MEMORY = 7.5e9
TWO = jaxrtp.Categorical(2)


def wide_table(folder: Path | None) -> tuple[np.ndarray, ...]:
    """Return GL85's components, labels and weights; with no folder, made-up ones like them."""
    if folder is None:
        X = np.random.default_rng(0).normal(size=(85, 84))
        return X, X[:, :4].sum(1) + X[:, -1] > 1, 1 / np.arange(1, 85)
    X, y = common.load("gl85", folder)
    pca = jaxrtp.fit_pca(X)
    return pca.transform(X), y, pca.weights


def workloads(options: Namespace) -> dict[str, tuple[Callable[..., Any], tuple[Any, ...]]]:
    (X, y, weights), masks = wide_table(options.data), jaxrtp.random_splits(85, 200)
    X, y, weights = np.float32(X), np.int32(y), np.float32(weights)
    cube = jaxrtp.datasets.mondrian_cube(60_000)

    def wurtf(X: Any, y: Any, weights: Any, **where: Any) -> Any:
        model = {"likelihood": TWO, "measure": jaxrtp.Uniform(weights), **where}
        if len(X) < 85:
            return jaxrtp.fit(common.KEY, X, y, **model)
        with mock.patch.dict(os.environ, JAXRTP_LAYOUT="accelerator"):
            return jaxrtp.evaluate_splits(common.KEY, X, y, masks, **model).accuracy

    def layerwise(X: Any, y: Any, **where: Any) -> Any:
        return jaxrtp.fit(common.KEY, X, y, likelihood=TWO, sampler=jaxrtp.Layerwise(), **where)

    def default(X: Any, y: Any, **where: Any) -> Any:
        likelihood = TWO if y.dtype == np.int32 else jaxrtp.Gaussian()
        model = {"likelihood": likelihood, **jaxrtp.table_options(*X.shape), **where}
        with mock.patch.dict(os.environ, JAXRTP_LAYOUT="accelerator"):
            return jaxrtp.predict(jaxrtp.fit(common.KEY, X, y, **model), X[:4000])

    def other(name: str, n_splits: int) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        masks = jaxrtp.random_splits(5000, n_splits)

        def call(X: Any, y: Any, **where: Any) -> Any:
            model = {"likelihood": jaxrtp.Gaussian(), "model": name, **where}
            with mock.patch.dict(os.environ, JAXRTP_LAYOUT="accelerator"):
                return jaxrtp.evaluate_splits(common.KEY, X, y, masks, **model).r2

        return call, (np.float32(rows[:5000]), np.float32(numbers[:5000]))

    rows, numbers = make_friedman1(10_000, noise=1.0, random_state=0)
    return {
        "one split": (wurtf, (X[masks[0]], y[masks[0]], weights)),
        "200 splits": (wurtf, (X, y, weights)),
        "60,000 rows": (layerwise, (np.float32(cube[0]), np.int32(cube[1]))),
        "default, classes": (default, (np.float32(cube[0]), np.int32(cube[1]))),
        "default, numbers": (default, (np.float32(rows), np.float32(numbers))),
        "limit": other("limit", 1),
        "bart": other("bart", 1),
        "additive": other("additive", 1),
        "additive, 50 times": (*other("additive", 50), other("additive", 1)[0]),
        "blend": other("blend", 1),
        "blend, 50 times": (*other("blend", 50), other("blend", 1)[0]),
    }


@contextlib.contextmanager
def named_loops(passes: collections.Counter[str] | None) -> Iterator[None]:
    """Name each loop and branch after its body, and count its passes if there is a counter."""

    def naming(control: Callable[..., Any], place: int) -> Callable[..., Any]:
        def named(*arguments: Any, **settings: Any) -> Any:
            body = arguments[place]
            name = getattr(body, "func", body).__qualname__.replace(".<locals>", "")
            name = name.replace(".", "_").replace("<lambda>", "loop").strip("_")
            # One loop may serve several callers.
            callers = [f.name for f in traceback.extract_stack() if "/jaxrtp/_" in f.filename]
            name += f"_{zlib.crc32(str(callers).encode()) % 1000}"

            if passes is not None:
                passes[name] += 0

            def counted(*inputs: Any) -> Any:
                if passes is not None:
                    jax.debug.callback(lambda: passes.update([name]))
                return body(*inputs)

            with jax.named_scope(f"counted_{name}"):
                return control(*arguments[:place], counted, *arguments[place + 1 :], **settings)

        return named

    places = {"while_loop": 1, "fori_loop": 2, "cond": 1}
    jax.clear_caches()
    with mock.patch.multiple(lax, **{n: naming(getattr(lax, n), i) for n, i in places.items()}):
        yield


def cpu_seconds() -> float:
    """Return the time used by this process and by its children, such as the assembler."""
    return sum(os.times()[:4])


def estimate(function: Callable[..., Any], arrays: tuple[Any, ...], like: Any = None) -> Any:
    """Count a call's kernels and bytes on a T4, and estimate its time.

    For a call of many splits, `like` is that of one split, which runs in its place. Each chunk of
    splits is taken to make as many passes as that one.
    """
    passes: collections.Counter[str] = collections.Counter()
    with named_loops(passes), mock.patch.dict(os.environ, JAXRTP_LAYOUT="accelerator"):
        jax.block_until_ready(jax.jit(lambda *a: (like or function)(*a, memory=MEMORY))(*arrays))
        jax.effects_barrier()

    described = Path(__file__).with_name("t4.txtpb").read_text()
    t4 = topologies.get_topology_desc("t4", "cuda", target_config=described, topology="1x1x1")
    place = jax.NamedSharding(jax.sharding.Mesh(np.array(t4.devices), "t4"), jax.P())
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place) for a in arrays]
    with named_loops(None), mock.patch.object(lax, "map", wraps=lax.map) as maps:
        began = cpu_seconds()
        call = jax.jit(lambda *a: function(*a, memory=MEMORY, devices=list(t4.devices)))
        traced = call.trace(*types)
        lowered = traced.lower()
        compiled = lowered.compile(programs.GPU_OPTIONS)
        compiling = cpu_seconds() - began

    n_chunks = len(maps.call_args_list[0].args[1]) if like else 1  # the outermost map's length
    all_passes = {loop: n_chunks * count for loop, count in passes.items()}
    regions = hlo.Program(compiled.as_text()).regions(all_passes.get)
    for r in regions:
        each = f"{r.kernels} kernels and {r.written / 1e6:,.1f} MB"
        print(
            f"{'  ' * r.depth}{r.name}: {r.passes:,.0f} x {each}{', asks the host' * r.asks_host}"
        )
    launches = sum(r.passes * r.kernels for r in regions)
    written = sum(r.passes * r.written for r in regions)
    trips = sum(r.passes for r in regions if r.asks_host)
    # What a kernel writes, another reads.
    seconds = launches * LAUNCH_SECONDS + trips * ROUND_TRIP_SECONDS + 2 * written / BYTES_A_SECOND
    operations = hlo.arithmetic(traced.jaxpr)
    seconds += operations / OPERATIONS_A_SECOND
    return {
        "launches": launches,
        "GB written": written / 1e9,
        "G operations": operations / 1e9,
        "round trips": trips,
        "scratch MB": compiled.memory_analysis().temp_size_in_bytes / 1e6,
        "estimated s": seconds,
        "compile CPU s": compiling,
        "nested asks": max((r.depth for r in regions if r.asks_host), default=0),
        "inexact products": len(re.findall(r"dot_general (?!.*HIGHEST)", lowered.as_text())),
        "callbacks": compiled.as_text().count("python_gpu_callback"),
    }


def on_the_host(function: Callable[..., Any], arrays: tuple[Any, ...]) -> dict[str, float]:
    """Time a warm eager call, less its programs, and count the bytes that it sends and fetches."""
    spans, moved = [], []
    run, put, get = programs.Program.__call__, jax.device_put, jax.device_get

    def timed(*arguments: Any) -> Any:
        began = time.perf_counter()
        result = jax.block_until_ready(run(*arguments))
        spans.append((began, time.perf_counter()))
        return result

    def counting(move: Callable[..., Any], kind: type) -> Callable[..., Any]:
        def counted(tree: Any, *rest: Any) -> Any:
            moved.extend(a.nbytes for a in jax.tree.leaves(tree) if isinstance(a, kind))
            return move(tree, *rest)

        return counted

    moves = {"device_put": counting(put, np.ndarray), "device_get": counting(get, jax.Array)}
    with mock.patch.dict(os.environ, JAXRTP_LAYOUT="accelerator"):
        function(*arrays, memory=MEMORY)
        with (
            mock.patch.object(programs.Program, "__call__", timed),
            mock.patch.multiple(jax, **moves),
        ):
            whole = common.seconds(lambda: function(*arrays, memory=MEMORY))
    latest = 0.0
    for began, ended in sorted(spans):
        whole, latest = whole - max(0, ended - max(began, latest)), max(latest, ended)
    return {"host s": whole, "transfers s": sum(moved) / TRANSFER_BYTES_A_SECOND}


def t4(options: Namespace) -> None:
    """The whole of each call, as counts and an estimated time."""
    works = {n: w for n, w in workloads(options).items() if re.search(options.only, n)}
    common.show(
        {
            name: estimate(*work) | ({} if work[2:] else on_the_host(*work))
            for name, work in works.items()
        },
        3,
    )


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    common.main(__doc__, t4, only={"default": "", "help": "a pattern for the calls' names"})
