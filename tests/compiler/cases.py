"""Functions of two tensors of one shape, which between them use every rule."""

import torch
import torch.nn.functional as F
from torch import linalg, special

UNARY = [
    "neg",
    "abs",
    "sqrt",
    "rsqrt",
    "reciprocal",
    "exp",
    "exp2",
    "expm1",
    "log",
    "log2",
    "log10",
    "log1p",
    "floor",
    "ceil",
    "trunc",
    "round",
    "sign",
    "sgn",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "asinh",
    "acosh",
    "atanh",
    "tanh",
    "erf",
    "erfc",
    "erfinv",
    "i0",
    "lgamma",
    "digamma",
    "sigmoid",
    "relu",
    "isnan",
    "isinf",
    "logical_not",
    "square",
]
SPECIAL = ["erfcx", "ndtri", "log_ndtr", "i0e", "i1", "i1e"]
BINARY = [
    "add",
    "sub",
    "rsub",
    "mul",
    "div",
    "pow",
    "atan2",
    "maximum",
    "minimum",
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
    "logical_and",
    "logical_or",
    "logical_xor",
    "logaddexp",
    "xlogy",
    "remainder",
    "fmod",
    "floor_divide",
]


def unary(function):
    return lambda x, y: function(x)


def some(x, count=5):
    """Indices into the first axis, with repeats and negative ones."""
    return torch.arange(count if len(x) else 0) * 7 % max(len(x), 1) - len(x) // 2


def places(x):
    return (torch.arange(x.numel()).view(x.shape) * 3) % max(x.shape[-1], 1)


def written(x, y):
    out = torch.zeros_like(x)
    for at in range(min(len(x), 4)):
        out[at] = out[at - 1] * 2 + y[at]
    out[..., ::2] += x[..., ::2]
    out.mT[:1].fill_(3).mul_(2)
    return out


def filled(x, y):
    out = x * 1
    out[y > 0] = 2.0
    out[:1].zero_()
    out[-1:][[0]] = y[:1]
    return out


#: Defined for all values.
ELEMENTWISE = {name: unary(getattr(torch, name)) for name in UNARY}
ELEMENTWISE |= {name: unary(getattr(special, name)) for name in SPECIAL}
ELEMENTWISE |= {name: getattr(torch, name) for name in BINARY}
ELEMENTWISE |= {f"power {p}": lambda x, y, p=p: x**p for p in (0, 1, 2, 3, -1, -2, 0.5, 1.7)}
ELEMENTWISE |= {
    "alpha": lambda x, y: torch.add(x, y, alpha=3) + torch.sub(x, 2, alpha=2) + 2.5**x,
    "addc": lambda x, y: torch.addcmul(x, x, y, value=2) + torch.addcdiv(x, y, x),
    "lerp": lambda x, y: torch.lerp(x, y, 0.3) + torch.lerp(x, y, y),
    "truncated": lambda x, y: torch.div(x, y, rounding_mode="trunc"),
    "xlog1py": special.xlog1py,
    "trigamma": lambda x, y: torch.polygamma(1, x.abs() + 0.01),
    "igamma": lambda x, y: (lambda a, b: torch.igamma(a, b) - 2 * torch.igammac(a, b))(
        x.detach().abs().nan_to_num(1, 1) + 0.5, y.abs().nan_to_num(1, 1) + 0.5
    ),
    "clamp": lambda x, y: x.clamp(-1, 2) + x.clamp_min(y) + x.clamp_max(0.5) + x.clamp(max=y),
    "where": lambda x, y: torch.where((x > 0) & ~(y > 1) | (x == y), x, y).masked_fill(y < 0, 1),
    "casts": lambda x, y: x.nan_to_num(0, 9, -9).long() + (y > 0).double() + y.bool() * x.clone(),
    "softplus": lambda x, y: F.softplus(x) + F.softplus(y, 2, 5),
    "logsigmoid": unary(F.logsigmoid),
    "logistic loss": lambda x, y: F.binary_cross_entropy_with_logits(
        x, y.detach().sigmoid(), reduction="none"
    ),
    "decomposed": lambda x, y: F.gelu(x) + F.silu(x) + F.huber_loss(x, y, reduction="none"),
}

