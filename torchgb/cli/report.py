"""Run a fit for a command, print it, and write its files."""

import contextlib
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import pandas as pd

from torchgb.cli.options import Common
from torchgb.core.errors import FitWarning
from torchgb.core.fit import Fit
from torchgb.io.folders import FIT, next_log_dir, result_folder
from torchgb.io.tables import to_csv
from torchgb.methods.quantification.result import QuantificationFit

_FILES = [FIT, "summary.csv", "misclassification.csv"]
_FILES += [f"{name}.png" for name in ("prevalence", "misclassification", "intervals", "trace")]


def summary_table(fit: Fit) -> pd.DataFrame:
    """Return the summary, and for class shares the raw average beside it."""
    table = fit.summary()
    if isinstance(fit, QuantificationFit):
        table.insert(0, "raw", fit.raw)
    return table


def run_and_report(
    common: Common,
    compute: Callable[..., Fit],
    tabulate: Callable[[Fit], pd.DataFrame] = summary_table,
) -> None:
    """Call `compute(seed=, device=, progress=, log_dir=)`, having checked `--out` first."""
    folder: contextlib.AbstractContextManager[Path | None] = contextlib.nullcontext()
    if common.out:
        folder = result_folder(common.out, _FILES, common.overwrite)
    with folder as staging, warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", FitWarning
        )  # They are printed below, without a source line.
        fit = compute(
            seed=common.seed,
            device=common.device,
            progress=False if common.quiet else None,
            log_dir=next_log_dir(common.out) if common.out else None,
        )
        table = tabulate(fit)
        if staging:
            _write(fit, table, staging)

    click.echo(_json(fit, table) if common.as_json else _text(fit, table))
    notes = fit.notes + [f"Results are in {common.out}."] * bool(common.out)
    for note in [] if common.quiet else notes:
        click.echo(f"Note: {note}", err=True)
    for warning in fit.warnings:
        click.echo(f"Warning: {warning}", err=True)


def _write(fit: Fit, table: pd.DataFrame, folder: Path) -> None:
    from torchgb.plots.catalog import pictures

    fit.save(folder / FIT)
    (folder / "summary.csv").write_bytes(to_csv(table))
    if isinstance(fit, QuantificationFit):
        (folder / "misclassification.csv").write_bytes(to_csv(fit.misclassification))
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        for kind in pictures(fit):
            fit.plot(kind).savefig(folder / f"{kind}.png")
    if any("Glyph" in str(warning.message) for warning in caught):
        fit.notes.append("The plots' font lacks some characters. Set font.family in matplotlibrc.")


def _text(fit: Fit, table: pd.DataFrame) -> str:
    flat = table.rename_axis(index=None, columns=table.index.name)
    body = flat.to_string(float_format="{:.3f}".format, formatters={"ess": "{:.0f}".format})
    facts = [f"95% {fit.info.get('intervals', 'credible')} intervals"]
    facts.append(f"eta = {fit.eta:.3g}" + " (calibrated)" * bool(fit.info.get("calibrated")))
    facts += ["approximate"] * bool(fit.info.get("approximate"))
    facts += ["NOT CONVERGED"] * (not fit.converged)
    return f"{body}\n\n{'; '.join(facts)}"


def _json(fit: Fit, table: pd.DataFrame) -> str:
    rows = json.loads(table.rename_axis("name").reset_index().to_json(orient="records"))
    report: dict[str, Any] = {"summary": rows, "eta": fit.eta, "converged": fit.converged}
    return json.dumps(report | {"warnings": fit.warnings, "notes": fit.notes, "info": fit.info})
