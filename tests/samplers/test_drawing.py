"""Every way of drawing a random set agrees with the set's own belief and plausibility."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import SIGMAS, as_idata, assert_mean, ends, fit, prior_sets

import pymc_randset as rs

# Random events reach into tails that no draw does.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*sets reached")]


def subsets(values, rng):
    """Return focal sets with very different numbers of parts, and their masses."""
    focal = [{values[k] for k in rng.choice(len(values), n, replace=False)} for n in (1, 2, 4)]
    return rs.MassFunction(focal, rng.dirichlet([4, 4, 4]))


def intervals(count, rng):
    return [tuple(pair) for pair in np.sort(rng.uniform(-3, 3, 2 * count)).reshape(-1, 2)]


ON_THE_LINE = {
    "intervals": lambda rng: rs.MassFunction(np.sort(rng.normal(0, 2, (3, 2))), [0.2, 0.3, 0.5]),
    "integers": lambda rng: subsets(range(-3, 3), rng),
    "unions": lambda rng: subsets(intervals(5, rng), rng),
    "p-box": lambda rng: rs.PBox(stats.norm(-rng.random(), 1.5), stats.logistic(rng.random())),
    "possibility": lambda rng: rs.Possibility.triangular(*np.sort(rng.uniform(-3, 3, 3))),
}
kinds = pytest.mark.parametrize("kind", ON_THE_LINE)
seeds = pytest.mark.parametrize("seed", range(2))


def own(random_set, *event):
    return np.array([random_set.belief(*event), random_set.plausibility(*event)])


def assert_chances(answer, expected, effective=4000):
    """Compare with the error that the right chances imply, so that a wrong 0 or 1 fails."""
    error = np.sqrt(expected * (1 - expected) / effective)
    assert (np.abs(np.asarray(answer) - expected) <= SIGMAS * error + 1e-5).all(), (
        f"{np.asarray(answer)} is not {expected}"
    )


def assert_cdf(bounds, random_set, rng):
    for at in rng.uniform(-2, 2, 6):
        assert_chances((bounds.reshape(-1, 2) <= at).mean(0)[::-1], own(random_set, None, at))


@kinds
@seeds
def test_a_set_by_itself_and_as_a_prior(kind, seed):
    rng = np.random.default_rng(seed)
    random_set = ON_THE_LINE[kind](rng)
    assert_cdf(random_set.draw(4000, rng), random_set, rng)
    with pm.Model() as model:
        rs.RandomSetPrior("x", random_set)
    idata = prior_sets(model)
    for event in np.sort(rng.uniform(-3, 3, (8, 2))):
        assert_chances(rs.probability(idata, "x", *event, group="prior"), own(random_set, *event))


# A random frame may lack some of the labels that the events name.
@pytest.mark.filterwarnings("ignore:.*so they are never equal")
@seeds
def test_labels(seed):
    random_set = subsets("abcde", np.random.default_rng(seed))
    with pm.Model() as model:
        rs.RandomSetPrior("x", random_set)
    idata = prior_sets(model)
    for event in ["a", "b", "c", "ad", "bce"]:
        answer = rs.event_probability(idata, lambda x, e=event: np.isin(x, [*e]), group="prior")
        assert_chances(answer, own(random_set, set(event)))


@seeds
def test_boxes(seed):
    rng = np.random.default_rng(seed)
    random_set = rs.MassFunction.from_boxes(np.sort(rng.normal(size=(3, 2, 2))), [0.2, 0.3, 0.5])
    with pm.Model() as model:
        rs.RandomSetPrior("x", random_set)
    for boxes in (ends(prior_sets(model), "x", "prior")[0], random_set.draw(4000, rng)):
        for corner in rng.normal(0.5, 1, (6, 2)):
            below = (boxes <= corner[:, None]).all(1).mean(0)[::-1]
            assert_chances(below, own(random_set, [-np.inf, -np.inf], corner))


@kinds
@seeds
def test_as_noise_and_in_a_prediction(kind, seed):
    # A row at value v allows v just when the noise meets the row minus v.
    rng = np.random.default_rng(seed)
    noise, values = ON_THE_LINE[kind](rng), np.array([-1, 0, 1])
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.MassFunction([{v} for v in values.tolist()], [1 / 3] * 3))
        rs.IntervalCensored("y", noise.shift(x), lower=-1.2, upper=1.3)
    idata = fit(model, as_idata(x=rng.choice(values, 400)))
    chances = noise.plausibility(-1.2 - values, 1.3 - values)
    assert_chances((ends(idata, "x")[..., :1] == values).mean((0, 1)), chances / chances.sum())
    rs.sample_predictive_sets(idata, ["x", "y"], model=model, progressbar=False)
    assert_cdf(ends(idata, "y", "predictive") - ends(idata, "x", "predictive"), noise, rng)


@pytest.mark.parametrize("kind", ["integers", "unions"])
def test_the_chain_keeps_a_prior_with_parts_when_the_reading_says_nothing(kind):
    rng = np.random.default_rng(2)
    random_set = ON_THE_LINE[kind](rng)
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", random_set)
        rs.IntervalCensored("y", rs.Interval(-9, 9).shift(x), lower=0, upper=1)
    pilot_draws = as_idata(x=random_set.draw(400, rng)[:, 0])
    bounds = ends(fit(model, pilot_draws, method="vertex", draws=2000), "x")
    assert_mean(bounds, random_set.mean_bounds())


def test_the_soil_example_and_integers_with_a_gap():
    with pm.Model() as model:
        rs.RandomSetPrior("soil", rs.MassFunction([{"clay"}, {"clay", "sand"}], [0.3, 0.7]))
        rs.RandomSetPrior("n", rs.MassFunction([{1}, {5}, {1, 2, 3, 4}], [0.45, 0.1, 0.45]))
    idata = prior_sets(model)
    sand = rs.event_probability(idata, lambda soil: soil == "sand", group="prior")
    assert_chances(sand, np.array([0, 0.7]))
    assert_chances(rs.probability(idata, "n", lower=5, group="prior"), np.array([0.1, 0.1]))


def test_a_prediction_takes_every_part_of_its_noise():
    noise = rs.MassFunction([{(-3, -2), (-0.5, 0.5), (2, 3)}, (-0.5, 0.5)], [0.2, 0.8])
    with pm.Model() as model:
        x = rs.RandomSetPrior("x", rs.Interval(0, 0.1))
        rs.IntervalCensored("y", noise.shift(x), lower=-1, upper=1)
    idata = rs.sample_predictive_sets(fit(model), model=model, progressbar=False)
    assert_chances(rs.probability(idata, "y", lower=1.5, group="predictive"), np.array([0, 0.2]))
