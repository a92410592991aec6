"""What every model does: predict, draw, take more rows, and be evaluated."""
