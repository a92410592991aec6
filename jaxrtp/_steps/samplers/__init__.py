"""How cuts are chosen."""
