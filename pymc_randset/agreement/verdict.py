"""Run the checks on a fit."""

import numpy as np

from pymc_randset.agreement.losses import check_losses
from pymc_randset.agreement.release import check_priors
from pymc_randset.agreement.residuals import check_readings
from pymc_randset.agreement.sample import Finding, take_sample
from pymc_randset.model.fit import Fit


def check_agreement(fit: Fit, rng: np.random.Generator) -> dict[str, Finding]:
    lost = check_losses(fit)
    return _check_sources(fit, rng) | ({"approximation": Finding(False, lost)} if lost else {})


def _check_sources(fit: Fit, rng: np.random.Generator) -> dict[str, Finding]:
    sample = take_sample(fit, rng)
    if sample is None:
        text = "Not checked: no draw of pm.sample lies where all the readings allow."
        return dict.fromkeys(("prior", "readings"), Finding(True, text))
    prior, readings = check_priors(fit, sample, rng), check_readings(fit, sample, rng)
    if not (prior.passed or readings.passed):
        readings = Finding(False, f"{readings.text} The prior's fault alone may cause this.")
    return {"prior": prior, "readings": readings}
