"""Pictures that show what is wrong with a posterior's chains, or with its model."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import rankdata

from torchgb.core import checks
from torchgb.core.errors import InputError
from torchgb.core.fit import Fit, to_numpy
from torchgb.infer.criticism.checks import replicated
from torchgb.infer.criticism.pointwise import Pointwise
from torchgb.plots.canvas import BLUE, GREY, ORANGE, Picture, wrapped

_RANKED, _PAIRED, _SITES, _REPLICATES = 12, 5, 6, 100


def ranks(fit: Fit, names: Sequence[str] | str | None = None) -> Figure:
    """Each chain's ranks among all draws. Chains that agree stay within the grey band."""
    chosen, title = _chosen(fit, names, _RANKED)
    columns = min(3, len(chosen))
    rows = math.ceil(len(chosen) / columns)
    figure, levels = Picture(2.5 + 2.5 * columns, 1 + 1.7 * rows), np.linspace(0, 1, 51)
    for at, (name, (draws, ess)) in enumerate(chosen.items()):
        shares = rankdata(draws).reshape(draws.shape) / draws.size
        axes = figure.add_subplot(rows, columns, at + 1)
        # That of chains which have just met the standard, or else of independent draws.
        band = 3.3 * np.sqrt(levels * (1 - levels) * len(draws) / min(max(ess, 800), draws.size))
        axes.fill_between(levels, -band, band, color=GREY, alpha=0.4, linewidth=0)
        axes.plot(levels, ((shares[..., None] <= levels).mean(1) - levels).T, linewidth=0.8)
        axes.set_title(wrapped([name])[0], fontsize=9, loc="left")
        axes.tick_params(labelsize=8)
    figure.supxlabel(f"rank among all draws, one colour per chain{title}", fontsize=10)
    figure.supylabel("excess share below", fontsize=10)
    return figure


def pairs(fit: Fit, names: Sequence[str] | str | None = None) -> Figure:
    """Pairs of quantities, with the draws that followed a divergence marked."""
    chosen, title = _chosen(fit, names, _PAIRED)
    shown = {}
    for name, (own, _) in chosen.items():  # A funnel's neck shows only in the log of its scale.
        wide = 0 < 30 * own.min() < own.max() and own.mean() > np.median(own)
        shown[f"log10 {name}" if wide else name] = (np.log10(own) if wide else own).ravel()
    draws, labels = list(shown.values()), wrapped(shown, 20)
    diverging = fit._group("sample_stats").get("diverging")
    marked = np.zeros(len(draws[0]), bool) if diverging is None else to_numpy(diverging).ravel() > 0
    figure = Picture(2.5 + 1.4 * len(draws), 2 + 1.4 * len(draws))
    grid = figure.subplots(len(draws), len(draws), sharex="col", squeeze=False)
    for (row, y), (column, x) in itertools.product(enumerate(draws), repeat=2):
        axes = grid[row, column]
        axes.tick_params(labelsize=8, labelleft=column == 0 < row)
        if column > row:
            axes.remove()
        elif column == row:
            axes.hist(x[np.isfinite(x)], 30, color=BLUE)
        else:
            axes.plot(x, y, ".", color=BLUE, markersize=2, alpha=0.25, rasterized=True)
            axes.plot(x[marked], y[marked], "x", color=ORANGE, markersize=5)
    for at, label in enumerate(labels):
        grid[-1, at].set_xlabel(label, fontsize=9)
        grid[at, 0].set_ylabel(label, fontsize=9)
    said = "" if diverging is None else f", with {marked.sum()} after a divergence in orange"
    figure.suptitle(f"Draws{said}{title}", fontsize=10)
    return figure


def predictive(
    fit: Fit, model: Any = None, *args: Any, kwargs: Mapping[str, Any] | None = None
) -> Figure:
    """The distribution of each observed site, beside those of data drawn from the fit.

    The outermost bars also count what lies beyond them.
    """
    if model is None:
        raise InputError("That needs the model and its data: plot('predictive', model, *args).")
    pointwise = Pointwise(model, fit, args, kwargs or {}, None)
    if not (drawn := list(replicated(pointwise, fit, 0, _REPLICATES).items())[:_SITES]):
        raise InputError("The model has no observed site, and a loss does not say how data arise.")
    figure = Picture(6.4, 1 + 2.6 * len(drawn))
    for at, (name, replicates) in enumerate(drawn):
        seen, values = (
            to_numpy(pointwise.unmasked(name, pointwise.observed[name])).ravel(),
            to_numpy(replicates),
        )
        axes, values = figure.add_subplot(len(drawn), 1, at + 1), values.reshape(len(values), -1)
        low, high = np.nanquantile([seen, *values[:4]], [0.002, 0.998], axis=1)
        low, high = low.min(), max(high.max(), low.min() + 1e-9)
        bins = int(np.clip(2 * len(seen) ** 0.4, 5, 30))
        whole = (seen == seen.round()).all() and high - low < 50
        edges = np.arange(low // 1 - 0.5, high + 1) if whole else np.linspace(low, high, bins + 1)
        seen, values = (own.clip(edges[0], edges[-1]) for own in (seen, values))
        for own in values:
            line = axes.stairs(np.histogram(own, edges)[0], edges, color=BLUE, alpha=0.12)
        line.set(label="drawn from the fit", alpha=0.6)
        counts = np.histogram(seen, edges)[0]
        axes.stairs(counts, edges, color=ORANGE, linewidth=2, label="observed")
        axes.set(xlabel=wrapped([name])[0], ylabel="rows")
        axes.legend(frameon=False)
    return figure


def _chosen(fit: Fit, names: Any, most: int) -> tuple[dict[str, tuple[np.ndarray, float]], str]:
    """Return draws (chains, draws) and their ESS by name, and what to say of the choice."""
    places = {row: (site, at) for site in fit.draws for at, row in enumerate(fit._row_names(site))}
    ess = Fit.summary(fit)["ess"].fillna(math.inf)
    wanted = []
    for name in [names] if isinstance(names, str) else names or []:
        known = name in fit.draws
        wanted += fit._row_names(name) if known else [checks.one_of("Each name", name, [*places])]
    wanted, title = wanted or list(places), ""
    if len(wanted) > max(most, 0 if isinstance(names, str) else len(names or [])):
        title = f" (the {most} slowest of {len(wanted)} quantities)"
        wanted = list(ess[wanted].nsmallest(most).index)
    found = {}
    for name in wanted:
        site, at = places[name]
        found[name] = (
            to_numpy(fit.draws[site].reshape(*fit.draws[site].shape[:2], -1)[..., at]),
            ess[name],
        )
    return found, title
