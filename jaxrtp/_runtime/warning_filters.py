"""Changing Python's warning filters for a while, from any thread."""

import contextlib
import threading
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
