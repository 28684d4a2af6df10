"""Variances, and the arithmetic of tests."""
