"""Combine three experts who disagree about the strength of an old steel, and then test it.

Usage: python examples/experts.py [folder for the figure]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm

import pymc_randset as rs

NEEDED = 235.0  # MPa

# Each (invented) expert gives a likely range, with how sure they are of it. The rest of their mass
# goes to a range that they are certain of.
EXPERTS = [
    rs.MassFunction([(200, 230), (180, 260)], [0.7, 0.3]),
    rs.MassFunction([(240, 280), (210, 300)], [0.8, 0.2]),
    rs.MassFunction([(250, 270), (220, 290)], [0.6, 0.4]),
]


def report(label, belief, plausibility):
    print(f"{label:28} belief {belief:.2f}, plausibility {plausibility:.2f}")


def main(folder):
    priors = {rule: rs.combine(EXPERTS, rule=rule) for rule in ("dempster", "mixture")}

    # Three samples of the steel broke between two steps of the load.
    with pm.Model():
        strength = rs.RandomSetPrior("strength", priors["mixture"])
        sample = pm.Normal.dist(strength, 15)
        rs.IntervalCensored("tests", sample, lower=[240, 230, 250], upper=[250, 240, 260])
        idata = rs.sample_posterior_sets(pm.sample(chains=4, random_seed=1), random_seed=1)

    print(f"Is the strength under {NEEDED:g} MPa?")
    report("If all three are right:", *priors["dempster"].cdf_bounds(NEEDED))
    report("If one of them is right:", *priors["mixture"].cdf_bounds(NEEDED))
    report("The same, after three tests:", *rs.probability(idata, "strength", upper=NEEDED).values)
    print(
        f"Taking all three as right discards {priors['dempster'].conflict:.0%} of what they said, "
        "as conflict.\nThe mixture keeps every opinion, and leaves it to the tests to decide."
    )

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), sharex=True, layout="constrained")
    rs.plot_random_set(priors["dempster"], ax=axes[0])
    rs.plot_random_set(priors["mixture"], ax=axes[1])
    rs.plot_cdf_bounds(idata, "strength", ax=axes[2])
    titles = ["Dempster's rule", "Mixture", "Mixture and tests"]
    for ax, title in zip(axes, titles, strict=True):
        ax.set(title=title, xlim=(170, 310), xlabel="strength (MPa)")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "experts.png", dpi=120)
    return idata


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "example_figures"))
