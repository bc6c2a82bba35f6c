"""The public function for rare events: estimate both bounds, check them, and label the answer.

Runs of `estimate` are pooled until the errors are small enough. Those errors say nothing of a part
of the event that no particle reached, so the searches of `design` then look for one. Each check
returns *faults*, which are the texts of warnings. None of them changes the estimate.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from pymc_randset.common import Array, Seed, warn
from pymc_randset.execution.runner import Runner
from pymc_randset.geometry.outline import MAX_UNSETTLED
from pymc_randset.geometry.proof import PROVED
from pymc_randset.geometry.ranges import MANY_PEAKS, MAX_DOUBTFUL, Quality, too_wide
from pymc_randset.geometry.regions import Regions
from pymc_randset.graph.precision import double_precision
from pymc_randset.particles.tempering import Particles
from pymc_randset.rare import design, estimate
from pymc_randset.rare.emulated import Outcome, calls_of_evidence, of_evidence, of_rare_event
from pymc_randset.rare.estimate import Estimate
from pymc_randset.rare.margin import BELIEF, PLAUSIBILITY
from pymc_randset.rare.population import PopulationSampler
from pymc_randset.rare.problem import RareEventProblem, Setting, of_posterior, of_priors
from pymc_randset.refinement.search import refined
from pymc_randset.results import storage
from pymc_randset.samplers.job import require_memory
from pymc_randset.samplers.shortfall import MAX_SHORTFALL
from pymc_randset.sampling import read_run_arguments
from pymc_randset.sets.arguments import as_single
from pymc_randset.simulators.operation import calls_of

#: A run of n particles has a relative error of about the root of this over n, in few dimensions.
_VARIANCE = 40
#: The fewest and the most particles in one run.
_FEWEST, _MOST = 500, 10_000
#: To save memory, a run's particles hold at most this many numbers, unless they are the fewest.
_HELD = 2**24
#: A step holds each particle's numbers about this many times over.
_COPIES = 30
#: Further runs aim at this many times the particles that seem needed in all.
_SURPLUS = 1.3
#: No run is added once all together have had this many times the planned particles.
_PERSISTENCE = 16
#: At most this many sets in the event are audited. Their members start the design point's search.
_STARTS = 200
#: A failure mode was missed if it is this many logs more plausible than those that were reached,
#: and lies away from them.
_HIGHER = 2.0
#: "Away" is by this many of the pilot draws' deviations, in the stretched coordinates.
_AWAY = 1.0
#: A separate mode of a prior counts even if it is this many logs less dense than what was reached.
#: A whole mode holds some twenty times the mass of a far tail that starts at the same density.
_WHOLE_MODE = 3.0
#: The share of the plausibility that may rest on an undefined margin without a warning.
_MOST_UNDEFINED = 0.02
#: A population meets draws of this chance without the help of tempering.
_UNAIDED = 1e-3
#: The one-sided 95% limit of a normal error.
_SCORE = special.ndtri(0.95)


def rare_event_probability(
    idata: Any,
    event: Callable[..., Any],
    *,
    model: pm.Model | None = None,
    rtol: float = 0.2,
    random_seed: Seed = None,
    progressbar: bool = True,
    executor: Executor | None = None,
) -> xr.DataArray:
    """Return the belief and plausibility of an event that is too rare for the drawn sets to show.

    Parameters
    ----------
    idata : InferenceData, DataTree or None
        With posterior sets, whose evidence is used; or None for the priors alone.
    event : callable
        A margin that is at least 0 where the event holds, as for `event_probability`. It may name
        any parameter or Deterministic, also one added after the fit, and sees the model's present
        data.
    model : pymc.Model, optional
        Not needed inside the model's ``with`` block.
    rtol : float
        The standard error to reach, as a share of each bound. The cost grows as its inverse square.
    random_seed, progressbar, executor
        As for `sample_posterior_sets`.

    Returns
    -------
    xarray.DataArray
        The belief and the plausibility, with

        - ``mcse``, their standard errors;
        - ``confidence_limit``, 95% limits below the belief and above the plausibility;
        - ``upper_limit``, a 95% limit above each. A belief that was not reached is given as 0, and
          a plausibility as this limit;
        - ``most_plausible``, a dict of the parameters' values at which the event is most
          plausible; empty if it was found nowhere;
        - ``model_calls``, the new runs of any `Simulator`, or the calls of a black box, or else the
          points at which the model was run;
        - ``simulator``, what the check of the emulators found, if the model has any.

    Warns
    -----
    RandomSetWarning
        If the plausibility or `rtol` was not reached, or a check of the sets or the search failed.

    References
    ----------
    Del Moral, Doucet and Jasra (2006), Sequential Monte Carlo samplers. Au and Beck (2001),
    Estimation of small failure probabilities in high dimensions by subset simulation.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_randset as rs
    >>> with pm.Model():
    ...     strength = rs.RandomSetPrior("strength", rs.Interval(5.2, 6))
    ...     load = pm.Normal("load")
    ...     failure = rs.rare_event_probability(
    ...         None, lambda strength, load: load - strength, random_seed=1, progressbar=False
    ...     )
    >>> np.log10(failure.values).round()
    array([-9., -7.])
    >>> {name: round(value, 1) for name, value in failure.most_plausible.items()}
    {'strength': 5.2, 'load': 5.2}
    """
    rtol = read_question(idata, rtol)
    model, entropy = read_run_arguments(model, random_seed, executor)
    # Reading the model may run a black box, which belongs on the executor.
    with Runner(executor, False) as reader, double_precision():
        if idata is None:
            setting = of_priors(event, model, entropy)
        else:
            setting = of_posterior(event, model, idata, entropy)
        estimated = partial(
            _estimated, setting, rtol, entropy, executor, progressbar, reader.counts
        )
        if setting.has_simulator:
            question = of_rare_event(setting, estimated, rtol, np.random.default_rng(entropy))
    simulators = {call.op.runs.simulator for call in calls_of(model) if call.op.runs}
    before = sum(simulator.calls for simulator in simulators)
    outcome, verdict = (
        refined(question, "rare event", entropy, progressbar, calls_of_evidence(setting))
        if setting.has_simulator
        else (estimated({}), None)
    )
    with double_precision(), np.errstate(all="ignore"):
        findings = [v.finding for v in (verdict, of_evidence(setting, outcome, entropy)) if v]
    for fault in outcome.faults + [finding.text for finding in findings if not finding.passed]:
        warn(fault)
    if not findings:
        return outcome.answer
    return outcome.answer.assign_attrs(
        model_calls=sum(simulator.calls for simulator in simulators) - before,
        simulator=" ".join(finding.text for finding in findings),
    )


def read_question(idata: Any, rtol: float) -> float:
    """Check the arguments that every question about a small probability has, and return `rtol`."""
    if callable(idata) and not hasattr(idata, "attrs"):
        raise TypeError("The first argument is `idata`. Pass None there to ask the priors alone.")
    if not 0 < (rtol := as_single(rtol, "rtol")) < 1:
        raise ValueError(f"`rtol` must lie between 0 and 1, not {rtol:g}. For 10%, give 0.1.")
    if idata is not None and "posterior_sets" not in storage.groups_of(idata):
        raise ValueError(
            "`idata` has no 'posterior_sets' group. Run rs.sample_posterior_sets first, which "
            "records the evidence; or pass idata=None to ask the priors alone."
        )
    return rtol


def _estimated(
    setting: Setting,
    rtol: float,
    entropy: int,
    executor: Executor | None,
    progressbar: bool,
    earlier: Counter[str],
    emulators: Mapping[str, Array],
) -> Outcome:
    """Estimate both bounds and check them. `earlier` is what reading the model has counted."""
    with Runner(executor, progressbar) as runner, double_precision():
        question = setting.question(emulators, runner)
        sampler = PopulationSampler(question, runner, np.random.SeedSequence([entropy, *b"rare"]))
        estimates = _estimates(sampler, rtol)
        faults = [
            *question.faults,
            *_faults_of_runs(estimates, rtol),
            *_faults_of_ranges(runner.counts),
        ]
        runner.begin("Seeking the most plausible point")
        design_point, design_faults = _design_point_and_faults(
            question, estimates[PLAUSIBILITY].hits, sampler.rng
        )
        is_impossible = (
            design_point is None
            and not estimates[PLAUSIBILITY].value
            and not emulators
            and _is_impossible(question)
        )
        point = {} if design_point is None else question.values_at(design_point.z)

    # A plausibility that no set reached is 0 only if that is proved. Otherwise it has a limit.
    if is_impossible:
        estimates = {end: replace(bound, limit=0.0) for end, bound in estimates.items()}
    elif not estimates[PLAUSIBILITY].value:
        faults.append(_unreached(question, estimates[PLAUSIBILITY].limit, design_point))
    # An emulator is checked only where sets reach the event, so it cannot limit a belief of 0.
    if emulators and estimates[PLAUSIBILITY].value and not estimates[BELIEF].value:
        estimates[BELIEF] = replace(estimates[BELIEF], limit=estimates[PLAUSIBILITY].value)
    # Report the calls that cost most: a black box's, else an untraced event's, else the graph's.
    counts = earlier + runner.counts
    calls = (
        counts["black_box"]
        or counts["event"] * question.margin.traits.expensive
        or counts["points"]
    )
    answer = _labelled(estimates).assign_attrs(most_plausible=point, model_calls=calls)
    hits = {end: bound.hits for end, bound in estimates.items()}
    return Outcome(question, hits, answer, faults + design_faults)


def _estimates(sampler: PopulationSampler, rtol: float) -> dict[int, Estimate]:
    """Return the estimate of each bound, pooled over as many runs as it takes to meet `rtol`.

    It gives up after `_PERSISTENCE` times the planned work. A bound that no particle reached has no
    relative error, and so asks for no further run.
    """
    planned, width = max(int(_VARIANCE / rtol**2), _FEWEST), sampler.sets.width
    most = int(np.clip(_HELD // width, _FEWEST, _MOST))
    remedy = "Merge equal rows with `counts`, or draw the sets with evidence='likelihood'."
    require_memory(_COPIES * min(planned, most) * width, remedy)
    estimates = estimate.run(sampler, spent := min(planned, most), with_belief=True)
    while spent < _PERSISTENCE * planned:
        # The particles that each bound still lacks, if its variance falls as one over their number.
        lacking = {
            end: len(bound.shares) * ((bound.relative_error / rtol) ** 2 * _SURPLUS - 1)
            for end, bound in estimates.items()
            if bound.relative_error > rtol
        }
        if not lacking:
            break
        size = int(np.clip(max(lacking.values()), _FEWEST, min(most, 2 * spent)))
        for end, more in estimate.run(sampler, size, BELIEF in lacking).items():
            estimates[end] += more
        spent += size
    return estimates


def _faults_of_runs(estimates: dict[int, Estimate], rtol: float) -> list[str]:
    """Return the faults of the Monte Carlo runs: too large an error, or unsettled particles."""
    faults = []
    if (worst := max(bound.relative_error for bound in estimates.values())) > rtol:
        faults.append(
            f"The relative error is still {worst:.2g}, where `rtol` is {rtol:g}, and it may be "
            "understated: a few sets carry all the weight, so the bounds may be off by more than "
            "`.mcse` says. Return a smooth margin that grows toward the event, or ask about each "
            "way to fail by itself."
        )
    if any(bound.drifting for bound in estimates.values()):
        faults.append(
            "The sets had not settled after their last Metropolis steps, so the bounds may be off "
            "by more than `.mcse` says. Run pm.sample for longer, or reparametrise so that the "
            "posterior is nearer to normal."
        )
    return faults


def _faults_of_ranges(counts: Counter[str]) -> list[str]:
    """Return the faults of the margin's ranges, from what `Margin.holds` counted in all runs."""
    faults = {}
    for end in (BELIEF, PLAUSIBILITY):
        passed, doubtful, loose = (
            counts[f"{kind} {end}"] for kind in ("passed", "doubtful", "loose")
        )
        if doubtful > MAX_DOUBTFUL * max(passed, 1):
            faults["doubtful"] = (
                f"The search for `event` failed in {doubtful:,} sets, beside {passed:,} that "
                "reached it, so the bounds may be too narrow. Return a smooth margin that is at "
                "least 0 where the event holds, or use only plain NumPy functions. " + MANY_PEAKS
            )
        if loose > PROVED * max(passed, 1):
            faults["loose"] = too_wide("`event`", min(loose / max(passed, 1), 1))
    # Most sets need no outline, so the failures are also set against those that reached the event.
    judged = max(counts["outlined"], counts[f"passed {PLAUSIBILITY}"], 1)
    if (share := counts["unsettled"] / judged) > MAX_UNSETTLED:
        faults["unsettled"] = (
            "The search for a set's extremes did not settle in "
            f"{share:.0%} of the sets, so the bounds of `event` "
            "may be too narrow. Make the model smooth and free of numerical noise, or narrow the "
            "priors."
        )
    return list(faults.values())


