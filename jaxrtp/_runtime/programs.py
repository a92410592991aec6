"""Compiling jaxrtp's own programs: in the background, with their own options, and only once.

`jax.jit` would keep every program for good, and each holds hundreds of memory maps, of which a
process may have only so many. Here the least recently used are let go.
"""

import collections
import contextlib
import enum
import functools
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Sharding

from jaxrtp._numerics.backend import is_traced, on_host, to_32_bits
from jaxrtp._numerics.types import Device, PyTree, PyTreeT
from jaxrtp._runtime import cache
from jaxrtp._runtime.devices import n_cores
from jaxrtp._runtime.waiting import announce_compiling, in_background, in_threads

MAX_PROGRAMS = 48
"""So many compiled programs are kept in memory."""

_CPU_OPTIONS: dict[str, str | int] = {
    # Each core has a block of its own, so a kernel gains nothing from more threads.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # The library of kernels is good at products, and slower than XLA at our small reductions.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # A CPU that has the wider registers runs the loops about a tenth faster with them.
    "xla_cpu_prefer_vector_width": 512,
}


GPU_OPTIONS: dict[str, str | int] = {
    # Timing rival kernels takes up to half of the compiling, and its winner may round otherwise in
    # the next process. The products here are few and small, and cuBLAS has them ready.
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_triton_gemm": False,
}


class Effort(enum.Enum):
    """How hard the compiler works for a CPU: LLVM's level, and whether XLA's newer emitters run."""

    LOW = 0, False
    """It compiles in a third of the usual time. Products and factorisations are as fast as ever,
    and other arithmetic takes several times as long."""
    USUAL = 2, False
    HIGH = 2, True
    """It compiles for about 1.6 times as long, and some loops run faster."""

    @property
    def cpu_options(self) -> dict[str, str | int]:
        """The compiler's options. JAX's own setting for quick compiling outranks the effort."""
        level, new_emitters = self.value
        with contextlib.suppress(AttributeError):  # should a later JAX drop it
            if jax.config.read("jax_disable_most_optimizations"):
                level, new_emitters = Effort.LOW.value
        chosen = {
            "xla_backend_optimization_level": level,
            "xla_cpu_use_fusion_emitters": new_emitters,
        }
        return _CPU_OPTIONS | chosen


_NO_MESH = jax.sharding.Mesh(np.empty((), object), ())

_programs: collections.OrderedDict[Hashable, "Program"] = collections.OrderedDict()
_unknown_options: set[str] = set()
_lock = threading.RLock()


@contextlib.contextmanager
def _isolated() -> Iterator[None]:
    """Set aside the caller's mesh, and the check for NaN, which marks what is absent here."""
    meshed = not jax.sharding.get_abstract_mesh().empty
    with jax.debug_nans(False), jax.set_mesh(_NO_MESH) if meshed else contextlib.nullcontext():
        yield


class Program:
    """A function compiled for given types. A call waits until it is ready."""

    def __init__(self, ready: Future[jax.stages.Compiled], results: PyTree) -> None:
        self._ready = ready
        self.results = results  # their shapes and types

    def __call__(self, *arguments: PyTree) -> PyTree:
        with _isolated():
            return self._ready.result()(*arguments)

    def failed(self) -> bool:
        """Say whether compiling has ended in an error."""
        return self._ready.done() and self._ready.exception() is not None


