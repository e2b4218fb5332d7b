"""Draw the README's chart, from the table that `against_peers.py` gave in docs/figures.md."""

import re
from pathlib import Path

import numpy as np

from torchgb.plots.canvas import BLUE, GREY, ORANGE, Picture, log_x

DOCS = Path(__file__).parents[3] / "docs"
TOOLS = {"torchgb": (BLUE, "o"), "NumPyro": (ORANGE, "s"), "nutpie": ("#009E73", "^")}


def main() -> None:
    table = (DOCS / "figures.md").read_text().partition("| model | torchgb: whole, compiled |")[2]
    rows = re.findall(r"^\| (.+?) \|" + r" ([\d,]+), ([\d,]+) \|" * 3, table.split("\n\n")[0], re.M)
    rates = np.array([[float(cell.replace(",", "")) for cell in row[1:]] for row in rows])
    figure, places = Picture(8.5, 3.9), np.arange(len(rows))
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for at, title in enumerate(["First call, with compilation", "Compilation left out"]):
        for tool, (name, (colour, marker)) in enumerate(TOOLS.items()):
            panels[at].plot(rates[:, 2 * tool + at], places, marker, color=colour, label=name)
        panels[at].set_title(title, fontsize=10)
        panels[at].grid(color=GREY, alpha=0.4)
        panels[at].spines[["top", "right"]].set_visible(False)
    log_x(panels[0])
    panels[0].set_yticks(places, [row[0].removesuffix(", as a Python loop") for row in rows])
    panels[0].invert_yaxis()
    figure.supxlabel("effective draws per second on two CPU cores (more is better)", fontsize=10)
    keys = panels[0].get_legend_handles_labels()
    figure.legend(*keys, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(DOCS / "benchmark.png")


if __name__ == "__main__":
    main()
