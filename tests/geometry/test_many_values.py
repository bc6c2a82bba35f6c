"""A long Deterministic is as safe as a short one."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from expressions import black_box, target

import pymc_randset as rs
from pymc_randset.geometry.proof import PROVED
from pymc_randset.geometry.ranges import MAX_DOUBTFUL, Quality, ranges
from pymc_randset.geometry.regions import Regions

U = np.linspace(0, 2, 200)


def resonance(w, c):
    return ((w**2 - U**2) ** 2 + (2 * c * U) ** 2) ** -0.5


def resonance_range(lower, upper):
    """The closed form over boxes of (w, c): each term has its own variable."""
    (w0, c0), (w1, c1) = lower.T[..., None], upper.T[..., None]
    least = np.minimum(resonance(w0, c1), resonance(w1, c1))
    return np.stack([least, resonance(np.clip(U, w0, w1), c0)], axis=-1)


def pieces(d=2, count=24):
    """Boxes in the form of polytopes, as posterior sets come."""
    rng = np.random.default_rng(0)
    lower = rng.uniform([0.8, 0.01], [1.0, 0.05], (count, 2))[:, :d]
    upper = lower + rng.uniform([0.1, 0.02], [0.2, 0.08], (count, 2))[:, :d]
    corners = np.array(list(np.ndindex((2,) * d)))
    points = np.where(corners, upper[:, None], lower[:, None])
    return replace(Regions.boxes(lower, upper), points=points).as_polytopes()


def shortfall(bounds, exact):
    return ((bounds - exact) * [1, -1] / np.diff(exact)).max()


@pytest.mark.parametrize("damping", [1, 1 / 30])
@pytest.mark.parametrize("elementwise", [True, False])
def test_a_resonance_keeps_its_peaks(damping, elementwise):
    regions = pieces(count=24 if elementwise else 8)
    order = (lambda values: values) if elementwise else (lambda values: values[::-1])
    graph = target(lambda x: order(resonance(x[0], x[1] * damping)), 2)
    assert bool(graph.element) == elementwise
    exact = resonance_range(regions.lower * [1, damping], regions.upper * [1, damping])
    found = order(ranges(graph, regions).bounds.swapaxes(0, 1)).swapaxes(0, 1)
    assert shortfall(found, exact) < PROVED
    assert np.diff(found).sum() < 1.02 * np.diff(exact).sum()


def spike(w, exp=np.exp):
    return exp(-(((w - U) / 0.002) ** 2))


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("peak", [lambda w: spike(w, pt.exp), lambda w: abs(w - U) < 0.002])
def test_a_narrow_peak_on_a_plane_is_found(d, peak):
    regions = pieces(d)
    found = ranges(target(lambda x: x.sum() + peak(x[0]), d), regions).bounds[..., 1]
    has_peak = (regions.lower[:, :1] < U) & (regions.upper[:, :1] > U)
    height = 1 + U + regions.upper[:, 1:].sum(1, keepdims=True)
    assert has_peak.sum() > 100
    assert (found > height - PROVED)[has_peak].all()


def test_a_black_box_is_searched_well_or_in_doubt():
    regions = pieces()
    found = ranges(black_box(lambda x: resonance(x[:, :1], x[:, 1:]), 2), regions)
    assert shortfall(found.bounds, resonance_range(regions.lower, regions.upper)) < PROVED
    found = ranges(black_box(lambda x: x.sum(1, keepdims=True) + spike(x[:, :1]), 2), regions)
    assert (found.quality == Quality.DOUBTFUL).mean(0).max() > MAX_DOUBTFUL


def test_a_smooth_curve_takes_few_points():
    calls = []

    def decay(x):
        calls.append(len(x))
        return x[:, :1] * np.exp(-x[:, 1:] * U)

    found = ranges(black_box(decay, 2), regions := pieces())
    assert sum(calls) < 100 * len(regions) and found.quality.max() == Quality.SEARCHED


ROWS = np.arange(40.0).reshape(8, 5) / 40


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] * pt.exp(-x[1] * ROWS),
        lambda x: (x[0] * ROWS[:, :1] + pt.sin(x[1] * ROWS[0])).T * x[1],
        lambda x: pt.switch(ROWS > 0.5, x[0] * x[1], x[0] / (1 + x[1] * ROWS))[None],
        lambda x: (curve := pt.cos(x[0] * U[:7]) * x[1])[:, None] * curve,
    ],
)
def test_one_element_is_that_of_the_whole(function):
    graph, x = target(function, 2), np.array([[0.7, 1.3]])
    (whole,) = graph.function(x)
    rows = np.column_stack([x.repeat(len(whole), axis=0), np.arange(len(whole))])
    assert graph.element.function(rows)[:, 0] == pytest.approx(whole)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains that drew the sets mixed poorly")
def test_a_fit_and_a_prediction_keep_the_peaks():
    with pm.Model():
        u = pm.Data("u", U)
        w = rs.RandomSetPrior("w", rs.Interval(0.5, 1.5))
        c = rs.RandomSetPrior("c", rs.Interval(0.01, 0.2))
        pm.Deterministic("H", 1 / pt.sqrt((w**2 - u**2) ** 2 + (2 * c * u) ** 2))
        rs.IntervalCensored("y", pm.Normal.dist(w, 0.1), lower=[0.9, 0.9], upper=[1.1, 1.2])
        rs.IntervalCensored("y2", pm.Normal.dist(c, 0.03), lower=[0.02], upper=[0.1])
        quiet = {"random_seed": 1, "progressbar": False}
        idata = pm.sample(200, tune=200, chains=2, cores=1, **quiet)
        rs.sample_posterior_sets(idata, draws=100, **quiet)
        pm.Deterministic("sharp", resonance(w, c / 30))
        rs.sample_predictive_sets(idata, ["w", "c", "sharp"], **quiet)
    for group, name, damping in (("posterior_sets", "H", 1), ("predictive_sets", "sharp", 1 / 30)):
        sets = idata[group]
        box = np.stack([sets["w"].values, damping * sets["c"].values], axis=-1).reshape(-1, 2, 2)
        exact = resonance_range(box[:, 0], box[:, 1])
        assert shortfall(sets[name].values.reshape(exact.shape), exact) < PROVED


@pytest.mark.parametrize("d", [1, 2])
def test_an_oscillation_in_step_with_the_trial_points_keeps_its_peaks(d):
    # Over [1, 2] these have 2 to 6.4 periods, and exactly 6 are in step with the coarsest grid.
    t = np.append(np.linspace(12.6, 40, 239), 12 * np.pi)
    lower, upper = np.array([[1.0, 1.0]])[:, :d], np.array([[2.0, 3.0]])[:, :d]
    points = np.where(list(np.ndindex((2,) * d)), upper[:, None], lower[:, None])
    regions = replace(Regions.boxes(lower, upper), points=points).as_polytopes()
    wave = target(lambda x: pt.exp(-0.05 * x[1:].sum() * t) * pt.cos(x[0] * t + 1.5 * (d == 1)), d)
    exact = np.outer(np.exp(-0.05 * t * (d - 1)), [-1, 1])
    assert shortfall(ranges(wave, regions).bounds, exact) < PROVED
