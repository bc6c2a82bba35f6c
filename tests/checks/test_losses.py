"""A set that stands for others gives their posterior, or the fit warns."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import assert_mean, ends, fit, prior_sets

import pymc_randset as rs

pytestmark = pytest.mark.slow

TRIANGLE = rs.Possibility.triangular(-3, 0, 3)
NARROW = rs.Possibility.triangular(-1.5, 0, 1.5)


def folded(prior, function=abs):
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", prior)
        rs.IntervalCensored("y", pm.Normal.dist(function(x), 0.3), lower=[1.8], upper=[2.4])
    return model


#: Each set, and the chance that it holds [-1, 1] within it: that its cut has a radius up to 1.
NESTED = {
    "discount": (lambda: TRIANGLE.discount(0.1, (-3, 3)), 0.9 / 3),
    "mixture": (lambda: rs.combine(TRIANGLE, NARROW, rule="mixture"), 1 / 2),
    "cut": (lambda: rs.combine(TRIANGLE, rs.Interval(-2.5, 2.5)), 1 / 3),
    "yager": (lambda: rs.combine(TRIANGLE, rs.Interval(-2.5, 2.5), rule="yager"), 1 / 3),
    "envelope": (lambda: rs.combine(TRIANGLE, rs.Interval(-0.5, 0.5), rule="envelope"), 1 / 3),
}


@pytest.mark.parametrize("name", NESTED)
def test_nested_sets_stay_nested(name):
    make, belief = NESTED[name]
    assert make().belief(-1, 1) == pytest.approx(belief, abs=1e-4)
    np.testing.assert_allclose(make().draw(200, random_seed=0).sum(1), 0, atol=1e-3)


def test_a_discounted_possibility_leaves_the_sign_open():
    with pytest.warns(rs.RandomSetWarning, match="in several pieces"):
        drawn = ends(fit(folded(TRIANGLE.discount(0.01, (-3, 3))), draws=500), "x")
    assert_mean(drawn >= 0, [0, 1], 1e-3)


UNPAIRED = {
    "mixture": lambda: rs.combine(TRIANGLE, rs.Possibility.triangular(-3, 1, 3), rule="mixture"),
    "dempster": lambda: rs.combine(TRIANGLE, TRIANGLE).discount(0.01, (-3, 3)),
}


@pytest.mark.parametrize("name", UNPAIRED)
def test_a_lost_pairing_warns_beside_evidence_in_pieces(name):
    with pytest.warns(rs.RandomSetWarning) as caught:
        fit(folded(UNPAIRED[name]()), draws=200)
    assert any("belong together" in str(warning.message) for warning in caught)


def test_a_lost_pairing_is_harmless_beside_monotone_evidence():
    assert rs.diagnose(fit(folded(UNPAIRED["mixture"](), pm.math.exp), draws=1000)).ok
    with pytest.warns(rs.RandomSetWarning, match="sets that have gaps"):
        rs.combine(UNPAIRED["mixture"](), rs.MassFunction([{(-2, -1), (1, 2)}], [1]))


def line(priors, times):
    with pm.Model() as model:
        x = priors()
        mu = x[0] + x[1] * np.array(times)
        lower = 0.25 + 0.25 * np.array(times)
        rs.IntervalCensored("y", pm.Normal.dist(mu, 0.25), lower=lower, upper=lower + 0.5)
    return model


def apart(a, b):
    return lambda: [rs.RandomSetPrior("a", a), rs.RandomSetPrior("b", b)]


@pytest.fixture(scope="module")
def first():
    return fit(line(apart(rs.Interval(0, 1), rs.Interval(0.1, 0.5)), [2]), draws=1000)


def test_boxes_around_slanted_sets_warn(first):
    both = rs.to_random_set(first, ["a", "b"])
    with pytest.warns(rs.RandomSetWarning, match="without its shape"):
        rs.combine(both, both)
    with pytest.warns(rs.RandomSetWarning) as caught:
        fit(line(lambda: rs.RandomSetPrior("x", both), [4]), draws=100)
    assert any("without its shape" in str(warning.message) for warning in caught)


def test_two_marginals_of_one_fit_warn(first):
    with pytest.warns(rs.RandomSetWarning, match="lost how it depended on 'b'"):
        fit(line(apart(*[rs.to_random_set(first, name) for name in "ab"]), [4]), draws=1000)


def test_few_agreeing_draws_warn():
    with pm.Model() as model:
        rs.RandomSetPrior("x", rs.PBox(stats.norm(-0.2, 1), stats.norm(-0.1, 1)))
    prior = rs.to_random_set(prior_sets(model, draws=500), "x", group="prior")
    with pytest.warns(rs.RandomSetWarning) as caught:
        fit(folded(prior, lambda x: x), draws=200)
    assert any("draws agree with the readings" in str(warning.message) for warning in caught)


def test_boxes_labels_and_gaps_are_handed_on_exactly():
    gapped = rs.MassFunction([{(0, 1), (3, 4)}, (0, 2)], [0.5, 0.5])
    with pm.Model(coords={"site": ["A", "B"]}) as model:
        rs.RandomSetPrior("x", [rs.Interval(0, 1), rs.Interval(10, 11)], dims="site")
        rs.RandomSetPrior("gapped", gapped)
    idata = prior_sets(model, draws=100)
    assert set(rs.to_random_set(idata, "gapped", group="prior").focal) == set(gapped.focal)
    boxes = rs.to_random_set(idata, "x", group="prior")
    with pm.Model(coords={"site": ["B", "A"]}) as model:
        rs.RandomSetPrior("x", rs.combine(boxes, boxes), dims="site")
    drawn = ends(prior_sets(model, draws=8), "x", "prior")
    np.testing.assert_array_equal(drawn[0, 0], [[10, 11], [0, 1]])


GAPPED = rs.MassFunction([{(-3, -2), (1, 2.5)}, (0, 1)], [0.8, 0.2])
WIDE = rs.Interval(-3, 3)


def of_earlier_fit(function):
    with pm.Model() as model:
        pm.Deterministic("c", function(rs.RandomSetPrior("earlier", WIDE)))
    return rs.to_random_set(prior_sets(model, draws=200), "c", group="prior")


def image(function, random_set):
    return rs.propagate(function, random_set, dependence="independent")


FILLED = {
    "mixture": lambda: rs.combine(GAPPED, TRIANGLE, rule="mixture"),
    "intersection": lambda: rs.combine(GAPPED, WIDE, rule="intersection"),
    "envelope": lambda: rs.combine(*[rs.MassFunction([{0, 3}], [1])] * 2, rule="envelope"),
    "union": lambda: image(lambda x: x, GAPPED),
    "integers": lambda: image(lambda n: 3 * n, rs.MassFunction([{0, 1}], [1])),
    "jump": lambda: image(lambda x: np.where(x > 0, x + 2, x), WIDE),
    "floor": lambda: image(np.floor, TRIANGLE),
    "black box": lambda: image(lambda x: x + 2 if x > 0 else x, WIDE),
    "carried on": lambda: image(lambda x: x + 1, image(np.floor, WIDE)).discount(0.1, (-5, 5)),
    "Deterministic": lambda: of_earlier_fit(lambda x: pm.math.switch(x > 0, x + 2, x)),
}
WHOLE = {
    "steps": lambda: rs.combine(GAPPED, TRIANGLE.to_mass_function(20), rule="mixture"),
    "neighbours": lambda: rs.combine(*[rs.MassFunction([{1, 2, 3}], [1])] * 2, rule="envelope"),
    "kinks": lambda: image(lambda x: np.maximum(abs(x), np.exp(x / 3)), TRIANGLE),
    "points": lambda: image(np.floor, rs.MassFunction([0.5, 2.5], [0.5, 0.5])),
    "Deterministic": lambda: of_earlier_fit(lambda x: pm.math.exp(x / 2) + abs(x)),
}


@pytest.mark.parametrize("name", FILLED)
def test_filled_gaps_warn_wherever_they_meet_other_evidence(name):
    filled = FILLED[name]()
    with pytest.warns(rs.RandomSetWarning, match="were filled by|may jump over"):
        rs.combine(filled, WIDE)
    with pytest.warns(rs.RandomSetWarning, match="were filled by|may jump over"):
        fit(folded(filled, lambda x: x), draws=1000)


@pytest.mark.parametrize("name", WHOLE)
def test_sets_that_lost_no_gap_do_not_warn(name):
    assert rs.combine(WHOLE[name](), rs.Interval(-9, 9)).conflict == pytest.approx(0, abs=1e-9)


def test_a_prediction_from_new_draws_keeps_the_warning():
    model = folded(FILLED["union"](), lambda x: x)
    with pytest.warns(rs.RandomSetWarning, match="were filled by"):
        idata = fit(model, draws=1000)
    with pytest.warns(rs.RandomSetWarning, match="were filled by"):
        rs.sample_predictive_sets(idata, "y", model=model, draws=1200, progressbar=False)
