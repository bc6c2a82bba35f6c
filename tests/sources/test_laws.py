"""The laws of the latent draws against their definitions."""

import numpy as np
import pytest
from scipy import stats
from support import SIGMAS, assert_mean

import pymc_randset as rs
from pymc_randset.sets.base import law_of
from pymc_randset.sources.counted import CountedLaw
from pymc_randset.sources.laws import GUMBEL, LOGISTIC, NORMAL, IntervalLaw, Law, as_mass_function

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
            law.draw_given_meets(lows, highs, np.random.default_rng(0))[0],
            law.log_meets(lows, highs)[0, 0],
        )
    assert log_chance == pytest.approx(
        dist.logsf(low) + np.log(-np.expm1(dist.logsf(high) - dist.logsf(low))), rel=1e-8
    )
    uniform = np.expm1(dist.logsf(draws) - dist.logsf(low)) / np.expm1(
        dist.logsf(high) - dist.logsf(low)
    )
    assert_mean(uniform[..., None] < [0.1, 0.5, 0.9], [0.1, 0.5, 0.9])


DRAWS = 20_000
#: Every kind of law that can be drawn. A new one adds a line, with some of its mass in `WINDOWS`.
LAWS = {
    "normal": lambda: NORMAL,
    "logistic": lambda: LOGISTIC,
    "Gumbel": lambda: GUMBEL,
    "counted": lambda: CountedLaw(LOGISTIC, np.array([2.0])),
    "interval": lambda: IntervalLaw(np.array([0.0]), np.array([0.8])),
    "mass function": lambda: law_of(
        rs.MassFunction([(-2, -1), (-0.5, 0.6), (0.4, 0.4), (1, 3)], [0.1, 0.2, 0.3, 0.4])
    ),
    "unions": lambda: law_of(
        rs.MassFunction([{(-2, -1), (3, 4)}, {(-3, 0), (0.2, 0.7)}, (1, 2)], [0.2, 0.5, 0.3])
    ),
    "boxes": lambda: law_of(
        rs.MassFunction.from_boxes(
            [[(-1, 1), (-1, 2)], [(0.6, 1), (0, 0.5)], [(0, 2), (3, 4)]], [0.2, 0.5, 0.3]
        )
    ),
    "p-box": lambda: law_of(rs.PBox(stats.norm(0, 1), stats.norm(1, 1))),
    "p-box with atoms": lambda: law_of(rs.PBox.from_statistics(minimum=-1, maximum=4, mean=0)),
    "possibility": lambda: law_of(rs.Possibility.triangular(-3, -1, 3)),
}
WINDOWS = [(-0.7, 0.9), (0.5, 2.5), (-np.inf, 0.1)]


def focal_sets(law, draw, shape):
    """Return what identifies each drawn focal set, as the rows of a table."""
    if law.has_unions:
        return as_mass_function(law).owner[draw[2]]
    return np.hstack([np.broadcast_to(end, shape) for end in draw[:2]])


def meets(law, draw, shape, low, high):
    """Return which drawn focal sets meet ``[low, high]``, by the definition."""
    if law.has_unions:
        table = as_mass_function(law)
        starts, ends = table.parts[:, 0].T
        return np.isin(table.owner[draw[2][:, 0]], table.owner[(starts <= high) & (ends >= low)])
    return np.broadcast_to((draw[0] <= high) & (draw[1] >= low), shape).all(1)


@pytest.mark.parametrize(("low", "high"), WINDOWS)
@pytest.mark.parametrize("name", LAWS)
def test_a_law_agrees_with_rejection_from_its_own_draws(name, low, high):
    law, rng = LAWS[name](), np.random.default_rng(0)
    shape = (DRAWS, as_mass_function(law).parts.shape[1] if law.joint else 1)
    lows, highs = np.full(shape, low), np.full(shape, high)
    with np.errstate(all="ignore"):
        chance = np.exp(law.log_meets(lows, highs)[0].sum())
        free, given = law.draw(shape, rng), law.draw_given_meets(lows, highs, rng)
    accepted = meets(law, free, shape, low, high)
    assert abs(accepted.mean() - chance) <= SIGMAS * np.sqrt(chance * (1 - chance) / DRAWS) + 1e-9
    assert meets(law, given, shape, low, high).all()

    # Compare the two samples' cdfs at the quartiles of the accepted draws.
    theirs, ours = focal_sets(law, free, shape)[accepted], focal_sets(law, given, shape)
    quartiles = np.quantile(theirs, [0.25, 0.5, 0.75], axis=0)[:, None]
    expected, found = (theirs <= quartiles).mean(1), (ours <= quartiles).mean(1)
    error = np.sqrt(expected * (1 - expected) * (1 / len(theirs) + 1 / len(ours)))
    assert (np.abs(found - expected) <= SIGMAS * error + 1e-9).all()


def test_a_new_law_is_told_what_it_lacks():
    class Bare(Law):
        def log_meets(self, low, high):
            return NORMAL.log_meets(low, high)

        def draw_given_meets(self, low, high, rng):
            return NORMAL.draw_given_meets(low, high, rng)

    law, x, rng = Bare(), np.zeros(1), np.random.default_rng(0)
    for member, ask in {
        "`hull`": lambda: law.hull,
        "`bulk`": lambda: law.bulk,
        "`log_end_density`": lambda: law.log_end_density(x, x > 0),
        "`given_end`": lambda: law.given_end(x, x > 0),
        "`draw_end`": lambda: law.draw_end(x, x, x > 0, rng),
        "`at`": lambda: law.at(x),
        "`draw_score`": lambda: law.draw_score(x, x, rng),
        "FocalLaw": lambda: as_mass_function(law),
    }.items():
        with pytest.raises(NotImplementedError, match=f"Bare .*{member}"):
            ask()
