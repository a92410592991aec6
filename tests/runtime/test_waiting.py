"""Interrupts and the progress display."""

import gc
import io
import re
import signal
import sys
import threading
import time

import pytest
from helpers import assert_same_trees, blobs, fit

import jaxrtp
from jaxrtp._runtime import programs, waiting

X, Y = blobs()
slow = pytest.mark.slow


def test_an_interrupt_stops_the_work_and_leaves_the_process_usable():
    expected = fit(X, Y)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    gc.disable()  # Python drops an interrupt that lands in a collector's callback
    try:
        with pytest.raises(KeyboardInterrupt):
            fit(X, Y, n_trees=200_000)
    finally:
        gc.enable()
        signal.signal(signal.SIGINT, handler)
    assert_same_trees(fit(X, Y), expected, X)


@pytest.fixture
def terminal(monkeypatch):
    def attach(is_terminal=True):
        stream = io.StringIO()
        stream.isatty = lambda: is_terminal
        monkeypatch.setattr(sys, "stderr", stream)
        return stream

    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    return attach


@pytest.mark.parametrize("is_terminal", [True, False])
@pytest.mark.parametrize("is_enabled", [True, False])
def test_a_bar_shows_only_on_a_terminal_and_when_asked(
    is_terminal, is_enabled, terminal, monkeypatch
):
    stream = terminal(is_terminal)
    monkeypatch.setattr(waiting, "QUIET_SECONDS", 0)
    with waiting.progress_bar("Work", is_enabled):
        assert waiting.in_threads(lambda i, _: time.sleep(0.15) or i, range(3), 1) == [0, 1, 2]
    assert ("Work" in stream.getvalue()) == (is_terminal and is_enabled)


def test_one_bar_names_the_parts_that_are_left_and_never_goes_back(terminal, monkeypatch):
    stream = terminal()
    monkeypatch.setattr(waiting, "QUIET_SECONDS", 0)

    def work(name):
        return waiting.in_threads(lambda *_: time.sleep(0.25), range(len(name)), 1)

    with waiting.progress_bar("Work", True):
        results = waiting.side_by_side(work, ["a", "long"])
    assert results == {"a": [None], "long": [None] * 4}
    assert "Work (long)" in stream.getvalue()
    shown = [int(percent) for percent in re.findall(r"(\d+)%", stream.getvalue())]
    assert shown == sorted(shown)
    assert shown[-1] == 100


def test_the_failure_of_one_part_stops_the_work_within_the_others():
    was_stopped, has_begun = threading.Event(), threading.Event()

    def wait_for_stop(_, stop):
        has_begun.set()
        if stop.wait(30):
            was_stopped.set()

    def work(name):
        if name == "fails":
            has_begun.wait(30)
            raise ValueError(name)
        waiting.in_threads(wait_for_stop, [0], 1)

    with pytest.raises(ValueError, match="fails"):
        waiting.side_by_side(work, ["waits", "fails"])
    assert was_stopped.wait(30)


def test_the_display_says_when_it_compiles_and_an_interrupt_does_not_wait(terminal, monkeypatch):
    stream, release, compile_ = terminal(), threading.Event(), programs._compile
    interrupted = threading.Lock()

    def stalled(*arguments):
        if interrupted.acquire(blocking=False):
            signal.raise_signal(signal.SIGINT)
        release.wait(60)
        return compile_(*arguments)

    jaxrtp.disable_cache()
    monkeypatch.setattr(programs, "_compile", stalled)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.disable()
    try:
        with pytest.raises(KeyboardInterrupt):
            fit(X[:, :1], Y, sampler=jaxrtp.Prior())
    finally:
        gc.enable()
        signal.signal(signal.SIGINT, handler)
        release.set()
    assert "Compiling" in stream.getvalue()
    assert fit(X[:, :1], Y, sampler=jaxrtp.Prior()).n_trees == 10
