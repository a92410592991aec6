"""What the sum of the trees minimises, and how its scores become predictions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrtp._numerics.arrays import iota, matmul, take
from jaxrtp._numerics.robust import quantiles
from jaxrtp._process.likelihoods.base import leaf_model_of

_STEP_FACTORS = np.float32(2.0 ** np.arange(-30, 31, 1.5))
_MOST_LONGER = 8  # times the step that suits all leaves, or for classes the Newton step


class Labels(NamedTuple):
    y: Array  # (n_rows,); standardised for the squared error
    offset: Array  # (n_rows,): added to every score of a row
    reach: Array  # (): no error counts for more than this


class Loss(NamedTuple):
    """It is static. Scores are (n_rows, n_scores)."""

    name: str  # "squared", "poisson", "classes" or "own"
    n_classes: int | None
    n_scores: int  # two classes share one
    function: Callable[..., Array] | None = None

    @staticmethod
    def of(loss: Any, likelihood: Any) -> "Loss":
        n_classes = leaf_model_of(likelihood).n_classes
        usual = n_classes if n_classes and n_classes > 2 else 1
        if loss is None:
            return Loss("classes" if n_classes else "squared", n_classes, usual)
        if isinstance(loss, str) and loss == "poisson" and not n_classes:
            return Loss(loss, None, 1)
        if not callable(loss):
            raise ValueError(
                f"loss is {loss!r}, but must be None, a function of scores and labels, or for "
                "numbers 'poisson'."
            )
        fault = None
        for n_scores in {2: (1, 2), None: (1,)}.get(n_classes, (usual,)):
            own, n_rows = Loss("own", n_classes, n_scores, loss), n_scores + 5
            like = np.zeros((n_rows, n_scores), "f4"), Labels(*np.zeros((3, n_rows), "f4"))
            try:
                if (shape := jax.eval_shape(own.values, *like).shape) == (n_rows,):
                    return own
                fault = f"for {n_rows} rows it gave the shape {shape}"
            except (TypeError, ValueError, AssertionError) as error:
                fault = str(error)
        raise ValueError(f"loss(scores, labels) must give one number for each row, but: {fault}")

    @property
    def link(self) -> str:
        return "softmax" if self.n_classes else "exp" if self.name == "poisson" else "identity"

    def values(self, scores: Array, labels: Labels) -> Array:
        scores, y = scores + labels.offset[:, None], labels.y
        if self.function is not None and self.n_scores > 1:
            return self.function(scores, y.astype("i4"))
        if self.function is not None:
            return self.function(scores[:, 0], y)
        if self.name == "classes":
            logs = jax.nn.log_softmax(class_scores(scores, self.n_classes))
            return -jnp.where(y[:, None] == iota(logs.shape[1], 1, 2).astype("f4"), logs, 0).sum(1)
        if self.name == "poisson":
            return jnp.exp(scores[:, 0]) - jnp.minimum(y, 10 * labels.reach) * scores[:, 0]
        miss = jnp.minimum(abs(scores[:, 0] - y), 100 * labels.reach)
        near = jnp.minimum(miss, labels.reach)
        return near * (miss - near / 2)

    def derivatives(self, scores: Array, labels: Labels) -> tuple[Array, Array]:
        """Return the gradient, and the diagonal of the hessian."""
        if self.function is not None:
            gradient, change = jax.linearize(
                jax.grad(lambda s: self.values(s, labels).sum()), scores
            )
            axes = jnp.eye(self.n_scores, dtype="f4")
            own = jax.vmap(lambda a: matmul(change(0 * scores + a[None]), a), 0, 1)(axes)
            return jnp.nan_to_num(gradient), jnp.nan_to_num(abs(own))
        scores, y = scores + labels.offset[:, None], labels.y[:, None]
        if self.name == "classes":
            if self.n_scores == 1:
                chance = jax.nn.sigmoid(scores)
            else:
                chance, y = jax.nn.softmax(scores), y == iota(self.n_scores, 1, 2).astype("f4")
            return chance - y.astype("f4"), chance * (1 - chance)
        mean = jnp.exp(scores) if self.name == "poisson" else scores
        curvature = mean if self.name == "poisson" else jnp.ones_like(mean)
        return jnp.clip(mean - y, -labels.reach, labels.reach), curvature

    def start(self, labels: Labels, weight: Array) -> Array:
        """Return the (n_scores,) constant that fits best."""
        if self.n_classes and self.n_scores > 1:
            own = labels.y[None] == iota(self.n_scores, 0, 2).astype("f4")
            return jnp.log((matmul(own.astype("f4"), weight) + 0.1) / (weight.sum() + 1))
        most = 12.0 if self.n_classes else 30.0 if self.name == "poisson" else 1e15
        # A robust loss may be flat far from the labels, and then the way leads towards them.
        (usual,) = quantiles(labels.y - labels.offset, weight > 0, np.array([0.5], "f4"))

        def halve(ends: Array, _: None) -> tuple[Array, None]:
            middle = ends.mean()
            scores = jnp.full((len(weight), 1), jnp.sinh(middle))
            slope = matmul(weight, self.derivatives(scores, labels)[0])[0]
            rises = jnp.where(slope == 0, jnp.sinh(middle) > usual, slope > 0)
            return ends.at[rises.astype("i4")].set(middle), None

        ends = np.arcsinh(np.array([-most, most], "f4"))
        return jnp.sinh(lax.scan(halve, ends, length=32)[0].mean())[None]

    def searched(
        self, steps: Array, leaves: Array, scores: Array, labels: Labels, weight: Array
    ) -> Array:
        """Return the leaves' steps at their best lengths.

        A loss of the user's may have any units, or no curvature. One length for all leaves would
        then be held back by the rows that are already fitted.
        """
        now, step = self.values(scores, labels), take(steps, leaves)

        def change(factor: Array) -> Array:
            own = self.values(scores + factor * step, labels) - now
            own = jax.ops.segment_sum(jnp.where(weight > 0, weight * own, 0), leaves, len(steps))
            return jnp.nan_to_num(own, nan=jnp.inf)

        changes, factors = lax.map(change, _STEP_FACTORS), jnp.asarray(_STEP_FACTORS)
        common = factors[changes.sum(1).argmin()]
        if self.n_classes:  # a leaf of one class would go on for ever
            return steps * jnp.minimum(common, _MOST_LONGER)
        return steps * jnp.minimum(factors[changes.argmin(0)], _MOST_LONGER * common)[:, None]


def class_scores(scores: Array, n_classes: Any) -> Array:
    if scores.shape[1] == n_classes:
        return scores
    return jnp.concatenate([jnp.zeros_like(scores), scores], 1)
