"""Bayesian additive regression trees, whose trees are random tessellations."""
