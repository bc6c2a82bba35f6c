"""Whatever a model says is either honoured or refused by name."""

import numpy as np
import pymc as pm
import pytest
from cases import normal
from scipy import stats
from support import as_idata, assert_mean, ends, fit, prior_sets

import pymc_randset as rs

transforms = pm.distributions.transforms
UNIT = rs.Interval(0, 1)


def unnamed(**options):
    return rs.RandomSetPrior.dist(UNIT, **options)


@pytest.mark.parametrize(
    "add",
    [
        lambda: pm.Mixture("w", [0.5, 0.5], [unnamed(), unnamed()], default_transform=None),
        lambda: pm.CustomDist("w", dist=lambda size: 2 * unnamed(size=size)),
        lambda: pm.Censored("w", unnamed(), 0.2, 0.8),
        lambda: pm.Normal("w", unnamed(), 1),
        lambda: pm.Mixture("w", [0.5, 0.5], [unnamed(), normal()], observed=0.5),
        lambda: pm.Deterministic("w", unnamed() + 1),
        lambda: pm.GaussianRandomWalk("w", init_dist=unnamed(), steps=2),
    ],
)
def test_a_set_inside_another_distribution_is_refused(add):
    with pm.Model() as model:
        rs.RandomSetPrior("x", UNIT)
        add()
    with pytest.raises(ValueError, match="'w' holds a random set"):
        prior_sets(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": transforms.ordered, "default_transform": transforms.log}, "ordered alone"),
        ({"default_transform": transforms.Interval(0.2, 1)}, "transform 'interval'"),
        ({"default_transform": transforms.simplex}, "transform 'simplex'"),
        ({"transform": transforms.log}, "transform 'log'"),
        ({"total_size": 10}, "takes no `total_size`"),
        ({"lower": 0.5}, "takes no `lower`"),
    ],
)
def test_a_keyword_that_the_sets_would_not_obey_is_refused_at_once(options, message):
    model = pm.Model(coords={"k": [0, 1]})
    with model, pytest.raises((ValueError, TypeError), match=message):
        rs.RandomSetPrior("x", UNIT, dims="k", **options)
    assert not model.named_vars


@pytest.mark.parametrize("transform", [None, transforms.log, transforms.logodds])
def test_a_transform_that_rules_out_nothing_is_taken(transform):
    with pm.Model() as model:
        rs.RandomSetPrior("x", UNIT, default_transform=transform, initval=0.5)
    assert (ends(prior_sets(model, draws=8), "x", "prior") == [0, 1]).all()


def test_a_transform_set_later_and_an_observed_set_are_refused():
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", UNIT, shape=2)
        pm.Normal("other")
    ordered = pm.model.transform.conditioning.change_value_transforms(
        model, {x: transforms.ordered}
    )
    with pytest.raises(ValueError, match="transform 'ordered'"):
        prior_sets(ordered)
    with pytest.raises(ValueError, match="'x' holds a random set"):
        prior_sets(pm.observe(model, {"x": [0.5, 0.5]}))


@pytest.mark.slow
def test_prior_sets_keep_the_transforms_of_precise_variables():
    with pm.Model() as model:
        pm.Normal("cuts", shape=2, transform=transforms.ordered)
        pm.Normal("positive", default_transform=transforms.log)
        pm.Dirichlet("shares", np.ones(3))
    idata = prior_sets(model)
    assert_mean(ends(idata, "cuts", "prior")[..., 0], np.array([-1, 1]) / np.sqrt(np.pi))
    assert_mean(ends(idata, "positive", "prior"), stats.halfnorm.mean())
    with model:
        pm.Normal("many", shape=12, transform=transforms.ordered)
    with pytest.raises(ValueError, match=r"transforms of.*'many'.*nearly all"):
        prior_sets(model)


@pytest.mark.parametrize(
    "observe",
    [
        lambda: pm.Normal("y", observed=5.0),
        lambda: rs.IntervalCensored("y", normal(), lower=5, upper=5),
    ],
)
def test_an_observed_parent_stands_at_its_data(observe):
    with pm.Model() as model:
        y = observe()
        pm.Deterministic("gap", pm.Normal("z", y, 0.01) - y + rs.RandomSetPrior("x", UNIT))
    assert_mean(ends(prior_sets(model), "gap", "prior"), [0, 1])


@pytest.mark.parametrize(
    "add",
    [
        lambda y: pm.Normal("w", y),
        lambda y: pm.Normal("w", y + pm.Normal("offset"), observed=1),
        lambda y: pm.Potential("w", -(y**2)),
    ],
)
def test_a_parent_known_only_as_an_interval_is_refused(add):
    with pm.Model() as model:
        add(rs.IntervalCensored("y", normal(rs.RandomSetPrior("x", UNIT)), lower=0, upper=2))
    with pytest.raises(ValueError, match="'w' depends on 'y', which is known only as an interval"):
        prior_sets(model)


def test_rows_that_stand_for_more_are_refused():
    with pm.Model() as model:
        pm.Normal("y", rs.RandomSetPrior("x", UNIT), observed=[0, 1], total_size=100)
    with pytest.raises(ValueError, match="'y' has a `total_size`"):
        fit(model, as_idata(x=np.full(8, 0.5)))


def test_size_counts_copies_of_a_list():
    with pm.Model() as model:
        rs.RandomSetPrior("x", [UNIT, rs.Interval(2, 3)], size=4)
    assert ends(prior_sets(model, draws=4), "x", "prior")[0, 0].tolist() == [[[0, 1], [2, 3]]] * 4


def test_the_remedy_for_heavy_tails_works():
    heavy = rs.PBox(pm.HalfCauchy.dist(1), pm.HalfCauchy.dist(2))
    with pm.Model() as model:
        with pytest.raises(ValueError, match=r"rs\.combine\(random_set, rs\.Interval\(0, 1000\)\)"):
            rs.RandomSetPrior("x", heavy)
        rs.RandomSetPrior("x", rs.combine(heavy, rs.Interval(0, 1000)))
    assert_mean(ends(prior_sets(model), "x", "prior") <= 2, [2 / np.pi * np.arctan(2), 0.5], 0.001)
