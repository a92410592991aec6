"""How a fault is told: an error for a setting, a status for a value that may be traced."""

import enum

from jaxrtp._numerics.types import Array


class Status(enum.IntFlag):
    """Bits of `Forest.status`. Outside a trace, bad input raises an error instead."""

    OK = 0
    BAD_FEATURES = 1
    """A feature was NaN or infinite."""
    BAD_LABELS = 2
    """A label was out of range, or not finite."""
    BAD_PARAMETERS = 4
    """A weight, a prior parameter or the budget was out of range."""
    FORCED_CUT = 8
    """The measure kept missing a cell, so it was cut along an axis. The tree is usable."""


BAD_INPUT = int(Status.BAD_FEATURES | Status.BAD_LABELS | Status.BAD_PARAMETERS)


def flag(condition: Array, status: Status) -> Array:
    return condition.astype("int32") * int(status)
