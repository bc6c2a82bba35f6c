"""Rules of combination for mass functions, against pyds and worked examples."""

from itertools import permutations, product

import numpy as np
import pyds
import pytest

import pymc_randset as rs


def table(m):
    return {
        tuple(f) if isinstance(f, list) else f: w for f, w in zip(m.focal, m.masses, strict=True)
    }


def random_set(kind, rng):
    """A random mass function with integer ends, so that pyds can hold it as a set of points."""

    def interval():
        return tuple(np.sort(rng.integers(0, 8, 2)).tolist())

    def some(values):
        return set(rng.choice(values, rng.integers(1, 4), replace=False).tolist())

    letters = sorted(some(list("defg")) | set("abc"))
    make = {
        "intervals": interval,
        "unions": lambda: {interval(), interval(), float(rng.integers(8))},
        "integers": lambda: some(range(6)),
        "labels": lambda: some(letters),
        "boxes": lambda: [interval(), interval()],
    }[kind]
    build = rs.MassFunction.from_boxes if kind == "boxes" else rs.MassFunction
    return build([make() for _ in range(6)], rng.dirichlet(np.ones(6)))


def as_pyds(m):
    def points(focal):
        if isinstance(focal, tuple):
            return set(np.arange(focal[0], focal[1] + 0.1, 0.5).tolist())
        if isinstance(focal, list):
            return set(product(*map(points, focal)))
        return set().union(*[points(v) if isinstance(v, tuple) else {v} for v in focal])

    result = pyds.MassFunction()
    for focal, mass in zip(m.focal, m.masses, strict=True):
        result[points(focal)] += mass
    return result


KINDS = ["intervals", "unions", "integers", "labels", "boxes"]


@pytest.mark.parametrize(
    "kinds", [*[(kind,) * 3 for kind in KINDS], ("intervals", "integers", "unions")]
)
def test_dempster_matches_pyds_in_any_order_and_grouping(kinds):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        sets = [random_set(kind, rng) for kind in kinds]
        first, *rest = map(as_pyds, sets)
        conflict = first.combine_conjunctive(rest, normalization=False)[frozenset()]
        expected = pytest.approx(dict(first.combine_conjunctive(rest)))
        for a, b, c in permutations(sets):
            result = rs.combine(a, b, c)
            assert dict(as_pyds(result)) == expected
            assert len(result.focal) == len(as_pyds(result))
            assert result.conflict == pytest.approx(conflict)
            assert dict(as_pyds(rs.combine(a, rs.combine(b, c)))) == expected


@pytest.mark.parametrize("kind", KINDS)
def test_mixture_matches_pyds(kind):
    rng = np.random.default_rng(0)
    a, b = random_set(kind, rng), random_set(kind, rng)
    mixed = rs.combine([a, b], rule="mixture", weights=[1, 3])
    assert dict(as_pyds(mixed)) == pytest.approx(dict(0.25 * as_pyds(a) + 0.75 * as_pyds(b)))


def test_events_on_labels_match_pyds():
    m = random_set("labels", np.random.default_rng(3))
    for event in ({"a"}, {"a", "b"}, {"b", "c", "d"}):
        assert m.belief(event) == pytest.approx(as_pyds(m).bel(event))
        assert m.plausibility(event) == pytest.approx(as_pyds(m).pl(event))
        assert m.belief(event) + m.plausibility(set(m.labels) - event) == pytest.approx(1)


def test_zadeh():
    doctors = [rs.MassFunction([{cause}, {"T"}], [0.99, 0.01]) for cause in "MC"]
    result = rs.combine(*doctors)
    assert (table(result), result.conflict) == ({frozenset("T"): 1}, pytest.approx(0.9999))
    assert result.labels == ("C", "M", "T")
    for frame, everything in [(None, "CMT"), (set("CMTX"), "CMTX")]:
        result = rs.combine(*doctors, rule="yager", frame=frame)
        assert table(result) == pytest.approx({frozenset("T"): 1e-4, frozenset(everything): 0.9999})


def test_yager_on_numbers_and_boxes():
    a, b = rs.MassFunction([(0, 1), (2, 4)], [0.3, 0.7]), rs.Interval(3, 5)
    assert table(rs.combine(a, b, rule="yager")) == pytest.approx({(3, 4): 0.7, (0, 5): 0.3})
    assert rs.combine(b, rs.Interval(4, 9), rule="yager").focal == [(4, 5)]
    boxes = [rs.MassFunction.from_boxes([[(0, 1), (k, k + 1)]], [1]) for k in (0, 5)]
    result = rs.combine(*boxes, rule="yager")
    assert (result.focal, result.conflict) == ([[(0, 1), (0, 6)]], 1)


@pytest.mark.parametrize("rule", ["dempster", "intersection"])
def test_total_conflict(rule):
    with pytest.raises(ValueError, match="total conflict"):
        rs.combine(rs.Interval(0, 1), rs.Interval(2, 3), rule=rule)
    assert rs.combine(rs.Interval(0, 1), rs.Interval(1, 3), rule=rule).focal == [(1, 1)]