def _design_point_and_faults(
    question: RareEventProblem, hits: Particles, rng: np.random.Generator
) -> tuple[design.DesignPoint | None, list[str]]:
    """Return the design point, if any was found, and the faults that show on the way to it.

    `hits` are the particles that count toward the plausibility. The design point is sought twice:
    from their members, and from all over the priors. If the second search does much better, and
    somewhere else, then the particles missed a part of the event.
    """
    sets, margin, plausibility = question.sets, question.margin, design.Plausibility(question)
    faults: list[str] = []
    if sets.log_rarest_untempered() < np.log(_UNAIDED):
        faults.append(
            "A random set that serves as noise has rare focal sets, and the sampler does not seek "
            "those out. If `event` needs the noise of some rows to lie in them, both bounds may be "
            "far too low. Compare with sets that are drawn with evidence='likelihood', or give the "
            "noise as a p-box between continuous distributions."
        )

    # This search owes nothing to the particles, so it may find the event even where they did not.
    far = np.concatenate(
        [design.at_far_modes(sets, margin, rng), design.in_scenarios(question, rng)]
    )
    starts = np.concatenate([design.scattered(sets, rng), far])
    from_priors = design.maximised(plausibility, starts, rng)
    if not len(hits):
        return from_priors, faults

    # Check the sets that did reach the event: are they whole, and is the margin defined on them?
    audited = hits[rng.permutation(len(hits))[:_STARTS]]
    if (shortfall := sets.shortfall(audited, rng)) > MAX_SHORTFALL:
        faults.append(
            "A second search (the audit) found members well outside the sets that reach `event` "
            f"({shortfall:.0%} of their width on average), so the bounds may be too narrow. The "
            "readings may have several separate solutions. Narrow the priors to one of them at a "
            "time."
        )
    members, owner = margin.members(sets, audited)
    values = margin.at(sets.problem, members)
    undefined = np.setdiff1d(owner[np.isnan(values)], owner[values >= 0])
    if (share := len(undefined) / len(audited)) > _MOST_UNDEFINED:
        faults.append(
            f"In {share:.0%} of the sets that count toward the plausibility, `event` is NaN or "
            f"raises, as at {question.coordinates.describe(members[np.isnan(values).argmax()])}. "
            "The event was taken to hold there, so the plausibility may be too high. Define it "
            "there, or narrow the priors."
        )

    # Look for what they missed: a failure mode in the event's graph, a far mode of a prior, or any
    # other place that is much more plausible.
    reached_at = np.concatenate([members, hits.z])
    if missed := design.missed_failure_mode(plausibility, reached_at):
        faults.append(
            f"`event` also holds at {question.coordinates.describe(missed.z)}, by a way to fail "
            "that no set reached and that is about as plausible, so both bounds may be too low. "
            "Ask about each way by itself, and add them."
        )
    from_sets = design.maximised(plausibility, members, rng)
    far_mode = design.best_of(plausibility, far[_is_away(question, far, members)])
    best_member = far_mode and design.best_of(plausibility, members)
    if far_mode and best_member and far_mode.log_density > best_member.log_density - _WHOLE_MODE:
        faults.append(
            f"`event` also holds at {question.coordinates.describe(far_mode.z)}, in a separate "
            "mode of a prior that no set reached, so both bounds may be far too low. Write that "
            "prior non-centred or as a pm.Mixture, or ask about each mode by itself and add them "
            "by their weights."
        )
    elif (
        from_sets
        and from_priors
        and from_priors.log_density > from_sets.log_density + _HIGHER
        and _is_away(question, from_priors.z, members)
    ):
        faults.append(
            f"`event` also holds at {question.coordinates.describe(from_priors.z)}, which is more "
            "plausible than where the sets reached it. Unless that region is tiny, the "
            "plausibility is too low. Ask about that way to fail by itself, and add the two."
        )
    candidates = filter(None, (from_sets, from_priors))
    return max(candidates, key=lambda point: point.log_density, default=None), faults


