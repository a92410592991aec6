"""Array helpers, seeds, sizes and statuses, which know nothing of tessellations."""
