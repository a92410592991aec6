"""Samplers that cut many cells in one pass over tiles of rows."""
