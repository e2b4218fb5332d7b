"""Forward plus backward time and memory of the operators, beside eager torch and torch.compile.

The baselines are the quickest plain-torch forms that we know. The mixture has two: torch's
MixtureSameFamily, and a hand-written form. torch.compile is credited with the better of them.
Times are medians of interleaved runs, after compilation. Memory is the peak above the inputs.
On a GPU a run is ten calls, and "copy" is the share of a plain copy's bandwidth, counting each
pass's inputs and outputs once.
"""

import argparse
import ctypes
import math
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import torch
import torch.distributions as td
from torch import Tensor

from torchgb import kernels

Function = Callable[..., Tensor]


def kl(a: Tensor, q: Tensor, matrix: Tensor | None = None) -> Tensor:
    q = q if matrix is None else q @ matrix
    return (a * (a.clamp(min=1e-30).log() - q.log())).sum(-1)


def binned(logits: Tensor, allowed: Tensor) -> Tensor:
    return logits.logsumexp(-1) - logits.masked_fill(~allowed, -math.inf).logsumexp(-1)


def binned_by_softmax(logits: Tensor, allowed: Tensor) -> Tensor:
    """Quicker, though it underflows for a confident mistake."""
    return -(logits.softmax(-1) * allowed).sum(-1).log()


def same_family(x: Tensor, logits: Tensor, loc: Tensor, factor: Tensor) -> Tensor:
    parts = td.MultivariateNormal(loc, scale_tril=factor, validate_args=False)
    choice = td.Categorical(logits=logits, validate_args=False)
    return td.MixtureSameFamily(choice, parts, validate_args=False).log_prob(x)


def by_hand(x: Tensor, logits: Tensor, loc: Tensor, factor: Tensor) -> Tensor:
    whitening = torch.linalg.inv(factor.tril())
    whitened = (x @ whitening.flatten(0, 1).T).unflatten(-1, loc.shape) - (
        whitening @ loc[..., None]
    )[..., 0]
    volume = factor.diagonal(dim1=1, dim2=2).log().sum(-1) + x.shape[1] / 2 * math.log(2 * math.pi)
    return (logits.log_softmax(-1) - volume - whitened.square().sum(-1) / 2).logsumexp(-1)


def problems(
    rows: int, classes: int, dimensions: int = 4
) -> dict[str, tuple[Function, list[Function], list[Tensor]]]:
    def shares(*shape: int) -> Tensor:
        return torch.randn(shape).softmax(-1)

    a = shares(rows, classes) * (torch.rand(rows, classes) > 0.2)
    q, matrix = shares(rows, classes).requires_grad_(), shares(classes, classes).requires_grad_()
    logits = torch.randn(rows, classes, requires_grad=True)
    allowed = (torch.rand(rows, classes) < 0.3).index_fill(1, torch.tensor(0), True)
    factor = torch.eye(dimensions) + 0.4 / dimensions**0.5 * torch.randn(
        10, dimensions, dimensions
    ).tril(-1)
    mixture = [t.requires_grad_() for t in (torch.randn(10), torch.randn(10, dimensions), factor)]
    return {
        "KL(a || q)": (kernels.compositional_kl, [kl], [a, q]),
        "KL(a || M'b)": (kernels.compositional_kl, [kl], [a, q.detach(), matrix]),
        "binned": (kernels.binned_cross_entropy, [binned, binned_by_softmax], [logits, allowed]),
        "mixture": (
            kernels.mixture_log_prob,
            [same_family, by_hand],
            [torch.randn(rows, dimensions), *mixture],
        ),
    }


def milliseconds(call: Callable[[], object], on_gpu: bool) -> float:
    wait, calls = (torch.cuda.synchronize, 10) if on_gpu else (lambda: None, 1)
    wait()
    begun = time.perf_counter()
    for _ in range(calls):
        call()
    wait()
    return 1000 * (time.perf_counter() - begun) / calls


def run(function: Function, operands: list[Tensor]) -> float:
    """Return the milliseconds that value and gradient take."""
    wanted, upstream = [t for t in operands if t.requires_grad], torch.ones_like(operands[0][:, 0])
    return milliseconds(
        lambda: torch.autograd.grad(function(*operands), wanted, upstream), operands[0].is_cuda
    )


def least_milliseconds(operands: list[Tensor]) -> float:
    """Return how long a copy takes to move as many bytes as value and gradient must."""
    source, target = torch.rand(2, 2**28, device=operands[0].device)
    copying = min(milliseconds(lambda: target.copy_(source), True) for _ in range(3))
    moved = sum(t.nbytes * (2 + t.requires_grad) for t in operands) + 2 * operands[0][:, 0].nbytes
    return copying * moved / (2 * source.nbytes)


def peak_mib(function: Function, operands: list[Tensor]) -> float:
    if operands[0].is_cuda:
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        run(function, operands)
        return (torch.cuda.max_memory_allocated() - before) / 2**20

    def resident(key: str) -> float:
        return int(re.findall(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    ctypes.CDLL(None).malloc_trim(0)  # Or freed blocks are used again, and not counted.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = resident("VmRSS")
    run(function, operands)
    return resident("VmHWM") - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--classes", type=int, default=10)
    parser.add_argument("--dimensions", type=int, default=4, help="of the mixture")
    parser.add_argument("--only", default="", help="a part of the operators' names")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--no-compile", action="store_true", help="leave torch.compile out")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    torch.manual_seed(0)
    with torch.device(options.device):
        cases = problems(options.rows, options.classes, options.dimensions)

    for name, (ours, baselines, operands) in cases.items():
        if options.only not in name:
            continue
        functions = {"torchgb": ours} | {f"eager {f.__name__}": f for f in baselines}
        for f in [] if options.no_compile else baselines:
            functions[f"compiled {f.__name__}"] = torch.compile(f, dynamic=False)
        for function in functions.values():
            torch.testing.assert_close(function(*operands), ours(*operands), rtol=1e-3, atol=1e-3)
            run(function, operands)
        times = [[run(f, operands) for f in functions.values()] for _ in range(options.repeats)]
        table = pd.DataFrame(
            {"ms": map(statistics.median, zip(*times, strict=True))}, list(functions)
        )
        table["ratio"] = table["ms"] / table["ms"].iloc[0]
        table["MiB"] = [peak_mib(function, operands) for function in functions.values()]
        if operands[0].is_cuda:
            table["copy"] = least_milliseconds(operands) / table["ms"]
        table = table.round({"ms": 3, "ratio": 2, "MiB": 1, "copy": 2})
        print(f"{name}, on the {kernels.last_path()} path\n{table}\n", flush=True)


if __name__ == "__main__":
    main()
