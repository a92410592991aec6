"""The losses that a caller may ask for. Labels are checked in NumPy or JAX.

With m a prediction and y its label, Tweedie's loss of the power p is

    m^(2 - p) / (2 - p) - y · m^(1 - p) / (1 - p)

It suits labels whose variance is in proportion to `m^p` (Jørgensen 1987). Its limits are the
Poisson loss at p = 1, and the gamma loss at p = 2.
"""

import numbers
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrtp._numerics.backend import fetch, is_traced
from jaxrtp._numerics.checks import as_array, require
from jaxrtp._numerics.status import Status, flag
from jaxrtp._numerics.types import AnyArray, Array

UserLoss: TypeAlias = str | Callable[[Array, Array], Array] | None
"""None for the likelihood's usual loss, a name, or a function of scores and labels."""

QUANTILE, POWER = 0.5, 1.5
"""The default level of the quantile loss, and the default power of Tweedie's."""


class Loss(NamedTuple):
    """What a fit minimises. It is static."""

    name: Literal["usual", "tweedie", "huber", "quantile", "user"] = "usual"
    parameter: float = 0.0
    """Tweedie's power, or the quantile's level."""
    function: Callable[[Array, Array], Array] | None = None

    @staticmethod
    def of(
        loss: UserLoss, n_classes: int | None, quantile: float = QUANTILE, power: float = POWER
    ) -> "Loss":
        """Check a caller's loss."""
        if loss is None or callable(loss):
            return Loss() if loss is None else Loss("user", function=loss)
        if not (isinstance(quantile, numbers.Real) and 0 < quantile < 1):
            raise ValueError(f"quantile must be a number between 0 and 1, not {quantile!r}.")
        if not (isinstance(power, numbers.Real) and 1 <= float(power) <= 2):
            raise ValueError(f"power must be a number from 1 to 2, not {power!r}.")
        by_name = {
            "squared_error": Loss(),
            "absolute_error": Loss("quantile", 0.5),
            "quantile": Loss("quantile", float(quantile)),
            "huber": Loss("huber"),
            "poisson": Loss("tweedie", 1.0),
            "gamma": Loss("tweedie", 2.0),
            "tweedie": Loss("tweedie", float(power)),
        }
        if n_classes or not isinstance(loss, str) or loss not in by_name:
            raise ValueError(
                f"loss is {loss!r}, but must be None, a function of scores and labels, or for "
                f"numbers one of {', '.join(map(repr, by_name))}."
            )
        return by_name[loss]

    @property
    def is_for_mean(self) -> bool:
        """Whether the mean label minimises it, so that any model can serve."""
        return self.name in ("usual", "tweedie")

    @property
    def power(self) -> float | None:
        """Tweedie's power; None for another loss, whose scores are not logarithms."""
        return self.parameter if self.name == "tweedie" else None

    def require_labels(self, y: AnyArray, is_used: AnyArray) -> None:
        """Raise a ValueError that shows a label which it cannot take."""
        if self.power is not None:
            title = {1: "Poisson", 2: "gamma"}.get(self.power, "Tweedie")  # type: ignore[call-overload]
            bound = "above 0" if self.power == 2 else "of at least 0"
            rule = f"the {title} loss needs labels {bound}"
            require("y", y, ~(is_used & self._is_refused(y)), rule)

    def status(self, y: Float[Array, "rows"], is_used: Bool[Array, "rows"]) -> Int[Array, ""]:
        """Refuse such a label, or under a trace return the bit of `Status` for it."""
        if self.power is not None and is_traced(y, is_used):
            return flag((is_used & self._is_refused(y)).any(), Status.BAD_LABELS)
        if self.power is not None:
            self.require_labels(*fetch((y, is_used)))
        return as_array("status", np.int32(0))

    def _is_refused(self, y: AnyArray) -> AnyArray:
        return y <= 0 if self.power == 2 else y < 0
