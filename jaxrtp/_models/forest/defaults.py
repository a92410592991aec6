"""The model that the estimators fit unless they are told otherwise."""

from typing import Any

from jaxrtp._data.screening import is_wide
from jaxrtp._models.forest.tiled.layerwise import Layerwise
from jaxrtp._numerics.status import check_count
from jaxrtp._process.measures.mixture import Mixture
from jaxrtp._process.measures.sparse import Sparse


def table_options(n_rows: int, n_features: int) -> dict[str, Any]:
    """Return the estimators' `measure`, `sampler` and `holdout`, for `fit` and `evaluate_splits`.

    They suit features of about equal spread, such as standardised columns.

    Args:
        n_rows: The rows that a forest is trained on.
        n_features: Their features.

    Example:
        >>> import jaxrtp
        >>> sorted(jaxrtp.table_options(100, 8))
        ['holdout', 'measure', 'sampler']
    """
    n_rows, n_features = check_count("n_rows", n_rows), check_count("n_features", n_features)
    # Among many features few matter, so finding them takes more candidates. With more features
    # than rows, a linear fit on many of them beats any search.
    wide = is_wide(n_rows, n_features)
    n_candidates = 12 if n_features <= 64 else 24 if n_features <= 256 else 48 if wide else 96
    return {
        "measure": Mixture([Sparse(1), Sparse(2), Sparse(4)], [2.0, 1.0, 1.0]),
        "sampler": Layerwise(
            n_candidates,
            n_offsets=8,
            n_guided=2,
            guided_axes=512 if wide else 32,
            leaf_rows=1 if n_rows < 400 else 2 if n_rows < 1500 else 7,
            pooled=True,
        ),
        "holdout": 0.0 if n_rows < 20 else 0.1,
    }
