"""Saved fits: a zip of JSON and Arrow, whose layout docs/saved-fits.md describes."""
