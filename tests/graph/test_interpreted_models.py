"""Models that the interpreter once got wrong or refused, through the public functions."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse as sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from graph_table import GRID, ifelse
from pytensor.graph.op import Op
from pytensor.raise_op import Assert
from support import assert_mean, assert_same_sets, ends, fit, prior_sets

import pymc_randset as rs
from pymc_randset.graph import rules
from pymc_randset.graph.batch import BatchFunction

pytestmark = pytest.mark.slow

UPPER = np.array([[2.0, -1], [0, 1]])
RING = np.roll(np.eye(4, dtype=int), 1, 0) + np.roll(np.eye(4, dtype=int), -1, 0)


def range_of(function, lower, upper, **options):
    with pm.Model() as model:
        pm.Deterministic("y", function(rs.RandomSetPrior("x", rs.Interval(lower, upper))))
    bounds = ends(prior_sets(model, draws=8, **options), "y", "prior")
    assert np.allclose(bounds, bounds[0, 0])
    return bounds[0, 0]


def gain(damping):
    return abs(1 / (1 - 0.95**2 + 2j * damping * 0.95))


RANGES = {
    "complex": (gain, (0.1, 0.2), (gain(0.2), gain(0.1))),
    "one triangle": (
        lambda x: pt.linalg.solve(x * UPPER, np.array([0.0, 1]), assume_a="pos")[1],
        (1, 2),
        (1, 2),
    ),
    "softplus": (lambda x: pt.log(1 + pt.exp(x)), (700, 900), (700, 900)),
    "logsumexp": (lambda x: pt.logsumexp(pt.stack([x, x])) - np.log(2), (700, 900), (700, 900)),
    "count": (lambda x: GRID[abs(GRID - x) < 1.2].shape[0], (0, 3), (1, 5)),
    "crossed clip": (lambda x: pt.clip(x, 3, 1), (0, 2), (3, 3)),
    "cholesky": (lambda x: pt.linalg.cholesky(x * (UPPER @ UPPER.T))[0, 0], (5, 20), (5, 10)),
    "ifelse": (lambda x: ifelse(x > 0, pt.sqrt(Assert()(x, x > 0)), x), (-1, 4), (-1, 2)),
    "choose": (lambda x: pt.choose((x > 1).astype("int64"), [x, 3 * x]), (0, 2), (0, 6)),
    "sparse": (
        lambda x: sparse.dot(scipy.sparse.csr_matrix(UPPER), pt.stack([x, x**2]))[0],
        (0, 3),
        (-3, 1),
    ),
    # Only PyTensor's full rewrites cancel these, so it is asked where we overflow.
    "NaN but for PyTensor": (lambda x: x * pt.cosh(x) / pt.cosh(x), (700, 900), (700, 900)),
    "inf but for PyTensor": (lambda x: x * 1e306 / 1e306, (100, 900), (100, 900)),
}


def test_a_sum_that_truncates_is_not_taken_for_affine():
    """It is 0 at both ends, and nears -1 just before each of its jumps."""
    found = range_of(lambda x: pt.stack([x, x]).sum(dtype="int64") - 2 * x, 0, 1)
    assert found == pytest.approx([-1, 0], abs=0.01)


@pytest.mark.parametrize("name", RANGES)
def test_prior_sets_have_the_right_range(name):
    function, prior, expected = RANGES[name]
    assert range_of(function, *prior) == pytest.approx(expected)


def test_a_mixture_far_in_its_tails_is_no_total_conflict():
    """Two equal components make a normal; at 50 deviations its probabilities underflow."""

    def sets(noise):
        with pm.Model() as model:
            x = rs.RandomSetPrior("x", rs.Interval(0, 1))
            rs.IntervalCensored("y", noise(x), lower=[50.0], upper=[50.05])
        with pytest.warns(rs.RandomSetWarning, match="disagree|do not fit"):
            return ends(fit(model), "x")

    mixed = sets(lambda x: pm.Mixture.dist([0.3, 0.7], [pm.Normal.dist(x, 1) for _ in range(2)]))
    assert_same_sets(mixed, sets(lambda x: pm.Normal.dist(x, 1)))


def test_a_spatial_prior():
    """A vague interval says nothing about the field, which so keeps its prior."""
    with pm.Model() as model:
        field = pm.CAR("field", mu=np.zeros(4), W=RING, alpha=0.5, tau=2)
        x = rs.RandomSetPrior("x", rs.Interval(-20, 20))
        rs.IntervalCensored("y", pm.Normal.dist(x + field[0], 1), lower=[0.0], upper=[1.0])
    variance = np.linalg.inv(2 * (2 * np.eye(4) - 0.5 * RING))[0, 0]
    lower = ends(fit(model), "x")[..., 0]
    assert_mean(np.stack([lower, lower**2], -1), [0, 1 + variance])


@pytest.mark.parametrize(
    "field",
    [
        lambda s: pm.CAR("f", mu=np.zeros(4), W=scipy.sparse.csr_matrix(RING), alpha=0.5, tau=s),
        lambda s: pm.ICAR("f", W=RING, sigma=s),
    ],
    ids=["sparse CAR", "ICAR"],
)
def test_the_density_of_a_spatial_prior(field):
    with pm.Model() as model:
        field(pm.HalfNormal("s"))
    points = np.random.default_rng(0).normal(size=(3, 5))
    (found,) = BatchFunction(model.value_vars, [model.logp()])(points[:, 0], points[:, 1:])
    logp = model.compile_logp(mode="FAST_COMPILE")
    assert found == pytest.approx([float(logp({"s_log__": p[0], "f": p[1:]})) for p in points])


def test_variables_with_named_dimensions():
    import pymc.dims as pmd

    with pm.Model(coords={"site": range(3)}) as model:
        x = pmd.as_xtensor(rs.RandomSetPrior("x", rs.Interval(1, 2)), dims=())
        pmd.Deterministic("y", pmd.Normal("offset", 0, 1, dims="site") + x**2)
    idata = prior_sets(model, draws=8)
    assert ends(idata, "y", "prior") - ends(idata, "offset", "prior") == pytest.approx(
        np.broadcast_to([1, 4], (1, 8, 3, 2))
    )


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_single_precision_keeps_the_search_accurate(precision):
    with pytensor.config.change_flags(floatX=precision):
        found = range_of(lambda x: 1000 + pt.sin(x.astype("float32")) / 1000, 0, 5)
    assert (found - 1000) * 1000 == pytest.approx([-1, 1], abs=1e-4)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: Assert("too large")(x, x < 1.5), r"AssertionError \(too large\)"),
        (lambda x: Assert("never")(x, pytensor.shared(0)), r"AssertionError \(never\)"),
        (lambda x: pm.icdf(pm.Normal.dist(0, 1.5 - x), 0.3), "(sigma > 0|NaN)"),
        (lambda x: pt.linalg.cholesky((1.5 - x) * np.ones((1, 1)))[0, 0], "NaN for 'y'"),
    ],
)
def test_a_fault_of_the_model_is_still_blamed_on_the_priors(function, message):
    with pytest.raises(ValueError, match=f"{message}.*Narrow the priors"):
        range_of(function, 0, 2)


class Unwritten(Op):
    itypes = otypes = (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        raise NotImplementedError


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (Unwritten(), "Unwritten.*limitation of pymc_randset"),
        (lambda x: GRID[x > GRID], "shape depends on.*limitation of pymc_randset"),
        (lambda x: x + 1j, "'y' is complex"),
    ],
)
def test_what_cannot_be_bounded_is_not_blamed_on_the_priors(function, message):
    with (
        pytensor.config.change_flags(mode="FAST_COMPILE"),
        pytest.raises(ValueError, match=message) as error,
    ):
        range_of(function, 0, 2)
    assert "Narrow" not in str(error.value)


def raises(x):
    raise IndexError("a fault of ours")


@pytest.mark.parametrize("broken", [raises, lambda x: np.full(len(x), np.nan)])
def test_pytensor_takes_over_from_a_broken_rule(broken, monkeypatch):
    monkeypatch.setitem(rules._RULES, "Prod", lambda node, flags: broken)
    assert range_of(lambda x: pt.stack([x, x + 1]).prod(), 1, 2) == pytest.approx([2, 6])
