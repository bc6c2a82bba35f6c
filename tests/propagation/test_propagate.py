"""Functions of random sets, against enumeration, linear programmes and closed forms."""

import itertools
import math
import operator

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from support import assert_mean, ends, fit, prior_sets

import pymc_randset as rs

A = rs.MassFunction([(1, 3), (2, 4), (3, 5)], [1 / 3] * 3)
B = rs.MassFunction([(2, 8), (6, 10), (8, 12)], [1 / 3] * 3)
X = rs.PBox(stats.norm(0), stats.norm(1))
cdf, sf, add = stats.norm.cdf, stats.norm.sf, operator.add


def assert_encloses(result, at, expected, most, error=1e-12):
    """The cdf bounds lie outside those `expected`, by no more than they say, and that is small."""
    excess = (result.cdf_bounds(at) - expected) * [-1, 1]
    assert excess.min() >= -error and excess.max() <= result.cdf_error + error
    assert result.cdf_error <= most


def cdfs(intervals, at, masses=None):
    return np.average(intervals[:, ::-1] <= at[:, None, None], axis=1, weights=masses)


@pytest.mark.parametrize(
    ("dependence", "focal"),
    [
        ("perfect", [(3, 11), (8, 14), (11, 17)]),
        (np.ones((2, 2)), [(3, 11), (8, 14), (11, 17)]),
        ("opposite", [(5, 13), (8, 14), (9, 15)]),
        ("unknown", [(3, 13), (7, 15), (9, 17)]),
    ],
)
def test_mass_functions_are_exact(dependence, focal):
    result = rs.propagate(add, A, B, dependence=dependence)
    assert result.focal == focal and result.cdf_error == 0
    assert result.masses == pytest.approx(1 / 3)


def random_masses(rng, count):
    lower = rng.normal(size=count).round(1)
    focal = np.column_stack([lower, lower + rng.integers(3, size=count) / 2])
    return rs.MassFunction(focal, rng.dirichlet(np.ones(count)))


def images(function, *sets):
    """Each of these functions has its extremes at the corners, or where an input is 0."""
    found = []
    for box in itertools.product(*[own.focal for own in sets]):
        points = itertools.product(*[[*side, np.clip(0, *side)] for side in box])
        values = [function(*point) for point in points]
        found.append([min(values), max(values)])
    return np.array(found)


def extreme_chance(is_in, sign, *sets):
    """Solve for the least or greatest chance of some combinations, over all joint masses."""
    index = np.indices([len(own.masses) for own in sets]).reshape(len(sets), -1)
    rows = [own == k for own in index for k in range(own.max() + 1)]
    margins = np.concatenate([own.masses for own in sets])
    return sign * optimize.linprog(sign * is_in, A_eq=rows, b_eq=margins).fun


def best_possible(function, at, *sets):
    lower, upper = images(function, *sets).T
    return np.array(
        [[extreme_chance(upper <= t, 1, *sets), extreme_chance(lower <= t, -1, *sets)] for t in at]
    )


AT = np.linspace(-4, 4, 21) + 0.0123


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("function", [operator.sub, operator.mul, lambda a, b: a * a - abs(b)])
def test_two_mass_functions_against_enumeration_and_linear_programmes(function, seed):
    rng = np.random.default_rng(seed)
    sets = random_masses(rng, 5), random_masses(rng, 7)
    unknown = rs.propagate(function, *sets, dependence="unknown")
    assert_encloses(unknown, AT, best_possible(function, AT, *sets), 0, 1e-7)
    joint = np.outer(*[own.masses for own in sets]).ravel()
    independent = rs.propagate(function, *sets, dependence="independent")
    assert_encloses(independent, AT, cdfs(images(function, *sets), AT, joint), 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "function", [lambda a, b, c: (a + b) * c, lambda a, b, c: a * b + b * c - a * c]
)
def test_three_of_unknown_dependence_are_enclosed(function, seed):
    rng = np.random.default_rng(seed)
    sets = [random_masses(rng, 4) for _ in range(3)]
    result = rs.propagate(function, *sets, dependence="unknown")
    assert ((result.cdf_bounds(AT) - best_possible(function, AT, *sets)) * [-1, 1]).min() > -1e-7


