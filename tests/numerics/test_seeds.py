"""Random variates against their laws."""

import jax.numpy as jnp
import numpy as np
from helpers import KEY
from scipy import special, stats

from jaxrtp._numerics.seeds import Seed


def test_variates_follow_their_laws_and_neighbours_are_independent():
    seeds = Seed.of(KEY).split(300).split(300)
    for values, law in ((seeds.uniform(), "uniform"), (seeds.gaussian(), "norm")):
        assert stats.kstest(np.ravel(values), law).pvalue > 1e-3
    digits = np.asarray(seeds.below(10))
    for a, b in ((digits[::2], digits[1::2]), (digits[:, ::2], digits[:, 1::2])):
        assert stats.chisquare(np.bincount(np.ravel(10 * a + b))).pvalue > 1e-3


def test_every_gaussian_variate_is_the_quantile_of_its_uniform():
    bits = jnp.arange(2**23, dtype=jnp.uint32) << 9
    seeds = Seed(bits, bits)
    expected = special.ndtri(np.asarray(seeds.uniform(), float))
    np.testing.assert_allclose(seeds.gaussian(), expected, rtol=2e-6)


def test_numpy_draws_the_same_variates():
    on_host, on_device = (
        Seed.of(xp.uint32([1, 2]) if xp is np else xp.array([1, 2], "uint32")).split(999)
        for xp in (np, jnp)
    )
    assert isinstance(on_host.low, np.ndarray)
    np.testing.assert_array_equal(on_host.below(1000), on_device.below(1000))
    np.testing.assert_allclose(on_host.gaussian(), on_device.gaussian(), rtol=1e-5)
