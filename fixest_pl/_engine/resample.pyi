"""Resampling without refitting."""
