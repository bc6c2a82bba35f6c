"""Reads what users pass: plain arguments, and tables that are matched by their labels."""
