"""The loss for predictions that are shares of a whole."""

import torch
from torch import Tensor, nn


class CompositionalKL(nn.Module):
    """KL(a || q), or KL(a || M'b), for each row. Exact zeros in `a` are allowed."""

    def forward(self, observed: Tensor, expected: Tensor, matrix: Tensor | None = None) -> Tensor:
        """Map a (..., n, C) and q (..., n, C) to losses (..., n).

        With `matrix` M (..., B, C), `expected` is b (..., n, B) and q is `b @ M`.
        """
        if matrix is not None:
            expected = expected @ matrix
        present = observed != 0
        ratio = torch.where(present, observed, 1).log() - torch.where(present, expected, 1).log()
        return (observed * ratio).sum(-1)
