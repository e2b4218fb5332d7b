"""Pictures of class shares and of the classifier's errors."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from torchgb.core.fit import describe
from torchgb.methods.quantification.result import PopulationsFit, QuantificationFit
from torchgb.plots.canvas import BLUE, ORANGE, Picture, interval_axes, shortened, wrapped

_MOST_BARS = 30  # More populations get a band.


def shares(fit: QuantificationFit) -> Figure:
    """The raw average beside the corrected share and its interval, for each class."""
    table = fit.summary("overall" if "overall" in fit.draws else None)
    raw = fit._by_class(fit._overall_raw())
    what = "uncorrected" if fit.info["method"] == "average" else "corrected"
    figure, axes = interval_axes(table, f"{what}, with 95% {fit.info['intervals']} interval")
    axes.plot(raw, range(len(table)), "x", color=ORANGE, mew=2, label="raw average", clip_on=False)
    axes.set_xlim(left=0)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("share of the unlabelled rows")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def populations(fit: PopulationsFit) -> Figure:
    """A panel per class: each population's share and interval, and its raw average."""
    count, size = len(fit.populations), len(fit.classes)
    table = describe(fit.draws["prevalence"], 0.95, independent=True)
    table = fit._with_bounds(table, "prevalence", 0.95)
    table["raw"] = fit._raw_shares().to_numpy()
    mean, lower, upper, raw = (
        table[name].to_numpy().reshape(count, size).T for name in ("mean", "lower", "upper", "raw")
    )
    columns = 1 if size <= 4 else 2 if size <= 12 else 4
    rows, at, few = math.ceil(size / columns), np.arange(count), count <= _MOST_BARS
    figure = Picture(3 + 4.2 * columns, 1.8 + 1.7 * rows)
    ticks = at[:: math.ceil(count / (_MOST_BARS if columns == 1 else 14))]
    what = "uncorrected" if fit.info["method"] == "average" else "corrected"
    for c, title in enumerate(wrapped(fit.classes, 50)):
        axes = figure.add_subplot(rows, columns, c + 1)
        if few:
            axes.vlines(at, lower[c], upper[c], color=BLUE, linewidth=2)
        else:
            axes.fill_between(at, lower[c], upper[c], color=BLUE, alpha=0.25, lw=0, step="mid")
        marks: Any = {"markersize": 6 if few else 3 if count < 200 else 1, "clip_on": False}
        axes.plot(at, raw[c], "x", color=ORANGE, label="raw average", **marks)
        axes.plot(at, mean[c], "o", color=BLUE, label=f"{what}, with 95% interval", **marks)
        axes.set_title(title, fontsize=10, loc="left")
        names = shortened([fit.populations[g] for g in ticks], 24)
        axes.set_xticks(ticks, names, rotation=45, ha="right", rotation_mode="anchor")
        axes.tick_params(labelsize=8, labelbottom=c >= size - columns)
        axes.set(xlim=(-0.5, count - 0.5), ylim=(0, None))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.supylabel("share", fontsize=10)
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=2,
        frameon=False,
        markerscale=6 / marks["markersize"],
    )
    return figure


def matrices(fit: QuantificationFit) -> Figure:
    """Each classifier's mean prediction for each true class."""
    table = fit.misclassification
    means = table.to_numpy().reshape(-1, len(fit.classes), table.shape[1])
    size = max(means.shape[1:])
    titles = table.index.unique(0) if table.index.nlevels > 1 else [""]
    columns = min(2, len(means))
    rows, side = math.ceil(len(means) / columns), 3.8 + 0.22 * size
    figure = Picture(0.9 + side * columns, side * rows)
    true, predicted = (
        wrapped(names, 22) if size <= 10 else shortened(names, 36)
        for names in (fit.classes, list(table.columns))
    )
    for at, (mean, title) in enumerate(zip(means, wrapped(titles), strict=True)):
        axes = figure.add_subplot(rows, columns, at + 1)
        image = axes.imshow(mean, cmap="Blues", vmin=0, vmax=1)
        axes.set_xticks(
            range(len(predicted)), predicted, rotation=45, ha="right", rotation_mode="anchor"
        )
        axes.set_yticks(range(len(true)), true)
        axes.tick_params(labelsize=9 if size <= 10 else 8)
        axes.set(xlabel="predicted class", ylabel="true class", title=title)
        for (i, j), value in np.ndenumerate(mean) if size <= 10 else ():
            colour = "white" if value > 0.55 else "black"
            axes.text(j, i, f"{value:.2f}", ha="center", va="center", color=colour, fontsize=8)
    figure.colorbar(image, ax=figure.axes, label="mean predicted probability", shrink=0.6)
    return figure
