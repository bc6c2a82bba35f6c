"""Estimate the failure probability at one point of the held variables.

The estimate is by importance sampling about the design points. If the weights are less even than a
flat limit state would give, the proposal is fitted to them and tried again. A *thorough* estimate
first runs subset simulation, whose particles may show a way to fail that the design points miss,
and shape the proposal too. Where no proposal gives even weights, subset simulation gives the
answer.

If failure is the likelier outcome, the chance of survival is estimated instead. So the reliability
index is accurate on both sides of 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_randset.common import TINY, Array
from pymc_randset.failure.design_points import Margin, design_points, scatter
from pymc_randset.failure.limit_state import LimitState
from pymc_randset.failure.mixture import Mixture
from pymc_randset.failure.subset import FLOOR, Subset, subset_simulation
from pymc_randset.numerics.differences import relative_step
from pymc_randset.particles.weights import effective_size, resample
from pymc_randset.rare.margin import UNDEFINED

#: The reliability index of the `FLOOR`.
BEYOND = float(-special.ndtri(FLOOR))
#: This many plain draws decide whether failure is the likelier outcome.
_PLAIN = 256
#: About the design point of a flat limit state, the relative variance of one weight is this many
#: times the reliability index.
_VARIANCE_PER_INDEX = 1.25
#: A batch is large enough for a flat limit state with this index, but has at most so many numbers.
_DEEPEST = 7.0
_MOST_NUMBERS = 2**21
#: The proposal is fitted again while its effective size is under this share of a flat limit
#: state's, at most this often, and only while that improves it by this factor.
_EVEN_ENOUGH = 0.55
_MOST_FITS = 6
_GAIN = 1.3
#: Draws are added up to this many times those that a flat limit state would need.
_PERSISTENCE = 12
#: An estimate that is this costly may have this many times the error that was asked for.
_ROUGHER = 2.0
#: The particles of a run of subset simulation that explores, and of each of those that measure.
_EXPLORERS, _MEASURERS = 1000, 3000
#: Those that measure are at least and at most so many.
_RUNS = (6, 40)
#: Its particles have few ancestors, so only about one in this many says anything new.
_THINNED = 4
#: Importance sampling is not believed if an exploring run finds this many times more.
_CONFLICT = 10.0
#: An estimate keeps this many typical points of the event.
_TYPICAL = 200


@dataclass(frozen=True)
class Estimate:
    """The reliability index at one point."""

    beta: float
    #: Its standard error.
    error: float
    #: (points, scores): the design points, nearest first, and typical points of the rarer outcome.
    design_points: Array
    typical: Array
    #: The share of the failure probability at which the margin is undefined.
    undefined: float = 0.0
    #: Whether subset simulation was tried, and found no slope that led it to the event.
    is_blind: bool = False

    @property
    def is_limit(self) -> bool:
        """Whether the rarer outcome was found nowhere, so that `beta` may be any further from 0."""
        return not len(self.typical)


class _Sample(NamedTuple):
    """Those of some `draws` of a proposal that lie in the event."""

    draws: int
    u: Array
    log_weights: Array

    @classmethod
    def of(
        cls, margin: Margin, mixture: Mixture, count: int, rng: np.random.Generator
    ) -> "_Sample":
        u = mixture.draw(count, rng)
        u = u[margin(u) >= 0]
        return cls(count, u, mixture.log_weights(u))

    @property
    def size(self) -> float:
        return effective_size(self.log_weights) if len(self.u) else 0.0

    @property
    def log_chance(self) -> float:
        return float(np.logaddexp.reduce(self.log_weights) - np.log(self.draws))

    @property
    def relative_error(self) -> float:
        return float(np.sqrt(max(1 / self.size - 1 / self.draws, 0))) if self.size else np.inf


class _Chance(NamedTuple):
    """The chance of an event, with typical points of it."""

    log_chance: float
    relative_error: float
    typical: Array


def hazard(beta: Array | float) -> Array:
    """Return by how much the log of the rarer outcome's chance changes with the index."""
    return np.exp(stats.norm.logpdf(beta) - special.log_ndtr(-np.abs(beta)))


