"""Refine the emulators behind an event, by runs where the sign of its margin is least sure.

This follows Echard, Gayton and Lemaire (2011), AK-MCS, with two changes for sets and for very small
probabilities. The survey is a fixed pool of points, spread far beyond the usual ones, and serves to
find every way to fail. A point's margin may be wrong by a share of its distance from 0, and by more
if the point is much less plausible than the event. The last check is then made at typical points of
the event itself. There the margin may be wrong only by as much as would move a small share of those
points out of the event.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pymc_randset.common import TINY, Array
from pymc_randset.model.structure import Structure, flatten
from pymc_randset.rare.margin import variables_of
from pymc_randset.refinement.calls import Call, Calls
from pymc_randset.refinement.region import Region
from pymc_randset.samplers.tempered.base import DEPTH
from pymc_randset.simulators.operation import calls_in
from pymc_randset.stats.user_function import AtTable, Function

#: A pool has this many points at each of these multiples of the usual distance from the centre.
PER_SPREAD = 1500
SPREADS = (1.0, 1.5, 2.0, 3.0, 4.5, 7.0)
#: The first runs reach this many logs below the usual density: five deviations of a normal.
_FIRST_DEPTH = 12.0
#: A point matters in full down to this many logs below the event's most plausible one.
_AS_PLAUSIBLE = 2.0
#: A margin may be wrong by this share of its distance from 0, which leaves its sign sure.
_SHARE_OF_MARGIN = 0.4
#: In the pool, it may always be wrong by this share of its usual size.
_LEAST_ERROR = 0.015
#: At the last check, its error may move this share of `rtol` of the points out of the event.
_MOVED = 0.25
#: The core is where at most this many times the least error is allowed, and has at least so many
#: points.
_CORE = 3.0
_LEAST_CORE = 20
#: A survey keeps this many points of the pool, those with the least allowed error.
_KEPT = 3000

Result = TypeVar("Result")


class Pool(NamedTuple):
    """The points to survey. The first `PER_SPREAD` are the usual ones."""

    points: Array
    #: The log-density of each, over that of a usual one.
    log_densities: Array
    #: The points of one group belong to one probability, such as that at given parameters.
    groups: Array


class OfMargin(Generic[Result]):
    """The `Question` of an event, and the `Measure` of errors in its margin.

    There may be several `functions` of the same variables, as for the years of a curve. Each point
    then has one more column, which says whose margin counts there. `answer` takes the emulators. It
    returns the result, and for each probability in it some typical points of the event.
    """

    where = "where the event is decided"
    is_strict = True

    def __init__(
        self,
        structure: Structure,
        functions: Sequence[Function],
        pool: Pool,
        answer: Callable[[Mapping[str, Array], np.random.Generator], tuple[Result, list[Array]]],
        rtol: float,
    ) -> None:
        self.units = ["in the margin's own units"]
        self._answer, self._rtol = answer, rtol
        graphs, labels = variables_of(functions[0], structure)
        self.calls = Calls(structure, calls_in(graphs.values()))
        self._events = [AtTable(function, graphs, labels, True) for function in functions]
        self._is_tried = False
        self._variables = self.calls.function([*graphs.values()])
        self._given = {c.key: self.calls.function([*graphs.values()], c) for c in self.calls.each}
        self._pool, self._log_densities, self._groups = pool
        self.starts = self._pool[self._log_densities > -_FIRST_DEPTH]
        self.spans = [self.starts, self._pool]

    def _margins(self, points: Array, variables: list[Array] | None = None) -> Array:
        """Return the margins at some points, given the `variables` there if those are special."""
        table = flatten(variables or self._variables(points), len(points))
        for event in () if self._is_tried else self._events:
            typical = table[:_LEAST_CORE]
            if not event.gave_margin(typical, event.first(typical)):
                raise ValueError(
                    "`event` returns True and False, which cannot show where a simulator's runs "
                    "are needed. Return a margin that is at least 0 where the event holds, such as "
                    "`stress - limit`. The runs so far are kept."
                )
        self._is_tried = True
        whose = points[:, -1] * (len(self._events) > 1)
        margins = np.empty(len(points))
        for number in np.unique(whose):
            margins[whose == number] = self._events[int(number)](table[whose == number])
        return margins

    def errors(self, call: Call, points: Array, emulated: Array, others: Array) -> Array:
        first, second = (
            self._margins(points, self._given[call.key](points, y)) for y in (emulated, others)
        )
        # An undefined margin counts as part of the event, so it differs from any other.
        differs = np.where(np.isnan(first) == np.isnan(second), 0.0, np.inf)
        return np.where(np.isnan(first - second), differs, np.abs(first - second))[:, None]

    def survey(self, rng: np.random.Generator) -> Region:
        margins = self._margins(self._pool)
        least = _LEAST_ERROR * np.nanmedian(np.abs(margins[:PER_SPREAD]))
        # For each group, the log-density of the most plausible point that lies in the event.
        levels = np.full(self._groups.max() + 1, -DEPTH)
        np.maximum.at(levels, self._groups[margins >= 0], self._log_densities[margins >= 0])
        level = levels[self._groups] - _AS_PLAUSIBLE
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

    def answer(self, rng: np.random.Generator) -> tuple[Result, Region]:
        (result, points), survey = self._answer(self.calls.emulators, rng), self.survey(rng)
        if not points:
            return result, replace(survey, is_extreme=survey.is_core)
        allowed, is_near = [], []
        for own in points:
            margins = np.abs(np.nan_to_num(self._margins(own), nan=np.inf))
            least = max(np.quantile(margins, _MOVED * self._rtol, method="higher"), TINY)
            allowed.append(np.maximum(least, _SHARE_OF_MARGIN * margins))
            is_near.append(allowed[-1] == least)
        everywhere = np.ones(sum(map(len, points)), bool)
        region = Region(np.vstack(points), np.hstack(allowed), everywhere, self, np.hstack(is_near))
        return result, replace(region, at_stake=survey.at_stake)
