"""Pieces that the pictures share."""

import io
import textwrap
from collections.abc import Iterable
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#BBBBBB"
# Users' names are text, not mathematics, whatever dollar signs they hold.
STYLE: Any = {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}
STYLE |= {"axes.spines.top": False, "axes.spines.right": False}


class Picture(Figure):
    """A figure outside pyplot's global list, which a notebook shows all the same."""

    def __init__(self, width: float = 6.4, height: float = 4.8) -> None:
        super().__init__(figsize=(width, height), dpi=130, layout="constrained")

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def shortened(names: Iterable[object], width: int) -> list[str]:
    """Fit names on one line. The middle goes, since names often differ only at their end."""
    end = width // 3
    return [
        name
        if len(name) <= width
        else f"{name[: width - end - 1]}\N{HORIZONTAL ELLIPSIS}{name[-end:]}"
        for name in (" ".join(str(name).split()) for name in names)
    ]


def wrapped(names: Iterable[object], width: int = 34) -> list[str]:
    """Fit names on at most two lines."""
    lines = [textwrap.wrap(str(name), width) for name in names]
    return [
        "\n".join(own[:1] + shortened(([" ".join(own[1:])] if len(own) > 1 else []), width))
        for own in lines
    ]


def log_x(axes: Axes) -> None:
    """Make the x axis logarithmic, with plain numbers, also where it spans less than a decade."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    if high < 30 * low:
        axes.xaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5)) if high > 5 * low else MaxNLocator(5)
        )
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.xaxis.set_minor_formatter("")


def interval_axes(table: pd.DataFrame, label: str) -> tuple[Picture, Axes]:
    """Draw each row of a summary as a point and a bar, from the top down."""
    figure = Picture(7.5, 1.7 + 0.34 * len(table))
    axes = figure.subplots()
    rows = range(len(table))
    axes.hlines(rows, table["lower"], table["upper"], color=BLUE, linewidth=2)
    axes.plot(table["mean"], rows, "o", color=BLUE, label=label, clip_on=False)
    axes.set_yticks(rows, wrapped(table.index))
    axes.set_ylim(len(table) - 0.5, -0.5)
    axes.grid(color=GREY, alpha=0.3)
    return figure, axes
