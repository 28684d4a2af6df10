"""Inference by resampling: bootstraps, randomisation tests and multiple testing."""
