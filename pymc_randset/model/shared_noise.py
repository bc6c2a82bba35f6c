"""Rewrite interval rows with correlated normal noise as independent rows, for row evidence.

A correlation matrix R is ``L @ L.T + own * I`` for any `own` below its least eigenvalue. So the
standardised noise is ``L @ w`` plus independent noise of that variance, where the *shared* part w
is standard normal. With w as one more precise variable, the rows are independent. A set is the
parameters that one draw of the whole noise allows, so it does not depend on how R was split.

Likelihood evidence must not use this. Its sets would be the level sets given w, which are narrower
than those of the readings' own likelihood. That likelihood is approximate, and `rough_likelihoods`
says when it is not good enough.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_randset.common import Array
from pymc_randset.distributions.censored import CorrelatedRV, GivenSharedRV
from pymc_randset.distributions.correlated import require_covariance
from pymc_randset.graph.batch import typical_values
from pymc_randset.graph.families import parameters_of
from pymc_randset.model.structure import Structure
from pymc_randset.numerics.arrays import chunks
from pymc_randset.numerics.rectangles import likely_error, rectangle_derivatives
from pymc_randset.sources.laws import NORMAL

#: The rows keep this share of a bound on the least eigenvalue, so that the rest has a factor.
_OWN = 0.95
#: That bound is a norm of the inverse, taken of its power 2 ** this. For 50 rows it is within 22%.
_SQUARINGS = 3
#: To see what a correlation depends on, typical values are changed by about this share.
_NUDGE = 0.05
#: A correlation counts as the same if it changes by less than this.
_SAME = 1e-6
#: Draws of the shared part start from its normal approximation, and take this many Gibbs sweeps.
_SWEEPS = 20
#: The likelihood's error is compared between this many draws, and may differ by this much.
_COMPARED = 100
_MOST_ERROR = 0.05


def _scaled(covariance: Variable) -> tuple[Variable, Variable]:
    """Return a covariance's deviations and correlations."""
    sd = pt.sqrt(pt.diagonal(covariance, 0, -2, -1))
    return sd, covariance / (sd[..., None] * sd[..., None, :])


def _split(correlation: Variable, size: int) -> tuple[Variable, Variable]:
    """Return L and the rows' own variance, as smooth functions of the correlation."""
    power = pt.linalg.inv(correlation)
    for _ in range(_SQUARINGS):
        power = power @ power
    own = _OWN * (power**2).sum((-2, -1)) ** (-1 / 2 ** (_SQUARINGS + 1))
    return pt.linalg.cholesky(correlation - own[..., None, None] * np.eye(size)), own[..., None]


class SharedNoise:
    """The correlated rows `rv` of a model that has the structure `written`."""

    def __init__(self, rv: Variable, written: Structure) -> None:
        self.rv, self._written, self.shape = rv, written, written.shape(rv)
        self._mean, covariance = parameters_of(rv.owner.inputs[0])
        self._sd, self._correlation = _scaled(covariance)
        with np.errstate(all="ignore"):
            first, by_sets, by_all = self._nudged()
        #: Whether the correlation varies over a set. It then cannot be split once for all of it.
        self.varies = not np.allclose(first, by_sets, 0, _SAME)
        #: The correlation if it is a constant, which spares a decomposition at every point.
        self._constant = first if np.allclose(first, by_all, 0, _SAME) else None

    @classmethod
    def all_in(cls, written: Structure) -> list["SharedNoise"]:
        """Return those correlated rows that depend on a random set, and that can be split."""
        terms = [rv for rv in written.observed if isinstance(rv.owner.op, CorrelatedRV)]
        found = [cls(rv, written) for rv in terms if written.set_valued_parents(rv)]
        return [own for own in found if not own.varies]

    def _nudged(self) -> Array:
        """Return the correlation at a usual point, with the sets moved, and with all moved."""
        written, rng = self._written, np.random.default_rng(0)
        typical, values = typical_values(written.free, written.givens), []
        for rv in written.free:
            value = np.asarray(typical[rv], float)
            steps = _NUDGE * rng.uniform(1 / 2, 1, (3, *value.shape)) * np.where(value, -value, 1)
            steps[1] = steps[1 if rv in written.set_valued else 0]
            values.append(value + steps * rv.dtype.startswith("float"))
        (matrices,) = written.function([self._correlation])(*values)
        return np.broadcast_to(matrices, (3, *matrices.shape[1:]))

    def _parts(self) -> tuple[Variable, Variable]:
        correlation = self._correlation if self._constant is None else pt.constant(self._constant)
        return _split(correlation, self.shape[-1])

    def given(self, shared: Variable) -> Variable:
        """Return the same rows, as independent ones given the `shared` part of their noise."""
        whole, *rows = self.rv.owner.inputs
        factor, own = self._parts()
        mean = self._mean + self._sd * (factor @ shared[..., None])[..., 0]
        return GivenSharedRV.rv_op(whole, pm.Normal.dist(mean, self._sd * pt.sqrt(own)), *rows)

    def draws(self, written: Structure, values: Sequence[Array], rng: np.random.Generator) -> Array:
        """Draw the shared part, given the readings and each draw of the free variables."""
        ends = [(end - self._mean) / self._sd for end in self.rv.owner.inputs[-2:]]
        function = written.function([*ends, self._correlation, *self._parts()])
        size, parts = self.shape[-1], []
        for part in chunks(len(values[0]), size * int(np.prod(self.shape))):
            low, high, correlation, factor, own = function(*[value[part] for value in values])
            self._require_as_split(correlation)
            shape = (part.stop - part.start, *self.shape)
            low, high, own = (_flat(v, shape, 1) for v in (low, high, own))
            correlation, factor = (_flat(v, (*shape, size), 2) for v in (correlation, factor))
            parts.append(_shared(low, high, correlation, factor, own, rng).reshape(shape))
        return np.concatenate(parts)

    def _require_as_split(self, correlation: Array) -> None:
        try:
            require_covariance(correlation)
            if self._constant is not None and not np.allclose(
                correlation, self._constant, 0, _SAME
            ):
                raise ValueError("the correlation changes in steps, which rows cannot follow.")
        except ValueError as error:
            raise ValueError(
                f"'{self.rv.name}': in some draws {error} Or pass evidence='likelihood'."
            ) from None