def estimate(
    limit: LimitState, x: Array, error: float, rng: np.random.Generator, thorough: bool = False
) -> Estimate:
    """Return the reliability index at `x`, with about this relative `error` in its probability."""
    plain, wide = rng.standard_normal((_PLAIN, limit.size)), scatter(limit.size, rng)
    u = np.vstack([plain, wide])
    fails = ~(limit.at(x, u) < 0)
    sign = -1 if fails[:_PLAIN].mean() > 1 / 2 else 1

    def margin(u: Array) -> Array:
        values = np.nan_to_num(limit.at(x, u), nan=UNDEFINED, posinf=UNDEFINED, neginf=-UNDEFINED)
        return values if sign > 0 else -values - TINY

    none, step = u[:0], relative_step(limit.traits.noisy)
    inside = u[fails == (sign > 0)]
    points = design_points(margin, inside, step)
    if not len(points) and limit.is_decided(x, wide):
        return Estimate(sign * BEYOND, 0.0, none, none)
    explored = None
    if thorough or not len(points):
        explored = subset_simulation(margin, limit.size, _EXPLORERS, rng)
        if len(explored.points):
            points = design_points(margin, np.vstack([inside, explored.points]), step)
    chance = _by_importance(margin, points, explored, error, rng) if len(points) else None
    if not (chance and _is_trusted(chance, explored, error)):
        explored = explored or subset_simulation(margin, limit.size, _EXPLORERS, rng)
        if len(explored.points):
            other = _by_subsets(margin, limit.size, error, rng)
            chance = _better(chance, other)
    is_blind = bool(explored and not len(explored.points) and explored.log_chance > np.log(FLOOR))
    if not (chance and len(chance.typical)):
        assert explored
        beta = -sign * special.ndtri_exp(explored.log_chance)
        return Estimate(beta, 0.0, none, none, is_blind=is_blind)
    beta = -special.ndtri_exp(min(chance.log_chance, np.log1p(-FLOOR)))
    undefined = np.isnan(limit.at(x, chance.typical if sign > 0 else plain)).mean()
    in_index = chance.relative_error / hazard(max(beta, 0))
    return Estimate(sign * beta, float(in_index), points, chance.typical, undefined, is_blind)


def _by_importance(
    margin: Margin, points: Array, explored: Subset | None, error: float, rng: np.random.Generator
) -> _Chance:
    """Estimate a chance by importance sampling, with a proposal that is fitted if need be."""
    needed = (1 + _VARIANCE_PER_INDEX * _DEEPEST) / error**2
    count = int(min(needed, _MOST_NUMBERS // points.shape[1]))
    first = mixture = Mixture.about(points)
    if explored and len(explored.points):
        pool = explored.points[::_THINNED]
        mixture = first.with_fitted(pool, np.zeros(len(pool)), rng)
    sample = _Sample.of(margin, mixture, count, rng)
    flat = count / (1 + _VARIANCE_PER_INDEX * np.linalg.norm(points[0]))
    for _ in range(_MOST_FITS):
        if sample.size >= _EVEN_ENOUGH * flat or len(sample.u) < 2:
            break
        fitted = first.with_fitted(sample.u, sample.log_weights, rng)
        before, mixture, sample = sample.size, fitted, _Sample.of(margin, fitted, count, rng)
        # A small effective size is itself too uncertain to show that the fits have ceased to help.
        if before > _TYPICAL and sample.size < _GAIN * before:
            break
    is_deep = len(sample.u) and sample.log_chance < np.log(FLOOR)
    while sample.relative_error > error and sample.draws < _PERSISTENCE * needed and not is_deep:
        more = _Sample.of(margin, mixture, count, rng)
        joined = [np.concatenate(pair) for pair in zip(sample[1:], more[1:], strict=True)]
        sample = _Sample(sample.draws + count, *joined)
    if not len(sample.u):
        return _Chance(-np.inf, np.inf, sample.u)
    kept = rng.permutation(resample(special.softmax(sample.log_weights), rng))[:_TYPICAL]
    return _Chance(sample.log_chance, sample.relative_error, sample.u[kept])


def _is_trusted(chance: _Chance, explored: Subset | None, error: float) -> bool:
    """Whether importance sampling met its error, and subset simulation does not contradict it."""
    least = explored.log_chance if explored and len(explored.points) else -np.inf
    if chance.log_chance < least - np.log(_CONFLICT):
        return False
    return chance.relative_error <= _ROUGHER * error or -np.inf < chance.log_chance < np.log(FLOOR)


def _by_subsets(margin: Margin, size: int, error: float, rng: np.random.Generator) -> _Chance:
    """Estimate a chance by the mean of independent runs of subset simulation."""
    runs = [subset_simulation(margin, size, _MEASURERS, rng) for _ in range(_RUNS[0])]
    while True:
        chances = np.exp([run.log_chance for run in runs])
        relative_error = stats.sem(chances) / chances.mean()
        if relative_error <= _ROUGHER * error or len(runs) >= _RUNS[1]:
            points = rng.permutation(np.vstack([run.points for run in runs]))[:_TYPICAL]
            return _Chance(np.log(chances.mean()), relative_error, points)
        runs += [subset_simulation(margin, size, _MEASURERS, rng) for _ in range(2)]


def _better(by_importance: _Chance | None, by_subsets: _Chance) -> _Chance:
    """Choose between two estimates. Uneven weights err low, and understate their own error."""
    if by_importance is None or by_importance.relative_error > by_subsets.relative_error:
        return by_subsets
    shortfall = by_subsets.log_chance - by_importance.log_chance
    return by_subsets if shortfall > 2 * by_subsets.relative_error else by_importance
