"""The question that a rare event puts to a model's simulators.

`of_margin` refines the emulators. This module gives it a pool of points to survey, and for the
last check the members by which sets reach the event. It also checks the emulators of a fit there.
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import xarray as xr
from pytensor.graph.basic import Apply

from pymc_randset.common import Array
from pymc_randset.numerics.halton import halton_points, in_box
from pymc_randset.particles.tempering import Particles
from pymc_randset.rare.margin import BELIEF
from pymc_randset.rare.of_margin import PER_SPREAD, SPREADS, OfMargin, Pool
from pymc_randset.rare.problem import RareEventProblem, Setting
from pymc_randset.refinement.calls import Calls
from pymc_randset.refinement.errors import TOLERANCE, SetErrors, SetMeasure
from pymc_randset.refinement.region import Region
from pymc_randset.refinement.search import checked
from pymc_randset.refinement.verdict import Verdict
from pymc_randset.samplers.tempered.base import DEPTH
from pymc_randset.simulators.operation import calls_in, calls_of

#: The pool also has points along each axis, at these numbers of deviations from the centre.
_ALONG_AXES = np.geomspace(2, 40, 48)
#: The last check chooses among this many sets for each bound.
_SETS = 400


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


def of_rare_event(
    setting: Setting,
    estimate: Callable[[Mapping[str, Array]], Outcome],
    rtol: float,
    rng: np.random.Generator,
) -> OfMargin[Outcome]:
    """Return the `Question` of a rare event. `estimate` takes the emulators."""

    def answer(
        emulators: Mapping[str, Array], rng: np.random.Generator
    ) -> tuple[Outcome, list[Array]]:
        outcome = estimate(emulators)
        return outcome, [setting.points(z) for z in deciding_members(outcome, rng).values()]

    z, log_densities = _pool(setting, rng)
    pool = Pool(setting.points(z), log_densities, np.zeros(len(z), int))
    return OfMargin(setting.structure, [setting.function], pool, answer, rtol)


def _pool(setting: Setting, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return points from the usual ones out to the deepest, and their log-densities over the usual.

    The usual points come first.
    """
    problem, pilot = setting.problem, setting.pilot
    centre, parts = np.median(pilot, axis=0), []
    for spread in SPREADS:
        z = pilot[rng.integers(len(pilot), size=PER_SPREAD)]
        if spread > 1:
            z = centre + spread * (z - centre)
            # Rare focal sets may lie anywhere within the priors.
            anywhere = z[:: len(SPREADS), : problem.d]
            shares, chances = rng.random(anywhere.shape), halton_points(len(anywhere), 1)
            anywhere[:] = in_box(problem.bulk[0], problem.bulk[1], shares, chances)
        parts.append(z)
    # In many dimensions random points are never far out along one axis alone.
    steps = np.outer([-1, 1], _ALONG_AXES).reshape(-1, 1, 1) * np.diag(pilot.std(0))
    parts.append(centre + steps.reshape(-1, len(centre)))
    parts = [problem.nearest_allowed(problem.within_hull(z), rng) for z in parts]
    with setting.fit.forgiving() if setting.fit else nullcontext():
        log_densities = problem.log_capacity(z := np.concatenate(parts))
    log_densities -= np.median(log_densities[:PER_SPREAD])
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
    return checked(calls.each, region, f"for the readings, {OfMargin.where}", remedy, entropy)
