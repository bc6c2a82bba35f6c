"""Draw the sets under likelihood evidence, and check them.

The run has four stages: find the starts that reach every maximum, draw the focal sets and precise
variables, draw a level for each and outline its set, and audit some of the sets. All of it rests on
local maximisation, which errs low, and that would make the sets too narrow. So the audit searches
again from many more starts, and any shortfall becomes a fault of the result.
"""

import numpy as np

from pymc_randset.geometry.pieces import too_many
from pymc_randset.model.draws import has_imprecise_noise
from pymc_randset.particles.weights import MAX_PARETO_K
from pymc_randset.results.findings import Algorithm, Finding, PilotQuality
from pymc_randset.results.storage import WHOLE_UNKNOWN, DrawnSets
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.likelihood.audit import LevelSetAudit, audit, audited_count
from pymc_randset.samplers.likelihood.multistart import profile_of
from pymc_randset.samplers.likelihood.outlines import described
from pymc_randset.samplers.likelihood.population import Posterior, block_size, draw_focal_sets
from pymc_randset.samplers.likelihood.profile import LevelDraws
from pymc_randset.samplers.likelihood.whole import are_whole
from pymc_randset.samplers.modes import (
    UNVISITED,
    Modes,
    find_modes,
    is_underweight,
    is_unvisited,
)
from pymc_randset.samplers.reporting.assemble import assemble, chain_quality, judge_chains, per_set
from pymc_randset.samplers.reporting.report import Report
from pymc_randset.samplers.shortfall import MAX_SHORTFALL

#: The audit also fails if the sets missed their maxima by this many logs on average, which is that
#: share of their weights.
_MAX_MISSED = 0.05
#: The sets are split into as many chains as the pilot draws, or else the first of these that fits.
_CHAINS = (4, 2, 3, 5, 1)


def run(job: Job) -> DrawnSets | None:
    """Return the sets, or None if the likelihood is zero wherever the priors allow."""
    fit, problem, count = job.fit, job.fit.problem, job.draws
    if reason := too_many(fit.structure.priors(), job.variables.set_valued):
        raise ValueError(reason)
    job.runner.begin("Seeking other modes")
    modes = find_modes(fit, job.rng("modes"))
    profile = profile_of(job, modes)
    chains = next(number for number in (fit.chains, *_CHAINS) if count % number == 0)
    if (posterior := draw_focal_sets(job, profile, chains)) is None:
        return None

    # One level in each stratum of Exp(1), in random order.
    rng = job.rng("levels")
    depth = -np.log1p(-(rng.permutation(count) + rng.random(count)) / count)
    sets = LevelDraws.of(posterior.draws, depth)
    blocks, seed = job.block_map((profile, job.variables.outputs)), job.seed("outlines")
    report = Report.join(blocks.map("Bounding the sets", described, sets, block_size(count), seed))
    drawn = assemble(report, job.variables, chains)
    if has_imprecise_noise(fit.structure):
        drawn.whole = np.full(count, WHOLE_UNKNOWN)
    else:
        of_profile, seed = job.block_map(profile), job.seed("whole sets")
        (drawn.whole,) = of_profile.map("Finding whole sets", are_whole, sets, count, seed)

    bounds, first = per_set(report)
    quality = chain_quality(bounds[:, : problem.d], report.z[first, problem.d :], chains)
    remedy = "Raise `draws`, here and in pm.sample; reparametrise the model if that does not help."
    judge_chains(drawn, job.variables, quality, remedy)
    drawn.record("cloud", _of_pilot(job, profile.is_fixed))
    drawn.record("weights", _of_weights(posterior, profile.is_fixed, drawn))

    some = sets[job.rng("audit").permutation(count)[: audited_count(profile, job.traits)]]
    size, seed = block_size(len(some)), job.seed("audit starts")
    checked = LevelSetAudit.join(job.block_map(profile).map("Auditing", audit, some, size, seed))
    if faults := _faults_of_audit(job, checked, report, modes):
        drawn.faults["audit"] = " ".join(faults)
    drawn.attrs |= Algorithm.LEVEL_SETS.attrs | {
        "pareto_k": posterior.pareto_k,
        "moves": posterior.steps,
        "audit_shortfall": checked.shortfall,
        "audit_slack": checked.slack,
        "audited_sets": len(checked),
        "other_modes": f"{len(modes)} found",
    }
    return drawn


def _of_pilot(job: Job, is_unused: bool) -> Finding:
    quality = PilotQuality.of(
        [job.fit.by_chain], job.fit.divergences, job.variables.coordinate_name
    )
    if is_unused:
        return Finding(
            True,
            f"{quality} Here they only give starting points for the search, so their quality "
            "matters little.",
        )
    return quality.finding(is_mended=True)


def _of_weights(posterior: Posterior, is_unused: bool, drawn: DrawnSets) -> Finding:
    if is_unused:
        text = (
            "The priors have one focal set and no precise variable, so the draws of pm.sample need "
            "no importance weights."
        )
        return Finding(True, text)
    text = (
        "The importance weights of the draws of pm.sample have an effective size of "
        f"{posterior.weights_ess:,.0f} and a Pareto k of {posterior.pareto_k:.2f}."
    )
    is_uneven = posterior.pareto_k > MAX_PARETO_K and "chains" in drawn.faults
    if posterior.drifting or is_uneven:
        return Finding(
            False,
            f"The sets may be misplaced or too narrow. {text} After {posterior.steps} Metropolis "
            "steps the sets had not settled. With few rows, a common cause is a scale whose "
            "precise prior reaches zero: keep that prior away from zero. Otherwise take more draws "
            "in pm.sample, or give the precise variables a RandomSetPrior.",
        )
    return Finding(True, f"{text} After {posterior.steps} Metropolis steps the sets had settled.")


def _faults_of_audit(job: Job, checked: LevelSetAudit, report: Report, modes: Modes) -> list[str]:
    faults, d = [], job.fit.problem.d
    if checked.shortfall > MAX_SHORTFALL or checked.missed.mean() > _MAX_MISSED:
        # The audit's first lines are the axes, and the rest are slanted.
        line = int(checked.shares.argmax())
        where = ""
        if line < d and checked.shortfall > MAX_SHORTFALL:
            where = f" in '{job.variables.coordinate_name(line)}'"
        gain = round(checked.missed.mean(), 2)
        higher = f", and maxima of the log-likelihood that are higher by {gain}" if gain else ""
        faults.append(
            "A second search (the audit) found members outside the reported sets "
            f"({checked.shortfall:.0%} of their width{where} on average){higher}, so the bounds "
            "may be too narrow. The likelihood has many local maxima, or is too rough to "
            "search. Narrow the priors to one maximum at a time, or make the model smoother."
        )
    bounds, first = per_set(report)
    if is_unvisited(modes, report.bounds[:, :d], report.z[:, d:]) or is_underweight(
        modes, job.fit, bounds[:, :d], report.z[first, d:]
    ):
        faults.append(UNVISITED)
    return faults
