"""`torchgb deconvolve`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from torchgb.cli.options import FILE, Common, ListCommand, common_options
from torchgb.core.errors import InputError, listing


def _bounds(context: click.Context, option: click.Parameter, texts: Sequence[str]) -> dict:
    try:
        bounds = {name.strip(): float(value) for name, value in (t.rsplit("=", 1) for t in texts)}
    except ValueError:
        raise click.BadParameter("Write COLUMN=NUMBER, such as fibre=25.") from None
    if len(bounds) < len(texts):
        raise click.BadParameter("A column is named twice. Give it one bound.")
    return bounds


@click.command(cls=ListCommand)
@click.argument("table", type=FILE)
@click.option("--subject", metavar="COLUMN", help="The column that says whose each row is.")
@click.option("--columns", metavar="COLUMN...", multiple=True, help="The measured columns.")
@click.option(
    "--errors",
    type=click.Choice(["heteroscedastic", "independent", "multiplicative", "known", "naive"]),
    help="How the errors' size depends on the true value.  [default: heteroscedastic]",
)
@click.option(
    "--error-sd",
    metavar="SD...",
    multiple=True,
    help="Known error sds: for each measured column, a number or the column that holds them.",
)
@click.option("--error-covariance", type=FILE, help="A known matrix, with named rows and columns.")
@click.option("--weights", metavar="COLUMN", help="Survey weights.")
@click.option(
    "--below",
    metavar="COLUMN=NUMBER...",
    multiple=True,
    callback=_bounds,
    help="Report the share of subjects whose true values are below all of these.",
)
@click.option(
    "--above", metavar="COLUMN=NUMBER...", multiple=True, callback=_bounds, help="And above these."
)
@click.option(
    "--prior",
    type=click.Choice(["auto", "miw", "mlfa", "mlfa2"]),
    default="auto",
    show_default=True,
)
@click.option("--components", type=int, default=12, show_default=True, help="The most Gaussians.")
@click.option("--error-components", type=int, default=12, show_default=True)
@click.option(
    "--method",
    type=click.Choice(["gibbs", "svi"]),
    default="gibbs",
    show_default=True,
    help="'svi' is approximate, and much faster for many subjects.",
)
@click.option("--chains", type=int, default=4, show_default=True)
@click.option("--draws", type=int, default=500, show_default=True, help="Per chain.")
@click.option("--warmup", type=int, default=1000, show_default=True)
@click.option(
    "--max-thin", type=int, default=16, show_default=True, help="The most sweeps per draw."
)
@click.option("--rounds", type=int, help="For 'svi': the most rounds.  [default: --max-thin]")
@common_options(resumable=True, distributed=True)
def deconvolve(
    common: Common,
    table: Path,
    columns: Sequence[str],
    error_sd: Sequence[str],
    error_covariance: Path | None,
    above: dict[str, float],
    below: dict[str, float],
    **options: Any,
) -> None:
    """Find the distribution of true values from noisy repeats.

    TABLE is a CSV with a row per measurement. The true values' means, sds and correlations are
    printed beside those of the subjects' means. With --out, their quantiles and densities and each
    subject's denoised values are written too.

    \b
    torchgb deconvolve diet.csv --subject id --columns fibre iron --below fibre=25 iron=8
    """
    import torchgb
    from torchgb.cli.report import run_and_report
    from torchgb.io.results import summary_table
    from torchgb.io.tables import read_rows, read_table
    from torchgb.methods.deconvolution.result import read_box

    words = [*columns, *error_sd, *above, *below, options["weights"] or ""]
    named = [name.strip() for word in words for name in [word, *word.split(",")]]
    frame = read_table(table, list(filter(None, [options["subject"]])), common.dialect, named)
    names = _split(columns, frame)
    if not names:
        raise InputError(f"Name the measured columns with --columns. {table} has {listing(frame)}.")
    if error_sd and error_covariance:
        raise InputError("--error-sd and --error-covariance both give the errors. Keep one.")
    known = read_rows(error_covariance, None, (), common.dialect) if error_covariance else None
    known = _variances(_split(error_sd, frame), frame, names) if error_sd else known
    if above or below:
        read_box(above, below, names)  # Before the long run.

    def compute(**shared: Any) -> torchgb.Fit:
        return torchgb.deconvolve(frame, columns=names, error_covariance=known, **options, **shared)

    def tabulate(fit: Any) -> Any:
        summary = summary_table(fit)
        if above or below:
            parts = [f"{name} > {value:g}" for name, value in above.items()]
            parts += [f"{name} < {value:g}" for name, value in below.items()]
            row = fit.probability(above=above, below=below)
            row["naive"] = fit._box("naive_", above, below).mean().item()
            summary.loc[f"share[{', '.join(parts)}]"] = row
        return summary

    run_and_report(common, "deconvolution", compute, tabulate)


def _split(words: Sequence[str], frame: Any) -> list[str]:
    """Commas separate names too, unless a column has one in its name."""
    parts = ([word] if word in frame else word.split(",") for word in words)
    return [name.strip() for names in parts for name in names if name.strip()]


def _variances(given: Sequence[str], frame: Any, names: Sequence[str]) -> Any:
    import numpy as np

    from torchgb.core.columns import read_columns

    if len(given) != len(names):
        raise InputError(
            f"--error-sd has {len(given)} values for {len(names)} columns. Give one each."
        )
    sds = np.empty((len(frame), len(names)))
    for at, word in enumerate(given):
        if word in frame:
            column = read_columns(frame[[word]], "--error-sd")
            column.refuse_text("Correct that cell.")
            sds[:, at] = column.values[:, 0]
        else:
            try:
                sds[:, at] = float(word)
            except ValueError:
                raise InputError(
                    f"--error-sd names {word!r}, which is no number and none of {listing(frame)}. "
                    "Check its spelling."
                ) from None
    if (sds < 0).any():
        raise InputError("--error-sd has negative values. Give standard deviations.")
    return np.where(np.eye(len(names)), np.square(sds)[..., None], 0)
