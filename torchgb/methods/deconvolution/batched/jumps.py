"""Let a subject's true values jump between modes. See `compiled.jumps`."""

import torch
from torch import Tensor

from torchgb.kernels import mixture_log_prob
from torchgb.methods.deconvolution.batched.matrices import accepts
from torchgb.methods.deconvolution.batched.mixtures import pick
from torchgb.methods.deconvolution.batched.subjects import ReplicateRows
from torchgb.methods.deconvolution.problem import SAME_COMPONENT, Parameters, Specification
from torchgb.methods.deconvolution.scales import scale


def jump_subjects(
    data: ReplicateRows,
    x: Tensor,
    errors: Tensor,
    theta: Parameters,
    fixed: Specification,
    path: str,
) -> tuple[Tensor, Tensor]:
    """Return the next true values and scaled errors."""
    spline, weights, loc = theta.spline.unsqueeze(1), theta.error.weights, theta.error.loc
    odds = weights.unsqueeze(-1) * weights.unsqueeze(-2)
    odds.diagonal(dim1=-2, dim2=-1).mul_(SAME_COMPONENT)
    running = odds.flatten(1).cumsum(-1)
    pair = torch.searchsorted(running, x.new_empty(x.shape[:2]).uniform_() * running[:, -1:])
    shifts = (loc.unsqueeze(1) - loc.unsqueeze(2)).flatten(1, 2)

    mean = data.total((data.measured * data.seen).expand_as(errors)) / data.times_seen.clamp(min=1)
    (size, slope), offset = scale(mean, spline, fixed), x - mean
    error = pick(shifts, pair) * size - offset / (1 + slope * offset)
    mirror, moves = torch.rand_like(x[..., :1]) < 0.5, data.times_seen > 0
    moved = torch.where(mirror, -offset, -error / (1 + slope * error))
    stretch = ((1 + slope * moved) / (1 + slope * offset)).abs().log()
    proposal = torch.where(moves, mean + moved, x)

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        size = scale(x, spline, fixed)[0]
        at, by = (part.index_select(1, data.subject) for part in (x, size))
        scaled = torch.where(data.seen, (data.measured - at) / by, errors)
        own, rows = (
            mixture_log_prob(points, mixture.weights.log(), *mixture[1:3], path=path)
            for points, mixture in ((x, theta.truth), (scaled, theta.error))
        )
        return own + data.total(rows) - (data.times_seen * size.abs().log()).sum(-1), scaled

    (here, _), (there, proposed) = evaluate(x), evaluate(proposal)
    taken = accepts(there - here + 2 * torch.where(moves & ~mirror, stretch, 0).sum(-1))[..., None]
    errors = torch.where(taken.index_select(1, data.subject), proposed, errors)
    return torch.where(taken, proposal, x), errors