def rough_likelihoods(structure: Structure, values: Sequence[Array]) -> dict[str, str]:
    """Return a fault if correlated rows that were not rewritten have too rough a likelihood.

    Only ratios of it matter, so its likely error is compared between draws of the free variables.
    """
    some = [own[:: -(-len(own) // _COMPARED)] for own in values]
    for rv in structure.observed:
        if not isinstance(rv.owner.op, CorrelatedRV):
            continue
        mean, covariance = parameters_of(rv.owner.inputs[0])
        graphs = [covariance, *[end - mean for end in rv.owner.inputs[-2:]]]
        matrices, *ends = structure.function(graphs)(*some)
        shape = (len(some[0]), *structure.shape(rv))
        inputs = _flat(matrices, (*shape, shape[-1]), 2), *[_flat(end, shape, 1) for end in ends]
        errors = np.reshape([*map(likely_error, *inputs)], (shape[0], -1)).sum(1)
        if (spread := np.nanmax(errors) - np.nanmin(errors)) > _MOST_ERROR:
            return {
                "correlation": f"The rows of '{rv.name}' are so wide and so strongly correlated "
                f"that ratios of their likelihood may be off by {spread:.0%} or more, and the "
                "bounds may be too narrow. Keep one of each group of rows that say nearly the "
                "same, or use row evidence with set-valued parameters, which is exact."
            }
    return {}


def _flat(values: Array, shape: tuple[int, ...], core: int) -> Array:
    """Broadcast a batch to `shape`, and merge all its axes but the last `core` into one."""
    padded = values.reshape(len(values), *[1] * (len(shape) - values.ndim), *values.shape[1:])
    return np.broadcast_to(padded, shape).reshape(-1, *shape[-core:]).copy()


def _shared(
    low: Array, high: Array, correlation: Array, factor: Array, own: Array, rng: np.random.Generator
) -> Array:
    """Draw w given that the standardised noise lies between some ends, by Gibbs sampling."""

    def normal(root: Array) -> Array:
        return (root @ rng.standard_normal((*low.shape, 1)))[..., 0]

    transposed, identity, sd = factor.swapaxes(1, 2), np.eye(low.shape[1]), np.sqrt(own)
    derivatives = rectangle_derivatives(np.zeros(low.shape), correlation, low, high)
    shared = (transposed @ derivatives[:, 0, :, None])[..., 0]
    shared += normal(np.linalg.cholesky(identity - transposed @ derivatives[:, 1:] @ factor))
    covariance = np.linalg.inv(identity + transposed @ factor / own[..., None])
    root, gain = np.linalg.cholesky(covariance), covariance @ transposed / own[..., None]
    is_exact = low == high
    for _ in range(_SWEEPS):
        centre = (factor @ shared[..., None])[..., 0]
        ends = (low - centre) / sd, (high + is_exact - centre) / sd
        noise = np.where(is_exact, low, centre + sd * NORMAL.draw_given_meets(*ends, rng)[0])
        shared = (gain @ noise[..., None])[..., 0] + normal(root)
    return shared
