"""The *prior* check: how much better would the readings fit if one prior were taken away?

This is a likelihood-ratio test. The best fit under all the priors is compared with the best fit
with one of them released; the root of twice the gain is the conflict in standard errors. For an
interval that is the distance from its edge to the readings' own estimate, and for a normal prior
the usual ``(m - mu) / sqrt(s**2 + sigma**2)``.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special, stats

from pymc_randset.checks.agreement.densities import Likelihood, Prior, priors_of
from pymc_randset.checks.agreement.sample import Sample, fits_a_spread
from pymc_randset.common import Array
from pymc_randset.distributions.prior import sets_of
from pymc_randset.inputs.labels import element_name
from pymc_randset.model.fit import Fit
from pymc_randset.numerics.gaussian import GaussianApproximation
from pymc_randset.numerics.powell import ascend
from pymc_randset.results.findings import Finding

#: The chance of a false alarm when the truth is on the very edge of every prior tested.
PRIOR_LEVEL = 0.002
#: A prior is tested only if it presses on the cloud: when the draws are moved by this many
#: standard deviations, it objects to this share of them by this much (a score of 2.4).
_REACH, _PRESSED, _OBJECTION = 2.0, 0.02, -3.0
#: Precise vectors stay at the cloud's values, since a joint mode of group effects and their scale
#: is not typical of the fit. This many draws of them are tried, and the median counts.
_STARTS = 5
#: The shares of the way to the released fit that are tried, and the loss in log-likelihood that
#: is as good as none.
_SHARES, _AS_GOOD = 0.8 ** np.arange(40.0)[::-1], 0.03
_NAMED = 3


@dataclass(frozen=True)
class Conflict:
    place: int
    score: float
    #: The coordinate at the best fit with its prior, and without.
    held: float
    released: float
    #: Whether the prior rules that value out, and does not merely find it unlikely.
    ruled_out: bool


def check_priors(fit: Fit, sample: Sample, rng: np.random.Generator) -> Finding:
    if not (fit.structure.observed or fit.densities):
        return Finding(True, "There are no readings to disagree with the priors.")
    trial = Trial(fit, sample, rng)
    finding = _judged(fit, sample, trial)
    names = [
        f"'{getattr(rv.tag, 'stands_for', rv.name)}'"
        for rv, places in zip(fit.structure.free, fit.structure.places, strict=True)
        if trial.labelled[places].any() or (rv in fit.structure.precise and rv not in trial.priors)
    ]
    left_out = f" This check cannot judge the priors of {', '.join(names)}." if names else ""
    return Finding(finding.passed, finding.text + left_out)


def _judged(fit: Fit, sample: Sample, trial: "Trial") -> Finding:
    tests = trial.pressing()
    if not tests:
        return Finding(True, "The readings lie well within the priors.")
    likelihood = Likelihood(fit, sample, [key for key in trial.priors if not isinstance(key, int)])
    if not likelihood.usable:
        return Finding(
            True,
            "Not checked: the black box is not run outside the priors, and is too curved to "
            "extrapolate. Compare the priors and the posterior with plot_cdf_bounds.",
        )
    limit = -special.ndtri(PRIOR_LEVEL / len(tests))
    found = sorted((trial.release(likelihood, at, limit) for at in tests), key=lambda c: -c.score)
    if found[0].score <= limit:
        return Finding(
            True,
            f"The priors and the readings agree. The most strained is that of "
            f"{_name(fit, found[0].place)}, by {found[0].score:.1f} standard errors; the limit "
            f"is {limit:.1f}.",
        )
    named = [_describe(fit, conflict) for conflict in found[:_NAMED] if conflict.score > limit]
    return Finding(
        False,
        f"A prior and the readings disagree. {' '.join(named)} Dempster's rule then squeezes the "
        "sets between the two, so their narrow bounds mean little. Check the units, the readings "
        "and the model, or widen the prior.",
    )


def _name(fit: Fit, place: int) -> str:
    structure = fit.structure
    number = next(k for k, places in enumerate(structure.places) if place in places)
    within = place - int(structure.places[number][0])
    rv = structure.free[number]
    name = getattr(rv.tag, "stands_for", rv.name)
    label = element_name(structure.model, name, structure.shapes[number], within)
    return "the normal score of " * (name != rv.name) + f"'{label}'"


def _describe(fit: Fit, conflict: Conflict) -> str:
    problem, k, value = fit.problem, conflict.place, conflict.released
    side = "above" if value > conflict.held else "below"
    in_gap = (
        conflict.ruled_out and k < problem.d and problem.hull[0, k] < value < problem.hull[1, k]
    )
    where = f"{side} the nearest values that its prior supports" if in_gap else f"{side} its prior"
    return (
        f"The readings put {_name(fit, k)} near {value:.4g}, which is {conflict.score:.1f} "
        f"standard errors {where}."
    )


class Trial:
    """Fits with and without each prior, over the flattened free variables."""

    def __init__(self, fit: Fit, sample: Sample, rng: np.random.Generator) -> None:
        self.fit, self.rng, structure = fit, rng, fit.structure
        self.priors: dict = priors_of(fit)
        self.draws = fit.problem.nearest_allowed(sample.values, rng)
        whole = np.zeros(self.draws.shape[1], bool)
        #: The coordinates that every fit may move, and those of labels, which have no sides.
        self.fitted, self.labelled = whole.copy(), whole.copy()
        for rv, places in zip(structure.free, structure.places, strict=True):
            whole[places] = not rv.dtype.startswith("float")
            scalar = rv in self.priors and len(places) == 1
            self.fitted[places] = scalar or rv in structure.set_valued
            self.labelled[places] = any(getattr(s, "labels", None) for s in sets_of(rv))
        gaussian = GaussianApproximation.fit(sample.every, np.abs(self.draws[0]) / 100 + 1e-6)
        self.sd = np.maximum(gaussian.sd, whole)
        self.correlation = gaussian.correlation
        self.rows = sum(
            np.isfinite([g.low[0], g.high[0]]).any(0) @ g.readings.counts for g in sample.groups
        )
        self.has_spread = fits_a_spread(fit, sample)
        self._best: dict[bytes, tuple[Array, Array]] = {}

    def objections(self, x: Array) -> Array:
        out = np.zeros(x.shape)
        for prior in self.priors.values():
            out[:, prior.places] = prior.objection(x[:, prior.places])
        return np.where(np.isnan(out), -np.inf, out)

    def pressing(self) -> list[Array]:
        """Return the coordinates of each test."""
        shift = _REACH * self.sd * self.rng.choice([-1, 1], self.draws.shape)
        moved = np.concatenate([self.draws + shift, self.draws - shift])
        presses = ((self.objections(moved) < _OBJECTION).mean(0) > _PRESSED) & ~self.labelled
        tests = [at for prior in self.priors.values() for at in _units(prior)]
        return [at for at in tests if presses[at].any()]

    def _height(self, likelihood: Likelihood, released: Array, x: Array) -> tuple[Array, Array]:
        allowed = self.fit.problem.nearest_allowed(x, self.rng).copy()
        allowed[:, released] = x[:, released]
        objections = self.objections(allowed)
        objections[:, released] = 0
        total = objections.sum(1)
        if (possible := total > -np.inf).any():
            total[possible] += likelihood(allowed[possible])
        return allowed, total

    def _directions(self, order: Array) -> Array:
        """The axes, to slide along walls; then the cloud's own, each with those before it fixed."""
        root = np.linalg.cholesky(self.correlation[np.ix_(order, order)])
        directions = np.zeros((2 * len(order) - 1, len(self.sd)))
        directions[:, order] = np.vstack([root.T[:-1], np.eye(len(order))]) * self.sd[order]
        return directions

    def release(self, likelihood: Likelihood, at: Array, limit: float) -> Conflict:
        others = np.setdiff1d(np.flatnonzero(self.fitted), at)
        directions = self._directions(np.append(at, others))
        with_prior = partial(self._height, likelihood, at[:0])
        key = np.union1d(at, others).tobytes()
        if key not in self._best:
            starts = self.draws[: 1 if self.fitted.all() else _STARTS]
            self._best[key] = ascend(with_prior, starts, directions)
        held, low = self._best[key]
        free, high = ascend(partial(self._height, likelihood, at), held, directions)
        # Bartlett's correction: with few rows, a fitted scale shrinks and inflates the ratio.
        factor = max(1 - len(others) / max(self.rows, 1), 0) if self.has_spread else 1

        def scores() -> Array:
            deviance = 2 * factor * np.nan_to_num(high - low, posinf=0.0).clip(0)
            if len(at) == 1:
                return np.sqrt(deviance)
            return np.minimum(
                -special.ndtri_exp(stats.chi2.logsf(deviance, len(at)) - np.log(2)),
                np.sqrt(deviance),
            )

        if np.median(scores()) > limit:
            # The first climb may have missed a better fit within the prior, nearer the readings.
            again, height = ascend(with_prior, free, directions)
            held, low = np.where((height > low)[:, None], again, held), np.maximum(low, height)
        middle = np.argsort(scores())[(len(held) - 1) // 2]
        place = at[np.abs((free - held)[middle, at] / self.sd[at]).argmax()]
        # One-sided readings fit ever better; name the nearest value that fits about as well.
        line = held[middle] + _SHARES[:, None] * (free - held)[middle]
        heights = self._height(likelihood, at, line)[1]
        best = line[[(heights >= heights.max() - _AS_GOOD).argmax()]]
        ruled_out = self.objections(best)[0, place] == -np.inf
        return Conflict(
            int(place), scores()[middle], held[middle, place], best[0, place], ruled_out
        )


def _units(prior: Prior) -> list[Array]:
    return [prior.places] if prior.joint else list(prior.places[:, None])
