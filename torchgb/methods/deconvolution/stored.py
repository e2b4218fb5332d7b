"""Read a model back from the tensors and extras of a result.

Tensors with an axis of variables hold the constant columns too, unless it is said otherwise:

- `weights`, `loc`, `scale_tril`: the usual values' mixtures, in the user's units.
- The same after `scaled_`, with `box_cox`: in their place if a variable is positive. See
  `Population`.
- After `naive_`: those of the subjects' means. A naive fit has none.
- After `error_`, with `spline`: the scaled errors', if they were learned.
- `units`: the centre and spread of the working scale, and `Specification.level` and `.origin`.
- After `true_`, and `occurrence`: a few draws of the sampler's own mixture, where the usual values
  differ from it, and the coefficients of the log odds. Both are of the varying columns only.
- `shift`, `shift_sd`, `shift_unit`, `design_mean` and `DAYS`: the covariates, likewise.
- After `tilt_`: the subjects' covariates, likewise. See `subject_covariates`.
- After `survey_`: the clusters and strata. See `Survey`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchgb.methods.deconvolution.data.covariates import Coding
from torchgb.methods.deconvolution.data.survey import Survey
from torchgb.methods.deconvolution.model.box_cox import BoxCox
from torchgb.methods.deconvolution.model.functionals import Mixtures
from torchgb.methods.deconvolution.model.problem import CONSTANT, FORMS, Specification
from torchgb.methods.deconvolution.usual_values.averaging import Averaging
from torchgb.methods.deconvolution.usual_values.population import Population

DAYS = ("day_shares", "day_offsets", "day_covariates")  # `Averaging.days`
_FEW = 16


def a_few(draws: Tensor) -> Tensor:
    """Map (chains, draws, ...) to a few evenly spaced draws."""
    return draws.flatten(0, 1)[:: -(-draws.shape[:2].numel() // _FEW)]


class Stored:
    """The parts of a fit. Earlier releases kept only those that their model had."""

    def __init__(
        self, tensors: Mapping[str, Tensor], extras: Mapping[str, Any], errors: str
    ) -> None:
        self.tensors, self.extras, self.errors = tensors, extras, errors

    @property
    def varying(self) -> list[int]:
        """The places of the columns that are not constant."""
        return self.tensors["denoised_sd"].any(0).nonzero()[:, 0].tolist()

    @property
    def episodic(self) -> list[int]:
        """And of those that are a chance times an amount."""
        return self.extras.get("episodic", [])

    @property
    def box_cox(self) -> BoxCox:
        """The working scales."""
        if "box_cox" in self.tensors:
            return BoxCox(*self.tensors["box_cox"])
        return BoxCox.identity(self.tensors["denoised"].shape[1])

    @property
    def coding(self) -> Coding | None:
        """That of the covariates, if there are any."""
        if "covariates" not in self.extras:
            return None
        return Coding(dict(self.extras["covariates"]), self.extras["levels"])

    @property
    def subject_coding(self) -> Coding | None:
        """That of the subjects' covariates, if there are any."""
        if "subject_covariates" not in self.extras:
            return None
        return Coding(dict(self.extras["subject_covariates"]), self.extras["subject_levels"])

    @property
    def survey(self) -> Survey | None:
        """What the clusters and strata do to the intervals, if there are any."""
        if "survey_freedom" not in self.tensors:
            return None
        return Survey(*(self.tensors["survey_" + name] for name in Survey._fields))

    def mixtures(self, prefix: str) -> Mixtures:
        """Return the mixtures that are stored under a prefix."""
        return Mixtures(*(self.tensors[prefix + name] for name in Mixtures._fields))

    def usual(self) -> Mixtures | Population:
        """Return the distribution of the usual values."""
        if "box_cox" not in self.tensors:
            return self.mixtures("")
        return Population(self.mixtures("scaled_"), self.box_cox, self.episodic)

    def naive(self) -> Mixtures | Population:
        """Return that of the subjects' means."""
        return self.mixtures("naive_") if "naive_loc" in self.tensors else self.usual()

    def averaging(self, at: Sequence[int], days: bool) -> Averaging:
        """Return the map to usual values for these columns. `days` needs the varying ones."""
        if "units" in self.tensors:
            units = self.tensors["units"]
        else:
            mean, covariance = self.mixtures("").pooled().moments()
            ones = torch.ones_like(mean)
            units = torch.stack([mean, covariance.diagonal().sqrt(), ones, ones])
        centre, spread, level, origin = units[:, list(at)]
        form = self.extras.get("form", FORMS.get(self.errors, CONSTANT))
        fixed = Specification(0, form, level, origin, None, None, None)
        kinds: Any = (
            tuple(self.tensors[n] for n in DAYS) if days and DAYS[0] in self.tensors else None
        )
        episodic = [list(at).index(place) for place in self.episodic] if days else []
        return Averaging(self.box_cox.select(at), centre, spread, fixed, episodic, kinds)
