"""The data set that every model is fitted on. In NumPy or JAX.

`check_dataset` checks a caller's arrays, and `clean` turns them into a `Dataset`. `prepare` does
both. Outside a trace, bad input raises an error. Under one, it sets the data set's status and
masks every row, so that the fit ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxrtp._data.copies import Groups
from jaxrtp._data.weights import WeightScale, weight_scale
from jaxrtp._numerics.arrays import pad_to
from jaxrtp._numerics.backend import array_namespace, fetch, is_traced, on_host, stop_gradient
from jaxrtp._numerics.buckets import row_bucket
from jaxrtp._numerics.checks import (
    as_array,
    as_float32,
    check_detail,
    check_finite_features,
    check_matrix,
    check_shape,
    require,
    require_weights,
)
from jaxrtp._numerics.status import Status, flag
from jaxrtp._numerics.types import Array, ArrayLike, Device
from jaxrtp._process.likelihoods.base import (
    Likelihood,
    check_likelihood,
    leaf_model_of,
    n_classes_of,
)
from jaxrtp._runtime.devices import working_device
from jaxrtp._runtime.programs import run_on_device, run_where_stored
from jaxrtp._runtime.warning_filters import warn_caller

MIN_GROUPS = 10
"""With fewer groups, the held-out share of the rows is under three groups."""

MAX_CLASSES, MAX_VALUES = 2000, 2**31 - 1
"""Every model holds arrays of rows by classes, and indexes the values of X in 32 bits."""


_MAX_FEATURE_ROUNDING, _MAX_LABEL_ROUNDING = 1e-3, 0.05
"""As shares of the middle 80% of the values. Rounding a label only adds a little noise."""


class RawData(NamedTuple):
    """A caller's arrays, with their shapes checked."""

    X: Shaped[Array, "rows features"]
    y: Shaped[Array, "rows"]
    mask: Bool[Array, "rows"]
    labelled: Bool[Array, "rows"]
    sample_weight: Shaped[Array, "rows"] | None
    groups: Groups | None
    likelihood: Likelihood | None
    """None for a draw from the prior, which has no labels."""

    def map_rows(self, function: Callable[[Array], Array]) -> "RawData":
        """Apply a function to each array that has an entry for every row."""
        mapped = jax.tree.map(function, self._replace(likelihood=None))
        return mapped._replace(likelihood=self.likelihood)


class Dataset(NamedTuple):
    """Rows in float32. One that takes no part holds zeros. No model's settings are here."""

    X: Float[Array, "rows features"]
    y: Float[Array, "rows"]
    mask: Bool[Array, "rows"]
    """The rows that take part, with a label or without."""
    weight: Float[Array, "rows"]
    """0 for a row with no label."""
    weight_scale: WeightScale | None
    """None if the caller gave no weights."""
    groups: Groups | None
    likelihood: Likelihood | None
    status: Int[Array, ""]
    censored: Bool[Array, "rows"] | None = None
    """The rows whose label is only a lower bound."""

    @property
    def n_classes(self) -> int | None:
        """The number of classes, or None for numbers."""
        return n_classes_of(self.likelihood)

    @property
    def effective_weight(self) -> Float[Array, "rows"]:
        """The weights by which rows are judged when they are held out."""
        scale = self.weight_scale
        return self.weight if scale is None else scale.effective(self.weight)

    @property
    def relative_weight(self) -> Float[Array, "rows"]:
        """The weights in typical rows."""
        scale = self.weight_scale
        return self.weight if scale is None else scale.relative(self.weight)

    def in_typical_rows(self) -> "Dataset":
        """Return the data set with relative weights."""
        if self.weight_scale is None:
            return self
        weight = self.relative_weight
        return self._replace(weight=weight, weight_scale=weight_scale(stop_gradient(weight)))

    def only_labels(self) -> "Dataset":
        """Return the data set with no features, no groups and no gradient."""
        return stop_gradient(self._replace(X=self.X[:, :0], groups=None))

    def map_rows(self, function: Callable[[Array], Array]) -> "Dataset":
        """Apply a function to each array that has an entry for every row."""
        names = "X", "y", "mask", "weight", "groups", "censored"
        return self._replace(**jax.tree.map(function, {n: getattr(self, n) for n in names}))

    def padded(self, n_rows: int | None = None) -> "Dataset":
        """Add masked rows, up to a number or else to the next bucket."""
        size = n_rows or row_bucket(len(self.y))
        return self.map_rows(lambda values: pad_to(values, size))

    def censor(self, censored: ArrayLike | None) -> "Dataset":
        """Return the data set with a caller's marks of censoring."""
        if censored is None:
            return self
        if self.n_classes:
            raise ValueError("censored is for numbers, and the labels are classes.")
        marks = check_censored(censored, len(self.y))
        return self._replace(censored=fetch(marks) if on_host(self) else marks)

    def with_status(self, status: Int[Array, ""]) -> "Dataset":
        """Add the faults of a model's settings, any of which masks every row."""
        xp, is_sound = array_namespace(self, status), status == 0
        weight = xp.where(is_sound, self.weight, 0)
        return self._replace(mask=self.mask & is_sound, weight=weight, status=self.status | status)


