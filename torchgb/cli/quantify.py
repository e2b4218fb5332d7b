"""`torchgb quantify`."""

import contextlib
import csv
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from torchgb.cli.options import (
    FILE,
    SHARD,
    Common,
    common_options,
    eta_option,
    id_option,
    number_or_word,
    sampler_options,
)
from torchgb.cli.quantify_files import Files
from torchgb.core.errors import InputError


def _edges(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    try:
        return text and ([float(edge) for edge in text.split(",")] if "," in text else int(text))
    except ValueError as error:
        raise click.BadParameter("give a whole number, or edges such as 0,18,65,inf") from error


@click.command()
@click.argument("unlabeled", nargs=-1, required=True, type=SHARD)
@click.option(
    "--labeled",
    multiple=True,
    type=FILE,
    help="Predictions for rows of known class; one for each UNLABELED, in the same order.",
)
@click.option(
    "--label-column",
    metavar="COLUMN",
    help="The true class's column in --labeled. Without that, a partly blank one in UNLABELED.",
)
@click.option(
    "--beliefs",
    type=FILE,
    help="In place of --label-column: a table of each true class's probability.",
)
@click.option(
    "--labeled-by",
    type=click.Choice(["class", "random", "prediction"]),
    help="How the labelled rows were chosen: by their true class or elsewhere, at random from the "
    "same population, or by their prediction.  [default: class, but random for one table]",
)
@click.option(
    "--classes",
    metavar="NAMES",
    help="The true classes, with commas between them. Any other prediction, such as unsure, is "
    "then only a verdict.",
)
@click.option(
    "--whole-score/--no-whole-score",
    default=True,
    show_default=True,
    help="Recalibrate the predictions on the labelled rows, or take them as they are.",
)
@click.option(
    "--plan",
    metavar="N",
    type=click.IntRange(min=1),
    help="Also say what N more labels would bring, and which rows to label.",
)
@click.option(
    "--matrix",
    multiple=True,
    type=click.Path(exists=True, path_type=Path),
    help="In place of --labeled: a misclassification matrix from elsewhere, with a line per true "
    "class, or a saved fit. One for all classifiers, or one for each UNLABELED.",
)
@click.option(
    "--matrix-columns",
    nargs=3,
    metavar="TRUE PREDICTED VALUE",
    help="The columns of a --matrix that has a line per cell.",
)
@click.option("--dirichlet", is_flag=True, help="--matrix holds Dirichlet concentrations.")
@click.option("--draw-column", metavar="COLUMN", help="--matrix holds draws, which this numbers.")
@click.option(
    "--class-map",
    type=FILE,
    help="A table of names and the classes they fold into. A blank class leaves a name out.",
)
@click.option(
    "--uncalibrated", metavar="CLASS", multiple=True, help="A class that keeps its raw share."
)
@click.option("--counts", is_flag=True, help="UNLABELED has a column of counts for each class.")
@click.option("--count-column", metavar="COLUMN", help="UNLABELED has class names and this count.")
@click.option(
    "--bins",
    metavar="EDGES",
    callback=_edges,
    help="For real values: edges such as 0,18,65,inf, or a number of equally filled bins.",
)
@click.option(
    "--by",
    metavar="COLUMN",
    multiple=True,
    help="Give the shares in each region, week or other group.",
)
@click.option("--pooling", is_flag=True, help="Shrink the groups' shares towards the overall ones.")
@click.option(
    "--reference",
    metavar="POPULATION",
    help="The group that differences.csv compares the others with.  [default: the first]",
)
@click.option("--weights", metavar="COLUMN", help="Survey weights.")
@click.option(
    "--clusters",
    metavar="COLUMN",
    multiple=True,
    help="A column whose rows are alike, such as a prompt, a household or a site.",
)
@click.option(
    "--covariates",
    "--covariate",
    "covariates",
    metavar="COLUMN",
    multiple=True,
    help="A column of both tables on which the classifier's errors depend.",
)
@click.option(
    "--covariate-scale", type=float, default=1.0, show_default=True, help="A slope's prior sd."
)
@click.option(
    "--structure",
    type=click.Choice(["free", "equicorrelated", "row-equicorrelated"]),
    default="free",
    show_default=True,
    help="The misclassification matrix's form. The last two spread the mistakes evenly.",
)
@click.option(
    "--classical",
    is_flag=True,
    help="Also print the counted and averaged shares, plain and adjusted.",
)
@click.option(
    "--classifier-column",
    metavar="COLUMN",
    help="The column that tells an ensemble's classifiers apart within one file.",
)
@click.option(
    "--where",
    metavar="COLUMN=VALUE",
    multiple=True,
    help="Keep only these rows, in every table that has the column.",
)
@id_option
@click.option("--ignore-column", metavar="COLUMN", multiple=True, help="A column to leave out.")
@eta_option
@click.option(
    "--prior",
    default="auto",
    show_default=True,
    callback=number_or_word,
    help="On the shares: auto, flat, average, or a Dirichlet concentration.",
)
@click.option(
    "--matrix-prior",
    callback=number_or_word,
    help="On the misclassification matrix: auto, flat, identity, or a Dirichlet concentration.",
)
@click.option(
    "--zero",
    nargs=2,
    multiple=True,
    metavar="TRUE PREDICTED",
    help="A mistake that the classifier never makes.",
)
@click.option(
    "--intervals",
    type=click.Choice(["credible", "sandwich"]),
    default="credible",
    show_default=True,
    help="Quantiles of the draws, or the paper's robust standard errors.",
)
@click.option(
    "--method",
    type=click.Choice(["exact", "nuts", "svi", "coarsened"]),
    default="exact",
    show_default=True,
    help="svi and coarsened, the paper's sampler, are approximate.",
)
@sampler_options(chains=4, draws="1000 to 5000", warmup=500, max_thin=16)
@common_options(resumable=True, distributed=True)
def quantify(
    common: Common,
    zero: Sequence[tuple[str, str]],
    count_column: str | None,
    classical: bool,
    reference: str | None,
    plan: int | None,
    **settings: Any,
) -> None:
    """Estimate class shares from a classifier's predictions.

    UNLABELED is a CSV with a column of probabilities for each class, or one column of predicted
    class names, or for two classes one column of probabilities. Several files are several
    classifiers for the same rows: an ensemble. Large files are read in chunks. With --distributed,
    {rank} in a name stands for each rank's number.

    Most runs need only --labeled and --label-column, or else --matrix, and perhaps --labeled-by,
    --by and --clusters.
    """
    files = Files(**{field.name: settings.pop(field.name) for field in fields(Files)})
    if files.dirichlet and settings["matrix_prior"] is not None:
        raise InputError("--dirichlet makes --matrix the prior. Leave out --matrix-prior.")
    if reference is not None and not settings["by"]:
        raise InputError("--reference names a population. Give --by too.")
    names = [*settings["by"], *settings["clusters"], *filter(None, [settings["id_column"]])]
    numbers = [*settings["covariates"], *filter(None, [settings["weights"], count_column])]
    lists = ("by", "covariates", "clusters", "uncalibrated")
    settings |= {name: list(settings[name]) or None for name in lists}
    if settings["classes"] is not None:
        (settings["classes"],) = csv.reader([settings["classes"]], skipinitialspace=True)
    settings |= {"zeros": zero or None, "counts": count_column or settings["counts"]}

    import torchgb
    from torchgb.cli.quantify_chunks import Unchunkable
    from torchgb.cli.report import run_and_report
    from torchgb.core.runtime.ranks import join
    from torchgb.io.results import differences, summary_table
    from torchgb.methods.quantification.data.alignment import Unpaired

    def compute(distributed: bool = False, **shared: Any) -> torchgb.Fit:
        def fit(chunked: bool) -> torchgb.Fit:
            ranks = join(distributed)
            with ranks.together():
                read = files.arguments(names, numbers, common.dialect, chunked, ranks)
            sizes = [path.stat().st_size for path in files.unlabeled if path.is_file()]
            if any(other != sizes for other in ranks.gather(sizes)):
                raise InputError(
                    "The ranks see different files under one name. Give each the same, or name "
                    "their shards with {rank}."
                )
            return torchgb.quantify(**settings | read, **shared)

        # Equally filled bins need all values at once, unless the labels set them.
        whole = settings["counts"] or (isinstance(settings["bins"], int) and not files.labeled)
        with contextlib.suppress(Unchunkable, Unpaired):
            if not whole:
                return fit(chunked=True)
        return fit(chunked=False)

    planned: dict[str, Any] = {}

    def tabulate(fit: Any) -> Any:
        if reference is not None:
            fit.difference(reference, reference)  # Refuses an unknown name, with or without --out.
        table = summary_table(fit).join(fit.classical) if classical else summary_table(fit)
        if settings["by"] and len(fit.populations) == len(fit.classes) == 2:
            fit.notes.append(_compared(fit, reference))
        if plan is None:
            return table
        widths, labels = fit.plan(plan)
        planned.update(planned_widths=widths, planned_labels=labels.to_frame())
        now, then = widths.mean()
        shares = ", ".join(f"{count:,} of {name!r}" for name, count in labels.items() if count)
        fit.notes.append(
            f"{plan:,} more labels would take the intervals' mean width from {now:.3f} to "
            f"{then:.3f}. By {labels.index.name}, that is {shares}."
        )
        return table if settings["by"] else table.assign(planned_width=widths.planned)

    def more(fit: Any) -> dict[str, Any]:
        tables = {} if reference is None else {"differences": differences(fit, reference)}
        return tables | planned

    kind = "populations" if settings["by"] else "quantification"
    run_and_report(common, kind, compute, tabulate, more)


def _compared(fit: Any, reference: str | None) -> str:
    """Word the difference between two populations, in the second class's share."""
    base, other = fit.populations[:: -1 if str(fit.populations[1]) == reference else 1]
    mean, lower, upper = fit.difference(other, base).iloc[-1][["mean", "lower", "upper"]]
    return (
        f"The share of {fit.classes[1]!r} in {other!r} less that in {base!r} is {mean:.3f}, with a "
        f"95% interval from {lower:.3f} to {upper:.3f}."
    )
