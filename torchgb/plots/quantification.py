"""Pictures of class shares and of the classifier's errors."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from torchgb.methods.quantification.result import QuantificationFit
from torchgb.plots.canvas import ORANGE, Picture, interval_axes, wrapped


def shares(fit: QuantificationFit) -> Figure:
    """The raw average beside the corrected share and its interval, for each class."""
    table = fit.summary()
    what = "uncorrected" if fit.info["method"] == "average" else "corrected"
    figure, axes = interval_axes(table, f"{what}, with 95% {fit.info['intervals']} interval")
    axes.plot(
        fit.raw, range(len(table)), "x", color=ORANGE, mew=2, label="raw average", clip_on=False
    )
    axes.set_xlim(left=0)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("share of the unlabelled rows" + ("" if fit.converged else " (NOT CONVERGED)"))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def matrices(fit: QuantificationFit) -> Figure:
    """Each classifier's mean prediction for each true class."""
    size, table = len(fit.classes), fit.misclassification
    means = table.to_numpy().reshape(-1, size, size)
    titles = table.index.unique(0) if table.index.nlevels > 1 else [""]
    columns = min(2, len(means))
    rows, side = math.ceil(len(means) / columns), 3.8 + 0.22 * size
    figure = Picture(0.9 + side * columns, side * rows)
    names = wrapped(fit.classes, 22 if size <= 10 else 36)
    for at, (mean, title) in enumerate(zip(means, wrapped(titles), strict=True)):
        axes = figure.add_subplot(rows, columns, at + 1)
        image = axes.imshow(mean, cmap="Blues", vmin=0, vmax=1)
        axes.set_xticks(range(size), names, rotation=45, ha="right", rotation_mode="anchor")
        axes.set_yticks(range(size), names)
        axes.tick_params(labelsize=9 if size <= 10 else 8)
        axes.set(xlabel="predicted class", ylabel="true class", title=title)
        for (i, j), value in np.ndenumerate(mean) if size <= 10 else ():
            colour = "white" if value > 0.55 else "black"
            axes.text(j, i, f"{value:.2f}", ha="center", va="center", color=colour, fontsize=8)
    figure.colorbar(image, ax=figure.axes, label="mean predicted probability", shrink=0.6)
    return figure
