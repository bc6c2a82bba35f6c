"""Which algorithm draws the posterior sets, and what follows if it fails.

`follow_plan` is the whole decision. No sampler calls another, and nothing here depends on the
clock or the free memory, so the choice follows from the model, the data and the seed alone.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from pymc_randset.results.storage import DrawnSets
from pymc_randset.samplers.discrete import sampler as discrete
from pymc_randset.samplers.discrete.sampler import Subsets
from pymc_randset.samplers.job import Job, require_room
from pymc_randset.samplers.likelihood import sampler as likelihood
from pymc_randset.samplers.modes import Modes, find_modes
from pymc_randset.samplers.points import sampler as points
from pymc_randset.samplers.points.precise import posterior_draws
from pymc_randset.samplers.vertex import sampler as vertex

EVIDENCE = ("rows", "likelihood")
METHODS = ("auto", "vertex", "discrete")
#: Unless it is asked for, the discrete method is tried only up to this many rows, and this many
#: numbers in its tables (2 GB).
_MOST_ROWS = 3000
_MOST_NUMBERS = 2**28
#: With fewer draws than this, a failed check of the chains calls for more draws, and not for
#: another sampler.
_FEWEST_DRAWS = 1000


class Choice(NamedTuple):
    #: None if no set was found, because the sources are in total conflict.
    drawn: DrawnSets | None
    #: Why this algorithm's result was taken. It is stored as ``method_reason``.
    reason: str


def follow_plan(job: Job, method: str) -> Choice:
    """Run the samplers in their order of preference, until one can be trusted."""
    if not job.fit.problem.d:
        return Choice(posterior_draws(job), "all priors are precise")
    if job.fit.evidence == "likelihood":
        return Choice(likelihood.run(job), "the evidence is the likelihood")

    rows = _RowEvidence(job, method)
    if method == "discrete" or vertex.refusal(job):
        return Choice(rows.discrete, str(vertex.refusal(job)))
    if (reason := rows.why_discrete_first) and rows.discrete and not rows.discrete.faults:
        return Choice(rows.discrete, reason)

    # The quickest way to the true sets that applies. Each returns None if it does not.
    if not len(rows.modes) and (drawn := points.run(job)):
        outcome: vertex.Outcome | None = vertex.Outcome(
            drawn, job.fit.pilot[:0, : job.fit.problem.d]
        )
    else:
        outcome = vertex.by_rejection(job, rows.modes) or vertex.by_chains(job, rows.modes)
    if outcome is None:
        spare = rows.discrete if rows.may_use_discrete else None
        return Choice(spare, "the vertex chains found no set to start from")

    # If those fail a check, take the discrete sets if they are nearly right. Otherwise run the
    # chains once more, now searching every set for the pieces that the audit found.
    failed = [check for check in outcome.drawn.faults if check != "range"]
    spare = rows.discrete if failed and rows.may_fall_back else None
    if spare and discrete.is_nearly_resolved(spare):
        return Choice(
            spare, f"method='vertex' failed its checks ({', '.join(outcome.drawn.faults)})"
        )
    if "audit" in failed:
        outcome = vertex.by_chains(job, rows.modes, outcome.missed_members) or outcome
    return Choice(outcome.drawn, _verdict(outcome.drawn, spare))


def draw_sets(job: Job, method: str) -> DrawnSets:
    """Return the posterior sets, with the faults that their checks found."""
    fit = job.fit
    if fit.evidence == "rows" or not fit.problem.d:
        _require_a_method(job, method)
    require_room(job.variables, job.draws)
    drawn, reason = follow_plan(job, method)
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


@dataclass
class _RowEvidence:
    """What the plan may ask about under row evidence. Work is done when first asked for, once."""

    job: Job
    method: str

    @cached_property
    def modes(self) -> Modes:
        """The modes of the capacity density that the pilot draws missed."""
        self.job.runner.begin("Seeking other modes")
        return find_modes(self.job.fit, self.job.rng("modes"))

    @cached_property
    def discrete(self) -> Subsets | None:
        # Whoever asks for this method and has stored the responses wants no more model calls.
        spares_model = self.method == "discrete" and self.job.fit.has_stored_responses
        return discrete.run(
            self.job, None if spares_model else self.modes, not vertex.refusal(self.job)
        )

    @cached_property
    def may_use_discrete(self) -> bool:
        """Whether the choice is ours, and the discrete method applies and is affordable."""
        return (
            self.method == "auto"
            and not discrete.refusal(self.job)
            and self.job.fit.problem.size <= _MOST_ROWS
            and discrete.numbers_needed(self.job) <= _MOST_NUMBERS
        )

    @cached_property
    def why_discrete_first(self) -> str | None:
        """Why the discrete method is likely to be safer or cheaper than the chains, if it is."""
        if not self.may_use_discrete:
            return None
        if discrete.all_values(self.job.fit.problem) is not None:
            return "the parameters have finitely many values"
        if len(self.modes):
            return "the posterior has several modes"
        if self.job.fit.has_stored_responses:
            return (
                "the model is a black box, and its values at the draws of pm.sample are enough to "
                "resolve the sets"
            )
        return None

    @property
    def may_fall_back(self) -> bool:
        """Whether to look at the discrete sets after the chains have failed a check."""
        is_worth_it = bool(self.why_discrete_first) or self.job.draws >= _FEWEST_DRAWS
        return self.may_use_discrete and is_worth_it


def _verdict(drawn: DrawnSets, spare: DrawnSets | None) -> str:
    """Return the reason for keeping the true sets, beside any discrete ones that were tried."""
    if not drawn.faults:
        return "it applies, and passed its audit"
    if spare and spare.faults:
        return "neither sampler passed its checks"
    return "it applies, but did not pass all its checks"


def _require_a_method(job: Job, method: str) -> None:
    """Raise if the method that was asked for cannot serve the model, or if neither can."""
    refusals = {"discrete": discrete.refusal(job), "vertex": vertex.refusal(job)}
    for name, other in (("discrete", "vertex"), ("vertex", "discrete")):
        if method != other and refusals[name] and (method == name or refusals[other]):
            remedy = (
                f"Nor can '{other}': {refusals[other]}. Replace the unions of intervals by their "
                "hulls, the single intervals that span them"
                if refusals[other]
                else f"Use method='{other}'"
            )
            raise ValueError(
                f"method='{name}' cannot serve this model: {refusals[name]}. {remedy}."
            )
