"""The *readings* check: do the rows fit the stated noise?

Noise that is stated too small, or one gross error, gives bounds that are narrow and misplaced. A
row's cdf puts it in an interval of a standard normal latent, whatever its distribution is and
whether it is exact, one-sided or a count. Two tests look at those intervals:

- `outlier_scores` measures how far each row is from what the other rows predict (Gelfand, Dey and
  Chang 1992).
- `spread_score` asks whether a wider latent would fit a variable's rows better (Johnson 2007).

Both err towards silence: a row is only as far out as its nearer end, and the false-alarm rates are
shared out over the rows and the variables (Bonferroni). ``docs/explanation/checks.md`` has the
measured rates.
"""

import numpy as np
from scipy import optimize, special

from pymc_randset.checks.agreement.leave_one_out import log_gain
from pymc_randset.checks.agreement.sample import Group, Sample
from pymc_randset.common import Array
from pymc_randset.inputs.labels import element_name
from pymc_randset.model.fit import Fit
from pymc_randset.results.findings import Finding
from pymc_randset.sources.curve import log_normal_between

#: The chance of a false alarm about an outlier, over all the rows. It is larger than those of the
#: spread and the priors, and just enough to find a row five standard deviations out among 10,000.
OUTLIER_LEVEL = 0.008
#: The chance of a false alarm from the spread of all the rows.
SPREAD_LEVEL = 0.002
#: The spread is tested at this many draws, and the median counts.
_SPREAD_DRAWS = 9
#: The noise is tried at up to e ** this times its stated width.
_MOST_WIDENING = 12.0
#: One-sided rows may set no upper limit on the factor, so none above this is quoted.
_VAST = 1000
#: The worst row is left out by tempering only if it is this many standard deviations out even in
#: the fit that includes it.
_SUSPECT = 1.2
#: Its importance weights must also have failed, with an effective size of at most this share of the
#: draws.
_DEGENERATE = 0.25
#: And there must be at most this many rows. Among more, none can hide by inflating a fitted scale.
_FEW_ROWS = 100
#: A warning names at most this many rows.
_NAMED = 3


def check_readings(fit: Fit, sample: Sample, rng: np.random.Generator) -> Finding:
    """Return whether the rows fit their noise, and name the worst of them."""
    unread = "".join(f" '{name}' has no cdf, and was not checked." for name in sample.unread)
    groups = [group for group in sample.groups if group.low.size]
    if not groups:
        return Finding(True, "There are no rows to check." + unread)
    # Score all the rows together. `owner` gives each one's group, and `within` its place in that
    # group.
    scores = np.concatenate([outlier_scores(g.low, g.high) for g in groups])
    owner = np.repeat(np.arange(len(groups)), [group.low.shape[1] for group in groups])
    limit = -special.ndtri(OUTLIER_LEVEL / 2 / sum(g.readings.counts.sum() for g in groups))
    worst = np.argsort(-np.abs(scores), kind="stable")[:_NAMED]
    within = np.arange(len(owner)) - np.searchsorted(owner, owner)
    # Among few rows, importance weights may understate a gross error, so the worst gets a closer
    # look.
    if len(scores) <= _FEW_ROWS and not fit.traits.expensive:
        row = worst[0]
        scores[row] = _left_out(fit, sample, groups[owner[row]], within[row], scores[row], rng)

    def describe(row: int) -> str:
        readings = groups[owner[row]].readings
        place = readings.places[within[row]]
        name = element_name(fit.structure.model, readings.name, readings.given_shape, place)
        return f"{name} ({abs(scores[row]):.1f} {'above' if scores[row] > 0 else 'below'})"

    faults = []
    for group in groups:
        score, factor = spread_score(group.low, group.high, group.readings.counts)
        if score > -special.ndtri(SPREAD_LEVEL / len(groups)):
            times = f"about {factor:.3g}" if factor < _VAST else f"over {_VAST:,}"
            faults.append(
                f"The rows of '{group.readings.name}' scatter {times} times as widely as their "
                f"noise allows ({score:.1f} standard errors)."
            )
    if (outliers := np.abs(scores) > limit).any():
        rows = np.concatenate([group.readings.copies for group in groups])
        faults.append(f"Rows too far out for their noise: {rows @ outliers:,} of {rows.sum():,}.")
        worst = worst[: outliers.sum()]
    if not faults:
        return Finding(
            True,
            f"The rows fit their noise. The furthest out, in standard deviations, is "
            f"{describe(worst[0])}; the limit is {limit:.1f}.{unread}",
        )
    return Finding(
        False,
        "The readings do not fit the stated noise, so the bounds may be too narrow or misplaced. "
        f"{' '.join(faults)} The worst rows, in standard deviations from what the others predict: "
        f"{', '.join(map(describe, worst))}. Check those rows, the units and the model; or widen "
        "the noise, give it heavier tails, or make its scale a parameter.",
    )


