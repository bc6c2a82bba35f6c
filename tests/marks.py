"""Marks for the parameters of a test."""

import pytest


def slow_except(names, *quick):
    """Return the names as a test's parameters, all marked slow but for the `quick` ones."""
    assert set(quick) <= set(names)
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]
