"""`torchgb regress`."""

import contextlib
from pathlib import Path
from typing import Any

import click

from torchgb.cli.options import (
    FILE,
    Common,
    common_options,
    design_options,
    eta_option,
    id_option,
    sampler_options,
)
from torchgb.core.errors import InputError

_LOSSES = ["squared", "median", "quantile", "huber", "logistic", "hinge", "poisson", "gamma", "cox"]


@click.command()
@click.argument("formula")
@click.argument("table")
@click.option(
    "--loss",
    type=click.Choice(_LOSSES),
    default="squared",
    show_default=True,
    help="What to estimate: squared gives the mean, as least squares does.",
)
@click.option(
    "--quantile", type=float, metavar="LEVEL", help="For --loss quantile. By default 0.5."
)
@click.option("--event", metavar="COLUMN", help="For --loss cox, if the response is just the time.")
@click.option(
    "--trials", metavar="COLUMN", help="For --loss logistic, if the response counts successes."
)
@click.option(
    "--predicted",
    metavar="COLUMN",
    help="A prediction of the response in every row. The response may then be mostly blank.",
)
@click.option(
    "--frequency-weights", metavar="COLUMN", help="How many identical rows each stands for."
)
@design_options
@click.option("--sampling-strata", metavar="COLUMN", help="--strata, for --loss cox.")
@click.option("--new-rows", type=FILE, help="Write these rows' predictions too.")
@id_option
@click.option(
    "--missing",
    type=click.Choice(["error", "drop-rows"]),
    default="error",
    show_default=True,
    help="What to do about missing values.",
)
@eta_option
@click.option(
    "--method",
    type=click.Choice(["nuts", "laplace"]),
    help="laplace is approximate, and quicker for many rows.  [default: nuts, but laplace for a "
    "factor of many levels or a quantile of tied values]",
)
@sampler_options(chains=8, draws=500, warmup=200, max_thin=8)
@common_options(resumable=True)
def regress(
    common: Common,
    formula: str,
    table: str,
    id_column: str | None,
    new_rows: Path | None,
    **options: Any,
) -> None:
    """Fit a regression, with intervals that rest on no model of the noise.

    FORMULA is such as "y ~ x + C(site)", in quotes. TABLE is a CSV with a row per observation. Text
    columns are factors. For --loss cox, write the response as Surv(time, event).
    """
    if "~" in table and "~" not in formula:
        formula, table = table, formula
    path = FILE.convert(table, None, click.get_current_context())
    if new_rows and not common.out:
        raise InputError("--new-rows writes its results to a file. Add --out DIR.")

    import torchgb
    from torchgb.cli.report import run_and_report
    from torchgb.io.tables import read_rows
    from torchgb.methods.glm.formula import Parsed

    parsed = Parsed(formula, [])
    ids = [options[name] for name in ("clusters", "strata", "sampling_strata") if options[name]]
    ids = [name for name in ids if name not in parsed.outcomes + parsed.predictors + parsed.strata]
    named = [
        *parsed.outcomes,
        *parsed.predictors,
        *parsed.strata,
        *filter(
            None,
            map(
                options.get,
                [
                    "weights",
                    "sampling_weights",
                    "frequency_weights",
                    "trials",
                    "event",
                    "predicted",
                ],
            ),
        ),
    ]
    frame = read_rows(Path(path), id_column, ids, common.dialect, named)
    new = read_rows(new_rows, id_column, ids, common.dialect, named) if new_rows else None

    def compute(**shared: Any) -> torchgb.Fit:
        return torchgb.regress(formula, frame, **options, **shared)

    def predictions(fit: Any) -> dict[str, Any]:
        whole = options["missing"] == "error"
        found = {"fitted": fit.predict(frame)} if whole else {}
        found |= {} if new is None else {"predictions": fit.predict(new)}
        with contextlib.suppress(InputError):  # Not with predictions, or only a large factor.
            influence = fit.influence(frame)
            found |= {"influence": influence.effects, "robustness": influence.summary()}
            found["robustness"] = found["robustness"].join(
                fit.sensitivity(frame).summary()[["shift", "share"]].add_prefix("prior_")
            )
        return found

    run_and_report(common, "regression", compute, more=predictions)
