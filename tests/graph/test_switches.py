"""A switch computes only what it needs, and gives the same values as NumPy's."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_randset.graph.batch import BatchFunction


@pytest.mark.parametrize("limit", [-1, 0.05, 0.5, 0.95, 2])
def test_nested_branches_with_shared_parts_and_other_shapes(limit):
    rng = np.random.default_rng(0)
    x, a, rows = pt.dvector(), pt.dscalar(), rng.random(50) + 1
    shared = pt.gammaln(a + rows)
    inner = pt.switch(x < limit / 2, pt.gammainc(a, x) + shared, pt.erfc(a))
    graphs = [
        pt.switch(x < limit, inner, pt.gammaincc(rows, x) * shared),
        pt.switch(a < limit, a, x),
    ]
    xs, tops = rng.random((7, 50)), rng.random(7) + 0.01
    first, second = BatchFunction([x, a], graphs)(xs, tops)
    tops = tops[:, None]
    shared = special.gammaln(tops + rows)
    inner = np.where(xs < limit / 2, special.gammainc(tops, xs) + shared, special.erfc(tops))
    expected = np.where(xs < limit, inner, special.gammaincc(rows, xs) * shared)
    np.testing.assert_allclose(first, expected, strict=True)
    np.testing.assert_array_equal(second, np.where(tops < limit, tops, xs), strict=True)


@pytest.mark.parametrize("chosen", [0, 30, 1000])
def test_an_expensive_branch_sees_only_its_own_elements(chosen, monkeypatch):
    sizes, function = [], special.gammainc
    monkeypatch.setattr(special, "gammainc", lambda a, x: sizes.append(x.size) or function(a, x))
    x = pt.dvector()
    BatchFunction([x], [pt.switch(x < chosen, pt.gammainc(2.0, x), x)])(np.arange(1000.0)[None])
    assert sum(sizes) == chosen


def test_an_expensive_function_runs_once_for_equal_points(monkeypatch):
    sizes, function = [], special.gammainc
    monkeypatch.setattr(special, "gammainc", lambda a, x: sizes.append(len(a)) or function(a, x))
    a, x, rows = pt.dscalar(), pt.dscalar(), np.arange(1.0, 101)
    held, moving = np.repeat([1.0, 2, 1], [20, 5, 15]), np.arange(40.0)
    (found,) = BatchFunction([a, x], [x + pt.gammainc(a, rows)])(held, moving)
    np.testing.assert_allclose(found, moving[:, None] + function(held[:, None], rows))
    assert sizes == [3]
