"""One short report on whether stored sets can be trusted.

The checks run when the sets are drawn, and store what they found in attributes. This module only
puts that into words, so it needs no model. The one check that it may compute is that of the pilot
draws (the draws of ``pm.sample``), which the report lists under ``cloud``.
"""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_randset.inputs.labels import locate, stored_element_name
from pymc_randset.results import storage
from pymc_randset.results.findings import NOT_CHECKED, Algorithm, Finding, PilotQuality, divergences

#: These lines describe the result, and cannot fail.
_NOTES = ("method", "conflict", "width", "ranges")
#: The wording for each value of a Deterministic's ``range`` attribute.
_RANGES = {
    "proved": "Ranges proved, to within 1%",
    "enclosed": "Ranges enclosed, but the budget ran out before they were that tight",
    "searched": "Ranges searched, which can miss a narrow spike",
}
#: What is reported for a check of agreement that the stored sets have no record of.
_NOT_RUN = Finding(
    True, f"{NOT_CHECKED} when these sets were drawn. Run rs.sample_posterior_sets again."
)


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """For each check, whether it passed and what it found. Printing it gives the report."""

    findings: dict[str, tuple[bool, str]]

    @property
    def ok(self) -> bool:
        return all(passed for passed, _ in self.findings.values())

    def __repr__(self) -> str:
        lines = [
            "No check found a fault."
            if self.ok
            else "Do not rely on these bounds until the faults below are fixed."
        ]
        for check, (passed, text) in self.findings.items():
            is_note = check in _NOTES or text.startswith(NOT_CHECKED)
            label = f"{'FAULT' if not passed else 'note' if is_note else 'ok':6}{check:14}"
            lines.append(
                textwrap.fill(text, 96, initial_indent=label, subsequent_indent=" " * len(label))
            )
        return "\n".join(lines)


def diagnose(idata: Any, *, group: str = "posterior") -> Diagnosis:
    """Report on the sampling, and on whether the priors, the readings and the noise agree.

    The check named ``cloud`` judges the pilot draws, which are the draws of ``pm.sample``.

    Parameters
    ----------
    idata, group
        As for `cdf_bounds`.

    Returns
    -------
    Diagnosis
        Prints as the report, with a remedy for each fault. ``.ok`` says whether all checks
        passed, and ``.findings`` maps each check to ``(passed, text)``.

    Examples
    --------
    >>> import pymc as pm, pymc_randset as rs
    >>> with pm.Model() as model:
    ...     x = rs.RandomSetPrior("x", rs.Interval(-5, 5))
    ...     y = rs.IntervalCensored("y", pm.Normal.dist(x, 1), lower=[0, 1], upper=[1, 2])
    ...     idata = rs.sample_posterior_sets(pm.sample(progressbar=False), progressbar=False)
    >>> list(rs.diagnose(idata).findings)
    ['method', 'cloud', 'chains', 'resolution', 'audit', 'prior', 'readings', 'conflict']
    """
    stored, groups = storage.load(idata, group, quiet=True), storage.groups_of(idata)
    attrs = stored.sets.attrs
    if stored.group == "prior":
        findings: dict[str, tuple[bool, str]] = {
            "method": (True, "Independent draws of the priors.")
        }
    else:
        findings = {
            "method": (True, _method(attrs)),
            "cloud": stored.finding("cloud") or _pilot(groups, stored),
        }
        if weights := stored.finding("weights"):
            findings["weights"] = weights
        if not stored.is_of_failure:
            findings |= {check: (True, text) for check, text in _sampler(stored).items()}
        findings |= {check: stored.finding(check) or _NOT_RUN for check in storage.AGREEMENT}
        if stored.evidence == "rows":
            findings["conflict"] = (True, _conflict(attrs))
        if stored.pinned:
            findings["width"] = (True, _points(stored))
    for check in ("failure", "simulator"):
        if finding := stored.finding(check):
            findings[check] = finding
    if ranges := _ranges(stored):
        findings["ranges"] = (True, ranges)
    # A stored fault replaces whatever was said above under the same name.
    return Diagnosis(findings | {check: (False, text) for check, text in stored.faults.items()})


def _method(attrs: dict[str, Any]) -> str:
    """Say which method drew the sets, and why. Older files do not record the algorithm."""
    algorithm = f" ({attrs['algorithm']})" if "algorithm" in attrs else ""
    return f"'{attrs['method']}'{algorithm}: {attrs['method_reason']}."