#: For matrices and batches of them, of all values.
ALONG_AXES = {
    "sum": lambda x, y: (x.sum(), x.sum(0), x.sum((-1, 0), keepdim=True), x[..., :1].sum(-1)),
    "mean": lambda x, y: (x.mean(), x.mean(-1), x.sum(0).expand_as(x).mean(0)),
    "prod": lambda x, y: (x.clamp(-2, 2).prod(), x.clamp(-2, 2).prod(-1)),
    "extremes": lambda x, y: (x.max(), x.min(), x.amax(0), x.amin((0, -1))),
    "places of extremes": lambda x, y: (*x.max(-1), *x.min(0), x.argmax(), x.argmin(-1)),
    "truths": lambda x, y: ((x > 0).any(), (x > 0).all(-1), x.any(0), (x > 0)._is_all_true()),
    "checks": lambda x, y: x * torch.equal(x, y) + (x > 0)._is_any_true(),
    "spread": lambda x, y: (x.var(), x.std(-1), x.var(0, correction=0)),
    "norms": lambda x, y: tuple(linalg.vector_norm(x, p, -1) for p in (0, 1, 2, 3, torch.inf)),
    "logsumexp": lambda x, y: (x.logsumexp(-1), x.logsumexp((0, 1))),
    "softmax": lambda x, y: (x.softmax(-1), x.log_softmax(0)),
    "scans": lambda x, y: (x.cumsum(0), x.clamp(-2, 2).cumprod(-1), x.logcumsumexp(-1)),
    "sort": lambda x, y: (*x.sort(stable=True), *x.sort(dim=0, descending=True, stable=True)),
    "order statistics": lambda x, y: (x.topk(1)[0], x.median(), x.median(-1)[0]),
    "search": lambda x, y: (
        torch.searchsorted(torch.linspace(-2, 2, 9), x),
        torch.bucketize(x, torch.linspace(-2, 2, 5), right=True),
    ),
    "index": lambda x, y: (x[some(x)], x[:, some(x.transpose(0, 1))], x[places(x) > 0]),
    "index pairs": lambda x, y: (x[some(x), ..., some(x) * 0], x[some(x)[:, None], some(x) * 0]),
    "latent index": lambda x, y: (x[y.argmax(0)], x.gather(-1, y.argsort(stable=True))),
    "gather": lambda x, y: (x.gather(-1, places(x)[:1]), x.take(some(x.flatten()))),
    "select": lambda x, y: (x.index_select(0, some(x).abs()), x[0], x[..., -1], x[1::2]),
    "embedding": lambda x, y: F.embedding(some(x).abs(), x.flatten(1)),
    "scatter": lambda x, y: (
        x.scatter_add(-1, places(x), y),
        x.scatter(-1, places(x)[..., :1], y[..., :1]),
        x.scatter(-1, places(x), 2.0),
    ),
    "index add": lambda x, y: (
        x.index_add(0, some(x, len(x)).abs(), y, alpha=2),
        x.index_copy(0, torch.arange(len(x)).flip(0)[:2], y[:2]),
        x.index_put((some(x),), y[:1], accumulate=True),
        x.put(some(x.flatten(), 1), y.flatten()[:1]),
    ),
    "moves": lambda x, y: (x.flip(0), x.roll(2, -1), x.repeat(2, 1, 3), x.unfold(0, 1, 2)),
    "views": lambda x, y: (x.mT.reshape(-1) + y.flatten(), x.transpose(0, -1).exp().flatten()[::3]),
    "join": lambda x, y: (torch.cat([x, y, x]), torch.stack([x, y], -1), torch.stack([x] * 7, 1)),
    "pad": lambda x, y: (F.pad(x, (1, 2), value=3), F.pad(x, (0, 1, 1, -1))),
    "triangles": lambda x, y: (x.tril(), x.triu(1), x.diagonal(1, -1, -2), x.diag_embed(1)),
    "trace": lambda x, y: x.flatten(1).trace(),
    "replace": lambda x, y: (x.select_scatter(y[0], 0, -1), x.slice_scatter(y[1::2], 0, 1, step=2)),
    "writes": written,
    "masked write": filled,
}


def definite(x):
    return x @ x.mT + torch.eye(x.shape[-2], dtype=x.dtype)


def regular(x):
    """A matrix that needs pivoting."""
    return (definite(x) + definite(x).tril(-1) / 3).flip(-1)


def spectral(x, y):
    values, vectors = linalg.eigh(definite(x) + torch.arange(x.shape[-2]).diag())
    return values, vectors * values.sqrt().unsqueeze(-2) @ vectors.mT


def triangular(x, y):
    lower, solve = linalg.cholesky(definite(x)), linalg.solve_triangular
    unit = solve(lower.mT / 30, y.mT, upper=True, left=False, unitriangular=True)
    return solve(lower, y, upper=False), unit, torch.cholesky_solve(y, lower)


def distances(x, y):
    many = torch.cat([x + k / 7 for k in range(26)], -2)
    return torch.cdist(x, y + 0.37), torch.cdist(x, y + 0.37, 1), torch.cdist(many, y + 30)


#: For finite values.
ALGEBRA = {
    "products": lambda x, y: (x @ y.mT, x.mT @ y, x.flatten(1) @ y.flatten(1).sum(0)),
    "dot": lambda x, y: x.flatten() @ y.flatten() + torch.vdot(x.flatten(), x.flatten()),
    "added products": lambda x, y: (
        F.linear(x.flatten(1), y.flatten(1), y.flatten(1).sum(1)),
        torch.addmv(y.flatten(1).sum(1), x.flatten(1), y.flatten(1).sum(0), beta=2, alpha=3),
        torch.baddbmm(x.sum(), x.flatten(1)[None], y.flatten(1).T[None]),
    ),
    "cholesky": lambda x, y: (*linalg.cholesky_ex(definite(x), upper=True),),
    "triangular": triangular,
    "cholesky inverse": lambda x, y: torch.cholesky_inverse(linalg.cholesky(definite(x))),
    "solve": lambda x, y: (linalg.solve(regular(x), y), linalg.solve(regular(x).mT, y.sum(-1))),
    "inverse": lambda x, y: linalg.inv(regular(x)),
    "determinants": lambda x, y: (linalg.det(regular(x) / 9), *linalg.slogdet(regular(x))),
    "eigh": spectral,
    "qr": lambda x, y: (*linalg.qr(regular(x)),),
    "distances": distances,
}
