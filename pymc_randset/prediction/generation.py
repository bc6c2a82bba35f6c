"""Write a distribution's draws as a graph of standard normal noise, to predict its readings.

A multivariate normal or a time series has no cdf for each row, but PyMC has a graph that draws it.
We copy that graph and replace each elementary draw in it by its quantile at a new standard normal
input, a *score* (see `model.inversion`). With random scores the copy has the same distribution.
With the scores held fixed it is an ordinary function of the parameters, whose range over a set can
be found.
"""

from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_randset.graph.families import is_a, parameters_of
from pymc_randset.graph.named import plain_distribution
from pymc_randset.graph.operations import kind
from pymc_randset.model.inversion import Cdf, quantile
from pymc_randset.model.structure import Structure


class ReparameterisedDraw:
    """A draw of `dist` as a `graph` of the model's variables and of standard normal inputs.

    `noise` maps each of those inputs to its shape. The constructor raises NotImplementedError if
    some part is drawn in a way that has no such form.
    """

    def __init__(self, dist: Variable, structure: Structure) -> None:
        model, dist = structure.model, plain_distribution(dist)
        self.noise: dict[Variable, tuple[int, ...]] = {}
        self._structure = structure
        self._named = [*model.basic_RVs, *model.data_vars, *model.dim_lengths.values()]
        known = {variable: variable for variable in self._named if variable is not dist}
        (self.graph,) = self._copy([dist], known)

    def _copy(self, outputs: list[Variable], copies: dict[Variable, Any]) -> list[Variable]:
        """Return the outputs with every random draw in their graph replaced by one of scores.

        `copies` maps variables to their replacements, and the search stops at them. A random node
        also returns its generator's next state, for which the unchanged generator stands in.
        """
        for node in toposort(outputs, blockers=list(copies)):
            op, inputs = node.op, [copies.get(value, value) for value in node.inputs]
            is_random = any(isinstance(value.type, RandomType) for value in inputs)
            if not is_random and inputs == node.inputs:
                continue
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
            if kind(op) == "AutoRegressiveRV":
                results = [inputs[-1], self._series(results[1])]
            elif is_random and isinstance(op, OpFromGraph):
                # Under PyMC 6 an inner graph is frozen, and its nodes cannot be copied as they are.
                inner = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
                results = self._copy(inner.outputs, dict(zip(inner.inputs, inputs, strict=True)))
            elif is_random and isinstance(op, RandomVariable):
                results = [inputs[0], self._single(results[1])]
            elif is_random:
                raise NotImplementedError(op)
            copies.update(zip(node.outputs, results, strict=True))
        return [copies.get(output, output) for output in outputs]

    def _scores(self, shape: tuple[int, ...]) -> Variable:
        """Return a new standard normal input, and list it in `noise`."""
        scores = pt.tensor(dtype="float64", shape=shape)
        self.noise[scores] = shape
        return scores

    def _single(self, dist: Variable) -> Variable:
        """Return an elementary distribution's draw as its quantile at new scores."""
        shape = self._structure.shape(dist)
        named, scores = [*self._named, *self.noise], self._scores(shape)
        cdf = None if is_a(dist, pm.MvNormal) else Cdf(dist, shape, named)
        return quantile(dist, scores, cdf, cdf.parameters if cdf else []).astype(dist.dtype)

    def _series(self, dist: Variable) -> Variable:
        """Return a draw of ``pm.AR``, as its recursion driven by innovations from new scores."""
        op, (rho, sigma, start, *_) = dist.owner.op, dist.owner.inputs
        *batch, length = self._structure.shape(dist)
        shocks = sigma[..., None] * self._scores((*batch, length - op.ar_order))
        if op.constant_term:
            shocks, rho = shocks + rho[..., :1], rho[..., 1:]

        def step(shock: Variable, past: Variable, rho: Variable) -> Variable:
            """The state is the last few values, the newest first."""
            new = shock + (rho * past).sum(-1)
            return pt.concatenate([new[..., None], past[..., :-1]], axis=len(batch))

        first = pt.specify_shape(start[..., ::-1].astype("float64"), (*batch, op.ar_order))
        states = pytensor.scan(
            lambda *values: pt.specify_shape(step(*values), first.type.shape),
            sequences=[pt.moveaxis(shocks, -1, 0)],
            outputs_info=[first],
            non_sequences=[rho],
            return_updates=False,
        )
        return pt.concatenate([start, pt.moveaxis(states[..., 0], 0, -1)], axis=len(batch))


def marginal(dist: Variable) -> Variable:
    """Return the marginal law of each component of counts or shares with a fixed sum.

    The marginals have cdfs, which the joint distribution has not. Any other `dist` is returned as
    it is.
    """
    if kind(dist.owner.op) not in ("MultinomialRV", "DirichletMultinomialRV", "DirichletRV"):
        return dist
    *total, weights = parameters_of(dist)
    rest = weights.sum(-1, keepdims=True) - weights
    if not total:
        return pm.Beta.dist(weights, rest)
    trials = total[0][..., None].astype("int64")
    if kind(dist.owner.op) == "MultinomialRV":
        return pm.Binomial.dist(trials, weights)
    return pm.BetaBinomial.dist(n=trials, alpha=weights, beta=rest)
