"""Conversion from pyds, and from stand-ins for the objects of pba and pyuncertainnumber."""

from types import SimpleNamespace as Thing

import numpy as np
import pyds
import pytest
from scipy import stats

import pymc_randset as rs


def normal_table(levels):
    z = stats.norm.ppf(levels)
    return Thing(left=z, right=z + 1, steps=len(z))


def test_pyds():
    source = pyds.MassFunction({"ab": 0.6, "bc": 0.3, "a": 0.1, "": 0})
    result = rs.from_library(source)
    for event in ({"a"}, {"a", "b"}, {"c"}):
        assert result.belief(event) == pytest.approx(source.bel(event))
        assert result.plausibility(event) == pytest.approx(source.pl(event))


def test_intervals():
    for interval in (Thing(left=1, right=2, lo=lambda: 1), Thing(construct=Thing(lo=1, hi=2))):
        assert repr(rs.from_library(interval)) == "Interval(1, 2)"


def test_structures_keep_a_mass_that_their_own_table_drops():
    intervals = Thing(lo=np.array([0, 50]), hi=np.array([1, 60]))
    table = {"left": np.zeros(200), "right": np.ones(200), "steps": 200}
    result = rs.from_library(Thing(intervals=intervals, masses=[0.9995, 0.0005], **table))
    assert result.belief(50, 60) == pytest.approx(0.0005)


@pytest.mark.parametrize(
    "levels", [np.linspace(0.001, 0.999, 200), np.clip(np.linspace(0, 1, 200), 1e-4, 1 - 1e-4)]
)
def test_a_table_encloses_the_box_that_it_came_from(levels):
    result = rs.from_library(normal_table(levels), minimum=-10, maximum=10)
    x = np.linspace(-9.9, 9.9, 2000)
    wider = (result.cdf_bounds(x) - stats.norm.cdf(x[:, None] - [1, 0])) * [-1, 1]
    assert wider.min() > -1e-12 and wider.max() <= result.cdf_error + 1e-12


def test_cut_tails_are_reported():
    with pytest.warns(rs.RandomSetWarning, match="cut tails"):
        result = rs.from_library(normal_table(np.linspace(0.001, 0.999, 200)))
    assert result.plausibility(upper=-10) == 0


@pytest.mark.parametrize(
    ("obj", "options", "message"),
    [
        (pyds.MassFunction({"a": 0.7, "b": 0.7}), {}, "sum to 1.4"),
        (pyds.MassFunction({"a": 0.7, "": 0.3}), {}, "empty set"),
        (pyds.MassFunction({"a": 1}) & pyds.MassFunction({"b": 1}), {}, "total conflict"),
        ({frozenset({(0, 1)}): 1}, {}, "text or numbers"),
        (Thing(left=2, right=1), {}, "Swap"),
        (Thing(left=[0, 1], right=[2, 3]), {}, "vector of 2 intervals"),
        (Thing(left=0, right=1), {"minimum": 0}, "only for"),
        (Thing(left=[-np.inf, 0], right=[1, 2], steps=2), {}, "infinite quantile"),
        (normal_table([0.1, 0.9]), {"minimum": 0, "maximum": 9}, "beyond `minimum`"),
    ],
)
def test_faulty_objects(obj, options, message):
    with pytest.raises(ValueError, match=message):
        rs.from_library(obj, **options)


@pytest.mark.parametrize("obj", [stats.norm(), Thing(lo=-3, hi=3, dist_family="gaussian")])
def test_a_precise_distribution_is_not_an_interval(obj):
    with pytest.raises(TypeError, match="ordinary PyMC prior"):
        rs.from_library(obj)