def _is_away(question: RareEventProblem, z: Array, members: Array) -> Array:
    """Return whether each point lies well outside the box around the `members`."""
    reached, position = question.sets.stretch(members), question.sets.stretch(z)
    return (np.abs(position - np.clip(position, reached.min(0), reached.max(0))) > _AWAY).any(-1)


def _is_impossible(question: RareEventProblem) -> bool:
    """Whether the margin is proved to stay below 0 over all that the priors allow."""
    problem, uses = question.sets.problem, question.margin.sign.uses[:-1]
    d, is_whole = problem.d, np.repeat(question.coordinates.whole, question.coordinates.sizes)
    # The proof is over the box around the priors, which covers only real set-valued coordinates.
    if not d or uses[d:].any() or (uses & is_whole).any():
        return False
    held = np.append(question.sets.pilot[0, d:], 0.0)[None]
    hull = Regions.boxes(problem.hull[:1], problem.hull[1:], held)
    truth = question.margin.over(problem, hull, PLAUSIBILITY)
    return bool(truth.bounds.max() <= 0 and truth.quality.max() <= Quality.ENCLOSED)


def _unreached(question: RareEventProblem, limit: float, point: design.DesignPoint | None) -> str:
    """Return the warning for a plausibility that no set reached."""
    seen = f" It does hold at {question.coordinates.describe(point.z)}." if point else ""
    remedy = "Return a margin that grows toward the event, not True and False."
    return (
        f"No set reached `event`, so its plausibility is given as an upper limit, {limit:.2g}. It "
        f"may be far smaller, or 0.{seen} "
        f"{remedy if question.margin.is_boolean else 'Report it as an upper limit.'}"
    )


def _labelled(estimates: dict[int, Estimate]) -> xr.DataArray:
    """Return the two bounds as the user gets them, with their errors and 95% limits."""
    ends = [estimates[BELIEF], estimates[PLAUSIBILITY]]
    values, limits = np.array([[bound.value, bound.limit] for bound in ends]).T
    errors, reached = np.array([bound.relative_error for bound in ends]), values > 0
    # The error of a product of shares is nearer to normal in its logarithm.
    above = np.minimum(np.where(reached, values * np.exp(_SCORE * errors), limits), 1)
    mcse = np.where(reached, values * errors, limits / estimate.MISSED)
    # An unreached plausibility is given as its limit. Noise may not put the belief above it.
    upper = min(values[PLAUSIBILITY], 1) if reached[PLAUSIBILITY] else limits[PLAUSIBILITY]
    lower = min(values[BELIEF], upper)
    coords = {
        "bound": storage.BOUND,
        "mcse": ("bound", mcse),
        "confidence_limit": ("bound", [lower * np.exp(-_SCORE * errors[BELIEF]), above[1]]),
        "upper_limit": ("bound", np.minimum(above, above[PLAUSIBILITY])),
    }
    return xr.DataArray([lower, upper], dims="bound", coords=coords, name="event")
