"""Samplers that cut many cells at once, at a cost of rows × depth."""
