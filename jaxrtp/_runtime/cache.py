"""Compiled programs on disk.

JAX's own cache finds a program by its lowered text, so each new process still traces it. This one
finds it by jaxrtp's source and the shapes of the arguments, and skips that too.

Loading a program runs its code. So a folder or a file that another user could have written is
never read.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import stat
import tempfile
import types
from collections.abc import Callable, Hashable
from pathlib import Path

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jaxrtp._numerics.types import Device
from jaxrtp._runtime.source import SOURCE, source_digest
from jaxrtp._runtime.warning_filters import warn_caller

_folder: Path | None = None
"""None means the default folder."""

_is_enabled: bool | None = None
"""None leaves it to the environment."""

_TRACING_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_threefry_partitionable")
"""The settings of JAX that can change a program."""

_PLAIN_TYPES = type(None), bool, int, float, str, tuple, list, dict

_DIGEST_BYTES = 32
MAX_BYTES = 2**29
"""Beyond this, the programs that have gone longest unused are deleted."""


def cache_folder() -> Path:
    """Return the folder for compiled programs and downloads, or else raise an OSError."""
    with contextlib.suppress(RuntimeError):  # of a user with no home
        named = os.environ.get("JAXRTP_CACHE")
        return Path(named or platformdirs.user_cache_dir("jaxrtp")).expanduser()
    raise FileNotFoundError("There is no home folder for jaxrtp's cache: set JAXRTP_CACHE.")


def enable_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Choose the folder for compiled programs, or keep them again after `disable_cache`.

    By default jaxrtp keeps up to 512 MiB of programs on disk, so that later processes start at
    once. That changes no JAX setting. A damaged, full or read-only folder costs time, and nothing
    else. The files hold code, so a folder that others can write to is not used.

    Args:
        folder: None means `compiled` in `JAXRTP_CACHE`, or else in the user's cache folder.

    Example:
        >>> import jaxrtp, tempfile
        >>> jaxrtp.enable_cache(tempfile.mkdtemp())
    """
    global _folder, _is_enabled
    _folder = None if folder is None else Path(os.path.expanduser(folder)).absolute()
    _is_enabled = True
    with contextlib.suppress(OSError):
        if not _is_private(_programs_folder().stat()):
            warn_caller(
                f"Other users can write to {_programs_folder()}, so no programs are kept there. "
                "Choose a folder of your own, or run `chmod go-w` on this one."
            )


def disable_cache() -> None:
    """Stop reading and writing compiled programs on disk, in this process.

    The environment variable `JAXRTP_NO_CACHE=1` does the same, for child processes too.

    Example:
        >>> import jaxrtp
        >>> jaxrtp.disable_cache()
    """
    global _is_enabled
    _is_enabled = False


def _programs_folder() -> Path:
    return _folder or cache_folder() / "compiled"


def _is_in_use() -> bool:
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return False  # what JAX's own cache has loaded cannot be written out again
    if _is_enabled is None:
        return os.environ.get("JAXRTP_NO_CACHE", "") in ("", "0")
    return _is_enabled


def _is_private(status: os.stat_result) -> bool:
    """Say whether only this user can write to a file or a folder."""
    if not hasattr(os, "geteuid"):  # Windows keeps its permissions elsewhere
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _environment() -> str:
    """Describe all that a program depends on besides its arguments and its device."""
    processor = platform.machine()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = jax.__version__, jax.lib.__version__, platform.python_version()
    variables = os.environ.get("XLA_FLAGS"), os.environ.get("JAXRTP_LAYOUT")
    return repr((SOURCE, processor, versions, variables))