def _pilot(groups: dict[str, xr.Dataset], stored: storage.StoredSets) -> Finding:
    """Judge the pilot draws, for sets that were stored with no finding about them."""
    if "posterior" not in groups:
        return Finding(True, f"{NOT_CHECKED}: the draws of pm.sample are not in `idata`.")
    posterior = groups["posterior"]
    names = [name for name in stored.set_valued or posterior.data_vars if name in posterior]
    draws = [posterior[name].values for name in names]

    def name_of(column: int) -> str:
        number, place = locate([values[0, 0].size for values in draws], column)
        return stored_element_name(posterior[names[number]], place)

    quality = PilotQuality.of(draws, divergences(groups), name_of)
    # Sets that took steps of their own do not inherit divergences. Poor mixing is excused only if
    # the model was rewritten as non-centred, since those steps then do not face the funnel that
    # ``pm.sample`` did.
    is_mended = "audited_sets" in stored.sets.attrs and (
        quality.is_good or "non_centred" in stored.sets.attrs
    )
    return quality.finding(is_mended)


def _sampler(stored: storage.StoredSets) -> dict[str, str]:
    """Return the text of each of the sampler's own checks, as it reads if that check passed."""
    attrs = stored.sets.attrs
    if stored.algorithm is Algorithm.DISCRETE:
        return {
            "chains": "The sets are independent draws, given the draws of pm.sample.",
            "resolution": (
                f"The sets are lists drawn from {attrs['cloud_points']:,} points: the draws of "
                "pm.sample, and any that were added to fill gaps. About "
                f"{attrs['missing_width']:.1%} of the bounds' width is missing for the worst "
                f"variable, and {attrs['singleton_share']:.1%} of the sets hold one point."
            ),
            "audit": f"Modes that pm.sample missed: {attrs['other_modes']}.",
        }
    texts = {
        "chains": (
            f"The chains that drew the sets have an effective size of {attrs['min_ess']:,.0f} and "
            f"R-hat {attrs['max_r_hat']:.3f}."
        )
    }
    if stored.algorithm is Algorithm.POSTERIOR_DRAWS:
        return texts | {"resolution": "With only precise priors, every set is one point."}
    resolution = (
        "Each set's own extremes were found, so having few draws of pm.sample does not narrow the "
        "bounds."
    )
    if stored.algorithm is Algorithm.LEVEL_SETS:
        resolution = (
            "Each set's own extremes were found. Questions about several variables at once may use "
            f"an outer approximation of each set, which is about {attrs['audit_slack']:.1%} too "
            "wide for a weighted sum of parameters."
        )
    return texts | {
        "resolution": resolution,
        "audit": (
            f"A second search of {attrs['audited_sets']:,} sets found members that add "
            f"{attrs['audit_shortfall']:.1%} to the width. Modes that pm.sample missed: "
            f"{attrs['other_modes']}."
        ),
    }


def _ranges(stored: storage.StoredSets) -> str:
    """Say how the range of each Deterministic is known; older files do not record it."""
    groups: dict[str, list[str]] = {kind: [] for kind in _RANGES}
    for name, bounds in stored.sets.items():
        if "range" in bounds.attrs:
            slack = bounds.attrs.get("range_slack")
            loose = "" if slack is None else f" (up to {slack:.1%} of its width may be excess)"
            groups[bounds.attrs["range"]].append(f"'{name}'{loose}")
    return " ".join(f"{_RANGES[k]}: {', '.join(names)}." for k, names in groups.items() if names)


def _points(stored: storage.StoredSets) -> str:
    """Explain why exact readings have left some parameters no width."""
    names = ", ".join(f"'{name}'" for name in stored.pinned)
    return (
        f"Exact readings make every set a single point in {names}: belief equals "
        "plausibility there, however wide the priors were. That is what Dempster's rule gives, "
        "and no fault; the uncertainty is in how the points spread (ci_lower to ci_upper). If the "
        "readings were rounded, give them as intervals. For sets that show what exact readings "
        "leave open, pass evidence='likelihood'."
    )


def _conflict(attrs: dict[str, Any]) -> str:
    """Report 1 - K, the chance that independent draws of all the sources have a common point."""
    value, rows = attrs["log_one_minus_conflict"], max(attrs["rows"], 1)
    if not np.isfinite(value):
        return (
            "Not measured. With exact readings the sources agree with probability 0, and the "
            "result is the limit for vanishing widths."
        )
    about = "about" if attrs["log_one_minus_conflict_is"] == "estimate" else "at least"
    return (
        f"The sources agree with probability 1 - K of {about} 10^{value / np.log(10):.2f}, or "
        f"{np.exp(value / rows):.2g} a row. It falls with every reading, so compare it between "
        "models of the same readings only."
    )
