"""Whether chains agree, and what their draws are worth (Gelman et al. 2013). In NumPy or JAX."""

from jaxtyping import Float

from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.tolerances import TINY
from jaxrtp._numerics.types import Array


def split_diagnostics(
    draws: Float[Array, "chains draws quantities"],
) -> tuple[Float[Array, "quantities"], Float[Array, "quantities"]]:
    """Return each quantity's split R-hat, and its effective sample size."""
    xp, length = array_namespace(draws), draws.shape[1] // 2
    halves = xp.concatenate([draws[:, :length], draws[:, -length:]])
    means = halves.mean(1, keepdims=True)
    spectrum = xp.fft.rfft(halves - means, 2 * length, 1)
    covariances = xp.fft.irfft(abs(spectrum) ** 2, 2 * length, 1)[:, :length].mean(0) / length
    within = covariances[0] * length / (length - 1) + TINY
    pooled = covariances[0] + means[:, 0].var(0, ddof=1) + TINY

    # Geyer's sum of autocorrelations, in pairs, which ends at the first pair below zero.
    correlations = 1 - (within[None] - covariances) / pooled[None]
    pairs = correlations[0:-1:2] + correlations[1::2]
    is_summed = xp.cumsum((pairs < 0).astype("int32"), 0) == 0
    time = xp.maximum(2 * xp.where(is_summed, pairs, 0).sum(0) - 1, 1)
    return xp.sqrt(pooled / within), len(halves) * length / time
