"""Operations that PyTensor runs itself, on many threads and in other processes."""

import sys
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from graph_table import OnlyThunk, matrix
from pytensor.compile.ops import wrap_py
from pytensor.graph.replace import graph_replace
from pytensor.scalar import UnaryScalarOp, upgrade_to_float
from pytensor.tensor import optimize
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import IncSubtensor

from pymc_randset.graph.batch import BatchFunction


def decay(x):
    equation = pm.ode.DifferentialEquation(
        lambda y, t, p: -p[0] * y[0], times=[1.0], n_states=1, n_theta=1
    )
    return equation(y0=[1.0], theta=[x[0]])[0, 0]


def cube_root(x):
    unknown = pt.dscalar()
    root, _ = optimize.root_scalar(unknown**3 - x[0], unknown, method="newton")
    return graph_replace(root, {unknown: pt.as_tensor(np.float64(1))})


def squared_thrice(x):
    return pytensor.scan(lambda u: u * u, outputs_info=x, n_steps=3, return_updates=False)[-1]


#: Operations that keep storage between calls, and their values at each row of points.
STATEFUL = {
    "blocks": (
        lambda x: pt.linalg.expm(x[:, None, None])[:, 0, 0],
        np.exp,
    ),
    "scan": (squared_thrice, lambda points: points**8),
    "thunk": (OnlyThunk(), lambda points: points.cumsum(1) ** 2),
    "ode": (decay, lambda points: np.exp(-points[:, 0])),
    "root": (cube_root, lambda points: np.cbrt(points[:, 0])),
}


@pytest.fixture
def _restless_threads():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)


@pytest.mark.usefixtures("_restless_threads")
@pytest.mark.parametrize("name", STATEFUL)
def test_threads_do_not_disturb_each_other(name):
    graph, exact = STATEFUL[name]
    x, batches = pt.dvector(), np.random.default_rng(0).uniform(0.5, 1.5, (8, 10, 3))
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        output = graph(x)
        # Two functions of one graph share its operations, and so their inner functions.
        functions = [BatchFunction([x], [output]) for _ in range(2)] * 4
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda f, batch: f(batch)[0], functions, batches))
        (elsewhere,) = cloudpickle.loads(cloudpickle.dumps(functions[0]))(batches[0])
    # The solvers' own tolerances are near 1e-8 a step.
    assert np.array(found) == pytest.approx(np.array([exact(b) for b in batches]), rel=1e-6)
    assert np.array_equal(elsewhere, found[0])


class OnlyC(UnaryScalarOp):
    def c_code(self, node, name, inputs, outputs, sub):
        return f"{outputs[0]} = 3 * {inputs[0]} + 1;"

    def output_types(self, types):
        return upgrade_to_float(*types)


@pytest.mark.skipif(not pytensor.config.cxx, reason="needs a C++ compiler")
def test_an_operation_with_only_c_code_is_compiled():
    x = pt.dvector()
    (found,) = BatchFunction([x], [Elemwise(OnlyC())(x)])([[0.0, 1], [2, 3]])
    assert found.tolist() == [[1, 4], [7, 10]]


def test_an_operation_in_place_changes_neither_inputs_nor_constants():
    x = pt.dvector()
    moving = x[pt.argmax(x)].owner
    add_in_place = IncSubtensor(moving.op.idx_list, inplace=True)
    graphs = [add_in_place(base, 10.0, *moving.inputs[1:]) + base for base in (x, pt.ones(2))]
    found = BatchFunction([x], graphs)([[1.0, 0], [0, 1]])
    assert np.array_equal(found, [[[12, 0], [0, 12]], [[12, 2], [2, 12]]])


def test_a_black_box_whose_shapes_differ_runs_once_at_each_point():
    calls = []
    box = wrap_py([pt.dscalar], [pt.dvector])(lambda v: calls.append(v) or np.arange(v))
    x = pt.dscalar()
    total, fixed = BatchFunction([x], [box(x).sum(), pt.ones(2)])([3.0, 5, 3, 2])
    assert total.tolist() == [3, 10, 3, 1]
    assert calls == [3, 5, 3, 2]
    assert fixed.shape == (1, 2)


def test_a_deep_graph_can_be_pickled():
    x = y = pt.dvector()
    for _ in range(1500):
        y = y + x
    function = BatchFunction([x], [pt.linalg.det(matrix(y / 1501))])
    function = cloudpickle.loads(cloudpickle.dumps(function))
    assert function(np.zeros((1, 3)))[0] == pytest.approx([64])


def test_random_draws_in_a_loop_are_refused():
    def step(total, rng):
        rng, draw = pm.Normal.dist(total, rng=rng).owner.outputs
        return draw, rng

    x, rng = pt.dscalar(), pytensor.shared(np.random.default_rng(0))
    walk, _ = pytensor.scan(step, outputs_info=[x, rng], n_steps=3, return_updates=False)
    with pytest.raises(ValueError, match="not a named"):
        BatchFunction([x], [walk])


def test_a_loop_that_takes_its_own_copy_of_a_random_variable_is_refused():
    x = pm.Normal.dist()
    powers = pytensor.scan(lambda u: u * x, outputs_info=x, n_steps=2, return_updates=False)
    with pytest.raises(ValueError, match="non_sequences"):
        BatchFunction([x], [powers])


def test_a_multivariate_random_variable_lends_its_shape():
    x = pt.dvector()
    draw = pm.MvNormal.dist(x, pt.eye(x.shape[0]), size=2) + pm.Multinomial.dist(5, x)
    assert BatchFunction([x], [draw.shape])(np.ones((4, 3)) / 3)[0].tolist() == [[2, 3]]
