"""Work on threads, while the caller's thread stays free for Ctrl-C and a progress display."""

import contextlib
import contextvars
import importlib
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, NamedTuple, TypeVar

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

_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
_BAR_BEFORE_PROGRESS = "{desc} ... {elapsed}"


class _Display:
    """A bar that appears when something compiles, or once the work has lasted a while.

    Any thread may report to it, and only the one that made it draws.
    """

    def __init__(self, label: str) -> None:
        self.label = label
        self.began = time.monotonic()
        self.owner = threading.current_thread()
        self.shares_done = {label: 0.0}  # by task
        self.compiling: set[object] = set()
        self.bar: tqdm | None = None

    def report(self, task: str | None, share_done: float) -> None:
        """Record a task's progress, which never goes back."""
        if task in self.shares_done:
            self.shares_done[task] = max(self.shares_done[task], share_done)

    def draw(self) -> None:
        """Draw the bar, if its time has come."""
        is_due = self.bar is not None or time.monotonic() - self.began > QUIET_SECONDS
        if threading.current_thread() is not self.owner or not (is_due or self.compiling):
            return
        text = "Compiling" if self.compiling else self.label
        if parts := [n for n, done in self.shares_done.items() if done < 1 and n != self.label]:
            text += f" ({', '.join(parts)})"
        share_done = sum(self.shares_done.values()) / len(self.shares_done)
        layout = _BAR if share_done else _BAR_BEFORE_PROGRESS
        if self.bar is None:
            with filtering_warnings():  # without widgets it is a text bar
                bar_class = importlib.import_module("tqdm.auto").tqdm
                self.bar = bar_class(desc=text, total=1, bar_format=layout, leave=False)
        self.bar.n, self.bar.bar_format, self.bar.desc = share_done, layout, text
        self.bar.refresh()


class _Watch(NamedTuple):
    """Who watches the work of this thread."""

    display: _Display | None = None
    task: str | None = None
    """What its progress counts towards. None for a piece of something that is counted already."""
    stop: threading.Event | None = None
    """Set once nobody waits for it."""


_UNWATCHED = _Watch()
_watch = contextvars.ContextVar("watch", default=_UNWATCHED)


@contextlib.contextmanager
def progress_bar(label: str, is_enabled: bool) -> Iterator[None]:
    """Show the progress of the work within, on a terminal or in a notebook."""
    if threading.current_thread().name.startswith(_WORKER):  # its caller has the bar
        yield
        return
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    display = _Display(label) if is_enabled and is_watched else None
    token = _watch.set(_Watch(display, label))
    try:
        yield
    finally:
        _watch.reset(token)
        if display is not None and display.bar is not None:
            display.bar.close()


def announce_compiling() -> Callable[[], None]:
    """Return what to call, from any thread, when the compiling is over."""
    display, ticket = _watch.get().display, object()
    if display is None:
        return lambda: None
    display.compiling.add(ticket)
    display.draw()
    return lambda: display.compiling.discard(ticket)


def in_threads(
    work: Callable[..., Result],
    items: Sequence[object],
    threads: int,
    stage: tuple[int, int] = (0, 1),
    is_enough: Callable[[], bool] = lambda: False,
) -> list[Result]:
    """Return `work(item, stop)` for each item. `stage` says which of so many like calls this is.

    An interrupt sets `stop` and is raised at once: compiled code cannot be interrupted, so it
    is left to end its slice in the background. Calls within the work stop too. Once `is_enough()`,
    the work stops in the same way, and only the results so far are returned.
    """
    display, task, abandoned = _watch.get()
    stop = threading.Event()
    pool = ThreadPoolExecutor(threads, _WORKER, _watch.set, (_Watch(display, None, stop),))
    try:
        futures = [pool.submit(work, item, stop) for item in items]
        pending = set(futures)
        while pending and not is_enough():
            if abandoned is not None and abandoned.is_set():
                raise CancelledError
            done, pending = wait(pending, _POLL_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
            if display is not None:
                display.report(task, (stage[0] + 1 - len(pending) / len(futures)) / stage[1])
                display.draw()
        return [future.result() for future in futures if future.done()]
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def side_by_side(
    work: Callable[[str], Result | None], names: Sequence[str], deadline: float = math.inf
) -> dict[str, Result]:
    """Return `work(name)` by name, each from a thread of its own. The bar shows which are left.

    A result of None is dropped. Past a deadline on the monotonic clock, any one result is enough.
    """
    results: dict[str, Result] = {}
    display, task, _ = _watch.get()
    if display is not None and task is not None:
        display.shares_done = dict.fromkeys(names, 0.0)

    def run(name: str, _: object) -> None:
        _watch.set(_watch.get()._replace(task=task and name))
        if (result := work(name)) is not None:
            results[name] = result
        if display is not None:
            display.report(task and name, 1)

    in_threads(
        run, names, len(names), is_enough=lambda: bool(results) and time.monotonic() > deadline
    )
    return {name: results[name] for name in names if name in results}


def in_background(work: Callable[..., Result], *arguments: object) -> Future[Result]:
    """Start `work(*arguments)` in a thread of its own."""
    pool = ThreadPoolExecutor(1, _WORKER)
    future = pool.submit(work, *arguments)
    pool.shutdown(wait=False)
    return future
