"""Say whether a question's emulators can be trusted, and keep their runs with the result."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from pymc_randset.refinement.calls import Call
from pymc_randset.refinement.learner import Learner
from pymc_randset.refinement.region import Region, root_mean_square, worst
from pymc_randset.refinement.trial import Trial
from pymc_randset.results.findings import Finding, Role
from pymc_randset.results.storage import DrawnSets
from pymc_randset.simulators.operation import stored_key
from pymc_randset.simulators.tables import columns_of

#: Failed runs bear on the answer if they are the nearest runs to over this share of its region.
_NEAR_FAILURES = 0.02
#: A search that ran out of budget is unfinished if its likely errors were this many times too
#: large.
_UNFINISHED = 3.0
#: A check that the budget has cut to fewer runs than this could pass by luck.
_FEWEST_CHECKED = 4
_CONSEQUENCE = "The bounds may be too narrow or misplaced."
_MORE_RUNS = (
    "Raise its `max_calls` and ask again, which goes on from the stored runs. If the error does "
    "not fall, the solver is noisy or jumps: tighten its tolerances, keep its mesh fixed, or "
    "return smooth quantities and take any maximum in the model."
)


@dataclass(frozen=True)
class Verdict:
    """What was found of each call, and the group of runs to store with the sets."""

    findings: list[Finding]
    record: xr.Dataset = field(default_factory=xr.Dataset)

    @property
    def finding(self) -> Finding:
        """All the findings as one. If any failed, it has only those."""
        failed = [finding for finding in self.findings if not finding.passed]
        return Finding(not failed, " ".join(finding.text for finding in failed or self.findings))

    def add_to(self, drawn: DrawnSets) -> None:
        """Record the verdict with some sets, beside any that they inherit from their fit."""
        inherited = (
            [Finding(False, drawn.faults.pop("simulator"))] if "simulator" in drawn.faults else []
        )
        drawn.attrs.pop("passed_simulator", None)
        drawn.record("simulator", Verdict(inherited + self.findings).finding)
        drawn.simulators = self.record


def of_learners(learners: Sequence[Learner], region: Region, where: str) -> Verdict:
    """Return the verdict after the last check, which was made in `region`."""
    findings = [_of_learner(learner, region, where) for learner in learners]
    return Verdict(
        findings, xr.merge([_record(learner) for learner in learners if learner.process])
    )


def of_trials(calls: Sequence[Call], trials: Sequence[Trial], where: str, remedy: str) -> Verdict:
    """Return the verdict on emulators that were only checked."""
    findings = []
    for call, trial in zip(calls, trials, strict=True):
        failed = [run for run in trial.runs if run.outputs is None]
        text = f"The simulator '{call.name}' was emulated. {_errors(trial, where)}"
        if failed:
            text += f" {len(failed)} of them failed, the last with: {failed[-1].error!r}."
        passed = bool(trial.runs) and trial.excess <= 1 and not failed
        findings.append(Finding(passed, text if passed else f"{text} {_CONSEQUENCE} {remedy}"))
    return Verdict(findings, xr.merge(map(_check_record, calls, trials)))


def _of_learner(learner: Learner, region: Region, where: str) -> Finding:
    name, trial = learner.call.name, learner.trials[-1]
    if moved := learner.moved_inputs:
        return Finding(
            False,
            f"Runs of the simulator '{name}' came back with other values of {moved} than the fixed "
            f"ones that were asked for. {_CONSEQUENCE} Round those values in the model too, or "
            "keep all their digits and start a new `store`.",
        )
    if not learner.process:
        return Finding(True, f"The simulator '{name}' was run at its fixed arguments.")
    text = f"The simulator '{name}' was emulated from {len(learner.x)} runs."
    failures = learner.failures + [run for run in trial.runs if run.outputs is None]
    core = learner.call.varying(region.points[region.is_core], learner.fixed)
    bears = learner.near_failures(core).mean() > _NEAR_FAILURES
    if region.at_stake is not None:
        bears |= learner.near_failures(learner.call.varying(region.at_stake, learner.fixed)).any()
    # Every point that matters may have been run already, as when the inputs are few whole numbers.
    is_exhausted = not trial.runs and learner.ledger.left and not bears
    errors = "They cover every point that matters." if is_exhausted else _errors(trial, where)
    if bears or len(failures) > len(learner.failures):
        return Finding(
            False,
            f"{text} {len(failures)} runs failed, some of them where the answer is decided, so the "
            f"emulator only guesses there. {_CONSEQUENCE} The last error was "
            f"{failures[-1].error!r}. Mend the solver or narrow the priors, call its "
            "`.retry_failed()`, and ask again.",
        )
    is_cut_short = len(trial.runs) < _FEWEST_CHECKED and not learner.ledger.left
    if trial.excess > 1 or is_cut_short:
        return Finding(False, f"{text} {errors} {_CONSEQUENCE} {_MORE_RUNS}")
    if learner.doubt > _UNFINISHED:
        return Finding(
            False,
            f"{text} But its budget ended before other values of the parameters were ruled out. "
            f"{_CONSEQUENCE} {_MORE_RUNS}",
        )
    far = f" Runs that failed away from the answer: {len(failures)}." if failures else ""
    return Finding(True, f"{text} {errors}{far}")


def _errors(trial: Trial, where: str) -> str:
    """Say how large the errors of a last check were."""
    if not len(trial.errors):
        return "No fresh run was left to check it, or none succeeded."
    kinds = [
        f"{root_mean_square(errors):.2g} (at worst {errors.max():.2g}) {unit}"
        for errors, unit in zip(trial.errors.T, trial.units, strict=True)
        # A kind is NaN if it does not apply, and 0 throughout if it was not judged.
        if not np.isnan(errors).any() and (errors.any() or not worst(trial.errors).any())
    ]
    return (
        f"On {len(trial.errors)} fresh runs {where}, its error was {' and '.join(kinds)}. That is "
        f"{trial.excess:.2g} times the limit."
    )


def _check_record(call: Call, trial: Trial) -> xr.Dataset:
    """Return the emulated and the true outputs of a last check, by which later questions go."""
    key = stored_key(call.key)
    dims = f"{key}_source", f"{key}_checked", f"{key}_output"
    # A file cannot hold an axis of no length.
    return xr.Dataset({f"{key}_check": (dims, trial.outputs)} if trial.outputs.size else {})


def _record(learner: Learner) -> xr.Dataset:
    """Return a call's runs in the order in which they were made, with their roles and errors."""
    call, varies = learner.call, np.isnan(learner.fixed)
    runs, errors, roles = learner.runs, dict[int, float](), dict[int, Role]()
    for trial in learner.trials:
        worked = [run.id for run in trial.runs if run.outputs is not None]
        errors |= dict(zip(worked, trial.ratios, strict=True))
        roles |= dict.fromkeys(worked, Role.CHECK if trial is learner.trials[-1] else Role.SEARCH)
    roles |= {own.id: Role.FAILED for own in runs if own.outputs is None}
    columns = [column for name, shape in call.shapes.items() for column in columns_of(name, shape)]
    key = stored_key(call.key)
    run, along = f"{key}_run", f"{key}_input"
    return _check_record(call, learner.trials[-1]).assign(
        {
            f"{key}_inputs": (
                (run, along),
                np.array([call.flattened(own.inputs) for own in runs])[:, varies],
                {"simulator": call.name, "names": json.dumps(np.array(columns)[varies].tolist())},
            ),
            f"{key}_role": (
                run,
                np.array([roles.get(own.id, Role.FIRST) for own in runs], np.int8),
            ),
            f"{key}_error": (run, [errors.get(own.id, np.nan) for own in runs]),
        }
    )
