"""Variances, tests and fit statistics."""
