"""Layer 1: pure steps on padded arrays of fixed shape."""
