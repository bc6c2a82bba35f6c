"""Fit a Gaussian process to a simulator's runs, and choose the runs that would teach it most.

All the outputs share one covariance: a kernel with a length for each input, a plane, and noise. Its
parameters maximise the marginal likelihood (Rasmussen and Williams 2006, section 5.4), which also
chooses the kernel, how far each input is warped toward a logarithm (Snoek et al. 2014), and whether
the outputs are logged. That is what lets priors span decades.

Runs far from the answer may differ from it by thousands of noise units, and need not be matched
closely. So a run's noise may grow with the distance of its outputs from those that matter. This
part is the package's own.

The variance is used only to choose runs. Whether an emulator is good enough is decided by fresh
runs, because a Gaussian process is overconfident at a kink or a jump.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from pymc_randset.common import TINY, Array
from pymc_randset.simulators.emulator import Emulator, Kernel, from_logs, warped

#: The parameters are fitted to at most this many runs and outputs. More would cost much, and change
#: them little.
_MOST_RUNS = 250
_MOST_OUTPUTS = 12
#: The kernel and the outputs' scale are chosen afresh whenever the runs have grown by this factor.
_GROWTH = 1.4
#: The optimiser's iterations, from a fresh start and from the last fit.
_FRESH_ITERATIONS = 50
_WARM_ITERATIONS = 30
#: This share of the variance is always noise. With less, the weights grow so large that their sum
#: loses the digits that finite differences need.
_JITTER = 1e-11
#: The limits of the parameters. A length is a share of its input's range, and so is the distance of
#: a warp's anchor from that range. The others are deviations, in units of the outputs' own.
_LENGTHS = (0.003, 100.0)
_SHIFTS = (1e-9, 30.0)
_SIGNAL = (1e-5, 100.0)
_PLANE = (0.01, 10.0)
_NOISE = (1e-7, 1.0)
_FAR_NOISE = (1e-7, 0.05)
#: A solver's noise stays below this, which still allows for rounded outputs.
_SOLVER_NOISE = (1e-7, 1e-3)
#: A weak prior keeps the lengths' logarithms within about this of 0 while the runs are few.
_LENGTH_PRIOR = 1.5
#: The searches start from a warp that is nearly linear, and from one that is nearly logarithmic.
_FIRST_SHIFTS = (3.0, 0.003)
#: A one-sided warp is this much wider than its bend, so it is a logarithm all over the range.
_SHARPNESS = 10.0
#: The step in the log of a shift, for its finite difference.
_STEP = 1e-5
#: Likely errors are drawn from the leave-one-out errors of this many of the latest runs.
_RECENT = 32


class Choice(NamedTuple):
    """The form of a Gaussian process."""

    kernel: Kernel
    #: Whether each output that keeps one sign is modelled by its logarithm.
    takes_logs: bool
    #: The logs of the lengths, of the shifts, and of the signal, plane, noise and far noise.
    parameters: Array
    #: The number of runs from which the kernel and the scale were chosen.
    runs: int


@dataclass(frozen=True)
class Training:
    """The runs to fit, and what is known of where the emulator will be used."""

    #: (runs, varying inputs) and (runs, outputs), with the latest last.
    x: Array
    y: Array
    #: (2, varying inputs): the least and greatest value that each input takes.
    box: Array
    #: (2, outputs): the range of the outputs where the answer is decided; None if not yet known.
    focus: Array | None = None
    #: Whether the outputs are Monte Carlo estimates. A solver's runs are matched closely instead,
    #: since a peak that one of them has met would otherwise be put down to noise.
    is_noisy: bool = False

    def signs(self, takes_logs: bool) -> Array:
        signs = np.sign(self.y)
        return signs[0] * (signs == signs[0]).all(0) * takes_logs


class _Standardised(NamedTuple):
    """Outputs on the modelled scale, with a mean of 0 and a deviation of 1."""

    values: Array
    mean: Array
    sd: Array
    #: The mean square of each run's distance from the focus.
    remoteness: Array
    #: The log-Jacobian of the change of scale, by which fits on two scales can be compared.
    log_jacobian: float


def _standardised(training: Training, takes_logs: bool) -> _Standardised:
    signs = training.signs(takes_logs)

    def modelled(y: Array) -> Array:
        return np.where(signs == 0, y, np.log(np.maximum(signs * y, TINY)))

    y = modelled(training.y)
    mean, sd = y.mean(0), y.std(0)
    varies = np.ptp(training.y, axis=0) > 0
    sd = np.where(varies & (sd > 0), sd, 1.0)
    remoteness = np.zeros(len(y))
    if training.focus is not None:
        beyond = y - np.clip(y, *np.sort(modelled(training.focus), axis=0))
        remoteness = ((beyond / sd) ** 2).mean(1)
    log_jacobian = -len(y) * np.log(sd).sum() - y[:, (signs != 0) & varies].sum()
    return _Standardised((y - mean) / sd * varies, mean, sd * varies, remoteness, log_jacobian)


def _unit_warp(box: Array, shifts: Array) -> Array:
    """Return the `warp` that maps each input's range onto [-1/2, 1/2].

    A range on one side of zero is stretched at the end nearer to zero, and any other about zero.
    The smaller its shift, the more it is stretched.
    """
    lower, upper = box
    gap = shifts * (upper - lower)
    anchor = np.where(lower >= 0, lower - gap, np.where(upper <= 0, upper + gap, 0.0))
    width = np.where((lower < 0) & (upper > 0), gap, gap / _SHARPNESS)
    ends = np.arcsinh((box - anchor) / width)
    return np.array([anchor, width, ends.mean(0), ends[1] - ends[0]])


class _Parameters(NamedTuple):
    """A `Choice`'s parameters by name. The last four are variances."""

    lengths: Array
    shifts: Array
    signal: float
    plane: float
    noise: float
    far_noise: float

    @classmethod
    def of(cls, logs: Array) -> "_Parameters":
        lengths, shifts = np.exp(logs[:-4]).reshape(2, -1)
        return cls(lengths, shifts, *np.exp(2 * logs[-4:]))

    def covariance(self, kernel: Kernel, u: Array, v: Array) -> Array:
        """Return the covariance, without noise, of points that a `_unit_warp` has mapped."""
        squared = cdist(u / self.lengths, v / self.lengths, "sqeuclidean")
        return self.signal * kernel.values(squared) + self.plane * (1 + u @ v.T)

    def noises(self, remoteness: Array) -> Array:
        return _JITTER * (self.signal + self.plane) + self.noise + self.far_noise * remoteness


