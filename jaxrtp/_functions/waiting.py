"""Work on threads, while the caller's thread stays free for Ctrl-C and a progress bar."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, TypeVar

Result = TypeVar("Result")

QUIET_SECONDS = 2.0


def in_threads(
    work: Callable[[Any, threading.Event], Result],
    items: Sequence[Any],
    threads: int,
    label: str | None = None,
) -> list[Result]:
    """Return `work(item, stop)` for each item. A label asks for a bar, if the work is long.

    An interrupt sets `stop` and is raised at once: compiled code cannot be interrupted, so it
    is left to end its slice in the background.
    """
    stop, pool = threading.Event(), ThreadPoolExecutor(threads, "jaxrtp")
    began, bar = time.monotonic(), None
    try:
        futures = [pool.submit(work, item, stop) for item in items]
        pending = set(futures)
        while pending:
            done, pending = wait(pending, 0.2, FIRST_EXCEPTION)
            for future in done:
                future.result()
            if label and bar is None and pending and time.monotonic() - began > QUIET_SECONDS:
                bar = _bar(label, len(futures), len(futures) - len(pending))
            elif bar is not None:
                bar.update(len(done))
                bar.refresh()
        return [future.result() for future in futures]
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
        if bar is not None:
            bar.close()


def _bar(label: str, total: int, done: int) -> Any:
    with warnings.catch_warnings(action="ignore"):  # a notebook without widgets gets a text bar
        from tqdm.auto import tqdm

    silent = False if "ipykernel" in sys.modules else None  # None: unless on a terminal
    return tqdm(desc=label, total=total, initial=done, unit="chunk", leave=False, disable=silent)