def prepare(
    X: ArrayLike,
    y: ArrayLike,
    *,
    likelihood: Likelihood | None,
    mask: ArrayLike | None = None,
    labelled: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | Groups | None = None,
    may_round: bool = False,
) -> Dataset:
    """Check a caller's arrays, and return them as a data set that is stored where X is.

    Unless it `may_round` them, arrays whose detail float32 would lose are refused.
    """
    raw = check_dataset(X, y, likelihood, mask, labelled, sample_weight, groups)
    if not may_round:
        require_detail(X, y, raw)
    device = working_device(raw.X, raw)
    return run_where_stored(clean, (), device, validate_on_device(raw, device))


def check_dataset(
    X: ArrayLike,
    y: ArrayLike,
    likelihood: Likelihood | None,
    mask: ArrayLike | None = None,
    labelled: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | Groups | None = None,
) -> RawData:
    """Check all shapes, and the values that are in NumPy. If X is, the rest are fetched too."""
    matrix = check_matrix(X)
    n_rows, each_row = len(matrix), "one for each row of X"
    if n_rows == 0:
        raise ValueError("X has no rows.")
    if matrix.size > MAX_VALUES:
        raise ValueError(f"X has {matrix.size:,} values, and the limit is {MAX_VALUES:,}.")

    def check_flags(name: str, flags: ArrayLike | None) -> Array:
        array = check_shape(
            name, np.ones(n_rows, bool) if flags is None else flags, (n_rows,), each_row
        )
        if array.dtype != bool:
            raise TypeError(f"{name} must be boolean, not {array.dtype}.")
        return array

    if sample_weight is not None:
        sample_weight = check_shape("sample_weight", sample_weight, (n_rows,), each_row)
    raw = RawData(
        X=matrix,
        y=check_shape("y", y, (n_rows,), "one label for each row of X"),
        mask=check_flags("mask", mask),
        labelled=check_flags("labelled", labelled),
        sample_weight=sample_weight,
        groups=groups if isinstance(groups, Groups) else check_groups(groups, n_rows),
        likelihood=None if likelihood is None else check_likelihood(likelihood),
    )
    check_class_count(n_classes_of(raw.likelihood) or 0)
    return _check_values(fetch(raw) if on_host(matrix) else raw)


def check_censored(censored: ArrayLike, n_rows: int) -> Bool[Array, "rows"]:
    """Return the marks of censored rows. Numbers are refused, since 1 often means an event."""
    marks = check_shape("censored", censored, (n_rows,), "one for each row of X")
    if marks.dtype != bool:
        raise TypeError(f"censored must be boolean, such as `event == 0`, not {marks.dtype}.")
    return marks


def check_class_count(n_classes: int) -> None:
    """Raise a ValueError if there are too many classes."""
    if n_classes > MAX_CLASSES:
        raise ValueError(
            f"There are {n_classes:,} classes, and the limit is {MAX_CLASSES:,}. Merge the rare "
            "ones; or if the labels are amounts, use a regressor."
        )


def require_detail(X: ArrayLike, y: ArrayLike, raw: RawData) -> None:
    """Raise a ValueError if float32 would round away the detail of a feature, or of the labels."""
    check_detail("X", as_array("X", X), raw.mask, _MAX_FEATURE_ROUNDING)
    if raw.likelihood is not None:
        check_detail("y", as_array("y", y), raw.mask, _MAX_LABEL_ROUNDING)


def check_groups(groups: ArrayLike | None, n_rows: int) -> Groups | None:
    """Return the groups of a caller's names, which may be of any type. Warn if they are few."""
    if groups is None:
        return None
    if not is_traced(groups):
        names = np.asarray(jax.device_get(groups) if isinstance(groups, jax.Array) else groups)
        distinct, codes = np.unique(
            names.astype(str) if names.dtype == object else names, return_inverse=True
        )
        groups = codes.astype(np.int32).reshape(names.shape)
        if names.shape == (n_rows,) and len(distinct) < min(MIN_GROUPS, n_rows):
            warn_caller(
                f"There are too few groups to judge a model by: {len(distinct)}, where "
                f"{MIN_GROUPS} or more are needed. Whole groups are left out, so held-out scores, "
                "probabilities and intervals rest on very few, or on none."
            )
    return Groups(check_shape("groups", groups, (n_rows,), "one for each row of X"))


