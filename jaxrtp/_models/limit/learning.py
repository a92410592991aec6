"""Learning the limit's map and its noise.

With K the kernel matrix of some rows plus their noise, and t their targets, row i's residual from
all the others is `(K⁻¹ t)_i / (K⁻¹)_ii` (Rasmussen and Williams 2006, section 5.4.2). A few steps
of Adam lower

    n · log Σ_i w_i · residual_i²

where n is the effective number of rows and w their weights. The validation rows then choose which
step to keep. The first step instead stretches the features along which the fit changes quickly, as
in recursive feature machines (Radhakrishnan et al. 2024).
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxrtp._data.folds import ShuffledRows
from jaxrtp._models.limit.kernel import apply_matrix, oblique_kernel, with_noise
from jaxrtp._numerics.arrays import along_axis, iota, matmul, take_each
from jaxrtp._numerics.backend import to_32_bits
from jaxrtp._numerics.kernels import norm, true_indices
from jaxrtp._numerics.linalg import cholesky, solve_lower
from jaxrtp._numerics.robust import effective_size, weighted_moments
from jaxrtp._numerics.seeds import mix
from jaxrtp._numerics.tolerances import MIN_RELATIVE_STD, TINY, TINY_ROOT
from jaxrtp._numerics.types import Array, PyTree

if TYPE_CHECKING:
    import optax

MAX_ROWS = 1024
"""Settings are compared on so many rows, and as many validate."""

_BATCH_ROWS, _MAX_BATCHED_FEATURES = 512, 32
"""On few features, each step takes a fresh batch from a pool of rows. That learns as well as the
same `MAX_ROWS` do every time, at a third of the cost."""

_MIN_POOL_ROWS, _MAX_POOL_ROWS = 768, 3072
"""A smaller pool is taken whole, and a larger one would hardly be gone through."""

_MIN_GROUPS = 100
"""With so many groups, one row of each is learned on: a copy would make a row look easy."""

_MAX_MIXED_FEATURES = 128
"""With more features, the map is diagonal."""

_LENGTH_SCALE = 3.0
"""In root mean squared distances between rows."""

_FIRST_NOISE, _NOISES = 0.2, np.geomspace(2e-4, 5, 11, dtype="float32")
"""As shares of the labels' variance: the noise to start from, and the grid that bounds it."""

_N_TRIALS, _N_TRIALS_FOR_NUMBERS = 8, 5
"""The maps that are validated, the identity included. For numbers, learning goes on afterwards."""

_STRETCH_RATE, _MIXING_RATE, _NOISE_RATE = 0.4, 0.5, 1.2
"""Adam's learning rates."""

_MEAN_DECAY, _SQUARE_DECAY, _MIN_GRADIENT = 0.5, 0.8, 1.0
"""Adam's memory is short, and a gradient of under a nat moves little."""


def usual_scale(
    Z: Float[Array, "rows dimensions"], is_used: Bool[Array, "rows"]
) -> Float[Array, ""]:
    """Return the default length scale of some points."""
    _, std = weighted_moments(Z, is_used.astype("float32"))
    return jnp.where(std.any(), _LENGTH_SCALE * math.sqrt(2) * norm(std, 0), 1)


class Sample(NamedTuple):
    """Rows to learn on or to validate by. Those of weight zero take no part."""

    X: Float[Array, "rows features"]
    targets: Float[Array, "rows targets"]
    weight: Float[Array, "rows"]

    def first(self, is_kept: Bool[Array, "rows"], size: int) -> "Sample":
        """Return the first so many rows that are kept, padded with rows of weight zero."""
        index = true_indices(is_kept, size)
        X, targets, weight = take_each(self, jnp.minimum(index, len(is_kept) - 1))
        used = (index < len(is_kept)).astype("float32")
        return Sample(X=X, targets=used[:, None] * targets, weight=used * weight)

    def head(self, size: int = MAX_ROWS) -> "Sample":
        """Return up to so many of the first rows."""
        return jax.tree.map(lambda values: values[:size], self)

    def squared_error(self, predictions: Float[Array, "rows targets"]) -> Float[Array, ""]:
        """Return the weighted sum of squares, or infinity if it is NaN."""
        total = matmul(self.weight, jnp.square(self.targets - predictions)).sum()
        return jnp.nan_to_num(total, nan=jnp.inf)


def is_learned_on(rows: ShuffledRows, weight: Float[Array, "rows"]) -> Bool[Array, "rows"]:
    """Say which rows may be learned on: those that do not validate, and of many groups one each."""
    is_free = (weight > 0) & ~rows.is_validation
    return is_free & (rows.is_group_start | ((is_free & rows.is_group_start).sum() < _MIN_GROUPS))


