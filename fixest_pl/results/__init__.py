"""Fits, several fits, prediction and storage."""
