"""Run the checks of agreement on a fit, and return their findings.

The tests of the priors and of the readings both trust the pilot draws. So before either is allowed
to fail, this module makes sure that those draws had converged.
"""

import numpy as np

from pymc_randset.checks.agreement.losses import check_losses
from pymc_randset.checks.agreement.priors import check_priors
from pymc_randset.checks.agreement.readings import check_readings
from pymc_randset.checks.agreement.sample import Sample, take_sample
from pymc_randset.model.fit import Fit
from pymc_randset.results.findings import NOT_CHECKED, Finding
from pymc_randset.samplers.capacity import settled_pilot

#: After a failed check, this many pilot draws are moved to see whether they are to blame.
_MOVED = 500


def check_agreement(fit: Fit, rng: np.random.Generator) -> dict[str, Finding]:
    """Return the findings by the name of their check.

    There are always "prior" and "readings". There is "approximation" only if it fails, because a
    random set has lost something of its evidence that matters to this fit.
    """
    lost = check_losses(fit, rng)
    return _check_sources(fit, rng) | ({"approximation": Finding(False, lost)} if lost else {})


def _check_sources(fit: Fit, rng: np.random.Generator) -> dict[str, Finding]:
    """Test the priors and the readings; if either fails, see whether the pilot draws are at fault.

    Pilot draws that have not converged, as from ADVI, make sound sources seem to disagree. So some
    take Metropolis steps, and if they drift, the tests are made again from where they settle. A
    black box whose responses were stored is not run for this.
    """
    findings = _findings(fit, take_sample(fit, rng), rng)
    if fit.has_stored_responses or all(finding.passed for finding in findings.values()):
        return findings
    moved = settled_pilot(fit.problem, fit.pilot[rng.permutation(len(fit.pilot))[:_MOVED]], rng)
    return findings if moved is None else _findings(fit, take_sample(fit, rng, moved), rng)


def _findings(fit: Fit, sample: Sample | None, rng: np.random.Generator) -> dict[str, Finding]:
    """Make both tests from one sample. With no sample they pass, and say that none was made."""
    if sample is None:
        text = f"{NOT_CHECKED}: no draw of pm.sample lies where all the readings allow."
        return dict.fromkeys(("prior", "readings"), Finding(True, text))
    prior, readings = check_priors(fit, sample, rng), check_readings(fit, sample, rng)
    if not (prior.passed or readings.passed):
        readings = Finding(
            False,
            "A prior also disagrees with the readings, and that alone may cause the following, so "
            f"mend it first. {readings.text}",
        )
    return {"prior": prior, "readings": readings}
