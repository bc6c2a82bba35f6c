"""``method="vertex"``: the true sets, by Markov chain, with an audit."""

import json
from dataclasses import dataclass

import numpy as np

from pymc_randset import mixing
from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.samplers import modes as explore
from pymc_randset.samplers.assemble import assemble, per_set
from pymc_randset.samplers.job import Job
from pymc_randset.samplers.modes import Modes
from pymc_randset.samplers.report import Report
from pymc_randset.samplers.vertex import audit, chain
from pymc_randset.samplers.vertex import blocks as vertex
from pymc_randset.sources.laws import FocalLaw
from pymc_randset.sources.problem import Problem
from pymc_randset.storage import Drawn

#: The audit fails if members lie beyond the reported ends by this share of the mean width.
MAX_SHORTFALL = 0.01
#: Chains are run again, thinned, until the ESS is this share of the draws and R-hat is below this.
_TARGET_ESS, _TARGET_R_HAT = 0.28, 1.03
#: With fewer rows, threads spend more time waiting for the interpreter than they save.
_WORTH_THREADS = 800
#: Sets count as points if their width is below this share of their spread. The width that exact
#: readings are given leaves about 1e-5.
_POINT = 1e-3


@dataclass
class Outcome:
    drawn: Drawn
    #: Members of pieces that were not reported.
    strays: Array


def refusal(job: Job) -> str | None:
    """Return why this method cannot serve the model, if it cannot."""
    for readings in job.fit.readings:
        if isinstance(readings.noise.law, FocalLaw) and readings.noise.law.has_unions:
            return (
                f"the noise of '{readings.name}' has focal sets with gaps, which split each set "
                "into too many pieces"
            )
    if (count := pieces.most_pieces(job.fit.problem)) > pieces.MAX_PIECES:
        names = [rv.name for rv in job.fit.structure.set_valued]
        return (
            f"the unions and discrete sets among {names} split a set into {count:,.0f} pieces, "
            f"over the limit of {pieces.MAX_PIECES:,}"
        )
    return None


def _chain_quality(bounds: Array, chains: int) -> tuple[float, float]:
    ess, r_hat = mixing.of_bounds(bounds.reshape(chains, -1, *bounds.shape[1:]))
    return float(np.nan_to_num(ess).min()), float(np.where(np.isnan(r_hat), 1.0, r_hat).max())


def _judge_chains(drawn: Drawn, ess: float, r_hat: float, remedy: str) -> None:
    drawn.attrs |= {"min_ess": ess, "max_r_hat": r_hat}
    if ess < mixing.MIN_ESS or r_hat > mixing.MAX_R_HAT:
        drawn.faults["chains"] = (
            f"The set chains are poor (effective sample size {ess:.0f}, R-hat {r_hat:.3f}), so "
            f"the bounds are uncertain. {remedy}"
        )


def _conflict(job: Job, mean_box: float, audits: list[audit.Audit], trusted: bool) -> dict:
    value, estimated, calls = -np.inf, False, 2000 if job.fit.opaque else 12_000
    if not job.fit.has_density:
        value, estimated = audit.log_agreement(
            job.fit.problem, mean_box, audits, calls, job.rng("conflict")
        )
    return {
        "log_one_minus_conflict": float(value),
        "log_one_minus_conflict_is": "estimate" if estimated and trusted else "lower bound",
    }


