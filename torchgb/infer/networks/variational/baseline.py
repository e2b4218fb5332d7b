"""How well the weights that a fit started from predict, and whether the fit has lost that."""

import math

import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.fit import Fit
from torchgb.core.random import seeded
from torchgb.infer.networks import predict
from torchgb.infer.networks.batches import Batches
from torchgb.infer.networks.forward import Network

_ROWS, _DRAWS = 2000, 32
_FAR = 0.1  # Of what the weights gain over a constant prediction.


class Baseline:
    """The network's losses on some of the rows.

    Attributes:
        trained: Whether they are clearly below those of a constant prediction.
    """

    @torch.no_grad()
    def __init__(self, network: Network, batches: Batches) -> None:
        self._network, self._batches = network, list(batches.thinned(_ROWS))
        runs = [network.outputs(batch) for batch in self._batches]
        if not runs:
            raise InputError("The data hold no rows. Check them.")
        alike = len({str(form.shapes) for _, form in runs}) == 1
        usual = torch.cat([own if alike else own.reshape(-1, 1) for own, _ in runs]).mean(0)
        self._forms = [form for _, form in runs]
        self._losses = self._at([outputs for outputs, _ in runs])
        constant = self._at([usual.expand_as(outputs) for outputs, _ in runs])
        self._loss = float(self._losses.mean())
        self._leeway = _FAR * (float(constant.mean()) - self._loss)
        self.trained = self._leeway > 0.1 * _FAR * abs(self._loss)

    @torch.no_grad()
    def judge(self, fit: Fit) -> None:
        """Warn if the loss of the fit's mean prediction is far higher."""
        with seeded(0, self._network.device):
            shifts = predict.shifts_from(fit, self._network, _DRAWS)
        spreads = predict.through(self._network, self._batches, shifts)
        losses = self._at([spread.outputs + spread.deviations.mean(0) for spread in spreads])
        lost = (losses - self._losses).nan_to_num(math.inf, math.inf)
        noise = (3 * lost.std(correction=0) / math.sqrt(len(lost))).nan_to_num(0.0, 0.0)
        if lost.mean() > max(self._leeway, float(noise)):
            fit._warn(
                f"The fit predicts far worse than the weights it started from: its mean loss is "
                f"{losses.mean():.3g}, and theirs {self._loss:.3g}. With many weights for each row "
                "the ELBO favours the prior. Raise eta, or use method='laplace' with validation=.",
                unconverged=True,
            )

    def _at(self, outputs: list[Tensor]) -> Tensor:
        each = zip(outputs, self._forms, self._batches, strict=True)
        return torch.cat(
            [self._network.losses(own, form, batch.target) for own, form, batch in each]
        )
