"""The few sizes that arrays are padded to, so that similar data share a compiled program."""

import math

from jaxrtp._numerics.bits import WORD


def _rounded_up(size: int, steps: int, least_step: int) -> int:
    """Round up to one of so many steps between two powers of two."""
    step = max(least_step, 2 ** max(size - 1, 1).bit_length() // (2 * steps))
    return max(1, math.ceil(size / step)) * step


def row_bucket(n_rows: int) -> int:
    """Round rows up to whole words, in four steps between two powers of two."""
    return _rounded_up(n_rows, 4, WORD)


def feature_bucket(n_features: int) -> int:
    """Round features up. Few are left as they are, and many get finer steps."""
    if n_features <= 32:
        return n_features if n_features <= 4 else _rounded_up(n_features, 1, 1)
    return _rounded_up(n_features, 2 if n_features <= 1024 else 4, 1)


def class_bucket(n_classes: int) -> int:
    """Round up a number of classes, or of a leaf's values."""
    return _rounded_up(n_classes, 2 if n_classes <= 64 else 4, 1 if n_classes <= 4 else 4)


def cut_bucket(max_cuts: int | None, n_rows: int) -> int:
    """Return the room for a tree's cuts. A cut separates rows, so cuts are fewer than rows."""
    ladder = (room for room in (127, 1023) if max_cuts is not None and max_cuts <= room)
    return min(n_rows - 1, next(ladder, n_rows))