@pytest.mark.parametrize(
    ("dependence", "rho"), [("independent", 0), ("perfect", 1), ([[1, -0.6], [-0.6, 1]], -0.6)]
)
def test_a_sum_of_p_boxes_and_its_tails(dependence, rho):
    result, sd = rs.propagate(add, X, X, dependence=dependence), np.sqrt(2 + 2 * rho)
    at = np.linspace(-4, 6, 101)
    assert_encloses(result, at, cdf((at[:, None] - [2, 0]) / sd), 0.01)
    # The slices grow wider beyond a score of 8.5.
    scores, rounded = np.array([2, 5, 8, 15, 30]), np.array([0.98, 0.98, 0.98, 0.94, 0.94])
    for tail in (
        result.plausibility(lower=2 + scores * sd),
        result.plausibility(upper=-scores * sd),
    ):
        assert (tail >= sf(scores)).all() and (tail <= sf(rounded * scores)).all()
    assert result.mean_bounds() == pytest.approx([0, 2], abs=0.02)


def test_a_sum_of_unknown_dependence_is_makarovs():
    result, at = rs.propagate(add, X, X, dependence="unknown"), np.linspace(-6, 8, 141)
    bounds = np.column_stack([1 - 2 * sf((at - 2) / 2), 2 * cdf(at / 2)]).clip(0, 1)
    assert_encloses(result, at, bounds, 0.01)
    assert 2 * sf(8) <= result.plausibility(lower=18) <= 2 * sf(7.9)


def test_the_nafems_p_boxes():
    strength = rs.PBox.from_family(pm.Normal, mu=(471.7296, 482.5105), sigma=(8.0288, 23.0162))
    load = rs.PBox.from_family(pm.Normal, mu=(342.1467, 368.6816), sigma=(23.6986, 56.7473))
    for dependence, plausibility in (("independent", 0.0506), ("unknown", 0.1744)):
        reserve = rs.propagate(operator.sub, strength, load, dependence=dependence)
        assert 0 <= reserve.plausibility(upper=0) - plausibility <= reserve.cdf_error < 0.01


@pytest.mark.parametrize("mean", [0, 6])
def test_a_product_of_unknown_dependence_is_near_the_best(mean):
    """Rearranging points can only err inward, and is near the best for these."""
    box = rs.PBox(stats.norm(mean), stats.norm(mean + 0.5))
    result = rs.propagate(operator.mul, box, box, dependence="unknown")
    sets = box.quantile_bounds((np.arange(400) + 0.5) / 400)
    greatest = (sets[:, None, :, None] * sets[:, None]).max((2, 3))
    for t in np.quantile(greatest, [0.7, 0.9, 0.99]):
        reached = (greatest >= t)[optimize.linear_sum_assignment(greatest >= t, True)].mean()
        assert -2 / 400 <= result.plausibility(lower=t) - reached <= result.cdf_error + 2 / 400
    assert result.cdf_error < 0.05


def test_a_copula_of_mass_functions():
    result = rs.propagate(add, A, B, dependence=[[1, 0.5], [0.5, 1]])
    edges = stats.norm.ppf([1e-15, 1 / 3, 2 / 3, 1 - 1e-15])
    law = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]], seed=0)
    joint = np.diff(np.diff(law.cdf(np.stack(np.meshgrid(edges, edges), -1)), axis=0)).ravel()
    at = np.arange(2.5, 18)
    assert_encloses(result, at, cdfs(images(add, A, B), at, joint), 0.01, 1e-4)


def test_ten_inputs():
    at = np.linspace(-25, 35, 121)
    independent = rs.propagate(lambda *x: sum(x), *[X] * 10, dependence="independent")
    assert_encloses(independent, at, cdf((at[:, None] - [10, 0]) / np.sqrt(10)), 0.05)
    # The first joins two at a time, and the second takes all at once.
    for total in (lambda *x: sum(x), lambda *x: np.stack(x).sum(0)):
        unknown = rs.propagate(total, *[X] * 10, dependence="unknown")
        # The tail's mean bounds the worst quantile, and is all but reached (Wang and Wang 2011).
        attained = optimize.brentq(lambda z: stats.norm.pdf(z) / sf(z) - 3, 0, 5)
        assert sf(attained) <= unknown.plausibility(lower=40) <= 10 * sf(2.9)


