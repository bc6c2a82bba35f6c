"""Matplotlib plots: answers in, axes out."""
