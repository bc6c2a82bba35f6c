"""Rules of combination with p-boxes and possibility distributions."""

import numpy as np
import pytest
from scipy import integrate, stats

import pymc_randset as rs

X = np.linspace(-4, 8, 49)
TRIANGLE = rs.Possibility.triangular(0, 2, 6)


def normal_box(low, high):
    return rs.PBox(stats.norm(low), stats.norm(high))


def assert_outward(result, x, truth, slack):
    wider = (result.cdf_bounds(x) - truth) * [-1, 1]
    assert wider.min() > -slack
    assert wider.max() < result.cdf_error + slack


@pytest.mark.parametrize("apart", [0.5, 12])
def test_normal_boxes_against_quadrature_also_in_deep_conflict(apart):
    # The sets [u, u + 1] and [v, v + 1] meet if |v - u| <= 1; u + v is independent of that.
    result = rs.combine(normal_box(0, 1), normal_box(apart, apart + 1))
    gap, centre = stats.norm(apart, np.sqrt(2)), stats.norm(apart / 2, np.sqrt(0.5))
    agreement, x = gap.cdf(1) - gap.cdf(-1), apart / 2 + np.linspace(-4, 5, 19)

    def cdfs(d):
        ends = np.array([1 - abs(d) / 2, abs(d) / 2])
        return gap.pdf(d) / agreement * centre.cdf(x[:, None] - ends)

    assert_outward(result, x, integrate.quad_vec(cdfs, -1, 1, points=[0])[0], 1e-9)
    assert result.cdf_error < 1e-5
    assert result.conflict == pytest.approx(1 - agreement, abs=1e-6)
    assert result.plausibility(upper=apart / 2 - 10) > 0


def test_an_interval_cuts_the_tails():
    result = rs.combine(normal_box(0, 1), rs.Interval(0, 2))
    cdf, x = stats.norm.cdf, np.array([0, 0.7, 1.9])
    agreement = cdf(2) - cdf(-1)
    assert_outward(result, x, (cdf(x[:, None] - [1, 0]) - cdf(-1)) / agreement, 1e-9)
    np.testing.assert_array_equal(result.cdf_bounds([-1e-9, 2]), [[0, 0], [1, 1]])
    assert result.to_mass_function(4).belief(0, 2) == 1


def test_atoms_at_one_place_count_once():
    boxes = [rs.PBox(stats.binom(4, p), stats.binom(4, p + 0.2)) for p in (0.2, 0.5)]
    steps = []
    for p in (0.2, 0.5):
        ends = stats.binom(4, p), stats.binom(4, p + 0.2)
        levels = np.unique([0, *ends[0].cdf(range(5)), *ends[1].cdf(range(5))])
        middle = (levels[1:] + levels[:-1]) / 2
        steps.append(rs.MassFunction(np.transpose([e.ppf(middle) for e in ends]), np.diff(levels)))
    result, exact = rs.combine(*boxes), rs.combine(*steps)
    assert_outward(result, X, exact.cdf_bounds(X), 1e-9)
    assert result.conflict == pytest.approx(exact.conflict)


def test_possibilities_against_a_grid_of_cuts():
    level = (np.arange(1000) + 0.5) / 1000
    left = np.maximum(2 * level[:, None], 3 + 2 * level)
    right = np.minimum(6 - 4 * level[:, None], 7 - 2 * level)
    meet = left <= right
    truth = np.transpose([np.searchsorted(np.sort(end[meet]), X) for end in (right, left)])
    result = rs.combine(TRIANGLE, rs.Possibility.triangular(3, 5, 7))
    assert_outward(result, X, truth / meet.sum(), 1e-3)
    assert result.conflict == pytest.approx(1 - 0.5 * 0.75 * (1.5**2 - 0.5**2) / 1.5, abs=1e-5)