def outlier_scores(low: Array, high: Array) -> Array:
    """Return each row's signed distance, as a normal score, from what the other rows predict.

    `low` and `high` are the rows' ends on the probit scale, (draws, rows). Weighting each draw by
    one over the row's own chance leaves that row out of the fit (Gelfand, Dey and Chang 1992). A
    row is only as far out as its nearer end.
    """
    weights = -log_normal_between(low, high)
    weights -= special.logsumexp(weights, axis=0)
    above, below = (
        np.maximum(-special.ndtri_exp(np.minimum(tail, 0)), 0)
        for tail in special.logsumexp(weights + special.log_ndtr([-low, high]), axis=1)
    )
    return np.where(above > below, above, -below)


def _left_out(
    fit: Fit, sample: Sample, group: Group, row: int, score: float, rng: np.random.Generator
) -> float:
    """Return a row's outlier score, corrected if its importance weights have failed.

    The score's tail probability is a weighted mean, divided by the mean of the weights. When the
    fit without the row lies far from the draws, they underestimate that divisor, so `log_gain`
    finds it by tempering. The score can only grow by this.
    """
    low, high = group.low[:, row], group.high[:, row]
    weights, tail = -log_normal_between(low, high), special.log_ndtr(-low if score > 0 else high)
    # A row with a parameter to itself fits by definition, however a flat prior would predict it.
    suspect = np.exp(tail).mean() < special.ndtr(-_SUSPECT)
    if not suspect or 1 / (special.softmax(weights) ** 2).sum() > _DEGENERATE * len(weights):
        return score

    def log_row(z: Array) -> Array:
        return log_normal_between(*[end[:, row] for end in group.at(z)])

    gain = log_gain(fit.problem, sample.z, log_row, rng)
    chance = special.logsumexp(weights + tail) - np.log(len(weights)) - gain
    return float(np.sign(score) * np.fmax(abs(score), -special.ndtri_exp(min(chance, 0))))


def spread_score(low: Array, high: Array, counts: Array | int = 1) -> tuple[float, float]:
    """Return the evidence for wider noise in standard errors, and the factor that fits best.

    `low` and `high` are as for `outlier_scores`, and `counts` says how many readings each row
    stands for. The score is the root of twice the gain in log-likelihood when the latent is widened
    by that factor, and is the median over a few draws. At a draw of the posterior the latents have
    the law that they have at the truth (Johnson 2007), so the ratio needs no correction for what
    was fitted.
    """
    per_draw = []
    for ends in list(zip(low, high, strict=True))[:_SPREAD_DRAWS]:

        def cost(log_factor: float, ends: tuple[Array, Array] = ends) -> float:
            return -np.sum(counts * log_normal_between(*np.multiply(ends, np.exp(-log_factor))))

        best = optimize.minimize_scalar(
            cost, bounds=(0, _MOST_WIDENING), method="bounded", options={"xatol": 1e-4}
        )
        per_draw.append((np.sqrt(2 * max(cost(0) - best.fun, 0)), np.exp(best.x)))
    return sorted(per_draw)[(len(per_draw) - 1) // 2]
