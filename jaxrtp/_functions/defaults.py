"""The model that the estimators fit unless they are told otherwise."""

import os
from typing import Any

from jaxrtp._steps.measures.mixture import Mixture
from jaxrtp._steps.measures.sparse import Sparse
from jaxrtp._steps.samplers.tiled.layerwise import Layerwise
from jaxrtp._steps.status import check_count

KNOB = lambda name, default: type(default)(os.environ.get(name, default))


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
    wide = n_features > max(64, n_rows)
    sampler = Layerwise(
        KNOB("C1", 8)
        if n_features <= 64
        else KNOB("C2", 24)
        if n_features <= 256
        else KNOB("C3", 48),
        n_offsets=KNOB("OFF", 16),
        n_guided=KNOB("GW", 2) if wide else KNOB("G", 2),
        guided_axes=KNOB("AXW", 256) if wide else KNOB("AX", 32),
    )
    return {
        "measure": Mixture([Sparse(1), Sparse(2), Sparse(4)], [2.0, 1.0, 1.0]),
        "sampler": sampler,
        "holdout": 0.0 if n_rows < 20 else KNOB("HS", 0.1) if n_rows < 200 else KNOB("H", 0.15),
    }
