"""Drawn sets as they are stored in the inference data, and what their checks found."""
