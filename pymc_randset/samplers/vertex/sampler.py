"""Draw the true sets of row evidence, by rejection or by the vertex chains, and check them.

The chains are exact for convex sets (see `kernel`), but they see only one piece of a set that a
non-monotone model splits, and may never reach a separate mode. Either would make the bounds too
narrow. So every run is audited against members found another way, and compared with the pilot
draws. What fails becomes a fault of the result, and `samplers.plan` decides what to do about it.
"""

import json
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.outline import POINT
from pymc_randset.results.findings import Algorithm
from pymc_randset.results.storage import DrawnSets
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.modes import UNVISITED, Modes, around_modes, is_underweight
from pymc_randset.samplers.reporting.assemble import (
    ChainQuality,
    assemble,
    chain_quality,
    judge_chains,
    per_set,
)
from pymc_randset.samplers.reporting.report import Report
from pymc_randset.samplers.shortfall import MAX_SHORTFALL
from pymc_randset.samplers.vertex.audit import Audit, box_volumes
from pymc_randset.samplers.vertex.chains import TARGET_ESS, Chains, layout
from pymc_randset.samplers.vertex.conflict import conflict_attrs
from pymc_randset.samplers.vertex.coverage import MOST_MODES, misses_a_mode, starts_toward
from pymc_randset.samplers.vertex.kept import AuditedReport, Shared
from pymc_randset.samplers.vertex.kernel import initial_sets
from pymc_randset.samplers.vertex.rejection import Rejection
from pymc_randset.sources.problem import Problem

#: Chains are run again, thinned, until they reach their effective size and R-hat is below this.
_TARGET_R_HAT = 1.03
#: The R-hat of a shorter chain than this is noisy, and counts for less.
_LONG_ENOUGH = 100
#: Chains shorter than this say nothing about their mixing, and are not run again.
_TOO_SHORT = 8
#: There are at most this many runs, each thinned by this much more than seems needed.
_RUNS = 3
_SURPLUS = 1.5
#: Thinning stops where a run would take minutes: at this many sources times slides for a set.
_THINNING_BUDGET = 2**15
#: Whatever that budget says, the limit on thinning lies between these.
_MOST_THINNING = (4, 16)
#: A step solves one linear programme, and a set's outline over 2 d. So one step for each of this
#: many dimensions costs little, and saves outlining a first run that proves too short.
_DIMENSIONS_A_STEP = 12


@dataclass
class Outcome:
    drawn: DrawnSets
    #: Members that the audit found in pieces which were not reported.
    missed_members: Array


class _Run(NamedTuple):
    """The sets of one run, with their audit and how well they mixed."""

    report: Report
    audit: Audit
    #: Each set's bounds, over all its pieces.
    bounds: Array
    chains: int
    thin: int
    quality: ChainQuality

    @classmethod
    def of(cls, problem: Problem, chains: int, thin: int, reported: AuditedReport) -> "_Run":
        report, d = reported.report, problem.d
        bounds, first = per_set(report)
        quality = chain_quality(bounds[:, :d], report.z[first, d:], chains)
        return cls(report, Audit.join(reported.audits), bounds, chains, thin, quality)


def refusal(job: Job) -> str | None:
    """Return why this method cannot serve the model, if it cannot."""
    for readings in job.fit.readings:
        if readings.noise.law.has_unions:
            return (
                f"the noise of '{readings.name}' has focal sets with gaps, which split each set "
                "into too many pieces"
            )
    return pieces.why_too_many(job.fit.structure.priors(), job.variables.set_valued)


def by_rejection(job: Job, modes: Modes) -> Outcome | None:
    """Draw independent sets; None unless so many trials succeed that this beats the chains."""
    problem, pilot = job.fit.problem, job.fit.pilot
    shared = Shared(
        problem, job.variables.outputs, pilot, pilot[:0, : problem.d], modes.z[:MOST_MODES]
    )
    if job.fit.traits.expensive or not (rejection := Rejection.of(shared, job.rng("pilot"))):
        return None
    chains, length = layout(job.draws, problem.size)
    reported = rejection.run(job.block_map(shared), chains * length, job.seed("sets"))
    return _checked(job, _Run.of(problem, chains, 1, reported), Algorithm.REJECTION, shared, modes)


def by_chains(job: Job, modes: Modes, missed_members: Array | None = None) -> Outcome | None:
    """Run the chains; None if they find no set to start from.

    Given the `missed_members` of an earlier run, every set is searched for its other pieces at
    every step, and the chains also start around the other modes.
    """
    problem, pilot, rng = job.fit.problem, job.fit.pilot, job.rng("start")
    extra_starts = pilot[:0, : problem.d]
    if missed_members is not None:
        pilot = np.concatenate([pilot, around_modes(problem, pilot, modes, 1.0, rng)])
        extra_starts = starts_toward(problem, pilot, missed_members, modes)
    count, length = layout(job.draws, problem.size)
    if not (sets := initial_sets(problem, pilot, count, rng)):
        return None
    shared = Shared(problem, job.variables.outputs, pilot, extra_starts, modes.z[:MOST_MODES])
    chains = Chains(job.block_map(shared), sets, length, job.seed("chains"))
    run = _thinned(job, chains, seeks_pieces=len(extra_starts) > 0)
    return _checked(job, run, Algorithm.VERTEX_CHAINS, shared, modes)