def test_envelope_and_intersection_are_the_extremes_of_the_cdf_bounds():
    rng, x = np.random.default_rng(2), np.arange(-1, 9, 0.5)
    for kind in ("intervals", "integers"):
        sets = [random_set(kind, rng).discount(0.6, (0, 7)) for _ in range(3)]
        lower, upper = np.array([s.cdf_bounds(x) for s in sets]).T
        widest, narrowest = (rs.combine(*sets, rule=rule) for rule in ("envelope", "intersection"))
        np.testing.assert_allclose(widest.cdf_bounds(x).T, [lower.min(1), upper.max(1)])
        np.testing.assert_allclose(narrowest.cdf_bounds(x).T, [lower.max(1), upper.min(1)])
        assert widest._focal.discrete == narrowest._focal.discrete == (kind == "integers")


def test_rounding_of_masses_is_no_contradiction():
    a = rs.MassFunction([0.0, 0.0, 5.0], [0.1, 0.2, 0.7])
    result = rs.combine(a, rs.MassFunction([0.0, 5.0], [0.3, 0.7]), rule="intersection")
    assert table(result) == pytest.approx({(0, 0): 0.3, (5, 5): 0.7})


@pytest.mark.parametrize("rule", ["dempster", "yager", "mixture", "envelope", "intersection"])
def test_no_rule_drops_a_small_mass(rule):
    a = rs.MassFunction([(0, 1), (0, 99)], [1, 1e-20])
    other = a if rule in ("mixture", "envelope") else rs.Interval(0, 100)
    assert rs.combine(a, other, rule=rule).plausibility(50) == pytest.approx(
        1e-20, rel=1e-12, abs=0
    )


def test_discounting():
    assert table(rs.MassFunction([{1}], [1]).discount(0.25, (0, 2))) == {
        frozenset({1}): 0.75,
        frozenset({0, 1, 2}): 0.25,
    }
    assert rs.MassFunction([{"a"}], [1]).discount(0.1, ["a", "b"]).plausibility({"b"}) == 0.1
    with pytest.raises(ValueError, match=r"`frame`.*does not cover"):
        rs.Interval(0, 5).discount(0.1, (0, 4))
    with pytest.raises(ValueError, match="`rate`"):
        rs.Interval(0, 5).discount(10, (0, 9))


def test_inputs_are_not_changed():
    a = rs.Interval(0, 1)
    assert rs.combine(a).conflict == 0 and a.conflict is None


def test_sizes_that_users_bring_and_beyond():
    def steps(count, start):
        left = np.linspace(start, start + 1, count)
        return rs.MassFunction(np.stack([left, left + 2], -1), np.full(count, 1 / count))

    result = rs.combine(steps(200, 0), steps(200, 0.3))
    assert result.belief(upper=2.5) == pytest.approx(1 - 0.5 * 0.8)
    rng = np.random.default_rng(0)
    ends = rng.uniform([0, 4], [5, 9], (10, 5, 2))
    experts = [rs.MassFunction(np.sort(rows), np.full(5, 0.2)) for rows in ends]
    result = rs.combine(*experts)
    contour = np.prod([expert.plausibility(4.5, 4.5) for expert in experts])
    assert result.plausibility(4.5, 4.5) * (1 - result.conflict) == pytest.approx(contour)
    for count in (4000, 20_000):
        with pytest.raises(ValueError, match="over the limit"):
            rs.combine(steps(count, 0), steps(count, 0.3))


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (rs.Interval(0, 2), {"rule": "murphy"}, "`rule` must be one of"),
        (rs.Interval(0, 2), {"weights": [1, 2]}, "`weights` have no meaning"),
        (rs.Interval(0, 2), {"frame": (0, 9)}, "`frame` has no meaning"),
        (rs.Interval(0, 2), {"rule": "mixture", "weights": [1]}, "one for each"),
        (rs.Interval(0, 2), {"rule": "mixture", "weights": [1, -1]}, r"`weights\[1\]`"),
        (rs.Interval(0, 2), {"rule": "mixture", "weights": [0, 0]}, "all 0"),
        (rs.Interval(0, 2), {"rule": "yager", "frame": {"a"}}, "`frame` is about labels"),
        (rs.MassFunction([{"a"}], [1]), {}, r"`sets\[1\]` is about labels"),
        (rs.MassFunction.from_boxes([[(0, 1), (0, 1)]], [1]), {}, "boxes over 2"),
    ],
)
def test_bad_arguments(other, options, message):
    with pytest.raises(ValueError, match=message):
        rs.combine(rs.Interval(0, 1), other, **options)


def test_labels_have_no_cdf_and_tuples_are_not_sets():
    labels = rs.MassFunction([{"a"}], [1])
    with pytest.raises(ValueError, match="acts on cdf bounds"):
        rs.combine(labels, labels, rule="envelope")
    with pytest.raises(TypeError, match=r"`sets\[1\]`"):
        rs.combine(labels, (0, 1))