def negative_log_likelihood(
    logs: Array, kernel: Kernel, x: Array, box: Array, y: Array, remoteness: Array
) -> tuple[float, Array]:
    """Return minus the log marginal likelihood, less its constant, and its gradient by `logs`."""
    own = _Parameters.of(logs)
    u = warped(x, _unit_warp(box, own.shifts))
    scaled, plane = u / own.lengths, own.plane * (1 + u @ u.T)
    squared = cdist(scaled, scaled, "sqeuclidean")
    signal = own.signal * kernel.values(squared)
    root = linalg.cholesky(signal + plane + np.diag(own.noises(remoteness)), lower=True)
    inverse = np.tril(linalg.lapack.dpotri(root, lower=True)[0])
    inverse += np.tril(inverse, -1).T
    weights = linalg.cho_solve((root, True), y)
    value = (y * weights).sum() / 2 + y.shape[1] * np.log(np.diag(root)).sum()

    # The derivative by the covariance matrix, and from it by the chain rule those by the rest.
    by_matrix = (y.shape[1] * inverse - weights @ weights.T) / 2
    pulls = by_matrix * own.signal * kernel.derivatives(squared)
    by_scaled = 4 * (pulls.sum(1)[:, None] * scaled - pulls @ scaled)
    by_u = by_scaled / own.lengths + 2 * own.plane * by_matrix @ u
    u_by_shift = (warped(x, _unit_warp(box, own.shifts * np.exp(_STEP))) - u) / _STEP
    trace = np.trace(by_matrix)
    by_variances = [
        (by_matrix * signal).sum() + _JITTER * own.signal * trace,
        (by_matrix * plane).sum() + _JITTER * own.plane * trace,
        own.noise * trace,
        own.far_noise * np.diag(by_matrix) @ remoteness,
    ]
    gradient = [
        -(by_scaled * scaled).sum(0),
        (by_u * u_by_shift).sum(0),
        2 * np.array(by_variances),
    ]
    return value, np.concatenate(gradient)


