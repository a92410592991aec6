"""BART as a model: its draws, and what they predict."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Float, Int, Shaped

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.residuals import ResidualQuantiles, label_floor
from jaxrtp._data.dataset import Dataset
from jaxrtp._data.warp import Warp
from jaxrtp._models.bart.chain import Draw
from jaxrtp._models.bart.noise import SCALES, TAILS, class_probabilities
from jaxrtp._models.bart.running import Continuation, run_chains
from jaxrtp._models.bart.slots import EMPTY, Bounds
from jaxrtp._models.interface import Model
from jaxrtp._models.queries import check_features, run_predictive, to_predict, warn_of_zero_gradient
from jaxrtp._numerics.arrays import iota, matmul, pad_to, select, take
from jaxrtp._numerics.backend import array_namespace, fetch, on_host, to_32_bits
from jaxrtp._numerics.buckets import row_bucket
from jaxrtp._numerics.gradients import without_fit_gradient
from jaxrtp._numerics.kernels import sum_over, unfused
from jaxrtp._numerics.types import AnyArray, Array, ArrayLike, Device, PyTreeT, required
from jaxrtp._numerics.validation import expect, expect_array, expect_floats
from jaxrtp._process.likelihoods.base import Likelihood, n_classes_of
from jaxrtp._process.likelihoods.categorical import Categorical
from jaxrtp._process.likelihoods.gaussian import Gaussian
from jaxrtp._runtime.programs import run_where_stored

_N_BISECTIONS, _SEARCHED_STDS = 22, 4.0
"""A quantile is sought within so many of the widest noise's standard deviations of any draw."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bart(Model):
    """Draws from the posterior of a sum of random tessellations; a pytree.

    It keeps its training rows for `update`, in memory alone. A file or a pickle has none.

    Attributes:
        r_hat: () the median split R-hat of the predictions at some training rows. It is near 1 if
            the chains agree.
        ess: () the median effective sample size of those predictions.
        status: () bits of `Status`.

    Example:
        >>> import jax, jaxrtp
        >>> X, y = jaxrtp.datasets.mondrian_cube(100)
        >>> bart = jaxrtp.fit_bart(jax.random.key(0), X, y, likelihood=jaxrtp.Categorical(2))
        >>> bart.trace()["feature_use"].shape
        (4, 50, 3)
    """

    draws: Draw
    """Each array begins with an axis of chains, and one of draws."""
    warp: Warp
    box: Bounds
    base: Float[Array, "scores"]
    label_mean: Float[Array, ""]
    label_std: Float[Array, ""]
    residuals: ResidualQuantiles
    """Only its floor is used."""
    r_hat: Float[Array, ""]
    ess: Float[Array, ""]
    likelihood: Likelihood
    status: Int[Array, ""]
    n_features: int = field(metadata={"static": True})
    training: Continuation | None = None

    takes_censoring = True

    def __repr__(self) -> str:
        return f"Bart(n_features={self.n_features}, likelihood={self.likelihood})"

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"training": None}

    @property
    def n_trees(self) -> int:
        """The number of trees in the sum."""
        return self.draws.values.shape[-3]

    def trace(self, X: Shaped[ArrayLike, "rows features"] | None = None) -> dict[str, np.ndarray]:
        """Return the chains as arrays of the shape (n_chains, n_draws, ...), which ArviZ reads.

        Args:
            X: (n_rows, n_features) rows whose predictions are wanted too.

        Returns:
            "rate", the rate of cuts; "n_cuts", in all the trees; "leaf_std"; "feature_use", the
            cuts that use each feature, shared by the squares of their terms; for numbers "noise",
            its standard deviation; and given X, "prediction".
        """
        draws, unit = fetch(self.draws), np.asarray(self.label_std)
        (features, values), cuts = draws.slots.normals, draws.slots.last_bin < EMPTY
        terms = np.square(values) * cuts[:, :, None]
        chain, draw, term = np.ix_(*map(np.arange, terms.shape))[:3]
        use = np.zeros(draws.feature_weights.shape)
        np.add.at(use, (chain, draw, term if features is None else features), terms)
        trace = {
            "rate": draws.rate,
            "n_cuts": cuts.sum((2, 3)),
            "leaf_std": unit / np.sqrt(draws.leaf_precision),
            "feature_use": use[..., : self.n_features],
        }
        has_classes = bool(n_classes_of(self.likelihood))
        if not has_classes:
            trace["noise"] = unit * np.sqrt(np.asarray(self.draws.noise.moments()[1]))
        if X is not None:
            by_row = np.asarray(self._run(_expectations, *check_features(self, X)))
            by_draw = np.moveaxis(by_row if has_classes else by_row[..., 0], 0, 1)
            trace["prediction"] = by_draw.reshape(*draws.rate.shape, *by_draw.shape[1:])
        return trace

    def _run(
        self, function: Callable[..., PyTreeT], X: Array, device: Device | None, *arrays: Array
    ) -> PyTreeT:
        model, rows = to_predict(self, X, device), warn_of_zero_gradient(X)
        return run_predictive(
            function, (), replace(model, training=None), rows, device, arrays=arrays
        )

    def predictive(
        self, X: Shaped[Array, "rows features"], device: Device | None, *, with_std: bool
    ) -> Predictive:
        """Average over the draws."""
        return self._run(_predict, X, device)

    def function_std(
        self, X: Shaped[Array, "rows features"], device: Device | None
    ) -> Float[Array, "rows"]:
        """Return the standard deviation over the draws."""
        return self._run(_function_std, X, device)

    def quantiles(
        self, X: Shaped[Array, "rows features"], levels: AnyArray, device: Device | None
    ) -> Float[Array, "rows levels"]:
        """Return those of the mixture of all the draws' distributions."""
        return self._run(_quantiles, X, device, to_32_bits(levels))

    def sample(
        self, key: Array, X: Float[Array, "rows features"], n_draws: int, accelerator: bool
    ) -> Float[Array, "draws rows targets"]:
        """Take the kept draws in a random order, and none twice until all are used."""
        n_kept = self.draws.rate.size
        order = jax.random.permutation(key, n_kept)[np.arange(n_draws) % n_kept]
        return self._run(_expectations, X, None).swapaxes(0, 1)[order]

    def condition(self, data: Dataset, device: Device | None) -> "Bart":
        """Add the rows, and run the chains on from their last draws."""
        if self.training is None:
            raise ValueError(
                "update needs the earlier rows, which a stored Bart does not hold. Fit it again."
            )
        model = fetch(self) if on_host(data) and device is not None else self
        model = run_where_stored(_with_rows, (), device, model, without_fit_gradient(data))
        shape = len(self.draws.rate), self.n_trees
        fields = run_chains(required(model.training), model.warp, model.draws, shape, data, device)
        return replace(model, **fields)

    def leaves(self, X: Float[AnyArray, "rows features"], tree: int) -> Int[Array, "rows"]:
        """Return the rows' leaves in one tree of the last draw."""
        slots = jax.tree.map(lambda a: jnp.asarray(a)[-1, -1][..., [tree], :], self.draws.slots)
        return slots.leaves(self.box, _columns(self, jnp.asarray(X)))[0]

    def padded(self) -> Self:
        """Take as many features as the warp does, and no rows."""
        likelihood = Categorical(n) if (n := n_classes_of(self.likelihood)) else Gaussian()
        return replace(self, n_features=len(self.box.low), likelihood=likelihood, training=None)

    def importances(self, data: Dataset | None) -> Float[np.ndarray, "features"]:
        """Return how many cuts use each feature."""
        return self.trace()["feature_use"].mean((0, 1))

    def validate(self) -> None:
        """Raise a ValueError if a model from a file is inconsistent."""
        draws, width, n_classes = self.draws, len(self.box.low), n_classes_of(self.likelihood)
        slots, n_scores = draws.slots, n_classes if n_classes and n_classes > 2 else 1
        expect(slots.shift.ndim == 4 and slots.shift.size, "it has no draws")
        expect(0 < self.n_features <= width, "the features do not match")
        *kept, n_trees, depth = shape = slots.shift.shape
        n_terms = width if slots.normals.features is None else slots.normals.values.shape[2]
        terms, each = (*kept, n_terms, n_trees, depth), tuple(kept)
        expect_floats(slots.normals, values=terms)
        if slots.normals.features is not None:
            features = expect_array(slots.normals, "features", terms, np.int32)
            expect((features >= 0) & (features < width), "a feature is out of range")
        expect_floats(slots, shift=shape)
        expect_array(slots, "last_bin", shape, np.int32)
        expect_floats(draws, values=(*kept, n_trees, 2**depth, n_scores), rate=each)
        expect_floats(draws, leaf_precision=each, feature_weights=(*kept, width))
        expect_floats(draws.noise, precision=each, skew=each)
        tail = expect_array(draws.noise, "tail", each, np.int32)
        expect(
            (tail >= 0) & (tail < len(TAILS)) & (draws.noise.precision > 0), "the noise is wrong"
        )
        expect_floats(self.box, low=(width,), high=(width,))
        expect_floats(self, base=(n_scores,), label_mean=(), label_std=(), r_hat=(), ess=())
        expect_array(self, "status", (), np.int32)
        self.warp.validate(width)
        self.residuals.validate()


