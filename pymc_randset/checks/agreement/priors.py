"""The *prior* check: how much better would the readings fit if one prior were taken away?

This is a likelihood-ratio test. The best fit under all the priors is compared with the best fit
with one of them released; the root of twice the gain is the conflict in standard errors. For an
interval that is the distance from its edge to the readings' own estimate, and for a normal prior
the usual ``(m - mu) / sqrt(s**2 + sigma**2)``. Each prior enters the fit by its *objection*, the
penalty that `densities` defines.

Only priors that *press* on the pilot draws, by objecting to values close to them, are tested, and
they share the false-alarm rate equally (Bonferroni). Both fits are local maxima. Falling short in
the released fit hides a conflict, and falling short in the other invents one, so that one is
searched again before a conflict is reported.

The use of the test for random sets is the package's own: see "Do the sources agree?" in
``docs/explanation/checks.md``, with its measured error rates.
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
from pymc_randset.numerics.powell import powell_maximum
from pymc_randset.results.findings import NOT_CHECKED, Finding

#: The chance of a false alarm when the truth is on the very edge of every prior tested.
PRIOR_LEVEL = 0.002
#: To see whether a prior presses on the pilot draws, they are moved by this many standard
#: deviations.
_REACH = 2.0
#: It does if over the share `_PRESSED` of them then meet an objection below `_PENALTY`, a score
#: of 2.4.
_PRESSED, _PENALTY = 0.02, -3.0
#: Precise vectors stay at the values of a pilot draw, since a joint mode of group effects and their
#: scale is not typical of the fit. This many draws of them are tried, and the median counts.
_STARTS = 5
#: The value that a warning quotes is sought at these shares of the way to the released fit, nearest
#: first.
_SHARES = 0.8 ** np.arange(40.0)[::-1]
#: It is the first whose log-likelihood is within this of the best, a loss that is as good as none.
_AS_GOOD = 0.03
#: A warning names at most this many priors.
_NAMED = 3


@dataclass(frozen=True)
class Conflict:
    """The result of releasing one prior."""

    #: The coordinate that moved furthest, among the flattened free variables.
    place: int
    #: The conflict in standard errors.
    score: float
    #: The coordinate at the best fit with its prior, and without.
    held: float
    released: float
    #: Whether the prior rules that value out, and does not merely find it unlikely.
    ruled_out: bool


def check_priors(fit: Fit, sample: Sample, rng: np.random.Generator) -> Finding:
    """Return whether the priors agree with the readings, and name those that cannot be tested."""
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
    """Release each prior that presses on the draws, and report the worst conflicts."""
    tests = trial.pressing()
    if not tests:
        return Finding(True, "The readings lie well within the priors.")
    if not any(map(trial.bartlett_factor, tests)):
        return Finding(
            True,
            f"{NOT_CHECKED}: the readings are too few to test the priors while the scale of their "
            "noise is also fitted. Compare the priors and the posterior with rs.plot_cdf_bounds.",
        )
    likelihood = Likelihood(fit, sample, [key for key in trial.priors if not isinstance(key, int)])
    if not likelihood.usable:
        return Finding(
            True,
            f"{NOT_CHECKED}: this check must evaluate the model outside the priors. A black box "
            "may not be valid there, and this one is too curved to extrapolate. Compare the priors "
            "and the posterior with rs.plot_cdf_bounds.",
        )
    limit = -special.ndtri(PRIOR_LEVEL / len(tests))
    conflicts = sorted(
        (trial.release(likelihood, places, limit) for places in tests), key=lambda c: -c.score
    )
    worst = conflicts[0]
    if worst.score <= limit:
        return Finding(
            True,
            "The priors and the readings agree. The prior that agrees least is that of "
            f"{_name(fit, worst.place)}, which is off by {worst.score:.1f} standard errors; the "
            f"limit is {limit:.1f}.",
        )
    named = [_describe(fit, conflict) for conflict in conflicts[:_NAMED] if conflict.score > limit]
    return Finding(
        False,
        f"A prior and the readings disagree. {' '.join(named)} Dempster's rule then squeezes the "
        "sets between the two, so the bounds may be too narrow and misplaced. Check the units, the "
        "readings and the model, or widen the prior.",
    )


def _name(fit: Fit, place: int) -> str:
    """Return what a message calls one coordinate of the flattened free variables."""
    structure = fit.structure
    number = next(k for k, places in enumerate(structure.places) if place in places)
    within = place - int(structure.places[number][0])
    rv = structure.free[number]
    name = getattr(rv.tag, "stands_for", rv.name)
    label = element_name(structure.model, name, structure.shapes[number], within)
    return f"'{label}'"


def _is_score(fit: Fit, place: int) -> bool:
    """Whether a coordinate holds a variable's normal score, and not the variable's own value."""
    pairs = zip(fit.structure.free, fit.structure.places, strict=True)
    return any(place in places and hasattr(rv.tag, "stands_for") for rv, places in pairs)


def _describe(fit: Fit, conflict: Conflict) -> str:
    """Say where the readings put a coordinate, and how far that is from its prior."""
    problem, k, value = fit.problem, conflict.place, conflict.released
    side = "above" if value > conflict.held else "below"
    in_gap = (
        conflict.ruled_out and k < problem.d and problem.hull[0, k] < value < problem.hull[1, k]
    )
    where = f"{side} the nearest values that its prior supports" if in_gap else f"{side} its prior"
    near = "" if _is_score(fit, k) else f" near {value:.4g}, which is"
    return f"The readings put {_name(fit, k)}{near} {conflict.score:.1f} standard errors {where}."


class Trial:
    """Fits with and without each prior, over the flattened free variables."""

    def __init__(self, fit: Fit, sample: Sample, rng: np.random.Generator) -> None:
        self.fit, self.rng, structure = fit, rng, fit.structure
        self.priors: dict = priors_of(fit)
        self.draws = fit.problem.nearest_allowed(sample.values, rng)
        is_integer = np.zeros(self.draws.shape[1], bool)
        #: The coordinates that every fit may move, and those that hold labels, which have no order
        #: to test.
        self.fitted, self.labelled = is_integer.copy(), is_integer.copy()
        for rv, places in zip(structure.free, structure.places, strict=True):
            is_integer[places] = not rv.dtype.startswith("float")
            scalar = rv in self.priors and len(places) == 1
            self.fitted[places] = scalar or rv in structure.set_valued
            self.labelled[places] = any(getattr(s, "labels", None) for s in sets_of(rv))
        gaussian = GaussianApproximation.fit(sample.every, np.abs(self.draws[0]) / 100 + 1e-6)
        #: The scale of a step along each coordinate, which is at least 1 for an integer.
        self.sd = np.maximum(gaussian.sd, is_integer)
        self.correlation = gaussian.correlation
        #: The number of readings that have a finite end, for Bartlett's correction.
        self.rows = sum(
            np.isfinite([g.low[0], g.high[0]]).any(0) @ g.readings.counts for g in sample.groups
        )
        self.has_spread = fits_a_spread(fit, sample)
        #: The best fits under all the priors, by the coordinates that were free to move. Tests
        #: share them.
        self._best: dict[bytes, tuple[Array, Array]] = {}

    def log_penalties(self, x: Array) -> Array:
        """Return the priors' objection to each coordinate of some points, in the shape of `x`."""
        out = np.zeros(x.shape)
        for prior in self.priors.values():
            out[:, prior.places] = prior.log_penalty(x[:, prior.places])
        return np.where(np.isnan(out), -np.inf, out)

    def pressing(self) -> list[Array]:
        """Return the coordinates of each test, for the priors that press on the pilot draws."""
        shift = _REACH * self.sd * self.rng.choice([-1, 1], self.draws.shape)
        moved = np.concatenate([self.draws + shift, self.draws - shift])
        presses = ((self.log_penalties(moved) < _PENALTY).mean(0) > _PRESSED) & ~self.labelled
        tests = [places for prior in self.priors.values() for places in _tests_of(prior)]
        return [places for places in tests if presses[places].any()]

    def _log_density(
        self, likelihood: Likelihood, released: Array, x: Array
    ) -> tuple[Array, Array]:
        """Return the points moved into the priors, and their log-likelihood plus objections.

        The `released` coordinates are not moved, and meet no objection.
        """
        allowed = self.fit.problem.nearest_allowed(x, self.rng).copy()
        allowed[:, released] = x[:, released]
        log_penalties = self.log_penalties(allowed)
        log_penalties[:, released] = 0
        total = log_penalties.sum(1)
        if (possible := total > -np.inf).any():
            total[possible] += likelihood(allowed[possible])
        return allowed, total

    def _directions(self, order: Array) -> Array:
        """Return the directions in which to search, which move only the coordinates in `order`.

        The first follow the correlation of the pilot draws, each with the coordinates before it
        fixed. The rest are the axes, along which a search can slide on the edge of a prior.
        """
        root = np.linalg.cholesky(self.correlation[np.ix_(order, order)])
        directions = np.zeros((2 * len(order) - 1, len(self.sd)))
        directions[:, order] = np.vstack([root.T[:-1], np.eye(len(order))]) * self.sd[order]
        return directions

    def bartlett_factor(self, places: Array) -> float:
        """Return Bartlett's correction for the test of some coordinates.

        With few rows, a fitted scale shrinks and inflates the likelihood ratio.
        """
        others = np.setdiff1d(np.flatnonzero(self.fitted), places)
        return max(1 - len(others) / max(float(self.rows), 1), 0) if self.has_spread else 1

    def release(self, likelihood: Likelihood, places: Array, limit: float) -> Conflict:
        """Return the conflict between the readings and the prior of the coordinates `places`.

        A score above `limit` would be reported, so it is confirmed by a second search.
        """
        # Maximise under all the priors, and go on from there with this one released.
        others = np.setdiff1d(np.flatnonzero(self.fitted), places)
        directions = self._directions(np.append(places, others))
        with_prior = partial(self._log_density, likelihood, places[:0])
        key = np.union1d(places, others).tobytes()
        if key not in self._best:
            starts = self.draws[: 1 if self.fitted.all() else _STARTS]
            self._best[key] = powell_maximum(with_prior, starts, directions)
        held, held_value = self._best[key]
        free, free_value = powell_maximum(
            partial(self._log_density, likelihood, places), held, directions
        )
        factor = self.bartlett_factor(places)

        def scores() -> Array:
            deviance = 2 * factor * np.nan_to_num(free_value - held_value, posinf=0.0).clip(0)
            if len(places) == 1:
                return np.sqrt(deviance)
            # For several coordinates, give the normal score whose two-sided p-value is that of the
            # chi-square test.
            return np.minimum(
                -special.ndtri_exp(stats.chi2.logsf(deviance, len(places)) - np.log(2)),
                np.sqrt(deviance),
            )

        if np.median(scores()) > limit:
            # The first search may have missed a better fit within the prior, nearer the readings.
            again, again_value = powell_maximum(with_prior, free, directions)
            held = np.where((again_value > held_value)[:, None], again, held)
            held_value = np.maximum(held_value, again_value)
        # Report the start with the median score, and the coordinate that moved most there.
        middle = np.argsort(scores())[(len(held) - 1) // 2]
        place = places[np.abs((free - held)[middle, places] / self.sd[places]).argmax()]
        # One-sided readings fit ever better; name the nearest value that fits about as well.
        line = held[middle] + _SHARES[:, None] * (free - held)[middle]
        line_values = self._log_density(likelihood, places, line)[1]
        best = line[[(line_values >= line_values.max() - _AS_GOOD).argmax()]]
        ruled_out = self.log_penalties(best)[0, place] == -np.inf
        return Conflict(
            int(place), scores()[middle], held[middle, place], best[0, place], ruled_out
        )


def _tests_of(prior: Prior) -> list[Array]:
    """Return the coordinates to release at once: all of a joint prior, or else one at a time."""
    return [prior.places] if prior.joint else list(prior.places[:, None])
