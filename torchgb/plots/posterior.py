"""Pictures that any fit has."""

import math

import numpy as np
from matplotlib.figure import Figure

from torchgb.core.fit import Fit, to_numpy
from torchgb.infer.networks.result import NetworkFit
from torchgb.plots.canvas import Picture, interval_axes, wrapped

_MOST = 60  # Quantities in one picture.


def intervals(fit: Fit) -> Figure:
    """Posterior means with 95% intervals."""
    table = fit.summary()
    figure, axes = interval_axes(table.iloc[:_MOST], "mean")
    axes.set_title("Posterior means and 95% intervals" + _cut(len(table)))
    return figure


def weights(fit: NetworkFit) -> Figure:
    """A network's first weights, with 95% intervals."""
    figure, axes = interval_axes(fit._table(list(fit.mean), 0.95, _MOST), "mean")
    axes.set_title(
        "Weights, with uncalibrated 95% intervals" + _cut(fit.info["weights"]), fontsize=10
    )
    return figure


def traces(fit: Fit) -> Figure:
    """Every chain's path, for the quantities in the summary."""
    names = fit._summary_rows()
    flat = [
        to_numpy(value.reshape(*value.shape[:2], -1)[..., :_MOST]) for value in fit.draws.values()
    ]
    draws = np.concatenate(flat, -1)
    shown = min(len(names), _MOST)
    columns = min(4, math.ceil(shown / 6))
    rows = math.ceil(shown / columns)
    figure = Picture(4.5 + 2.5 * columns, 0.8 + 1.25 * rows)
    steps = np.arange(0, draws.shape[1], max(1, draws.shape[1] // 500))
    for at, title in enumerate(wrapped(names[:shown])):
        axes = figure.add_subplot(rows, columns, at + 1)
        axes.plot(steps, draws[:, steps, at].T, linewidth=0.4, alpha=0.7)
        axes.set_title(title, fontsize=9, loc="left")
        axes.tick_params(labelsize=8, labelbottom=at >= shown - columns)
    figure.supxlabel("draw, one colour per chain" + _cut(len(names)), fontsize=10)
    return figure


def _cut(count: int) -> str:
    return f" (the first {_MOST} of {count} quantities)" if count > _MOST else ""
