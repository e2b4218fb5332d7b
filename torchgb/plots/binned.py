"""Pictures of the binned classifier and of its labels."""

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment

from torchgb.methods.binned.annotation import AnnotationFit
from torchgb.methods.binned.result import BinnedFit
from torchgb.plots.canvas import BLUE, GREY, Picture, log_x, shortened, wrapped

_MOST = 50  # Rows or columns of a table.


def path(fit: BinnedFit) -> Figure:
    """The validation loss and the number of genes, along each rho's path."""
    table, figure = fit.path, Picture(9.5, 4)
    loss = "validation" if table["validation"].notna().any() else "objective"
    panels = {loss: loss + (" loss" if loss == "validation" else ""), "features": "genes in use"}
    for axes, (column, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for rho, part in table.groupby("rho"):
            axes.plot(part["lam"], part[column], ".-", label=f"rho = {rho:.2g}" if rho else None)
        axes.axvline(fit.info["lam"], color=GREY, linestyle="--", label="chosen")
        axes.set(xlabel="lambda", ylabel=label)
        if table["lam"].min() > 0:
            log_x(axes)
    axes.legend(frameon=False)
    return figure


def genes(fit: BinnedFit) -> Figure:
    """The weights of each type's leading genes."""
    leading = fit.selected_genes(max(1, min(4, _MOST // len(fit.bins.types))))
    names = list(leading.index.unique("gene"))[:_MOST] or fit.genes[:1]
    weights = fit.slopes[[fit.genes.index(name) for name in names]].T
    figure = Picture(3.5 + 0.2 * len(names), 2 + 0.25 * len(weights))
    axes, reach = figure.subplots(), max(abs(weights).max(), 1e-9)
    image = axes.imshow(weights, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    axes.set_xticks(range(len(names)), shortened(names, 28), rotation=90, fontsize=8)
    axes.set_yticks(range(len(weights)), shortened(fit.bins.types, 40), fontsize=8)
    figure.colorbar(image, label="weight per sd")
    return figure


def counts(fit: AnnotationFit) -> Figure:
    """How many cells have each label."""
    cells = fit.summary()["cells"][:_MOST]
    figure = Picture(7, 1.2 + 0.3 * len(cells))
    axes = figure.subplots()
    axes.bar_label(axes.barh(range(len(cells)), cells, color=BLUE), padding=3, fontsize=8)
    axes.set_yticks(range(len(cells)), wrapped(cells.index))
    axes.set(ylim=(len(cells) - 0.5, -0.5), xlabel="cells")
    return figure


def labels(fit: AnnotationFit) -> Figure:
    """The given labels against the predicted ones."""
    table = fit.agreement
    table = table.loc[table.sum(axis=1).nlargest(_MOST).index, table.sum().nlargest(_MOST).index]
    # Each row's own column comes first, which makes a diagonal. The others follow.
    matched = linear_sum_assignment(table.div(table.sum(axis=1), axis=0).fillna(0), maximize=True)
    rows, columns = (
        [*own, *np.setdiff1d(range(size), own)]
        for own, size in zip(matched, table.shape, strict=True)
    )
    table = table.iloc[rows, columns]
    shares = table.div(table.sum(axis=1), axis=0).to_numpy()
    figure = Picture(4 + 0.38 * table.shape[1], 2.4 + 0.32 * len(table))
    axes = figure.subplots()
    image = axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for row, column in np.argwhere(shares >= 0.01):
        colour = "white" if shares[row, column] > 0.6 else "black"
        axes.text(
            column, row, table.iat[row, column], ha="center", va="center", fontsize=7, color=colour
        )
    axes.set_xticks(range(table.shape[1]), wrapped(table.columns, 24), rotation=90, fontsize=8)
    axes.set_yticks(range(len(table)), wrapped(table.index), fontsize=8)
    axes.set(xlabel="predicted", ylabel="given")
    figure.colorbar(image, label="share of the given label")
    return figure