def test_inputs_that_are_tied_together_against_simulation():
    box = rs.PBox(stats.lognorm(0.2), stats.lognorm(0.2, scale=1.1))
    correlation, count = np.array([[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1]]), 200_000
    function = lambda a, b, c: a * b + b * c + a * c  # noqa: E731
    result = rs.propagate(function, box, box, box, dependence=correlation)
    scores = np.random.default_rng(0).multivariate_normal(np.zeros(3), correlation, count)
    drawn = function(*(np.exp(0.2 * scores.T)[..., None] * [1, 1.1]))
    at = np.linspace(1.5, 7, 23)
    assert_encloses(result, at, cdfs(drawn, at), 0.06, 4.5 * 0.5 / np.sqrt(count))


def test_a_variable_used_twice_is_one_variable():
    assert rs.propagate(lambda x: x - x, X, dependence="unknown").focal == [(0, 0)]
    assert rs.propagate(lambda x, a: x + a - x, A, B, dependence="unknown").focal == B.focal
    hump = rs.propagate(lambda x: x * (1 - x), rs.Interval(0, 1), dependence="independent")
    assert hump.focal == [pytest.approx((0, 0.25), abs=1e-6)]
    assert rs.propagate(operator.sub, A, A, dependence="perfect").focal == [(-2, 2)]


def test_a_plain_interval_depends_on_nothing():
    result = rs.propagate(lambda a, c, b: a + c + b, A, rs.Interval(0, 1), B, dependence="unknown")
    assert result.focal == [(3, 14), (7, 16), (9, 18)]


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: max(a, 0) + math.exp(b),
        lambda a, b: np.max([a, 0]) + np.exp(b),
        lambda a, b: np.asarray(a).clip(0) + np.exp(b),
        lambda a, b: pm.math.maximum(a, 0) + pm.math.exp(b),
    ],
)
def test_functions_of_numbers_arrays_and_graphs(function):
    result = rs.propagate(function, A, 0, dependence="independent")
    assert np.allclose(result.focal, np.add(A.focal, 1))


def test_unions_tiny_masses_poles_and_nested_sets():
    gappy = rs.MassFunction([{(-2, -1), (1, 2)}, (0, 1)], [0.5, 0.5])
    assert rs.propagate(np.square, gappy, dependence="unknown").focal == [(0, 1), (1, 4)]
    rare = rs.MassFunction([(0, 1), (1, 1e6), (2, 3)], [0.5, 1e-20, 0.5])
    for dependence in ("independent", "perfect", "opposite", "unknown"):
        far = rs.propagate(add, rare, A, dependence=dependence).plausibility(1e5)
        assert 1e-20 * (1 - 1e-12) <= far < 1e-10
    pole = rs.propagate(operator.truediv, A, rs.Interval(-1, 1), dependence="independent")
    assert pole.cdf_bounds([-1e50, 1e50]).tolist() == [[0, 1], [0, 1]]
    fuzzy = rs.Possibility.triangular(0, 1, 3)
    total = rs.propagate(add, fuzzy, fuzzy, dependence="perfect")
    assert total.belief(1, 4) == pytest.approx(0.5, abs=total.cdf_error)


def test_atoms_stay_where_they_are():
    result = rs.propagate(lambda x: np.where(x > 0, 5.0, x), X, dependence="independent")
    at = np.array([-1, 0, 2, 4.999, 5])
    expected = cdf(np.minimum(at, 0)[:, None] - [1, 0]) + (at[:, None] >= 5) * sf([-1, 0])
    assert_encloses(result, at, expected, 0.01)


