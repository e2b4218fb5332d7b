"""Pieces that the pictures share."""

import io
import textwrap
from collections.abc import Iterable

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#BBBBBB"


class Picture(Figure):
    """A figure outside pyplot's global list, which a notebook shows all the same."""

    def __init__(self, width: float = 6.4, height: float = 4.8) -> None:
        super().__init__(figsize=(width, height), dpi=130, layout="constrained")

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def wrapped(names: Iterable[object], width: int = 34) -> list[str]:
    """Fit names on at most two lines."""
    return [textwrap.fill(str(name), width, max_lines=2, placeholder="...") for name in names]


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
