"""Round sets against SciPy and closed forms."""

import numpy as np
import pytest
from scipy import optimize, special

from pymc_randset.geometry.level_sets import boundary
from pymc_randset.geometry.level_sets.ellipsoids import outer_approximation
from pymc_randset.geometry.level_sets.likelihood import Iterates, LogLikelihood
from pymc_randset.geometry.level_sets.maximise import maximise
from pymc_randset.numerics.quadratic import Polytope, Quadratic, solve
from pymc_randset.sources.order import UNORDERED

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def least(function, constraints, start, lower, upper):
    constraints = [{"type": "ineq", "fun": c} for c in constraints]
    bounds = list(zip(lower, upper, strict=True))
    options = {"ftol": 1e-12, "maxiter": 500}
    return optimize.minimize(
        function, start, method="SLSQP", bounds=bounds, constraints=constraints, options=options
    ).fun


@pytest.mark.parametrize("d", [1, 2, 5, 12])
def test_a_quadratic_over_a_polytope(d):
    rng = np.random.default_rng(d)
    for _ in range(12):
        root = rng.normal(size=(d, d + 2))
        precision, gradient, value = root @ root.T / d, rng.normal(size=d), rng.exponential()
        # Some facets pass through the start, as the box does through a peak on its edge.
        lower, upper, gaps = (
            rng.exponential(size=d) * (rng.random(d) < 0.8) * s for s in (-1, 1, -1)
        )
        normals, direction = rng.normal(size=(d, d)), rng.normal(size=d)
        peak, lowest, solved = solve(
            Quadratic(*[np.array([v]) for v in (value, gradient, np.linalg.inv(precision))]),
            Polytope(*[v[None] for v in (lower, upper, normals, gaps - 0.01)]),
            direction[None, None],
        )

        def height(s, value=value, gradient=gradient, precision=precision):
            return value + gradient @ s - s @ precision @ s / 2

        facets, box = [lambda s, n=normals, g=gaps: n @ s - g + 0.01], (np.zeros(d), lower, upper)
        assert solved.all()
        assert height(peak[0]) == pytest.approx(
            -least(lambda s: -height(s), facets, *box), abs=1e-6
        )
        expected = least(direction.dot, [*facets, height], *box)
        assert direction @ lowest[0, 0] == pytest.approx(expected, abs=1e-6)


def contours_of(function, lower, upper, start, depths):
    count, d = len(depths), len(start)
    ends = np.array([lower, upper], float)
    likelihood = LogLikelihood(function, 1, ends, ends[1] - ends[0], np.eye(d), UNORDERED)
    x = np.tile(np.array(start, float), (count, 1))
    box = [np.tile(end, (count, 1)) for end in ends]
    precision = np.tile(np.eye(d), (count, 1, 1))
    iterates = Iterates(x[:, :0], *box, x, function(x), 0 * x, precision, np.zeros(count, bool))
    maximise(likelihood, iterates)
    assert iterates.settled.all()
    iterates.precision = likelihood.curvatures(iterates)
    return boundary.LevelSets(likelihood, iterates, iterates.value - depths)


def test_the_ends_of_a_banana():
    def banana(x):
        return -(x[:, 0] ** 2) / 2 - 50 * (x[:, 1] - x[:, 0] ** 2) ** 2

    depths = np.array([0.1, 1, 4])
    found = contours_of(banana, [-9, -9], [9, 30], [1, 1.1], depths)
    x = boundary.lowest(found, np.tile([[1.0, 0], [-1, 0]], (3, 1, 1))).x
    np.testing.assert_allclose(x[..., 0], np.outer(np.sqrt(2 * depths), [-1, 1]), rtol=5e-3)


@pytest.mark.parametrize("d", [2, 6])
def test_a_shell_holds_a_skewed_set_in_every_direction(d):
    rng = np.random.default_rng(d)
    X = rng.normal(size=(15 * d, d))
    signs = np.where(rng.logistic(size=len(X)) < X.sum(1), 1, -1)

    def logistic(b):
        return special.log_expit(signs * (b @ X.T)).sum(-1)

    box = np.full(d, -9), np.append(1.2, np.full(d - 1, 9))
    found = contours_of(logistic, *box, np.zeros(d), np.array([0.5, 3]))
    shells = outer_approximation(found, np.empty((2, 0))).regions
    directions = np.vstack([X[:6], np.ones(d), -np.ones(d)])
    every = np.arange(2)
    reach = (shells.lowest(every, directions * shells.unit(every)[:, None]) * directions).sum(-1)
    for peak, level, ours in zip(found.maxima.x, found.level, reach, strict=True):
        within = [lambda b, level=level: logistic(b) - level]
        true = np.array([least(u.dot, within, peak, *box) for u in directions])
        excess = (true - ours) / np.abs(directions * (shells.upper - shells.lower)[0]).max(1)
        assert excess.min() > -2e-3
        assert excess.mean() < 0.25
