"""Refine the emulators of a rare event, by runs where the sign of its margin is least sure.

This follows Echard, Gayton and Lemaire (2011), AK-MCS, with two changes for sets and for very small
probabilities. The survey is a fixed pool of points, spread far beyond the usual ones, and serves to
find every way to fail. A point's margin may be wrong by a share of its distance from 0, and by more
if the point is much less plausible than the event. The last check is then made on the sets that
reach the event, at the members that decide whether they do. There the margin may be wrong only by
as much as would move a small share of those sets out of the event.
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from pytensor.graph.basic import Apply

from pymc_randset.common import TINY, Array
from pymc_randset.model.structure import flatten
from pymc_randset.particles.tempering import Particles
from pymc_randset.rare.margin import BELIEF, variables_of
from pymc_randset.rare.problem import RareEventProblem, Setting
from pymc_randset.refinement.calls import Call, Calls
from pymc_randset.refinement.errors import TOLERANCE, SetErrors, SetMeasure
from pymc_randset.refinement.region import Region
from pymc_randset.refinement.search import checked
from pymc_randset.refinement.verdict import Verdict
from pymc_randset.samplers.tempered.base import DEPTH
from pymc_randset.simulators.operation import calls_in, calls_of
from pymc_randset.stats.user_function import AtTable

#: The pool has this many points at each of these multiples of the usual distance from the centre.
_PER_SPREAD = 1500
_SPREADS = (1.0, 1.5, 2.0, 3.0, 4.5, 7.0)
#: It also has points along each axis, at these numbers of deviations from the centre.
_ALONG_AXES = np.geomspace(2, 40, 48)
#: The first runs reach this many logs below the usual density: five deviations of a normal.
_FIRST_DEPTH = 12.0
#: A point matters in full down to this many logs below the event's most plausible one.
_AS_PLAUSIBLE = 2.0
#: A margin may be wrong by this share of its distance from 0, which leaves its sign sure.
_SHARE_OF_MARGIN = 0.4
#: In the pool, it may always be wrong by this share of its usual size.
_LEAST_ERROR = 0.015
#: At the last check, its error may move this share of `rtol` of the sets out of the event.
_MOVED = 0.25
#: The core is where at most this many times the least error is allowed, and has at least so many
#: points.
_CORE = 3.0
_LEAST_CORE = 20
#: A survey keeps this many points of the pool, those with the least allowed error.
_KEPT = 3000
#: The last check chooses among this many sets for each bound.
_SETS = 400
_WHERE = "where the event is decided"


class Outcome(NamedTuple):
    """A rare event, estimated with some emulators."""

    problem: RareEventProblem
    #: For each bound, particles that count toward it.
    hits: dict[int, Particles]
    answer: xr.DataArray
    faults: list[str]


def deciding_members(outcome: Outcome, rng: np.random.Generator) -> dict[int, Array]:
    """Return for each bound that was reached the members by which some sets count toward it."""
    sets, margin, found = outcome.problem.sets, outcome.problem.margin, {}
    for end, hits in outcome.hits.items():
        if len(hits):
            z, owner = margin.members(sets, hits[rng.permutation(len(hits))[:_SETS]], signs=False)
            values = margin.at(sets.problem, z) * (1 if end == BELIEF else -1)
            order = np.lexsort([values, owner])
            found[end] = z[order[np.diff(owner[order], prepend=-1) > 0]]
    return found


class OfRareEvent:
    """The `Question` of a rare event, and the `Measure` of errors in its margin.

    `estimate` takes the emulators and returns the outcome.
    """

    where = _WHERE

    def __init__(
        self,
        setting: Setting,
        estimate: Callable[[Mapping[str, Array]], Outcome],
        rtol: float,
        rng: np.random.Generator,
    ) -> None:
        self.units = ["in the margin's own units"]
        self._setting, self._estimate, self._rtol = setting, estimate, rtol
        graphs, labels = variables_of(setting.function, setting.structure)
        self.calls = Calls(setting.structure, calls_in(graphs.values()))
        self._event, self._is_tried = AtTable(setting.function, graphs, labels, True), False
        self._variables = self.calls.function([*graphs.values()])
        self._given = {c.key: self.calls.function([*graphs.values()], c) for c in self.calls.each}
        z, self._log_densities = _pool(setting, rng)
        self._pool = setting.points(z)
        self.starts = self.span = self._pool[self._log_densities > -_FIRST_DEPTH]

    def _margins(self, variables: list[Array]) -> Array:
        table = flatten(variables, len(variables[0]))
        if not self._is_tried:
            typical = table[:_LEAST_CORE]
            if not self._event.gave_margin(typical, self._event.first(typical)):
                raise ValueError(
                    "`event` returns True and False, which cannot show where a simulator's runs "
                    "are needed. Return a margin that is at least 0 where the event holds, such as "
                    "`stress - limit`. The runs so far are kept."
                )
            self._is_tried = True
        return self._event(table)

    def errors(self, call: Call, points: Array, emulated: Array, others: Array) -> Array:
        first, second = (
            self._margins(self._given[call.key](points, y)) for y in (emulated, others)
        )
        # An undefined margin counts toward the plausibility, so it differs from any other.
        differs = np.where(np.isnan(first) == np.isnan(second), 0.0, np.inf)
        return np.where(np.isnan(first - second), differs, np.abs(first - second))[:, None]

    def survey(self, rng: np.random.Generator) -> Region:
        margins = self._margins(self._variables(self._pool))
        least = _LEAST_ERROR * np.nanmedian(np.abs(margins[:_PER_SPREAD]))
        level = self._log_densities[margins >= 0].max(initial=-DEPTH) - _AS_PLAUSIBLE
        rarer = np.exp(np.maximum(level - self._log_densities, 0))
        allowed = np.fmax(least * rarer, _SHARE_OF_MARGIN * np.abs(margins)).clip(TINY)
        kept = np.argsort(allowed, kind="stable")[:_KEPT]
        # The rest of the pool is sampled, since a poor emulator may be wrong by any amount.
        kept = np.union1d(kept, rng.permutation(len(allowed))[: _KEPT // 2])
        edge = max(_CORE * least, np.sort(allowed)[:_LEAST_CORE].max())
        # Any point that is as plausible as the event could hide another way to fail. And a solver
        # may well fail just where the structure does.
        is_at_stake = self._log_densities >= level
        kept = np.union1d(kept, np.flatnonzero(is_at_stake))
        region = Region(self._pool[kept], allowed[kept], allowed[kept] <= edge, self)
        return replace(region, at_stake=self._pool[is_at_stake], is_to_span=is_at_stake[kept])

    def answer(self, rng: np.random.Generator) -> tuple[Outcome, Region]:
        outcome, survey = self._estimate(self.calls.emulators), self.survey(rng)
        if not (members := deciding_members(outcome, rng)):
            return outcome, replace(survey, is_extreme=survey.is_core)
        points = [self._setting.points(z) for z in members.values()]
        allowed, is_near = [], []
        for own in points:
            margins = np.abs(np.nan_to_num(self._margins(self._variables(own)), nan=np.inf))
            least = max(np.quantile(margins, _MOVED * self._rtol, method="higher"), TINY)
            allowed.append(np.maximum(least, _SHARE_OF_MARGIN * margins))
            is_near.append(allowed[-1] == least)
        everywhere = np.ones(sum(map(len, points)), bool)
        region = Region(np.vstack(points), np.hstack(allowed), everywhere, self, np.hstack(is_near))
        return outcome, replace(region, at_stake=survey.at_stake)


def _pool(setting: Setting, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return points from the usual ones out to the deepest, and their log-densities over the usual.

    The usual points come first.
    """
    problem, pilot = setting.problem, setting.pilot
    centre, parts = np.median(pilot, axis=0), []
    for spread in _SPREADS:
        z = pilot[rng.integers(len(pilot), size=_PER_SPREAD)]
        if spread > 1:
            z = centre + spread * (z - centre)
            # Rare focal sets may lie anywhere within the priors.
            anywhere = z[:: len(_SPREADS), : problem.d]
            anywhere[:] = rng.uniform(problem.bulk[0], problem.bulk[1], anywhere.shape)
        parts.append(z)
    # In many dimensions random points are never far out along one axis alone.
    steps = np.outer([-1, 1], _ALONG_AXES).reshape(-1, 1, 1) * np.diag(pilot.std(0))
    parts.append(centre + steps.reshape(-1, len(centre)))
    parts = [problem.nearest_allowed(problem.within_hull(z), rng) for z in parts]
    with setting.fit.forgiving() if setting.fit else nullcontext():
        log_densities = problem.log_capacity(z := np.concatenate(parts))
    log_densities -= np.median(log_densities[:_PER_SPREAD])
    return z[log_densities > -DEPTH], log_densities[log_densities > -DEPTH]


