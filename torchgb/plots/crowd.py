"""Pictures of workers and of how sure the labels are."""

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from torchgb.methods.discrete.result import CrowdFit
from torchgb.plots.canvas import BLUE, GREY, Picture, wrapped

_NAMED = 3


def workers(fit: CrowdFit) -> Figure:
    """Each worker's accuracy against their number of votes. The least accurate are named."""
    table = fit.workers.query("votes > 0")
    figure = Picture(7, 4.6)
    axes = figure.subplots()
    axes.axhline(1 / len(fit.classes), color=GREY, linestyle="--", label="guessing")
    axes.scatter(
        table["votes"], table["accuracy"], 22, BLUE, alpha=0.6, linewidths=0, label="worker"
    )
    worst = table.nsmallest(_NAMED, "accuracy")
    for name, point in zip(wrapped(worst.index, 16), worst.itertuples(index=False), strict=True):
        axes.annotate(name, tuple(point), (4, 4), textcoords="offset points", fontsize=8)
    axes.set(xscale="log", ylim=(0, 1.02), xlabel="votes", ylabel="estimated accuracy")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter("")
    axes.legend(loc="lower left", frameon=False)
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
