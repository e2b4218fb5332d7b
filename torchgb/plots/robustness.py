"""Pictures of the rows' influence, and of the priors'."""

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchgb.plots.canvas import BLUE, GREY, ORANGE, STYLE, Picture, shortened, wrapped

_NAMED, _MOST = 3, 40


@matplotlib.rc_context(STYLE)
def influence(effects: pd.Series, estimate: pd.Series) -> Figure:
    """Each one's effect on an estimate, and the estimate as those that pull it from 0 go."""
    figure, values, unit = (
        Picture(10, 4.2),
        effects.to_numpy(),
        "cluster" if effects.index.name == "cluster" else "row",
    )
    left, right = figure.subplots(1, 2)
    left.plot(values / estimate["sd"], ".", color=BLUE, markersize=4, rasterized=True)
    left.axhline(0, color=GREY, zorder=0)
    for at in np.argsort(-np.abs(values))[:_NAMED]:
        (label,) = shortened([effects.index[at]], 16)
        left.annotate(
            label,
            (at, values[at] / estimate["sd"]),
            (4, 0),
            textcoords="offset points",
            va="center",
        )
    left.set(xlabel=f"{unit}, in order", ylabel="change in the mean without it, in sds")
    left.margins(x=0.08)

    sign = -1 if estimate["mean"] > 0 else 1
    path = sign * np.append(0, -np.sort(-sign * values)[: len(values) // 2].cumsum())
    beyond = np.flatnonzero(np.abs(path) > max(abs(estimate["lower"]), abs(estimate["upper"])))
    path = path[: max(beyond[0] + 1, 3) if len(beyond) else np.abs(path).argmax() + 2]
    counts = np.arange(len(path))
    right.fill_between(
        counts,
        estimate["lower"] + path,
        estimate["upper"] + path,
        color=BLUE,
        alpha=0.2,
        linewidth=0,
    )
    right.plot(counts, estimate["mean"] + path, color=BLUE)
    right.axhline(0, color=ORANGE)
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.set(
        xlabel=f"number left out, of {len(values):,}", ylabel="predicted mean and 95% interval"
    )
    figure.suptitle(f"Influence on {shortened([effects.name], 60)[0]}")
    return figure


@matplotlib.rc_context(STYLE)
def sensitivity(table: pd.DataFrame) -> Figure:
    """The shift and the share that each estimate owes to the prior that matters most to it."""
    order = np.argsort(-table[["shift", "share"]].abs().max(axis=1).to_numpy())
    shown = table.iloc[np.sort(order[:_MOST])]
    figure, rows = Picture(9, 1.6 + 0.4 * len(shown)), range(len(shown))
    pair = figure.subplots(1, 2, sharey=True)
    labels = {"shift": "pull on the mean, in sds", "share": "share of the precision"}
    for axes, (column, label) in zip(pair, labels.items(), strict=True):
        axes.axvspan(-0.1, 0.1, color=GREY, alpha=0.3, linewidth=0)
        axes.barh(
            rows,
            shown[column],
            0.6,
            xerr=2 * shown["error"] if column == "share" else None,
            color=BLUE,
        )
        axes.set_xlabel(label)
        axes.set_xlim(min(axes.get_xlim()[0], -0.25), max(axes.get_xlim()[1], 0.25))
    pair[0].set_yticks(
        rows, wrapped(f"{name} (prior of {prior})" for name, prior in shown["prior"].items())
    )
    pair[0].set_ylim(len(shown) - 0.5, -0.5)
    cut = f", for the {_MOST} most sensitive of {len(table)}" if len(table) > _MOST else ""
    figure.suptitle(f"What the priors contribute{cut}")
    return figure
