"""Sums of tessellations, fitted by boosting."""
