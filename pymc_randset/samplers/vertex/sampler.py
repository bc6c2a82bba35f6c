"""Run the vertex chains until they are good enough, and judge the result."""

import json
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_randset.common import TINY, Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.outline import POINT
from pymc_randset.results.storage import DrawnSets
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.modes import Modes, around_modes, has_valley, is_unvisited
from pymc_randset.samplers.points import sampler as points
from pymc_randset.samplers.reporting.assemble import assemble, chain_quality, judge_chains, per_set
from pymc_randset.samplers.reporting.report import Report, of_points
from pymc_randset.samplers.shortfall import MAX_SHORTFALL
from pymc_randset.samplers.vertex.audit import Audit, box_volumes
from pymc_randset.samplers.vertex.blocks import TARGET_ESS, Chains, Shared, layout
from pymc_randset.samplers.vertex.chain import initial_sets
from pymc_randset.samplers.vertex.conflict import Agreement, agreement
from pymc_randset.samplers.vertex.rejection import Rejection
from pymc_randset.sources.laws import FocalLaw
from pymc_randset.sources.problem import Problem

#: Chains are run again, thinned, until they reach their ESS and R-hat is below this.
_TARGET_R_HAT = 1.03
#: The R-hat of a shorter chain than this is noisy, and counts for less; under the second, nothing.
_LONG_ENOUGH = 100
_TOO_SHORT = 8
#: There are at most this many runs, each thinned by this much more than seems needed.
_RUNS = 3
_SURPLUS = 1.5
#: Thinning stops where a run would take minutes: at this many sources times slides for a set.
_THINNING_BUDGET = 2**15
_MOST_THINNING = (4, 16)
#: A step solves one programme, and a set's outline over 2 d. So one step for each of this many
#: dimensions costs little, and saves outlining a first run that proves too short.
_DIMENSIONS_A_STEP = 12
#: Other pieces of a set are sought from at most this many stray members, this share of the
#: cloud's deviation apart, and this many modes. Each is a search at every step.
_STRAYS = 5
_APART = 0.2
_MODES = 16
#: The model calls for the conflict: of a black box, and otherwise.
_FEW_CALLS = 2000
_CALLS = 12_000
#: A cloud point lies away from the sets beyond this share of a deviation. This share of the
#: cloud may, plus the share of this many sets, since the sets' own extremes are a sample.
_AWAY = 0.25
_ALLOWED_SHARE = 0.005
_ALLOWED_SETS = 12
#: However unequal the sets are, they excuse no more than this share.
_MOST_ALLOWED = 0.05
#: Such points count if they are about as likely as this quantile of this many anchors.
_LOW_QUANTILE = 0.1
_WEIGHED = 50


@dataclass
class Outcome:
    drawn: DrawnSets
    #: Members of pieces that were not reported.
    missed_members: Array


def refusal(job: Job) -> str | None:
    """Return why this method cannot serve the model, if it cannot."""
    for readings in job.fit.readings:
        if isinstance(readings.noise.law, FocalLaw) and readings.noise.law.has_unions:
            return (
                f"the noise of '{readings.name}' has focal sets with gaps, which split each set "
                "into too many pieces"
            )
    reason = pieces.too_many(job.fit.structure.priors(), job.variables.set_valued)
    return reason and "t" + reason[1:].partition(". ")[0]


def _conflict(job: Job, mean_box: float, audit: Audit | None, trusted: bool) -> dict:
    found = Agreement(-np.inf, False)
    if not job.fit.has_density:
        calls = _FEW_CALLS if job.fit.traits.expensive else _CALLS
        found = agreement(job.fit.problem, mean_box, audit, calls, job.rng("conflict"))
    return {
        "log_one_minus_conflict": float(found.log_chance),
        "log_one_minus_conflict_is": "estimate" if found.is_estimate and trusted else "lower bound",
    }


class _Run(NamedTuple):
    report: Report
    audit: Audit
    #: Each set's bounds.
    table: Array
    ess: float
    r_hat: float
    thin: int

    @classmethod
    def of(
        cls, problem: Problem, chains: int, thin: int, report: Report, audits: list[Audit]
    ) -> "_Run":
        table, first = per_set(report)
        quality = chain_quality(table[:, : problem.d], report.z[first, problem.d :], chains)
        return cls(report, Audit.join(audits), table, *quality, thin)


