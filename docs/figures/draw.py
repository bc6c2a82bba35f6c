"""Draw the diagrams of the manual, beside this file.

Usage: python docs/figures/draw.py

The one other figure, cdf_bounds.png, comes from examples/truss.py.
"""

import re
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import spatial, stats

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#999999"


def panels(count, width=8.0):
    figure, axes = plt.subplots(1, count, figsize=(width, 3.2), layout="constrained")
    for ax in np.ravel(axes):
        ax.set(xticks=[], yticks=[])
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def point_at(ax, text, target, place):
    ax.annotate(text, target, place, ha="center", arrowprops={"arrowstyle": "-", "color": GREY})


def belief():
    figure, (left, right) = panels(2)
    lower = np.array([1.0, 1.8, 2.4, 2.9, 3.3, 3.9, 4.4, 4.8, 5.8, 6.5])
    upper = lower + np.array([2.0, 1.5, 2.4, 1.6, 1.9, 2.3, 1.7, 2.2, 1.8, 1.6])
    limit = 5.5
    colours = np.where(lower >= limit, ORANGE, np.where(upper >= limit, BLUE, GREY))
    left.hlines(np.arange(10), lower, upper, colours, linewidth=4)
    left.axvspan(limit, 9, color="0.92", zorder=0)
    left.text(7.25, 0.5, "the event", ha="center")
    left.text(5.3, 8.3, "2 lie within it", color=ORANGE, ha="right")
    left.text(3.6, 6.3, "3 more meet it", color=BLUE, ha="right")
    left.set(xlim=(0, 9), xlabel="value", title="Belief 0.2, plausibility 0.5")

    at = np.linspace(0, 9, 901)
    below, above = (upper[:, None] <= at).mean(0), (lower[:, None] <= at).mean(0)
    right.fill_between(at, below, above, color=BLUE, alpha=0.2)
    right.plot(at, above, at, below, color=BLUE)
    right.text(3, 0.62, "plausibility", ha="right")
    right.text(5.9, 0.3, "belief")
    right.set(xlabel="t", yticks=[0, 1], title='Cdf bounds: the event "at most t"')
    return figure


def corner():
    figure, (left, right) = panels(2)
    x, y = np.meshgrid(np.linspace(-3, 3, 600), np.linspace(-2.4, 2.4, 600))
    slacks = [1 - abs(0.5 * x + y), 1.1 - abs(x - 0.6 * y)]
    for slack in slacks:
        left.contourf(x, y, slack, [0, 9], colors=GREY, alpha=0.25)
    left.add_patch(plt.Rectangle((-1.9, -0.9), 3.4, 2.8, fill=False, linestyle="--"))
    inside = np.min([*slacks, y + 0.9], axis=0)
    left.contourf(x, y, inside, [0, 9], colors=BLUE, alpha=0.6)
    lowest = np.linalg.solve([[0.5, 1], [1, -0.6]], [-1, -1.1])
    left.plot(*lowest, "o", color=ORANGE)
    left.annotate("", lowest + np.array([0.9, 0.35]), lowest, arrowprops={"arrowstyle": "->"})
    left.text(*(lowest + np.array([0.95, 0.3])), r"$\nu$")
    point_at(left, "corner $x^*$", lowest, (-2.4, -1.2))
    point_at(left, "prior", (-1.9, 1.9), (-2.5, 2.1))
    point_at(left, "two rows", (2.3, -1.3), (1.2, -2.2))
    point_at(left, "two rows", (-0.8, -1.9), (1.2, -2.2))
    left.set(title="A drawn set is what all sources allow")

    pilot = np.random.default_rng(1).normal(size=(2, 150)) * [[1.1], [0.9]]
    small = pilot[:, 7:8] + np.array([[-0.3, 0.15, 0.35, -0.05], [-0.1, -0.3, 0.1, 0.3]])
    right.plot(*pilot, ".", color=GREY, markersize=3)
    right.fill(*small, color=BLUE, alpha=0.6)
    right.plot(*pilot[:, 7], ".", color=ORANGE)
    right.set(xlim=(-3, 3), ylim=(-2.4, 2.4), title="With many rows it holds few pilot draws")
    return figure


