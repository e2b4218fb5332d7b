"""Pictures of a deconvolution."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from torchgb.core.fit import to_numpy
from torchgb.distributions import GaussianMixture
from torchgb.methods.deconvolution.result import DeconvolutionFit
from torchgb.plots.canvas import BLUE, GREY, ORANGE, Picture, wrapped

_MOST_IN_GRID = _MOST_GROUPS = 10
_MOST_POINTS = 2000
_MASSES = (0.95, 0.8, 0.5)
_CUTOFF: dict[str, Any] = {"color": "black", "linestyle": "dotted", "linewidth": 1.2}


def densities(fit: DeconvolutionFit) -> Picture:
    """Each variable's density and each pair's contours, deconvolved against naive."""
    figure, grid = _square(fit, "Distribution of the true values")
    names, lines = fit.columns[: len(grid)], fit._grid(101).T
    for row, name in enumerate(names):
        _band(grid[row, row], lines[row], fit.density_intervals(lines[row], name))
        naive = _density(fit.naive_distribution(name), lines[row][:, None])
        grid[row, row].plot(lines[row], naive, color=ORANGE, linestyle="dashed")
        _cutoffs(fit, grid[row, row], row)
        grid[row, row].set(yticks=[], ylim=(0, None))
        for column, other in enumerate(names[:row]):
            points = np.stack(np.meshgrid(lines[column][::2], lines[row][::2]), -1)
            _contours(grid[row, column], points, fit.distribution([other, name]), BLUE, "solid")
            naive_pair = fit.naive_distribution([other, name])
            _contours(grid[row, column], points, naive_pair, ORANGE, "dashed")
            _cutoffs(fit, grid[row, column], column, row)
            grid[column, row].remove()
    for axes, label in zip(grid[:, 0], ["density", *wrapped(names[1:], 20)], strict=True):
        axes.set_ylabel(label)
    own = "subjects' means" if fit.info["errors"] == "naive" else "deconvolved"
    keys = [Line2D([], [], color=BLUE), Line2D([], [], color=ORANGE, linestyle="dashed")]
    labels = [f"{own}, with 95% band", "naive: subjects' means"]
    if "cutoffs" in fit._extras:
        keys, labels = [*keys, Line2D([], [], **_CUTOFF)], [*labels, "cut-off"]
    figure.legend(
        keys,
        labels,
        loc="outside lower center",
        ncols=len(keys),
        frameon=False,
        title="Contours hold 50%, 80% and 95%" if len(names) > 1 else None,
    )
    return figure


def groups(fit: DeconvolutionFit) -> Picture:
    """Each variable's cumulative distribution in each group."""
    figure, panels = _panels(fit, "Share of each group below a true value, with 95% band")
    names, lines = fit.groups[:_MOST_GROUPS], fit._grid(41).T
    for at, (name, label) in enumerate(zip(names, wrapped(names, 20), strict=True)):
        own = fit.group(name)
        for column, line, axes in zip(fit.columns, lines, panels, strict=True):
            _band(axes, line, own.cdf_intervals(line, column), f"C{at}")
            axes.set_ylim(0, 1)
        panels[0].lines[-1].set_label(f" {label}")  # A name may start with an underscore.
    for at, axes in enumerate(panels):
        _cutoffs(fit, axes, at)
    title = f"the first {len(names)} of {len(fit.groups)}" if len(names) < len(fit.groups) else ""
    figure.legend(loc="outside lower center", ncols=min(len(names), 4), frameon=False, title=title)
    return figure


