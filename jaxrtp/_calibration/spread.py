"""Which rows are noisy: a factor for each standard deviation, learned on held-out rows.

With r a row's residual over the model's standard deviation, the size |r| is taken to be exponential
with the mean `exp(f(x))`. The function f is boosted from zero, one term at a time.
Its terms are ramps, each of which rises from 0 to 1 between two quantiles of one input. The inputs
are the features, the predicted mean, and the logarithm of the standard deviation.

An input may enter only if a ramp's score test is significant among so many inputs. So f stays zero
where the noise is even. It runs in NumPy or JAX.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxrtp._calibration.predictive import Predictive
from jaxrtp._calibration.residuals import (
    N_LEVELS,
    fit_residual_quantiles,
    held_out_weight,
    standardise_residuals,
)
from jaxrtp._data.dataset import Dataset
from jaxrtp._numerics.arrays import iota, matmul, take, take_each
from jaxrtp._numerics.backend import array_namespace, map_or_loop, scan_or_loop
from jaxrtp._numerics.robust import effective_size, quantiles
from jaxrtp._numerics.seeds import mix
from jaxrtp._numerics.tolerances import MIN_VARIANCE, TINY, TINY_ROOT
from jaxrtp._numerics.types import Array, PyTree, required
from jaxrtp._numerics.validation import expect, expect_array, expect_floats

_RAMP_LEVELS = np.array(
    [
        [0.01, 0.99],
        [0.01, 0.5],
        [0.5, 0.99],
        [0.25, 0.75],
        [0.01, 0.2],
        [0.8, 0.99],
        [0.65, 0.9],
        [0.1, 0.35],
        [0.1, 0.18],
        [0.18, 0.28],
        [0.45, 0.55],
        [0.72, 0.82],
        [0.82, 0.9],
    ],
    np.float32,
)
"""The quantiles at which a ramp begins and ends. The short ones serve for steps."""

_N_ROUNDS = 24

_MAX_ROWS, _MAX_RAMPS = 4096, 128
"""So many held-out rows are learned on, and the rounds choose among so many of the best ramps."""

_MIN_ROWS = 30
"""In effective rows. Fewer cannot show that some are noisier."""

_THRESHOLD_MARGIN = 5.0
"""To enter, an input's χ² must exceed twice the logarithm of the number of inputs by this much."""

_LATER_THRESHOLD = 0.1
"""Once an input has entered, its ramps need only this χ², so that its shape is fitted in full."""

_MAX_SIZE = 6.0
"""In means. An exponential passes it once in 400 rows, and a larger size counts for no more."""


class Spread(NamedTuple):
    """The logarithm of the factor, as a sum of ramps, and the residuals that then remain."""

    inputs: Int[Array, "terms"]
    """A feature; or after the last of those, the mean and the standard deviation."""
    starts: Float[Array, "terms"]
    widths: Float[Array, "terms"]
    heights: Float[Array, "terms"]
    intercept: Float[Array, ""]
    quantiles: Float[Array, "levels"]
    """They take the place of the model's own in its `ResidualQuantiles`."""

    def applied(self, X: Shaped[Array, "rows features"], predictive: Predictive) -> Predictive:
        """Return the predictions with their standard deviations rescaled."""
        xp, n_features = array_namespace(self, X, predictive), X.shape[1]
        std, inputs = required(predictive.std), self.inputs[None]
        mean, log_std = (a[:, None] for a in _own_inputs(predictive))
        values = xp.take(X, xp.minimum(self.inputs, n_features - 1), 1).astype("float32")
        values = xp.where(
            inputs < n_features, values, xp.where(inputs == n_features, mean, log_std)
        )
        log_factor = self.intercept + matmul(_ramps(values, self.starts, self.widths), self.heights)
        return predictive._replace(std=std * xp.exp(log_factor).astype(std.dtype))

    def validate(self, n_features: int) -> None:
        """Raise a ValueError if these are from a file, and inconsistent."""
        per_term = (len(self.inputs),)
        inputs = expect_array(self, "inputs", per_term, np.int32)
        expect((inputs >= 0) & (inputs < n_features + 2), "an input of the spread is out of range")
        expect_floats(self, starts=per_term, widths=per_term, heights=per_term)
        expect_floats(self, intercept=(), quantiles=(N_LEVELS,))
        expect(self.widths > 0, "a ramp of the spread has no width")


def _own_inputs(predictive: Predictive) -> tuple[Float[Array, "rows"], Float[Array, "rows"]]:
    xp, std = array_namespace(predictive), required(predictive.std).astype("float32")
    return predictive.point.astype("float32"), xp.log(xp.maximum(std, TINY))


def _ramps(
    values: Float[Array, "rows ramps"], starts: Float[Array, "ramps"], widths: Float[Array, "ramps"]
) -> Float[Array, "rows ramps"]:
    xp = array_namespace(values, starts)
    return xp.clip(values - starts[None], 0, widths[None]) / widths[None]


