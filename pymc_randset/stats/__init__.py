"""Answers: stored groups in, xarray out."""
