"""Pictures of principal components."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from torchgb.core.fit import to_numpy
from torchgb.methods.pca.result import PCAFit
from torchgb.plots.canvas import BLUE, GREY, ORANGE, Picture, interval_axes, shortened

_COMPONENTS, _LOADINGS = 12, 12
_ROWS, _POINTS = 100, 150


def loadings(fit: PCAFit) -> Figure:
    """Each component's largest loadings, with 95% intervals."""
    table, titles = fit.loadings(), _titles(fit)[:_COMPONENTS]
    across, shown = min(len(titles), 3), min(len(fit.columns), _LOADINGS)
    down = math.ceil(len(titles) / across)
    figure = Picture(1 + 3.6 * across, 0.5 + down * (0.9 + 0.2 * shown))
    for j, title in enumerate(titles):
        own = table.loc[f"PC{j + 1}"]
        own = own.loc[own["estimate"].abs().nlargest(shown).index]
        colour = BLUE if fit.identified[j] else ORANGE
        axes = figure.add_subplot(down, across, j + 1)
        axes.axvline(0, color=GREY, linewidth=1)
        axes.hlines(range(shown), own["lower"], own["upper"], color=colour, linewidth=2)
        axes.plot(own["estimate"], range(shown), "o", color=colour, markersize=3)
        axes.set_yticks(range(shown), shortened(own.index, 28), fontsize=8)
        axes.set_ylim(shown - 0.5, -0.5)
        axes.set_title(title, fontsize=10)
    cut = f", for the first {_COMPONENTS} components" if len(fit.eta) > _COMPONENTS else ""
    turned = fit.info["align"] == "procrustes" and len(fit.eta) > 1
    rotation = f"\nup to a rotation of the {len(fit.eta)} components" if turned else ""
    figure.suptitle(f"The largest loadings, with 95% intervals{cut}{rotation}")
    return figure


def scores(fit: PCAFit) -> Figure:
    """Clouds of each row's scores, in pairs of components. A response gives the colour."""
    rows, titles = fit._placed("rows"), _titles(fit)
    picked = np.linspace(0, len(rows) - 1, min(len(rows), _ROWS)).round().astype(int)
    clouds = to_numpy(fit._scores(rows[picked])[0, :_POINTS])
    centres = to_numpy(rows[picked] @ fit.components)
    if len(titles) == 1:
        clouds = np.dstack([clouds, np.broadcast_to(picked, clouds.shape[:2])])
        centres, titles = np.column_stack([centres, picked]), [*titles, "row"]
    response = fit._tensors.get("response")
    colours = None if response is None else np.tile(to_numpy(response)[picked], len(clouds))
    firsts = [min(j, len(titles) - 2) for j in range(0, min(len(titles), 6), 2)]
    figure = Picture(1.4 + 3.8 * len(firsts), 4.3)
    for axes, j in zip(figure.subplots(1, len(firsts), squeeze=False)[0], firsts, strict=True):
        x, y = clouds[..., j].ravel(), clouds[..., j + 1].ravel()
        dots = axes.scatter(x, y, 4, BLUE if colours is None else colours, alpha=0.2, linewidths=0)
        inside = BLUE if colours is None else colours[: len(picked)]
        axes.scatter(
            centres[:, j], centres[:, j + 1], 9, inside, linewidths=0.3, edgecolors="black"
        )
        axes.set(xlabel=titles[j], ylabel=titles[j + 1])
    if colours is not None:
        figure.colorbar(dots, label="response").solids.set_alpha(1)  # type: ignore[union-attr]
    figure.suptitle(f"Draws of the scores, for {len(picked)} of {len(rows):,} rows")
    return figure


def variance(fit: PCAFit) -> Figure:
    """The scree plot, with 95% intervals."""
    table = fit._overview().reset_index(drop=True).rename(lambda j: j + 1)
    figure = Picture(7, 4)
    axes = figure.subplots()
    for known, part in table.groupby("identified"):
        colour, label = (BLUE, "identified") if known else (ORANGE, "not identified")
        axes.vlines(part.index, part["lower"], part["upper"], color=colour, linewidth=2)
        axes.plot(part.index, part["explained"], "o", color=colour, label=label, markersize=4)
    axes.set(xlabel="component", ylabel="share of the variance", xlim=(0.5, len(table) + 0.5))
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False)
    return figure


def coefficients(fit: PCAFit) -> Figure:
    """The regression's coefficients, with 95% intervals."""
    table = fit.summary("coefficient").set_axis(_titles(fit))
    figure, axes = interval_axes(table, "mean")
    axes.axvline(0, color=GREY, linewidth=1)
    axes.set_title("Change in the response per unit of score, with 95% intervals")
    return figure


def _titles(fit: PCAFit) -> list[str]:
    facts = zip(fit.explained_variance.tolist(), fit.identified.tolist(), strict=True)
    return [
        f"PC{j + 1} ({share:.1%}{'' if known else ', not identified'})"
        for j, (share, known) in enumerate(facts)
    ]
