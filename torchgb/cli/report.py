"""Run a fit for a command, print it, and write its files."""

import contextlib
import json
import warnings
from collections.abc import Callable
from typing import Any

import click
import pandas as pd
from torch import Tensor

from torchgb.cli.options import Common
from torchgb.cli.saving import save
from torchgb.core.errors import FitWarning
from torchgb.core.fit import Fit
from torchgb.core.runtime.ranks import join
from torchgb.io.folders import FIT, FolderError, log_dir, result_folder
from torchgb.io.results import summary_table, tables

_MOST_PRINTED = 200  # Rows of a table of populations.
_QUANTIFY = (
    "misclassification.csv classical.csv slopes.csv prevalence.png misclassification.png trace.png"
    " planned_widths.csv planned_labels.csv"
)
# What each kind of result may write. No other file in --out is ever touched.
_FILES = {
    "posterior": "intervals.png trace.png",
    "network": "intervals.png",
    "glm": "intervals.png trace.png",
    "regression": "fitted.csv predictions.csv influence.csv robustness.csv intervals.png trace.png",
    "quantification": _QUANTIFY,
    "populations": f"{_QUANTIFY} overall.csv differences.csv populations.csv overall.png",
    "compositions": "coefficients.csv intervals.png trace.png",
    "crowd": "labels.csv probabilities.csv workers.csv confusion.csv workers.png confidence.png",
    "pca": "loadings.csv scores.csv effects.csv fitted.csv loadings.png scores.png variance.png "
    "coefficients.png new_scores.csv predictions.csv",
    "binned": "genes.csv path.csv path.png genes.png",
    "annotation": "labels.csv probabilities.csv agreement.csv counts.png labels.png",
    "deconvolution": "quantiles.csv densities.csv denoised.csv denoised_sd.csv variances.csv "
    "residual_tests.csv densities.png variances.png errors.png residuals.png trace.png "
    "covariate_effects.csv groups.csv group_quantiles.csv groups.png",
}


def run_and_report(
    common: Common,
    kind: str,
    compute: Callable[..., Fit],
    tabulate: Callable[[Fit], pd.DataFrame] = summary_table,
    more: Callable[[Any], dict[str, pd.DataFrame]] = lambda fit: {},
) -> None:
    """Call `compute(seed=, device=, progress=, log_dir=)`, having first checked `--out`.

    It also gets `checkpoint=` and `distributed=` if those options were given. Only rank 0 prints
    and writes. `more` gives tables to write that do not come from the fit alone.
    """
    ranks, staging, fault = join(common.distributed), None, None
    long = {name: value for name in ("checkpoint", "distributed") if (value := vars(common)[name])}
    resumed = common.checkpoint is not None and common.checkpoint.exists()
    with contextlib.ExitStack() as scope:
        with ranks.together():
            if common.out and not ranks.rank:
                names = [FIT, "summary.csv", *_FILES[kind].split()]
                staging = scope.enter_context(result_folder(common.out, names, common.overwrite))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)  # They are printed below.
            fit = compute(
                seed=common.seed,
                device=common.device,
                progress=False if common.quiet else None,
                log_dir=log_dir(common.out, resumed) if common.out else None,
                **long,
            )
        # Each rank may have read other rows.
        notes, doubts = (
            [remark for own in ranks.gather(remarks) for remark in own]
            for remarks in (common.dialect.notes, common.dialect.warnings)
        )
        if ranks.rank:
            return
        scope.enter_context(warnings.catch_warnings(action="ignore", category=FitWarning))
        fit.notes = list(dict.fromkeys(notes + fit.notes))
        raised = [str(w.message) for w in caught if issubclass(w.category, FitWarning)]
        fit.warnings = list(dict.fromkeys(doubts + fit.warnings + raised))
        for other in caught:
            if not issubclass(other.category, FitWarning):
                warnings.showwarning(other.message, other.category, other.filename, other.lineno)
        table = tabulate(fit)
        if staging:
            fault = save(scope, staging, {"summary": table} | tables(fit) | more(fit), fit)

    result = _json(fit, table) if common.as_json else _text(fit, table)
    conclude(common, f"{result}\n", fit.notes, fit.warnings, fault)


def conclude(
    common: Common, result: str | bytes, notes: list[str], warned: list[str], fault: str | None
) -> None:
    """Print the result, then notes and warnings on stderr, and only then raise `save`'s fault."""
    if common.out and not fault:
        notes = [*notes, f"Results are in {common.out}."]
    try:
        click.echo(result, nl=False)
    except OSError:  # Its own disk may be full too. The fault says where the files are.
        if not fault:
            raise
    finally:
        for note in [] if common.quiet else notes:
            click.echo(f"Note: {note}", err=True)
        for warning in warned:
            click.echo(f"Warning: {warning}", err=True)
    if fault:
        raise FolderError(fault)


def _text(fit: Fit, table: pd.DataFrame) -> str:
    flat, rest = table, ""
    if table.index.nlevels == 1:
        flat = table.rename_axis(index=None, columns=table.index.name)
    elif len(table) > _MOST_PRINTED:
        flat = table.loc[table.index.unique(0)[:5]]
        rest = f"\n... and {len(table) - len(flat):,} more rows, which --out and --json give"
    # These columns are in the data's units, so they may be tiny or huge.
    formats = {name: "{:.3g}".format for name in flat if name.startswith(("eta", "coef"))}
    formats |= {name: "{:.4g}".format for name in flat if fit._in_units and name != "r_hat"}
    body = flat.to_string(
        float_format="{:.3f}".format, formatters=formats | {"ess": "{:.0f}".format}
    )
    return f"{body}{rest}\n\n{fit._caption()}"


def _json(fit: Fit, table: pd.DataFrame) -> str:
    named = table.rename_axis([*table.index.names[:-1], "name"]).reset_index()
    rows = json.loads(named.to_json(orient="records", double_precision=15))
    eta = fit.eta.tolist() if isinstance(fit.eta, Tensor) else fit.eta
    report: dict[str, Any] = {"summary": rows, "eta": eta, "converged": fit.converged}
    return json.dumps(report | {"warnings": fit.warnings, "notes": fit.notes, "info": fit.info})
