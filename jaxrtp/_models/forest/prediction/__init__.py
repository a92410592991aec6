"""From trees to predictions: walking rows to their leaves, and calibrating what the leaves say."""
