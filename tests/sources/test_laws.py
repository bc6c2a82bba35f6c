"""The laws of the latent draws against their definitions."""

import numpy as np
import pytest
from scipy import stats
from support import assert_mean

from pymc_randset.sources.laws import GUMBEL, LOGISTIC, NORMAL

RANGES = [
    (-1, 1),
    (-0.2, 5),
    (0.1, 3),
    (2, 2.3),
    (-np.inf, -6),
    (1, 1 + 1e-7),
    (-np.inf, np.inf),
    (45, 46),
]


@pytest.mark.parametrize(("low", "high"), RANGES)
@pytest.mark.parametrize(
    ("law", "dist"), [(NORMAL, stats.norm), (LOGISTIC, stats.logistic), (GUMBEL, stats.gumbel_l)]
)
def test_truncated_laws(law, dist, low, high):
    if law is GUMBEL and low > 10:
        low, high = -high, -low
    lows, highs = np.full((1, 20_000), float(low)), np.full((1, 20_000), float(high))
    with np.errstate(all="ignore"):
        draws, log_chance = (
            law.draw(lows, highs, np.random.default_rng(0))[0],
            law.log_meets(lows, highs)[0, 0],
        )
    assert log_chance == pytest.approx(
        dist.logsf(low) + np.log(-np.expm1(dist.logsf(high) - dist.logsf(low))), rel=1e-8
    )
    uniform = np.expm1(dist.logsf(draws) - dist.logsf(low)) / np.expm1(
        dist.logsf(high) - dist.logsf(low)
    )
    assert_mean(uniform[..., None] < [0.1, 0.5, 0.9], [0.1, 0.5, 0.9])
