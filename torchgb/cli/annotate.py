"""`torchgb annotate fit` and `torchgb annotate predict`."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from torchgb.cli.options import FILE, Common, common_options, id_option, ignore_option, together
from torchgb.core.errors import InputError, listing

_reading_options = together(
    click.option("--layer", metavar="NAME", help="X, raw or a layer. By default it is detected."),
    click.option("--gene-column", metavar="COLUMN", help="The column of var that names genes."),
    id_option,
    ignore_option,
)


@click.group()
def annotate() -> None:
    """Learn cell types from references labelled at different resolutions."""


@annotate.command()
@click.argument("references", metavar="REFERENCE...", type=FILE, nargs=-1, required=True)
@click.option("--label-map", type=FILE, help="A table of dataset, label and fine_type.")
@click.option(
    "--label-column",
    metavar="COLUMN",
    default="label",
    show_default=True,
    help="The column of the cells' labels.",
)
@click.option(
    "--dataset-column",
    metavar="COLUMN",
    help="Each cell's data set. By default the column 'dataset', or else the file's name.",
)
@click.option(
    "--validation",
    type=FILE,
    multiple=True,
    help="Cells that choose the penalties. By default a fifth of the references do.",
)
@click.option(
    "--unmapped",
    type=click.Choice(["error", "drop"]),
    default="error",
    show_default=True,
    help="What to do with cells whose label the map lacks.",
)
@click.option(
    "--preprocess/--no-preprocess",
    default=True,
    show_default=True,
    help="Filter cells, log-normalise, and keep the variable genes.",
)
@click.option(
    "--n-genes", type=int, default=1000, show_default=True, help="How many variable genes to keep."
)
@click.option(
    "--min-genes",
    type=int,
    default=200,
    show_default=True,
    help="A training cell must express more genes than this.",
)
@click.option(
    "--max-mito",
    type=float,
    default=5,
    show_default=True,
    help="A training cell must have a lower percentage of mitochondrial counts.",
)
@click.option(
    "--batch",
    type=click.Choice(["dataset", "none"]),
    default="dataset",
    show_default=True,
    help="Whether each data set gets a batch effect.",
)
@click.option(
    "--method",
    type=click.Choice(["binned", "subset", "relabel"]),
    default="binned",
    show_default=True,
    help="subset and relabel are the paper's baselines.",
)
@click.option(
    "--lam",
    type=float,
    multiple=True,
    help="A group-lasso penalty to try, in place of the default grid.",
)
@click.option(
    "--rho", type=float, multiple=True, help="The same for the ridge penalty on batch effects."
)
@click.option(
    "--max-iter", type=int, default=3000, show_default=True, help="The most iterations of each fit."
)
@_reading_options
@common_options(resumable=True, distributed=True)
def fit(
    common: Common,
    references: Sequence[Path],
    label_map: Path | None,
    label_column: str,
    dataset_column: str | None,
    validation: Sequence[Path],
    layer: str | None,
    gene_column: str | None,
    id_column: str | None,
    ignore: Sequence[str],
    **settings: Any,
) -> None:
    """Train one classifier on all the references, and write it to --out.

    A REFERENCE is an .h5ad file, or a table with a row per cell and a column per gene.
    """
    import torchgb
    from torchgb.cli.report import run_and_report
    from torchgb.io.cells import read_cells
    from torchgb.io.sources import source_name
    from torchgb.io.tables import read_table
    from torchgb.methods.binned.data.cells import is_anndata

    if not common.out:
        raise InputError("The model must be written somewhere. Add --out DIR.")
    column, unmatched = dataset_column or "dataset", set(ignore)

    def read(paths: Sequence[Path]) -> tuple[dict[str, Any], str, str]:
        names, found = list(map(source_name, paths)), {}
        if twice := {name for name in names if names.count(name) > 1}:
            raise InputError(f"Two files are both called {listing(twice)}. Rename one.")
        for name, path in zip(names, paths, strict=True):
            cells = read_cells(path, [label_column, column], id_column, common.dialect, ignore)
            found[name] = _without(cells, ignore, unmatched)
            table = found[name].obs if is_anndata(found[name]) else found[name]
            if dataset_column and column not in table:
                raise InputError(f"{path} has no column {column!r}. Check --dataset-column.")
            if column not in table and is_anndata(cells):
                table[column] = name
            elif column not in table:
                found[name] = table.copy().assign(
                    **{column: name}
                )  # Or pandas finds it fragmented.
        return found, label_column, column

    def compute(seed: int, device: str, **reporting: Any) -> torchgb.Fit:
        names = ["dataset", "label", "fine_type"]
        table = read_table(label_map, names, common.dialect) if label_map else None
        changed = {name: list(settings[name]) or None for name in ("lam", "rho")}
        changed |= {"batch": None} if settings["batch"] == "none" else {}
        classifier = torchgb.BinnedClassifier(table, **settings | changed, seed=seed, device=device)
        held = read(validation) if validation else None
        reading: Any = {"layer": layer, "gene_column": gene_column}
        x, y, dataset = read(references)
        classifier.fit(x, y, dataset, validation=held, **reading, **reporting)
        return _warned(classifier.result_, unmatched)

    run_and_report(common, "binned", compute)


@annotate.command()
@click.argument("model", type=click.Path(exists=True, path_type=Path))
@click.argument("query", type=FILE)
@click.option(
    "--threshold",
    type=float,
    help="A less probable type gives way to a coarser label.  [default: 0.999 on a panel, "
    "0.99 if adapted, else 0.5]",
)
@click.option(
    "--adapt/--no-adapt",
    default=True,
    show_default=True,
    help="Take off the query's batch effect, and flag cells that resemble no known type.",
)
@click.option("--label-column", metavar="COLUMN", help="Labels to compare the predictions with.")
@_reading_options
@common_options()
def predict(
    common: Common,
    model: Path,
    query: Path,
    adapt: bool,
    label_column: str | None,
    id_column: str | None,
    ignore: Sequence[str],
    **options: Any,
) -> None:
    """Label the cells of QUERY. MODEL is the folder that `annotate fit` wrote.

    With --out, each cell's label and probabilities are written as tables.
    """
    import torchgb
    from torchgb.cli.report import run_and_report
    from torchgb.io.cells import read_cells
    from torchgb.io.folders import FIT, fit_file
    from torchgb.io.sources import source_name
    from torchgb.methods.binned.data.cells import is_anndata

    path = fit_file(model)
    if common.out and (common.out / FIT).resolve() == path.resolve():
        raise InputError(f"--out {common.out} would replace the model. Choose another folder.")

    def compute(device: str, **_: Any) -> torchgb.Fit:
        classifier = torchgb.load(path, device=device)
        if not isinstance(classifier, torchgb.BinnedClassifier):
            raise InputError(
                f"{model} is no classifier. Give the folder that `annotate fit` wrote."
            )
        classifier.set_params(adapt=adapt)
        genes, unmatched = classifier.result_.genes, set(ignore)
        cells = read_cells(query, [label_column or ""], id_column, common.dialect, ignore, scope)
        cells = _without(cells, ignore, unmatched)
        unused = []
        if not is_anndata(cells):
            text = cells.select_dtypes(exclude="number").columns
            unused = [name for name in text if name != label_column and name not in genes]
            cells = cells.drop(columns=unused)
        found = classifier.annotate({source_name(query): cells}, label_column, **options)
        if unused:
            found.notes.append(f"The text columns {listing(unused)} were not used.")
        if not common.out:
            found.notes.append("Add --out DIR to write each cell's label.")
        return _warned(found, unmatched)

    with contextlib.ExitStack() as scope:
        run_and_report(common, "annotation", compute)


def _without(cells: Any, ignore: Sequence[str], unmatched: set[str]) -> Any:
    """Drop a table's ignored columns, and strike their names from `unmatched`."""
    from torchgb.methods.binned.data.cells import is_anndata

    if is_anndata(cells):
        return cells
    unmatched.difference_update(cells.columns)
    return cells.drop(columns=list(ignore), errors="ignore")


def _warned(fit: Any, unmatched: set[str]) -> Any:
    if unmatched:
        fit._warn(
            f"--ignore-column names {listing(sorted(unmatched))}, which no table has. Check the "
            "spelling, since any other column of numbers is read as a gene."
        )
    return fit
