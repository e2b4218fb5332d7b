"""The losses that run on fused operators."""

from torch import Tensor, nn

from torchgb.core import checks
from torchgb.kernels import binned_cross_entropy, compositional_kl, mixture_log_prob
from torchgb.kernels.paths import PATHS


class _Fused(nn.Module):
    def __init__(self, *, path: str = "auto") -> None:
        """`path` forces the operator's implementation: "reference", "cpu" or "triton"."""
        super().__init__()
        self.path = checks.one_of("path", path, PATHS)

    def extra_repr(self) -> str:
        return f"path={self.path!r}"


class CompositionalKL(_Fused):
    """KL(a || q), or KL(a || M'b), for each row. Exact zeros in `a` are allowed."""

    def forward(self, observed: Tensor, expected: Tensor, matrix: Tensor | None = None) -> Tensor:
        """Map a (..., n, C) and q (..., n, C) to losses (..., n).

        With `matrix` M (..., B, C), `expected` is b (..., n, B) and q is `b @ M`.
        """
        return compositional_kl(observed, expected, matrix, path=self.path)


class BinnedCrossEntropy(_Fused):
    """Cross-entropy when a label only says which set of classes the truth lies in."""

    def forward(self, logits: Tensor, allowed: Tensor) -> Tensor:
        """Map logits (..., n, classes) and a mask (n, classes) to losses (..., n)."""
        return binned_cross_entropy(logits, allowed, path=self.path)


class MixtureNLL(_Fused):
    """The negative log density of each point under a mixture of K Gaussians."""

    def forward(self, x: Tensor, logits: Tensor, loc: Tensor, scale_tril: Tensor) -> Tensor:
        """Map points (..., n, D) to losses (..., n).

        The mixture has logits (..., K), means (..., K, D) and Cholesky factors (..., K, D, D).
        """
        return -mixture_log_prob(x, logits, loc, scale_tril, path=self.path)
