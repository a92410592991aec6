"""Checks on the arrays of a model from a file. Compiled code trusts its indices."""

import numpy as np
import numpy.typing as npt


def expect(holds: object, fault: str) -> None:
    """Raise a ValueError that states the fault, unless a condition holds everywhere."""
    if not np.all(np.asarray(holds)):
        raise ValueError(fault)


def expect_array(
    owner: object, name: str, shape: tuple[int, ...], dtype: npt.DTypeLike, finite: bool = True
) -> np.ndarray:
    """Return a field, which must be an array of this shape and dtype."""
    values = getattr(owner, name)
    described = getattr(values, "shape", None), getattr(values, "dtype", None)
    expect(described == (shape, dtype), f"{name} should be {np.dtype(dtype)} of shape {shape}")
    expect(not finite or np.isfinite(values), f"{name} is not finite")
    return values


def expect_floats(owner: object, **shapes: tuple[int, ...]) -> None:
    """Check that the named fields are finite float32 arrays of these shapes."""
    for name, shape in shapes.items():
        expect_array(owner, name, shape, np.float32)
