"""Train/test splits as boolean masks."""

from collections.abc import Sized

import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxrtp._numerics.checks import check_count
from jaxrtp._numerics.types import ArrayLike


def random_splits(
    n_rows: int,
    n_splits: int,
    *,
    train_share: float = 0.6,
    stratify: Shaped[ArrayLike, "rows"] | None = None,
    groups: Shaped[ArrayLike, "rows"] | None = None,
    seed: int = 0,
) -> Bool[np.ndarray, "splits rows"]:
    """Return the training masks of random splits.

    Split `s` trains on the first rows of `numpy.random.default_rng([s, seed]).permutation(n_rows)`.

    Args:
        n_rows: The number of rows in the data.
        n_splits: The number of splits to make.
        train_share: The share of rows to train on; the paper's is 0.6.
        stratify: (n_rows,) labels. If given, each class keeps its share of the training rows.
        groups: (n_rows,) names of rows that stay together. The groups are then split as rows would
            be, each with the label of its first row.
        seed: Another seed gives other splits.

    Returns:
        (n_splits, n_rows) bool, True for a training row.

    Raises:
        ValueError: If a count, the share or the shape of the labels is wrong.

    Example:
        >>> import jaxrtp
        >>> jaxrtp.random_splits(85, 3).sum(1).tolist()
        [51, 51, 51]
    """
    n_rows, n_splits = check_count("n_rows", n_rows, 2), check_count("n_splits", n_splits)
    if not 0 < train_share < 1:
        raise ValueError(f"train_share must be between 0 and 1, not {train_share}.")
    n_train = min(max(round(train_share * n_rows), 1), n_rows - 1)
    labels = np.zeros(n_rows) if stratify is None else np.asarray(stratify)
    if labels.shape != (n_rows,):
        raise ValueError(f"stratify has shape {labels.shape}, but must have shape ({n_rows},).")
    if groups is not None:
        first_rows, group_of_row = rows_of_groups(groups, n_rows)
        of_groups = random_splits(
            len(first_rows),
            n_splits,
            train_share=train_share,
            stratify=labels[first_rows],
            seed=seed,
        )
        return of_groups[:, group_of_row]
    _, group, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    masks = np.zeros((n_splits, n_rows), bool)
    for split, mask in enumerate(masks):
        order = np.random.default_rng([split, check_count("seed", seed, 0)]).permutation(n_rows)
        # Each class spreads its rows evenly over (0, 1), and the lowest are taken.
        place = np.empty(n_rows)
        for index, size in enumerate(sizes):
            place[group[order] == index] = (np.arange(size) + 0.5) / size
        mask[order[np.argsort(place, kind="stable")[:n_train]]] = True
    return masks


def rows_of_groups(
    groups: ArrayLike, n_rows: int
) -> tuple[Int[np.ndarray, "groups"], Int[np.ndarray, "rows"]]:
    """Return the first row of each of two or more groups, and the group of each row."""
    names = np.asarray(groups)
    if names.shape != (n_rows,):
        raise ValueError(f"groups has shape {names.shape}, but must have shape ({n_rows},).")
    names = names.astype(str) if names.dtype == object else names
    _, first_rows, group_of_row = np.unique(names, return_index=True, return_inverse=True)
    if len(first_rows) < 2:
        raise ValueError("All rows are in one group, which cannot be split.")
    return first_rows, group_of_row


def splits_from(
    splitter: object,
    X: Sized,
    y: Shaped[ArrayLike, "rows"] | None = None,
    groups: Shaped[ArrayLike, "rows"] | None = None,
) -> tuple[Bool[np.ndarray, "splits rows"], Bool[np.ndarray, "splits rows"]]:
    """Return the training masks and the test masks of a scikit-learn splitter.

    Pass both to `evaluate_splits`, since some splitters leave rows out of either set.

    Args:
        splitter: Anything with a `split` method, such as `KFold(5)`.
        X: A table of n_rows rows.
        y: (n_rows,) labels, for a stratified splitter.
        groups: (n_rows,) names of rows that stay together, for a grouped splitter.

    Returns:
        Two (n_splits, n_rows) bool arrays.

    Raises:
        TypeError: If `splitter` has no `split` method.

    Example:
        >>> import jaxrtp
        >>> from sklearn.model_selection import KFold
        >>> train, test = jaxrtp.splits_from(KFold(3), [[0.0]] * 6)
        >>> test.sum(1).tolist()
        [2, 2, 2]
    """
    if not hasattr(splitter, "split") or isinstance(splitter, str):
        raise TypeError(f"splitter must have a split method, as KFold(5) has, not {splitter!r}.")
    pairs = list(splitter.split(X, y) if groups is None else splitter.split(X, y, groups))
    masks = np.zeros((2, len(pairs), len(X)), bool)
    for split, (train, test) in enumerate(pairs):
        masks[0, split, train] = masks[1, split, test] = True
    return masks[0], masks[1]
