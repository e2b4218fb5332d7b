"""`torchgb quantify`."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from torchgb.cli.options import FILE, Common, common_options, number_or_word
from torchgb.core.errors import InputError, listing


@click.command()
@click.argument("unlabeled", nargs=-1, required=True, type=FILE)
@click.option(
    "--labeled",
    multiple=True,
    type=FILE,
    help="Predictions for rows of known class; one for each UNLABELED, in the same order.",
)
@click.option("--label-column", metavar="NAME", help="The true class's column in --labeled.")
@click.option(
    "--beliefs",
    type=FILE,
    help="In place of --label-column: a table of each true class's probability.",
)
@click.option("--id-column", metavar="NAME", help="The id column, if it is not recognised.")
@click.option("--ignore-column", metavar="NAME", multiple=True, help="A column to leave out.")
@click.option(
    "--eta",
    default="calibrate",
    show_default=True,
    callback=number_or_word,
    help="The learning rate: a number, or calibrate.",
)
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
)
@click.option(
    "--method",
    type=click.Choice(["exact", "nuts", "svi", "coarsened"]),
    default="exact",
    show_default=True,
    help="svi and coarsened, the paper's sampler, are approximate.",
)
@click.option("--chains", type=int, default=4, show_default=True)
@click.option("--draws", type=int, help="Draws kept per chain.  [default: 1000 to 5000]")
@click.option("--warmup", type=int, default=500, show_default=True)
@common_options()
def quantify(
    common: Common,
    unlabeled: Sequence[Path],
    labeled: Sequence[Path],
    label_column: str | None,
    beliefs: Path | None,
    ignore_column: Sequence[str],
    zero: Sequence[tuple[str, str]],
    **settings: Any,
) -> None:
    """Estimate class shares from a classifier's predictions.

    UNLABELED is a CSV with a column of probabilities for each class, or one column of predicted
    class names. Several files are several classifiers for the same rows: an ensemble.
    """
    if labeled and len(labeled) != len(unlabeled):
        raise InputError(
            f"There are {len(unlabeled)} unlabelled files but {len(labeled)} labelled ones. "
            "Give --labeled once for each classifier."
        )
    if bool(labeled) != (label_column is not None) + (beliefs is not None):
        raise InputError(
            "--labeled goes with exactly one of --label-column NAME and --beliefs FILE, which "
            "say what the true classes are. Give it with one of them, or give none of the three."
        )

    import torchgb
    from torchgb.cli.report import run_and_report
    from torchgb.io.tables import read_table

    text = [name for name in (label_column, settings["id_column"]) if name]
    paths = [*unlabeled, *labeled, *([beliefs] if beliefs else [])]
    tables = {path: read_table(path, text) for path in paths}
    absent = [name for name in ignore_column if all(name not in t for t in tables.values())]
    if absent:
        raise InputError(f"No table has the column {listing(absent)}. Check --ignore-column.")
    tables = {
        path: t.drop(columns=list(ignore_column), errors="ignore") for path, t in tables.items()
    }

    names = [path.name.removesuffix(".gz").rsplit(".", 1)[0] for path in unlabeled]
    if len(set(names)) < len(names):
        names = [f"{at}: {path}" for at, path in enumerate(unlabeled, start=1)]

    def classifiers(paths: Sequence[Path]) -> Any:
        if len(paths) > 1:
            return {name: tables[path] for name, path in zip(names, paths, strict=True)}
        return tables[paths[0]] if paths else None

    data = (
        classifiers(unlabeled),
        classifiers(labeled),
        tables[beliefs] if beliefs else label_column,
    )
    run_and_report(
        common,
        "quantification",
        functools.partial(torchgb.quantify, *data, zeros=zero or None, **settings),
    )
