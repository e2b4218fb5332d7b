"""Pictures of workers and of how sure the labels are."""

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from torchgb.methods.discrete.result import CrowdFit
from torchgb.plots.canvas import BLUE, GREY, ORANGE, Picture, log_x, shortened

_NAMED = 3


def workers(fit: CrowdFit) -> Figure:
    """Each worker's accuracy against their number of votes. The least accurate are named."""
    table = fit.workers.query("votes > 0")
    figure = Picture(7, 4.6)
    axes = figure.subplots()
    axes.axhline(1 / len(fit.classes), color=GREY, linestyle="--", label="guessing")
    worst = table.nsmallest(_NAMED, "accuracy")
    rest = table.drop(worst.index)
    axes.scatter(rest["votes"], rest["accuracy"], 22, BLUE, alpha=0.6, linewidths=0, label="worker")
    # Names beside the points would cover each other.
    for name, point, marker in zip(
        shortened(worst.index, 36), worst.to_numpy(), "vsD", strict=False
    ):
        axes.plot(*point, marker, color=ORANGE, markersize=5, label=name)
    axes.set(ylim=(0, 1.02), xlabel="votes", ylabel="estimated accuracy")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    log_x(axes)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure


def confidence(fit: CrowdFit) -> Figure:
    """How probable each task's label is."""
    figure = Picture(7, 4)
    axes = figure.subplots()
    axes.hist(
        fit.probabilities.max(axis=1).clip(upper=1),
        bins=20,
        range=(0, 1),
        color=BLUE,
        edgecolor="white",
    )
    axes.set(xlim=(0, 1), xlabel="probability of the chosen label", ylabel="tasks")
    return figure
