"""Regression with high-dimensional fixed effects, native to Polars, computed in Rust."""
