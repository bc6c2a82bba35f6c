"""The log-plausibility of a reading under noise that is a random set.

This is the log-likelihood that ``pm.sample`` sees for such a reading: the log of the chance that
the prediction plus the noise set meets the reading's interval.

Bounded noise forbids most parameter values outright, and ``pm.sample`` could not even start. So a
prediction beyond the noise's reach gets a steep but finite quadratic penalty, which leads the
chains to the allowed region. The pilot draws may thus stray a little outside that region. The
answer does not, because the set samplers apply the true limits.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from pymc_randset.common import Array
from pymc_randset.distributions.spline import log_meets
from pymc_randset.graph.precision import double_precision
from pymc_randset.sets.base import RandomSet
from pymc_randset.sets.continuous import ContinuousSet, curves_of
from pymc_randset.sets.mass import MassFunction, focal_of
from pymc_randset.sources.curve import END, Curve

#: The penalty's standard deviation, as a share of the noise's spread.
_SOFTNESS = 0.02
#: The probit at which the penalty starts in an unbounded tail. Only such a tail is tabulated beyond
#: it, which is how `_reach` tells the two kinds apart.
_ENDLESS = 900.0
#: The probit at which it starts in a bounded tail. What lies beyond has a chance of 3e-7, and a
#: logp too steep for NUTS.
_EDGE = 5.0
#: Stands in for an open end, whose gradient would be NaN.
_FAR = np.float64(1e100)


@double_precision()
def log_plausibility(noise: RandomSet, mu: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Return the log-chance that ``mu + noise`` meets ``[lower, upper]``."""
    # The noise must meet [low, high]. The inner switches keep infinities out of the gradient.
    low = pt.switch(pt.isinf(lower), -_FAR, pt.switch(pt.isinf(lower), 0.0, lower) - mu)
    high = pt.switch(pt.isinf(upper), _FAR, pt.switch(pt.isinf(upper), 0.0, upper) - mu)
    if isinstance(noise, ContinuousSet):
        reachable, excess = _continuous(noise, low, high)
    elif isinstance(noise, MassFunction):
        reachable, excess = _finite(noise, low, high)
    else:
        raise NotImplementedError(
            f"A {type(noise).__name__} cannot be a noise, because pm.sample has no likelihood for "
            "it. Derive it from ContinuousSet or MassFunction, or add its case to "
            "pymc_randset.distributions.noise.log_plausibility."
        )
    spread = np.ptp(noise.quantile_bounds([0.05, 0.95]))
    # Noise with no spread takes its scale from the narrowest reading.
    scale = spread or pt.clip(pt.min(upper - lower), 1e-9, 1.0)
    return reachable - (excess / (_SOFTNESS * scale)) ** 2 / 2


def _continuous(noise: ContinuousSet, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log-chance that the noise meets ``[low, high]``, and the distance out of reach.

    An interval that the noise cannot reach gets the chance of the nearest one that it can.
    """
    starts, ends = curves_of(noise)
    least, greatest = _reach(starts, -1), _reach(ends, 1)
    near_low, near_high = pt.minimum(low, greatest), pt.maximum(high, least)
    excess = (low - near_low) + (near_high - high)
    return log_meets(curves_of(noise), near_low, near_high), excess


def _reach(curve: Curve, sign: int) -> Array:
    """Return where the penalty starts: far out in an unbounded tail, or just inside an edge.

    `sign` is -1 for the lower tail and 1 for the upper.
    """
    depths = sign * curve.t
    endless = ((depths > _ENDLESS) & (depths < END)).any()
    return curve.quantile(np.array(sign * (_ENDLESS if endless else _EDGE)))


def _finite(noise: MassFunction, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Return the same for a mass function, from the focal sets nearest to ``[low, high]``."""
    focal = focal_of(noise)
    starts, ends = focal.parts[:, 0].T
    distance = pt.maximum(pt.maximum(starts - high[..., None], low[..., None] - ends), 0.0)
    excess = distance.min(-1)
    nearest = distance <= excess[..., None]
    if len(starts) > focal.count:
        # A union counts once, however many of its parts are nearest. A running count over the parts
        # shows which focal sets have any.
        seen = pt.cumsum(
            pt.concatenate([pt.zeros_like(distance[..., :1]), nearest], axis=low.type.ndim), axis=-1
        )
        nearest = seen[..., np.append(focal.starts[1:], len(starts))] > seen[..., focal.starts]
    return pt.log((nearest * noise.masses).sum(-1)), excess
