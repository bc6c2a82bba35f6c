"""Expressions that overflow or cancel as written, against 700 digits."""

import mpmath as mp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import wrap_py

from pymc_randset.graph.batch import BatchFunction, evaluate


def logistic(x):
    return 1 / (1 + mp.exp(-x))


def softplus_as_an_operation(x):
    v = pt.dscalar()
    return OpFromGraph([v], [pt.log(1 + pt.exp(v))])(x)


def pair(x):
    return pt.stack([x, 2 * x])


#: The graph, the same function in mpmath, and a point where double precision fails as written.
CASES = {
    "softplus": (lambda x: pt.log(1 + pt.exp(x)), lambda x: mp.log(1 + mp.exp(x)), 800),
    "small softplus": (lambda x: pt.log(pt.exp(x) + 1.0), lambda x: mp.log(1 + mp.exp(x)), -50),
    "of a vector": (lambda x: pt.log(1 + pt.exp(pair(x)))[0], lambda x: mp.log(1 + mp.exp(x)), 800),
    "of an entry": (
        lambda x: pt.log((1 + pt.exp(pair(x)))[0]),
        lambda x: mp.log(1 + mp.exp(x)),
        800,
    ),
    "through a name": (
        lambda x: pt.log((1 + pt.exp(x)).copy("y")),
        lambda x: mp.log(1 + mp.exp(x)),
        800,
    ),
    "in an inner graph": (softplus_as_an_operation, lambda x: mp.log(1 + mp.exp(x)), 800),
    "log1p": (lambda x: pt.log(1 + x), lambda x: mp.log(1 + x), 1e-20),
    "expm1": (lambda x: pt.exp(x) - 1, lambda x: mp.exp(x) - 1, 1e-20),
    "log1mexp": (lambda x: pt.log(1 - pt.exp(x)), lambda x: mp.log(1 - mp.exp(x)), -1e-20),
    "log of exp": (lambda x: pt.log(pt.exp(x)), lambda x: x, -800),
    "logsumexp": (
        lambda x: pt.logsumexp(pair(x)),
        lambda x: mp.log(mp.exp(x) + mp.exp(2 * x)),
        -800,
    ),
    "logaddexp": (lambda x: pt.logaddexp(x, x - 1), lambda x: x + mp.log(1 + 1 / mp.e), 800),
    "three exponentials": (
        lambda x: pt.log(pt.exp(x) + pt.exp(x - 1) + pt.exp(x - 2)),
        lambda x: x + mp.log(1 + mp.exp(-1) + mp.exp(-2)),
        800,
    ),
    "difference": (
        lambda x: pt.log(pt.exp(x) - pt.exp(x - 1)),
        lambda x: x + mp.log(1 - 1 / mp.e),
        800,
    ),
    "ratio": (lambda x: pt.exp(x) / pt.exp(x + 20), lambda x: mp.exp(-20), 700),
    "product": (lambda x: 3 * pt.exp(x) * pt.exp(1 - x), lambda x: 3 * mp.e, 800),
    "logistic": (lambda x: pt.exp(-x) / (1 + pt.exp(-x)), lambda x: logistic(-x), -800),
    "its log": (lambda x: pt.log(1 / (1 + pt.exp(-x))), lambda x: mp.log(logistic(x)), -800),
    "its complement": (lambda x: 1 - pt.sigmoid(x), lambda x: 1 - logistic(x), 50),
    "Bernoulli": (
        lambda x: pm.logp(pm.Bernoulli.dist(logit_p=x), np.array([0, 1])).sum(),
        lambda x: mp.log(logistic(x) * logistic(-x)),
        800,
    ),
    "log of softmax": (
        lambda x: pt.log(pt.special.softmax(pair(x), axis=0)[0]),
        lambda x: mp.log(logistic(-x)),
        800,
    ),
    "erf": (lambda x: 1 - pt.erf(x), mp.erfc, 10),
    "log of erfc": (lambda x: pt.log(1 + pt.erf(x)), lambda x: mp.log(mp.erfc(-x)), -40),
    "log of a product": (lambda x: pt.log(pt.exp(pair(x)).prod()), lambda x: 3 * x, 300),
    "log determinant": (
        lambda x: pt.linalg.slogdet(x * np.tri(3))[1],
        lambda x: 3 * mp.log(x),
        1e200,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_what_pytensor_stabilises_is_accurate(name):
    graph, exact, point = CASES[name]
    x = pt.dscalar()
    with mp.workdps(700):
        expected = float(exact(mp.mpf(point)))
    (found,) = BatchFunction([x], [graph(x)])(np.array([point]))
    assert found[0] == pytest.approx(expected, rel=1e-12, abs=0)
    assert evaluate([graph(x)], {x: point})[0] == pytest.approx(expected, rel=1e-12, abs=0)


def test_a_sum_of_no_probability_has_a_log_of_minus_infinity():
    x = pt.dvector()
    (found,) = BatchFunction([x], [pt.logsumexp(x)])([[-np.inf, -np.inf], [-np.inf, -900]])
    assert found.tolist() == [-np.inf, -900]


def test_sums_keep_their_order_and_factors_do_not_cancel():
    x = pt.dscalar()
    graphs = [(pt.exp(x) + 1e20) - 1e20, 0 * pt.log(x), pt.expm1(x) / pt.expm1(x)]
    np.testing.assert_array_equal(BatchFunction([x], graphs)([0.0]), [[0], [np.nan], [np.nan]])


def test_a_rewrite_stops_at_an_input_and_at_a_given():
    x = pt.dscalar()
    cut = pt.exp(x)
    graph = pt.log(1 + cut) + x
    assert BatchFunction([x, cut], [graph])([1.0], [4.0])[0] == pytest.approx(np.log(5) + 1)
    assert BatchFunction([x], [graph], {cut: 4.0})([1.0])[0] == pytest.approx(np.log(5) + 1)


def test_rewriting_leaves_the_graph_alone_and_runs_a_black_box_only_as_needed():
    calls = []
    box = wrap_py([pt.dscalar], [pt.dscalar])(lambda v: calls.append(float(v)) or v)
    x = pt.dscalar()
    graph = pt.log(1 + pt.exp(box(x) + box(x) * box(pt.as_tensor(7.0, dtype="float64"))))
    before = pytensor.dprint(graph, file="str")
    BatchFunction([x], [graph])([1.0, 2.0])
    assert pytensor.dprint(graph, file="str") == before
    assert calls == [7, 1, 2]
