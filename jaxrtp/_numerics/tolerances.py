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

RATE_MARGIN = 1.001
"""The factor by which a bound on a cell's rate is raised, so that rounding cannot break it."""

MIN_FIXED_POINT_TOTAL, FIXED_POINT_STEP = 1e-25, 2.0**-30
"""A sum in int32 counts in steps of this share of its bound, which is at least the first number."""

FLOAT64_TINY, FLOAT64_ROUNDING = 1e-200, 1e-9
"""In float64: a stand-in for a divisor of zero, and a share of a sum that is only rounding."""

MAX_TIME = float(np.finfo(np.float32).max)
"""The clocks of the process stop here, so that an infinite budget admits every cut."""
