"""Choose a sampler, and turn to the other when the first cannot be trusted."""

from pymc_randset.graph.native import farming
from pymc_randset.samplers import forecast
from pymc_randset.samplers.discrete import cloud
from pymc_randset.samplers.job import Job, fits_in_memory, require_room
from pymc_randset.samplers.likelihood import judged
from pymc_randset.samplers.modes import Modes, find_modes, no_modes
from pymc_randset.samplers.vertex import audited
from pymc_randset.storage import Drawn

EVIDENCE = ("rows", "likelihood")
METHODS = ("auto", "vertex", "discrete")
#: With stored responses, "auto" tries `discrete` first if `vertex` would spend longer than this
#: many seconds in the model.
_PATIENCE = 30.0
#: `discrete` is a spare only up to this many rows. With fewer draws than this, a failed check of
#: the chains calls for more draws, not for another sampler.
_MOST_ROWS = 3000
_FEWEST_DRAWS = 1000


def draw_sets(job: Job, method: str) -> Drawn:
    fit = job.fit
    if fit.evidence == "likelihood" and fit.problem.d:
        require_room(job.variables, job.draws)
        forecast.announce(job, forecast.calls(job))
        drawn, reason = judged.run(job), "the evidence is the likelihood"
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
    drawn.attrs["method_reason"] = reason if method == "auto" else "requested"
    drawn.attrs["evidence"] = fit.evidence
    drawn.attrs["rows"] = int(fit.problem.counts.sum()) - fit.problem.d - len(fit.problem.order)
    return drawn


def _from_rows(job: Job, method: str) -> tuple[Drawn | None, str]:
    refusals = {"discrete": cloud.refusal(job), "vertex": audited.refusal(job)}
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


def _draw(job: Job, method: str, refusals: dict[str, str | None]) -> tuple[Drawn | None, str]:
    fit, problem = job.fit, job.fit.problem
    if not problem.d:
        return audited.points_only(job), "all priors are precise"
    modes = no_modes(fit.cloud.shape[1])
    if not (method == "discrete" and fit.reuses):
        may_reuse = fit.reuses and method == "auto" and not refusals["discrete"]
        is_brief = may_reuse or method == "discrete"
        forecast.announce(job, forecast.MODE_CALLS if is_brief else forecast.calls(job))
        modes = find_modes(problem, fit.cloud, job.rng("modes"))
    if method == "discrete" or refusals["vertex"]:
        return cloud.run(job, modes), str(refusals["vertex"])

    spare = (
        method == "auto"
        and not refusals["discrete"]
        and problem.size <= _MOST_ROWS
        and fits_in_memory(cloud.numbers_needed(job))
    )
    if spare and (reason := _why_discrete_first(job, modes)):
        spare, drawn = False, cloud.run(job, modes)
        if drawn and not drawn.faults:
            return drawn, reason
    if fit.reuses:
        forecast.announce(job, forecast.calls(job))
    outcome = audited.run(job, modes)
    if outcome is None:
        return (
            cloud.run(job, modes) if spare else None
        ), "the vertex chains found no set to start from"
    if spare and set(outcome.drawn.faults) - {"range"} and job.draws >= _FEWEST_DRAWS:
        drawn = cloud.run(job, modes)
        if drawn and not drawn.faults:
            return drawn, f"the vertex run failed its checks ({', '.join(outcome.drawn.faults)})"
    if "audit" in outcome.drawn.faults:
        outcome = audited.run(job, modes, outcome.strays) or outcome
    return (
        outcome.drawn,
        "neither sampler passed its checks"
        if outcome.drawn.faults
        else "it applies, and passed its audit",
    )


def _why_discrete_first(job: Job, modes: Modes) -> str | None:
    fit, problem = job.fit, job.fit.problem
    if cloud.all_values(problem) is not None:
        return "the parameters have finitely many values"
    if len(modes):
        return "the posterior has several modes"
    if fit.reuses:
        # Without the workers, which must not change the result.
        with farming(None):
            each = forecast.seconds_a_point(problem.sides, fit.cloud, problem.size, True)
        if each * forecast.calls(job) > _PATIENCE:
            return "the model is expensive, and its stored responses resolve the sets"
    return None
