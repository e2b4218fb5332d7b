"""Tabulate the covariates' effects."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from torchgb.core.errors import InputError
from torchgb.core.fit import Name
from torchgb.methods.deconvolution.data.survey import ANY, summarise
from torchgb.methods.deconvolution.stored import Stored


def table(stored: Stored, columns: list[Name], level: float) -> pd.DataFrame:
    """See `DeconvolutionFit.covariate_effects`. The working scale has the slope 1 at the median."""
    if (coding := stored.coding) is None:
        raise InputError("The fit has no covariates. Fit again with covariates= (--covariates).")
    owners, terms = zip(*coding.columns(), strict=True)
    units, reach = np.array([coding.units[name] for name in owners]), ndtri((1 + level) / 2)
    means, sds = (stored.tensors[name].numpy() / units for name in ("shift", "shift_sd"))
    parts, survey = {}, stored.survey
    for at, mean, sd in zip(stored.varying, means, sds, strict=True):
        own = {"mean": mean, "sd": sd, "lower": mean - reach * sd, "upper": mean + reach * sd}
        shifts = pd.DataFrame(own, list(terms))
        parts[columns[at], "value"] = survey.with_student(shifts, level, ANY) if survey else shifts
        if at in stored.episodic:
            slopes = stored.tensors["occurrence"][
                :, :, stored.episodic.index(at), 1 : 1 + len(units)
            ]
            odds = summarise(survey, slopes, [at], ANY, level).loc[:, :"upper"].div(units, axis=0)
            parts[columns[at], "log odds"] = odds.set_axis(list(terms))
    return pd.concat(parts, names=["column", "shifts", "covariate"])