def test_grouping_does_not_matter():
    a, b, c = normal_box(0, 1), TRIANGLE, rs.MassFunction([(0, 2), (1, 5)], [0.4, 0.6])
    together, grouped = rs.combine(a, b, c), rs.combine(c, rs.combine(b, a))
    np.testing.assert_allclose(together.cdf_bounds(X), grouped.cdf_bounds(X), atol=1e-5)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    "focal", [[{(0, 0.5), (3, 5)}, (1, 2)], [{0, 1, 4}, {2, 3}], [1.5, 3.0]], ids=str
)
def test_gaps_and_points_against_many_thin_slices(focal, nested):
    level = (np.arange(20_000) + 0.5) / 20_000
    z = stats.norm.ppf(level)
    sets = np.transpose([2 * level, 6 - 4 * level] if nested else [z, z + 2])
    other = rs.MassFunction(focal, [0.6, 0.4])
    result = rs.combine(TRIANGLE if nested else normal_box(0, 2), other)
    fine = rs.combine(rs.MassFunction(sets, np.full(20_000, 1 / 20_000)), other)
    assert_outward(result, X, fine.cdf_bounds(X), 2e-4)
    assert result.cdf_error == (1e-3 if (1, 2) in focal else 0)
    assert result.conflict == pytest.approx(fine.conflict, abs=1e-4)
    assert result._focal.discrete == other._focal.discrete


def test_rules_on_cdf_bounds_are_exact():
    sets = [normal_box(0, 3), TRIANGLE.discount(0.5, (-5, 9)), rs.Interval(-50, 50)]
    lower, upper = np.array([s.cdf_bounds(X) for s in sets]).T
    weights = np.array([0.2, 0.3, 0.5])
    mixed = rs.combine(*sets, rule="mixture", weights=weights)
    np.testing.assert_allclose(mixed.cdf_bounds(X).T, [lower @ weights, upper @ weights])
    widest = rs.combine(*sets[:2], rule="envelope")
    np.testing.assert_allclose(widest.cdf_bounds(X).T, [lower[:, :2].min(1), upper[:, :2].max(1)])
    narrowest = rs.combine(normal_box(0, 2), normal_box(1, 3), rule="intersection")
    np.testing.assert_allclose(narrowest.cdf_bounds(X), stats.norm.cdf(X[:, None] - [2, 1]))


def test_envelope_of_possibilities_stays_nested():
    result = rs.combine(TRIANGLE, rs.Possibility.triangular(1, 5, 7), rule="envelope")
    assert result.belief(1, 6) == pytest.approx(0.5)


def test_yager_and_discounting_give_the_frame_its_mass():
    a, b = normal_box(0, 1), normal_box(2, 3)
    result = rs.combine(a, b, rule="yager", frame=(-20, 20))
    conflict = 1 - np.diff(stats.norm(2, np.sqrt(2)).cdf([-1, 1]))[0]
    assert result.plausibility(15, 20) == pytest.approx(conflict, abs=1e-6)
    assert TRIANGLE.discount(0.2, (0, 9)).plausibility(1, 1) == pytest.approx(0.8 * 0.5 + 0.2)
    with pytest.raises(ValueError, match="Give `frame`"):
        rs.combine(a, b, rule="yager")
    with pytest.raises(ValueError, match="does not cover"):
        a.discount(0.1, (-2, 2))


@pytest.mark.parametrize(
    ("sets", "rule"),
    [
        ((TRIANGLE, rs.Possibility.triangular(6, 7, 8)), "dempster"),
        ((TRIANGLE, rs.MassFunction([{7, 9}], [1])), "dempster"),
        ((normal_box(0, 1), normal_box(1.01, 2)), "intersection"),
        ((normal_box(0, 1), rs.Interval(-3, 3)), "intersection"),
    ],
)
def test_total_conflict(sets, rule):
    with pytest.raises(ValueError, match="total conflict"):
        rs.combine(*sets, rule=rule)


def test_gaps_with_two_continuous_sets_are_refused():
    with pytest.raises(ValueError, match="to_mass_function"):
        rs.combine(TRIANGLE, TRIANGLE, rs.MassFunction([{(0, 1), (2, 3)}], [1]))
