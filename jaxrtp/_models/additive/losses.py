"""The objectives of boosting: their values, gradients and Hessians.

With s a row's score and y its label, the built-in losses are the log loss of `softmax(s)`; Huber's
loss of `s - y`, which is the squared error but for outliers; and the Poisson loss `exp(s) - y s`.
Labels are first put in units in which a row's Hessian is about 1, so that one ridge suits them all.
The labels are set up in NumPy or JAX, and the losses run in JAX.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxrtp._data.dataset import Dataset
from jaxrtp._models.interface import UserLoss
from jaxrtp._numerics.arrays import iota, matmul, take
from jaxrtp._numerics.backend import array_namespace, fetch, is_traced
from jaxrtp._numerics.checks import as_array, require
from jaxrtp._numerics.kernels import as_key, from_key
from jaxrtp._numerics.robust import quantiles
from jaxrtp._numerics.segments import segment_sums
from jaxrtp._numerics.status import Status, flag
from jaxrtp._numerics.tolerances import HUGE, HUGE_ROOT, TINY
from jaxrtp._numerics.types import Array

_STEP_FACTORS = np.float32(2.0 ** np.arange(-30, 31, 1.5))
"""The lengths that the line search tries, for a loss of the user's."""

_MAX_CHANGE = 1e28
"""Of a row's loss in the line search, so that sums stay finite. NaN counts as this much."""

_MAX_STEP_RATIO = 8
"""A leaf's step is at most so many times the one that suits all leaves, or the Newton step."""

_MAX_POISSON_LABEL, _MAX_RESIDUAL = 10, 100
"""In clip radii. In the validation loss, an outlier counts for no more."""

_MAX_START = {"classes": 12.0, "poisson": 30.0}
"""Bounds on the best constant score, where it is a logarithm."""

_PRIOR_CLASS_ROWS = 0.1
"""Added to each class's rows, in the best constant."""

_SAME_GRADIENT = 1e-3
"""The relative change within which a gradient counts as unchanged by a shift."""


_MAX_POISSON_STEP = 4
"""In the logarithm of the mean."""

_FLAT_HESSIAN, _EXTRA_CURVATURE = 1e-20, 0.2
"""A user's loss whose mean Hessian is below the first has none. Any other gets the second added."""


class Derivatives(NamedTuple):
    """Of each row's loss in its scores, times its weight."""

    gradient: Float[Array, "rows scores"]
    hessian: Float[Array, "rows scores"]


class Labels(NamedTuple):
    """Labels in the units of the scores."""

    y: Float[Array, "rows"]
    offset: Float[Array, "rows"]
    """Added to every score of a row."""
    clip_radius: Float[Array, ""]
    """No gradient of a built-in loss is larger."""
    step_unit: Float[Array, ""]
    """The middle of the line search's range."""

    @staticmethod
    def plain(y: Float[Array, "rows"]) -> "Labels":
        """Return labels with no offset."""
        one = array_namespace(y).ones((), "float32")
        return Labels(y=y, offset=0 * y, clip_radius=one, step_unit=one)


