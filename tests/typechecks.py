"""Checking the package's annotations at run time, with jaxtyping and beartype."""

import dataclasses
import functools
import typing

from beartype import beartype, door
from jaxtyping import jaxtyped


def check_fields(record):
    """Raise unless a model's fields, and those of the records in them, are as annotated."""
    if isinstance(record, dict):
        for part in record.values():
            check_fields(part)
    is_record = dataclasses.is_dataclass(record) or hasattr(record, "_fields")
    if not is_record or not type(record).__module__.startswith("jaxrtp"):
        return
    hints = typing.get_type_hints(type(record), include_extras=True)
    with jaxtyped("context"):  # axes of one name must agree within a record
        for name, hint in hints.items():
            value = getattr(record, name)
            assert door.is_bearable(value, hint), f"{type(record).__name__}.{name} is not {hint}"
    for name in hints:
        check_fields(getattr(record, name))


def checked(function):
    """Return a function whose arguments, result and result's fields are checked."""
    with_types = jaxtyped(typechecker=beartype)(function)

    @functools.wraps(function)
    def call(*arguments, **named):
        result = with_types(*arguments, **named)
        check_fields(result)
        return result

    return call
