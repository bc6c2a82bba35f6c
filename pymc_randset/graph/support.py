"""Say which values a random variable can take: its support, and what its transform reaches.

The support serves to check readings and bounds against a distribution. A transform other than the
default one matters because PyMC samples only the values that it can produce, so it may restrict a
variable further than its distribution does.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable, equal_computations
from pytensor.tensor import TensorVariable as Tensor

from pymc_randset.common import Array
from pymc_randset.graph.batch import BatchFunction, depends_on, evaluate
from pymc_randset.graph.families import family_of, is_a, parameters_of
from pymc_randset.graph.named import plain_distribution
from pymc_randset.graph.operations import has_dims
from pymc_randset.graph.probability import MIXTURES, is_random, truncation
from pymc_randset.graph.rules import kind

#: A value survives a transform and its inverse if it comes back to within this share, which
#: allows for single precision.
_ROUNDING = 1e-4


def has_default_transform(rv: Tensor, transform: Transform | None) -> bool:
    """Whether the transform, if any, is the one that maps the distribution's whole support."""
    if has_dims(rv):
        # Its transforms are of other classes, with the same names.
        try:
            dist = plain_distribution(rv)
        except NotImplementedError:
            return transform is None
        return transform is None or transform.name == getattr(
            _default_transform(dist.owner.op, dist), "name", None
        )
    default = _default_transform(rv.owner.op, rv)
    if transform is None or default is None:
        return transform is None
    return equal_computations(*[[t.forward(rv, *rv.owner.inputs)] for t in (transform, default)])


def reaches(
    rv: Tensor,
    transform: Transform,
    values: Mapping[Variable, Array],
    givens: Mapping[Variable, Any] | None = None,
) -> Array:
    """Return whether a transform can produce each draw; `values` has those of `rv` and its parents.

    PyMC samples only such values, so a transform such as ``ordered`` is a constraint.
    """
    parents = [v for v in depends_on(rv.owner.inputs, values) if v is not rv]
    known = [values[v] for v in parents]
    # A value can be produced if it survives the trip to the unconstrained space and back.
    forward = transform.forward(rv, *rv.owner.inputs)
    free = forward.type()
    backward = transform.backward(free, *rv.owner.inputs)
    with np.errstate(all="ignore"):
        (there,) = BatchFunction([rv, *parents], [forward], givens)(values[rv], *known)
        (back,) = BatchFunction([free, *parents], [backward], givens)(there, *known)
    scale = np.abs(values[rv]).mean()
    same = np.isclose(back, values[rv], rtol=_ROUNDING, atol=_ROUNDING * scale)
    return same.reshape(len(same), -1).all(1)


def fixed_support(dist: Tensor) -> tuple[Array, Array]:
    """Return ends that no value passes for any random parameters; ±inf where none is known."""
    least, greatest = (pt.as_tensor(end).astype("float64") for end in _support(dist))
    return (
        np.array(-np.inf) if is_random(least) else evaluate([least])[0],
        np.array(np.inf) if is_random(greatest) else evaluate([greatest])[0],
    )


def has_atoms(dist: Tensor) -> bool:
    """Whether a continuous distribution may give weight to a single value, as a hurdle does."""
    return kind(dist.owner.op) in MIXTURES or is_a(dist, pm.Censored)


def has_density_on_edge(dist: Tensor) -> bool:
    """Whether an exact reading can lie on the support's edge: the density there is not 0 or inf."""
    if any(is_a(dist, key) for key in (pm.LogNormal, pm.InverseGamma, pm.Wald)):
        return False
    # How many of each family's leading parameters are shapes that govern an edge.
    shapes = {pm.Weibull: 1, pm.Gamma: 1, pm.Beta: 2, pm.Kumaraswamy: 2}
    count = next((count for key, count in shapes.items() if is_a(dist, key)), 0)
    # Near an edge these densities behave like x ** (shape - 1), so a shape must be fixed at 1.
    return not count or any(
        not is_random(shape) and (evaluate([shape])[0] == 1).any()
        for shape in parameters_of(dist)[:count]
    )


def _support(dist: Tensor) -> tuple[Any, Any]:
    """Return the least and the greatest value, as numbers or as graphs that may be random."""
    if family := family_of(dist):
        return family.support(*parameters_of(dist))[::2]
    if is_a(dist, pm.Truncated) or is_a(dist, pm.TruncatedNormal):
        base, least, greatest = truncation(dist)
        inner = fixed_support(base)
        return (
            inner[0] if is_random(least) else pt.maximum(inner[0], least),
            inner[1] if is_random(greatest) else pt.minimum(inner[1], greatest),
        )
    if is_a(dist, pm.Censored):
        inner, floor, ceiling = dist.owner.inputs
        return tuple(pt.clip(end, floor, ceiling) for end in fixed_support(inner))
    if kind(dist.owner.op) in MIXTURES:
        least, greatest = zip(*map(fixed_support, dist.owner.inputs[2:]), strict=True)
        return min(map(np.min, least)), max(map(np.max, greatest))
    if is_a(dist, pm.DiracDelta):
        return (parameters_of(dist)[0],) * 2
    if is_a(dist, pm.Categorical):
        return 0, (parameters_of(dist)[0].type.shape[-1] or np.inf) - 1
    if is_a(dist, pm.BetaBinomial) or is_a(dist, pm.HyperGeometric):
        return 0, parameters_of(dist)[0 if is_a(dist, pm.BetaBinomial) else -1]
    if is_a(dist, pm.Triangular):
        return tuple(parameters_of(dist)[::2])
    # For any other distribution, the default transform tells the support.
    by_transform = {transforms.log: (0, np.inf), transforms.logodds: (0, 1)}
    return by_transform.get(_default_transform(dist.owner.op, dist), (-np.inf, np.inf))
