"""Graphs of a vector of three numbers, which cover PyTensor's operations, dtypes and options."""

from functools import partial
from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.sparse as sparse
import pytensor.tensor as pt
import scipy.sparse
from pymc.distributions.dist_math import check_parameters
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import wrap_py
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.raise_op import Assert
from pytensor.scalar.loop import ScalarLoop
from pytensor.scan.utils import until
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.fft import rfft
from pytensor.tensor.signal import convolve1d
from pytensor.tensor.subtensor import IncSubtensor

ifelse = pytensor.ifelse if callable(pytensor.ifelse) else pytensor.ifelse.ifelse

A = np.random.default_rng(0).normal(size=(3, 3))
INDEX = np.array([0, 2, 2, 1])
GRID = pt.as_tensor(np.linspace(-2, 2, 9))
SPARSE = sparse.as_sparse_variable(scipy.sparse.csr_matrix(np.triu(A)))

DTYPES = ("bool", "int8", "uint8", "int16", "int64", "uint64", "float32", "float64", "complex128")


def of_dtype(x, dtype):
    """Return values of a dtype that vary with `x`; short integers come near to wrapping."""
    if dtype == "bool":
        return x > 0
    if dtype.startswith("complex"):
        return (x + 1j * x[::-1]).astype(dtype)
    if dtype.startswith("float"):
        return x.astype(dtype)
    return (abs(40 * x) if dtype.startswith("u") else 40 * x).astype(dtype)


UNARY = {
    name: getattr(pt, name)
    for name in """abs neg sign sqr sqrt reciprocal exp exp2 expm1 log log2 log10 log1p sin cos tan
    arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh ceil floor trunc invert isnan isinf
    real imag conj erf erfc erfcx erfinv gamma gammaln psi tri_gamma i0 j1 sigmoid
    log1mexp deg2rad zeros_like""".split()  # noqa: SIM905
} | {
    "round to even": lambda v: pt.round(v, "half_to_even"),
    "round away": lambda v: pt.round(v, "half_away_from_zero"),
    "round a tie to even": lambda v: pt.round(pt.floor(v) + 0.5, "half_to_even"),
    "round a tie away": lambda v: pt.round(pt.floor(v) + 0.5, "half_away_from_zero"),
    # On booleans and short integers, PyTensor's Python code for these two rounds to float16.
    "angle": lambda v: pt.angle(v * np.complex128(1)),
    "softplus": lambda v: pt.softplus(v + 0),
    "cube": lambda v: v**3,
    **{f"to {dtype}": lambda v, dtype=dtype: abs(v).astype(dtype) for dtype in DTYPES},
}

BINARY = (
    {
        name: getattr(pt, name)
        for name in """add sub mul true_div int_div mod maximum minimum lt ge eq neq bitwise_and
    bitwise_xor arctan2 second dot outer""".split()  # noqa: SIM905
    }
    | {
        "power": lambda u, v: u ** (abs(v) % 3),
        "three terms": lambda u, v: pt.add(u, v, u),
        "three factors": lambda u, v: pt.mul(u, v, v),
        "switch": lambda u, v: pt.switch(u, v, u),
        "clip": lambda u, v: pt.clip(u, v, v[::-1]),
        "join": lambda u, v: pt.concatenate([u, v]),
        "stack": lambda u, v: pt.stack([u[0], v[1]]),
        "set": lambda u, v: pt.set_subtensor(u[1:], v[:2]),
    }
)

REDUCTIONS = {
    f"{name} over {axis}": partial(getattr(pt, name), axis=axis)
    for name, axis in product(
        ("sum", "prod", "mean", "max", "min", "all", "any", "argmax", "cumsum", "cumprod"),
        (None, 0, -1),
    )
} | {
    "sum as int64": partial(pt.sum, dtype="int64"),
    "sum as int8": partial(pt.sum, dtype="int8", axis=0),
    "sum as float32": partial(pt.sum, dtype="float32", axis=1),
    "sum in float64": partial(pt.sum, acc_dtype="float64"),
    "sum in int16": partial(pt.sum, dtype="int16", acc_dtype="int16"),
    "product as int64": partial(pt.prod, dtype="int64", axis=0),
    "sum of nothing": lambda m: m[:0].sum(0),
    "sum of a scalar": lambda m: m[0, 0].sum(),
    "variance": pt.var,
    "sort": partial(pt.sort, axis=0),
}


