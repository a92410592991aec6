"""The evidence of a whole forest, from that of its trees. In NumPy or JAX."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrtp._numerics.backend import array_namespace, fetch
from jaxrtp._numerics.types import Array

_N_RESAMPLES = 200


class LogEvidence(NamedTuple):
    """An estimate of the log probability of the labels, given the rows."""

    estimate: Float[Array, ""]
    standard_error: Float[Array, ""]


def pool_evidence(log_evidence: Float[Array, "trees"]) -> LogEvidence:
    """Average the trees' unbiased estimates, and find the error of the logarithm by the bootstrap.

    The delta method would never give an error above 1, even if one tree outweighed all the rest.
    """
    log_evidence, n_trees = fetch(log_evidence), len(log_evidence)
    xp = array_namespace(log_evidence)

    def log_mean(logs: Array) -> Array:
        top = logs.max(-1, keepdims=True)
        return top[..., 0] + xp.log(xp.exp(logs - top).mean(-1))

    resamples = np.random.default_rng(0).integers(n_trees, size=(_N_RESAMPLES, n_trees))
    error = log_mean(log_evidence[resamples]).std() + (0 if n_trees > 1 else np.nan)
    return LogEvidence(log_mean(log_evidence), error)
