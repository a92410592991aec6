"""The objectives of boosting: their values, gradients and Hessians.

With s a row's score and y its label, they are:

- for classes, the log loss of `softmax(s)`;
- for numbers, the squared error, or Huber's loss with a radius that follows the residuals;
- Tweedie's loss of the mean `exp(s)`;
- the quantile loss `(y - s)(q - [y < s])` of a level q, and a user's function. These may have no
  curvature, so they get a line search.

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

from jaxrtp._models.losses import Loss
from jaxrtp._numerics.arrays import box_cox, iota, matmul, take
from jaxrtp._numerics.backend import array_namespace
from jaxrtp._numerics.kernels import as_key, from_key
from jaxrtp._numerics.robust import quantiles
from jaxrtp._numerics.segments import segment_sums
from jaxrtp._numerics.tolerances import HUGE, HUGE_ROOT, TINY
from jaxrtp._numerics.types import Array

_STEP_FACTORS = np.float32(2.0 ** np.arange(-30, 31, 1.5))
"""The lengths that the line search tries."""

_MAX_CHANGE = 1e28
"""Of a row's loss in the line search, so that sums stay finite. NaN counts as this much."""

_MAX_STEP_RATIO = 8
"""A leaf's step is at most so many times the one that suits all leaves, or the Newton step."""


_MAX_START = {"classes": 12.0, "tweedie": 30.0}
"""Bounds on the best constant score, where it is a logarithm."""

_PRIOR_CLASS_ROWS = 0.1
"""Added to each class's rows, in the best constant."""

_SAME_GRADIENT = 1e-3
"""The relative change within which a gradient counts as unchanged by a shift."""

_HUBER_RADIUS, _LEAST_RESIDUAL = 2.5, 0.01
"""The first is in geometric means of the residuals, which makes it 1.345 standard deviations of a
Gaussian (Huber 1981). The second is added to each, in standard deviations of the labels."""

_MAX_LOG_STEP = 4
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
    step_unit: Float[Array, ""]
    """The middle of the line search's range; or under Tweedie's loss, the mean label."""

    @staticmethod
    def plain(y: Float[Array, "rows"]) -> "Labels":
        """Return labels with no offset."""
        one = array_namespace(y).ones((), "float32")
        return Labels(y=y, offset=0 * y, step_unit=one)


class Objective(NamedTuple):
    """A boosting objective. It is static."""

    name: Literal["squared", "classes", "tweedie", "huber", "quantile", "user"]
    n_classes: int | None
    n_scores: int
    """Two classes share one."""
    parameter: float = 0.0
    function: Callable[[Array, Array], Array] | None = None

    @staticmethod
    def of(loss: Loss, n_classes: int | None) -> "Objective":
        """Count the scores, and try out a user's function."""
        n_scores = n_classes if n_classes and n_classes > 2 else 1
        if loss.name == "usual":
            return Objective("classes" if n_classes else "squared", n_classes, n_scores)
        if loss.name != "user":
            return Objective(loss.name, None, 1, loss.parameter)
        fault = None
        for width in (1, 2) if n_classes == 2 else (n_scores,):
            candidate = Objective("user", n_classes, width, 0, loss.function)
            n_rows = width + 5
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
        return "softmax" if self.n_classes else "exp" if self.name == "tweedie" else "identity"

    @property
    def is_searched(self) -> bool:
        """Whether its steps get a line search."""
        return self.name in ("quantile", "user")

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
        if self.name == "tweedie":
            power, log_ratio = self.parameter, scores[:, 0] - jnp.log(labels.step_unit)
            of_mean = labels.step_unit * box_cox(log_ratio, 2 - power)
            return of_mean - y * box_cox(log_ratio, 1 - power)
        if self.name == "quantile":
            residual = y - scores[:, 0]
            return residual * (self.parameter - (residual < 0).astype("float32"))
        if self.name == "huber":  # its radius changes, so rounds are compared by the absolute error
            return abs(scores[:, 0] - y)
        return jnp.square(scores[:, 0] - y) / 2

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
                probability = jax.nn.softmax(scores)
                y = y == iota(self.n_scores, 1, 2).astype("float32")
            return probability - y.astype("float32"), probability * (1 - probability)
        if self.name == "quantile":
            gradient = (scores > y).astype("float32") - self.parameter
            return jnp.where(scores == y, 0, gradient), jnp.zeros_like(scores)
        if self.name == "tweedie":  # with the Hessian's expectation
            factor = jnp.exp((1 - self.parameter) * (scores - jnp.log(labels.step_unit)))
            return factor * (jnp.exp(scores) - y), factor * jnp.exp(scores)
        return scores - y, jnp.ones_like(scores)

    def weighted_derivatives(
        self, scores: Float[Array, "rows scores"], labels: Labels, weight: Float[Array, "rows"]
    ) -> Derivatives:
        """Weigh the derivatives. Those for a line search are scaled to about 1 for each row."""
        gradient, hessian = self.derivatives(scores, labels)
        if self.name == "huber":
            logs = jnp.log(abs(gradient[:, 0]) + _LEAST_RESIDUAL)
            radius = _HUBER_RADIUS * jnp.exp(matmul(weight, logs) / (weight.sum() + TINY))
            gradient = jnp.clip(gradient, -radius, radius)
        gradient, hessian = (
            jnp.where(weight[:, None] > 0, a * weight[:, None], 0) for a in (gradient, hessian)
        )
        if self.is_searched:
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
        if self.name == "huber":  # it starts at the median
            return quantiles(labels.y - labels.offset, weight > 0, 0.5)[None]
        if self.name == "tweedie":
            factor = weight * jnp.exp((1 - self.parameter) * labels.offset)
            observed, expected = (matmul(factor, a) for a in (labels.y, jnp.exp(labels.offset)))
            bound = _MAX_START["tweedie"]
            return jnp.clip(jnp.log(observed / (expected + TINY)), -bound, bound)[None]
        # A robust loss may be flat far from the labels, and then the way leads towards them.
        median = quantiles(labels.y - labels.offset, weight > 0, 0.5) if self.is_searched else 0

        def halve(ends: Array, _: None) -> tuple[Array, None]:
            middle = (ends // 2).sum(dtype="int32")
            scores = jnp.full((len(weight), 1), from_key(middle))
            gradient = matmul(weight, self.derivatives(scores, labels)[0])[0]
            rises = jnp.where(gradient == 0, from_key(middle) > median, gradient > 0)
            return ends.at[rises.astype("int32")].set(middle), None

        bound = _MAX_START["classes"] if self.n_classes else HUGE_ROOT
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

        In a line search each leaf gets its own, since one length for all would be held back by the
        rows that are already fitted.
        """
        if self.name == "tweedie":
            return jnp.clip(steps, -_MAX_LOG_STEP, _MAX_LOG_STEP)
        if not self.is_searched:
            return steps
        before = self.values(scores, labels)
        step = take(steps, leaves)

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


def follows_shift(
    objective: Objective, y: Float[Array, "rows"], shift: Float[Array, ""]
) -> Bool[Array, ""]:
    """Say whether a user's loss of numbers has the same gradients if scores and labels move."""
    scores = jnp.roll(y, 1)[:, None]  # other labels stand in for predictions
    before, after = (
        objective.derivatives(scores - move, Labels.plain(y - move))[0] for move in (0, shift)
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
