"""Plots of coefficients, effects and binned data. Each works out a frame, and then draws it."""