def _thinned(job: Job, chains: Chains, extra_starts: Array) -> _Run:
    """Run the chains, and again with more steps for each set until they are good enough."""
    problem, length = job.fit.problem, chains.length
    affordable = _THINNING_BUDGET // (problem.size * chains.tuning.slides)
    most = int(
        np.clip(0 if job.fit.traits.expensive or len(extra_starts) else affordable, *_MOST_THINNING)
    )
    thin = int(np.clip(problem.d // _DIMENSIONS_A_STEP, 1, most))
    for turn in range(_RUNS):
        found = _Run.of(problem, chains.count, thin, *chains.run(thin))
        lacking = max(
            TARGET_ESS * job.draws / max(found.ess, 1),
            (found.r_hat - 1) / (_TARGET_R_HAT - 1) * min(length / _LONG_ENOUGH, 1),
        )
        needs_pieces = found.audit.shortfall > MAX_SHORTFALL and not len(extra_starts)
        if lacking <= 1 or thin >= most or length < _TOO_SHORT or needs_pieces or turn + 1 == _RUNS:
            break
        thin = int(min(np.ceil(_SURPLUS * lacking * thin), most))
    return found


def run(job: Job, modes: Modes, missed_members: Array | None = None) -> Outcome | None:
    """Run the chains; with `missed_members`, seek every set's other pieces. None if all sets are empty."""
    fit, problem = job.fit, job.fit.problem
    if missed_members is None and not len(modes) and (drawn := points.run(job)):
        return Outcome(drawn, fit.pilot[:0, : problem.d])
    rng = job.rng("start")
    pilot = fit.pilot
    extra_starts = pilot[:0, : problem.d]
    if missed_members is not None:
        pilot = np.concatenate([pilot, around_modes(problem, pilot, modes, 1.0, rng)])
        extra_starts = starts_toward(problem, pilot, missed_members, modes)
    count, length = layout(job.draws, problem.size)
    shared = Shared(problem, job.variables.outputs, pilot, extra_starts, modes.z[:_MODES])
    if not fit.traits.expensive and (rejection := Rejection.of(shared, job.rng("pilot"))):
        algorithm = "rejection"
        found = _Run.of(
            problem, count, 1, *rejection.run(count * length, job.seed("sets"), job.runner)
        )
    elif sets := initial_sets(problem, pilot, count, rng):
        algorithm = "vertex chains"
        found = _thinned(
            job, Chains(shared, sets, length, job.seed("chains"), job.runner), extra_starts
        )
    else:
        return None
    report, audit, table, ess, r_hat, thin = found
    shortfall = audit.shortfall
    drawn = assemble(report, job.variables, count)
    judge_chains(
        drawn,
        ess,
        r_hat,
        "Raise `draws`; rescale or reparametrise the model if that does not help.",
    )
    if shortfall > MAX_SHORTFALL:
        drawn.faults["audit"] = (
            f"The audit found members well outside the reported sets ({shortfall:.0%} of their "
            "width on average): the sets are in several pieces, and the bounds are too narrow. "
            "Narrow the priors to one branch of the model, or use method='discrete'."
        )
    elif _unvisited(problem, report, pilot, modes):
        drawn.faults["audit"] = (
            "The posterior has a separate mode that the set chains did not reach, so the bounds "
            "are too narrow. Narrow the priors to one mode at a time, or use method='discrete'."
        )
    elif missed_members is not None:
        drawn.faults["audit"] = (
            "The sets are in several pieces, or the posterior has several modes. The bounds "
            "cover all that were found, but there may be others, and their weights are "
            "uncertain. Narrow the priors to one branch at a time, or use method='discrete' with "
            "a large cloud."
        )
    drawn.attrs |= {
        "method": "vertex",
        "algorithm": algorithm,
        "thin": thin,
        "audit_shortfall": shortfall,
        "audited_sets": len(audit.widths),
        "other_modes": f"{len(modes)} found",
    }
    if problem.exact:
        drawn.attrs["pinned"] = json.dumps(_pinned(job, table[:, : problem.d]))
    job.runner.begin("Measuring the conflict")
    mean_box = box_volumes(problem, report.bounds).sum() / len(table)
    drawn.attrs |= _conflict(job, mean_box, audit, "audit" not in drawn.faults and not len(modes))
    return Outcome(drawn, audit.missed_members)


def _pinned(job: Job, bounds: Array) -> list[str]:
    """Return the set-valued parameters whose sets are points."""
    is_point = np.diff(bounds)[..., 0].mean(0) <= POINT * bounds.std(0).max(-1)
    parts = job.variables.split(job.variables.set_valued, is_point[None])
    return [name for name, flags in parts.items() if flags.all()]


def _unvisited(problem: Problem, report: Report, pilot: Array, modes: Modes) -> bool:
    """Return whether a mode, or a fair share of the cloud, lies away from every reported set."""
    d = problem.d
    lower, upper = np.moveaxis(report.bounds[:, :d], -1, 0)
    if is_unvisited(modes, report.bounds[:, :d]):
        return True
    x = pilot[:, :d]
    reach = _AWAY * problem.scale
    outside = (x < lower.min(0) - reach) | (x > upper.max(0) + reach)
    share = outside.mean(0)
    allowed = _ALLOWED_SHARE + _ALLOWED_SETS / len(lower)
    if share.max() <= allowed:
        return False
    far, near = (
        z[:: -(-len(z) // _WEIGHED)] for z in (pilot[outside[:, share.argmax()]], report.z)
    )
    # A cloud that has not converged, or spills over bounded noise, has strays of no weight.
    least = np.quantile(problem.log_capacity(near), _LOW_QUANTILE, method="lower") - 1
    counts = problem.log_capacity(far) > least
    distances = (problem.gaussian.whiten(far[:, None] - near) ** 2).sum(-1)
    is_apart = has_valley(problem, far, near[distances.argmin(1)])
    # The cloud visits a set in proportion to its volume, so a few large sets stand for much of
    # it. That excuses a tail, but not a mode beyond a valley.
    volumes = box_volumes(problem, report.bounds)
    largest = np.sort(volumes)[-_ALLOWED_SETS:].sum() / max(volumes.sum(), TINY)
    in_tail = max(allowed, _ALLOWED_SHARE + min(largest, _MOST_ALLOWED))
    shares = share.max() * np.array([(counts & is_apart).mean(), counts.mean()])
    return bool((shares > [allowed, in_tail]).any())


def starts_toward(problem: Problem, pilot: Array, missed_members: Array, modes: Modes) -> Array:
    """Return where to seek a set's other pieces: the modes, and a few strays that lie far apart."""
    points = np.concatenate([pilot[:1, : problem.d], missed_members])
    chosen, distance = [0], np.full(len(points), np.inf)
    while len(chosen) < _STRAYS:
        distance = np.minimum(
            distance, np.abs((points - points[chosen[-1]]) / problem.scale).max(1)
        )
        if distance.max() < _APART:
            break
        chosen.append(int(distance.argmax()))
    return np.concatenate([points[chosen], modes.z[:_MODES, : problem.d]])


def points_only(job: Job) -> DrawnSets | None:
    """With only precise priors the sets are points, and the cloud's draws are the answer."""
    fit = job.fit
    allowed = (
        fit.problem.log_capacity(fit.pilot) > -np.inf
        if fit.readings
        else np.ones(len(fit.pilot), bool)
    )
    chain_of = fit.usable // fit.posterior.sizes["draw"]
    rows = [at for c in range(fit.chains) if len(at := np.flatnonzero(allowed & (chain_of == c)))]
    if not rows:
        return None
    length = -(-job.draws // len(rows))
    z = fit.pilot[np.concatenate([at[np.arange(length) * len(at) // length] for at in rows])]
    drawn = assemble(
        of_points(z, 0, job.variables.outputs, job.rng("noise")), job.variables, len(rows)
    )
    judge_chains(
        drawn,
        *chain_quality(np.empty((len(z), 0, 2)), z, len(rows)),
        "They are the chains of pm.sample: run it for longer, and raise `draws`.",
    )
    drawn.attrs |= {"method": "vertex", "algorithm": "posterior draws"}
    drawn.attrs |= _conflict(job, 1.0, None, True)
    return drawn