def split_sample(rows: ShuffledRows, whole: Sample) -> tuple[Sample, Sample]:
    """Return some rows to learn on, and some to validate by."""
    is_batched = whole.X.shape[1] <= _MAX_BATCHED_FEATURES
    size = min(len(whole.X) * 3 // 4, _MAX_POOL_ROWS if is_batched else MAX_ROWS)
    tail = slice(-min(rows.n_tail_rows, MAX_ROWS), None)
    validation = Sample(
        X=whole.X[tail],
        targets=whole.targets[tail],
        weight=jnp.where(rows.is_validation, whole.weight, 0)[tail],
    )
    return whole.first(is_learned_on(rows, whole.weight), size), validation


def over_scale(
    training: Sample, validation: Sample, scale: Float[Array, ""] | None
) -> tuple[Sample, Sample]:
    """Centre both samples on the first, and divide them by a length scale or else the usual one."""
    used = (training.weight > 0).astype("float32")
    centre = matmul(used, training.X)[None] / jnp.maximum(used.sum(), 1)
    unit = usual_scale(training.X, used > 0) if scale is None else scale
    return (
        training._replace(X=used[:, None] * (training.X - centre) / unit),
        validation._replace(X=(validation.X - centre) / unit),
    )


def choose_noise(training: Sample, validation: Sample) -> Float[Array, ""]:
    """Return the noise on the grid with which the validation rows are predicted best."""
    training = training.head()
    gram, cross = oblique_kernel(training.X, training.X), oblique_kernel(validation.X, training.X)

    def loss(noise: Array) -> Array:
        lower = cholesky(with_noise(gram, training.weight, noise))
        alpha = solve_lower(lower, solve_lower(lower, training.targets), transposed=True)
        return validation.squared_error(matmul(cross, alpha))

    return jnp.asarray(_NOISES)[lax.map(loss, _NOISES).argmin()]


class _Step(NamedTuple):
    """A change of the map and the noise."""

    log_stretch: PyTree
    """Of each feature."""
    mixing: PyTree
    """Its symmetric part is added to the identity, after the map; 0 for a diagonal map."""
    log_noise: PyTree


class Trial(NamedTuple):
    """A map and a noise to try."""

    matrix: Float[Array, "features *dimensions"]
    noise: Float[Array, ""]

    def mapped(self, X: Float[Array, "rows features"]) -> Float[Array, "rows features"]:
        """Return the rows in the kernel's space."""
        return apply_matrix(X, self.matrix)

    def zero_step(self) -> _Step:
        """Return the step that changes nothing."""
        zero = jnp.float32(0)
        mixing = 0 * self.matrix if self.matrix.ndim == 2 else zero
        return _Step(
            log_stretch=jnp.zeros(len(self.matrix), "float32"), mixing=mixing, log_noise=zero
        )

    def moved(self, step: _Step) -> "Trial":
        """Take a step."""
        matrix = self.matrix
        if matrix.ndim == 2:
            matrix += matmul(matrix, step.mixing + step.mixing.T) / 2
        factors = along_axis(jnp.exp(step.log_stretch), matrix, 0)
        return Trial(matrix=factors * matrix, noise=self.noise * jnp.exp(step.log_noise))

    def normalised(self, X: Float[Array, "rows features"]) -> "Trial":
        """Scale the map so that it keeps the centred rows' root mean squared distance."""
        before, after = (jnp.square(rows).sum() + TINY_ROOT for rows in (X, self.mapped(X)))
        return self._replace(matrix=self.matrix * jnp.sqrt(before / after))


def learn_map(pool: Sample, validation: Sample, noise: Array | None) -> Trial:
    """Take a few steps from the identity, and return the best. A noise that is given is kept."""
    (n_rows, n_features), optimizer = pool.X.shape, _optimizer()
    is_batched = n_features <= _MAX_BATCHED_FEATURES and n_rows > _MIN_POOL_ROWS
    training = pool.head(_BATCH_ROWS if is_batched else MAX_ROWS)
    as_matrix = jnp.diag if n_features <= _MAX_MIXED_FEATURES else jnp.asarray

    def covariance(trial: Trial, batch: Sample) -> Array:
        Z = trial.normalised(batch.X).mapped(batch.X)
        return with_noise(oblique_kernel(Z, Z), batch.weight, trial.noise)

    def attempt(
        carry: tuple[Trial, PyTree], iteration: Array
    ) -> tuple[PyTree, tuple[Trial, Array]]:
        trial, state = carry
        batch = training
        if is_batched:
            n_used = jnp.maximum((pool.weight > 0).sum(dtype="int32"), _BATCH_ROWS)
            first_row = iteration.astype("int32") * _BATCH_ROWS
            batch = take_each(pool, (first_row + iota(_BATCH_ROWS)) % n_used)
        matrix, pull_back = jax.vjp(
            lambda step: covariance(trial.moved(step), batch), trial.zero_step()
        )
        alpha, gradient = leave_one_out_gradient(matrix, batch.targets, batch.weight)
        if is_batched:  # all trials are validated given the same rows
            lower = cholesky(covariance(trial, training))
            alpha = solve_lower(lower, solve_lower(lower, training.targets), transposed=True)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count with floats
            step, state = optimizer.update(pull_back(gradient)[0], state)
        moved = trial.moved(jax.tree.map(to_32_bits, step))

        def predict(X: Array) -> Array:
            return matmul(oblique_kernel(trial.mapped(X), trial.mapped(training.X)), alpha)

        following = Trial(
            matrix=lax.cond(
                iteration == 0,
                lambda: as_matrix(_steepness(predict, validation.X)),
                lambda: moved.matrix,
            ),
            noise=jnp.clip(moved.noise, _NOISES[0], _NOISES[-1]) if noise is None else noise,
        )
        loss = validation.squared_error(predict(validation.X))
        return (following.normalised(training.X), state), (trial, loss)

    first = Trial(
        matrix=as_matrix(jnp.ones(n_features, "float32")),
        noise=jnp.float32(_FIRST_NOISE) if noise is None else noise,
    )
    is_numbers = training.targets.shape[1] == 1
    iterations = jnp.arange(_N_TRIALS_FOR_NUMBERS if is_numbers else _N_TRIALS, dtype="float32")
    trials, losses = lax.scan(attempt, (first, optimizer.init(first.zero_step())), iterations)[1]
    # Few rows judge badly, so a step must gain more than chance would.
    losses *= 1 + jnp.sqrt(iterations) / jnp.maximum(effective_size(validation.weight), 1)
    return take_each(trials, losses.argmin())


def leave_one_out_gradient(
    matrix: Float[Array, "rows rows"],
    targets: Float[Array, "rows targets"],
    weight: Float[Array, "rows"],
) -> tuple[Float[Array, "rows targets"], Float[Array, "rows rows"]]:
    """Return `matrix⁻¹ targets`, and the gradient of the objective in the matrix.

    By hand, the gradient takes one product of large matrices, where JAX's takes four.
    """
    inverse_factor = solve_lower(cholesky(matrix), jnp.eye(len(matrix), dtype="float32"))
    inverse = matmul(inverse_factor.T, inverse_factor)
    alpha = matmul(inverse, targets)
    diagonal = jnp.diagonal(inverse)[:, None]
    residual = alpha / diagonal
    weighted_residual = weight[:, None] * residual / diagonal
    gradient = matmul(inverse * (weighted_residual * residual).sum(1)[None], inverse)
    gradient -= matmul(matmul(inverse, weighted_residual), alpha.T)
    return alpha, gradient * 2 * effective_size(weight) / ((weighted_residual * alpha).sum() + TINY)


def _scale_by_pooled_adam(
    mean_decay: float, square_decay: float, min_gradient: float
) -> "optax.GradientTransformation":
    """Return Adam with one second moment for each array, so that a step keeps its direction."""
    import optax  # it is slow to import, and a program from the cache does not need it

    adam = optax.scale_by_adam(mean_decay, square_decay, min_gradient)

    def update(gradient: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        _, state = adam.update(gradient, state)
        mean = optax.tree.bias_correction(state.mu, mean_decay, state.count)
        square = optax.tree.bias_correction(
            jax.tree.map(jnp.sum, state.nu), square_decay, state.count
        )
        return jax.tree.map(lambda m, s: m / (jnp.sqrt(s) + min_gradient), mean, square), state

    return optax.GradientTransformation(adam.init, update)


def _optimizer() -> "optax.GradientTransformation":
    """Return Adam, with one second moment for the whole mixing matrix."""
    import optax

    settings = _MEAN_DECAY, _SQUARE_DECAY, _MIN_GRADIENT
    by_name = {
        "log_stretch": optax.chain(optax.scale_by_adam(*settings), optax.scale(-_STRETCH_RATE)),
        "mixing": optax.chain(_scale_by_pooled_adam(*settings), optax.scale(-_MIXING_RATE)),
        "log_noise": optax.chain(optax.scale_by_adam(*settings), optax.scale(-_NOISE_RATE)),
    }
    return optax.partition(by_name, _Step(*_Step._fields))


def _steepness(
    function: Callable[[Array], Array], X: Float[Array, "rows features"]
) -> Float[Array, "features"]:
    """Return each feature's root mean squared gradient, with the targets mixed by random signs."""
    values, pull_back = jax.vjp(function, X)
    bits = mix(iota(values.size).astype("uint32") + 1).reshape(values.shape) >> 31
    (gradients,) = pull_back(2 * bits.astype("float32") - 1)
    return norm(gradients / (abs(gradients).max() + TINY), 0) + MIN_RELATIVE_STD
