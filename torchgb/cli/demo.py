"""`torchgb demo`."""

from typing import Any

import click

from torchgb.cli.options import Common, common_options


@click.command()
@common_options(reading=False)
def demo(common: Common) -> None:
    """Correct a digit classifier's class shares after its images have shifted."""
    import pandas as pd

    import torchgb
    from torchgb.cli.report import run_and_report, summary_table
    from torchgb.methods.quantification.digits import shifted_digits

    data, truth = shifted_digits(common.seed)

    def compute(**settings: Any) -> torchgb.Fit:
        fit = torchgb.quantify(*data, **settings)
        raw, corrected = (abs(shares - truth).sum() for shares in (fit.raw, fit.summary()["mean"]))
        fit.notes += [
            "A classifier trained on clean 8 x 8 digits was shown smeared, noisy ones: "
            f"{len(data.unlabeled)} unlabelled, in uneven shares, "
            f"and {len(data.labeled)} labelled.",
            f"The total absolute error is {raw:.3f} raw and {corrected:.3f} corrected.",
        ]
        return fit

    def tabulate(fit: torchgb.Fit) -> pd.DataFrame:
        table = summary_table(fit).rename(columns={"mean": "corrected"}).rename_axis("digit")
        table.insert(2, "true", truth)
        return table

    run_and_report(common, "quantification", compute, tabulate)
