"""Forests with the interface of scikit-learn."""
