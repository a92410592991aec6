"""How a fault is told: an error for a setting, a status for a value that may be traced."""

import enum

from jaxtyping import Bool, Int

from jaxrtp._numerics.types import Array


class Status(enum.IntFlag):
    """The bits of a model's `status`, which tells of bad input under `jit` and `vmap`.

    Outside a trace, bad input raises an error instead. A model with any of the `BAD_` bits predicts
    NaN, or the class -1.

    Example:
        >>> import jax, jaxrtp, numpy as np
        >>> fit = lambda X: jaxrtp.sample_prior(jax.random.key(0), X, n_trees=1)
        >>> jaxrtp.Status(int(jax.jit(fit)(np.array([[0.0], [np.nan]])).status[0])).name
        'BAD_FEATURES'
    """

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


def flag(condition: Bool[Array, "*shape"], status: Status) -> Int[Array, "*shape"]:
    """Return the bit of a status where a condition holds, and else 0."""
    return condition.astype("int32") * int(status)