def test_the_result_serves_as_a_prior_and_combines():
    total = rs.propagate(add, X, stats.norm(), dependence="independent")
    exact = rs.PBox(stats.norm(0, np.sqrt(2)), stats.norm(1, np.sqrt(2)))
    found = []
    for prior in (total, exact):
        with pm.Model() as model:
            x = rs.RandomSetPrior("x", prior)
            rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=[2, 3], upper=[3, 4])
        found.append(ends(fit(model), "x"))
        assert_mean(ends(prior_sets(model), "x", "prior"), [0, 1], 0.01)
    assert_mean(found[0], found[1].mean((0, 1)), 0.015)
    cut = [rs.combine(own, rs.Interval(0, 2)).mean_bounds() for own in (total, exact)]
    assert cut[0] == pytest.approx(cut[1], abs=0.02)
    assert rs.plot_random_set(total).lines


def test_sets_still_compare_within_arrays():
    assert (np.array([A, B]) == B).tolist() == [False, True] and np.float64(1) != A


def test_an_undefined_function():
    with pytest.raises(ValueError, match=r"NaN or raises with a chance of up to 0\.5.*sets\[0\]"):
        rs.propagate(np.log, X, dependence="independent")
    far = rs.propagate(np.sqrt, stats.norm(7), dependence="independent")
    assert sf(7) <= far.plausibility(lower=100) < 2 * sf(7)


def test_a_rough_black_box_warns():
    spiky = lambda *x: np.sin(40 * np.asarray(x)).prod(0) + np.sin(23 * sum(x))  # noqa: E731
    with pytest.warns(rs.RandomSetWarning, match="may be too narrow"):
        rs.propagate(spiky, A, B, A, B, dependence="independent")


@pytest.mark.parametrize(
    ("arguments", "dependence", "error", "message"),
    [
        ((add, A, B), None, TypeError, "Give `dependence`"),
        ((add, A, B), "frechet", ValueError, "`dependence` must be"),
        ((add, A, B), 0.5, ValueError, r"\[\[1, r\], \[r, 1\]\]"),
        ((add, A, B), [[1, 2], [2, 1]], ValueError, r"dependence\[0, 1\]` lies outside"),
        ((add, A, B), [[0.5, 0], [0, 1]], ValueError, "diagonal"),
        ((add, A, B), [[1, 0.5], [0, 1]], ValueError, "mirror"),
        ((max, A, B, A), 1.9 * np.eye(3) - 0.9, ValueError, "semi-definite"),
        ((max, A, B, A), "opposite", ValueError, "two sets only"),
        ((A, B), "unknown", TypeError, "must come first"),
        ((add, A), "unknown", TypeError, "one argument for each"),
        ((max, *[A] * 11), "unknown", ValueError, "1 to 10"),
        ((add, A, (0, 1)), "unknown", TypeError, r"sets\[1\].*rs\.Interval"),
        ((add, A, rs.MassFunction([{"a"}], [1])), "unknown", ValueError, "labels or boxes"),
        ((lambda a, b: (a, b), A, B), "unknown", TypeError, "one real number"),
        ((max, *[X] * 6), "independent", ValueError, "fewer than 8 slices"),
    ],
)
def test_bad_arguments(arguments, dependence, error, message):
    with pytest.raises(error, match=message):
        rs.propagate(*arguments, dependence=dependence)


@pytest.mark.parametrize(
    ("attempt", "call"),
    [
        (lambda: A + B, "lambda a, b: a + b, a, b"),
        (lambda: 2 * X, "lambda a, b: a * b, a, b"),
        (lambda: -X, "lambda a: -a, a"),
        (lambda: np.exp(A), "lambda a: np.exp(a), a"),
    ],
)
def test_arithmetic_shows_the_call(attempt, call):
    with pytest.raises(TypeError) as raised:
        attempt()
    assert f"rs.propagate({call}, dependence=" in str(raised.value)


def test_the_rounding_of_the_inputs_is_handed_on():
    coarse = rs.PBox(stats.uniform(0), stats.uniform(1)).to_mass_function(8)
    result = rs.propagate(add, coarse, coarse, dependence="perfect")
    at = np.linspace(-1, 5, 101)
    assert_encloses(result, at, stats.uniform.cdf(at[:, None] / 2 - [1, 0]), 0.26)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (rs.Interval(-1, 2), [-np.inf, np.inf]),
        (rs.Interval(0, 2), [0.5, np.inf]),
        (rs.MassFunction([(-1, 2), (1, 2)], [0.01, 0.99]), [-np.inf, np.inf]),
        (rs.Possibility.triangular(-1, 1, 2), [-np.inf, np.inf]),
    ],
)
def test_a_pole_makes_the_mean_and_the_draws_infinite(given, expected):
    found = rs.propagate(lambda a: 1 / a, given, dependence="independent")
    np.testing.assert_allclose(found.mean_bounds(), expected)
    assert found.draw(2000, random_seed=0).max() == np.inf


