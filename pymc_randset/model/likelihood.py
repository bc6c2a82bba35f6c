"""The terms of a model's log-likelihood, as graphs of its free variables.

Likelihood evidence needs only their sum. The record of a model uses single terms, to tell later
whether a prior or a reading has changed.
"""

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
    """Return the elementwise log-density of each term, a random variable or a Potential.

    The graphs read the free variables themselves and not PyMC's value variables, so they have no
    transforms and no Jacobians.
    """
    model = structure.model
    densities = {potential: potential for potential in model.potentials}
    if rvs := [term for term in terms if term not in densities]:
        free = {rv: rv.type() for rv in structure.free}
        values = free | {rv: model.rvs_to_values[rv] for rv in structure.observed}
        graphs = transformed_conditional_logp(rvs, rvs_to_values=values, rvs_to_transforms={})
        to_variables = {value: rv for rv, value in free.items()}
        densities |= dict(zip(rvs, graph_replace(graphs, to_variables, strict=False), strict=True))
    return [without_dims(densities[term]) for term in terms]


@dataclass(frozen=True)
class SummedTerms:
    """The sum of some log-densities at a batch of points; -inf where it is undefined.

    +inf counts as undefined, because far from the data it comes from a normalising constant that
    underflowed. A true pole is still noticed, by how the values rise beside it.
    """

    function: ForwardModel

    def __call__(self, z: Array) -> Array:
        total = sum(self.function(z), np.zeros(len(z)))
        return np.where(total < np.inf, total, -np.inf)
