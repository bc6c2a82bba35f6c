"""The simplex against SciPy."""

import numpy as np
import pytest
from scipy import optimize

from pymc_randset.numerics.simplex import lowest_points


@pytest.mark.parametrize("d", [1, 2, 5, 20])
def test_simplex_agrees_with_linprog(d):
    rng = np.random.default_rng(d)
    # Repeated and zero rows, a flat box and axis directions are all degenerate.
    normals = rng.normal(size=(30, 2 * d, d))[:, rng.integers(2 * d, size=6 * d)] * (
        rng.random((30, 6 * d, 1)) > 0.05
    )
    offsets = -rng.exponential(size=(30, 6 * d)) + rng.choice([0, 0.6], (30, 1))
    lower = -(10 ** rng.uniform(-1, 4, (30, d)))
    upper = np.where(rng.random((30, d)) < 0.05, lower, 3.0)
    directions = np.stack([rng.normal(size=(30, d)), np.tile(np.eye(d)[0], (30, 1))], axis=1)
    points, _, solved = lowest_points(normals, offsets, lower, upper, directions)
    for p, q in np.ndindex(30, 2):
        exact = optimize.linprog(
            directions[p, q], -normals[p], -offsets[p], bounds=np.column_stack([lower[p], upper[p]])
        )
        assert solved[p, q] == (exact.status == 0)
        if solved[p, q]:
            assert points[p, q] @ directions[p, q] == pytest.approx(exact.fun, abs=1e-5, rel=1e-5)
    assert solved.any() and not solved.all()
