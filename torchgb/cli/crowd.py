"""`torchgb crowd`."""

import csv
import functools
from collections.abc import Sequence
from pathlib import Path

import click

from torchgb.cli.options import FILE, Common, common_options
from torchgb.core.errors import InputError, listing


@click.command()
@click.argument("votes", type=FILE)
@click.option("--gold", type=FILE, help="Known labels: a table with the task and label columns.")
@click.option(
    "--task-column",
    metavar="COLUMN",
    default="task",
    show_default=True,
    help="The column that says what was voted on.",
)
@click.option(
    "--worker-column",
    metavar="COLUMN",
    default="worker",
    show_default=True,
    help="The column that says who voted.",
)
@click.option(
    "--label-column",
    metavar="COLUMN",
    default="label",
    show_default=True,
    help="The column of votes.",
)
@click.option(
    "--layout",
    type=click.Choice(["auto", "long", "wide"]),
    default="auto",
    show_default=True,
    help="long: a row per vote. wide: a row per task and a column per worker.",
)
@click.option(
    "--classes",
    "listed",
    metavar="NAMES",
    help="Every class, with commas between them, if one has no vote.",
)
@click.option(
    "--class", "classes", metavar="NAME", multiple=True, help="The same, one class at a time."
)
@click.option(
    "--prior",
    type=(float, float),
    metavar="RIGHT WRONG",
    help="Each worker's imagined votes for the right label, and for each wrong one.  "
    "[default: learned from the votes]",
)
@click.option(
    "--worker-priors",
    type=FILE,
    help="The same for some workers: a table with the worker column, 'right' and 'wrong'.",
)
@click.option(
    "--steps",
    type=int,
    default=100,
    show_default=True,
    help="The most steps of the variational fit.",
)
@common_options(resumable=True)
def crowd(
    common: Common,
    votes: Path,
    gold: Path | None,
    task_column: str,
    worker_column: str,
    label_column: str,
    layout: str,
    classes: Sequence[str],
    listed: str | None,
    prior: tuple[float, float] | None,
    worker_priors: Path | None,
    steps: int,
) -> None:
    """Infer each task's label from workers' votes.

    VOTES is a CSV with the columns task, worker and label, or with a column for each worker. With
    --out, the labels, their probabilities and each worker's confusion matrix are written as tables.
    """
    import torchgb
    from torchgb.cli.report import run_and_report
    from torchgb.io.tables import read_table, without_row_numbers

    columns = task_column, worker_column, label_column
    by_worker = None
    if worker_priors:
        wanted = [worker_column, "right", "wrong"]
        table = without_row_numbers(read_table(worker_priors, columns, common.dialect, wanted))
        if sorted(table.columns) != sorted(wanted) or table[worker_column].duplicated().any():
            raise InputError(
                f"{worker_priors} needs the columns {listing(wanted)}, and a row per worker."
            )
        by_worker = {name: counts for name, *counts in table[wanted].itertuples(index=False)}
    compute = functools.partial(
        torchgb.aggregate_labels,
        read_table(votes, columns, common.dialect),
        gold=read_table(gold, columns, common.dialect) if gold else None,
        prior=prior or "auto",
        layout=layout,
        worker_priors=by_worker,
        classes=[*next(csv.reader([listed or ""], skipinitialspace=True), []), *classes] or None,
        columns=columns,
        steps=steps,
    )
    run_and_report(common, "crowd", compute)
