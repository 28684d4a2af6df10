"""Regression tables: `etable` lays fits out as a `Sheet`, which each renderer writes."""
