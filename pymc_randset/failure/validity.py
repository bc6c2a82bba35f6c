"""Refuse an aleatory variable whose parameters make no distribution, where nothing else would.

Most invalid parameters give values that are NaN, and the result warns of those. But a negative
scale only mirrors its noise, and a Cholesky factor reads half of a matrix whatever the rest holds.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_randset.common import Array
from pymc_randset.distributions.correlated import require_covariance
from pymc_randset.graph.batch import BatchFunction, depends_on
from pymc_randset.graph.families import is_a, parameters_of
from pymc_randset.graph.operations import has_dims, is_approximate, is_foreign
from pymc_randset.model.inversion import scale_of

#: The parameters are looked at in this many members of the sets, and at each input's extremes.
_TRIED = 64


def require_valid(model: pm.Model, aleatory: Sequence[str], members: Mapping[str, Array]) -> None:
    """Raise for a negative scale or a matrix that is no covariance, at some of the sets' `members`.

    A parameter is passed over if it reads anything but those members, or may run a solver.
    """
    for rv in (model[name] for name in aleatory if not has_dims(model[name])):
        is_joint = is_a(rv, pm.MvNormal)
        for graph in parameters_of(rv)[1:] if is_joint else scale_of(rv):
            parents = depends_on([graph], model.basic_RVs, model.basic_RVs)
            if any(own.name not in members for own in parents) or _may_run_a_solver(graph, parents):
                continue
            columns = _some([members[own.name] for own in parents])
            with np.errstate(all="ignore"):
                (values,) = BatchFunction(parents, [graph])(*columns)
            try:
                if is_joint:
                    has_scatter = (np.diagonal(values, 0, -2, -1) != 0).all(-1)
                    require_covariance(values[has_scatter], may_be_singular=True)
                elif (values < 0).any():
                    raise ValueError(f"its scale can be {values.min():.3g}. Keep that positive.")
            except ValueError as error:
                names = " or ".join(repr(own.name) for own in parents)
                where = f" for some values that the sets allow for {names}" * bool(parents)
                raise ValueError(f"'{rv.name}' has no valid distribution{where}: {error}") from None


def _may_run_a_solver(graph: Variable, inputs: list[Variable]) -> bool:
    steps = [v.owner.op for v in ancestors([graph], inputs) if v.owner and v not in inputs]
    return any(is_foreign(op) or is_approximate(op) for op in steps)


def _some(columns: list[Array]) -> list[Array]:
    """Return the same few members of each variable: the first ones, and every extreme."""
    if not columns:
        return []
    table = np.hstack([own.reshape(len(own), -1) for own in columns])
    index = np.unique(np.r_[np.arange(len(table))[:_TRIED], table.argmin(0), table.argmax(0)])
    return [own[index] for own in columns]
