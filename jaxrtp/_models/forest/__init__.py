"""The forest, which averages tessellations."""
