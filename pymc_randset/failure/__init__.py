"""The range of a failure probability, when some variables are aleatory and the rest are held.

Each aleatory variable is written as its quantile at standard normal *scores* u. With the other
variables held at a point x, the failure probability is pf(x) = P(margin(x, u) >= 0), and the
*reliability index* is beta(x) = -ndtri(pf(x)). The answer is the range of these over each drawn
set. docs/explanation/failure.md describes the method. Read in this order:

- `probability`: the public function;
- `setting` and `limit_state`: the sets, and the user's event as a function of x and u, once
  `validity` has passed the distributions;
- `estimate`: pf at one x, with `design_points`, `conditions`, `mixture` and `subset`;
- `ends`: the range over each of the `pieces`, by way of a Gaussian process, the `surface`, and of
  the `rivals` that challenge it;
- `result`: the stored groups.
"""
