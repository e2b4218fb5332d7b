"""What a fit has learned about the errors, at given true values."""

from collections.abc import Sequence

from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.methods.deconvolution.model.functionals import Mixtures
from torchgb.methods.deconvolution.model.problem import FORMS, REPORTED
from torchgb.methods.deconvolution.stored import Stored
from torchgb.methods.deconvolution.usual_values.population import Population


def check_learned(stored: Stored) -> None:
    """Refuse a fit that has no model of the errors."""
    if stored.errors not in FORMS:
        raise InputError(
            f"A fit with errors={stored.errors!r} learns nothing about the errors. Fit again "
            f"with one of {listing(FORMS)}."
        )


class LearnedErrors:
    """The errors' model, and its draws."""

    def __init__(self, stored: Stored, columns: Sequence[Name]) -> None:
        check_learned(stored)
        self._stored, self._columns = stored, columns
        self._draws = {name: stored.tensors[name] for name in REPORTED[3:]}
        self._averaging = stored.averaging(range(len(columns)), days=False)

    def amounts(self) -> Tensor:
        """Return the denoised values, with a draw of the amounts for the episodic variables."""
        values, at = self._stored.tensors["denoised"].clone(), self._stored.episodic
        values[:, at] = self._stored.tensors["last"][:, at]
        return values

    def variances(self, points: Tensor) -> Tensor:
        """Map mean measurements (n, p) to the draws (..., p, n) of the errors' variances."""
        return self._averaging.measurement_moments(self._draws, self._working(points))[1].mT

    def law(self, point: Tensor) -> Mixtures | Population:
        """Return the draws of the errors' distribution at one mean measurement (1, p)."""
        working, errors = self._working(point), self._stored.mixtures("error_")
        size = self._averaging.error_scale(self._draws, working).squeeze(-2)
        if not (box_cox := self._averaging.box_cox).curved.any():
            return errors.affine(0, size)
        return Population(errors.affine(working, size), box_cox.of_errors(), origin=point[0])

    def _working(self, points: Tensor) -> Tensor:
        """Map mean measurements (n, p) to each draw's true values on the working scale."""
        if (outside := ((points <= 0) & self._averaging.box_cox.curved).any(0)).any():
            names = [name for name, own in zip(self._columns, outside, strict=True) if own]
            raise InputError(f"{listing(names)} have true values above zero only. Ask about those.")
        return self._averaging.working_values(self._draws, points)
