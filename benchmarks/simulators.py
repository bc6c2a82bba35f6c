"""Measure fits through a simulator against the same models as graphs: the runs, time and errors.

Usage: python benchmarks/simulators.py [case ...]
With the one case "many", it runs seeded problems that are smooth, kinked, stepped, multimodal or
under very wide priors, and counts those that miss the accuracy with no warning.
"""

import sys
from functools import partial

import numpy as np
import problems  # noqa: F401  (It puts the tests' models on the path.)
import simulated
from timing import QUIET, begin, measure, show

import pymc_randset as rs

#: The accuracy that is asked: of a mean end in its own deviations, and of a mean width as a share.
ENDS, WIDTHS = 0.1, 0.05
#: A difference counts as a miss if it exceeds that by this many Monte Carlo errors.
BEYOND = 2
#: The seeded problems draw this many sets, to save time.
FEWER_SETS = 1000


def compared(idata, exact):
    """Return the worst errors of the ends and of the widths, and whether either is a miss."""
    found = simulated.shortfalls(*[own["posterior_sets"]["x"].values for own in (idata, exact)])
    limits = zip(found, (ENDS, WIDTHS), strict=True)
    is_miss = any(
        (np.abs(value) - BEYOND * error > limit).any() for (value, error), limit in limits
    )
    return *[np.abs(value).max() for value, _ in found], is_miss


def warnings_of(idata):
    return ", ".join(
        name for name, (passed, _) in rs.diagnose(idata).findings.items() if not passed
    )


def fitted(name, evidence):
    case = simulated.CASES[name]
    solver = case.simulator()
    options = {"evidence": evidence, **QUIET}
    idata, seconds, _ = measure(lambda: rs.calibrate(model=case.model(solver), cores=2, **options))
    exact = simulated.exact_sets(case, **options)
    ends, widths, _ = compared(idata, exact)
    return {
        "Case": name,
        "Evidence": evidence,
        "Runs": solver.calls,
        "Seconds": seconds,
        "Worst end, in deviations": ends,
        "Worst width, %": 100 * widths,
        "Warnings": warnings_of(idata),
        "Those of the graph": warnings_of(exact),
    }


def four_branches(seed):
    solver = rs.Simulator(partial(simulated.four_branches, np), max_calls=300)
    model = simulated.four_branch_model(solver)
    ask = partial(rs.rare_event_probability, model=model, random_seed=seed, progressbar=False)
    found, seconds, _ = measure(lambda: ask(None, lambda margin: margin))
    belief, plausibility = found.values / simulated.FOUR_BRANCHES
    return {
        "Seed": seed,
        "Runs": solver.calls,
        "Seconds": seconds,
        "Belief over exact": belief,
        "Plausibility over exact": plausibility,
        "Passed": str("too narrow" not in found.simulator),
    }


def many():
    """Return a row for each seeded problem. Both fits take their pilot draws from tempering."""
    rows = []
    for kind in simulated.KINDS:
        for seed in range(8):
            case, evidence = simulated.seeded(kind, seed), ("rows", "likelihood")[seed % 2]
            solver = case.simulator()
            options = {"evidence": evidence, "random_seed": seed, "progressbar": False}
            with simulated.quick_pilot():
                idata = rs.calibrate(model=case.model(solver), sets=FEWER_SETS, **options)
            row = {"Kind": kind, "Seed": seed, "Parameters": len(case.priors), "Runs": solver.calls}
            rows.append(row | {"Warnings": warnings_of(idata)})
            # An answer that warns of its simulator claims no accuracy.
            if "simulator" not in warnings_of(idata):
                exact = simulated.exact_sets(case, draws=FEWER_SETS, **options)
                ends, widths, is_miss = compared(idata, exact)
                rows[-1] |= {
                    "Worst end": ends,
                    "Worst width, %": 100 * widths,
                    "Miss": "yes" * is_miss,
                    "Those of the graph": warnings_of(exact),
                }
            print(rows[-1], file=sys.stderr, flush=True)
    return rows


def main(names):
    begin()
    if names == ["many"]:
        return show("Seeded problems", many())
    rows = []
    for name in [name for name in names or simulated.CASES if name != "four branches"]:
        for evidence in ("rows", "likelihood"):
            rows.append(fitted(name, evidence))
            print(rows[-1], file=sys.stderr, flush=True)
    if rows:
        show("Fits", rows)
    if not names or "four branches" in names:
        show("Four branches", [four_branches(seed) for seed in range(10)])


if __name__ == "__main__":
    main(sys.argv[1:])
