"""Check round sets against members found another way, and that the likelihood has a top."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_randset.arrays import Batch
from pymc_randset.common import TINY, Array
from pymc_randset.geometry.rounds import contour
from pymc_randset.geometry.rounds.climb import finish
from pymc_randset.geometry.rounds.contour import Contours
from pymc_randset.geometry.rounds.shells import outline
from pymc_randset.samplers.likelihood.summits import Landscape, Particles, Summits

#: Each set is climbed again from this many points of each kind: the cloud's, their mirror images,
#: and any of its box.
_STARTS = (10, 4, 10)
#: It is measured along the axes and this many slanted lines. Up to this dimension those searches
#: go on without slopes, and shrink their steps this slowly; beyond it that would gain nothing.
_LINES = 2
_FEW_DIMENSIONS = 6
_PATIENT = 0.75
#: A peak is a stray if it lies this share of the width outside the set, or this many logs above it.
_STRAY = 0.005
_HIGHER = 0.02
#: A needle loses this many logs between each two of these shares of the way to a cloud point.
#: A smooth peak loses a hundredth as much between the first two as between the last, and a step
#: loses only once. To be seen, it is climbed down to steps of this many deviations.
_NEEDLE = 0.05
_SHARES = np.array([1e-6, 1e-4, 1e-2])
_FINEST = 1e-9


@dataclass
class Audit(Batch):
    #: (sets, directions): the widths, and by how much members lie beyond the shells and within.
    widths: Array
    shortfalls: Array
    slacks: Array
    #: Peaks that the sets' own climbs missed, and for each set by how many logs it missed its top.
    strays: Array
    missed: Array

    @property
    def shortfall(self) -> float:
        """The share of the mean width that was missed, along the worst line."""
        missed = self.shortfalls.mean(0)
        return float((missed / np.maximum(self.widths.mean(0) + missed, TINY)).max())

    @property
    def slack(self) -> float:
        return float((self.slacks.mean(0) / np.maximum(self.widths.mean(0), TINY)).max())


class Pieces(NamedTuple):
    contours: Contours
    owner: Array


def pieces_of(landscape: Landscape, summits: Summits, level: Array) -> Pieces:
    """Return one piece for each peak that reaches its set's level. They may overlap."""
    kept = summits.hills.height > level[summits.owner]
    hills, owner = summits.hills[kept], summits.owner[kept]
    hills.precision = landscape.surface.curvatures(hills)
    return Pieces(Contours(landscape.surface, hills, level[owner]), owner)


def audit(
    landscape: Landscape, particles: Particles, depth: Array, rng: np.random.Generator
) -> Audit:
    problem, d, count = landscape.problem, landscape.problem.d, len(particles)
    particles, again = particles.copy(), particles.copy()
    summits = landscape.summits(particles, warm=True)
    level = particles.height - depth
    own = pieces_of(landscape, summits, level)
    regions = outline(own.contours, np.empty((len(own.owner), 0))).regions
    starts = _starts(landscape, again, rng)
    other = pieces_of(landscape, landscape.summits(again, warm=False, starts=starts), level)

    lines = problem.frame.directions(rng.standard_normal((_LINES * (d > 1), d))) / problem.scale
    fan = np.vstack([np.eye(d), -np.eye(d), lines, -lines])
    opposite = np.abs(fan[:, None] + fan).sum(-1).argmin(1)

    def least(x: Array, owner: Array) -> Array:
        found = np.full((count, len(fan)), np.inf)
        np.minimum.at(found, owner, (x * fan).sum(-1))
        return found

    every = np.arange(len(regions))
    reported = least(regions.lowest(every, fan * regions.unit(every)[:, None]), own.owner)
    widths = -reported - reported[:, opposite]
    members = _members(other.contours, fan)
    beyond = reported - least(members, other.owner)

    peaks, owner = other.contours.peaks, other.owner
    allowance = _STRAY * widths[own.owner, :d]
    inside = (peaks.x[:, None] >= regions.lower - allowance) & (
        peaks.x[:, None] <= regions.upper + allowance
    )
    known = (inside.all(-1) & (owner[:, None] == own.owner)).any(1)
    higher = peaks.height - particles.height[owner]
    strays = np.flatnonzero(~known | (higher > _HIGHER))
    strays = peaks.x[strays[np.argsort(-higher[strays], kind="stable")]]
    both = [np.maximum(v, 0) + np.maximum(v, 0)[:, opposite] for v in (beyond, -beyond)]
    return Audit(widths, *both, strays, np.maximum(again.height - particles.height, 0))


def _starts(landscape: Landscape, particles: Particles, rng: np.random.Generator) -> Array:
    d, count, cloud = landscape.problem.d, len(particles), landscape.cloud
    plain, mirrored, scattered = _STARTS
    x = cloud[rng.integers(len(cloud), size=(count, plain + mirrored)), :d]
    x[:, plain:] *= rng.choice([-1, 1], (count, mirrored, d))
    lower, upper = (ends[:, None] for ends in landscape.problem.box(particles.levels))
    return np.hstack([x, lower + rng.random((count, scattered, d)) * (upper - lower)])


def _members(contours: Contours, fan: Array) -> Array:
    count, d = contours.peaks.x.shape
    x = contour.lowest(contours, np.broadcast_to(fan, (count, *fan.shape))).x
    for k in range(2 * d, len(fan)) if d <= _FEW_DIMENSIONS else ():
        x[:, k] = contour.polished(contours, np.tile(fan[k], (count, 1)), x[:, k], _PATIENT).x
    return x


def needle(landscape: Landscape, particles: Particles) -> Array | None:
    """Return a point beside which the likelihood grows without bound, if a climb leads to one.

    The particles stand at their cloud points.
    """
    surface, start = landscape.surface, particles.z[:, : landscape.problem.d].copy()
    hills, owner, _ = landscape.summits(particles.copy(), warm=False)
    finish(surface, hills, _FINEST)
    way = surface.within(hills, start[owner]) - hills.x
    heights = surface.at(hills.held, hills.x[:, None] + _SHARES[:, None] * way[:, None])
    found = np.flatnonzero((np.diff(heights) < -_NEEDLE).all(1) & np.isfinite(heights).all(1))
    return np.append(hills.x[found[0]], hills.held[found[0]]) if len(found) else None
