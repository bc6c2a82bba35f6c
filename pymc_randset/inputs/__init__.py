"""Reads what users pass: plain arguments, and tables that are matched by their labels.

`arguments` checks numbers, counts and events. `alignment` puts labelled input in the order of what
it refers to. `labels` keeps users' names and labels with the stored results.
"""
