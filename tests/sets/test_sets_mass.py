"""Mass functions, and what every random set shares."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_randset as rs


def test_intervals_points_and_unions():
    m = rs.MassFunction([(0, 2), 3, {(1, 1.5), (4, 6), (5, 7)}], [0.2, 0.3, 0.5])
    assert m.focal == [(0, 2), (3, 3), {(1, 1.5), (4, 7)}]
    np.testing.assert_allclose(m.plausibility([2, 3.5, 7], [3, 3.9, 8]), [0.5, 0, 0.5])
    np.testing.assert_allclose(m.belief([0, 1], [3, 7]), [0.5, 0.8])
    np.testing.assert_allclose(m.mean_bounds(), [1.4, 4.8])
    np.testing.assert_array_equal(m.quantile_bounds([0.2, 0.5, 0.51]), [[0, 2], [1, 3], [1, 7]])
    assert np.mean(m.draw(4000, random_seed=0)[:, 1] == 7) == pytest.approx(0.5, abs=0.025)


def test_boxes():
    m = rs.MassFunction.from_boxes([[(0, 1), (0, 1)], [(1, 2), (2, 3)]], [0.4, 0.6])
    assert m.belief([0, 0], [2, 2]) == pytest.approx(0.4)
    assert m.plausibility([1.5, 0], [2, 1.5]) == 0


def test_the_top_quantile_sees_a_tiny_mass():
    assert rs.MassFunction([(0, 1), (0, 99)], [1, 1e-14]).quantile_bounds(1)[1] == 99


@pytest.mark.parametrize(
    ("focal", "masses", "message"),
    [
        ([(0, 1), (3, 2)], [0.5, 0.5], r"`focal\[1\]`.*Swap"),
        ([(0, np.nan)], [1], r"`focal\[0\]`.*NaN"),
        ([(0, np.inf)], [1], r"`focal\[0\]`.*unbounded"),
        ([(0, 1), (1, 2)], [1.5, -0.5], r"`masses\[1\]`.*negative"),
        ([(0, 1), (1, 2)], [0.7, 0.7], "sum to 1.4"),
        ([(0, 1)], [0.5, 0.5], "one mass for each"),
        ([set(), {1}], [0.5, 0.5], "empty set"),
        ([{"a"}, (0, 1)], [0.5, 0.5], "among labels"),
        ([(0, 1, 2)], [1], "not an interval"),
    ],
)
def test_bad_mass_functions(focal, masses, message):
    with pytest.raises(ValueError, match=message):
        rs.MassFunction(focal, masses)


@pytest.mark.parametrize(
    ("ends", "message"), [((2, 1), "Swap"), ((np.nan, 1), "NaN"), ((0, np.inf), "unbounded")]
)
def test_bad_intervals(ends, message):
    with pytest.raises(ValueError, match=message):
        rs.Interval(*ends)


@pytest.fixture(scope="module")
def every_kind():
    box = rs.PBox(pm.Normal.dist(0, 1), stats.norm(1, 2))
    fuzzy = rs.Possibility.triangular(-2, 0, 3)
    return [
        box,
        fuzzy,
        rs.Interval(-1, 1),
        rs.MassFunction([(0, 2), 1, {(-3, -2), (2, 3)}], [0.2, 0.3, 0.5]),
        rs.PBox.from_family(pm.LogNormal, mean=(1, 2), sd=(0.5, 3)),
        rs.PBox.from_statistics(minimum=-3, mean=0, sd=1),
        rs.PBox.from_sample([0, 1, 2], minimum=-3, maximum=3),
        *[rs.combine(box, fuzzy, rule=rule) for rule in ("dempster", "mixture", "envelope")],
    ]


def test_belief_is_below_plausibility_and_dual_to_it(every_kind):
    low, high = np.sort(np.random.default_rng(1).integers(-8, 9, (2, 100)) / 2, axis=0)
    for s in every_kind:
        assert (s.belief(low, high) <= s.plausibility(low, high) + 1e-12).all(), s
        rest = s.plausibility(lower=np.nextafter(high, np.inf))
        np.testing.assert_allclose(s.belief(upper=high) + rest, 1, err_msg=repr(s))


def test_sets_survive_pickling(every_kind):
    x = np.linspace(-3, 3, 7)
    for s in every_kind:
        twin = pickle.loads(cloudpickle.dumps(s))
        np.testing.assert_array_equal(twin.cdf_bounds(x), s.cdf_bounds(x))
        assert (repr(twin), twin.conflict) == (repr(s), s.conflict)
        assert "object at" not in repr(s)


def test_html_tables_keep_labels_as_text():
    html = rs.MassFunction([{"<b>a</b> & c"}], [1])._repr_html_()
    assert "&lt;b&gt;a&lt;/b&gt; &amp; c" in html and "<b>" not in html
    assert "<td>0.5</td><td>1</td><td>3</td>" in rs.Possibility.triangular(0, 2, 4)._repr_html_()
    assert "80 more" in rs.MassFunction(np.arange(100.0), np.full(100, 0.01))._repr_html_()
