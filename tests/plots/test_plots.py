"""The plots draw the stored numbers, and keep users' text as text."""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import linear_pilot
from support import fit, prior_sets

import pymc_randset as rs

ODD = r"$\oops_{ <b>"


@pytest.fixture(scope="module")
def idata():
    with pm.Model(coords={"part": [ODD + "$", "b"]}) as model:
        rs.RandomSetPrior("v", [rs.Interval(0, 1), rs.Interval(2, 4)], dims="part")
    return prior_sets(model, draws=20)


def test_cdf_bounds_overlay_fits_on_the_users_axes(idata):
    ax = plt.subplots()[1]
    assert rs.plot_cdf_bounds({"_one": idata, "two": idata}, "v", coords={"part": "b"}, ax=ax) is ax
    lower, upper, other, _ = ax.lines
    assert [
        line.get_xdata()[line.get_ydata().argmax()] for line in (lower, upper)
    ] == pytest.approx([4, 2], abs=0.01)
    assert lower.get_linestyle() != other.get_linestyle()
    assert [text.get_text().strip() for text in ax.get_legend().texts] == ["_one", "two"]


def test_hulls_sets_forest_and_capacity(idata):
    corners = {(0, 2), (0, 4), (1, 2), (1, 4)}
    for ax in (
        rs.plot_selection_expectation(idata, reference=(0.5, 3)),
        rs.plot_sets(idata, group="prior", draws=1),
    ):
        assert set(map(tuple, ax.lines[0].get_xydata().round(6))) == corners
        ax.figure.canvas.draw()
    forest = rs.plot_forest(idata)
    assert [list(line.get_xdata()) for line in forest.lines[1::2]] == [[0, 1], [2, 4]]
    forest.figure.canvas.draw()
    assert rs.plot_capacity(idata)[1].lines[0].get_ydata().max() == pytest.approx(0.5, abs=0.01)


def test_predictive_bands_and_readings(idata):
    ax = rs.plot_predictive(idata, "v", group="prior", lower=[0.2, 3], upper=[0.4, np.inf])
    assert [(bar.get_y(), bar.get_height()) for bar in ax.patches[:2]] == [(0, 1), (2, 2)]
    assert {"readings", "at least"} <= {text.get_text() for text in ax.get_legend().texts}
    ax.figure.canvas.draw()
    with pytest.raises(ValueError, match="`lower` has 1 values"):
        rs.plot_predictive(idata, "v", group="prior", lower=[0])


def test_sets_by_themselves():
    contour = rs.plot_random_set(rs.Possibility.triangular(0, 1, 3), kind="contour").lines[0]
    assert contour.get_ydata() == pytest.approx(
        np.interp(contour.get_xdata(), [0, 1, 3], [0, 1, 0]), abs=1e-9
    )
    bars = rs.plot_random_set(rs.MassFunction([{ODD + "$"}, {ODD + "$", "b"}], [0.6, 0.4]))
    assert [bar.get_height() for bar in bars.patches] == pytest.approx([1, 0.4, 0.6, 0])
    bars.figure.canvas.draw()
    assert len(rs.plot_random_set(rs.MassFunction.from_boxes([[(0, 1), (0, 1)]], [1])).patches) == 1


def predicted(rows, exact=False):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    lower = np.floor(rng.normal(design @ [1, 2]))
    with pm.Model(coords={"well": [f"Well {ODD}{k}" for k in range(rows)]}) as model:
        mean = design @ rs.RandomSetPrior("x", rs.Interval(-20, 20), shape=2)
        upper = lower + (not exact)
        rs.IntervalCensored("y", pm.Normal.dist(mean), lower=lower, upper=upper, dims="well")
    idata = fit(model, linear_pilot(design, lower - exact / 2), draws=800)
    return rs.sample_predictive_sets(idata, model=model, progressbar=False), lower


@pytest.mark.parametrize("rows", [3, 30])
def test_few_predicted_rows_have_their_readings_and_labels_that_do_not_collide(rows):
    idata, lower = predicted(rows)
    ax = rs.plot_predictive(idata, "y")
    ax.figure.canvas.draw()
    assert np.array(ax.collections[0].get_segments())[..., 1] == pytest.approx(
        lower[:, None] + [0, 1]
    )
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) == rows and not any(a.overlaps(b) for a, b in pairwise(boxes))
    assert not rs.plot_predictive(idata, "y", observed=False).collections


def test_many_predicted_rows_are_two_opaque_bands_in_order():
    idata, lower = predicted(600)
    ax = rs.plot_predictive(idata, "y")
    outer, inner = ax.collections
    assert not ax.patches and outer.get_facecolor()[0, 3] == inner.get_facecolor()[0, 3] == 1
    at, values = ax.lines[0].get_data()
    assert values.tolist() == (lower + 0.5).tolist()
    inside = outer.get_paths()[0].contains_points(np.column_stack([at, values]))
    assert 0.85 < inside.mean() < 0.97


def test_plots_and_the_report_say_when_exact_rows_make_the_sets_points():
    idata, _ = predicted(10, exact=True)
    for ax in (
        rs.plot_cdf_bounds(idata)[0],
        rs.plot_capacity(idata)[0],
        rs.plot_forest(idata),
        rs.plot_sets(idata),
        rs.plot_selection_expectation(idata),
        rs.plot_predictive(idata, "y"),
    ):
        assert "every set a point" in ax.get_title()
    report = rs.diagnose(idata)
    assert report.ok and "note  width         Exact readings make" in str(report)
    idata, _ = predicted(10)
    assert not rs.plot_forest(idata).get_title() and "width" not in rs.diagnose(idata).findings


@pytest.fixture(scope="module")
def alike():
    """42 rows of one distribution, labelled by year."""
    lower, upper = np.tile([[2.8, 1, 4], [3.2, 2, 5]], 14)
    with pm.Model(coords={"year": range(1980, 2022)}) as model:
        pm.Data("depth", np.arange(42.0) ** 2, dims="year")
        mu = rs.RandomSetPrior("mu", rs.Interval(0, 6))
        rs.IntervalCensored("y", pm.Normal.dist(mu, 1), lower=lower, upper=upper, dims="year")
        rs.IntervalCensored("plain", pm.Normal.dist(mu, 1), lower=lower, upper=upper)
    idata = fit(model, draws=800)
    return rs.sample_predictive_sets(idata, model=model, progressbar=False, random_seed=1)


def places_of_readings(ax):
    return np.array(ax.containers[-1].lines[2][0].get_segments())[:, 0, 0]


def test_rows_that_are_alike_keep_their_order_and_stay_in_sight(alike):
    ax = rs.plot_predictive(alike, "plain")
    assert places_of_readings(ax).tolist() == list(range(42)) and ax.get_xlabel() == "row"
    outer, inner, readings = ax.collections
    assert readings.zorder > inner.zorder > outer.zorder


def test_rows_are_drawn_along_what_x_names(alike):
    years = np.arange(1980, 2022)
    shuffled = pd.Series(years - 1980, years, name="age")[::-1]
    for x, label, expected in (
        (None, "year", years),
        ("year", "year", years),
        ("depth", "depth", np.arange(42) ** 2),
        (shuffled, "age", np.arange(42)),
    ):
        ax = rs.plot_predictive(alike, "y", x=x)
        assert ax.get_xlabel() == label and places_of_readings(ax).tolist() == expected.tolist()
    assert rs.plot_predictive(alike, "y", coords={"year": years[:5]}).get_xlabel() == "year"
    with pytest.raises(ValueError, match="Name one of those"):
        rs.plot_predictive(alike, "y", x="month")