def matrix(x):
    """Neither symmetric nor triangular, but positive definite by either triangle."""
    return x * A / 4 + 4 * np.eye(3)


def solves(x):
    structures = ("gen", "sym", "her", "pos", "tridiagonal", "banded")
    matrices = {
        "moving": matrix(x),
        "fixed": pt.as_tensor(A / 4 + 4 * np.eye(3)),
        "single": matrix(x).astype("float32"),
        "whole": (10 * matrix(x)).astype("int64"),
        "complex": matrix(x) + 0.3j * np.triu(A, 1) - 0.2j * np.tril(A, -1),
        "stacked": pt.stack([matrix(x), matrix(-x)]),
    }
    for (name, m), lower in product(matrices.items(), (True, False)):
        for structure, (b_ndim, b) in product(structures, [(1, x), (2, x[:, None] * A[0, :2])]):
            yield (
                f"{name} {structure} {lower=} {b_ndim=}",
                pt.linalg.solve(m, b, assume_a=structure, lower=lower, b_ndim=b_ndim),
            )
        for unit, trans in product((True, False), (0, 1)):
            yield (
                f"{name} triangular {lower=} {unit=} {trans=}",
                pt.linalg.solve_triangular(m, x, lower=lower, unit_diagonal=unit, trans=trans),
            )
        yield (
            f"{name} transposed {lower=}",
            pt.linalg.solve(m, x, assume_a="sym", lower=lower, transposed=True),
        )
        yield f"{name} cholesky {lower=}", pt.linalg.cholesky(m, lower=lower)
        yield f"{name} cho_solve {lower=}", pt.linalg.cho_solve((m, lower), x)
    for name, m in matrices.items():
        if name != "whole":
            yield f"{name} inverse", pt.linalg.inv(m)
            yield f"{name} determinant", pt.linalg.det(m)
        if name not in ("whole", "complex"):
            yield f"{name} log determinant", pt.linalg.slogdet(m)[1]


def failing_solves(x):
    """Each fails where ``x[0] < 0``."""
    singular = pt.diag(pt.stack([pt.maximum(x[0], 0), 1.0, 2.0]))
    indefinite = pt.diag(pt.stack([x[0], 1.0, 2.0]))
    yield "singular", pt.linalg.solve(singular, A)
    yield "singular triangle", pt.linalg.solve_triangular(singular, x)
    yield "indefinite", pt.linalg.solve(indefinite, A, assume_a="pos")
    yield "cholesky", pt.linalg.cholesky(indefinite)


def indexing(x):
    m, k = x[:, None] * A, pt.argmax(x)
    cube = x[:, None, None] * A
    yield from {
        "slices": m[::-1, 1:],
        "new axis": m[None, ..., None, 1],
        "rows": m[INDEX],
        "pairs": m[INDEX, INDEX[::-1]],
        "apart": cube[INDEX, :, INDEX],
        "number and array": cube[0, :, INDEX],
        "unsigned": m[INDEX.astype("uint8")],
        "fixed mask": m[A > 0],
        "fixed mask of rows": m[np.array([True, False, True])],
        "moving row": pt.as_tensor(A)[k],
        "moving column": pt.as_tensor(A)[:, k],
        "moving rows": pt.as_tensor(A)[pt.argsort(x)],
        "moving in both": m[k, pt.argsort(x)],
        "set": pt.set_subtensor(pt.zeros((3, 3))[1:, 0], x[:2]),
        "set a number": pt.set_subtensor(m[1:], x[0]),
        "set at a moving place": pt.set_subtensor(m[k], 0),
        "set under a mask": pt.set_subtensor(m[m > 0], 0),
        "add with repeats": pt.inc_subtensor(x[INDEX], x[INDEX] ** 2),
        "add once": pt.inc_subtensor(m[INDEX, INDEX], x[0], ignore_duplicates=True),
        "assemble": pt.inc_subtensor(pt.eye(3)[INDEX[:, None], INDEX], x[0] * x[1]),
        "along an axis": pt.take_along_axis(m, pt.argmax(m, axis=1)[:, None], axis=1),
        "fixed table, moving pairs": pt.as_tensor(A)[pt.argmax(m, axis=0), INDEX[:3, None]],
        "stacked diagonals": pt.diagonal(pt.stack([m, m.T**2]), -1, axis1=-1, axis2=1),
        "diagonal": pt.diag(x) + pt.diagonal(m, 1).sum() + pt.tril(m),
        "reshape": m.reshape((-1, 1)).squeeze(1)[:4].reshape((2, 2)).T,
        "broadcast": pt.broadcast_to(x, (2, 3)) + pt.full((2, 1), x[1]),
        "join columns": pt.concatenate([m, A, x[:, None]], axis=-1),
        "split": pt.split(x, [1, 2], n_splits=2)[1],
        "tile": pt.tile(x, 2) + pt.repeat(x, 2) + pt.roll(pt.pad(x, (1, 2)), 2),
        "choose": pt.choose(k, [x[0], 2 * x[1], x[2] + 5]),
        "choose rows": pt.choose((x > 0).astype("int64"), [x, -x]),
        "choose and wrap": pt.choose(pt.as_tensor([4, -1]), x, mode="wrap"),
        "search": pt.searchsorted(GRID, x, side="right"),
        "interpolate": pt.interp(x, GRID, GRID**2),
        "stated shape": pt.specify_shape(x, (3,)) * x.shape[0],
    }.items()


