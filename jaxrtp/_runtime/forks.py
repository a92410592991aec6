"""Refusing to run in a forked child, where JAX's threads are gone and a wait would never end."""

import os
import sys

_forked_with_jax_running = False


def _after_fork() -> None:
    global _forked_with_jax_running
    # JAX has no public way to ask this that does not also start it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked_with_jax_running = bool(getattr(bridge, "_backends", None))


def refuse_a_forked_child() -> None:
    """Raise a RuntimeError if JAX was running when this process was forked."""
    if _forked_with_jax_running:
        raise RuntimeError(
            "This process was forked from one in which JAX was already running, so JAX would hang "
            'here. Start workers with multiprocessing.get_context("spawn") or "forkserver", or '
            "fork before the first fit or prediction. jaxrtp.load is safe before a fork."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
