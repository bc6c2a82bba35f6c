"""Rare events under the priors alone, against closed forms."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import RARE
from pytensor.compile.ops import wrap_py
from scipy import stats
from support import assert_rare, prior_sets, rare

import pymc_randset as rs

pytestmark = pytest.mark.slow

Prior, sf = rs.RandomSetPrior, stats.norm.sf


@pytest.mark.parametrize("name", [name for name, case in RARE.items() if not case.has_data])
def test_references(name):
    case = RARE[name]
    assert_rare(rare(case.model(), case.event), case.answer)


def test_the_most_plausible_point():
    found = rare(RARE["one p-box"].model(), RARE["one p-box"].event)
    assert found.most_plausible == pytest.approx({"X": -1, "Y": -8}, abs=0.02)


def test_a_focal_set_of_tiny_mass_beyond_a_gap():
    with pm.Model() as model:
        Prior("x", rs.MassFunction([(0, 1), (50, 51), (-40, -39)], [0.7 - 1e-9, 1e-9, 0.3]))
        pm.Normal("z")
    # The margin's gradient leads to the other, rarer way to fail.
    found = rare(model, lambda x, z: np.maximum(x - 50.5, z - 7))
    assert_rare(found, [sf(7), sf(7) + 1e-9])
    assert found.most_plausible["x"] >= 50.5


def test_the_likelier_way_to_fail_has_the_steeper_margin():
    with pm.Model() as model:
        pm.Normal("z", shape=2)
        Prior("c", rs.Interval(0, 0.2))
    found = rare(model, lambda z, c: np.maximum((z[:, 0] + c - 6) / 100, (c - z[:, 1] - 5) * 100))
    assert_rare(found, [sf(6) + sf(5), sf(5.8) + sf(4.8)])


def test_ten_p_boxes_at_one_in_a_quadrillion():
    with pm.Model() as model:
        Prior("a", rs.PBox(stats.norm(0), stats.norm(0.2)), shape=10)
        pm.Normal("unread", shape=500)
    found = rare(model, lambda a: a.sum(1) / np.sqrt(10) - 8)
    assert_rare(found, sf([8, 8 - 0.2 * np.sqrt(10)]))
    assert list(found.most_plausible) == ["a"]


def test_many_dimensions():
    with pm.Model() as model:
        pm.Normal("a", shape=64)
    assert_rare(rare(model, lambda a: a.sum(1) / 8 - 4, rtol=0.3), [sf(4)] * 2, 0.3)


def test_a_power_tail():
    with pm.Model() as model:
        pm.StudentT("a", 3)
        Prior("c", rs.Interval(1, 2))
    assert_rare(rare(model, lambda a, c: a * c - 1e4), stats.t.sf([1e4, 5e3], 3))


def test_a_narrow_band_near_the_middle():
    with pm.Model() as model:
        pm.Normal("a")
    assert_rare(rare(model, lambda a: 1e-7 - abs(a - 1)), [2e-7 * stats.norm.pdf(1)] * 2)


def test_labels_counts_and_an_event_of_true_and_false():
    with pm.Model() as model:
        Prior("soil", rs.MassFunction([{"a"}, {"a", "b"}, {"b"}], [1 - 1.001e-5, 1e-5, 1e-8]))
        pm.Poisson("n", 2)
    found = rare(model, lambda soil, n: (soil == "b") & (n >= 8))
    assert_rare(found, stats.poisson.sf(7, 2) * np.array([1e-8, 1.001e-5]))
    assert found.most_plausible == {"soil": "b", "n": 8}


def test_unions_and_boxes():
    with pm.Model() as model:
        Prior("x", rs.MassFunction([{(0, 1), (3, 4)}, (1.5, 2.5)], [1 - 1e-6, 1e-6]))
        Prior("b", rs.MassFunction.from_boxes([[(0, 1), (0, 1)], [(1, 2), (1, 3)]], [0.99, 0.01]))
    found = rare(model, lambda x, b: np.minimum(0.6 - abs(x - 2), b[:, 1] - 0.5))
    assert_rare(found, [1e-8, 1e-6])


def test_an_ordered_vector():
    with pm.Model() as model:
        box = rs.PBox(stats.norm(0), stats.norm(0.5))
        Prior("x", box, shape=2, transform=pm.distributions.transforms.ordered)
    in_order = stats.norm.cdf(0.5 / np.sqrt(2))
    assert_rare(rare(model, lambda x: x[:, 1] - 6), sf([6, 5.5]) / in_order)


def test_a_common_event():
    with pm.Model() as model:
        pm.Normal("load", Prior("mean", rs.Interval(0, 1)))
    assert_rare(rare(model, lambda load: load, rtol=0.08), sf([0, -1]), 0.08)


def loaded(simulate):
    with pm.Model() as model:
        pm.Deterministic("g", simulate(Prior("a", rs.Interval(1, 1.1)), pm.Gumbel("b", 0, 1)))
    return model


def test_a_black_box_and_its_calls():
    calls = []

    @wrap_py(itypes=[pt.dscalar] * 2, otypes=[pt.dscalar])
    def simulate(a, b):
        calls.append(None)
        return np.array(a * b)

    found = rare(loaded(simulate), lambda g: g - 12, rtol=0.3)
    assert_rare(found, stats.gumbel_r.sf([12, 12 / 1.1]), 0.3)
    assert found.model_calls == len(calls)


def test_an_event_that_cannot_be_traced_and_raises_far_out():
    def margin(g):
        if (np.asarray(g) > 45).any():
            raise ArithmeticError
        return g - 20

    assert_rare(rare(loaded(pt.mul), margin), stats.gumbel_r.sf([20, 20 / 1.1]))


@pytest.mark.parametrize("traced", [True, False])
def test_a_seed_gives_one_result_on_any_executor(traced):
    model = loaded(pt.mul)
    event = (lambda g: g - 4) if traced else (lambda g: np.asarray(g) - 4)
    expected = rare(model, event, rtol=0.5)
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(1, get_context("spawn"))):
        with pool:
            assert rare(model, event, rtol=0.5, executor=pool).identical(expected)


@pytest.mark.parametrize(
    ("dist", "event", "answer"),
    [
        (lambda c: pm.Gumbel("g", c, 1), lambda g: g - 45, stats.gumbel_r.sf([45, 44.5])),
        (lambda c: pm.Weibull("g", 10, 1 + c), lambda g: 0.01 - g, 1e-20 / np.array([1.5**10, 1])),
    ],
    ids=["upper", "lower"],
)
def test_a_quantile_beyond_where_its_level_rounds(dist, event, answer):
    with pm.Model() as model:
        dist(Prior("c", rs.Interval(0, 0.5)))
    assert_rare(rare(model, event), answer)


def test_a_search_cannot_show_that_an_event_is_impossible():
    with pm.Model() as model:
        Prior("a", rs.Interval(0, 1))
    with pytest.warns(rs.RandomSetWarning, match="given as an upper limit"):
        found = rare(model, lambda a: 1e-9 - abs(np.asarray(a) - 0.3217).clip(0, 1e-8), rtol=0.5)
    assert found[1] > 0


def test_an_impossible_event_is_exactly_zero():
    with pm.Model() as model:
        Prior("a", rs.Interval(0, 1))
        Prior("b", rs.Possibility.triangular(0, 1, 2))
    found = rare(model, lambda a, b: a * b - 3)
    assert not found.any() and not found.upper_limit.any() and found.most_plausible == {}


def test_a_plausibility_out_of_reach_is_an_upper_limit():
    with pm.Model() as model:
        pm.Normal("z")
    with pytest.warns(rs.RandomSetWarning, match="given as an upper limit"):
        found = rare(model, lambda z: z - 35)
    assert found[0] == 0 and sf(35) < found[1] < 1e-15
    assert found[1] == found.upper_limit[1] == found.confidence_limit[1]


def test_a_margin_that_is_undefined_counts_as_failure_and_warns_if_that_matters():
    with pm.Model() as model:
        pm.Normal("E", 1, 0.15)
    assert_rare(rare(model, lambda E: 0.5 - np.sqrt(E)), [sf(5)] * 2)
    with pytest.warns(rs.RandomSetWarning, match="NaN or raises"):
        found = rare(model, lambda E: 0.1 - np.sqrt(E))
    assert_rare(found, [sf(6.6) - sf(1 / 0.15), sf(6.6)])


def test_a_way_to_fail_that_the_sets_missed_warns(monkeypatch):
    monkeypatch.setattr("pymc_randset.rare.estimate._MOST_STAGES", 0)
    with pm.Model() as model:
        pm.Normal("z", shape=2)
    with pytest.warns(rs.RandomSetWarning, match="also holds at"):
        rare(model, lambda z: np.where(z[:, 1] > 5.5, 1.0, z[:, 0] - 7), rtol=0.5)


@pytest.mark.parametrize(
    ("load", "answer"),
    [
        (lambda: pm.NormalMixture("load", [1 - 1e-8, 1e-8], [0, 5000], 1), 1e-8 + sf(7)),
        (lambda: pm.ZeroInflatedPoisson("load", 1e-7, 400), 1e-7),
    ],
    ids=["normal", "zero-inflated"],
)
def test_a_far_component_of_tiny_weight(load, answer):
    with pm.Model() as model:
        load()
    assert_rare(rare(model, lambda load: load - 7.0), [answer] * 2)


@pytest.mark.parametrize(("far", "sigma"), [(5000, 1), (-300, 0.1)])
def test_a_far_mode_of_a_bare_density_warns_if_the_event_holds_there(far, sigma):
    two_modes = pm.NormalMixture.dist([1 - 1e-8, 1e-8], [0, far], [1, sigma])
    with pm.Model() as model:
        pm.CustomDist(
            "load",
            logp=lambda value: pm.logp(two_modes, value),
            random=lambda rng, size: rng.standard_normal(size),
        )
    with pytest.warns(rs.RandomSetWarning, match="separate mode of a prior"):
        rare(model, lambda load: np.sign(far) * load - 7, rtol=0.5)
    assert_rare(rare(model, lambda load: -np.sign(far) * load - 7), [sf(7)] * 2)


@pytest.mark.parametrize(
    "load",
    [
        lambda storm: pm.Gumbel("load", 5000 * storm, 1),
        lambda storm: pm.Poisson("load", 0.1 + 5000 * storm),
    ],
    ids=["real", "whole"],
)
def test_a_variable_goes_along_when_its_parent_crosses_a_threshold(load):
    with pm.Model() as model:
        load(pm.Normal("wind") > 5)
    assert_rare(rare(model, lambda load: load - 100.5), [sf(5)] * 2)


def test_a_child_with_no_cdf_stays_as_it_is():
    with pm.Model() as model:
        pm.Dirichlet("share", pt.stack([1 + pm.Bernoulli("wet", 0.5), 1]))
    assert_rare(rare(model, lambda share: 1e-6 - share[:, 0]), [5e-7] * 2)


@pytest.mark.parametrize(
    ("count", "event", "answer"),
    [
        (6, lambda r: -2.5 - r.min(1), 6 * sf([5.8, 5.5])),
        (3, lambda r: -r.max(1), sf([3.3, 3]) ** 3),
    ],
    ids=["series", "parallel"],
)
def test_a_system_of_parts(count, event, answer):
    with pm.Model() as model:
        Prior("r", rs.PBox(stats.norm(3), stats.norm(3.3)), shape=count)
    assert_rare(rare(model, event, rtol=0.3), answer, 0.3)


def test_the_range_engine_warns_here_too():
    with pm.Model() as model:
        Prior("x", rs.PBox(stats.norm(0), stats.norm(1)), shape=5)
    with pytest.warns(rs.RandomSetWarning, match="search for `event` failed"):
        rare(model, lambda x: np.asarray(x).min(1) > 1, rtol=0.5)


def test_a_potential_is_not_ignored_in_silence():
    with pm.Model() as model:
        pm.Potential("pull", -(pm.Normal("z") ** 2))
    with pytest.warns(rs.RandomSetWarning, match="ignore the Potential"):
        rare(model, lambda z: z - 1)


def test_the_warnings_of_tails_point_here():
    idata = prior_sets(loaded(pt.mul), draws=200)
    for ask in (
        lambda: rs.probability(idata, "b", lower=20, group="prior"),
        lambda: rs.event_probability(idata, lambda b: b - 20, group="prior"),
        lambda: rs.cdf_bounds(idata, "b", at=20, group="prior"),
        lambda: rs.quantile_bounds(idata, "b", 1e-6, group="prior"),
    ):
        with pytest.warns(rs.RandomSetWarning, match=r"rs\.rare_event_probability"):
            ask()
    with pytest.raises(ValueError, match="idata=None"):
        rare(loaded(pt.mul), lambda g: g, idata)


@pytest.mark.parametrize(
    ("event", "options", "error", "message"),
    [
        (lambda g: g, {"rtol": 20}, ValueError, "`rtol` must lie between"),
        (lambda g: g, {"rtol": np.nan}, ValueError, "`rtol` is NaN"),
        (lambda h: h, {}, ValueError, "named after variables"),
        ("g > 3", {}, TypeError, "must be a function"),
        (lambda g: g.astype(int), {}, ValueError, "whole numbers"),
        (lambda g: g[:, None] * [1, 2], {}, ValueError, "returned shape"),
        (lambda g: g * np.nan, {}, ValueError, "is NaN at"),
        (lambda g: 1 / 0, {}, ZeroDivisionError, "by zero"),
        (lambda g: g, {"executor": 4}, TypeError, "`executor`"),
    ],
)
def test_bad_arguments(event, options, error, message):
    with pytest.raises(error, match=message):
        rare(loaded(pt.mul), event, **options)


@pytest.mark.parametrize("atom", [0.0, 2.0])
def test_an_atom_at_the_end_of_a_prior_keeps_its_value(atom):
    with pm.Model() as model:
        Prior("gap", rs.MassFunction([atom, (0.1, 0.9)], [0.6, 0.4]))
        pm.Normal("z")
    assert_rare(rare(model, lambda gap: gap == atom), [0.6, 0.6])
    found = rare(model, lambda gap, z: z - np.where(gap == atom, 3, 5))
    assert_rare(found, [0.6 * sf(3) + 0.4 * sf(5)] * 2)
