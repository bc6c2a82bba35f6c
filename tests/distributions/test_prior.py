"""RandomSetPrior as a PyMC distribution."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.distribution import support_point
from pymc.pytensorf import rewrite_pregrad
from scipy import integrate, stats
from support import assert_mean

import pymc_randset as rs
from pymc_randset.distributions.capacity import capacity_of
from pymc_randset.graph.batch import BatchFunction, evaluate

#: Each set with the chance that it holds x, written out.
SETS = {
    "interval": (rs.Interval(-1, 3), lambda x: 1.0 * (abs(x - 1) <= 2)),
    "staircase": (
        rs.MassFunction([(0, 1), (0.5, 2), (3, 4), 2.5], [0.2, 0.2, 0.4, 0.2]),
        lambda x: (
            0.2 * (abs(x - 0.5) <= 0.5)
            + 0.2 * (abs(x - 1.25) <= 0.75)
            + 0.4 * (abs(x - 3.5) <= 0.5)
        ),
    ),
    "crossing": (
        rs.PBox(pm.Normal.dist(0, 1), stats.norm(0, 2)),
        lambda x: stats.norm.sf(abs(x) / 2) - stats.norm.sf(abs(x)),
    ),
    "skewed": (rs.PBox(stats.gamma(2), pm.Gamma.dist(3, 1)), lambda x: stats.gamma.pdf(x, 3)),
    "triangle": (
        rs.Possibility.triangular(-1, 0, 2),
        lambda x: np.interp(x, [-1, 0, 2], [0, 1, 0]),
    ),
}


def transform_of(random_set):
    with pm.Model() as model:
        return model.rvs_to_transforms[rs.RandomSetPrior("x", random_set)]


@pytest.mark.parametrize("name", SETS)
def test_density_transform_and_support_point(name):
    random_set, contour = SETS[name]
    dist, transform = rs.RandomSetPrior.dist(random_set), transform_of(random_set)

    def area(upto):
        return integrate.quad(
            contour, -40, upto, points=[p for p in (-1, 0, 0.5, 1, 2, 3, 4) if p < upto], limit=200
        )[0]

    x, z = np.array([-30, -0.7, 0.2, 0.7, 1.5, 2.5, 3.3, 12, 60]), np.linspace(-3.1, 3, 9)
    with np.errstate(all="ignore"):
        assert evaluate([pm.logp(dist, x)])[0] == pytest.approx(
            np.log(contour(x) / area(60)), rel=1e-6, abs=1e-6
        )
        values, jacobian, nudged = evaluate(
            [transform.backward(z), transform.log_jac_det(z), transform.backward(z + 1e-7)]
        )
        assert [area(v) / area(60) for v in values] == pytest.approx(stats.norm.cdf(z), abs=1e-6)
        assert jacobian == pytest.approx(np.log((nudged - values) / 1e-7), abs=1e-4)
        assert evaluate([transform.forward(values)])[0] == pytest.approx(z, abs=1e-6)
        assert contour(evaluate([support_point(dist)])[0]) > 0


def test_a_list_of_sets_draws_independent_components():
    sets = [SETS["staircase"][0], rs.Interval(0, 1), SETS["skewed"][0], rs.Interval(2, 6)]
    with pm.Model(coords={"part": list("abcd")}):
        x = rs.RandomSetPrior("x", sets, dims="part")
    draws = pm.draw(
        pm.distributions.shape_utils.change_dist_size(x, 20_000, expand=True),
        random_seed=0,
        mode="FAST_COMPILE",
    )[None]
    means = np.array([(0.2 * 0.5 + 0.3 * 1.25 + 0.4 * 3.5) / 0.9, 0.5, 3, 4])
    assert_mean(draws, means)
    assert_mean((draws - means)[..., 1] * (draws - means)[..., 3], 0)
    assert evaluate([pm.logp(x, [3.5, 0.5, 1, 7])])[0] == pytest.approx(
        [np.log(0.4 / 0.9), 0, stats.gamma.logpdf(1, 3), -np.inf], abs=1e-6
    )


def test_boxes_and_integers():
    boxes = rs.MassFunction.from_boxes([[(0, 1), (0, 1)], [(0.5, 2), (3, 5)]], [0.6, 0.4])
    assert evaluate(
        [pm.logp(rs.RandomSetPrior.dist(boxes), [[0.7, 0.5], [0.7, 4], [1.5, 0.5]]).exp()]
    )[0] == pytest.approx([1 / 3, 2 / 9, 0])
    z = np.random.default_rng(0).normal(size=(20_000, 2))
    x, back = evaluate(
        [
            transform_of(boxes).backward(z),
            transform_of(boxes).forward(transform_of(boxes).backward(z)),
        ]
    )
    assert_mean(x[None], np.array([0.5, 0.5]) / 3 + np.array([1.25, 4]) * 2 / 3)
    assert back == pytest.approx(z, abs=1e-6)
    finite = rs.RandomSetPrior.dist(rs.MassFunction([{-3}, {-3, 7}], [0.5, 0.5]))
    assert evaluate([pm.logp(finite, [-3, 0, 7]).exp()])[0] == pytest.approx([2 / 3, 0, 1 / 3])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"random_set": (0, 1)}, r"random_set\[0\].*must be a random set"),
        ({"random_set": pm.Normal.dist()}, "must be a random set"),
        ({"random_set": [rs.Interval(0, 1)] * 2, "shape": 3}, "'x'.*2 parameters"),
        ({"random_set": rs.Interval(0, 1), "observed": 0.5}, "IntervalCensored"),
        ({"random_set": rs.Interval(0, 1), "shap": 2}, "shap"),
        ({"random_set": rs.PBox(stats.cauchy(0, 1), stats.cauchy(0, 2))}, "infinite area"),
    ],
)
def test_bad_input(arguments, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        rs.RandomSetPrior("x", **arguments)


@pytest.mark.parametrize(
    "build",
    [
        lambda a: rs.Interval(0, a),
        lambda a: rs.MassFunction([(0, a)], [1]),
        lambda a: rs.PBox(pm.Normal.dist(a), pm.Normal.dist()),
    ],
)
def test_a_set_with_random_parameters_is_refused(build):
    with pm.Model(), pytest.raises(ValueError, match=r"'spread'.*non-centred"):
        build(pm.HalfNormal("spread"))


def test_the_gradient_follows_the_trend_of_many_boxes():
    centres = stats.norm.ppf((np.arange(500) + 0.5) / 500)[:, None] * [1, 2]
    boxes = rs.MassFunction.from_boxes(centres[..., None] + [-0.2, 0.2], np.full(500, 1 / 500))
    z = pt.tensor(dtype="float64", shape=(2,))
    x = rewrite_pregrad(capacity_of(boxes).from_normal(z))
    values, gradients = BatchFunction([z], [x, pt.grad(x[1], z)])(np.array([[0.0, 0], [0.5, 0.5]]))
    assert (boxes.plausibility(values, values) > 0).all()
    np.testing.assert_allclose(gradients[:, 0], 2, rtol=0.05)
