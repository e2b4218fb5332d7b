"""The options that mean the same in every command."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import click

from torchgb.core.errors import InputError
from torchgb.core.runtime.notices import compiling
from torchgb.io.dialect import Dialect

Decorator = Callable[[Any], Any]
FILE = click.Path(exists=True, dir_okay=False, allow_dash=True, path_type=Path)
RANK = "{rank}"


class _Shard(click.Path):
    """A file, or a name with {rank} in it, whose files only the ranks can look for."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return Path(value) if RANK in str(value) else FILE.convert(value, param, ctx)


SHARD = _Shard(dir_okay=False)


@dataclass(frozen=True)
class Common:
    """The values of the shared options."""

    out: Path | None
    overwrite: bool
    as_json: bool
    quiet: bool
    dialect: Dialect
    seed: int = 0
    device: str = "cpu"
    checkpoint: Path | None = None
    distributed: bool = False


_OUTPUT = [
    click.option(
        "--out",
        type=click.Path(file_okay=False, path_type=Path),
        metavar="DIR",
        help="Write tables, plots, the fit and TensorBoard logs here.",
    ),
    click.option("--overwrite", is_flag=True, help="Replace earlier results in --out."),
    click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table."),
    click.option("--quiet", is_flag=True, help="No progress or notes. Warnings still show."),
]
seed_option = click.option(
    "--seed", default=0, show_default=True, help="The same random seed gives the same result."
)
_FITTING = [
    seed_option,
    click.option(
        "--device", default="cpu", show_default=True, help="Where to compute, such as cpu or cuda."
    ),
]
_CHECKPOINT = click.option(
    "--checkpoint",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Save the run here as it goes. The same command then resumes it.",
)
_DISTRIBUTED = click.option(
    "--distributed", is_flag=True, help="Share the work among the ranks of a torchrun job."
)
_READING = [
    click.option("--encoding", metavar="NAME", help="The text files' encoding, such as cp1250."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The files' decimal mark."),
    click.option("--sheet", metavar="NAME", help="The sheet, in a workbook that has several."),
    click.option(
        "--na-value",
        metavar="TEXT",
        multiple=True,
        help="Read cells such as NA or -999 as empty, in every column. May be repeated.",
    ),
]


def together(*options: Decorator) -> Decorator:
    """Return one decorator that adds several options, in this order."""
    return lambda command: functools.reduce(lambda own, add: add(own), options[::-1], command)


def common_options(
    fitting: bool = True, reading: bool = True, resumable: bool = False, distributed: bool = False
) -> Decorator:
    """Add the shared options to a command, which gets them as its first argument."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**options: Any) -> None:
            written = {name: options.pop(name, None) for name in ("encoding", "decimal", "sheet")}
            dialect = Dialect(**written, na_values=options.pop("na_value", ()))
            shared = {f.name: options.pop(f.name) for f in fields(Common) if f.name in options}
            if shared["quiet"]:
                compiling.shown = False
            try:
                command(Common(dialect=dialect, **shared), **options)
            except InputError as error:
                for cell, hint in dialect.hints.items():
                    if cell in str(error):
                        raise InputError(f"{error} {hint}") from error
                raise
            finally:
                for copy in dialect.copies.values():
                    copy.close()

        long = ([_CHECKPOINT] if resumable else []) + ([_DISTRIBUTED] if distributed else [])
        reads, fits = _READING if reading else [], _FITTING if fitting else []
        return together(*reads, *_OUTPUT, *fits, *long)(run)

    return decorate


def _lags(context: click.Context, option: click.Parameter, text: str | None) -> int | str | None:
    return int(text) if text and text.isdecimal() else text


def number_or_word(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    """Pass a number on as a float, and anything else as it is."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


#: How the rows were sampled.
design_options = together(
    click.option("--clusters", metavar="COLUMN", help="Rows with one id may be correlated."),
    click.option("--strata", metavar="COLUMN", help="The strata of a survey."),
    click.option("--weights", metavar="COLUMN", help="Survey weights."),
    click.option(
        "--sampling-weights", metavar="COLUMN", help="The same, if they are whole numbers."
    ),
    click.option(
        "--lags",
        metavar="N",
        callback=_lags,
        help="For rows in time order: how far apart they may be correlated, or auto.",
    ),
)
eta_option = click.option(
    "--eta",
    default="calibrate",
    show_default=True,
    callback=number_or_word,
    help="The learning rate, which sets the intervals' width: a number, or calibrate.",
)
id_option = click.option("--id-column", metavar="COLUMN", help="The column that names the rows.")
ignore_option = click.option(
    "--ignore-column", "ignore", metavar="COLUMN", multiple=True, help="A column to leave out."
)


def sampler_options(chains: int, draws: int | str, warmup: int, max_thin: int | str) -> Decorator:
    """Add the lengths of a run. A default in words is left for the method to choose."""

    def option(name: str, default: int | str, text: str) -> Decorator:
        given = None if isinstance(default, str) else default
        return click.option(name, type=int, default=given, help=f"{text}  [default: {default}]")

    return together(
        option("--chains", chains, "The number of Markov chains."),
        option("--draws", draws, "The draws that are kept of each chain."),
        option("--warmup", warmup, "The first iterations, which tune the sampler and are dropped."),
        option(
            "--max-thin",
            max_thin,
            "A run that has not converged doubles, up to this many iterations per kept draw.",
        ),
    )


class ListCommand(click.Command):
    """A command whose options marked "..." take several values, as in `--columns a b`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        lists = {name for own in self.params if "..." in (own.metavar or "") for name in own.opts}
        spelt: list[str] = []
        current = None
        for word in args:
            if word.startswith("--") or word == "-h":
                current = word.partition("=")[0]
            elif current in lists and spelt[-1] != current:
                spelt.append(current)
            spelt.append(word)
        return super().parse_args(ctx, spelt)
