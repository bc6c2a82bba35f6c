"""Check round sets against members found another way."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_randset.common import TINY, Array
from pymc_randset.execution.traits import Traits
from pymc_randset.geometry.level_sets import boundary
from pymc_randset.geometry.level_sets.ellipsoids import outline
from pymc_randset.samplers.likelihood.profile import (
    FocalDraws,
    LevelDraws,
    Pieces,
    ProfileLikelihood,
)
from pymc_randset.samplers.shortfall import Shortfalls

#: Each set is climbed again from this many points of each kind: the cloud's, their mirror images,
#: and any of its box.
_STARTS = (10, 4, 10)
#: It is measured along the axes and this many slanted lines. Up to this dimension the last is
#: searched on without slopes, down to steps of this size; beyond it that would gain nothing.
_LINES = 2
_FEW_DIMENSIONS = 6
_COARSE = 0.02
#: A peak is a stray if it lies this share of the width outside the set, or this many logs above it.
_STRAY = 0.005
_HIGHER = 0.02
#: As many sets are audited as this many terms times squared dimensions allow, within these limits.
_BUDGET = 2**20
_AUDITED = (12, 64)


@dataclass
class Audit(Shortfalls):
    #: (sets, lines): by how much the shells reach beyond the members.
    slacks: Array
    #: By how many logs each set missed its top.
    missed: Array

    @property
    def slack(self) -> float:
        return float((self.slacks.mean(0) / np.maximum(self.widths.mean(0), TINY)).max())


def audited_count(profile: ProfileLikelihood, traits: Traits) -> int:
    """Return how many sets to search again. Sets that differ in their levels alone need few."""
    cost = profile.likelihood.size * profile.problem.d**2
    affordable = 0 if traits.expensive or profile.is_fixed else _BUDGET // cost
    return int(np.clip(affordable, *_AUDITED))


class _Found(NamedTuple):
    """Some sets as they are reported, and as climbs from many more starts find them."""

    own: Pieces
    other: Pieces
    #: For each set, the top that was reported.
    top: Array


def _twice(profile: ProfileLikelihood, sets: LevelDraws, rng: np.random.Generator) -> _Found:
    draws, again = sets.focal.copy(), sets.focal.copy()
    own = profile.pieces(draws, sets.depth)
    maxima = profile.maximise(again, warm=False, starts=_starts(profile, again, rng))
    other = profile.pieces_above(maxima, draws.log_likelihood - sets.depth)
    return _Found(own, other, draws.log_likelihood)


def missed_maxima(profile: ProfileLikelihood, sets: LevelDraws, rng: np.random.Generator) -> Array:
    """Return the peaks that the sets' own climbs miss, the highest first."""
    (reported, own), (level_sets, owner), top = _twice(profile, sets, rng)
    x, ends = level_sets.maxima.x, boundary.along_axes(reported).x
    lower, upper = ends.min(1), ends.max(1)
    allowance = _STRAY * (upper - lower)
    inside = (x[:, None] >= lower - allowance) & (x[:, None] <= upper + allowance)
    known = (inside.all(-1) & (owner[:, None] == own)).any(1)
    higher = level_sets.maxima.value - top[owner]
    at = np.flatnonzero(~known | (higher > _HIGHER))
    return x[at[np.argsort(-higher[at], kind="stable")]]


def audit(profile: ProfileLikelihood, sets: LevelDraws, rng: np.random.Generator) -> Audit:
    problem, d, count = profile.problem, profile.problem.d, len(sets)
    (first, own), (level_sets, owner), top = _twice(profile, sets, rng)
    regions = outline(first, np.empty((len(own), 0))).regions
    lines = problem.gaussian.directions(rng.standard_normal((_LINES * (d > 1), d))) / problem.scale
    lines = np.vstack([np.eye(d), lines])
    fan = np.vstack([lines, -lines])

    def least(x: Array, owner: Array) -> Array:
        """Return (sets, 2, lines): how far down each line the sets reach, and how far up."""
        found = np.full((count, len(fan)), np.inf)
        np.minimum.at(found, owner, (x * fan).sum(-1))
        return found.reshape(count, 2, -1)

    every = np.arange(len(regions))
    reported = least(regions.lowest(every, fan * regions.unit(every)[:, None]), own)
    x = boundary.lowest(level_sets, np.broadcast_to(fan, (len(owner), *fan.shape))).x
    for k in (len(lines) - 1, len(fan) - 1) if 1 < d <= _FEW_DIMENSIONS else ():
        x[:, k] = boundary.polished(level_sets, np.tile(fan[k], (len(x), 1)), x[:, k], _COARSE).x
    beyond = np.nan_to_num(reported - least(x, owner), neginf=0)
    highest = top.copy()
    np.maximum.at(highest, owner, level_sets.maxima.value)
    shortfalls, slacks = (np.maximum(v, 0).sum(1) for v in (beyond, -beyond))
    return Audit(-reported.sum(1), shortfalls, slacks, highest - top)


def _starts(profile: ProfileLikelihood, draws: FocalDraws, rng: np.random.Generator) -> Array:
    d, count, pilot = profile.problem.d, len(draws), profile.pilot
    plain, mirrored, scattered = _STARTS
    x = pilot[rng.integers(len(pilot), size=(count, plain + mirrored)), :d]
    x[:, plain:] *= rng.choice([-1, 1], (count, mirrored, d))
    lower, upper = (ends[:, None] for ends in profile.problem.box(draws.thresholds))
    return np.hstack([x, lower + rng.random((count, scattered, d)) * (upper - lower)])
