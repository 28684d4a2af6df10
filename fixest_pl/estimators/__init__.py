"""The functions that users call to estimate: thin fronts to the one pipeline."""