@pytest.mark.parametrize("centre", [0.137, 0.4321, 0.777])
def test_a_black_box_of_few_boxes_is_searched_for_a_narrow_peak(centre):
    def peaked(a, b):
        return math.exp(-(((a - centre) / 1e-3) ** 2)) + 0.1 * a + b

    found = rs.propagate(
        peaked, rs.Interval(0, 1), rs.MassFunction([0.0, 1.0], [0.5, 0.5]), dependence="independent"
    )
    np.testing.assert_allclose(found.mean_bounds(), [0.5, 1.5 + 0.1 * centre], atol=1e-3)


#: Nested sets whose lower ends are tied, each with the upper end of its widest tenth.
TIED = {
    "all": (rs.Possibility.from_intervals([(4, 5), (4, 7), (4, 10)], [0.5, 0.9, 1]), 10),
    "some": (rs.Possibility.from_intervals([(5, 5), (4, 7), (4, 10)], [0.5, 0.9, 1]), 10),
    "discounted": (rs.Interval(4, 5).discount(0.1, (4, 10)), 10),
    "steps": (rs.Possibility.triangular(0, 0, 6).to_mass_function(10), 6),
}


@pytest.mark.parametrize("name", TIED)
@pytest.mark.parametrize("is_stepped", [False, True])
def test_nested_sets_with_tied_ends_follow_their_cuts(name, is_stepped):
    tied, widest = TIED[name]
    other = rs.Possibility.triangular(0, 2, 6)
    other = other.to_mass_function(1000) if is_stepped else other
    total = rs.propagate(add, tied, other, dependence="perfect")
    # The other's cut at 0.05 ends at 5.8.
    assert total.plausibility(lower=widest + 5.8) == pytest.approx(0.05, abs=total.cdf_error)


def test_tied_ends_beside_a_p_box_rise_with_it():
    total = rs.propagate(add, TIED["all"][0], A, dependence="perfect")
    assert total.plausibility(lower=15) == pytest.approx(0.1)


def _capped(a, b):
    total = a + b
    total[total > 4] = 4
    return total


@pytest.mark.parametrize(
    ("function", "ends"),
    [
        (lambda a, b: (a + b).astype(float), (1, 5)),
        (lambda a, b: np.stack([a, b], -1)[:, 0] + b, (1, 5)),
        (_capped, (1, 4)),
    ],
)
def test_a_function_that_takes_only_arrays(function, ends):
    result = rs.propagate(function, rs.Interval(0, 2), rs.Interval(1, 3), dependence="independent")
    assert result.mean_bounds() == pytest.approx(ends)


@pytest.mark.filterwarnings("ignore:Bitwise inversion")
def test_comparisons_have_the_meaning_that_numpy_gives_them():
    gap, load = rs.MassFunction([(-2, -1), (1, 2)], [0.3, 0.7]), rs.Interval(4, 6)
    for function in (lambda g, q: ~(g > 0) * q, lambda g, q: np.where(~(g > 0), q, 0.0)):
        result = rs.propagate(function, gap, load, dependence="independent")
        assert (result.belief(lower=3), result.plausibility(lower=3)) == pytest.approx((0.3, 0.3))
    with pytest.warns(rs.RandomSetWarning, match="The bounds are those for Python"):
        rs.propagate(lambda g, q: q if ~(g > 0) else 0.0, gap, load, dependence="independent")


def test_the_branch_that_a_comparison_with_nan_picks():
    def outcome(v, d):
        return np.where(np.sqrt(v * v - 12 * d) < 30, v, d)

    found = rs.propagate(
        outcome, rs.Interval(15, 25), rs.Interval(20, 40), dependence="independent"
    )
    lower, upper = found.mean_bounds()
    assert 15 <= lower <= np.sqrt(240) and upper == 40
