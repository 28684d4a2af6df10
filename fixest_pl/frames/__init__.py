"""Models on frames: inputs, lazy queries and expressions."""