def _with_rows(model: Bart, data: Dataset) -> Bart:
    """Put new rows before the old ones, in NumPy or JAX. In NumPy, pad them afresh."""
    xp, training = array_namespace(model, data), required(model.training)
    old, scale = training.problem, training.weight_scale
    new = {
        "columns": pad_to(data.X, len(old.columns), 1).T,
        "y": (data.y - model.label_mean) / model.label_std,
        "weight": data.weight if scale is None else scale.relative(data.weight),
        "censored": xp.zeros(len(data.y), bool) if data.censored is None else data.censored,
    }
    rows = {name: xp.concatenate([values, getattr(old, name)], -1) for name, values in new.items()}
    if xp is np:
        is_used = rows["weight"] > 0
        size = row_bucket(int(is_used.sum()))
        rows = {k: pad_to(v[..., is_used][..., ::-1], size, -1)[..., ::-1] for k, v in rows.items()}
    floor = xp.minimum(model.residuals.floor, label_floor(data.y, data.weight))
    return replace(
        model,
        residuals=model.residuals._replace(floor=floor),
        status=model.status | data.status,
        training=training._replace(problem=old._replace(**rows), seed=training.seed.fold(0)),
    )


def _columns(model: Bart, X: Float[Array, "rows features"]) -> Float[Array, "width rows"]:
    return model.warp(pad_to(lax.stop_gradient(X), len(model.box.low), 1)).T


