"""The rows of a fit in a random order, whose end is left out to judge by.

The limit and the additive model share this order for one key, so a blend can weigh them on the same
rows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrtp._data.copies import leaders
from jaxrtp._numerics.arrays import iota, pad_to, take
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.buckets import row_bucket
from jaxrtp._numerics.seeds import Seed
from jaxrtp._process.inputs import (
    check_arguments,
    check_likelihood,
    check_seed,
    vetted,
)
from jaxrtp._process.likelihoods.base import leaf_model_of
from jaxrtp._process.measures.uniform import UNIFORM
from jaxrtp._process.problem import ForestInputs, input_status
from jaxrtp._runtime.devices import default_devices, in_trace
from jaxrtp._runtime.programs import jitted, run_on_device, run_where_stored
from jaxrtp._runtime.waiting import in_threads

JUDGED_SHARE = 0.3
_MOST_HASTY_ROWS = 256


class Given(NamedTuple):
    """The checked arrays of a fit, padded to a bucket of rows."""

    arguments: Any  # `ForestInputs`, with a likelihood and weights
    leaders: Array  # (n_rows,) int32: as in `copies`
    seed: Seed

    @property
    def fast_compile(self) -> bool:
        """Whether the fit is so short that quick compiling matters more than quick code."""
        return len(self.leaders) <= _MOST_HASTY_ROWS


class Rows(NamedTuple):
    """Rows that take no part come first, and hold zeros. The rows of a group are neighbours."""

    X: Array  # (n_rows, n_features)
    y: Array  # (n_rows,)
    weight: Array  # (n_rows,)
    place: Array  # (n_rows,) int32: where each was in the call
    behind: Array  # (n_rows,): the share of the rows that are in its group or after it
    leads: Array  # (n_rows,) bool: whether it is the first of its group
    status: Array  # () int32

    @property
    def judged(self) -> Array:
        return (self.weight > 0) & (self.behind <= JUDGED_SHARE)

    def in_given_order(self, values: Array) -> Array:
        return jnp.zeros_like(values).at[self.place].set(values)


def check_rows(
    key: Any, X: Any, y: Any, likelihood: Any, mask: Any, weight: Any, groups: Any, caller: str
) -> Given:
    likelihood = check_likelihood(likelihood)
    if not (leaf_model_of(likelihood).n_classes or leaf_model_of(likelihood).scalable):
        kind = type(likelihood).__name__
        raise TypeError(f"{caller} takes a Gaussian or a Categorical likelihood, not a {kind}.")
    given = check_arguments(X, y, mask, None, weight, UNIFORM, likelihood, 0, None, groups)
    device = default_devices(given.X)[0]
    given = given if in_trace(key, given) else vetted(given, device)
    return run_where_stored(_padded, (), device, given, check_seed(key))


def _padded(given: ForestInputs, seed: Seed) -> Given:
    xp, size = array_namespace(given), row_bucket(len(given.X))
    weight = given.mask if given.sample_weight is None else given.sample_weight
    weight = xp.where(given.mask, weight.astype("float32"), 0)
    given = given._replace(sample_weight=weight)
    own = leaders(given.X, given.y, weight > 0, given.groups)
    given = given._replace(groups=None)
    return Given(given.map_rows(lambda values: pad_to(values, size)), pad_to(own, size), seed)


def shuffled(given: Given, status: Any = 0) -> Rows:
    """Bad input, which gets this far only under a trace, leaves no row."""
    arguments, index = jax.tree.map(jnp.asarray, given.arguments), iota(len(given.leaders))
    status = input_status(arguments) | status
    used = (arguments.sample_weight > 0) & (status == 0)
    lots = jnp.where(used, given.seed.fold(given.leaders).low | 1, 0)
    lots, place = lax.sort((lots, index), num_keys=1, is_stable=True)
    used, leads = take(used, place), lots != jnp.roll(lots, 1).at[0].set(0)
    first = lax.cummax(jnp.where(leads, index, 0))
    behind = (len(index) - first).astype("f4") / jnp.maximum(used.sum(dtype="f4"), 1)
    X, y, weight = (take(a, place).astype("f4") for a in (*arguments[:2], arguments.sample_weight))
    X, y, weight = jnp.where(used[:, None], X, 0), jnp.where(used, y, 0), jnp.where(used, weight, 0)
    return Rows(X, y, weight, place, behind, leads, status)


def run_fit(function: Any, static: tuple[Any, ...], given: Given, *more: Any) -> Any:
    """Call `function(*static, given, *more)`, in the trace or so that Ctrl-C can leave it."""
    if in_trace(given, more):
        return jitted(function, len(static))(*static, given, *more)
    device = default_devices(given.arguments.X)[0]

    def run(*_: Any) -> Any:
        return jax.block_until_ready(
            run_on_device(function, static, device, given, *more, fast_compile=given.fast_compile)
        )

    return in_threads(run, [None], 1)[0]
