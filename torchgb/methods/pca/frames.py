"""Orthonormal frames (..., r, J), written in the basis of the sample's own eigenvectors.

The estimate is then the first J columns of the identity.
"""

import torch
from torch import Tensor

ALIGNMENTS = ("procrustes", "sign")
LEVEL = 0.95


def aligned(frames: Tensor, align: str) -> Tensor:
    """Bring frames as near to the estimate as a rotation within their span can, or their signs."""
    overlap = frames[..., : frames.shape[-1], :]
    if align == "sign":
        return frames * torch.where(overlap.diagonal(0, -2, -1) < 0, -1, 1).unsqueeze(-2)
    left, _, right = torch.linalg.svd(overlap)
    return frames @ (left @ right).mT


def angles(frames: Tensor) -> Tensor:
    """Return each column's geodesic distance (..., J) from the estimate's."""
    estimate = torch.eye(*frames.shape[-2:], dtype=frames.dtype, device=frames.device)
    return 2 * ((frames - estimate).norm(dim=-2) / 2).clamp(max=1).asin()


def radii(frames: Tensor) -> Tensor:
    """Return the radii (J,) of the balls around the estimate that hold 95% of the frames."""
    return angles(frames).quantile(LEVEL, 0)
