"""How the sizes of a boosting run follow the number of rows."""

from typing import NamedTuple

from jaxrtp._data.folds import VALIDATION_SHARE

_MANY_ROWS = 8192
"""On more, trees are deeper, and two boosters that leave out fewer rows are enough."""

_ROUNDS_BY_ROWS, _MAX_ROUNDS = {50_000: 500, 500_000: 1000}, 1500
"""Below so many rows, at most so many rounds. More rows can be learned from for longer."""

_MIN_CUTTING_ROWS, _MAX_CUTTING_ROWS = 2**14, 2**17
"""A tree's cuts are chosen on a quarter of the rows, within these bounds."""


class Schedule(NamedTuple):
    """The default sizes for a table."""

    n_boosters: int
    fold_share: float
    """Of the rows, what each booster leaves out."""
    depth: int
    n_rounds: int
    n_cutting_rows: int


def schedule_for(n_rows: int) -> Schedule:
    """Return the sizes that suit so many rows."""
    has_many = n_rows > _MANY_ROWS
    return Schedule(
        n_boosters=2 if has_many else 4,
        fold_share=VALIDATION_SHARE / (6 if has_many else 4),
        depth=8 if has_many else 6,
        n_rounds=next((n for rows, n in _ROUNDS_BY_ROWS.items() if n_rows < rows), _MAX_ROUNDS),
        n_cutting_rows=min(max(_MIN_CUTTING_ROWS, n_rows // 4), _MAX_CUTTING_ROWS),
    )
