"""The public function: run until the errors are small enough, check, and label the answer."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from pymc_randset.common import Array, Seed, warn
from pymc_randset.execution.runner import Runner
from pymc_randset.geometry.proof import PROVED
from pymc_randset.geometry.ranges import MAX_DOUBTFUL, Quality, too_wide
from pymc_randset.geometry.regions import Regions
from pymc_randset.graph.precision import double_precision
from pymc_randset.particles.tempering import Particles
from pymc_randset.rare import design, estimate, setting
from pymc_randset.rare.estimate import Estimate
from pymc_randset.rare.margin import BELIEF, PLAUSIBILITY
from pymc_randset.rare.population import Mover
from pymc_randset.rare.setting import Setting
from pymc_randset.results import storage
from pymc_randset.samplers.job import require_memory
from pymc_randset.samplers.shortfall import MAX_SHORTFALL
from pymc_randset.sampling import read_arguments
from pymc_randset.sets.arguments import as_single

#: A run of n particles has a relative error of about the root of this over n, in few dimensions.
_VARIANCE = 40
#: The particles in one run. They hold at most the last number of values, unless they are fewest.
_FEWEST, _MOST = 500, 10_000
_HELD = 2**24
#: A step holds each particle's values about this many times over.
_COPIES = 30
#: Further runs are this much larger than seems needed, and in all at most this many times the plan.
_SURPLUS = 1.3
_PERSISTENCE = 16
#: The sets whose members start the climb to the most plausible point.
_STARTS = 200
#: A way to fail was missed if it is this many logs more plausible than those that were found, and
#: lies this many of the cloud's deviations away from them.
_HIGHER = 2.0
_AWAY = 1.0
#: A whole mode holds some twenty times the mass of a far tail that starts at the same density.
_WHOLE_MODE = 3.0
#: The share of the plausibility that may rest on an undefined margin.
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
        - ``model_calls``, the calls of a black box, or else the points at which the model was run.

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
    if callable(idata) and not hasattr(idata, "attrs"):
        raise TypeError("The first argument is `idata`. Pass None there to ask the priors alone.")
    model, _, entropy = read_arguments(model, 1, "auto", random_seed, executor)
    if not 0 < (rtol := as_single(rtol, "rtol")) < 1:
        raise ValueError(f"`rtol` must lie between 0 and 1, not {rtol:g}. For 10%, give 0.1.")
    with Runner(executor, progressbar) as runner, double_precision():
        if idata is None:
            case = setting.of_priors(event, model, entropy)
        else:
            case = setting.of_posterior(event, model, idata, entropy, runner)
        mover = Mover(case, runner, np.random.SeedSequence([entropy, *b"rare"]))
        found = _estimates(mover, rtol)
        faults = [*case.faults, *_of_runs(found, rtol), *_of_ranges(runner.counts)]
        runner.begin("Seeking the most plausible point")
        peak, more = _looked_over(case, found[PLAUSIBILITY].hits, mover.rng)
        is_impossible = peak is None and not found[PLAUSIBILITY].value and _is_impossible(case)
        point = {} if peak is None else case.values_at(peak.z)
    if is_impossible:
        found = {end: replace(own, limit=0.0) for end, own in found.items()}
    elif not found[PLAUSIBILITY].value:
        faults.append(_unreached(case, found[PLAUSIBILITY].limit, peak))
    for fault in faults + more:
        warn(fault)
    counts = runner.counts
    calls = (
        counts["black_box"] or counts["event"] * case.margin.traits.expensive or counts["points"]
    )
    return _labelled(found).assign_attrs(most_plausible=point, model_calls=calls)


def _estimates(mover: Mover, rtol: float) -> dict[int, Estimate]:
    planned, width = max(int(_VARIANCE / rtol**2), _FEWEST), mover.sets.width
    most = int(np.clip(_HELD // width, _FEWEST, _MOST))
    remedy = "Merge equal rows with `counts`, or draw the sets with evidence='likelihood'."
    require_memory(_COPIES * min(planned, most) * width, remedy)
    found = estimate.run(mover, spent := min(planned, most), with_belief=True)
    while spent < _PERSISTENCE * planned:
        lacking = {
            end: len(own.shares) * ((own.relative_error / rtol) ** 2 * _SURPLUS - 1)
            for end, own in found.items()
            if own.relative_error > rtol
        }
        if not lacking:
            break
        size = int(np.clip(max(lacking.values()), _FEWEST, min(most, 2 * spent)))
        for end, more in estimate.run(mover, size, BELIEF in lacking).items():
            found[end] += more
        spent += size
    return found


def _of_runs(found: dict[int, Estimate], rtol: float) -> list[str]:
    faults = []
    if (worst := max(own.relative_error for own in found.values())) > rtol:
        faults.append(
            f"The relative error is still {worst:.2g}, where `rtol` is {rtol:g}, and it may be "
            "understated: few sets carry all the weight. Return a smooth margin that grows toward "
            "the event, or ask about each way to fail by itself."
        )
    if any(own.drifting for own in found.values()):
        faults.append(
            "The sets had not settled after their last moves, so the answer may be off by more "
            "than its error. Run pm.sample for longer, or reparametrise so that the posterior is "
            "nearer to normal."
        )
    return faults


def _of_ranges(counts: Counter[str]) -> list[str]:
    faults, passed = [], max(counts["passed"], 1)
    if counts["doubtful"] > MAX_DOUBTFUL * passed:
        faults.append(
            f"The search for `event` failed in {counts['doubtful']:,} sets, beside "
            f"{counts['passed']:,} that reached it, so the bounds may be too narrow. Return a "
            "smooth margin that is at least 0 where the event holds, or use only plain NumPy "
            "functions."
        )
    if counts["loose"] > PROVED * passed:
        faults.append(too_wide("`event`", min(counts["loose"] / passed, 1)))
    return faults


def _looked_over(
    case: Setting, hits: Particles, rng: np.random.Generator
) -> tuple[design.DesignPoint | None, list[str]]:
    """Return the most plausible point of the event, and what a look at its sets finds wrong."""
    sets, margin, heights = case.sets, case.margin, design.Plausibility(case)
    faults: list[str] = []
    if sets.log_rarest_untempered() < np.log(_UNAIDED):
        faults.append(
            "The search does not seek out rare focal sets of an imprecise noise. If `event` needs "
            "some rows to have those, both bounds may be far too low. Compare with sets that are "
            "drawn with evidence='likelihood', or give the noise as a p-box."
        )
    far = np.concatenate([design.at_far_modes(sets, margin, rng), design.in_scenarios(case, rng)])
    other = design.maximised(heights, np.concatenate([design.scattered(sets, rng), far]), rng)
    if not len(hits):
        return other, faults
    some = hits[rng.permutation(len(hits))[:_STARTS]]
    if (shortfall := sets.shortfall(some, rng)) > MAX_SHORTFALL:
        faults.append(
            f"The audit found members well outside the sets that reach `event` ({shortfall:.0%} of "
            "their width on average), so the bounds may be too narrow. Narrow the priors to one "
            "branch of the model."
        )
    members, owner = margin.members(sets, some)
    values = margin.at(sets.problem, members)
    undefined = np.setdiff1d(owner[np.isnan(values)], owner[values >= 0])
    if (share := len(undefined) / len(some)) > _MOST_UNDEFINED:
        faults.append(
            f"In {share:.0%} of the sets that count toward the plausibility, `event` is NaN or "
            f"raises, as at {case.coordinates.describe(members[np.isnan(values).argmax()])}. That "
            "counted as failure. Define it there, or narrow the priors."
        )
    reached_at = np.concatenate([members, hits.z])
    if missed := design.missed_failure_mode(heights, reached_at):
        faults.append(
            f"`event` also holds at {case.coordinates.describe(missed.z)}, by a way to fail that "
            "no set reached and that is about as plausible, so both bounds may be too low. Ask "
            "about each way by itself, and add them."
        )
    own = design.maximised(heights, members, rng)
    mode = design.best_of(heights, far[_away(case, far, members)])
    reached = mode and design.best_of(heights, members)
    if mode and reached and mode.log_density > reached.log_density - _WHOLE_MODE:
        faults.append(
            f"`event` also holds at {case.coordinates.describe(mode.z)}, in a separate mode of a "
            "prior that no set reached, so both bounds may be far too low. Write that prior "
            "non-centred or as a pm.Mixture, or ask about each mode by itself and add them by "
            "their weights."
        )
    elif (
        own
        and other
        and other.log_density > own.log_density + _HIGHER
        and _away(case, other.z, members)
    ):
        faults.append(
            f"`event` also holds at {case.coordinates.describe(other.z)}, which is more plausible "
            "than where the sets reached it. Unless that region is tiny, the plausibility is too "
            "low. Ask about that way to fail by itself, and add the two."
        )
    return max(filter(None, (own, other)), key=lambda peak: peak.log_density, default=None), faults


def _away(case: Setting, z: Array, members: Array) -> Array:
    places, place = case.sets.stretch(members), case.sets.stretch(z)
    return (np.abs(place - np.clip(place, places.min(0), places.max(0))) > _AWAY).any(-1)


def _is_impossible(case: Setting) -> bool:
    """Whether the margin is proved to stay below 0 over all that the priors allow."""
    problem, uses = case.sets.problem, case.margin.sign.uses[:-1]
    d, is_whole = problem.d, np.repeat(case.coordinates.whole, case.coordinates.sizes)
    if not d or uses[d:].any() or (uses & is_whole).any():
        return False
    held = np.append(case.sets.pilot[0, d:], 0.0)[None]
    hull = replace(Regions.boxes(problem.hull[:1], problem.hull[1:], held), inside=problem.inside)
    found = case.margin.over(hull, PLAUSIBILITY)
    return bool(found.bounds.max() <= 0 and found.quality.max() <= Quality.ENCLOSED)


def _unreached(case: Setting, limit: float, peak: design.DesignPoint | None) -> str:
    seen = f" It does hold at {case.coordinates.describe(peak.z)}." if peak else ""
    remedy = "Return a margin that grows toward the event, not True and False."
    return (
        f"No set reached `event`, so its plausibility is given as an upper limit, {limit:.2g}. It "
        f"may be far smaller, or 0.{seen} {remedy if case.margin.is_test else 'Quote the limit.'}"
    )


def _labelled(found: dict[int, Estimate]) -> xr.DataArray:
    ends = [found[BELIEF], found[PLAUSIBILITY]]
    values, limits = np.array([[own.value, own.limit] for own in ends]).T
    errors, reached = np.array([own.relative_error for own in ends]), values > 0
    # The error of a product of shares is nearer to normal in its logarithm.
    above = np.minimum(np.where(reached, values * np.exp(_SCORE * errors), limits), 1)
    mcse = np.where(reached, values * errors, limits / estimate.MISSED)
    upper = min(values[PLAUSIBILITY], 1) if reached[PLAUSIBILITY] else limits[PLAUSIBILITY]
    lower = min(values[BELIEF], upper)
    coords = {
        "bound": storage.BOUND,
        "mcse": ("bound", mcse),
        "confidence_limit": ("bound", [lower * np.exp(-_SCORE * errors[BELIEF]), above[1]]),
        "upper_limit": ("bound", np.minimum(above, above[PLAUSIBILITY])),
    }
    return xr.DataArray([lower, upper], dims="bound", coords=coords, name="event")
