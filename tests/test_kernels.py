"""The simplex against SciPy, and the laws against their definitions."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import assert_mean

from pymc_randset.geometry.simplex import lowest_points
from pymc_randset.sources.laws import LOGISTIC, NORMAL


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


RANGES = [
    (-1, 1),
    (-0.2, 5),
    (0.1, 3),
    (2, 2.3),
    (-np.inf, -6),
    (1, 1 + 1e-7),
    (-np.inf, np.inf),
    (45, 46),
]


@pytest.mark.parametrize(("low", "high"), RANGES)
@pytest.mark.parametrize(("law", "dist"), [(NORMAL, stats.norm), (LOGISTIC, stats.logistic)])
def test_truncated_laws(law, dist, low, high):
    lows, highs = np.full((1, 20_000), float(low)), np.full((1, 20_000), float(high))
    with np.errstate(all="ignore"):
        draws, log_chance = (
            law.draw(lows, highs, np.random.default_rng(0))[0],
            law.log_meets(lows, highs)[0, 0],
        )
    assert log_chance == pytest.approx(
        dist.logsf(low) + np.log(-np.expm1(dist.logsf(high) - dist.logsf(low))), rel=1e-8
    )
    uniform = np.expm1(dist.logsf(draws) - dist.logsf(low)) / np.expm1(
        dist.logsf(high) - dist.logsf(low)
    )
    assert_mean(uniform[..., None] < [0.1, 0.5, 0.9], [0.1, 0.5, 0.9])
