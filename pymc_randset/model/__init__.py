"""Reads a PyMC model and its draws into the plain arrays and functions of the samplers."""