def _optimised(training: Training, choice: Choice, iterations: int) -> tuple[float, Choice]:
    """Return the least cost that L-BFGS-B finds from a choice's parameters, and where."""
    d, outputs = training.x.shape[1], _standardised(training, choice.takes_logs)
    y = outputs.values[:, outputs.sd > 0]

    def cost(logs: Array) -> tuple[float, Array]:
        value, gradient = negative_log_likelihood(
            logs, choice.kernel, training.x, training.box, y, outputs.remoteness
        )
        gradient[:d] += logs[:d] / _LENGTH_PRIOR**2
        # Per value, so that the optimiser's first step has a sensible size.
        return (value + (logs[:d] ** 2).sum() / _LENGTH_PRIOR**2 / 2) / size, gradient / size

    size, noise = max(y.size, 1), _NOISE if training.is_noisy else _SOLVER_NOISE
    limits = np.log([*[_LENGTHS] * d, *[_SHIFTS] * d, _SIGNAL, _PLANE, noise, _FAR_NOISE])
    options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-5, "maxls": 8}
    found = optimize.minimize(
        cost, choice.parameters, jac=True, method="L-BFGS-B", bounds=limits, options=options
    )
    return found.fun * size - outputs.log_jacobian, choice._replace(parameters=found.x)


def _thinned(training: Training) -> Training:
    """Return the latest runs and an even share of the others, with the most distinct outputs."""
    count, y = len(training.x), training.y
    earlier = np.linspace(0, max(count - _MOST_RUNS // 2, 0), _MOST_RUNS // 2, endpoint=False)
    rows = np.union1d(earlier.astype(int), np.arange(count)[-_MOST_RUNS // 2 :])
    columns = np.arange(y.shape[1])
    if len(columns) > _MOST_OUTPUTS:
        # A pivoted QR decomposition orders them by what each adds to those before it.
        pivots = linalg.qr(_standardised(training, False).values, mode="r", pivoting=True)[1]
        columns = pivots[:_MOST_OUTPUTS]
    focus = None if training.focus is None else training.focus[:, columns]
    return replace(training, x=training.x[rows], y=y[rows][:, columns], focus=focus)


def chosen(training: Training, last: Choice | None) -> Choice:
    """Return the most likely form of Gaussian process. The search starts from the `last`."""
    count, d = training.x.shape
    some = _thinned(training)
    if last and count < _GROWTH * last.runs:
        return _optimised(some, last, _WARM_ITERATIONS)[1]
    deviations = np.log([1.0, 1.0, 1e-3, 1e-2])
    starts = [np.r_[np.zeros(d), np.full(d, np.log(s)), deviations] for s in _FIRST_SHIFTS]

    def best_of(choices: list[Choice]) -> Choice:
        fits = [_optimised(some, choice, _FRESH_ITERATIONS) for choice in choices]
        return min(fits, key=lambda fit: fit[0])[1]

    # The scale and the warp are chosen first, under the kernel that lies between the others.
    scales = [False, True][: 1 + some.signs(True).any()]
    best = best_of(
        [Choice(Kernel.MATERN_52, logs, start, count) for logs, start in product(scales, starts)]
    )
    earlier = [last._replace(runs=count)] if last else []
    return best_of([best._replace(kernel=kernel) for kernel in Kernel] + earlier)


class GaussianProcess:
    """A Gaussian process of one `choice`, given some runs. `fixed` is as for `Emulator`."""

    def __init__(self, training: Training, choice: Choice, fixed: Array) -> None:
        self.choice, self._own = choice, _Parameters.of(choice.parameters)
        own, self._outputs = self._own, _standardised(training, choice.takes_logs)
        self._warp = _unit_warp(training.box, own.shifts)
        self._u = u = warped(training.x, self._warp)
        noises = np.diag(own.noises(self._outputs.remoteness))
        self._root = linalg.cholesky(own.covariance(choice.kernel, u, u) + noises, lower=True)
        self._weights = linalg.cho_solve((self._root, True), self._outputs.values)
        weights = self._weights * self._outputs.sd
        slopes = own.plane * own.lengths[:, None] * (u.T @ weights)
        self.emulator = Emulator(
            choice.kernel,
            fixed,
            np.vstack([self._warp[:3], self._warp[3] * own.lengths]),
            u / own.lengths,
            own.signal * weights,
            np.vstack([self._outputs.mean + own.plane * weights.sum(0), slopes]),
            training.signs(choice.takes_logs),
        )

    def unit(self, x: Array) -> Array:
        """Return the inputs warped so that each one's range has a length of 1."""
        return warped(x, self._warp)

    def _explained(self, u: Array) -> tuple[Array, Array]:
        """Return a root of the covariance that the runs explain at `u`, and the variance left."""
        own = self._own
        between = own.covariance(self.choice.kernel, self._u, u)
        root = linalg.solve_triangular(self._root, between, lower=True, check_finite=False)
        prior = own.signal + own.plane * (1 + (u**2).sum(1))
        return root, np.maximum(prior - (root**2).sum(0), _JITTER * own.signal)

    def deviations(self, x: Array) -> Array:
        """Return the deviation at each point, in units that all the outputs share."""
        return np.sqrt(self._explained(self.unit(x))[1])

    @cached_property
    def _left_out(self) -> Array:
        """The outputs' errors at the latest runs when each is left out, over their deviation."""
        recent = np.eye(len(self._u))[:, -_RECENT:]
        precisions = (linalg.solve_triangular(self._root, recent, lower=True) ** 2).sum(0)
        return self._weights[-_RECENT:] / np.sqrt(precisions)[:, None] * self._outputs.sd

    def perturbed(self, x: Array, deviations: Array, rng: np.random.Generator) -> Array:
        """Return the outputs at `x` with a likely error added, given the `deviations` there.

        The errors are random sums of leave-one-out errors. They so have the size that was seen
        lately, and the outputs err together as they did then.
        """
        left_out = self._left_out
        shares = rng.choice([-1, 1], (len(x), len(left_out))) / np.sqrt(len(left_out))
        errors = deviations[:, None] * (shares @ left_out)
        return from_logs(self.emulator.modelled(x) + errors, self.emulator.signs)

    def likely_errors(self, x: Array) -> Array:
        """Return the root mean square of the errors that `perturbed` adds: (points, outputs)."""
        errors = self.deviations(x)[:, None] * np.sqrt((self._left_out**2).mean(0))
        return errors * np.where(self.emulator.signs, np.abs(self.emulator(x)), 1)

    def most_uncertain(self, x: Array, weights: Array, count: int) -> list[int]:
        """Pick up to `count` points in turn, each by the weighted deviation that is still left.

        A run lowers the variance around it whatever its outputs are, so the picks spread out. This
        is a pivoted Cholesky decomposition. Points with a weight of 0 are never picked.
        """
        u, own, weights = self.unit(x), self._own, weights.copy()
        root, variances = self._explained(u)
        floor, picks = own.noises(np.zeros(1))[0], list[int]()
        while len(picks) < count and weights.any():
            picks.append(k := int((weights * np.sqrt(variances)).argmax()))
            weights[(x == x[k]).all(1)] = 0
            left = own.covariance(self.choice.kernel, u[[k]], u)[0] - root[:, k] @ root
            root = np.vstack([root, left / np.sqrt(variances[k] + floor)])
            variances = np.maximum(variances - root[-1] ** 2, _JITTER * own.signal)
        return picks
