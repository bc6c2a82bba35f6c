"""Measure rare events against their known answers: the errors, their honesty, and the cost.

Usage: python benchmarks/rare.py [seeds] [case ...]
"""

import sys
from functools import partial

import numpy as np
import problems
from timing import QUIET, begin, draw_sets, measure, sample, show

import pymc_randset as rs


def row(name, seeds):
    case = problems.cases.RARE[name]
    model, truth = case.model(), np.array(case.answer)
    idata = sample(model) if case.has_data else None
    prior = partial(measure, lambda: rs.sample_prior_sets(model=model, **QUIET))
    step = min(draw_sets(model, idata)[0] if idata else prior()[1] for _ in range(2))
    ask = partial(rs.rare_event_probability, idata, case.event, model=model, progressbar=False)
    results, seconds, _ = zip(
        *[measure(partial(ask, random_seed=k)) for k in range(seeds)], strict=True
    )
    values, errors = np.array([[found.values, found.mcse.values] for found in results]).swapaxes(
        0, 1
    )
    within = (np.abs(values - truth) <= 2 * errors).sum(0)
    return {
        "Case": name,
        "Belief, plausibility": f"{truth[0]:.3g}, {truth[1]:.3g}",
        "Mean over truth": ", ".join(
            f"{v / t:.2f}" if t else "–" for v, t in zip(values.mean(0), truth, strict=True)
        ),
        f"Within two errors, of {seeds}": f"{within[0]}, {within[1]}",
        "Seconds": np.median(seconds),
        "Over the set step": np.median(seconds) / step,
        "Model calls": np.median([found.model_calls for found in results]),
    }


if __name__ == "__main__":
    begin()
    seeds = int(sys.argv[1]) if sys.argv[1:] else 40
    show("Rare events", [row(name, seeds) for name in sys.argv[2:] or problems.cases.RARE])