def variances(fit: DeconvolutionFit) -> Picture:
    """The variance functions, over the subjects' own means and variances."""
    figure, panels = _panels(fit, "Error variance against the true value, with 95% band")
    table = fit.variance_functions()
    means, spreads = (to_numpy(fit._tensors[name]) for name in ("subject_mean", "subject_variance"))
    for at, axes in enumerate(panels):
        own = table.iloc[at * len(table) // len(panels) : (at + 1) * len(table) // len(panels)]
        x, highest = own.index.get_level_values("x").to_numpy(), 2 * own["mean"].max()
        _scatter(axes, means[:, at], spreads[:, at], highest)
        _band(axes, x, own)
    figure.supylabel("variance (points: within a subject, at its mean)", fontsize="medium")
    return figure


def errors(fit: DeconvolutionFit) -> Picture:
    """The density of each variable's error, where the true value is at its mean."""
    figure, panels = _panels(fit, "Density of the error at the mean true value, with 95% band")
    law = fit._errors(None, None).thinned(100).pooled()
    lines = np.linspace(to_numpy(law.quantiles(0.002)), to_numpy(law.quantiles(0.998)), 101).T
    for name, line, axes in zip(fit.columns, lines, panels, strict=True):
        _band(axes, line, fit.density_intervals(line, name, errors=True))
        axes.set(yticks=[], ylim=(0, None))
    return figure


def residuals(fit: DeconvolutionFit) -> Picture:
    """The scaled errors' variance against each true value. If the model holds, all are flat."""
    figure, grid = _square(fit, "Variance of the scaled errors: the lines should be flat")
    x, variance = (to_numpy(fit._tensors[name]) for name in ("last", "residual_variance"))
    adjusted = fit.residual_tests()["adjusted"].to_numpy().reshape(x.shape[1], -1)
    for (error, true), axes in np.ndenumerate(grid):
        points = pd.DataFrame({"x": x[:, true], "y": variance[:, error]}).dropna().sort_values("x")
        _scatter(axes, points["x"].to_numpy(), points["y"].to_numpy(), 0)
        groups = np.arange(len(points)) * min(10, 1 + len(points) // 20) // len(points)
        trimmed = points.assign(y=points["y"].clip(upper=points["y"].quantile(0.9)))
        p = adjusted[true, error]
        axes.axhline(trimmed["y"].mean(), color="black", linewidth=0.7)
        axes.plot(*trimmed.groupby(groups).mean().to_numpy().T, color=ORANGE if p < 0.05 else BLUE)
        verdict = "not tested" if math.isnan(p) else f"adjusted p = {p:.3f}"
        axes.set_title(verdict.replace("= 0.000", "< 0.001"), fontsize="small")
    for axes, label in zip(grid[:, 0], wrapped(fit.columns, 20), strict=False):
        axes.set_ylabel(label)
    return figure


def _square(fit: DeconvolutionFit, title: str) -> tuple[Picture, np.ndarray]:
    size = min(len(fit.columns), _MOST_IN_GRID)
    figure = Picture(max(6.4, 1 + 2.1 * size), max(4.4, 1.2 + 1.9 * size))
    grid = figure.subplots(size, size, squeeze=False, sharex="col")
    figure.suptitle(title + (f" (first {size} variables)" if size < len(fit.columns) else ""))
    for axes in grid.flat:
        _tidy(axes)
    for axes, label in zip(grid[-1], wrapped(fit.columns, 20), strict=False):
        axes.set_xlabel(label)
    return figure, grid


def _panels(fit: DeconvolutionFit, title: str) -> tuple[Picture, list[Axes]]:
    across = math.ceil(math.sqrt(len(fit.columns)))
    down = math.ceil(len(fit.columns) / across)
    figure = Picture(max(6.4, 3.2 * across), max(4.4, 0.6 + 2.6 * down))
    figure.suptitle(title)
    labels = enumerate(wrapped(fit.columns, 30), 1)
    return figure, [_tidy(figure.add_subplot(down, across, at, xlabel=name)) for at, name in labels]


def _tidy(axes: Axes) -> Axes:
    axes.xaxis.set_major_locator(MaxNLocator(4))
    return axes


def _cutoffs(fit: DeconvolutionFit, axes: Axes, across: int, up: int | None = None) -> None:
    """Mark the cut-offs of the variables on the two axes."""
    cutoffs = fit._extras.get("cutoffs", [[]] * len(fit.columns))
    for value in cutoffs[across]:
        axes.axvline(value, **_CUTOFF)
    for value in [] if up is None else cutoffs[up]:
        axes.axhline(value, **_CUTOFF)


def _band(axes: Axes, x: np.ndarray, table: pd.DataFrame, colour: str = BLUE) -> None:
    axes.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.25, linewidth=0)
    axes.plot(x, table["mean"], color=colour)


def _scatter(axes: Axes, x: np.ndarray, y: np.ndarray, least_top: float) -> None:
    """Plot a share of the points, in a window that outliers do not stretch."""
    x, y = x[~np.isnan(y)], y[~np.isnan(y)]
    if len(x):
        step = math.ceil(len(x) / _MOST_POINTS)
        axes.scatter(x[::step], y[::step], s=4, color=GREY, linewidths=0)
        axes.set_ylim(0, max(np.quantile(y, 0.95), least_top) or 1)
        low, high = np.quantile(x, [0.002, 0.998])
        if low < high:
            axes.set_xlim(low, high)


def _density(distribution: GaussianMixture, points: np.ndarray) -> np.ndarray:
    return np.exp(to_numpy(distribution.log_prob(torch.from_numpy(points).to(distribution.loc))))


def _contours(
    axes: Axes, points: np.ndarray, distribution: GaussianMixture, colour: str, style: str
) -> None:
    density = _density(distribution, points)
    ordered = np.sort(density, None)[::-1]
    levels = np.unique(
        ordered[np.searchsorted(ordered.cumsum(), np.multiply(_MASSES, ordered.sum()))]
    )
    x, y = points[..., 0], points[..., 1]
    axes.contour(x, y, density, levels, colors=colour, linestyles=style, linewidths=1)