def changing_shapes(x):
    near = GRID[abs(GRID - x[0]) < 1.2]
    count = pt.argmax(x) + 1
    yield from {
        "count": near.shape[0],
        "count as a factor": near.shape[0] * x,
        "ones": pt.ones_like(near).sum(),
        "mean": near.mean() + x,
        "own mask": x[x > 0].sum(),
        "nonzero": pt.nonzero(x > 0)[0].size,
        "unique": pt.unique(pt.round(x)).shape[0],
        "slice": GRID[:count].shape[0],
        "slice and rows": pt.as_tensor(A)[:count, INDEX].sum(),
        "range": pt.arange(count).size + pt.arange(0, x[0] + 4, 0.5).sum(),
        "alloc": pt.zeros(count).shape[0] + pt.full((count,), x[0]).sum(),
        "reshape": pt.arange(6).reshape((count, -1)).shape[1],
        "repeat": pt.repeat(x, count).shape[0],
        "eye": pt.eye(count).sum(),
        "black box": wrap_py([pt.dvector], [pt.dvector])(lambda v: v[v > 0])(x).shape[0],
    }.items()


def branches(x):
    positive = x[0] > 0
    checked = Assert("negative")(x, positive)
    chain = x
    for k in range(30):
        chain = ifelse(x[k % 3] > 0, chain + 1, chain / 2)
    yield from {
        "plain": ifelse(positive, x, -(x**2)),
        "constants": ifelse(positive, np.float64(1), np.float64(2)),
        "fixed condition": ifelse(pt.as_tensor(0), checked, 2 * x),
        "guarded assert": ifelse(positive, checked, x[::-1]),
        "guarded index": ifelse(positive, x[pt.switch(positive, 0, 7)], x[1]),
        "invalid constant": ifelse(x[0] < 99, x[0], Assert("never")(x[1], np.array(False))),
        "nested": ifelse(positive, ifelse(x[1] > 0, checked, 3 * checked), x),
        "two results": pt.add(*ifelse(positive, [x, x[0]], [-x, x[2]])),
        "other shapes": ifelse(positive, GRID[: x.shape[0]], GRID[x.shape[0] :]).shape[0],
        "chain": chain,
        "assert that holds": Assert()(x, x[0] < 99, np.array(True)),
        "fixed value, moving assert": Assert()(pt.as_tensor(A), x[0] < 99) + x,
        "parameter check": check_parameters(x, positive, x[1] > -1),
        "logp": pm.logp(pm.Normal.dist(1.0, x[0]), x[1]),
    }.items()


class Doubled(Op):
    """A user's operation that overwrites its argument without saying so."""

    itypes = otypes = (pt.dvector,)

    def perform(self, node, inputs, outputs):
        inputs[0] *= 2
        outputs[0][0] = inputs[0]


class OnlyThunk(Op):
    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        raise NotImplementedError

    def make_thunk(self, node, storage_map, compute_map, no_recycling, impl=None):
        (source,), (result,) = node.inputs, node.outputs

        def thunk():
            storage_map[result][0] = np.cumsum(storage_map[source][0]) ** 2
            compute_map[result][0] = True

        thunk.inputs, thunk.outputs = [storage_map[source]], [storage_map[result]]
        thunk.lazy = False
        return thunk


class NotQuiteExp(ps.ScalarOp):
    nin = nout = 1

    def output_types(self, types):
        return types

    def impl(self, x):
        return np.exp(x) - x