def _is_ours(part: object) -> bool:
    """Say whether something is plain data or jaxrtp's own code, and so is all that it holds."""
    if isinstance(part, jax.tree_util.PyTreeDef):
        kind, static = part.node_data() or (tuple, None)
        return _is_ours((kind, static, *part.children()))
    if isinstance(part, type):
        return part in _PLAIN_TYPES or _is_in_package(part)
    if isinstance(part, types.FunctionType):
        return _is_in_package(part) and part.__closure__ is None
    if isinstance(part, np.dtype | np.number | jax.Device):
        return True
    held = tuple(part) if isinstance(part, tuple | list) else ()
    held += tuple(getattr(part, "__dict__", {}).values())
    return type(part) is not dict and _is_ours(type(part)) and all(map(_is_ours, held))


def _is_in_package(code: type | types.FunctionType) -> bool:
    return code.__module__.partition(".")[0] == "jaxrtp"


def entry_for(
    function: Callable[..., object], identity: tuple[Hashable, ...], devices: list[Device]
) -> Path | None:
    """Return the file of a program, or None if it is not to be kept."""
    if not _is_in_use() or len(devices) > 1 or not _is_ours((function, identity)):
        return None
    if source_digest() != SOURCE:  # after an upgrade, this process may hold modules of both
        return None
    device = devices[0].id, devices[0].device_kind, devices[0].client.platform_version
    settings = [getattr(jax.config, name, None) for name in _TRACING_SETTINGS]
    text = repr((_environment(), settings, function.__module__, function, identity, device))
    if re.search("<locals>|<lambda>| object at 0x", text):  # its text does not say what it holds
        return None
    name = hashlib.sha256(re.sub(r" at 0x\w+", "", text).encode()).hexdigest()
    with contextlib.suppress(OSError):
        return _programs_folder() / name
    return None


def read(path: Path, devices: list[Device]) -> jax.stages.Compiled | None:
    """Load a program, or return None if its file is absent, damaged or not this user's alone."""
    try:
        with path.open("rb") as file:
            if not (_is_private(path.parent.stat()) and _is_private(os.fstat(file.fileno()))):
                return None
            data = file.read()
        if _checksum(path, data[_DIGEST_BYTES:]) != data[:_DIGEST_BYTES]:
            return None
        executable, in_tree, out_tree = pickle.loads(data[_DIGEST_BYTES:])
        with contextlib.suppress(OSError):
            path.touch()
        _set_up_lapack()
        return serialize_executable.deserialize_and_load(
            executable, in_tree, out_tree, devices[0].client, devices
        )
    except Exception:  # whatever is wrong with it, compiling is the remedy
        return None


@functools.cache
def _set_up_lapack() -> None:
    """Have jaxlib find LAPACK, which it does only when it lowers a call (JAX issue 28908).

    A program from disk was never lowered in this process, and would call a null pointer.
    """
    matrix = jax.ShapeDtypeStruct((1, 1), "float32")
    jax.jit(jax.lax.linalg.cholesky).trace(matrix).lower(lowering_platforms=("cpu",))


def write(path: Path, compiled: jax.stages.Compiled) -> None:
    """Store a program atomically. A failure is ignored."""
    with contextlib.suppress(Exception):
        path.parent.mkdir(stat.S_IRWXU, parents=True, exist_ok=True)
        if not _is_private(path.parent.stat()):
            return
        data = pickle.dumps(serialize_executable.serialize(compiled))
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.touch(stat.S_IRUSR | stat.S_IWUSR)
            draft.write_bytes(_checksum(path, data) + data)
            draft.replace(path)
        _prune(path.parent)


def _prune(folder: Path) -> None:
    """Delete the programs that have gone longest unused, and no other file of the folder."""
    ours = (path for path in folder.iterdir() if re.fullmatch("[0-9a-f]{64}", path.name))
    total = 0
    for path in sorted(ours, key=lambda path: -path.stat().st_mtime):
        if (total := total + path.stat().st_size) > MAX_BYTES:
            path.unlink()


def _checksum(path: Path, data: bytes) -> bytes:
    """Return a digest that ties a file's contents to its name."""
    return hashlib.sha256(path.name.encode() + data).digest()
