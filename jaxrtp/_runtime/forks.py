"""JAX's threads do not survive a fork, and a child that waits for them hangs for ever."""

import os
import sys

_forked_with_jax_running = False


def _after_fork() -> None:
    global _forked_with_jax_running
    # JAX has no public way to ask this that does not also start it.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked_with_jax_running = bool(getattr(bridge, "_backends", None))


def refuse_a_forked_child() -> None:
    if _forked_with_jax_running:
        raise RuntimeError(
            "This process was forked from one in which JAX was already running, so JAX would hang "
            'here. Start workers with multiprocessing.get_context("spawn") or "forkserver", or '
            "fork before the first fit or prediction. jaxrtp.load is safe before a fork."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
