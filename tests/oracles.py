"""Independent answers. Nothing here uses the package; draws are shaped (1, draws, ...)."""

import numpy as np
from scipy import optimize, special, stats


def algorithm_one(points, responses, draw_prior, lower, upper, count, rng):
    """Algorithm 1 of the paper as printed, for N(0, 1) noise, with fresh draws for each trial.

    Returns which points each set holds, and the share of trials that were kept.
    """
    kept, trials = [], 0
    while len(kept) < count:
        box, noise = draw_prior(rng), rng.standard_normal(len(lower))
        inside = ((points >= box[:, 0]) & (points <= box[:, 1])).all(1)
        inside &= ((responses + noise >= lower) & (responses + noise <= upper)).all(1)
        trials += 1
        if inside.any():
            kept.append(inside)
    return np.array(kept), count / trials


def hulls(inside, values):
    """Return the least and greatest of `values` over each row's members: (1, sets, 2)."""
    inside = inside[inside.any(1)]
    return np.stack(
        [np.where(inside, values, np.inf).min(1), np.where(inside, values, -np.inf).max(1)], axis=-1
    )[None]


def intersections(*intervals):
    """Return the non-empty intersections of intervals, each (trials, ..., 2), and their share."""
    table = np.concatenate([i.reshape(len(i), -1, 2) for i in intervals], axis=1)
    sets = np.column_stack([table[..., 0].max(1), table[..., 1].min(1)])
    kept = sets[:, 0] <= sets[:, 1]
    return sets[kept][None], kept.mean()


def polytopes(design, lower, upper, draw_box, weights, count, rng):
    """Reject empty sets of a linear model with N(0, 1) noise; return ranges of ``weights @ x``."""
    found = []
    while len(found) < count:
        noise, box = rng.standard_normal(len(lower)), draw_box(rng)
        rows, limits = np.vstack([design, -design]), np.concatenate([upper - noise, noise - lower])
        programme = {
            "A_ub": rows[np.isfinite(limits)],
            "b_ub": limits[np.isfinite(limits)],
            "bounds": box,
        }
        if optimize.linprog(weights[0], **programme).status == 0:
            found.append(
                [[s * optimize.linprog(s * w, **programme).fun for s in (1, -1)] for w in weights]
            )
    return np.array(found)[None]


def ends_of_many_rows(lower, upper, focal, masses):
    """Return each end's values and weights, and ln(1 - K), for rows ``x + N(0, 1)``.

    A set's lower end is its focal set's, with weight c(x); or one row's, with density
    c(x) Σ f(lower - x) / p(x).
    """
    (lower, upper), counts = np.unique([lower, upper], axis=1, return_counts=True)
    values, log_weights = [[], []], [[], []]
    for (start, stop), mass in zip(focal, masses, strict=True):
        edges = np.linspace(max(start, -4), min(stop, 4), 20001)
        x = np.append([start, stop], (edges[1:] + edges[:-1]) / 2)
        with np.errstate(all="ignore"):
            p = stats.norm.cdf(upper - x[:, None]) - stats.norm.cdf(lower - x[:, None])
            for end, reading in enumerate((lower, upper)):
                factor = (
                    np.nan_to_num(stats.norm.pdf(reading - x[:, None]) / p)
                    @ counts
                    * (edges[1] - edges[0])
                )
                factor[:2] = np.arange(2) == end
                values[end].append(x)
                log_weights[end].append(
                    np.nan_to_num(np.log(mass * factor) + np.log(p) @ counts, nan=-np.inf)
                )
    x, log_weights = np.reshape(values, (2, -1)), np.reshape(log_weights, (2, -1))
    return x, special.softmax(log_weights, axis=1), special.logsumexp(log_weights[0])


def many_rows(lower, upper, focal=((-10, 10),), masses=(1.0,)):
    """Return the ends' means and deviations, and ln(1 - K), by quadrature."""
    x, weights, agreement = ends_of_many_rows(lower, upper, focal, masses)
    means = (weights * x).sum(1)
    return means, np.sqrt((weights * (x - means[:, None]) ** 2).sum(1)), agreement


def rotated(d, rows, seed=0):
    """Return the design and lower ends of rows that each measure one coordinate of ``R x``.

    The set is a box in ``R x``, so the mean width of x and the spread of its ends are exact too.
    """
    rng = np.random.default_rng([seed, d, rows])
    rotation, which = (
        np.linalg.qr(rng.normal(size=(d, d)))[0] * np.geomspace(1, 3, d),
        np.arange(rows) % d,
    )
    lower = np.floor(rng.normal(0.3, 1, rows))
    means, spreads, _ = (
        np.array(v)
        for v in zip(
            *[many_rows(lower[which == k], lower[which == k] + 1) for k in range(d)], strict=True
        )
    )
    back = np.linalg.inv(rotation)
    exact = {
        "centre": back @ means.mean(1),
        "width": np.abs(back) @ np.diff(means)[:, 0],
        "spread": np.sqrt(back**2 @ (spreads**2).mean(1)),
    }
    return rotation[which], lower, exact
