"""The blend, which averages the other models with weights that held-out rows choose."""
