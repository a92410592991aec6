"""Showing a user's text, so that nothing takes it for a command."""

import re

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ufffe\uffff]")
"""What a terminal would obey or an SVG file forbids, and what turns the direction of writing."""


def printable(value: object, allowed: str = "") -> str:
    """Write the control characters of a text as escapes, such as `\\x1b`, but those allowed."""
    return _CONTROL.sub(lambda c: c[0] if c[0] in allowed else ascii(c[0])[1:-1], str(value))
