"""`torchgb deconvolve`, and `torchgb denoise` for new subjects."""

import contextlib
import warnings
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import click

from torchgb.cli.options import (
    FILE,
    Common,
    ListCommand,
    common_options,
    sampler_options,
    seed_option,
)
from torchgb.core.errors import FitWarning, InputError, listing


def _value(text: str) -> Any:
    """Read a number, a fraction such as 3/7, or else a word."""
    try:
        return float(Fraction(text) if "/" in text else text)
    except (ValueError, ZeroDivisionError):
        return text.strip()


def _by_column(texts: Sequence[str], example: str, numbers: bool = False) -> dict[str, Any]:
    parts = [text.rpartition("=") for text in texts]
    found = {name.strip(): _value(value) for name, _, value in parts}
    words = any(isinstance(value, str) for value in found.values())
    if "" in found or len(found) < len(texts) or (numbers and words):
        form = "COLUMN=NUMBER" if numbers else "COLUMN=VALUE"
        raise click.BadParameter(f"Write {form}, such as {example}, once for each column.")
    return found


def _bounds(context: click.Context, option: click.Parameter, texts: Sequence[str]) -> dict:
    return _by_column(texts, "fibre=25", numbers=True)


def _transform(context: click.Context, option: click.Parameter, texts: Sequence[str]) -> Any:
    if len(texts) == 1 and "=" not in texts[0]:
        return _value(texts[0])
    return _by_column(texts, "fibre=log") or "auto"


_SUBJECT = click.option(
    "--subject", metavar="COLUMN", help="The column that identifies each row's subject."
)
_ERROR_SD = click.option(
    "--error-sd",
    metavar="SD...",
    multiple=True,
    help="Known error sds: for each measured column, a number or the column that holds them.",
)
_ERROR_COVARIANCE = click.option(
    "--error-covariance", type=FILE, help="A known matrix, with named rows and columns."
)