def _check_values(raw: RawData) -> RawData:
    """Refuse the bad values of NumPy arrays, and narrow those arrays to float32."""
    mask, weight = raw.mask, raw.sample_weight
    if on_host(mask) and not mask.any():
        raise ValueError("mask is False everywhere, which leaves no row to fit.")
    X = check_finite_features(raw.X, mask)
    if raw.likelihood is not None and on_host(raw.y, mask, raw.labelled):
        is_label = fetch(raw.likelihood.is_label(as_float32(raw.y)))
        if on_host(is_label):
            rule = leaf_model_of(raw.likelihood).label_rule
            rule += "; mark an unknown one with labelled=False"
            require("y", raw.y, is_label | ~(mask & raw.labelled), rule)
    if weight is not None and on_host(weight, mask):
        require_weights("sample_weight", weight, ~mask)
        if not np.any(weight[mask] > 0):
            raise ValueError("sample_weight is zero everywhere, which leaves no row to fit.")
    return raw._replace(X=X, y=as_float32(raw.y), sample_weight=jax.tree.map(as_float32, weight))


def validate_on_device(raw: RawData, device: Device | None) -> RawData:
    """Check the values of arrays on a device, and fetch them only to name a fault."""
    if device is None or on_host(raw):
        return raw
    if jax.process_count() > 1 or jax.device_get(run_on_device(is_suspect, (), device, raw)):
        return _check_values(jax.device_get(raw))
    return raw


def is_suspect(raw: RawData) -> Bool[Array, ""]:
    """Say whether the checks on NumPy arrays would refuse these."""
    is_used = raw.mask if raw.sample_weight is None else raw.mask & (raw.sample_weight > 0)
    return (_status_of(raw) != 0) | ~is_used.any()


def _status_of(raw: RawData) -> Int[Array, ""]:
    """Return the bits of `Status` that the arrays deserve."""
    xp, mask, weight = array_namespace(raw), raw.mask, raw.sample_weight
    X, y = xp.asarray(raw.X, "float32"), xp.asarray(raw.y, "float32")
    status = flag(xp.any(mask & ~xp.isfinite(X).all(1)), Status.BAD_FEATURES)
    if weight is not None:
        is_weight = xp.isfinite(weight) & (weight >= 0)
        status |= flag(xp.any(mask & ~is_weight), Status.BAD_PARAMETERS)
    if raw.likelihood is not None:
        is_label = raw.likelihood.is_label(y)
        status |= flag(xp.any(mask & raw.labelled & ~is_label), Status.BAD_LABELS)
        for _, values, _, bound in leaf_model_of(raw.likelihood).bounds():
            if values is not None:
                is_valid = xp.all(xp.isfinite(values) & (values > bound))
                status |= flag(~is_valid, Status.BAD_PARAMETERS)
    return status


def clean(raw: RawData) -> Dataset:
    """Return the data set, in which a row of weight zero is masked."""
    xp, status = array_namespace(raw), _status_of(raw)
    raw = raw if xp is np else jax.tree.map(jnp.asarray, raw)
    weight = (raw.mask if raw.sample_weight is None else raw.sample_weight).astype("float32")
    # A user's likelihood checks labels in JAX, which would move the data set off the host.
    status = fetch(status) if xp is np else status
    mask = raw.mask & (weight > 0) & (status == 0)
    weight = xp.where(mask & raw.labelled, weight, 0)
    X = xp.asarray(raw.X, "float32")
    return Dataset(
        X=X if xp is np and mask.all() else xp.where(mask[:, None], X, 0),
        y=xp.where(weight > 0, raw.y.astype("float32"), 0),
        mask=mask,
        weight=weight,
        weight_scale=None if raw.sample_weight is None else weight_scale(stop_gradient(weight)),
        groups=raw.groups,
        likelihood=raw.likelihood,
        status=status,
    )


def in_float64(
    data: Dataset, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None
) -> Dataset:
    """Return a data set with the digits that the caller's arrays had, in JAX."""

    def wide(name: str, values: ArrayLike, is_kept: Array) -> Array:
        return jnp.where(is_kept, jnp.asarray(as_array(name, values), "float64"), 0)

    is_labelled = data.weight > 0
    return data._replace(
        X=wide("X", X, data.mask[:, None]),
        y=wide("y", y, is_labelled),
        weight=wide(
            "sample_weight", data.weight if sample_weight is None else sample_weight, is_labelled
        ),
    )


def require_built_in_likelihood(likelihood: object, caller: str) -> Likelihood:
    """Return the likelihood, which must be `Gaussian` or `Categorical`."""
    checked = check_likelihood(likelihood)
    if not (n_classes_of(checked) or leaf_model_of(checked).scalable):
        kind = type(checked).__name__
        raise TypeError(f"{caller} takes a Gaussian or a Categorical likelihood, not a {kind}.")
    return checked


def targets_of(
    likelihood: Likelihood | None, y: Float[Array, "rows"]
) -> Float[Array, "rows targets"]:
    """Return the indicator of each class, or else the labels as one column."""
    return likelihood.statistics(y).T if likelihood and n_classes_of(likelihood) else y[:, None]
