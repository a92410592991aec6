"""The command line. Parsing imports nothing heavy, so `--help` answers at once."""

import atexit
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from jaxrtp._cli.parser import parse
from jaxrtp._runtime.text import printable


def say(message: str) -> None:
    """Write a line for the user to standard error."""
    print(printable(message, allowed="\n"), file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. None means the process's own arguments."""
    options = parse(arguments)
    if arguments is None:  # our own process, in which collecting would take a sixth of a short run
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            command = importlib.import_module(f"jaxrtp._cli.{options.command}")
            with importlib.import_module("jaxrtp._runtime.devices").as_memory_error():
                command.run(options)
            sys.stdout.flush()
    except BrokenPipeError:  # as from `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        say("jaxrtp: interrupted.")
        if arguments is None:  # an exit would wait for a compilation to end
            os._exit(130)
        return 130
    except (OSError, ValueError, MemoryError, ImportError) as error:
        cause = str(error) or "out of memory."
        if isinstance(error, OSError) and error.filename:
            cause = f"{error.filename}: {error.strerror}."
        say(f"jaxrtp: error: {' '.join(cause.split())}")
        return 1
    return 0