@click.command(cls=ListCommand)
@click.argument("table", type=FILE)
@_SUBJECT
@click.option("--columns", metavar="COLUMN...", multiple=True, help="The measured columns.")
@click.option(
    "--errors",
    type=click.Choice(["heteroscedastic", "independent", "multiplicative", "known", "naive"]),
    help="How the errors' size depends on the true value.  [default: heteroscedastic]",
)
@_ERROR_SD
@_ERROR_COVARIANCE
@click.option("--weights", metavar="COLUMN", help="Survey weights.")
@click.option("--clusters", metavar="COLUMN", help="A survey's primary sampling units.")
@click.option("--strata", metavar="COLUMN", help="Its strata.")
@click.option(
    "--transform",
    metavar="SCALE | COLUMN=SCALE...",
    multiple=True,
    callback=_transform,
    help="auto, none, log or a Box-Cox power. Results are in your units.  [default: auto]",
)
@click.option(
    "--episodic",
    metavar="COLUMN...",
    multiple=True,
    help="Columns that are zero on some days, or none.  [default: those with a spike at zero]",
)
@click.option(
    "--covariates",
    "--covariate",
    metavar="COLUMN...",
    multiple=True,
    help="What shifts a row, such as a weekend.",
)
@click.option(
    "--subject-covariates",
    metavar="COLUMN...",
    multiple=True,
    help="What the denoised values should follow, such as sex and age.",
)
@click.option(
    "--order-effect/--no-order-effect",
    default=None,
    help="Adjust for a row's place among its subject's.  [default: if it clearly matters]",
)
@click.option(
    "--at",
    metavar="COVARIATE=VALUE...",
    multiple=True,
    callback=lambda context, option, texts: _by_column(texts, "weekend=3/7"),
    help="What usual values refer to, such as order=1 weekend=3/7.  [default: the sample's mix]",
)
@click.option("--by", metavar="COLUMN...", multiple=True, help="Also fit each group alone.")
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
    "--ratio",
    metavar="COLUMN...",
    multiple=True,
    help="Report the ratio of two columns' true values, the first over the second.",
)
@click.option(
    "--ratio-below", type=float, help="And the share of subjects with a ratio below this."
)
@click.option("--ratio-above", type=float, help="And above this.")
@click.option(
    "--prior",
    type=click.Choice(["auto", "miw", "mlfa", "mlfa2"]),
    default="auto",
    show_default=True,
    help="On the mixtures' covariances: learned, inverse Wishart, or factor analysers.",
)
@click.option(
    "--components",
    type=int,
    default=12,
    show_default=True,
    help="The most Gaussians in the true values' mixture.",
)
@click.option(
    "--error-components", type=int, default=12, show_default=True, help="The same for the errors."
)
@click.option(
    "--method",
    type=click.Choice(["gibbs", "svi"]),
    default="gibbs",
    show_default=True,
    help="'svi' is approximate, and much faster for many subjects.",
)
@sampler_options(chains=4, draws=500, warmup=1000, max_thin="16 or 48")
@click.option("--rounds", type=int, help="For 'svi': the most rounds.  [default: 16]")
@common_options(resumable=True, distributed=True)
def deconvolve(
    common: Common,
    table: Path,
    columns: Sequence[str],
    episodic: Sequence[str],
    covariates: Sequence[str],
    subject_covariates: Sequence[str],
    error_sd: Sequence[str],
    error_covariance: Path | None,
    above: dict[str, float],
    below: dict[str, float],
    ratio: Sequence[str],
    ratio_above: float | None,
    ratio_below: float | None,
    **options: Any,
) -> None:
    """Find the distribution of true values from noisy repeats.

    TABLE is a CSV with a row per measurement. The true values' means, sds and correlations are
    printed beside those of the subjects' means. With --out, their quantiles and densities and each
    subject's denoised values are written too.

    \b
    torchgb deconvolve diet.csv --subject id --columns fibre iron --below fibre=25 iron=8
    """
    import pandas as pd

    import torchgb
    from torchgb.cli.report import run_and_report
    from torchgb.io.results import summary_table
    from torchgb.io.tables import read_table
    from torchgb.methods.deconvolution.data.queries import read_box

    words = [*columns, *error_sd, *above, *below, *episodic, *covariates, options["weights"] or ""]
    words += [*subject_covariates, *ratio]
    ids = [options["subject"], options["clusters"], options["strata"], *options["by"]]
    ids = list(dict.fromkeys(filter(None, ids)))
    frame = read_table(table, ids, common.dialect, _spellings(words))
    names = _split(columns, frame)
    if not names:
        raise InputError(f"Name the measured columns with --columns. {table} has {listing(frame)}.")
    known = _known(error_sd, error_covariance, frame, names, common)
    no_zeros = list(episodic) == ["none"] and "none" not in frame
    options["episodic"] = [] if no_zeros else _split(episodic, frame) or None
    options |= {"covariates": _split(covariates, frame) or None, "by": list(options["by"])}
    options["subject_covariates"] = _split(subject_covariates, frame) or None
    if above or below:
        read_box(above, below, names)  # Before the long run.
    pair = _pair(_split(ratio, frame), names, ratio_above, ratio_below)

    def compute(**shared: Any) -> torchgb.Fit:
        fit = torchgb.deconvolve(frame, columns=names, error_covariance=known, **options, **shared)
        fit._mark(above or None, below or None)
        return fit

    def tabulate(fit: Any, whole: Any = None) -> Any:
        summary = summary_table(fit)
        if above or below:
            parts = [f"{name} > {value:g}" for name, value in above.items()]
            parts += [f"{name} < {value:g}" for name, value in below.items()]
            row = fit.probability(above=above, below=below)
            row["naive"] = fit._box(True, above, below).mean().item()
            summary.loc[f"share[{', '.join(parts)}]"] = row
        if pair:
            rows = _ratio_rows(fit, pair, ratio_above, ratio_below, (whole or fit).warnings)
            summary = pd.concat([summary, rows])
        groups = (tabulate(fit.group(g), fit).rename(f"{g}: ".__add__) for g in fit.groups)
        return pd.concat([summary, *groups])

    run_and_report(common, "deconvolution", compute, tabulate)


