"""Dempster's rule for random intervals, of which some are continuous.

Cutting the inputs into steps and rounding those outward would not do: it lets sets meet that did
not, and after normalising the result can be too narrow.

Instead, note that the intersection begins at x if one set begins there and all the others cover x.
The sets are independent, so the cdf of each end of the intersection is one integral over x, tails
and all. Its total is the agreement, one minus the conflict. We integrate by the midpoint rule, in
logs, and widen the two cdfs by an estimate of the error. They therefore err outward, though that is
not proved. The method is the package's own; ``docs/how-to/combining.md`` gives its accuracy.
"""

from collections.abc import Sequence

import numpy as np

from pymc_randset.common import Array, warn
from pymc_randset.sets.continuous import ContinuousSet
from pymc_randset.sets.mass import MassFunction
from pymc_randset.sets.steps import end_probits
from pymc_randset.sources.curve import Probit, log_normal_between, probit_from_tails

#: Below this log of the agreement, the tails that decide the result may have underflowed.
LEAST_AGREEMENT = -600.0
#: The most that the result's probit t may rise in one cell, in units of ``arcsinh(t)``.
_RISE = 0.002
#: The grid is refined at most this many times, and not beyond this many cells.
_ROUNDS, _MAX_CELLS = 8, 300_000
#: Stands for an infinite probit, so that it can be interpolated.
_FAR = 1000.0

#: The cdfs of a set's lower and upper end.
Ends = Sequence[Probit]


def overlap(sets: Sequence[ContinuousSet | MassFunction]) -> tuple[list[Probit], float, float]:
    """Return the cdfs of the intersection's two ends, the conflict, and the cdfs' error.

    Under total conflict the list of cdfs is empty.
    """
    ends = [
        [*map(_remembering, s._ends)] if isinstance(s, ContinuousSet) else end_probits(s)
        for s in sets
    ]
    x = np.unique(np.concatenate([_knots(s) for s in sets]))
    with np.errstate(all="ignore"):
        t, total = _integrate(ends, x)
        # Divide the cells over which either cdf of the result rises too much.
        for _ in range(_ROUNDS):
            rise = np.diff(np.arcsinh(np.clip(t, -12, 12))).max(0)
            finer = _divide(x, np.clip(np.nan_to_num(np.ceil(rise / _RISE)), 1, 32).astype(int))
            if len(finer) == len(x) or len(finer) > _MAX_CELLS:
                break
            x = finer
            t, total = _integrate(ends, x)
        if total.min() < LEAST_AGREEMENT:
            return [], 1.0, 0.0
        # Integrate once more on cells of half the size, to estimate the error.
        rough = _interpolate(x, t[0]), _interpolate(x, t[1])
        x = _divide(x, np.full(len(x) - 1, 2))
        t, total = _integrate(ends, x)
        # Halving the cells cuts the error by four, so the change is three times what is left.
        change = np.abs([end(x) for end in rough] - t) / (1 + t**2)
        margin = float(np.max(change, where=np.abs(t) < 5, initial=1e-9))
        widened = t + np.array([[margin], [-margin]]) * (1 + np.minimum(t**2, 100))
    # The margin, and the error under it, times the greatest of (1 + t²) × the normal density.
    error = 0.65 * margin
    if error > 1e-4:
        warn(
            f"The combination is accurate only to about {error:.1g} in probability, so its cdf "
            "bounds may be that much too wide. Check that the sets are not almost precise, or "
            "combine them after `to_mass_function`."
        )
    conflict = max(0.0, -float(np.expm1(total.mean())))
    return [_interpolate(x, np.maximum.accumulate(end)) for end in widened], conflict, error


def _remembering(probit: Probit) -> Probit:
    """Return a cdf that works out each value once, as most cells outlast a refinement."""
    known, values = np.array([np.inf]), np.array([np.inf])

    def remembered(x: Array) -> Array:
        nonlocal known, values
        new = np.unique(x[known[np.searchsorted(known, x)] != x])
        if len(new):
            places = np.searchsorted(known, new)
            known, values = np.insert(known, places, new), np.insert(values, places, probit(new))
        return values[np.searchsorted(known, x)]

    return remembered


def _knots(random_set: ContinuousSet | MassFunction) -> Array:
    """Return values between which the set's cdfs are smooth; a jump gets a cell one float wide."""
    if isinstance(random_set, MassFunction):
        jumps, smooth = random_set._focal.hulls.ravel(), []
    else:
        smooth = [curve.x for curve in random_set._curves]
        jumps = np.concatenate([x[[0, -1]] for x in smooth])
    return np.concatenate([*smooth, jumps, np.nextafter(jumps, -np.inf)])


def _divide(x: Array, pieces: Array) -> Array:
    """Return the knots `x` with each cell between them cut into its number of equal `pieces`."""
    cell = np.repeat(np.arange(len(pieces)), pieces)
    share = (np.arange(len(cell)) - (np.cumsum(pieces) - pieces)[cell]) / pieces[cell]
    return np.unique(np.append(x[cell] + share * np.diff(x)[cell], x[-1]))


def _integrate(sets: Sequence[Ends], x: Array) -> tuple[Array, Array]:
    """Return the probits (2, knots) of both ends' cdfs at `x`, and the log of the agreement.

    Each end's integral gives its own estimate of the agreement, so that has shape (2,).
    """
    middle = x[:-1] + np.diff(x) / 2
    jump = np.nextafter(x[:-1], np.inf) == x[1:]
    # The sets join one at a time. `masses` is the log-chance that each end of the intersection so
    # far is in the cell, and `through` that the intersection passes through it. At a jump several
    # sets may end together, which must count only once.
    masses, through = np.full((2, len(middle)), -np.inf), np.zeros((2, len(middle)))
    for lower_end, upper_end in sets:
        t = np.stack([lower_end(x), upper_end(x)])
        smooth = log_normal_between(upper_end(middle), lower_end(middle))
        covers = np.where(jump, log_normal_between(t[1, :-1], t[0, 1:]), smooth)
        goes_on = log_normal_between(t[1], t[0])
        stops = log_normal_between(t[:, :-1], t[:, 1:])
        # Either the end was here already and the new set covers it, or the new set makes it.
        masses = np.logaddexp(masses + covers, through + stops)
        through = through + np.where(jump, [goes_on[:-1], goes_on[1:]], smooth)
    nothing = np.full((2, 1), -np.inf)
    below = np.logaddexp.accumulate(np.hstack([nothing, masses]), axis=1)
    above = np.logaddexp.accumulate(np.hstack([nothing, masses[:, ::-1]]), axis=1)[:, ::-1]
    total = below[:, -1:]
    return probit_from_tails(below - total, above - total), total[:, 0]


def _interpolate(x: Array, t: Array) -> Probit:
    """Return the cdf that is straight between the knots `x` on the probit scale."""
    t = np.where(np.isinf(t), np.sign(t) * _FAR, np.clip(t, 1 - _FAR, _FAR - 1))

    def probit(at: Array) -> Array:
        cell = np.clip(np.searchsorted(x, at, side="right") - 1, 0, len(x) - 2)
        with np.errstate(all="ignore"):
            share = np.clip((at - x[cell]) / (x[cell + 1] - x[cell]), 0, 1)
        value = t[cell] + share * (t[cell + 1] - t[cell])
        return np.where(np.abs(value) >= _FAR - 1e-9, np.copysign(np.inf, value), value)

    return probit