def calls_of_evidence(setting: Setting) -> list[Apply]:
    """Return the calls of simulators that the readings of a fit depend on."""
    if not (setting.fit and calls_of((structure := setting.fit.structure).model)):
        return []
    return calls_in(structure.observed + structure.model.potentials)


def of_evidence(setting: Setting, outcome: Outcome, entropy: int) -> Verdict | None:
    """Check the emulators of a fit where its rare event lies, which may be far from its sets."""
    if not (setting.fit and (nodes := calls_of_evidence(setting))):
        return None
    structure = setting.fit.structure
    terms = structure.observed + structure.model.potentials
    if not (members := deciding_members(outcome, np.random.default_rng(entropy))):
        return None
    calls, points = Calls(structure, nodes), setting.points(np.vstack([*members.values()]))
    calls.emulators |= {key: structure.data[key] for key in calls.emulators}
    everywhere = np.ones(len(points), bool)
    measure = SetMeasure(SetErrors(calls, terms, []), points, None)
    # Only the readings matter here, and outside a core only they are judged.
    region = Region(points, 2 * TOLERANCE * everywhere, ~everywhere, measure, everywhere)
    remedy = (
        "This is the emulator of the fit, which weighs the event by the readings. Call "
        "rs.calibrate again with another seed, which uses the runs that were made here."
    )
    return checked(calls.each, region, f"for the readings, {_WHERE}", remedy, entropy)