def _thinned(job: Job, chains: Chains, seeks_pieces: bool) -> _Run:
    """Run the chains, and again with more steps for each set until they mix well enough."""
    problem, length = job.fit.problem, chains.length
    affordable = _THINNING_BUDGET // (problem.size * chains.tuning.slides)
    is_slow = job.fit.traits.expensive or seeks_pieces
    most = int(np.clip(0 if is_slow else affordable, *_MOST_THINNING))
    thin = int(np.clip(problem.d // _DIMENSIONS_A_STEP, 1, most))
    for _ in range(_RUNS):
        run = _Run.of(problem, chains.count, thin, chains.run(thin))
        # By about what factor the steps fall short.
        lacking = max(
            TARGET_ESS * job.draws / max(run.quality.ess, 1),
            (run.quality.r_hat - 1) / (_TARGET_R_HAT - 1) * min(length / _LONG_ENOUGH, 1),
        )
        # No number of steps finds pieces that are not sought.
        needs_pieces = run.audit.shortfall > MAX_SHORTFALL and not seeks_pieces
        if lacking <= 1 or thin >= most or length < _TOO_SHORT or needs_pieces:
            break
        thin = int(min(np.ceil(_SURPLUS * lacking * thin), most))
    return run


def _checked(job: Job, run: _Run, algorithm: Algorithm, shared: Shared, modes: Modes) -> Outcome:
    """Return a run's sets with their faults and attributes."""
    problem, audit = job.fit.problem, run.audit
    drawn = assemble(run.report, job.variables, run.chains)
    remedy = "Raise `draws`; rescale or reparametrise the model if that does not help."
    judge_chains(drawn, job.variables, run.quality, remedy)
    if fault := _fault_of_audit(job, run, shared, modes):
        drawn.faults["audit"] = fault
    drawn.attrs |= algorithm.attrs | {
        "thin": run.thin,
        "audit_shortfall": audit.shortfall,
        "audited_sets": len(audit.widths),
        "other_modes": f"{len(modes)} found",
    }
    if problem.exact:
        drawn.attrs["pinned"] = json.dumps(_pinned(job, run.bounds[:, : problem.d]))
    job.runner.begin("Measuring the conflict")
    mean_box = box_volumes(problem, run.report.bounds).sum() / len(run.bounds)
    drawn.attrs |= conflict_attrs(job, mean_box, audit, is_trusted=not (fault or len(modes)))
    return Outcome(drawn, audit.missed_members)


def _fault_of_audit(job: Job, run: _Run, shared: Shared, modes: Modes) -> str | None:
    # The discrete method is no remedy for a model that it refuses.
    is_refused = job.fit.structure.precise or shared.problem.exact
    or_discrete = "" if is_refused else ", or use method='discrete' with many draws of pm.sample"
    if (shortfall := run.audit.shortfall) > MAX_SHORTFALL:
        name = job.variables.coordinate_name(int(run.audit.shares.argmax()))
        return (
            "A second search (the audit) found members well outside the reported sets "
            f"({shortfall:.0%} of their width in '{name}' on average): the sets are in several "
            "pieces, and the bounds are too narrow. This happens when the readings have several "
            f"separate solutions. Narrow the priors to one solution at a time{or_discrete}."
        )
    if misses_a_mode(shared.problem, run.report, shared.pilot, modes):
        return (
            "The posterior has a separate mode that the sets did not reach, so the bounds are too "
            f"narrow. Narrow the priors to one mode at a time{or_discrete}."
        )
    if len(shared.extra_starts):
        return (
            "The sets are in several pieces, or the posterior has several modes. The bounds cover "
            "all that were found, but there may be others, and their weights are uncertain, so the "
            "bounds may be too narrow or misplaced. Narrow the priors to one piece or mode at a "
            f"time{or_discrete}."
        )
    d, first = shared.problem.d, per_set(run.report)[1]
    if is_underweight(modes, job.fit, run.bounds[:, :d], run.report.z[first, d:]):
        return UNVISITED
    return None


def _pinned(job: Job, bounds: Array) -> list[str]:
    """Return the set-valued parameters whose sets are points."""
    is_point = np.diff(bounds)[..., 0].mean(0) <= POINT * bounds.std(0).max(-1)
    parts = job.variables.split(job.variables.set_valued, is_point[None])
    return [name for name, flags in parts.items() if flags.all()]
