"""The limits of float32 that the package guards against. None has a unit."""

import numpy as np

SMALLEST_NORMAL = float(np.finfo(np.float32).tiny)
"""XLA takes anything smaller for zero."""

TINY_DIVISOR = 1e-37
"""Stands in for a divisor of zero whose numerator is no larger. Its reciprocal is finite."""

TINY, HUGE = 1e-30, 1e30
"""Bounds that leave a factor of 10⁸ to spare, for values that are then summed or multiplied."""

TINY_ROOT, HUGE_ROOT = 1e-15, 1e15
"""The same bounds, for values that are then squared."""

MIN_VARIANCE = 1e-12
"""The least variance or curvature of a quantity whose usual size is 1."""

RESOLUTION = 1e-7
"""About the gap between neighbouring floats, as a share of their size."""

MIN_RELATIVE_STD = 1e-6
"""A standard deviation below this share of the mean is only rounding."""

PROJECTION_ROUNDING = 2.0**-22
"""A projection's rounding error, as a share of the sum of its terms' magnitudes."""

MAX_TIME = float(np.finfo(np.float32).max)
"""The clocks of the process stop here, so that an infinite budget admits every cut."""
