"""Fits, several fits, their statistics, prediction and storage."""
