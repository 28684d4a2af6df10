"""Analyses that take a fit: the effects themselves, and difference-in-differences."""
