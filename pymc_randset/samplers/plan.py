"""Choose a sampler, and turn to the other when the first cannot be trusted."""

from pymc_randset.results.storage import DrawnSets
from pymc_randset.samplers.discrete import sampler as discrete
from pymc_randset.samplers.job import Job, require_room
from pymc_randset.samplers.likelihood import sampler as likelihood
from pymc_randset.samplers.modes import Modes, find_modes
from pymc_randset.samplers.vertex import sampler as vertex

EVIDENCE = ("rows", "likelihood")
METHODS = ("auto", "vertex", "discrete")
#: "auto" tries `discrete` only up to this many rows, and this many numbers in its tables (2 GB).
_MOST_ROWS = 3000
_MOST_NUMBERS = 2**28
#: With fewer draws than this, a failed check of the chains calls for more draws, not for another
#: sampler.
_FEWEST_DRAWS = 1000


def draw_sets(job: Job, method: str) -> DrawnSets:
    fit = job.fit
    if fit.evidence == "likelihood" and fit.problem.d:
        require_room(job.variables, job.draws)
        drawn, reason = likelihood.run(job), "the evidence is the likelihood"
    else:
        drawn, reason = _from_rows(job, method)
    if drawn is None:
        names = ", ".join(f"'{term.name}'" for term in fit.structure.set_valued_terms)
        hint = " If the allowed region is merely small, use method='vertex'."
        raise ValueError(
            "Total conflict: no parameter value was found that the priors and every reading of "
            f"{names} allow. Widen the priors or the noise, or check the readings and their "
            f"units.{hint * (method == 'discrete')}"
        )
    job.runner.begin("Checking the result")
    drawn.attrs["method_reason"] = reason if method == "auto" else "requested"
    drawn.attrs["evidence"] = fit.evidence
    drawn.attrs["rows"] = int(fit.problem.counts.sum()) - fit.problem.d - len(fit.problem.order)
    return drawn


def _from_rows(job: Job, method: str) -> tuple[DrawnSets | None, str]:
    refusals = {"discrete": discrete.refusal(job), "vertex": vertex.refusal(job)}
    for name, other in (("discrete", "vertex"), ("vertex", "discrete")):
        if method != other and refusals[name] and (method == name or refusals[other]):
            remedy = (
                f"Nor can '{other}': {refusals[other]}. Replace the unions by their hulls"
                if refusals[other]
                else f"Use method='{other}'"
            )
            raise ValueError(
                f"method='{name}' cannot serve this model: {refusals[name]}. {remedy}."
            )
    require_room(job.variables, job.draws)
    return _draw(job, method, refusals)


def _draw(job: Job, method: str, refusals: dict[str, str | None]) -> tuple[DrawnSets | None, str]:
    fit, problem = job.fit, job.fit.problem
    if not problem.d:
        return vertex.points_only(job), "all priors are precise"
    if method == "discrete" and fit.has_stored_responses:
        return discrete.run(job, None), "requested"
    job.runner.begin("Seeking other modes")
    modes = find_modes(problem, fit.pilot, job.rng("modes"))
    if method == "discrete" or refusals["vertex"]:
        return discrete.run(job, modes), str(refusals["vertex"])
    has_spare = (
        method == "auto"
        and not refusals["discrete"]
        and problem.size <= _MOST_ROWS
        and discrete.numbers_needed(job) <= _MOST_NUMBERS
    )
    return _first_that_passes(job, modes, has_spare)


def _first_that_passes(job: Job, modes: Modes, has_spare: bool) -> tuple[DrawnSets | None, str]:
    """Run `vertex`. If it `has_spare`, run `discrete` once too: first, or after a failure."""
    spare, first = None, has_spare and _why_discrete_first(job, modes)
    if first and (spare := discrete.run(job, modes)) and not spare.faults:
        return spare, first
    outcome = vertex.run(job, modes)
    if outcome is None:
        spare = discrete.run(job, modes) if has_spare and not first else spare
        return spare, "the vertex chains found no set to start from"
    failed = set(outcome.drawn.faults) - {"range"}
    if failed and has_spare and not first and job.draws >= _FEWEST_DRAWS:
        spare = discrete.run(job, modes)
    if failed and spare and discrete.is_nearly_resolved(spare):
        return spare, f"the vertex run failed its checks ({', '.join(outcome.drawn.faults)})"
    if "audit" in failed:
        outcome = vertex.run(job, modes, outcome.missed_members) or outcome
    if not outcome.drawn.faults:
        return outcome.drawn, "it applies, and passed its audit"
    if spare and spare.faults:
        return outcome.drawn, "neither sampler passed its checks"
    return outcome.drawn, "it applies, but did not pass all its checks"


def _why_discrete_first(job: Job, modes: Modes) -> str | None:
    if discrete.all_values(job.fit.problem) is not None:
        return "the parameters have finitely many values"
    if len(modes):
        return "the posterior has several modes"
    if job.fit.has_stored_responses:
        return "the model is a black box, and its stored responses resolve the sets"
    return None
