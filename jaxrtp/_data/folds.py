"""Which rows are held out. In NumPy or JAX.

The groups are put in one random order, which gives each row a position from 0 to 1. Every model
cuts its folds from those positions, so with one key all leave out the same rows, and a blend can
compare them there:

- a forest's trees each leave out one fold, in turn, until every row has been left out;
- the additive model's boosters each leave out one of the first folds;
- the limit predicts each validation row from the groups of higher position.
"""

from typing import NamedTuple

import jax
from jaxtyping import Bool, Float, Int

from jaxrtp._data.copies import Groups, find_copies, first_equal
from jaxrtp._data.dataset import Dataset
from jaxrtp._numerics.arrays import inverse_permutation, iota, pad_to, take
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.seeds import Seed
from jaxrtp._numerics.segments import add_at
from jaxrtp._numerics.types import Array, Scalar
from jaxrtp._runtime.devices import working_device
from jaxrtp._runtime.programs import run_where_stored

VALIDATION_SHARE = 0.3
"""The share of the rows, from position 0 up, that every model leaves out."""

_FOLD_STREAM = 4
"""The branch of a fit's seed that orders the groups. The models use those below it."""


class Folds(NamedTuple):
    """The place of each row in the random order of the groups."""

    position: Float[Array, "rows"]
    """The share of the rows in its group or in one before it. It is 1 if it is never left out."""
    groups: Groups

    @property
    def is_validation(self) -> Bool[Array, "rows"]:
        """The rows that every model leaves out."""
        return self.position < VALIDATION_SHARE

    @property
    def is_group_start(self) -> Bool[Array, "rows"]:
        """One row of each group."""
        return self.groups.group_id == iota(len(self.position), xp=array_namespace(self))

    def padded(self, n_rows: int) -> "Folds":
        """Add rows that are never left out."""
        groups = jax.tree.map(lambda values: pad_to(values, n_rows), self.groups)
        return Folds(position=pad_to(self.position, n_rows, fill=1), groups=groups)


def fold_of(position: Float[Array, "rows"], n_folds: Scalar) -> Int[Array, "rows"]:
    """Cut the positions into equal folds. A row that is never left out gets `n_folds`."""
    xp = array_namespace(position, n_folds)
    return (position * xp.asarray(n_folds, "float32")).astype("int32")


def assign_folds(seed: Seed, data: Dataset) -> Folds:
    """Put the groups in a random order. If the caller gave none, a row's copies are its group."""
    xp, mask = array_namespace(seed, data), data.mask
    if data.groups is None:
        groups = find_copies(data.X, data.y, mask)
    else:
        groups = data.groups._replace(group_id=first_equal(data.groups.group_id[:, None], mask))
    group_id, n_rows = groups.group_id, mask.sum(dtype="int32")
    size = take(add_at(xp.zeros_like(group_id), group_id, mask.astype("int32")), group_id)

    # A group too large to validate on goes last, or else it could leave no room for any other.
    is_large = size.astype("float32") > VALIDATION_SHARE * n_rows.astype("float32")
    lottery = seed.fold(_FOLD_STREAM).fold(group_id).low
    order = xp.lexsort((group_id, lottery, is_large, ~mask)).astype("int32")
    # A group's id is its first row, which the stable sort keeps first.
    rows_so_far = take(inverse_permutation(order), group_id) + size
    position = (rows_so_far.astype("float32") - 0.5) / xp.maximum(n_rows, 1).astype("float32")
    return Folds(position=xp.where(mask & (size < n_rows), position, 1), groups=groups)


class ShuffledRows(NamedTuple):
    """A padded data set by falling position: unused rows first, and validation rows last."""

    data: Dataset
    position: Float[Array, "rows"]
    is_group_start: Bool[Array, "rows"]
    new_index: Int[Array, "rows"]
    """Where each row of the unshuffled data set has gone."""

    @property
    def is_validation(self) -> Bool[Array, "rows"]:
        """The rows that every model leaves out."""
        return self.position < VALIDATION_SHARE

    def last(self, n_rows: int) -> "ShuffledRows":
        """Drop the first rows, which must be unused. Their `new_index` becomes 0."""
        n_dropped = len(self.position) - n_rows
        return ShuffledRows(
            data=self.data.map_rows(lambda values: values[n_dropped:]),
            position=self.position[n_dropped:],
            is_group_start=self.is_group_start[n_dropped:],
            new_index=array_namespace(self).maximum(self.new_index - n_dropped, 0),
        )

    @property
    def n_tail_rows(self) -> int:
        """So many of the last rows hold all the validation rows."""
        return len(self.position) // 3 + 1


def shuffle(data: Dataset, folds: Folds) -> ShuffledRows:
    """Pad the rows to a bucket, and sort them so that a group's rows are neighbours."""
    xp, data = array_namespace(data, folds), data._replace(groups=None).padded()
    folds = folds.padded(len(data.y))
    order = xp.lexsort((-folds.position, data.mask)).astype("int32")
    return ShuffledRows(
        data=data.map_rows(lambda values: take(values, order)),
        position=take(folds.position, order),
        is_group_start=take(folds.is_group_start | ~data.mask, order),
        new_index=inverse_permutation(order),
    )


def folds_of(seed: Seed, data: Dataset) -> Folds:
    """Call `assign_folds` where the data set is stored."""
    return run_where_stored(assign_folds, (), working_device(data.X, seed), seed, data)