class Loss(NamedTuple):
    """A boosting objective. It is static."""

    name: Literal["squared", "poisson", "classes", "user"]
    n_classes: int | None
    n_scores: int
    """Two classes share one."""
    function: Callable[[Array, Array], Array] | None = None

    @staticmethod
    def of(loss: UserLoss, n_classes: int | None) -> "Loss":
        """Check a caller's loss."""
        n_scores = n_classes if n_classes and n_classes > 2 else 1
        if loss is None:
            return Loss("classes" if n_classes else "squared", n_classes, n_scores)
        if isinstance(loss, str) and loss == "poisson" and not n_classes:
            return Loss("poisson", None, 1)
        if not callable(loss):
            raise ValueError(
                f"loss is {loss!r}, but must be None, a function of scores and labels, or for "
                "numbers 'poisson'."
            )
        fault = None
        for width in (1, 2) if n_classes == 2 else (n_scores,):
            candidate, n_rows = Loss("user", n_classes, width, loss), width + 5
            scores = cast(Array, np.zeros((n_rows, width), "float32"))
            try:
                shape = jax.eval_shape(candidate.values, scores, Labels.plain(scores[:, 0])).shape
                if shape == (n_rows,):
                    return candidate
                fault = f"for {n_rows} rows it gave the shape {shape}"
            except (TypeError, ValueError, AssertionError) as error:
                fault = str(error)
        raise ValueError(f"loss(scores, labels) must give one number for each row, but: {fault}")

    @property
    def link(self) -> str:
        """The function from scores to predictions."""
        return "softmax" if self.n_classes else "exp" if self.name == "poisson" else "identity"

    def values(self, scores: Float[Array, "rows scores"], labels: Labels) -> Float[Array, "rows"]:
        """Return each row's loss."""
        scores, y = scores + labels.offset[:, None], labels.y
        if self.function is not None and self.n_scores > 1:
            return self.function(scores, y.astype("int32"))
        if self.function is not None:
            return self.function(scores[:, 0], y)
        if self.name == "classes":
            logs = jax.nn.log_softmax(class_logits(scores, self.n_classes))
            return -jnp.where(
                y[:, None] == iota(logs.shape[1], 1, 2).astype("float32"), logs, 0
            ).sum(1)
        if self.name == "poisson":
            y = jnp.minimum(y, _MAX_POISSON_LABEL * labels.clip_radius)
            return jnp.exp(scores[:, 0]) - y * scores[:, 0]
        residual = jnp.minimum(abs(scores[:, 0] - y), _MAX_RESIDUAL * labels.clip_radius)
        clipped = jnp.minimum(residual, labels.clip_radius)
        return clipped * (residual - clipped / 2)

    def derivatives(
        self, scores: Float[Array, "rows scores"], labels: Labels
    ) -> tuple[Float[Array, "rows scores"], Float[Array, "rows scores"]]:
        """Return the gradient, and the diagonal of the Hessian."""
        if self.function is not None:
            gradient, hessian_product = jax.linearize(
                jax.grad(lambda s: self.values(s, labels).sum()), scores
            )

            def curvature_along(axis: Array) -> Array:
                return matmul(hessian_product(0 * scores + axis[None]), axis)

            hessian = jax.vmap(curvature_along, 0, 1)(jnp.eye(self.n_scores, dtype="float32"))
            return jnp.nan_to_num(gradient), jnp.nan_to_num(abs(hessian))
        scores, y = scores + labels.offset[:, None], labels.y[:, None]
        if self.name == "classes":
            if self.n_scores == 1:
                probability = jax.nn.sigmoid(scores)
            else:
                probability, y = (
                    jax.nn.softmax(scores),
                    y == iota(self.n_scores, 1, 2).astype("float32"),
                )
            return probability - y.astype("float32"), probability * (1 - probability)
        mean = jnp.exp(scores) if self.name == "poisson" else scores
        hessian = mean if self.name == "poisson" else jnp.ones_like(mean)
        return jnp.clip(mean - y, -labels.clip_radius, labels.clip_radius), hessian

    def weighted_derivatives(
        self, scores: Float[Array, "rows scores"], labels: Labels, weight: Float[Array, "rows"]
    ) -> Derivatives:
        """Weigh the derivatives. Those of a user's loss are scaled to about 1 for each row."""
        gradient, hessian = (
            jnp.where(weight[:, None] > 0, a * weight[:, None], 0)
            for a in self.derivatives(scores, labels)
        )
        if self.function is not None:
            size = hessian.sum() / (weight.sum() * self.n_scores + TINY)
            extra = jnp.where(size > _FLAT_HESSIAN, _EXTRA_CURVATURE, 1)
            hessian = hessian / (size + TINY) + extra * weight[:, None]
            if not self.n_classes:
                gradient /= abs(gradient).sum() / (weight.sum() + TINY) + TINY
        return Derivatives(gradient, hessian)

    def best_constant(self, labels: Labels, weight: Float[Array, "rows"]) -> Float[Array, "scores"]:
        """Return the constant score with the least loss, by bisection over all the floats."""
        if self.n_classes and self.n_scores > 1:
            indicators = labels.y[None] == iota(self.n_scores, 0, 2).astype("float32")
            counts = matmul(indicators.astype("float32"), weight)
            return jnp.log((counts + _PRIOR_CLASS_ROWS) / (weight.sum() + 1))
        # A robust loss may be flat far from the labels, and then the way leads towards them.
        median = quantiles(labels.y - labels.offset, weight > 0, 0.5) if self.function else 0

        def halve(ends: Array, _: None) -> tuple[Array, None]:
            middle = (ends >> 1).sum(dtype="int32")
            scores = jnp.full((len(weight), 1), from_key(middle))
            gradient = matmul(weight, self.derivatives(scores, labels)[0])[0]
            rises = jnp.where(gradient == 0, from_key(middle) > median, gradient > 0)
            return ends.at[rises.astype("int32")].set(middle), None

        bound = _MAX_START.get("classes" if self.n_classes else self.name, HUGE_ROOT)
        ends = as_key(jnp.array([-bound, bound], "float32"))
        return from_key(lax.scan(halve, ends, length=32)[0][:1])

    def safe_steps(
        self,
        steps: Float[Array, "leaves scores"],
        leaves: Int[Array, "rows"],
        scores: Float[Array, "rows scores"],
        labels: Labels,
        weight: Float[Array, "rows"],
    ) -> Float[Array, "leaves scores"]:
        """Return the leaves' Newton steps, at lengths that suit the loss.

        A loss of the user's may have any units, or no curvature, so it gets a line search. One
        length for all leaves would be held back by the rows that are already fitted.
        """
        if self.name == "poisson":
            return jnp.clip(steps, -_MAX_POISSON_STEP, _MAX_POISSON_STEP)
        if self.function is None:
            return steps
        before, step = self.values(scores, labels), take(steps, leaves)

        def change_by_leaf(factor: Array) -> Array:
            change = jnp.where(
                weight > 0, weight * (self.values(scores + factor * step, labels) - before), 0
            )
            change = jnp.clip(jnp.nan_to_num(change, nan=_MAX_CHANGE), -_MAX_CHANGE, _MAX_CHANGE)
            return segment_sums(change, leaves, len(steps))

        factors = labels.step_unit * _STEP_FACTORS
        changes = lax.map(change_by_leaf, factors)
        common = factors[changes.sum(1).argmin()]
        if self.n_classes:  # a leaf of one class would go on for ever
            return steps * jnp.minimum(common, _MAX_STEP_RATIO)
        return steps * jnp.minimum(factors[changes.argmin(0)], _MAX_STEP_RATIO * common)[:, None]


def follows_shift(loss: Loss, y: Float[Array, "rows"], shift: Float[Array, ""]) -> Bool[Array, ""]:
    """Say whether a user's loss of numbers has the same gradients if scores and labels move."""
    scores = jnp.roll(y, 1)[:, None]  # other labels stand in for predictions
    before, after = (
        loss.derivatives(scores - move, Labels.plain(y - move))[0] for move in (0, shift)
    )
    size = abs(before).sum()
    return (abs(after - before).sum() <= _SAME_GRADIENT * size) & (size < HUGE)


def class_logits(
    scores: Float[Array, "rows scores"], n_classes: int | None
) -> Float[Array, "rows classes"]:
    """Return a logit for each class. Of two that share a score, the first has 0."""
    if scores.shape[1] == n_classes:
        return scores
    return jnp.concatenate([jnp.zeros_like(scores), scores], 1)


def poisson_status(data: Dataset) -> Int[Array, ""]:
    """Refuse a negative label, or under a trace return the bit of `Status` for it."""
    if not is_traced(data.y):
        y = fetch(data.y)
        require("y", y, y >= 0, "the Poisson loss needs labels of at least 0")
        return as_array("status", np.int32(0))
    return flag((data.y < 0).any(), Status.BAD_LABELS)