def inner_graphs(x):
    scan = partial(pytensor.scan, return_updates=False)
    v, s, t = pt.dvector(), ps.float64(), ps.float64()
    box = wrap_py([pt.dvector], [pt.dvector, pt.dscalar])(lambda u: (u[::-1] ** 3, np.array(u[0])))
    first = x[:1].owner
    overwrite = IncSubtensor(first.op.idx_list, inplace=False, set_instead_of_inc=True)
    yield from {
        "scan": scan(lambda u: pt.tanh(A @ u), outputs_info=x, n_steps=3),
        "taps": scan(
            lambda a, b: a - b, outputs_info={"initial": x[:2], "taps": [-2, -1]}, n_steps=4
        ),
        "sequences and other outputs": pt.concatenate(
            scan(
                lambda k, v, u, w: (u * w[k] + v, k + v, 2 * u),
                sequences=[pt.as_tensor(INDEX[:3]), x],
                outputs_info=[pt.constant(np.float64(0.5)), None, None],
                non_sequences=[pt.exp(x)],
            )
        ),
        "far taps": scan(
            lambda a, b: a - b / 2, outputs_info={"initial": x, "taps": [-3, -1]}, n_steps=5
        ),
        "backwards": scan(lambda v, u: u / 2 + v, x, x * x, go_backwards=True),
        "while": scan(lambda u: (2 * u, until(u > 3)), outputs_info=abs(x[0]), n_steps=20)[-1],
        "steps taken": scan(lambda u: (u + 1, until(u > 1)), outputs_info=x[0], n_steps=9).shape[0],
        "map": pytensor.map(lambda row: row @ x, pt.as_tensor(A), return_updates=False),
        "graph as an operation": OpFromGraph([v], [v * v[0], v.sum()])(x)[0],
        "its blocks": pt.vectorize(OpFromGraph([v], [v * v[0]]), "(n)->(n)")(x * A),
        "scalar loop": Elemwise(ScalarLoop(init=[s], update=[s * t + 1], constant=[t]))(3, x, x[0]),
        "composite": pt.add(*Elemwise(ps.Composite([s, t], [s / t, s - t]))(x, x[0])),
        "black box": pt.add(*box(x)),
        "its blocks too": pt.vectorize(lambda u: Doubled()(u.copy() + 0), "(n)->(n)")(x * A),
        "overwritten": overwrite(x, x[2:], *first.inputs[1:]) + x,
        "only a thunk": OnlyThunk()(x),
        "user's scalar": Elemwise(NotQuiteExp())(x),
    }.items()


def others(x):
    m = matrix(x)
    moving = sparse.csr_from_dense(m)
    yield from {
        "products": A @ x + x @ A - pt.dot(A, x) + (m @ m.T) @ x,
        "stacked products": pt.stack([A, A.T]) @ m + m @ pt.stack([m, A]),
        "einsum": pt.einsum("i,ij,j->j", x, A, x),
        "kron": pt.linalg.kron(m, A) + pt.tensordot(m, A, 2),
        "eigenvalues": pt.linalg.eigh(m + m.T)[0],
        "singular values": pt.linalg.svd(m, compute_uv=False),
        "exponential": pt.linalg.expm(m),
        "pseudo-inverse": pt.linalg.pinv(m[:2]),
        "softmax": pt.special.softmax(m, axis=0) + pt.special.log_softmax(m, axis=None),
        "logsumexp": pt.logsumexp(m, axis=1) + pt.logaddexp(x, x[0]),
        "convolution": convolve1d(x, A[0]),
        "fourier": rfft(m),
        "resonance": abs(1 / (1 - 0.95**2 + 2j * x * 0.95)),
        "tiny condition": pt.switch(x * 1e-60, np.float32(1), np.float32(2)),
        "clip by NaN": pt.clip(x, pt.log(x[0]), 1),
        "incomplete": pt.gammainc(2, x**2) + pt.betainc(2, 3, pt.sigmoid(x)) + pt.owens_t(x, 1),
        "gradient": pt.grad(pt.gammainc(x**2 + 1, 2).sum() + pt.linalg.det(m), x),
        "fixed sparse": sparse.structured_dot(SPARSE, m) + sparse.dot(SPARSE, x),
        "moving sparse": sparse.dense_from_sparse(moving.T + SPARSE) + sparse.sp_sum(moving),
        "sparse cast": sparse.dense_from_sparse(sparse.cast(10 * moving, "int64")),
    }.items()
