"""Describe and audit the sets that a run keeps.

A sampler holds a set as its drawn thresholds and one member. What is stored is its outline and the
range of each Deterministic, and finding those costs about as much as drawing the set. So it is a
task of its own, which another worker can take while the chains go on.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_randset.common import Array
from pymc_randset.geometry import pieces
from pymc_randset.geometry.target import Outputs
from pymc_randset.samplers.reporting.report import Report, describe
from pymc_randset.samplers.vertex.audit import Audit, audit
from pymc_randset.sources.problem import Problem, Sets


@dataclass(frozen=True)
class Shared:
    """What every task of a run needs."""

    problem: Problem
    outputs: Outputs
    pilot: Array
    #: Where to look for other pieces of every set.
    extra_starts: Array
    #: Where the audit looks for other pieces of the sets that it checks.
    modes: Array


class AuditedReport(NamedTuple):
    report: Report
    audits: list[Audit]

    @classmethod
    def join(cls, parts: Sequence["AuditedReport"]) -> "AuditedReport":
        audits = [own for part in parts for own in part.audits]
        return cls(Report.join([part.report for part in parts]), audits)


@dataclass(frozen=True)
class ReportTask:
    """Sets that wait to be described."""

    sets: Sets
    #: Each set's number in the result, ``chain * length + draw``.
    numbers: Array
    #: How many of the last sets to audit.
    audited: int
    #: The seeds of the predicted noise and of the audit. They are apart from the sampler's own
    #: generator, so that asking for more variables leaves the sets the same.
    entropy: Array

    @classmethod
    def of(cls, sets: Sets, numbers: Array, audited: int, rng: np.random.Generator) -> "ReportTask":
        entropy = rng.integers(np.iinfo(np.int64).max, size=2, endpoint=True)
        return cls(sets, numbers, min(audited, len(sets)), entropy)

    def halves(self) -> list["ReportTask"]:
        """Split the work in two, with the audited sets in the second part."""
        cut = min(len(self.sets) // 2, len(self.sets) - self.audited)
        first = ReportTask(self.sets[:cut], self.numbers[:cut], 0, self.entropy)
        second = ReportTask(self.sets[cut:], self.numbers[cut:], self.audited, self.entropy // 2)
        return [half for half in (first, second) if len(half.numbers)]

    def run(self, shared: Shared) -> AuditedReport:
        problem = shared.problem
        parts, owner = self.sets, np.arange(len(self.sets))
        if len(shared.extra_starts) or pieces.unions(problem):
            parts, owner = pieces.find(problem, self.sets, shared.extra_starts)
        for_report, for_audit = map(np.random.default_rng, self.entropy)
        report = describe(problem, shared.outputs, parts, owner, for_report)
        report.owner = self.numbers[owner]
        if not self.audited:
            return AuditedReport(report, [])
        first = len(self.sets) - self.audited
        is_audited = owner >= first
        reported = parts[is_audited], owner[is_audited] - first, report.bounds[is_audited]
        checked = audit(
            problem, self.sets[first:], *reported, shared.pilot, shared.modes, for_audit
        )
        return AuditedReport(report, [checked])
