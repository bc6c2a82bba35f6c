"""Draw the sets under likelihood evidence, and judge the result."""

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry.pieces import too_many
from pymc_randset.model.fit import Fit
from pymc_randset.results.findings import Finding, PilotQuality
from pymc_randset.results.storage import DrawnSets
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.likelihood import tasks
from pymc_randset.samplers.likelihood.audit import Audit
from pymc_randset.samplers.likelihood.poles import find_pole
from pymc_randset.samplers.likelihood.population import Crew, Population, is_fixed, populate
from pymc_randset.samplers.likelihood.profile import ProfileLikelihood
from pymc_randset.samplers.modes import Modes, find_modes, is_unvisited
from pymc_randset.samplers.particles import MAX_PARETO_K
from pymc_randset.samplers.reporting.assemble import assemble, chain_quality, judge_chains, per_set
from pymc_randset.samplers.reporting.report import Report
from pymc_randset.samplers.shortfall import MAX_SHORTFALL
from pymc_randset.sources.problem import Problem

#: The audit also fails if the sets missed their tops by this many logs on average, which is that
#: share of their weights.
_MAX_MISSED = 0.05
#: The sets that are audited: as many as this many terms times squared dimensions allow, within
#: these limits. A black box gets the least, and so do sets that differ in their levels alone.
_AUDIT_BUDGET = 2**20
_AUDITED = (12, 64)
#: This many sets are climbed to the last digit, to see that they have a top.
_CLIMBED = 4
#: Other peaks are sought before the run, up to this many times. Each time adds a few, this share
#: of the cloud's deviation apart, up to a limit.
_SCOUTS = 4
_ADDED = 8
_APART = 0.1
_MOST_STARTS = 24
#: The chains to split the sets into, if the draws allow; they follow those of the cloud.
_CHAINS = (4, 2, 3, 5, 1)


def run(job: Job) -> DrawnSets | None:
    """Return the sets, or None if the likelihood is zero wherever the priors allow."""
    fit, problem = job.fit, job.fit.problem
    if reason := too_many(fit.structure.priors(), job.variables.set_valued):
        raise ValueError(reason)
    job.runner.begin("Seeking other modes")
    modes = find_modes(problem, fit.pilot, job.rng("modes"))
    profile = ProfileLikelihood(problem, fit.likelihood, fit.pilot, first_starts(problem, modes))
    chains = next(count for count in (fit.chains, *_CHAINS) if job.draws % count == 0)
    crew = scouted(Crew(job, profile, chains))
    population = populate(crew, job.draws)
    if population is None:
        return None
    particles, rng = population.particles, job.rng("levels")
    # One level in each stratum of Exp(1), in random order.
    depth = -np.log1p(-(rng.permutation(job.draws) + rng.random(job.draws)) / job.draws)
    report = Report.join(crew.map(tasks.described, "outlines", particles, depth))
    drawn = assemble(report, job.variables, chains)
    table, first = per_set(report)
    remedy = "Raise `draws`, here and in pm.sample; reparametrise the model if that does not help."
    quality = chain_quality(table[:, : problem.d], report.z[first, problem.d :], chains)
    judge_chains(drawn, *quality, remedy)
    drawn.record("cloud", Finding(*_pilot(fit, is_fixed(profile))))
    drawn.record("weights", Finding(*_weights(population, is_fixed(profile), drawn)))
    some = job.rng("audit").permutation(job.draws)[: _audited(crew)]
    audit = Audit.join(crew.map(tasks.audited, "audit starts", particles[some], depth[some]))
    _judge_audit(drawn, audit, report, modes, problem.d)
    drawn.attrs |= {
        "method": "contour",
        "algorithm": "level sets",
        "pareto_k": population.pareto_k,
        "moves": population.steps,
        "audit_shortfall": audit.shortfall,
        "audit_slack": audit.slack,
        "audited_sets": len(audit),
        "other_modes": f"{len(modes)} found",
    }
    return drawn


