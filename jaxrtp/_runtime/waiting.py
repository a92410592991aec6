"""Work on threads, while the caller's thread stays free for Ctrl-C and a progress display."""

import contextlib
import contextvars
import importlib
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, TypeVar

from jaxrtp._runtime.warning_filters import filtering_warnings

if TYPE_CHECKING:
    from tqdm.auto import tqdm

Result = TypeVar("Result")

QUIET_SECONDS = 2.0
"""Shorter work shows no bar."""

_POLL_SECONDS = 0.2
"""The bar is redrawn, and Ctrl-C noticed, at this interval."""

_WORKER = "jaxrtp"
"""The names of the package's threads begin with this."""


class _Display:
    """A bar that appears when something compiles, or once the work has lasted a while."""

    def __init__(self, label: str) -> None:
        self.label, self.began = label, time.monotonic()
        self.compiling: set[object] = set()
        self.bar: tqdm | None = None

    def show(self, done: int = 0, total: int = 1) -> None:
        """Draw the bar, if its time has come."""
        text = "Compiling" if self.compiling else self.label
        if self.bar is None and (self.compiling or time.monotonic() - self.began > QUIET_SECONDS):
            with filtering_warnings():  # without widgets it is a text bar
                bar_class = importlib.import_module("tqdm.auto").tqdm
                self.bar = bar_class(desc=text, total=total, unit="chunk", leave=False)
        if self.bar is not None:
            self.bar.total = total
            self.bar.update(done - self.bar.n)
            self.bar.set_description(text)


_display: contextvars.ContextVar[_Display | None] = contextvars.ContextVar("display", default=None)


@contextlib.contextmanager
def progress_bar(label: str, is_enabled: bool) -> Iterator[None]:
    """Show the progress of the work within, on a terminal or in a notebook."""
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    is_worker = threading.current_thread().name.startswith(_WORKER)  # whose caller has the bar
    display = _Display(label) if is_enabled and is_watched and not is_worker else None
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
        if display is not None and display.bar is not None:
            display.bar.close()


def announce_compiling() -> Callable[[], None]:
    """Return what to call, from any thread, when the compiling is over."""
    display, ticket = _display.get(), object()
    if display is None:
        return lambda: None
    display.compiling.add(ticket)
    display.show()
    return lambda: display.compiling.discard(ticket)


def in_threads(
    work: Callable[..., Result],
    items: Sequence[object],
    threads: int,
    stage: tuple[int, int] = (0, 1),
) -> list[Result]:
    """Return `work(item, stop)` for each item. `stage` says which of so many like calls this is.

    An interrupt sets `stop` and is raised at once: compiled code cannot be interrupted, so it
    is left to end its slice in the background.
    """
    stop, pool, display = threading.Event(), ThreadPoolExecutor(threads, _WORKER), _display.get()
    try:
        futures = [pool.submit(work, item, stop) for item in items]
        pending = set(futures)
        while pending:
            done, pending = wait(pending, _POLL_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
            if display is not None and (pending or stage[1] > 1):
                display.show((stage[0] + 1) * len(futures) - len(pending), stage[1] * len(futures))
        return [future.result() for future in futures]
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def in_background(work: Callable[..., Result], *arguments: object) -> Future[Result]:
    """Start `work(*arguments)` in a thread of its own."""
    pool = ThreadPoolExecutor(1, _WORKER)
    future = pool.submit(work, *arguments)
    pool.shutdown(wait=False)
    return future
