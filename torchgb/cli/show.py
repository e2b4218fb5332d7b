"""`torchgb show`."""

from pathlib import Path

import click

from torchgb.cli.options import Common, common_options


@click.command()
@click.argument("path", metavar="FIT", type=click.Path(exists=True, path_type=Path))
@common_options(fitting=False, reading=False)
def show(common: Common, path: Path) -> None:
    """Print a saved fit: a .safetensors file, or a folder written by --out."""
    from torchgb.cli.report import run_and_report
    from torchgb.io.fits import read_fit
    from torchgb.io.folders import fit_file

    fit = read_fit(fit_file(path))
    run_and_report(common, fit._kind, lambda **_: fit)