def run(job: Job, modes: Modes, strays: Array | None = None) -> Outcome | None:
    """Run the chains; with `strays`, seek every set's other pieces. None if all sets are empty."""
    fit, problem, rng = job.fit, job.fit.problem, job.rng("start")
    cloud, seeds = fit.cloud, fit.cloud[:0, : problem.d]
    if strays is not None:
        cloud = np.concatenate([cloud, explore.around_modes(problem, cloud, modes, 1.0, rng)])
        seeds = _spread_out(problem, np.concatenate([cloud[:1, : problem.d], strays]), 5)
        seeds = np.concatenate([seeds, modes.z[:16, : problem.d]])
    count, length = vertex.layout(job.draws)
    sets = chain.initial_sets(problem, cloud, count, rng)
    if sets is None:
        return None
    slow = fit.opaque or job.variables.opaque
    job.runner.threaded = not slow and problem.size >= _WORTH_THREADS
    chains = vertex.Chains(
        problem,
        job.variables.outputs,
        sets,
        cloud,
        seeds,
        modes.z[:16],
        job.seed("chains"),
        job.runner,
        slow,
    )
    # Thinning stops where a run would take minutes.
    affordable = 0 if fit.opaque or len(seeds) else 2**15 // (problem.size * chains.tuning.slides)
    thin, most = 1, int(np.clip(affordable, 4, 16))
    for _ in range(3):
        report, audits = chains.run(length, thin)
        table, first = per_set(report)
        precise = report.z[first, problem.d :, None] * np.ones(2)
        ess, r_hat = _chain_quality(np.concatenate([table[:, : problem.d], precise], axis=1), count)
        shortfall, strays_found = _audit_result(audits)
        lacking = max(
            _TARGET_ESS * job.draws / max(ess, 1),
            (r_hat - 1) / (_TARGET_R_HAT - 1) * min(length / 100, 1),
        )
        if (
            lacking <= 1
            or thin >= most
            or length < 8
            or (shortfall > MAX_SHORTFALL and strays is None)
        ):
            break
        thin = int(min(np.ceil(1.5 * lacking * thin), most))
    drawn = assemble(report, job.variables, count)
    _judge_chains(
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
    elif _unvisited(problem, report, cloud, modes):
        drawn.faults["audit"] = (
            "The posterior has a separate mode that the set chains did not reach, so the bounds "
            "are too narrow. Narrow the priors to one mode at a time, or use method='discrete'."
        )
    elif strays is not None:
        drawn.faults["audit"] = (
            "The sets are in several pieces, or the posterior has several modes. The bounds "
            "cover all that were found, but there may be others, and their weights are "
            "uncertain. Narrow the priors to one branch at a time, or use method='discrete' with "
            "a large cloud."
        )
    drawn.attrs |= {
        "method": "vertex",
        "thin": thin,
        "audit_shortfall": shortfall,
        "audited_sets": sum(len(a.widths) for a in audits),
        "other_modes": f"{len(modes)} found",
    }
    if problem.exact:
        drawn.attrs["pinned"] = json.dumps(_pinned(job, table[:, : problem.d]))
    drawn.attrs |= _conflict(
        job,
        audit.box_volumes(problem, report.bounds).sum() / len(table),
        audits,
        "audit" not in drawn.faults and not len(modes),
    )
    return Outcome(drawn, strays_found)


def _pinned(job: Job, bounds: Array) -> list[str]:
    """Return the set-valued parameters whose sets are points."""
    is_point = np.diff(bounds)[..., 0].mean(0) <= _POINT * bounds.std(0).max(-1)
    parts = job.variables.split(job.variables.set_valued, is_point[None])
    return [name for name, flags in parts.items() if flags.all()]


def _audit_result(audits: list[audit.Audit]) -> tuple[float, Array]:
    widths, shortfalls, strays = (
        np.concatenate([getattr(a, name) for a in audits])
        for name in ("widths", "shortfalls", "strays")
    )
    missed = shortfalls.mean(0)
    return float((missed / np.maximum(widths.mean(0) + missed, 1e-300)).max()), strays


def _unvisited(problem: Problem, report: Report, cloud: Array, modes: Modes) -> bool:
    """Return whether a mode, or a fair share of the cloud, lies away from every reported set."""
    d, (lower, upper) = problem.d, np.moveaxis(report.bounds[:, : problem.d], -1, 0)
    for z, height, root in zip(modes.z, modes.heights, modes.roots, strict=True):
        reach = 4 * np.linalg.norm(root[:d], axis=1)
        if height > -6 and not ((lower - reach <= z[:d]) & (z[:d] <= upper + reach)).all(1).any():
            return True
    outside = (cloud[:, :d] < lower.min(0) - problem.scale / 4) | (
        cloud[:, :d] > upper.max(0) + problem.scale / 4
    )
    share, allowed = outside.mean(0), 0.005 + 12 / len(lower)
    if share.max() <= allowed:
        return False
    # A cloud that has not converged, or spills over bounded noise, has strays of no weight.
    far, near = (
        problem.log_capacity(z[:: -(-len(z) // 50)])
        for z in (cloud[outside[:, share.argmax()]], report.z)
    )
    return bool(share.max() * (far > np.quantile(near, 0.1, method="lower") - 1).mean() > allowed)


def _spread_out(problem: Problem, points: Array, count: int) -> Array:
    """Return up to `count` of the points, each as far as can be from those before it."""
    chosen, distance = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        distance = np.minimum(
            distance, np.abs((points - points[chosen[-1]]) / problem.scale).max(1)
        )
        if distance.max() < 0.2:
            break
        chosen.append(int(distance.argmax()))
    return points[chosen]


def points_only(job: Job) -> Drawn | None:
    """With only precise priors the sets are points, and the cloud's draws are the answer."""
    fit = job.fit
    allowed = (
        fit.problem.log_capacity(fit.cloud) > -np.inf
        if fit.readings
        else np.ones(len(fit.cloud), bool)
    )
    chain_of = fit.usable // fit.posterior.sizes["draw"]
    rows = [at for c in range(fit.chains) if len(at := np.flatnonzero(allowed & (chain_of == c)))]
    if not rows:
        return None
    length = -(-job.draws // len(rows))
    z = fit.cloud[np.concatenate([at[np.arange(length) * len(at) // length] for at in rows])]
    drawn = assemble(
        vertex.of_points(z, job.variables.outputs, job.rng("noise")), job.variables, len(rows)
    )
    _judge_chains(
        drawn,
        *_chain_quality(z[..., None] * np.ones(2), len(rows)),
        "They are the chains of pm.sample: run it for longer, and raise `draws`.",
    )
    drawn.attrs |= {"method": "vertex"} | _conflict(job, 1.0, [], True)
    return drawn
