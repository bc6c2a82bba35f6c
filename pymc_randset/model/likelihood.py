"""The terms of a model's log-likelihood, as graphs of its free variables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_randset.common import Array
from pymc_randset.graph.operations import without_dims
from pymc_randset.model.forward import ForwardModel
from pymc_randset.model.structure import Structure


def log_densities(structure: Structure, terms: Sequence[Variable]) -> list[Variable]:
    """Return those of random variables and Potentials, row by row and without transforms."""
    model = structure.model
    found = {potential: potential for potential in model.potentials}
    if rvs := [term for term in terms if term not in found]:
        free = {rv: rv.type() for rv in structure.free}
        values = free | {rv: model.rvs_to_values[rv] for rv in structure.observed}
        graphs = transformed_conditional_logp(rvs, rvs_to_values=values, rvs_to_transforms={})
        back = {value: rv for rv, value in free.items()}
        found |= dict(zip(rvs, graph_replace(graphs, back, strict=False), strict=True))
    return [without_dims(found[term]) for term in terms]


@dataclass(frozen=True)
class SummedTerms:
    """The sum of some terms at a sampler's points; -inf where it is undefined.

    +inf counts as undefined: far from the data it is a normalising constant that underflowed. A
    true pole shows in how the values rise beside it.
    """

    function: ForwardModel

    def __call__(self, z: Array) -> Array:
        total = sum(self.function(z), np.zeros(len(z)))
        return np.where(total < np.inf, total, -np.inf)
