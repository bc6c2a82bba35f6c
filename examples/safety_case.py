"""Show that a tie rod fails with a probability under one in ten thousand, before and after tests.

Usage: python examples/safety_case.py [folder for the figure]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm

import pymc_randset as rs

TARGET = 1e-4

# Eight tests of the strength, in kN, each rounded to the nearest 10 (invented).
TESTS = [520, 490, 510, 530, 500, 510, 480, 520]


def failure(strength, load):
    """Return a margin that is at least 0 at failure: minus the usual limit-state function."""
    return load - strength


def main(folder):
    lower, upper = rs.as_intervals(TESTS, resolution=10)
    with pm.Model():
        # Epistemic: the batch's mean strength is only known to lie in a range.
        mean = rs.RandomSetPrior("mean", rs.Interval(380, 600))
        rs.IntervalCensored("tests", pm.Normal.dist(mean, 20), lower=lower, upper=upper)
        idata = pm.sample(chains=4, random_seed=1)
        rs.sample_posterior_sets(idata, evidence="likelihood", random_seed=1)

        # Aleatory: the strength of the rod in service, and the year's greatest load.
        pm.Deterministic("strength", mean + 20 * pm.Normal("scatter"))
        pm.Gumbel("load", 250, 20)
        answers = {
            "before the tests": rs.rare_event_probability(None, failure, random_seed=1),
            "after the tests": rs.rare_event_probability(idata, failure, random_seed=1),
        }

    _, ax = plt.subplots(figsize=(7, 2.2), layout="constrained")
    for label, answer in answers.items():
        belief, plausibility = answer.values
        # This limit allows for the Monte Carlo error, so it is the one to quote.
        limit = answer.confidence_limit.values[1]
        verdict = "meets" if limit < TARGET else "is not shown to meet"
        print(
            f"Failure {label}: belief {belief:.1e}, plausibility {plausibility:.1e} "
            f"(at most {limit:.1e}).\n  The rod {verdict} the target of {TARGET:.0e}."
        )
        ax.plot([belief, plausibility], [label, label], "|-", linewidth=3, markersize=14)
    design_point = answers["after the tests"].most_plausible
    print(f"Failure is most plausible at a load of {design_point['load']:.0f} kN.")

    ax.axvline(TARGET, color="black", linestyle=":")
    ax.set(xscale="log", xlabel="probability of failure, from belief to plausibility", ymargin=0.6)
    folder.mkdir(parents=True, exist_ok=True)
    ax.figure.savefig(folder / "safety_case.png", dpi=120)
    return answers


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "example_figures"))
