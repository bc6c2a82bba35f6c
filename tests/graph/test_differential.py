"""The interpreter against PyTensor's Python linker, and each affine proof against the values."""

from itertools import product

import cloudpickle
import graph_table as table
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.mode import Mode
from pytensor.compile.ops import wrap_py
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from pytensor.link.vm import VMLinker

from pymc_randset.graph.affine import AFFINE, CONSTANT, CURVED, degrees
from pymc_randset.graph.batch import BatchFunction

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:PyTensor could not link"),
]

#: Six random points, then the midpoints of their pairs, where an affine function is their mean.
ENDS = np.random.default_rng(1).normal(size=(2, 3, 3))
POINTS = np.concatenate([*ENDS, ENDS.mean(0)])

#: Results may differ by this many roundings of their own or their inputs' least precise dtype.
ROUNDINGS = 1000


@pytest.fixture(autouse=True)
def _no_compiler():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def by_pytensor(x, graph):
    """Return the values with no rewrite but the one that PyMC adds."""
    mode = Mode(
        VMLinker(use_cloop=False, c_thunks=False), in2out(local_check_parameter_to_ninf_switch)
    )
    function = pytensor.function([x], graph, mode, on_unused_input="ignore")
    return np.array([function(point) for point in POINTS.astype(x.dtype)]).astype(graph.dtype)


def faults(x, graph, expected):
    function = cloudpickle.loads(cloudpickle.dumps(BatchFunction([x], [graph])))
    points = POINTS.copy()
    (found,) = function(points)
    single = any(
        getattr(v.type, "dtype", "") in ("float16", "float32", "complex64")
        for v in ancestors([graph])
        if v.owner and v.owner.inputs[0].owner
    )
    tolerance = ROUNDINGS * np.finfo("float32" if single else "float64").eps

    def same(a, b):
        if graph.dtype.startswith(("float", "complex")):
            return np.allclose(a, b, rtol=tolerance, atol=tolerance, equal_nan=True)
        return np.all(a == b)

    if found.dtype != graph.dtype or found.shape[1:] != expected.shape[1:]:
        yield f"{found.dtype} {found.shape} for {graph.dtype} {expected.shape}"
    elif not same(found, expected):
        yield f"{found} for {expected}"
    elif not same(function(POINTS[-1:])[0], expected[-1:]):
        yield "a point alone differs"
    if not np.array_equal(points, POINTS):
        yield "the input was overwritten"
    (degree,) = degrees([graph], [x])
    first, second, middle = np.split(expected.astype(complex), 3)
    if degree == CONSTANT and not same(expected, expected[0]):
        yield "not constant"
    if degree == AFFINE and not same((first + second) / 2, middle):
        yield "not affine"


def assert_agree(x, graphs):
    wrong = {
        name: fault for name, graph in graphs for fault in faults(x, graph, by_pytensor(x, graph))
    }
    assert not wrong


def assert_agree_where_defined(x, functions, *arguments):
    """Compare those of the functions that PyTensor has for the arguments' dtypes."""
    wrong = []
    compared = 0
    for name, function in functions.items():
        try:
            graph = function(*arguments)
            expected = by_pytensor(x, graph)
        except Exception:
            continue
        compared += 1
        wrong += [(name, fault) for fault in faults(x, graph, expected)]
    assert not wrong
    assert compared > len(functions) / 3


@pytest.mark.parametrize("dtype", table.DTYPES)
def test_functions_of_one_array(dtype):
    x = pt.dvector("x")
    assert_agree_where_defined(x, table.UNARY, table.of_dtype(x, dtype))


@pytest.mark.parametrize(("left", "right"), list(product(table.DTYPES, repeat=2))[::2])
def test_functions_of_two_arrays(left, right):
    x = pt.dvector("x")
    arguments = table.of_dtype(x, left), table.of_dtype(table.A @ x / 2, right)
    assert_agree_where_defined(x, table.BINARY, *arguments)


@pytest.mark.parametrize("dtype", table.DTYPES)
def test_reductions(dtype):
    x = pt.dvector("x")
    assert_agree_where_defined(x, table.REDUCTIONS, table.of_dtype(x * table.A[:2] / 2, dtype))


@pytest.mark.parametrize(
    "group",
    [
        table.solves,
        table.failing_solves,
        table.indexing,
        table.changing_shapes,
        table.branches,
        table.inner_graphs,
        table.others,
    ],
)
def test_operations_and_options(group):
    x = pt.dvector("x")
    assert_agree(x, group(x))


@pytest.mark.parametrize("group", [table.indexing, table.branches, table.others])
def test_single_precision_is_widened_and_still_agrees(group):
    with pytensor.config.change_flags(floatX="float32"):
        x = pt.fvector("x")
        for name, graph in group(x):
            (found,) = BatchFunction([x], [graph])(POINTS)
            expected, tolerance = by_pytensor(x, graph), ROUNDINGS * np.finfo("float32").eps
            assert found.dtype != "float32", name
            assert np.allclose(found, expected, tolerance, tolerance, equal_nan=True), name


def test_comparisons_and_black_boxes_see_single_precision():
    x = pt.fscalar()
    box = wrap_py([pt.fscalar], [pt.lscalar])(lambda v: v.itemsize)
    graphs = [pt.eq(x, np.float32(0.1)), pt.floor(x / np.float32(0.1)), box(x)]
    assert np.array_equal(BatchFunction([x], graphs)([0.1]), [[True], [1], [4]])


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint8", "int64"])
def test_whole_numbers_are_affine_only_if_they_cannot_wrap(dtype):
    k = pt.scalar(dtype=dtype)
    doubled, halved = k + k, k / np.float64(2)
    points = np.array([0, 1, 100] if dtype != "uint8" else [0, 1, 200]).astype(dtype)
    (found,) = BatchFunction([k], [doubled])(points)
    is_straight = np.array_equal(found, 2 * points.astype(float))
    assert degrees([doubled, halved], [k]) == [AFFINE if is_straight else CURVED, AFFINE]


def test_a_negative_power_of_an_integer_is_truncated_as_in_c_and_numba():
    base, exponent = pt.lscalars("base", "exponent")
    pairs = np.array(list(product([-2, -1, 1, 3], [-3, -2, 0, 3]))).T
    (found,) = BatchFunction([base, exponent], [base**exponent])(*pairs)
    assert np.array_equal(found, np.trunc(np.float_power(*pairs)))


def test_one_result_of_a_node_may_be_held_while_another_varies():
    x = pt.dmatrix()
    values, vectors = pt.linalg.eigh(x)
    assert degrees([2 * values, vectors], [x], held=[values]) == [CONSTANT, CURVED]
