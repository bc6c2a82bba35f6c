"""The NumPy interpreter and the affine proof, against PyTensor and the definition."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

from pymc_randset import RandomSetWarning
from pymc_randset.graph.affine import AFFINE, degrees
from pymc_randset.graph.batch import BatchFunction, shape_of

A = np.random.default_rng(0).normal(size=(3, 3))
I = np.array([0, 2, 2, 1])  # noqa: E741

STRAIGHT = {
    "matmul": lambda x: A @ x + x @ A - pt.dot(A, x),
    "outer": lambda x: pt.outer(x, pt.as_tensor(A[0])).T.reshape((-1,))[::2] / 3,
    "indices": lambda x: (x[:, None] * A)[I, I[::-1]] + (x[:, None] * A)[1:, I].sum(0) + x[-1],
    "apart": lambda x: (x[:, None, None] * A)[I, :, I],
    "join": lambda x: pt.concatenate([x, A[0], pt.stack([x[0], 2.0]), pt.full((2,), x[1])]),
    "fixed solve": lambda x: pt.linalg.solve(A, x),
    "mean": lambda x: (x - x.mean()) * x.shape[0],
}
CURVED = {
    "product": lambda x: x * x[0],
    "quotient": lambda x: 1 / x,
    "kink": lambda x: pt.maximum(x, 0) + pt.switch(x > 0.1, x, 0) + pt.clip(x, -1, 1),
    "rounded": lambda x: (5 * x).astype("int64") / 2 + pt.log(pt.constant(np.int16(3))),
    "special": lambda x: pt.softplus(x) + pt.sigmoid(x) + pt.log1mexp(-(x**2)) + pt.gammaln(3 + x),
    "set": lambda x: pt.set_subtensor(pt.zeros((3, 3))[1:, 0], x[:2] ** 2),
    "assemble": lambda x: pt.inc_subtensor(pt.eye(3)[I[:, None], I], x[0] * x[1]),
    "add at": lambda x: pt.inc_subtensor(x[I], x[I] ** 2),
    "solve": lambda x: pt.linalg.solve(A + pt.diag(x), A[0]) + pt.linalg.inv(A * x) @ x,
    "cholesky": lambda x: pt.linalg.solve_triangular(
        pt.linalg.cholesky(A @ A.T + pt.diag(x**2)), x, lower=True
    ),
    "reductions": lambda x: (
        pt.cumsum(x) * x.prod() + x.max() - x.min() + pt.special.softmax(x) + pt.logsumexp(x)
    ),
    "moving index": lambda x: pt.as_tensor(A)[pt.argmax(x)] + pt.sort(x),
    "einsum": lambda x: pt.einsum("i,ij,j->j", x, A, x),
    "scan": lambda x: pytensor.scan(
        lambda v: pt.tanh(A @ v), outputs_info=x, n_steps=3, return_updates=False
    )[-1],
    "black box": lambda x: wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])(
        lambda v: v[::-1] ** 3
    )(x),
}


@pytest.mark.parametrize("name", STRAIGHT | CURVED)
def test_a_batch_equals_pytensor_point_by_point(name):
    x, points = pt.dvector("x"), np.random.default_rng(1).normal(size=(3, 3))
    graph = (STRAIGHT | CURVED)[name](x)
    function = cloudpickle.loads(cloudpickle.dumps(BatchFunction([x], [graph])))
    plain = pytensor.function([x], graph, mode="FAST_COMPILE")
    assert function(points)[0] == pytest.approx(np.array([plain(point) for point in points]))
    assert (degrees([graph], [x]) == [AFFINE]) == (name in STRAIGHT)
    assert function.has_black_box == (name == "black box")


def test_a_stray_random_variable_is_refused_not_drawn_once():
    x = pt.dscalar()
    with pytest.raises(ValueError, match="not a named"):
        BatchFunction([x], [x + pm.Normal.dist()])


def test_the_shape_of_a_black_box_is_found_by_running_it():
    box = wrap_py(itypes=[pt.dscalar], otypes=[pt.dvector])(lambda v: np.full(5, v))
    assert shape_of(box(pm.Normal.dist()) + 1) == (5,)


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint8"])
@pytest.mark.parametrize("running", ["cumsum", "cumprod"])
def test_running_totals_of_short_integers_are_numpys(running, dtype):
    x, points = pt.dvector(), np.array([[100.0, 90, 80], [0, 70, 110]])
    total, expected = (
        getattr(pt, running)(x.astype(dtype)),
        getattr(np, running)(points.astype(dtype), 1),
    )
    found = BatchFunction([x], [total, total * 1.0, total[-1] + 1, total >= 2], doubles=True)(
        points
    )
    for own, right in zip(
        found, [expected, expected, expected[:, -1] + 1, expected >= 2], strict=True
    ):
        np.testing.assert_array_equal(own, right)


def test_a_sum_of_booleans_warns_if_it_is_read_as_a_number():
    x = pt.dvector()
    either = (x > 0) + (x > 1)
    (found,) = BatchFunction([x], [pt.switch(either, x, 0)])(np.array([[-1.0, 2]]))
    np.testing.assert_array_equal(found, [[0, 2]])
    with pytest.warns(RandomSetWarning, match="Two booleans are added"):
        BatchFunction([x], [either.sum()])
