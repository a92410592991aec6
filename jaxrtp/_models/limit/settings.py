"""What a caller of `fit_limit` may fix, and the checks on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxrtp._data.warp import Warp
from jaxrtp._models.limit.kernel import Map, Terms
from jaxrtp._numerics.arrays import iota
from jaxrtp._numerics.backend import fetch, on_host
from jaxrtp._numerics.checks import as_array, check_shape, require, require_weights
from jaxrtp._numerics.status import Status, flag
from jaxrtp._numerics.types import Array, ArrayLike, Parameter, PyTreeT

SETTINGS = "map", "warp", "scale", "mondrian", "leaf_scale", "variance", "noise"
"""The arguments that fix something. A limit has each as an attribute."""


class Settings(NamedTuple):
    """What a caller has fixed. The rest is None, and so is a warp that is turned off."""

    map: Map | Float[Array, "features *dimensions"] | None = None
    warp: Warp | None = None
    scale: Float[Array, ""] | None = None
    mondrian: Float[Array, "features"] | None = None
    leaf_scale: Float[Array, ""] | None = None
    variance: Float[Array, ""] | None = None
    noise: Float[Array, ""] | None = None

    @property
    def is_complete(self) -> bool:
        """Whether nothing is to be learned."""
        return all(value is not None for value in (self.map, self.scale, self.noise))

    @property
    def terms(self) -> Terms | None:
        """The terms that are fixed, with the others left out. None if none is fixed."""
        values = [a for a in (self.mondrian, self.leaf_scale, self.variance) if a is not None]
        if not values:
            return None
        one = jnp.ones((), values[0].dtype)
        rates = jnp.zeros(0, one.dtype) if self.mondrian is None else self.mondrian
        return Terms(
            axes=iota(len(rates)),
            axis_rates=rates,
            leaf_scale=one * np.inf if self.leaf_scale is None else self.leaf_scale,
            variance=one if self.variance is None else self.variance,
        )

    @property
    def status(self) -> Int[Array, ""]:
        """The bits of `Status` that traced settings deserve."""
        finite = self._replace(scale=None, leaf_scale=None) if self.terms else self
        are_valid = [jnp.isfinite(values).all() for values in jax.tree.leaves(finite)]
        positive = self.scale, self.leaf_scale, self.variance, self.noise
        are_valid += [value > 0 for value in positive if value is not None]
        are_valid += [] if self.mondrian is None else [(self.mondrian >= 0).all()]
        return flag(~jnp.array([True, *are_valid]).all(), Status.BAD_PARAMETERS)


def check_settings(n_features: int, dtype: str, **settings: Parameter) -> Settings:
    """Return a caller's settings as arrays of a dtype, or raise an error that names the fault."""

    def numbers(name: str, shape: tuple[int, ...], reason: str) -> Array | None:
        if settings[name] is None:
            return None
        with np.errstate(over="ignore"):
            return fetch(check_shape(name, settings[name], shape, reason)).astype(dtype)

    def positive(name: str, may_be_infinite: bool = False) -> Array | None:
        if (value := numbers(name, (), "a scalar")) is not None and on_host(value):
            rule = "it must be above 0" if may_be_infinite else "it must be finite and above 0"
            require(name, value, (value > 0) & ((value < np.inf) | may_be_infinite), rule)
        return value

    mondrian = numbers("mondrian", (n_features,), "one for each feature of X")
    if mondrian is not None and on_host(mondrian):
        require_weights("mondrian", mondrian)
    has_other_terms = mondrian is not None or settings["leaf_scale"] is not None
    return Settings(
        map=_check_map(settings["map"], n_features, dtype),
        warp=_check_warp(settings["warp"], settings["map"], n_features, dtype),
        scale=positive("scale", may_be_infinite=has_other_terms),
        mondrian=mondrian,
        leaf_scale=positive("leaf_scale", may_be_infinite=True),
        variance=positive("variance"),
        noise=positive("noise"),
    )


def _check_map(map: Map | ArrayLike | None, n_features: int, dtype: str) -> Map | Array | None:
    if map is None:
        return None
    with np.errstate(over="ignore"):
        matrix = map.matrix if isinstance(map, Map) else fetch(as_array("map", map)).astype(dtype)
    if matrix.ndim not in (1, 2) or len(matrix) != n_features or not matrix.size:
        shapes = f"({n_features},) or ({n_features}, n_dimensions)"
        raise ValueError(f"map has shape {matrix.shape}, but must have shape {shapes}.")
    if on_host(values := fetch(matrix)):
        require("map", values, np.isfinite(values), "it must be finite")
    return with_floats(map, dtype) if isinstance(map, Map) else matrix


def _check_warp(warp: object, map: object, n_features: int, dtype: str) -> Warp | None:
    if warp is None or warp is False:
        return None
    if not isinstance(warp, Warp):
        raise TypeError(f"warp must be None, False or another limit's warp, not {warp!r}.")
    if isinstance(map, Map):
        raise ValueError("Another limit's map has its own warp: give map.matrix with this one.")
    if len(warp.centre) != n_features:
        raise ValueError(f"warp is for {len(warp.centre)} features, but X has {n_features}.")
    return with_floats(warp, dtype)


def with_floats(tree: PyTreeT, dtype: str) -> PyTreeT:
    """Return a pytree whose floats have a dtype."""
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)
