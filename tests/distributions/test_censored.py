"""IntervalCensored: its log-probabilities and gradients, its inputs and its errors."""

import mpmath
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph.rewriting.utils import rewrite_graph
from scipy import integrate, special, stats

import pymc_randset as rs
from pymc_randset.graph.batch import evaluate

INF = np.inf


def logp(dist, lower, upper):
    return pm.logp(rs.IntervalCensored.dist(dist, lower=lower, upper=upper), 0)


#: A distribution of one parameter, that parameter's value, rows, and their log-probabilities.
TABLE = {
    "normal": (
        lambda a: pm.Normal.dist(a, 1),
        0,
        [(40, INF), (-INF, -40), (40, 41), (1, 1 + 1e-12), (1, 2), (-INF, -2), (-INF, INF), (0, 0)],
        [-804.608] * 3 + [-29.0499, -1.995798, -3.783184, 0, -0.918939],
    ),
    "gamma": (lambda a: pm.Gamma.dist(3, 1 / a), 10, [(0, 50), (1000, INF)], [-0.133134, -91.4628]),
    "lognormal": (lambda a: pm.LogNormal.dist(a, 1), 0, [(0, 1), (-5, 1)], [np.log(0.5)] * 2),
    "Student-t": (
        lambda a: pm.StudentT.dist(4, mu=a, sigma=1),
        0,
        [(1e5, INF), (0, INF)],
        [-44.9531, np.log(0.5)],
    ),
    "Poisson": (pm.Poisson.dist, 2, [(50, INF), (0, 0)], [-115.7804, -2]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLE)
def test_compiled_values_and_gradients(name):
    dist, value, rows, expected = TABLE[name]
    a = pt.vector(shape=(len(rows),))
    terms = logp(dist(a), *np.transpose(rows))
    function, at = (
        pytensor.function([a], [terms, pt.grad(terms.sum(), a)]),
        np.full(len(rows), float(value)),
    )
    found, gradient = function(at)
    assert found == pytest.approx(expected, rel=2e-6, abs=1e-6)
    assert gradient == pytest.approx(
        (function(at + 1e-4)[0] - function(at - 1e-4)[0]) / 2e-4, rel=1e-5, abs=1e-6
    )
    if name == "normal":
        assert gradient[[0, 1, 2, 6]] == pytest.approx([40.025, -40.025, 40.025, 0], abs=1e-3)


#: Each family at parameter 2, its SciPy twin, and a value far in its upper tail.
FAMILIES = {
    "Logistic": (lambda a: pm.Logistic.dist(1, a), stats.logistic(1, 2), 300),
    "Laplace": (lambda a: pm.Laplace.dist(a, 1), stats.laplace(2), 300),
    "Cauchy": (lambda a: pm.Cauchy.dist(a, 1), stats.cauchy(2), 1e12),
    "Gumbel": (lambda a: pm.Gumbel.dist(0, a), stats.gumbel_r(0, 2), 300),
    "Moyal": (lambda a: pm.Moyal.dist(0, a), stats.moyal(0, 2), 300),
    "StudentT": (lambda a: pm.StudentT.dist(5, mu=a, sigma=1), stats.t(5, 2), 1e6),
    "SkewStudentT": (
        lambda a: pm.SkewStudentT.dist(a=3, b=4, mu=a, sigma=1),
        stats.jf_skew_t(3, 4, 2),
        1e3,
    ),
    "ExGaussian": (lambda a: pm.ExGaussian.dist(mu=0, sigma=1, nu=a), stats.exponnorm(2), 200),
    "LogNormal": (lambda a: pm.LogNormal.dist(0, a), stats.lognorm(2), 1e12),
    "HalfNormal": (pm.HalfNormal.dist, stats.halfnorm(0, 2), 50),
    "HalfCauchy": (pm.HalfCauchy.dist, stats.halfcauchy(0, 2), 1e18),
    "Exponential": (pm.Exponential.dist, stats.expon(0, 0.5), 100),
    "Weibull": (lambda a: pm.Weibull.dist(a, 3), stats.weibull_min(2, 0, 3), 40),
    "Gamma": (lambda a: pm.Gamma.dist(2.5, a), stats.gamma(2.5, 0, 0.5), 100),
    "InverseGamma": (lambda a: pm.InverseGamma.dist(3, a), stats.invgamma(3, 0, 2), 1e9),
    "Pareto": (lambda a: pm.Pareto.dist(a, 0.25), stats.pareto(2, 0, 0.25), 1e12),
    "Wald": (lambda a: pm.Wald.dist(a, 1), stats.invgauss(2), 600),
    "Beta": (lambda a: pm.Beta.dist(3, 30), stats.beta(3, 30), 0.95),
    "Uniform": (lambda a: pm.Uniform.dist(0, a + 0.5), stats.uniform(0, 2.5), 2.4),
    "Triangular": (lambda a: pm.Triangular.dist(0, 5, a + 0.5), stats.triang(0.5, 0, 5), 4.9),
    "TruncatedNormal": (
        lambda a: pm.TruncatedNormal.dist(a, 1, lower=0),
        stats.truncnorm(-2, INF, 2),
        25,
    ),
    "Truncated": (
        lambda a: pm.Truncated.dist(pm.Exponential.dist(a), lower=0.1),
        stats.expon(0.1, 0.5),
        100,
    ),
    "Mixture": (
        lambda a: pm.NormalMixture.dist([0.5, 0.5], pt.stack([a, a]), 1),
        stats.norm(2),
        25,
    ),
    "Binomial": (lambda a: pm.Binomial.dist(60, a / 50), stats.binom(60, 0.04), 50),
    "NegativeBinomial": (
        lambda a: pm.NegativeBinomial.dist(n=3, p=a / 4),
        stats.nbinom(3, 0.5),
        200,
    ),
    "Geometric": (lambda a: pm.Geometric.dist(a / 5), stats.geom(0.4), 200),
    "BetaBinomial": (
        lambda a: pm.BetaBinomial.dist(n=9, alpha=2, beta=3),
        stats.betabinom(9, 2, 3),
        8,
    ),
}


def by_summing(twin, lower, upper):
    lower, upper = max(lower, twin.support()[0]), min(upper, twin.support()[1])
    if hasattr(twin, "pmf"):
        return special.logsumexp(
            twin.logpmf(np.arange(np.ceil(lower), min(upper, lower + 2000) + 0.5))
        )
    unit = max(lower, 1)
    return np.log(
        unit
        * integrate.quad(
            lambda v: twin.pdf(unit * v),
            lower / unit,
            upper / unit,
            epsabs=0,
            epsrel=1e-9,
            limit=200,
        )[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_family_in_the_bulk_at_the_edge_and_in_the_tail(name):
    dist, twin, far = FAMILIES[name]
    rows = np.array([(-INF, 1), (0, 2), (0.5, INF), (-INF, INF), (far, INF), (far, 2 * far)])
    a = pt.dscalar()
    terms = logp(dist(a), *rows.T)
    graphs = [terms, pt.grad(terms.sum(), a, disconnected_inputs="ignore")]
    with np.errstate(all="ignore"):
        (found, gradient), above, below = (
            evaluate(graphs, {a: np.array(v)}) for v in (2.0, 2 + 1e-5, 2 - 1e-5)
        )
        assert found == pytest.approx([by_summing(twin, *row) for row in rows], rel=1e-6, abs=1e-7)
    assert gradient == pytest.approx((above[0] - below[0]).sum() / 2e-5, rel=1e-4, abs=1e-6)


def test_tails_beyond_underflow():
    found = evaluate(
        [logp(pm.Gamma.dist(300, 1), [2000, 0], [INF, 5]), logp(pm.Beta.dist(400, 300), 0, 0.02)]
    )
    exact = [
        mpmath.gammainc(300, 2000, regularized=True),
        mpmath.gammainc(300, 0, 5, regularized=True),
        mpmath.betainc(400, 300, 0, 0.02, regularized=True),
    ]
    assert np.append(*found) == pytest.approx([float(mpmath.log(v)) for v in exact], rel=1e-9)


def test_a_censored_distribution_keeps_its_atoms():
    (found,) = evaluate(
        [logp(pm.Censored.dist(pm.Normal.dist(), 0, 1), [0, 0, 1, 0.5, 2], [0, 0.5, 3, 0.5, 3])]
    )
    assert found == pytest.approx(
        [*np.log([0.5, stats.norm.cdf(0.5), stats.norm.sf(1), stats.norm.pdf(0.5)]), -INF]
    )


FORMS = {
    "list": list,
    "array": lambda v: np.array(v, float),
    "masked": lambda v: np.ma.masked_invalid(np.array(v, float)),
    "series": pd.Series,
    "nullable": lambda v: pd.Series(v, dtype="Int64"),
    "xarray": lambda v: xr.DataArray(np.array(v, float)),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_input(form):
    (found,) = evaluate(
        [logp(pm.Normal.dist(), FORMS[form]([1, None, 0]), FORMS[form]([2, -2, 0]))]
    )
    assert found == pytest.approx([-1.995798, -3.783184, -0.918939], abs=1e-6)


def test_set_data_changes_the_rows_and_their_number():
    with pm.Model(coords={"row": [0]}) as model:
        lower = pm.Data("lower", [1.0], dims="row")
        rs.IntervalCensored("y", pm.Normal.dist(), lower=lower, upper=2, dims="row")
        assert evaluate([model.logp()])[0] == pytest.approx(-1.995798)
        pm.set_data({"lower": [1.0, -INF]}, coords={"row": [0, 1]})
        assert evaluate([model.logp()])[0] == pytest.approx(-1.995798 + stats.norm.logcdf(2))


def test_xarray_axes_are_matched_by_name():
    lower = xr.DataArray([[0.0, 1], [2, 3]], dims=("b", "a"))
    with pm.Model(coords={"a": [0, 1], "b": [0, 1]}):
        y = rs.IntervalCensored("y", pm.Normal.dist(), lower=lower, upper=INF, dims=("a", "b"))
    assert evaluate([pm.logp(y, 0)])[0] == pytest.approx(stats.norm.logsf(lower.T))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": [0, 3], "upper": [1, 2]}, r"'y'.*row 1.*`lower` is above `upper`"),
        ({"lower": [0, 0], "upper": [1, 1, 1]}, r"`lower` \(2,\), `upper` \(3,\)"),
        ({"lower": np.zeros((2, 1)), "upper": np.ones(2)}, "shapes do not match"),
        ({"lower": [0, 0], "upper": 1, "dist": pm.Normal.dist(np.zeros(3))}, r"`dist` \(3,\)"),
        ({"lower": [0, "<5"], "upper": 9}, "as_intervals"),
        ({"lower": INF, "upper": INF}, "same infinity"),
        ({"lower": 0.2, "upper": 0.8, "dist": pm.Poisson.dist(1)}, "no whole number"),
        ({"lower": 0, "dist": pm.VonMises.dist(0, 1)}, "no cdf"),
        (
            {"lower": pd.Series([0, 1], ["a", "b"]), "upper": pd.Series([2, 3], ["b", "a"])},
            "different orders",
        ),
        ({"lower": 0, "dist": rs.Interval(0, 1)}, "shift"),
    ],
)
def test_bad_input_leaves_the_model_as_it_was(arguments, message):
    with pm.Model() as model, pytest.raises((ValueError, TypeError), match=message):
        rs.IntervalCensored("y", **{"dist": pm.Normal.dist(), **arguments})
    assert not model.named_vars


def test_imprecise_noise_gives_the_plausibility_of_each_row():
    for noise in (
        rs.PBox(stats.norm(-0.3), stats.gumbel_r(0.3)),
        rs.MassFunction([(-1, 0), {(-2, -1.5), (0.5, 2)}], [0.3, 0.7]),
    ):
        lower, upper = np.array([0, -INF, 1.2, 2.1]), np.array([1, 0.1, INF, 2.1])
        (found,) = evaluate([logp(noise.shift(0.5), lower, upper)])
        assert found == pytest.approx(
            np.log(noise.plausibility(lower - 0.5, upper - 0.5)), abs=1e-6
        )


@pytest.mark.parametrize(
    "dist",
    [
        pm.DiscreteUniform.dist(1, 4),
        pm.Bernoulli.dist(0.3),
        pm.DiscreteWeibull.dist(0.6, 1.5),
        pm.HyperGeometric.dist(N=10, k=7, n=6),
        pm.Categorical.dist([0.2, 0.3, 0.5]),
        pm.OrderedProbit.dist(0.3, [-1.0, 1.0]),
        pm.ZeroInflatedBinomial.dist(0.6, 5, 0.3),
        pm.HurdlePoisson.dist(0.6, 2),
        pm.Truncated.dist(pm.DiscreteUniform.dist(0, 5), lower=0, upper=3),
    ],
    ids=lambda dist: type(dist.owner.op).__name__,
)
def test_a_whole_number_has_its_own_mass_also_at_the_ends(dist):
    values = np.arange(-1, 8)
    with np.errstate(all="ignore"):
        found, expected = np.exp(evaluate([logp(dist, values, values), pm.logp(dist, values)]))
    assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("dist", "row"),
    [
        (lambda a: pm.Weibull.dist(a, 2), (-3, -1)),
        (lambda a: pm.Weibull.dist(a, 2), (0, 0)),
        (lambda a: pm.LogNormal.dist(a, 1), (-INF, 0)),
        (lambda a: pm.Beta.dist(a, 2), (1, 2)),
        (lambda a: pm.Binomial.dist(5, a), (6, INF)),
        (lambda a: pm.ZeroInflatedPoisson.dist(a, 2), (-1, -1)),
        (lambda a: pm.TruncatedNormal.dist(a, 1, upper=3), (4, 5)),
        (lambda a: pm.Censored.dist(pm.Normal.dist(a), 0, 3), (4, 5)),
    ],
)
def test_a_row_outside_the_support_is_named(dist, row):
    with pm.Model(), pytest.raises(ValueError, match=r"'y': in row 1, .* impossible.*Correct"):
        a = rs.RandomSetPrior("a", rs.Interval(0.1, 0.9))
        rs.IntervalCensored("y", dist(a), lower=[0, row[0]], upper=[1, row[1]])


def test_a_row_on_an_edge_that_has_weight_is_taken():
    with pm.Model() as model:
        a = rs.RandomSetPrior("a", rs.Interval(0.1, 0.9))
        rs.IntervalCensored("density", pm.Exponential.dist(a), lower=0, upper=0)
        rs.IntervalCensored("atom", pm.HurdleGamma.dist(a, 2, 1), lower=-1, upper=0)
        rs.IntervalCensored("moving edge", pm.Uniform.dist(0, a), lower=0.4, upper=1)
    assert np.isfinite(evaluate([model.logp()], {model.value_vars[0]: np.array(0.0)})[0])


@pytest.mark.parametrize("name", ["Logistic", "Weibull", "TruncatedNormal", "Mixture", "Binomial"])
def test_pytensor_rewrites_the_logp_without_a_warning(name, recwarn):
    terms = logp(FAMILIES[name][0](pt.dscalar()), [1, 2], [2, 3])
    rewrite_graph(terms, include=["canonicalize", "stabilize"], clone=True)
    assert not [w for w in recwarn if w.category is RuntimeWarning]