def curved():
    figure, ax = panels(1, 5.5)
    t = np.linspace(-1, 1, 101)
    edge = np.vstack([np.c_[t, 1 - t**2], np.c_[t, 0.7 - t**2][::-1]])
    members = edge[[0, 50, 100, 101, -1]]
    hull = members[spatial.ConvexHull(members).vertices]
    outer = np.array([(-1, -0.3), (1, -0.3), (1, 0.25), (0.25, 1), (-0.25, 1), (-1, 0.25)])
    ax.fill(*edge.T, color=BLUE, alpha=0.6)
    ax.fill(*hull.T, fill=False, edgecolor=ORANGE, linestyle=":")
    ax.plot(*members.T, "o", color=ORANGE)
    ax.fill(*outer.T, fill=False, linestyle="--")
    point_at(ax, "the set", (0.6, 0.58), (1.2, 0.85))
    point_at(ax, "outer\napproximation", (-0.7, 0.55), (-1.2, 0.85))
    point_at(ax, "its extreme points,\njoined by lines", (0.3, 0.7), (0, 0.05))
    ax.set(xlim=(-1.7, 1.7))
    return figure


def level_set():
    figure, ax = panels(1, 5.5)
    x = np.linspace(-3, 3, 601)
    likelihood = np.exp(-(x**2) / 2)
    focal, level = (0.4, 2.6), 0.35
    end = np.sqrt(-2 * np.log(level))
    ax.plot(x, likelihood, color="black")
    ax.axvspan(*focal, color="0.92", zorder=0)
    ax.hlines(level, -3, 3, GREY, linestyle="--")
    ax.hlines(level, focal[0], end, BLUE, linewidth=5)
    ax.text(2.55, 0.95, "a focal set\nof the prior", ha="right", va="top")
    ax.text(-2.95, level + 0.02, "a random level")
    point_at(ax, "the drawn set", (0.8, level), (0, 0.12))
    ax.set(xlabel="parameter", ylabel="likelihood")
    return figure


def enclosure():
    figure, (left, right) = panels(2)

    def function(x):
        return np.sin(np.pi * x) + 1.2 * np.exp(-(((x - 0.82) / 0.012) ** 2))

    x = np.linspace(0, 1, 2001)
    tried = np.array([0, 0.2, 0.37, 0.46, 0.5, 0.7, 1])
    left.plot(x, function(x), color="black")
    left.plot(tried, function(tried), "o", color=ORANGE)
    left.set(title="A search can miss a narrow peak")
    right.plot(x, function(x), color="black")
    edges = [0, 0.25, 0.5, 0.75, 0.8125, 0.875, 1]
    for start, stop in pairwise(edges):
        values, excess = function(np.linspace(start, stop, 500)), 0.5 * (stop - start)
        ends = values.min() - excess, values.max() + excess
        right.fill_between([start, stop], *ends, color=BLUE, alpha=0.25)
    right.set(title="An enclosure cannot")
    left.set(ylim=right.get_ylim())
    return figure


def tempering():
    figure, ax = panels(1, 5.5)
    x = np.linspace(-6, 7, 601)
    ax.plot(x, stats.norm.pdf(x), color="black")
    ax.plot(x, stats.norm.pdf(x, scale=3), color=BLUE)
    ax.axvspan(4, 7, color="0.92", zorder=0)
    ax.fill_between(x, stats.norm.pdf(x, scale=3), where=x >= 4, color=BLUE, alpha=0.4)
    ax.text(0.9, 0.33, "the density")
    ax.text(-5.9, 0.1, "tempered", color=BLUE)
    ax.text(5.5, 0.33, "the event", ha="center")
    ax.set(xlim=(-6, 7), ylim=(0, 0.42), xlabel="value")
    return figure


def failure():
    """Run the manual's own example."""
    page = Path(__file__).parent.parent / "how-to" / "failure-probability.md"
    exec("".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), {})
    return plt.gcf()


if __name__ == "__main__":
    for draw in (belief, corner, curved, level_set, enclosure, tempering, failure):
        draw().savefig(Path(__file__).with_name(f"{draw.__name__}.png"), dpi=110)
