"""Distribution-free p-boxes, against a linear programme over distributions on a grid."""

import numpy as np
import pytest
from scipy import optimize

import pymc_randset as rs

GRID = np.linspace(0, 10, 201)


def programme(x, mean=None, sd=None, quantiles=None):
    """The least P(X < x) and the greatest P(X <= x) for X in [0, 10]; None if there is no X."""
    means = np.broadcast_to((0, 10) if mean is None else mean, 2)
    spans = [means] if sd is None else [(m, m) for m in np.unique(np.linspace(*means, 21))]
    found = []
    for low, high in spans:
        rows = [(np.ones_like(GRID), 1, 1), (GRID, low, high)]
        if sd is not None:
            rows.append(((GRID - low) ** 2, *np.broadcast_to(sd, 2) ** 2))
        for level, value in (quantiles or {}).items():
            least, greatest = np.broadcast_to(value, 2)
            rows += [(least - 1e-9 > GRID, 0, level), (greatest + 1e-9 >= GRID, level, 1)]
        limits = optimize.LinearConstraint(*map(np.array, zip(*rows, strict=True)))
        for cost in (1.0 * (x + 1e-9 >= GRID) * -1, 1.0 * (x - 1e-9 > GRID)):
            solution = optimize.milp(cost, constraints=limits)
            if solution.success:
                found.append(abs(solution.fun))
    return [min(found[1::2]), max(found[::2])] if found else None


def build(**known):
    return rs.PBox.from_statistics(minimum=0, maximum=10, **known)


@pytest.mark.parametrize(
    "known",
    [
        {"mean": 3},
        {"mean": (2, 4)},
        {"mean": 3, "sd": 2},
        {"mean": 6, "sd": (1, 4)},
        {"mean": (2, 6), "sd": 3.5},
        {"quantiles": {0.1: 1, 0.5: (3, 4), 0.9: 8}},
        {"mean": 2.5, "quantiles": {0.5: 4}},
        {"mean": (5, 5.5), "quantiles": {0.25: (1, 2), 0.75: 7}},
    ],
)
def test_bounds_are_best_possible(known):
    box = build(**known)
    for x in (0.5, 2.2, 4.5, 6.5, 9.0):
        truth = programme(x, **known)
        assert np.max((box.cdf_bounds(x) - truth) * [1, -1]) < 1e-7
        np.testing.assert_allclose(box.cdf_bounds(x), truth, atol=1e-3)


@pytest.mark.parametrize("mean", [None, 4])
def test_spread_with_quantiles_encloses_every_distribution(mean):
    known = {"mean": mean, "sd": 1.5, "quantiles": {0.5: 3.5}}
    for x in (0.5, 3, 5, 8):
        assert np.max((build(**known).cdf_bounds(x) - programme(x, **known)) * [1, -1]) < 1e-7
    # The median alone would allow a half here.
    assert build(**known).plausibility(upper=0) < 0.3


@pytest.mark.parametrize("sd", [0.5, 0.9, 1.1, 3.5, 3.7, 4.5])
def test_a_spread_is_refused_just_when_no_distribution_has_it(sd):
    known = {"mean": 4, "sd": sd, "quantiles": {0.5: 3}}
    if programme(5, **known) is None:
        with pytest.raises(ValueError, match="No distribution has `sd`"):
            build(**known)
    else:
        assert build(**known).plausibility(upper=3) >= 0.5


def test_cantelli_and_markov_tails_are_not_cut():
    box = rs.PBox.from_statistics(mean=0, std=2)
    assert box.plausibility(upper=-2e6) == pytest.approx(1e-12, rel=1e-9)
    assert box.plausibility(lower=2e6) == pytest.approx(1e-12, rel=1e-9)
    np.testing.assert_allclose(box.mean_bounds(), [-np.pi, np.pi], rtol=1e-6)
    box = rs.PBox.from_statistics(minimum=0, mean=2)
    np.testing.assert_allclose(box.cdf_bounds([1, 8]), [[0, 1], [0.75, 1]])
    np.testing.assert_allclose(box.mean_bounds(), [0, np.inf])


def test_one_open_end_is_the_limit_of_a_far_end():
    x = np.linspace(-6, 6, 49)
    for near, far in [({"minimum": -1}, {"maximum": 1e9}), ({"maximum": 1}, {"minimum": -1e9})]:
        open_ended = rs.PBox.from_statistics(mean=(0, 0.2), sd=1.5, **near)
        closed = rs.PBox.from_statistics(mean=(0, 0.2), sd=1.5, **near, **far)
        np.testing.assert_allclose(open_ended.cdf_bounds(x), closed.cdf_bounds(x), atol=1e-7)


