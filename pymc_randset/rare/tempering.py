"""Lead a population to a rare event, and weigh it: sequential Monte Carlo (Del Moral et al. 2006).

The law is first flattened, which needs no hint of where the event lies, so it crosses gaps and
finds every way to fail. If the event is still rare, levels of the margin lead on to it: subset
simulation (Au and Beck 2001). Then the law is restored, within the event and without.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize, special, stats

from pymc_randset.common import TINY, Array
from pymc_randset.rare.margin import BELIEF, PLAUSIBILITY, Bar
from pymc_randset.rare.swarm import Crew, Swarm, effective_families
from pymc_randset.samplers.tempered.base import DEPTH, State, Tilt

#: An event is no longer rare once it holds this share of the particles. Each level keeps as many.
_COMMON = 0.1
#: That share is tried on this many particles. Half as many hits as it asks for will do at the end.
_TRIED = 250
#: Flattening multiplies the power by at least this: below a half, the weights of a normal law
#: have no variance. At the second number the law is all but level. It takes at most so many stages.
_LEAST_RATIO = 0.65
_FLATTEST = 0.025
_FLATTENINGS = 24
#: It gains nothing more once most particles lie within this many logs of the floor.
_NEAR_FLOOR = 15.0
#: The flattest population settles this many times over: it lags behind a law with a heavy tail.
_SETTLING = 3
#: A normal law's heights have a variance of half its dimension. Beyond this one, flattening gets
#: nowhere and only adds noise.
_MOST_DIMENSIONS = 40
#: The weights of a stage keep at least this share of the effective size. Those that flatten have no
#: upper bound, so they keep the second.
_EVEN = 0.5
_EVEN_FLATTENING = 0.75
#: One stride of the power changes the weights of a set's corners by this many logs against each
#: other, where their heights differ by this quantile.
_STRIDE = 0.7
_LARGE_CHANGE = 0.95
#: The most levels, each of which is ten times rarer than the last.
_LEVELS = 20
#: The belief has no run of its own if it is at least this share of the plausibility.
_ALONGSIDE = 0.25
#: By the rule of three, an event that would be hit this often is missed once in twenty runs.
MISSED = 3


@dataclass(frozen=True)
class Estimate:
    #: What each particle of the first population contributes through its descendants. They are
    #: all but independent, so their scatter gives the error (Chan and Lai 2013).
    shares: Array
    #: An upper limit at 95%, for an event that no particle reached.
    limit: float
    #: Particles that lie in the event, and whether some stage had not settled.
    hits: State
    drifting: bool

    @property
    def value(self) -> float:
        return float(self.shares.mean())

    @property
    def relative_error(self) -> float:
        return _relative_error(self.shares) if self.value else 0.0

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(
            np.append(self.shares, other.shares),
            min(self.limit, other.limit),
            max(self.hits, other.hits, key=len),
            self.drifting or other.drifting,
        )


def _relative_error(shares: Array) -> float:
    return float((shares / shares.mean()).std(ddof=1) / np.sqrt(len(shares)))


def run(crew: Crew, size: int, with_belief: bool) -> dict[int, Estimate]:
    """Return estimates of the plausibility, and perhaps the belief, from `size` particles."""
    walk = crew.walk
    crew.purpose = "Starting"
    start = Swarm(walk.start(size, crew.rng), np.arange(size), Tilt())
    start = crew.moved(start, walk.burn_in) if walk.burn_in else start
    flat = start = replace(start, tilt=Tilt(1.0, np.median(start.state.height) - DEPTH))
    is_worth_flattening = stats.iqr(start.state.height, scale="normal") ** 2 < _MOST_DIMENSIONS / 2

    def reach(end: int) -> Callable[[int], Estimate]:
        """Go on to the event for one bound; return what then estimates that, or a rarer one."""
        nonlocal flat
        crew.purpose = f"Seeking the {'plausibility' if end else 'belief'}"
        flat = _flattened(crew, flat, Bar(end)) if is_worth_flattening else flat
        last = whole = start
        if within := _confined(crew, flat, end):
            last, whole = _restored(crew, within), _restored(crew, flat)
        drifting = any(swarm.drifting for swarm in (start, flat, last, whole))
        return partial(_estimate, crew, last, whole, drifting=drifting)

    estimate = reach(PLAUSIBILITY)
    found = {end: estimate(end) for end in [PLAUSIBILITY, BELIEF][: 1 + with_belief]}
    if with_belief and (seen := found[BELIEF]).value < _ALONGSIDE * found[PLAUSIBILITY].value:
        own = reach(BELIEF)(BELIEF)
        if own.value or not seen.value:
            found[BELIEF] = replace(own, limit=min(own.limit, seen.limit))
    return found


def _estimate(crew: Crew, swarm: Swarm, whole: Swarm, end: int, drifting: bool) -> Estimate:
    """Weigh the event in a population that is confined to no less, against one that is free.

    Both were restored from one flat population, so the weights that flattened it cancel. That
    matters: they have no upper bound, and under a heavy tail their mean is usually far too low.
    """
    size, is_within = len(swarm), swarm.bar == Bar(end)
    hits = np.ones(size, bool) if is_within else crew.passes(Bar(end), swarm.state)
    ours, theirs = (crew.walk.log_weights(s.state, crew.rng) + s.log_mass for s in (swarm, whole))
    scale = special.logsumexp(theirs) - np.log(size)
    weights = np.exp(ours - scale)
    # The error of that divisor enters to first order.
    excess = np.bincount(whole.family, np.exp(theirs - scale), size) - 1
    level, shares = (np.bincount(swarm.family, weights * own, size) for own in (1, hits))
    level, shares = (own - own.mean() * excess for own in (level, shares))
    unseen = min(MISSED / effective_families(swarm.family), 1)
    limit = level.mean() * (1 + 2 * _relative_error(level)) * unseen
    return Estimate(shares, float(min(limit, 1)), swarm.state[hits], drifting)


def _flattened(crew: Crew, swarm: Swarm, bar: Bar) -> Swarm:
    """Flatten the law until the event is common, or else return it where that was least rare."""
    best = first = swarm
    most = 0.0
    for stage in range(_FLATTENINGS + 1):
        some = crew.rng.permutation(len(swarm))[:_TRIED]
        share = crew.passes(bar, swarm.state[some]).mean()
        # A narrow event near the middle only grows rarer.
        best, most = swarm if 2 * share >= most else best, max(most, share)
        is_level = np.median(swarm.state.height) < swarm.tilt.floor + _NEAR_FLOOR
        if share >= _COMMON or is_level or swarm.tilt.power < _FLATTEST or stage == _FLATTENINGS:
            break
        swarm = crew.moved(_tempered(crew, swarm, _LEAST_RATIO * swarm.tilt.power))
    return best if best is first else crew.moved(best, _SETTLING)


def _tempered(crew: Crew, swarm: Swarm, goal: float) -> Swarm:
    """Change the power toward `goal`, as far as the weights stay even enough, and resample.

    A large set has corners of very different heights, and a flat law shows only the lowest. The
    weights cannot see the others coming, so the power changes by strides with a turn between.
    """
    log_weights, even = np.zeros(len(swarm)), _EVEN if goal > swarm.tilt.power else _EVEN_FLATTENING

    def weights_at(power: float) -> Array:
        heights = swarm.state.height
        return log_weights + swarm.tilt._replace(power=power)(heights) - swarm.tilt(heights)

    def excess(power: float) -> float:
        return 1 / (special.softmax(weights_at(power)) ** 2).sum() - even * len(swarm)

    is_even = True
    while is_even and (now := swarm.tilt.power) != goal:
        swarm, changes = crew.turned(swarm)
        stride = _STRIDE / max(np.quantile(np.abs(changes), _LARGE_CHANGE), TINY)
        power = float(np.clip(goal, now - stride, now + stride))
        if not (is_even := excess(power) > 0):
            power = optimize.brentq(excess, now, power)
        log_weights = weights_at(power)
        swarm = replace(swarm, tilt=swarm.tilt._replace(power=power))
    return swarm.reweighed(log_weights, crew.rng)


def _confined(crew: Crew, swarm: Swarm, end: int) -> Swarm | None:
    """Confine the law to the event, or to the last level on the way; None if there is no way."""
    thresholds: list[float] = []
    while len(thresholds) < _LEVELS and not _is_hopeless(thresholds):
        bar = Bar(end)
        passed = crew.passes(bar, swarm.state)
        if passed.mean() < _COMMON / 2:
            if (level := _next_level(crew.scores(end, swarm.state))) is None:
                break
            bar = Bar(end, 0.0 if crew.margin.is_test else min(level, 0.0))
            if not (passed := crew.passes(bar, swarm.state) if bar.level else passed).any():
                break
        swarm = crew.moved(swarm.reweighed(np.where(passed, 0.0, -np.inf), crew.rng, bar=bar))
        # What lies wholly below the floor is out of reach, and its level is limit enough.
        if not bar.level or swarm.state.height.max() < swarm.tilt.floor:
            break
        thresholds.append(bar.level)
    return swarm if swarm.bar else None


def _next_level(scores: Array) -> float | None:
    """Return a level that about a tenth of the scores pass, between ties; None if all are tied."""
    # Searches that end on one plateau differ in their last digits.
    values, counts = np.unique(-scores.astype(np.float32), return_counts=True)
    if len(values) == 1:
        return None
    shares = np.cumsum(counts) / len(scores)
    last = int(np.searchsorted(shares, _COMMON))
    last -= int(last > 0 and shares[last] > 1 / 2)
    above, below = -values[last : last + 2].astype(float)
    return (above + below) / 2 if np.isfinite(below) and above < 0 else above


def _is_hopeless(thresholds: list[float]) -> bool:
    """Whether the levels slow down, and would not reach 0 even at twice their last pace."""
    if len(thresholds) < 3:
        return False
    before, last = np.diff(thresholds[-3:])
    return bool(last <= before and thresholds[-1] + 2 * last * (_LEVELS - len(thresholds)) < 0)


def _restored(crew: Crew, swarm: Swarm) -> Swarm:
    """Raise the power back to 1. The result is `drifting` if any stage on the way was."""
    drifting = swarm.drifting
    while swarm.tilt.power < 1:
        swarm = _tempered(crew, swarm, 1.0)
        swarm = crew.moved(swarm) if swarm.tilt.power < 1 else swarm
        drifting |= swarm.drifting
    return replace(swarm, drifting=drifting)
