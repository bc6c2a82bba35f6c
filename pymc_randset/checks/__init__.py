"""Checks of a model before it is fitted, and of whether its sources agree afterwards."""
