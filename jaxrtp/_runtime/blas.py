"""Keeping the threads of the linear algebra library from fighting with our own."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  jaxlib calls its LAPACK, which must be loaded to be found
import threadpoolctl

_lock, _n_users, _limits = threading.Lock(), 0, contextlib.ExitStack()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Give BLAS one thread, until the last of the fits that overlap in time has ended."""
    global _n_users
    with _lock:
        if _n_users == 0:
            _limits.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _n_users += 1
    try:
        yield
    finally:
        with _lock:
            _n_users -= 1
            if _n_users == 0:
                _limits.close()