def abstract_arrays(tree: PyTree, sharding: Sharding) -> PyTree:
    """Return the types that arrays will have once they are put on devices."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), tree)


@functools.cache
def sharding_on(device: Device) -> Sharding:
    """Return the sharding of an array that is wholly on one device."""
    return jax.device_put(False, device).sharding


def program(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    *types: PyTree,
    effort: Effort = Effort.USUAL,
    **jit_options: PyTree,
) -> Program:
    """Compile `function(*static, *arguments)` for arguments of these types, or find it compiled.

    Arrays on a device may stand for their types. `jit_options` go to `jax.jit`.
    """
    leaves, structure = jax.tree.flatten(types)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    devices = list(leaves[0].sharding.device_set)
    platform = devices[0].platform
    options = {"cpu": effort.cpu_options, "gpu": GPU_OPTIONS}.get(platform, {})
    identity = static, tuple(options.items()), structure, shapes
    key = function, identity, tuple(leaf.sharding for leaf in leaves)
    with _lock:
        if key not in _programs or _programs[key].failed():
            entry = cache.entry_for(function, identity, devices)
            bound = functools.partial(function, *static)
            if platform == "cpu":  # XLA's 32 pieces each have a cost, which only a free core repays
                options["xla_cpu_parallel_codegen_split_count"] = min(n_cores(), 32)
            vars(bound)["__name__"] = function.__name__  # for profiles
            types = jax.tree.map(lambda leaf: abstract_arrays(leaf, leaf.sharding), types)
            _programs[key] = _build(bound, types, jit_options, options, devices, entry)
            while len(_programs) > MAX_PROGRAMS:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        return _programs[key]


def forget_programs() -> None:
    """Let go of all the programs in memory."""
    with _lock:
        _programs.clear()


def _build(
    function: Callable[..., PyTree],
    types: PyTree,
    jit_options: dict[str, PyTree],
    options: dict[str, str | int],
    devices: list[Device],
    entry: Path | None,
) -> Program:
    """Load a program from its entry on disk, or else trace it and compile it in the background."""
    if entry and (loaded := cache.read(entry, devices)):
        ready: Future[jax.stages.Compiled] = Future()
        ready.set_result(loaded)
        return Program(ready, loaded.out_info)
    finished = announce_compiling()
    collecting = gc.isenabled()
    gc.disable()  # tracing makes many objects and little garbage
    try:
        with _isolated():
            lowered = jax.jit(function, **jit_options).lower(*types)
    finally:
        if collecting:
            gc.enable()

    def build() -> jax.stages.Compiled:
        try:
            compiled = _compile(lowered, options)
        finally:
            finished()
        if entry:
            cache.write(entry, compiled)
        return compiled

    return Program(in_background(build), lowered.out_info)


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile a program. An option that this version of XLA does not know is dropped for good."""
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


def program_on(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    device: Device,
    *arrays: PyTree,
    effort: Effort = Effort.USUAL,
) -> Program:
    """Begin to compile what `run_on_device` would. Only the arrays' shapes and dtypes are read."""
    sharding = sharding_on(device)
    types = abstract_arrays(arrays, sharding)
    return program(function, static, *types, effort=effort, out_shardings=sharding)


def run_on_device(
    function: Callable[..., PyTreeT],
    static: tuple[Hashable, ...],
    device: Device | None,
    *arrays: PyTree,
    effort: Effort = Effort.USUAL,
) -> PyTreeT:
    """Call `function(*static, *arrays)` as a compiled program, or with no device in the trace."""
    if device is None or is_traced(arrays):
        return _jitted(function, len(static))(*static, *arrays)
    # For one row, putting a model where it already is would take longer than the prediction.
    leaves, structure = jax.tree.flatten(arrays)
    sharding = sharding_on(device)
    absent = {i: a for i, a in enumerate(leaves) if not _is_placed(a, sharding)}
    placed = jax.device_put(absent, device)
    arrays = jax.tree.unflatten(structure, [placed.get(i, leaf) for i, leaf in enumerate(leaves)])
    return program(function, static, *arrays, effort=effort, out_shardings=sharding)(*arrays)


def _is_placed(leaf: PyTree, sharding: Sharding) -> bool:
    return isinstance(leaf, jax.Array) and leaf.committed and leaf.sharding == sharding


def run_interruptibly(
    function: Callable[..., PyTreeT],
    static: tuple[Hashable, ...],
    device: Device | None,
    *arrays: PyTree,
    effort: Effort = Effort.USUAL,
) -> PyTreeT:
    """Run a long program to its end in another thread, so that Ctrl-C can leave it."""

    def run(*_: object) -> PyTreeT:
        results = run_on_device(function, static, device, *arrays, effort=effort)
        return results if device is None else jax.block_until_ready(results)

    return run() if device is None else in_threads(run, [None], 1)[0]


@functools.cache
def _jitted(function: Callable[..., PyTreeT], n_static: int) -> Callable[..., PyTreeT]:
    """Return the function as a caller's trace takes it, so that it is traced once for a shape."""
    return jax.jit(function, static_argnums=range(n_static))