def _all_draws(model: Bart) -> Draw:
    """Return the draws of all the chains, on one axis."""
    return jax.tree.map(lambda a: a.reshape(math.prod(a.shape[:2]), *a.shape[2:]), model.draws)


def _scores(model: Bart, X: Float[Array, "rows features"]) -> Float[Array, "rows draws scores"]:
    """Return the sum of the trees under each draw."""
    columns = _columns(model, X)

    def of_draw(draw: Draw) -> Array:
        leaves = draw.slots.leaves(model.box, columns)
        return sum_over(unfused(take, draw.values, iota(len(leaves), 0, 2), leaves))

    return lax.map(of_draw, _all_draws(model)).swapaxes(0, 1) + model.base[None, None]


def _expectations(model: Bart, X: Array) -> Float[Array, "rows draws targets"]:
    """Return the probabilities of the classes, or the mean label, under each draw."""
    scores = _scores(model, X)
    if n_classes_of(model.likelihood):
        return class_probabilities(scores)
    shift, _ = _all_draws(model).noise.moments()
    return model.label_mean + model.label_std * (scores + shift[None, :, None])


def _predict(model: Bart, X: Float[Array, "rows features"]) -> Predictive:
    expectations = _expectations(model, X)
    if n_classes_of(model.likelihood):
        return Predictive.of_probabilities(expectations.mean(1))
    means = expectations[..., 0]
    variance = (means / model.label_std).var(1) + model.draws.noise.moments()[1].mean()
    return Predictive(mean=means.mean(1), std=model.label_std * jnp.sqrt(variance))


def _function_std(model: Bart, X: Float[Array, "rows features"]) -> Float[Array, "rows"]:
    return model.label_std * (_expectations(model, X)[..., 0] / model.label_std).std(1)


def _quantiles(model: Bart, X: Array, levels: Float[Array, "levels"]) -> Array:
    """Invert each row's distribution function by bisection."""
    shares, shifts, stds = (a.reshape(1, -1) for a in _all_draws(model).noise.components())
    means = jnp.repeat(_scores(model, X)[..., 0], len(SCALES), 1) + shifts
    ends = (means - _SEARCHED_STDS * stds).min(1), (means + _SEARCHED_STDS * stds).max(1)

    def at_level(level: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            mass = matmul(ndtr((middle[:, None] - means) / stds), shares[0]) / shares.sum()
            return select(mass < level, (middle, ends[1]), (ends[0], middle))

        return jnp.add(*lax.fori_loop(0, _N_BISECTIONS, halve, ends)) / 2

    quantiles = model.label_mean + model.label_std * lax.map(at_level, levels).T
    return jnp.maximum(quantiles, model.residuals.floor)
