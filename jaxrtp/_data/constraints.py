"""A caller's monotonic constraints."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from jaxrtp._numerics.checks import check_shape, require
from jaxrtp._numerics.types import ArrayLike

MonotonicConstraints: TypeAlias = ArrayLike | Mapping[Hashable, int] | None
"""1, 0 or -1 for each column; or a dictionary of those by name or by position."""


def check_constraints(
    constraints: MonotonicConstraints, names: Sequence[Hashable], n_classes: int | None
) -> Float[np.ndarray, "columns"] | None:
    """Return the direction of each column, or None if all are free."""
    if constraints is None:
        return None
    if isinstance(constraints, Mapping):
        by_name, constraints = constraints, [0] * len(names)
        for name, direction in by_name.items():
            is_position = isinstance(name, numbers.Integral) and name in range(len(names))
            if not is_position and name not in names:
                raise ValueError(f"monotonic_cst names {name!r}, which is not a column of X.")
            constraints[int(name) if is_position else names.index(name)] = direction  # type: ignore[call-overload]
    shape, reason = (len(names),), "one for each column of X"
    directions = np.asarray(check_shape("monotonic_cst", constraints, shape, reason))
    require("monotonic_cst", directions, np.isin(directions, (-1, 0, 1)), "it must be -1, 0 or 1")
    if directions.any() and (n_classes or 0) > 2:
        raise ValueError(f"monotonic_cst is for numbers or two classes, and there are {n_classes}.")
    return directions.astype(np.float32) if directions.any() else None
