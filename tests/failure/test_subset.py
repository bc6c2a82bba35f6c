"""The particles that check a failure probability: their kernel, and the chances that they give."""

import numpy as np
import pytest
from scipy import stats
from support import SIGMAS

from pymc_randset.failure.subset import at_scores, kernel_above, subset_simulation
from pymc_randset.particles.kernel import advanced


def parabola(u):
    return u[:, 0] - u[:, 1] ** 2 / 2


@pytest.mark.parametrize("power, is_kept", [(1 / 4, True), (1 / 3, False)])
def test_the_kernel_keeps_its_target_and_no_other(power, is_kept):
    """Its Metropolis ratio is always 1, so the control is a wrong target and not a wrong ratio."""
    rng = np.random.default_rng(0)
    u = 2 * rng.standard_normal((50_000, 3))
    before = at_scores(parabola, u[parabola(u) >= 0.5])
    after = advanced(kernel_above(parabola, 0.5, 0.6, power), before, 10, rng)
    change = np.hstack([after.position**k - before.position**k for k in (1, 2)])
    assert change.any(1).mean() > 0.9
    assert (np.abs(change.mean(0)) < SIGMAS * stats.sem(change)).all() == is_kept


@pytest.mark.slow
@pytest.mark.parametrize("shape", [np.positive, np.sign], ids=["slope", "plateau"])
def test_the_chance_has_no_bias(shape):
    def margin(u):
        return shape(u.sum(1) / 2 - 5)

    rng = np.random.default_rng(0)
    ratios = [
        np.exp(subset_simulation(margin, 4, 2000, rng).log_chance) / stats.norm.sf(5)
        for _ in range(40)
    ]
    assert abs(np.mean(ratios) - 1) < SIGMAS * stats.sem(ratios) < 0.25