@click.command(cls=ListCommand)
@click.argument("path", metavar="FIT", type=click.Path(exists=True, path_type=Path))
@click.argument("table", type=FILE)
@_SUBJECT
@_ERROR_SD
@_ERROR_COVARIANCE
@click.option("--group", metavar="NAME", help="Use this group's own fit.")
@seed_option
@common_options(fitting=False)
def denoise(
    common: Common,
    path: Path,
    table: Path,
    subject: str | None,
    error_sd: Sequence[str],
    error_covariance: Path | None,
    group: str | None,
) -> None:
    """Estimate new subjects' true values, from a fit that `deconvolve --out` wrote.

    TABLE has the fit's measured columns and covariates. One row per subject is enough. The
    estimates and their sds are printed as CSV, or with --out written to two files.
    """
    from torchgb.cli.report import conclude
    from torchgb.cli.saving import save
    from torchgb.io.fits import read_fit
    from torchgb.io.folders import FIT, fit_file, result_folder
    from torchgb.io.tables import read_table, to_csv
    from torchgb.methods.deconvolution.result import DeconvolutionFit

    if not isinstance(fit := read_fit(fit_file(path)), DeconvolutionFit):
        raise InputError(f"{path} is no deconvolution. Give the folder that `deconvolve` wrote.")
    if common.out and (common.out / FIT).exists():
        raise InputError(f"--out {common.out} holds a fit and its subjects. Choose another folder.")
    fit = fit if group is None else fit.group(group)
    names = list(map(str, fit.columns))
    frame = read_table(
        table, [subject] if subject else [], common.dialect, _spellings(error_sd) + names
    )
    known = _known(error_sd, error_covariance, frame, names, common)
    staging, fault = None, None
    with contextlib.ExitStack() as scope:
        if common.out:
            files = ["denoised.csv", "denoised_sd.csv"]
            staging = scope.enter_context(result_folder(common.out, files, common.overwrite))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            mean, sd = fit.denoise(frame, subject, error_covariance=known, seed=common.seed)
        if staging:
            fault = save(scope, staging, {"denoised": mean, "denoised_sd": sd})
    both = mean.join(sd.rename(columns="sd[{}]".format))
    if common.as_json:
        result = both.reset_index().to_json(orient="records", double_precision=15) + "\n"
    else:
        result = to_csv(both) if fault or not common.out else ""
    warned = common.dialect.warnings + [str(own.message) for own in caught]
    conclude(common, result, common.dialect.notes + mean.attrs["notes"], warned, fault)


def _pair(
    ratio: list[str], names: Sequence[str], above: float | None, below: float | None
) -> list[str]:
    """Check the ratio's options before the long run."""
    from torchgb.core.tables.names import positions
    from torchgb.methods.deconvolution.data.queries import read_box

    bounded = above is not None or below is not None
    if (ratio or bounded) and (len(ratio) != 2 or len(set(positions("--ratio", ratio, names))) < 2):
        raise InputError(
            "--ratio takes two of the measured columns, as in --ratio sodium potassium."
        )
    if bounded:
        read_box(above, below, ["ratio"])
    return ratio


def _ratio_rows(
    fit: Any, pair: list[str], above: float | None, below: float | None, warned: list[str]
) -> Any:
    """Return the ratio's rows of the summary. If it has no meaning, the fit is still reported."""
    try:
        table = fit.ratio(*pair, above=above, below=below)
    except InputError as error:
        if str(error) not in warned:
            warned.append(str(error))
        return None
    name = table.index.name
    bounds = [f"{name} {s} {own:g}" for s, own in ((">", above), ("<", below)) if own is not None]
    rows = {row: f"{row}[{', '.join(bounds) if row == 'share' else name}]" for row in table.index}
    return table.rename(rows).rename_axis("name")


def _spellings(words: Sequence[str]) -> list[str]:
    return [name.strip() for word in words for name in [word, *word.split(",")]]


def _known(
    sds: Sequence[str], matrix: Path | None, frame: Any, names: Sequence[str], common: Common
) -> Any:
    from torchgb.io.tables import read_rows

    if sds and matrix:
        raise InputError("--error-sd and --error-covariance both give the errors. Keep one.")
    if sds:
        return _variances(_split(sds, frame), frame, names)
    return read_rows(matrix, None, (), common.dialect) if matrix else None


def _split(words: Sequence[str], frame: Any) -> list[str]:
    """Commas separate names too, unless a column has one in its name."""
    parts = ([word] if word in frame else word.split(",") for word in words)
    return [name.strip() for names in parts for name in names if name.strip()]


def _variances(given: Sequence[str], frame: Any, names: Sequence[str]) -> Any:
    import numpy as np

    from torchgb.core.tables.columns import read_columns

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
