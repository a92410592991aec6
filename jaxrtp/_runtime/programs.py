"""Compiling jaxrtp's own programs: in the background, with their own options, and only once.

`jax.jit` would keep every program for good, and each holds hundreds of memory maps, of which a
process may have only so many. Here the least recently used are let go.
"""

import collections
import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxrtp._numerics.backend import is_traced, on_host, to_32_bits
from jaxrtp._numerics.types import Device, PyTree, PyTreeT
from jaxrtp._runtime import cache
from jaxrtp._runtime.waiting import announce_compiling, in_background, in_threads

MAX_PROGRAMS = 48

_CPU_OPTIONS = {
    # The older code generator, at this level, compiles in 60% of the time, and is a little slower.
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 2,
    # Each core has a block of its own, so a kernel gains nothing from more threads.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # The library of kernels is good at products, and slower than XLA at our small reductions.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_THOROUGH = {"xla_cpu_use_fusion_emitters": True}

_NO_MESH = jax.sharding.Mesh(np.empty((), object), ())

_programs: collections.OrderedDict[Any, "Program"] = collections.OrderedDict()
_unknown_options: set[str] = set()
_lock = threading.RLock()


@contextlib.contextmanager
def _on_its_own() -> Iterator[None]:
    """Set aside the caller's mesh, and the check for NaN, which marks what is absent here."""
    meshed = not jax.sharding.get_abstract_mesh().empty
    with jax.debug_nans(False), jax.set_mesh(_NO_MESH) if meshed else contextlib.nullcontext():
        yield


class Program:
    """A function compiled for given types. A call waits until it is ready."""

    def __init__(self, ready: Future[Any], results: Any) -> None:
        self._ready = ready
        self.results = results  # their shapes and types

    def __call__(self, *arguments: Any) -> Any:
        with _on_its_own():
            return self._ready.result()(*arguments)

    def failed(self) -> bool:
        return self._ready.done() and self._ready.exception() is not None


def abstract_arrays(tree: Any, sharding: Any) -> Any:
    """Return the types that arrays will have once they are put on devices."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), tree)


@functools.cache
def sharding_on(device: Any) -> Any:
    return jax.device_put(False, device).sharding


def program(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    *types: Any,
    fast_compile: bool = True,
    **how: Any,
) -> Any:
    """Return `function(*static, *arguments)` as a `Program`. `how` is passed to `jax.jit`.

    Unless it is `fast_compile`, it compiles for longer to run faster.
    """
    leaves, structure = jax.tree.flatten(types)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = function, static, fast_compile, structure, shapes, tuple(leaf.sharding for leaf in leaves)
    with _lock:
        if key not in _programs or _programs[key].failed():
            devices = list(leaves[0].sharding.device_set)
            entry = cache.entry_for(
                function.__qualname__, (static, fast_compile, structure, shapes), devices
            )
            bound: Any = functools.partial(function, *static)
            options = (
                _CPU_OPTIONS | ({} if fast_compile else _THOROUGH)
                if devices[0].platform == "cpu"
                else {}
            )
            bound.__name__ = function.__name__
            _programs[key] = _build(bound, types, how, options, devices, entry)
            while len(_programs) > MAX_PROGRAMS:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        return _programs[key]


def forget_programs() -> None:
    with _lock:
        _programs.clear()


def _build(
    function: Any, types: Any, how: Any, options: Any, devices: list[Any], entry: Any
) -> Program:
    if loaded := entry and cache.read(entry, devices):
        ready: Future[Any] = Future()
        ready.set_result(loaded)
        return Program(ready, loaded.out_info)
    finished = announce_compiling()
    collecting = gc.isenabled()
    gc.disable()  # tracing makes many objects and little garbage
    try:
        with _on_its_own():
            lowered = jax.jit(function, **how).lower(*types)
    finally:
        if collecting:
            gc.enable()

    def build() -> Any:
        try:
            compiled = _compile(lowered, options)
        finally:
            finished()
        if entry:
            cache.write(entry, compiled)
        return compiled

    return Program(in_background(build), lowered.out_info)


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """Drop the options that this version of XLA does not know, for good."""
    while True:
        known = {name: value for name, value in options.items() if name not in _unknown_options}
        try:
            return lowered.compile(known)
        except jax.errors.JaxRuntimeError as error:
            if not (unknown := [name for name in known if name in str(error)]):
                raise
            _unknown_options.add(unknown[0])


def run_where_stored(
    function: Callable[..., PyTreeT],
    static: tuple[Hashable, ...],
    device: Device | None,
    *arrays: PyTree,
) -> PyTreeT:
    """Do small work where its arrays are: in NumPy, in the caller's trace, or on the device."""
    if on_host(arrays):
        return jax.tree.map(to_32_bits, function(*static, *arrays))
    return run_on_device(function, static, device, *arrays)


def run_on_device(
    function: Callable[..., PyTreeT],
    static: tuple[Hashable, ...],
    device: Device | None,
    *arrays: PyTree,
    fast_compile: bool = True,
) -> PyTreeT:
    """Call `function(*static, *arrays)` as a compiled program, or with no device in the trace."""
    if device is None or is_traced(arrays):
        return _jitted(function, len(static))(*static, *arrays)
    arrays, sharding = jax.device_put(arrays, device), sharding_on(device)
    types = abstract_arrays(arrays, sharding)
    return program(function, static, *types, fast_compile=fast_compile, out_shardings=sharding)(
        *arrays
    )


def run_interruptibly(
    function: Callable[..., PyTreeT],
    static: tuple[Hashable, ...],
    device: Device | None,
    *arrays: PyTree,
    fast_compile: bool = True,
) -> PyTreeT:
    """Run a long program to its end in another thread, so that Ctrl-C can leave it."""

    def run(*_: object) -> PyTreeT:
        results = run_on_device(function, static, device, *arrays, fast_compile=fast_compile)
        return results if device is None else jax.block_until_ready(results)

    return run() if device is None else in_threads(run, [None], 1)[0]


@functools.cache
def _jitted(function: Callable[..., PyTreeT], n_static: int) -> Callable[..., PyTreeT]:
    """Return the function as a caller's trace takes it, so that it is traced once for a shape."""
    return jax.jit(function, static_argnums=range(n_static))