def test_median_and_spread_bound_both_tails():
    box = rs.PBox.from_statistics(median=5, sd=1)
    # Half the mass at 5, this much at 8, and the rest at the mean, 5 + 2/3.
    assert box.plausibility(lower=8) == pytest.approx(1 / 7)
    assert box.plausibility(upper=2) == pytest.approx(1 / 7)


def test_simple_statistics_give_intervals():
    assert repr(build()) == "Interval(0, 10)"
    assert repr(build(mean=(2, 3), sd=0)) == "Interval(2, 3)"


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"minimum": 0, "maximum": 1, "mean": 2}, r"`mean` = 2.*only \(0, 1\)"),
        ({"minimum": 0, "maximum": 1, "mean": 0.1, "sd": 0.4}, r"`sd` = 0.4.*\(0, 0.3\)"),
        ({"minimum": 0, "maximum": 1, "mean": 0.5, "sd": 0.5}, "no width"),
        ({"minimum": 0, "mean": 0, "sd": 1}, "`sd` = 1"),
        ({"minimum": 0, "maximum": 10, "median": 8, "mean": 1}, "`mean` = 1"),
        ({"mean": 0, "median": 3, "sd": 1}, "`sd` = 1"),
        ({"mean": 0, "sd": -1}, "`sd`.*negative"),
        ({"minimum": 2, "maximum": 1}, "`minimum`"),
        ({"mean": 0}, "infinitely far"),
        ({"sd": 1}, "infinitely far"),
        ({"minimum": 0, "median": 1}, "infinitely far up"),
        ({"minimum": 0, "maximum": 9, "quantiles": {0.2: 5, 0.8: 1}}, "out of order"),
        ({"minimum": 0, "maximum": 9, "quantiles": {95: 5}}, "percentage"),
    ],
)
def test_impossible_statistics(known, message):
    with pytest.raises(ValueError, match=message):
        rs.PBox.from_statistics(**known)


def test_band_has_the_tabulated_width():
    # The 5% critical value of the two-sided test for ten draws is 0.40925.
    band = rs.PBox.from_sample(np.arange(1, 11), minimum=0, maximum=20)
    expected = [[0, 0], [0, 0.40925], [0.09075, 0.90925], [0.59075, 1], [1, 1]]
    np.testing.assert_allclose(band.cdf_bounds([-1, 0, 5, 19, 20]), expected, atol=1e-5)


def test_band_of_intervals_is_the_envelope_of_the_bands_of_their_ends():
    rows = np.array([(-np.inf, 2), (1, 4), (3, 3), (2, 6), (5, np.inf), (4, 5)])
    x = np.linspace(-1, 11, 49)
    band, left, right = (
        rs.PBox.from_sample(sample, 0.5, minimum=0, maximum=10)
        for sample in (rows, *np.clip(rows, 0, 10).T)
    )
    np.testing.assert_allclose(band.belief(upper=x), right.belief(upper=x))
    np.testing.assert_allclose(band.plausibility(upper=x), left.plausibility(upper=x))
    np.testing.assert_allclose(rs.PBox.from_sample([1, 2, 6], 0).mean_bounds(), [3, 3])


def test_bad_samples():
    with pytest.raises(ValueError, match="finite `minimum` and `maximum` to be a prior"):
        rs.PBox.from_sample([1, 2], minimum=0)
    for sample, message in [([1, 12], "outside"), ([(1, 2), (4, 3)], "Swap")]:
        with pytest.raises(ValueError, match=rf"`sample\[1\]`.*{message}"):
            rs.PBox.from_sample(sample, minimum=0, maximum=10)


def test_tables_are_outward_between_rows_unless_linear():
    table = {"x": [1, 2], "lower": [0.1, 0.5], "upper": [0.3, 0.9], "minimum": 0, "maximum": 4}
    x = [-1, 0.5, 1.5, 3, 4]
    np.testing.assert_allclose(
        rs.PBox.from_cdf_bounds(**table).cdf_bounds(x),
        [[0, 0], [0, 0.3], [0.1, 0.9], [0.5, 1], [1, 1]],
    )
    np.testing.assert_allclose(
        rs.PBox.from_cdf_bounds(**table, interpolation="linear").cdf_bounds(x),
        [[0, 0], [0.05, 0.3], [0.3, 0.6], [0.5, 0.95], [1, 1]],
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (([0, 0], [0, 1], [0, 1]), r"`x\[1\]` does not rise"),
        (([0, 1, 2], [0, 0.6, 1], [0, 0.5, 1]), r"`lower\[1\]` is above"),
        (([0, 1, 2], [0, 0, 0.4], [0, 1, 0.5]), r"`upper\[2\]` falls"),
        (([0, 1], [0, 1], [0.2, 1]), "finite `minimum`"),
        (([0, 1], [0, 0.9], [0, 1]), "finite `maximum`"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(ValueError, match=message):
        rs.PBox.from_cdf_bounds(*table)
