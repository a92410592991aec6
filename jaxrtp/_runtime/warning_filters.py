"""Giving warnings at the caller's line, and filtering them safely among threads."""

import contextlib
import inspect
import threading
import traceback
import warnings
from collections.abc import Iterator

filters_lock = threading.RLock()
"""Hold it around long calls of pandas too, which saves and restores the filters as it works."""


@contextlib.contextmanager
def filtering_warnings(
    ignore: type[Warning] = Warning, raise_on: type[Warning] | None = None, module: str = ""
) -> Iterator[None]:
    """Ignore one category of warnings within the block, and raise another as an error.

    The filters belong to the whole process. Two threads that overlapped in `catch_warnings` would
    each restore the other's, so they take turns. `module` limits what is ignored to its warnings.
    """
    with filters_lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=ignore, module=module)
        if raise_on is not None:
            warnings.simplefilter("error", raise_on)
        yield


def warn_caller(message: str) -> None:
    """Give a `UserWarning` that points at the line which called jaxrtp, however deep this is."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = [frame.f_globals.get("__name__", "") for frame, _ in frames]
    outermost = max(depth for depth, name in enumerate(modules) if name.startswith("jaxrtp."))
    warnings.warn(message, stacklevel=outermost + 2)
