"""The rules for linear algebra on stacks of real matrices.

They follow PyTensor where it differs from NumPy: a symmetric or triangular matrix is read from one
triangle only, and a solve or Cholesky factorisation that fails gives NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_randset.common import Array
from pymc_randset.graph.operations import core, kind


def _matmul(left: Array, right: Array) -> Array:
    # A fixed matrix times a batch of vectors is one matrix product, not many small ones.
    if left.ndim == 2 and right.ndim == 3 and right.shape[-1] == 1:
        return (right[..., 0] @ left.T)[..., None]
    if right.ndim == 2 and left.ndim == 3 and left.size:
        return (left.reshape(-1, left.shape[-1]) @ right).reshape(*left.shape[:2], right.shape[1])
    return left @ right


def product(node: Apply, flags: list[bool]) -> Callable | None:
    """The rule for a product of matrices; it does not serve a bare vector."""
    return _matmul if all(v.type.ndim >= 2 for v in node.inputs) else None


def _nan_on_failure(function: Callable, *stacks: Array) -> Array:
    """Apply a factorisation or solve; where it fails the result is NaN, as in PyTensor."""
    try:
        return function(*stacks)
    except np.linalg.LinAlgError:
        if stacks[0].shape[-1] != stacks[0].shape[-2]:
            raise
    # NumPy gives up on the whole stack, so the others are found one by one.
    batch = np.broadcast_shapes(*[stack.shape[:-2] for stack in stacks])
    spread = [np.broadcast_to(stack, batch + stack.shape[-2:]) for stack in stacks]
    result = np.empty(spread[-1].shape)
    for index in np.ndindex(batch):
        try:
            result[index] = function(*[stack[index] for stack in spread])
        except np.linalg.LinAlgError:
            result[index] = np.nan
    return result


def _transposed(matrix: Array) -> Array:
    return matrix.swapaxes(-1, -2)


def _cholesky(op: Any, matrix: Array) -> Array:
    if op.lower:
        return _nan_on_failure(np.linalg.cholesky, matrix)
    return _transposed(_nan_on_failure(np.linalg.cholesky, _transposed(matrix)))


def _symmetric(op: Any, matrix: Array) -> Array:
    """Return the symmetric matrix of which one triangle is given."""
    given = np.tri(matrix.shape[-1], dtype=bool)
    return np.where(given if op.lower else given.T, matrix, _transposed(matrix))


def _solve_positive(op: Any, matrix: Array, right: Array) -> Array:
    matrix = _symmetric(op, matrix)
    np.linalg.cholesky(matrix)  # Raises unless the matrix is positive definite.
    return np.linalg.solve(matrix, right)


def _solve_triangular(op: Any, matrix: Array, right: Array) -> Array:
    if op.unit_diagonal:
        matrix = np.where(np.eye(matrix.shape[-1], dtype=bool), 1, matrix)
    if not op.lower:
        return np.linalg.solve(np.triu(matrix), right)
    # Reversed, the system is upper triangular, where elimination swaps no rows and loses no digits.
    return np.linalg.solve(np.triu(matrix[..., ::-1, ::-1]), right[..., ::-1, :])[..., ::-1, :]


#: By what a solve assumes of its matrix. Real Hermitian matrices are the symmetric ones.
_SOLVERS: dict[str, Callable] = {
    **dict.fromkeys(("gen", "banded"), lambda op, a, b: np.linalg.solve(a, b)),
    **dict.fromkeys(("sym", "her"), lambda op, a, b: np.linalg.solve(_symmetric(op, a), b)),
    "tridiagonal": lambda op, a, b: np.linalg.solve(np.triu(np.tril(a, 1), -1), b),
    "pos": _solve_positive,
}


def _solve(solver: Callable, op: Any, matrix: Array, right: Array) -> Array:
    """Solve for a matrix of right-hand sides; a vector is taken as one column."""
    if op.b_ndim == 1:
        return _nan_on_failure(partial(solver, op), matrix, right[..., None])[..., 0]
    return _nan_on_failure(partial(solver, op), matrix, right)


def _function(op: Any) -> Callable | None:
    """Return the function on stacks of matrices for an operation, or None if it has none."""
    match kind(op):
        case "Solve" if op.assume_a in _SOLVERS:
            return partial(_solve, _SOLVERS[op.assume_a], op)
        case "SolveTriangular":
            return partial(_solve, _solve_triangular, op)
        case "Cholesky":
            return partial(_cholesky, op)
        case name:
            return {
                "MatrixInverse": np.linalg.inv,
                "Det": np.linalg.det,
                "SLogDet": np.linalg.slogdet,
            }.get(name)


def factorisation(node: Apply, flags: list[bool]) -> Callable | None:
    """The rule for a solve, inverse, determinant or Cholesky factor."""
    function = _function(core(node.op))
    dtype = np.dtype(node.outputs[0].type.dtype)
    if function is None or dtype.kind != "f":
        return None
    if any(np.dtype(v.type.dtype).kind == "c" for v in node.inputs):
        return None
    return lambda *xs: np.asarray(function(*[np.asarray(x, dtype) for x in xs]), dtype)