def fit_spread(
    held_out: Predictive, data: Dataset, own_quantiles: Float[Array, "levels"]
) -> Spread:
    """Learn the spread of held-out predictions, which are calibrated with these quantiles."""
    xp, weight = array_namespace(held_out, data), held_out_weight(held_out, data)
    # The held-out rows come first, in a scrambled order.
    order = xp.lexsort((mix(iota(len(weight), xp=xp).astype("uint32")), weight == 0))
    n_rows = min(_MAX_ROWS, max(1, np.count_nonzero(weight)) if xp is np else len(weight))
    held_out, X, y, weight = take_each(
        (held_out, data.X, data.y, weight), order[:n_rows].astype("int32")
    )

    is_used = weight > 0
    ratio = standardise_residuals(y - held_out.point, required(held_out.std), weight)
    inputs = xp.concatenate([X, xp.stack(_own_inputs(held_out), 1)], 1)
    inputs = xp.where(is_used[:, None], inputs, 0)
    share = weight / xp.maximum(weight.sum(), TINY)
    sizes = abs(ratio) + TINY_ROOT

    index, starts, widths = _best_ramps(inputs, _scores(sizes, share), share, is_used)
    ramps = _ramps(xp.take(inputs, index, 1), starts, widths)
    threshold = 2 * math.log(inputs.shape[1]) + _THRESHOLD_MARGIN
    n_effective = xp.where(effective_size(weight) >= _MIN_ROWS, effective_size(weight), 0)
    chosen, heights = _boost(ramps, index, sizes, share, n_effective, threshold)

    factor = xp.exp(matmul(xp.take(ramps, chosen, 1), heights))
    residuals = fit_residual_quantiles(ratio, factor, weight, -np.inf)
    # The rows that chose the ramps make them look too good, by Akaike's (1970) factor.
    is_term = (iota(len(index), 0, 2, xp) == chosen[None]) & (heights != 0)[None]
    optimism = 1 + 2 * is_term.any(1).sum(dtype="float32") / xp.maximum(n_effective, 1)
    is_even = (heights == 0).all()  # then the model's own calibration stands
    return Spread(
        inputs=take(index, chosen),
        starts=take(starts, chosen),
        widths=take(widths, chosen),
        heights=heights,
        intercept=xp.where(is_even, 0, xp.log(optimism * residuals.scale)),
        quantiles=xp.where(is_even, own_quantiles, residuals.quantiles),
    )


def _scores(sizes: Float[Array, "rows"], share: Float[Array, "rows"]) -> Float[Array, "rows"]:
    """Return the gradient of each row's log likelihood in f, less its mean."""
    xp = array_namespace(sizes, share)
    relative = xp.minimum(sizes / (matmul(sizes, share) + TINY), _MAX_SIZE)
    return relative - matmul(relative, share)


def _score_tests(
    ramps: Float[Array, "rows ramps"], scores: Float[Array, "rows"], share: Float[Array, "rows"]
) -> tuple[Float[Array, "ramps"], Float[Array, "ramps"]]:
    """Return each centred ramp's step by Fisher scoring, and its χ² for one row.

    Of the usual variance and the sandwich estimate, the test takes the larger, so that neither a
    long tail nor a few quiet rows can pass it by chance.
    """
    xp, squares = array_namespace(ramps, scores), ramps * ramps
    slope, variance = matmul(share * scores, ramps), matmul(share, squares) + MIN_VARIANCE
    usual, sandwich = variance * matmul(share, scores**2), matmul(share * scores**2, squares)
    return slope / variance, slope**2 / (xp.maximum(usual, sandwich) + MIN_VARIANCE)


def _centred(ramps: Float[Array, "rows ramps"], share: Float[Array, "rows"]) -> Array:
    return ramps - matmul(share, ramps)[None]


def _best_ramps(
    inputs: Float[Array, "rows inputs"],
    scores: Float[Array, "rows"],
    share: Float[Array, "rows"],
    is_used: Bool[Array, "rows"],
) -> tuple[Int[Array, "ramps"], Float[Array, "ramps"], Float[Array, "ramps"]]:
    """Return the inputs, starts and widths of the ramps that test best on their own."""
    xp, (starts, ends) = array_namespace(inputs, scores), quantiles(inputs, is_used, _RAMP_LEVELS.T)
    widths = xp.maximum(ends - starts, TINY)  # where the quantiles tie, a ramp is a step

    def tested(ramp: tuple[Array, Array]) -> Array:
        return _score_tests(_centred(_ramps(inputs, *ramp), share), scores, share)[1]

    best = xp.argsort(-map_or_loop(tested, (starts, widths)).ravel(), stable=True)
    best = best[:_MAX_RAMPS].astype("int32")
    return best % inputs.shape[1], take(starts.ravel(), best), take(widths.ravel(), best)


def _boost(
    ramps: Float[Array, "rows ramps"],
    inputs: Int[Array, "ramps"],
    sizes: Float[Array, "rows"],
    share: Float[Array, "rows"],
    n_effective: Float[Array, ""],
    threshold: float,
) -> tuple[Int[Array, "terms"], Float[Array, "terms"]]:
    """Return the ramp that each round adds, and its height."""
    xp, ramps = array_namespace(ramps, sizes), _centred(ramps, share)

    def add_ramp(carry: tuple[Array, Array], _: Array) -> tuple[PyTree, tuple[Array, Array]]:
        sizes, thresholds = carry
        steps, statistics = _score_tests(ramps, _scores(sizes, share), share)
        is_allowed = n_effective * statistics > thresholds
        best = xp.where(is_allowed, statistics, -1).argmax().astype("int32")
        height = xp.where(is_allowed[best], xp.clip(steps[best], -1, 1), 0)
        thresholds = xp.where(
            is_allowed[best] & (inputs == inputs[best]), _LATER_THRESHOLD, thresholds
        )
        return (sizes * xp.exp(-height * ramps[:, best]), thresholds), (best, height)

    return scan_or_loop(
        add_ramp, (sizes, xp.full(len(inputs), threshold, "float32")), _N_ROUNDS, xp
    )
