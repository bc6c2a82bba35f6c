"""Estimate the failure probability at one point of the held variables.

The estimate is by importance sampling about the design points. If the weights are less even than a
flat limit state would give, the proposal is fitted to them and tried again. A *thorough* estimate
first runs subset simulation, whose particles may show a way to fail that the design points miss,
and shape the proposal too. It also tries corners, where a redundant system fails. Where no proposal
gives even weights, subset simulation gives the answer.

If failure is the likelier outcome, the chance of survival is estimated instead. So the reliability
index is accurate on both sides of 0.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_randset.common import TINY, Array
from pymc_randset.failure.conditions import Bands, under_rare_conditions
from pymc_randset.failure.design_points import Margin, corners, design_points, scatter, searched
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
#: The normals that are fitted to one run take at least this share of the proposal.
_LEAST_SHARE = 0.15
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
    #: A point of each way to fail that the graph shows, however unlikely that is here.
    leads: Array
    #: The share of the failure probability at which the margin is undefined.
    undefined: float = 0.0
    #: Whether subset simulation was tried, and found no slope that led it to the event.
    is_blind: bool = False
    #: Whether a part that matters may lie under a rare condition, where the estimate is rough.
    is_banded: bool = False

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
    plain, wide = rng.standard_normal((_PLAIN, limit.size)), scatter(limit.blocks, rng)
    u = np.vstack([plain, wide])
    fails = ~(limit.at(x, u) < 0)
    sign = -1 if fails[:_PLAIN].mean() > 1 / 2 else 1
    margin, step = partial(_signed, partial(limit.at, x), sign), relative_step(limit.traits.noisy)

    # Find where the rarer outcome lies: way by way, and from the scatter, particles and corners.
    none, inside = u[:0], u[fails == (sign > 0)]
    leads, runs = _ways(limit, x, rng) if sign > 0 else (none, [])
    points = design_points(margin, inside, step, leads)
    if not len(points) and limit.is_decided(x, wide):
        return Estimate(sign * BEYOND, 0.0, none, none, leads)
    banded, has_more = Bands([])
    if sign > 0 and limit.of_conditions:
        banded, has_more = under_rare_conditions(margin, partial(limit.conditions, x), u, rng)
    explored = None
    if thorough or not len(points):
        explored = subset_simulation(margin, limit.size, _EXPLORERS, rng)
        if len(explored.points):
            points = design_points(margin, np.vstack([inside, explored.points]), step, leads)
            runs.append(explored)
        far = corners(limit.size)
        points = design_points(margin, far[margin(far) >= 0], step, points)
    points, runs = np.vstack([points, *map(_nearest, banded)]), runs + banded

    # Estimate its chance, by subset simulation if importance sampling cannot be trusted.
    chance = _by_importance(margin, points, runs, error, rng) if len(points) else None
    in_bands = np.logaddexp.reduce([-np.inf, *[run.log_chance for run in banded]])
    is_banded = bool(chance and in_bands > chance.log_chance + np.log(error))
    if not (chance and _is_trusted(chance, runs, error)):
        explored = explored or subset_simulation(margin, limit.size, _EXPLORERS, rng)
        # Subset simulation on the margin alone would not find the bands again.
        if len(explored.points) and not is_banded:
            chance = _better(chance, _by_subsets(margin, limit.size, error, rng))
        # Both may have missed a way to fail that was found by itself. Its rough chance then stands.
        if chance and _is_contradicted(chance, runs):
            likeliest = max(runs, key=lambda run: run.log_chance)
            chance = _Chance(likeliest.log_chance, 1.0, likeliest.points[:_TYPICAL])
    is_blind = bool(explored and not len(explored.points) and explored.log_chance > np.log(FLOOR))
    if not (chance and len(chance.typical)):
        assert explored
        beta = -sign * special.ndtri_exp(explored.log_chance)
        return Estimate(beta, 0.0, none, none, leads, is_blind=is_blind, is_banded=has_more)
    beta = -special.ndtri_exp(min(chance.log_chance, np.log1p(-FLOOR)))
    undefined = np.isnan(limit.at(x, chance.typical if sign > 0 else plain)).mean()
    in_index = chance.relative_error / hazard(max(beta, 0))
    found = sign * beta, float(in_index), points, chance.typical, leads, undefined
    return Estimate(*found, is_blind, is_banded or has_more)


def _signed(margin: Margin, sign: int, u: Array) -> Array:
    """Return a finite margin of failure, or with a `sign` of -1 one of survival."""
    values = np.nan_to_num(margin(u), nan=UNDEFINED, posinf=UNDEFINED, neginf=-UNDEFINED)
    return values if sign > 0 else -values - TINY


def _ways(limit: LimitState, x: Array, rng: np.random.Generator) -> tuple[Array, list[Subset]]:
    """Return a point of each way to fail, and the particles of those that have no smooth one.

    Such a way is most often a redundant system, whose design point is a corner.
    """
    points, runs = [np.empty((0, limit.size))], list[Subset]()
    for way in limit.ways:
        margin = partial(_signed, partial(limit.of_way, way, x), 1)
        found = searched(margin, np.zeros((1, limit.size)), relative_step(limit.traits.noisy))
        points.append(found.points)
        if found.has_converged:
            continue
        if len((run := subset_simulation(margin, limit.size, _EXPLORERS // 2, rng)).points):
            points.append(_nearest(run))
            runs.append(run)
    return np.vstack(points), runs


def _nearest(run: Subset) -> Array:
    return run.points[[(run.points**2).sum(1).argmin()]]


def _by_importance(
    margin: Margin, points: Array, runs: list[Subset], error: float, rng: np.random.Generator
) -> _Chance:
    """Estimate a chance by importance sampling, with a proposal that is fitted if need be."""
    needed = (1 + _VARIANCE_PER_INDEX * _DEEPEST) / error**2
    count = int(min(needed, _MOST_NUMBERS // points.shape[1]))
    first = mixture = Mixture.about(points)
    radius = np.linalg.norm(points[0])
    # Each run gets normals of its own, with a share that follows its chance.
    log_chances = np.array([run.log_chance for run in runs])
    shares = np.exp(log_chances - log_chances.max(initial=-np.inf))
    for run, share in zip(runs, shares, strict=True):
        if share > error**2:
            pool = run.points[::_THINNED]
            mixture = mixture.with_fitted(pool, np.zeros(len(pool)), rng, _LEAST_SHARE + share / 3)
    # What the runs have found stays in the proposal, unless there was only one.
    first = mixture if len(runs) > 1 else first
    sample = _Sample.of(margin, mixture, count, rng)
    flat = count / (1 + _VARIANCE_PER_INDEX * radius)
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


def _is_contradicted(chance: _Chance, runs: list[Subset]) -> bool:
    return any(run.log_chance > chance.log_chance + np.log(_CONFLICT) for run in runs)


def _is_trusted(chance: _Chance, runs: list[Subset], error: float) -> bool:
    """Whether importance sampling met its error, and subset simulation does not contradict it."""
    if _is_contradicted(chance, runs):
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
    """Choose between two estimates. Each errs low when it fails, so a clearly higher one wins."""
    if by_importance is None:
        return by_subsets
    excess = by_subsets.log_chance - by_importance.log_chance
    if excess < -2 * np.hypot(by_importance.relative_error, by_subsets.relative_error):
        return by_importance
    is_better = by_subsets.relative_error < by_importance.relative_error
    return by_subsets if is_better or excess > 2 * by_subsets.relative_error else by_importance