def _audited(crew: Crew) -> int:
    cost = crew.profile.likelihood.size * crew.profile.problem.d**2
    return int(
        np.clip(0 if crew.slow or is_fixed(crew.profile) else _AUDIT_BUDGET // cost, *_AUDITED)
    )


def first_starts(problem: Problem, modes: Modes) -> Array:
    return modes.z[:_ADDED, : problem.d]


def scouted(crew: Crew) -> Crew:
    """Add the branches from which climbs reach every peak; raise if there is no highest."""
    problem, pilot, rng = crew.profile.problem, crew.profile.pilot, crew.job.rng("scouts")
    for turn in range(_SCOUTS):
        profile = crew.profile
        particles = profile.particles(pilot[rng.integers(len(pilot), size=_audited(crew))], rng)
        if (z := find_pole(profile, particles[:_CLIMBED])) is not None:
            raise ValueError(
                f"The likelihood grows without bound near {crew.job.fit.coordinates.describe(z)}, "
                "so it cannot be scaled into a random set. Keep the priors away from there (a "
                "scale from zero, say), or give the readings as the intervals that they were "
                "rounded to."
            )
        profile.maximise(particles, warm=False)
        particles = particles[particles.height > -np.inf]
        if not len(particles):
            break
        depth = profile.deepest * (np.arange(len(particles)) + rng.random()) / len(particles)
        missed_members = np.concatenate(crew.map(tasks.scouted, f"peaks {turn}", particles, depth))
        # With one focal set a single climb stands for all, and it may miss the cloud's own peak.
        if is_fixed(profile) and len(missed_members):
            missed_members = np.vstack([missed_members, particles.z[:1]])
        extra_starts = _extended(profile.extra_starts, missed_members, problem.scale)
        if len(extra_starts) == len(profile.extra_starts):
            break
        crew = crew.with_starts(extra_starts)
    return crew


def _extended(extra_starts: Array, missed_members: Array, scale: Array) -> Array:
    for _ in range(min(_ADDED, _MOST_STARTS - len(extra_starts))):
        distance = (
            np.abs((missed_members[:, None] - extra_starts) / scale).max(-1).min(1, initial=np.inf)
        )
        if len(missed_members := missed_members[distance > _APART]):
            extra_starts = np.vstack([extra_starts, missed_members[:1]])
    return extra_starts


def _pilot(fit: Fit, is_unused: bool) -> tuple[bool, str]:
    quality = PilotQuality.of([fit.by_chain], fit.divergences)
    if is_unused:
        return True, f"{quality} Here they only show where to look."
    return quality.finding(is_mended=True)


def _weights(population: Population, is_unused: bool, drawn: DrawnSets) -> tuple[bool, str]:
    if is_unused:
        return True, "All the sets have one focal set and no precise variable, and need no weights."
    text = (
        f"The cloud's weights have an effective size of {population.weights_ess:,.0f} and a Pareto "
        f"k of {population.pareto_k:.2f}."
    )
    is_uneven = population.pareto_k > MAX_PARETO_K and "chains" in drawn.faults
    if population.drifting or is_uneven:
        return False, (
            f"The sets may be misplaced or too narrow. {text} After {population.steps} Metropolis "
            "steps they had not settled. A precise scale whose prior reaches zero does this when "
            "the rows are few: keep it away from zero. Otherwise take more draws in pm.sample, or "
            "make the precise variables set-valued."
        )
    return True, f"{text} After {population.steps} Metropolis steps nothing drifted."


def _judge_audit(drawn: DrawnSets, audit: Audit, report: Report, modes: Modes, d: int) -> None:
    faults = []
    if audit.shortfall > MAX_SHORTFALL or audit.missed.mean() > _MAX_MISSED:
        faults.append(
            f"The audit found members outside the reported sets ({audit.shortfall:.0%} of their "
            f"width on average), and tops higher by {audit.missed.mean():.2f} in logs, so the "
            "bounds may be too narrow. The likelihood has many peaks, or is too rough to search. "
            "Narrow the priors to one peak at a time, or make it smoother."
        )
    held = report.z[:, d:]
    ends = np.stack([held.min(0), held.max(0)], axis=-1)
    ends = np.hstack([report.bounds[:, :d], np.broadcast_to(ends, (len(held), *ends.shape))])
    if is_unvisited(modes, ends):
        faults.append(
            "The posterior has a separate mode that pm.sample did not reach, so the bounds are too "
            "narrow. Narrow the priors to one mode at a time, or draw the cloud with pm.sample_smc."
        )
    if faults:
        drawn.faults["audit"] = " ".join(faults)
