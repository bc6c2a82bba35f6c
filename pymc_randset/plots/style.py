"""What the plots share: colours, panels, legends and layers.

A layer is one group of one fit, such as its prior sets, drawn over the others in a panel. Its look
is a colour and a line style. Both differ between layers, so that a plot reads in grey too.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from pymc_randset.common import Array
from pymc_randset.results import storage

_COLOURS = ("#0b4f8a", "#d55e00", "#007a5a", "#a0468c", "#7a6a00", "#000000")
_LINES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (2, 1)))
#: The look of a prior that is drawn behind its posterior.
PRIOR = {"color": "0.45", "linestyle": ":"}


def look(number: int) -> dict[str, Any]:
    """Return the colour and line style of the layer with this number, as Matplotlib keywords."""
    return {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _LINES[number % len(_LINES)]}


def plain(text: Any) -> str:
    """Keep users' text as text: no mathtext, and not hidden from a legend by an underscore."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def layers(
    idata: Any, group: str | Iterable[str] | None
) -> list[tuple[str, dict[str, Any], Any, str]]:
    """Return the label, look, fit and group of each layer; by default prior and posterior."""
    found: list[tuple[str, dict[str, Any], Any, str]] = []
    named = storage.fits(idata)
    for label, fit in named.items():
        present = [g for g in ("prior", "posterior") if f"{g}_sets" in storage.groups_of(fit)] or [
            "posterior"
        ]
        groups = present if group is None else [group] if isinstance(group, str) else list(group)
        for name in groups:
            # Of several fits, the first one's prior is shown unless priors were asked for.
            if name == "prior" and group is None and len(groups) > 1:
                if not any(style is PRIOR for _, style, *_ in found):
                    found.insert(0, ("prior", PRIOR, fit, name))
            else:
                text = (
                    f"{label}, {name}"
                    if label and group is not None and len(groups) > 1
                    else label or name
                )
                number = sum(style is not PRIOR for _, style, *_ in found)
                found.append((plain(text), look(number), fit, name))
    return found


def panels(ax: Any, count: int) -> Array:
    """Return `count` axes: the user's, or those of a new figure."""
    if ax is not None:
        axes = np.ravel(np.asarray(ax, dtype=object))
        if len(axes) < count:
            raise ValueError(
                f"`ax` has {len(axes)} axes, but there are {count} panels. Pass more, or choose "
                "with `var_names` and `coords`."
            )
        return axes[:count]
    if count > 40:
        raise ValueError(
            f"That is {count} panels. Choose at most 40 with `var_names` and `coords`, or use "
            "plot_forest."
        )
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = -(-count // columns)
    size = (6.4, 4.2) if count == 1 else (4.4 * columns, 3.4 * rows)
    axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def finish(axes: Array, legend: bool = True, aside: bool = False) -> Any:
    """Tidy the axes, and return one alone or all in an array; a legend `aside` covers nothing."""
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    entries: Mapping[str, Any] = {
        label: handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if legend and entries:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if aside else {}
        axes[0].legend(entries.values(), entries.keys(), frameon=False, fontsize="small", **place)
    return axes[0] if len(axes) == 1 else axes


def note_points(axes: Array, stores: Sequence[storage.StoredSets]) -> None:
    """Say why the bounds coincide, where exact readings have made points of the sets."""
    if any(s.pinned and s.pinned == s.set_valued for s in stores):
        note = "Under row evidence, exact readings make\nevery set a point, so its bounds coincide."
        if all(s.evidence == "rows" for s in stores):
            note += "\nevidence='likelihood' shows what they leave open."
        axes[0].set_title(f"{axes[0].get_title()}\n{note}".strip(), fontsize="small")


def stores(idata: Any, group: str | Iterable[str] | None) -> list[storage.StoredSets]:
    """Return the sets of each layer, without repeating their warnings."""
    return [storage.load(fit, name, quiet=True) for *_, fit, name in layers(idata, group)]


def band(ax: Any, x: Array, bounds: Array, label: str | None, style: dict[str, Any]) -> None:
    """Draw a pair of cdf bounds."""
    ax.fill_between(x, *bounds.T, step="post", color=style["color"], alpha=0.13, linewidth=0)
    ax.step(x, bounds[:, 0], where="post", label=label, linewidth=1.6, **style)
    ax.step(x, bounds[:, 1], where="post", linewidth=1.6, **style)
    ax.set(ylim=(-0.02, 1.02), ylabel="cumulative probability")


def grid(low: float, high: float) -> Array:
    """Return the points at which to draw a curve from `low` to `high`, with a margin."""
    pad = 0.06 * (high - low) or 0.5
    return np.linspace(low - pad, high + pad, 600)
