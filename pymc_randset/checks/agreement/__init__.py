"""Whether the sources of a fit agree: each prior with the readings, and the rows with their noise.

Dempster's rule renormalises any conflict away, so sources that contradict each other give narrow
bounds in a place that neither supports. The chance 1 - K that the sources agree cannot show it,
because it falls with every row. So two tests are made from the pilot draws (the draws of
``pm.sample``); see "Do the sources agree?" in ``docs/explanation/checks.md``. Read the modules in
this order:

- `verdict` runs the checks, and `sample` prepares the draws that they share.
- `priors` tests each prior against the readings, with the log-densities in `densities`.
- `readings` tests the rows against their noise, and `leave_one_out` refines its worst row.
- `losses` warns where a random set is a simplified form of its evidence, and that matters to the
  fit.
"""
