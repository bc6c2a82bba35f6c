"""Lead a population of drawn sets to a rare event, and weigh it there.

Ordinary draws never reach a rare event. We therefore temper their distribution, which spreads them
out, until a tenth of them do. That needs no hint of where the event lies, so it crosses gaps and
finds every way to fail. If the event is still rare, as in many dimensions, rising thresholds of the
margin lead on to it, which is subset simulation (Au and Beck 2001). Then the power is raised back
to 1, once within the event and once without it.

Every stage keeps account of its weights (Del Moral, Doucet and Jasra 2006), so the ratio of those
two populations' total weights estimates the probability. Its error comes from how unevenly the
descendants of the first particles share that weight (Chan and Lai 2013).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice

import numpy as np
from scipy import special, stats

from pymc_randset.common import Array
from pymc_randset.particles.tempering import Particles, Tempering, tempering_stages
from pymc_randset.rare.margin import BELIEF, PLAUSIBILITY, Event
from pymc_randset.rare.population import PopulationSampler, SetPopulation, effective_ancestors
from pymc_randset.samplers.tempered.base import DEPTH

#: An event is no longer rare once it holds this share of the particles. Each threshold of subset
#: simulation keeps as many, and for the event itself half as many will do.
_COMMON = 0.1
#: That share is measured on this many particles.
_TRIED = 250
#: A stage multiplies the power by at least this. Below a half, the weights of a normal law have no
#: variance.
_LEAST_RATIO = 0.65
#: At this power the distribution is all but uniform, and there are at most so many stages to it.
_LEAST_POWER = 0.025
_MOST_STAGES = 24
#: A lower power gains nothing once most particles lie within this many logs of the floor.
_NEAR_FLOOR = 15.0
#: The widest population settles this many times over, since it lags behind a heavy tail.
_SETTLING = 3
#: Beyond this many dimensions, tempering gets nowhere and only adds noise. They are counted by the
#: variance of the log-density, which for a normal law is half its dimension.
_MOST_DIMENSIONS = 40
#: The weights of a stage keep this share of the effective size while the power rises. While it
#: falls they have no upper bound, and must keep more.
_EVEN_RISING = 0.5
_EVEN_FALLING = 0.75
#: The most thresholds, each of which is ten times rarer than the last.
_MOST_THRESHOLDS = 20
#: The belief has no run of its own if it is at least this share of the plausibility.
_ALONGSIDE = 0.25
#: By the rule of three, an event that would be hit this often is missed once in twenty runs.
MISSED = 3


@dataclass(frozen=True)
class Estimate:
    """The belief or the plausibility. Adding two pools their runs."""

    #: What each particle of the first population contributes through its descendants. These are
    #: all but independent, so their scatter gives the error.
    shares: Array
    #: An upper limit at 95%, for an event that no particle reached.
    limit: float
    #: Particles that lie in the event.
    hits: Particles
    #: Whether some stage had not settled.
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


def run(sampler: PopulationSampler, size: int, with_belief: bool) -> dict[int, Estimate]:
    """Return estimates of the plausibility, and perhaps the belief, from `size` particles."""
    sampler.stage = "Starting"
    start = SetPopulation(sampler.sets.start(size, sampler.rng), np.arange(size))
    start = sampler.moved(start, sampler.sets.burn_in) if sampler.sets.burn_in else start
    log_density = start.particles.log_density
    wide = start = replace(start, tempering=Tempering(floor=np.median(log_density) - DEPTH))
    is_worth_tempering = stats.iqr(log_density, scale="normal") ** 2 < _MOST_DIMENSIONS / 2

    def reach(end: int) -> Callable[[int], Estimate]:
        """Go on to the event for one bound; return what then estimates that, or a rarer one."""
        nonlocal wide
        sampler.stage = f"Seeking the {'plausibility' if end else 'belief'}"
        wide = _widened(sampler, wide, Event(end)) if is_worth_tempering else wide
        within = whole = start
        if confined := _confined(sampler, wide, end):
            within, whole = _restored(sampler, confined), _restored(sampler, wide)
        drifting = any(own.drifting for own in (start, wide, within, whole))
        return partial(_estimate, sampler, within, whole, drifting=drifting)

    # A set that lies wholly in the event also meets it, so the run for the plausibility shows the
    # belief too, unless that is far rarer.
    estimate = reach(PLAUSIBILITY)
    found = {end: estimate(end) for end in [PLAUSIBILITY, BELIEF][: 1 + with_belief]}
    if with_belief and (seen := found[BELIEF]).value < _ALONGSIDE * found[PLAUSIBILITY].value:
        own = reach(BELIEF)(BELIEF)
        if own.value or not seen.value:
            found[BELIEF] = replace(own, limit=min(own.limit, seen.limit))
    return found


def _stages(
    sampler: PopulationSampler, population: SetPopulation, goal: float
) -> Iterator[SetPopulation]:
    even = _EVEN_RISING if goal > population.tempering.power else _EVEN_FALLING
    return tempering_stages(
        population, goal, sampler.moved, sampler.rng, even, _LEAST_RATIO, sampler.refreshed
    )


def _widened(sampler: PopulationSampler, first: SetPopulation, event: Event) -> SetPopulation:
    """Lower the power until the event is common, or else return where it was least rare."""
    best, greatest_share = first, 0.0
    for population in chain([first], islice(_stages(sampler, first, 0.0), _MOST_STAGES)):
        particles, tempering = population.particles, population.tempering
        some = sampler.rng.permutation(len(population))[:_TRIED]
        share = sampler.in_event(event, particles[some]).mean()
        # A narrow event near the middle only grows rarer as the population spreads.
        if 2 * share >= greatest_share:
            best = population
        greatest_share = max(greatest_share, share)
        is_at_floor = np.median(particles.log_density) < tempering.floor + _NEAR_FLOOR
        if share >= _COMMON or is_at_floor or tempering.power < _LEAST_POWER:
            break
    return best if best is first else sampler.moved(best, _SETTLING)


def _confined(
    sampler: PopulationSampler, population: SetPopulation, end: int
) -> SetPopulation | None:
    """Confine a population to the event by subset simulation, or as near to it as that gets.

    It returns None if the margin gives no lead at all.
    """
    thresholds: list[float] = []
    while len(thresholds) < _MOST_THRESHOLDS and not _is_hopeless(thresholds):
        event, particles = Event(end), population.particles
        inside = sampler.in_event(event, particles)
        if inside.mean() < _COMMON / 2:
            if (threshold := _next_threshold(sampler.scores(end, particles))) is None:
                break
            event = Event(end, 0.0 if sampler.margin.is_boolean else min(threshold, 0.0))
            inside = sampler.in_event(event, particles) if event.threshold else inside
            if not inside.any():
                break
        population = population.resampled(np.where(inside, 0.0, -np.inf), sampler.rng)
        population = sampler.moved(replace(population, event=event))
        # What lies wholly below the floor is out of reach, and its threshold is limit enough.
        is_below_floor = population.particles.log_density.max() < population.tempering.floor
        if not event.threshold or is_below_floor:
            break
        thresholds.append(event.threshold)
    return population if population.event else None


def _next_threshold(scores: Array) -> float | None:
    """Return a threshold that about a tenth of the scores pass, between ties; None if all tie."""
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
    """Whether the thresholds slow down, and would not reach 0 even at twice their last pace."""
    if len(thresholds) < 3:
        return False
    before, last = np.diff(thresholds[-3:])
    left = _MOST_THRESHOLDS - len(thresholds)
    return bool(last <= before and thresholds[-1] + 2 * last * left < 0)


def _restored(sampler: PopulationSampler, population: SetPopulation) -> SetPopulation:
    """Raise the power back to 1. The result is `drifting` if any stage on the way was."""
    last, drifting = population, population.drifting
    for last in _stages(sampler, population, 1.0):
        drifting |= last.drifting
    return replace(last, drifting=drifting)


def _estimate(
    sampler: PopulationSampler,
    within: SetPopulation,
    whole: SetPopulation,
    end: int,
    drifting: bool,
) -> Estimate:
    """Weigh the event in a population that is confined to no less, against one that is free.

    Both were restored from one wide population, so the weights that widened it cancel. That
    matters: they have no upper bound, and under a heavy tail their mean is usually far too low.
    """
    size, event = len(within), Event(end)
    hits = (
        np.ones(size, bool) if within.event == event else sampler.in_event(event, within.particles)
    )
    ours, theirs = (
        sampler.sets.log_weights(own.particles, sampler.rng) + own.log_mass
        for own in (within, whole)
    )
    scale = special.logsumexp(theirs) - np.log(size)
    weights = np.exp(ours - scale)
    # The error of that divisor enters each ancestor's share to first order (the delta method).
    excess = np.bincount(whole.ancestors, np.exp(theirs - scale), size) - 1
    reached, shares = (np.bincount(within.ancestors, weights * own, size) for own in (1, hits))
    reached, shares = (own - own.mean() * excess for own in (reached, shares))
    # If nothing hit, the event is at most a small share of what the population did reach.
    unseen = min(MISSED / effective_ancestors(within.ancestors), 1)
    limit = reached.mean() * (1 + 2 * _relative_error(reached)) * unseen
    return Estimate(shares, float(min(limit, 1)), within.particles[hits], drifting)


def _relative_error(shares: Array) -> float:
    return float((shares / shares.mean()).std(ddof=1) / np.sqrt(len(shares)))
