"""The cost of gradients through a fit, and of influence, on one thread.

"repeat" is a Laplace fit of logistic regression inside a training loop, with its gradient, beside
Newton steps through the same Pyro model that autograd follows. All find the mode to float32's
precision, and give 4,000 draws.
"""

import argparse
import functools
import resource
import statistics
import time
from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor
from torch.autograd.functional import hessian, jacobian

import torchgb


def logistic(x: Tensor, y: Tensor) -> None:
    beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([x.shape[1]]).to_event(1))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)


def table(rows: int, columns: int = 20) -> tuple[Tensor, Tensor]:
    x = torch.randn(rows, columns)
    return x, torch.bernoulli((x @ torch.linspace(-0.5, 0.5, columns)).sigmoid())


def seconds(function: Callable[[], Any]) -> tuple[float, Any]:
    begun = time.perf_counter()
    found = function()
    return time.perf_counter() - begun, found


def unrolled(x: Tensor, y: Tensor, last: Any, warm: bool, batched: bool) -> tuple[Tensor, Tensor]:
    def energy(beta: Tensor) -> Tensor:
        trace = poutine.trace(poutine.condition(logistic, {"beta": beta})).get_trace(x, y)
        return -trace.log_prob_sum()

    def derivatives(beta: Tensor) -> tuple[Tensor, Tensor]:
        if batched:
            return torch.func.jacrev(lambda b: (torch.func.grad(energy)(b),) * 2, has_aux=True)(
                beta
            )
        return hessian(energy, beta, create_graph=True), jacobian(energy, beta, create_graph=True)

    size, mode = torch.inf, last if warm and last is not None else torch.zeros(x.shape[1])
    with pyro.validation_enabled(False):
        while size > 1e-3:  # In sds. Float32 gets little nearer.
            precision, slope = derivatives(mode)
            step = torch.linalg.solve(precision, slope)
            mode, size = mode - step, float((step @ slope).detach().sqrt())
    factor = torch.linalg.inv(torch.linalg.cholesky(precision))
    return mode + torch.randn(4000, len(mode)) @ factor, mode.detach()


def ours(x: Tensor, y: Tensor, last: Any) -> tuple[Tensor, Any]:
    fit = torchgb.infer.fit(logistic, x, y, method="laplace", differentiable=True, init=last)
    return fit.get_samples()["beta"], fit


def repeat() -> None:
    tools: dict[str, Any] = {"torchgb": ours}
    tools["torch.func, from the last mode"] = functools.partial(unrolled, warm=True, batched=True)
    tools["torch.func, from zero"] = functools.partial(unrolled, warm=False, batched=True)
    tools["autograd.functional, from zero"] = functools.partial(unrolled, warm=False, batched=False)
    (x, y), medians = table(1000), {}
    for name, tool in tools.items():
        times, last = [], None
        for _ in range(60):
            features, begun = (x + 0.05 * torch.randn_like(x)).requires_grad_(), time.perf_counter()
            draws, last = tool(features, y, last)
            draws.square().mean().backward()
            times.append(time.perf_counter() - begun)
        medians[name] = 1000 * statistics.median(times[10:])
        print(f"{name:32} {medians[name]:6.1f} ms, {medians[name] / medians['torchgb']:.1f} times")


def backward() -> None:
    for rows in (1000, 20_000):
        x, y = table(rows)
        for method in ("nuts", "laplace", "svi"):
            for _ in range(2):  # The second has nothing to compile.
                options: Any = {"method": method, "seed": 0}
                plain, _ = seconds(lambda: torchgb.infer.fit(logistic, x, y, **options))  # noqa: B023
                own = x.clone().requires_grad_()
                fit = torchgb.infer.fit(logistic, own, y, differentiable=True, **options)
                back, _ = seconds(fit.draws["beta"].square().mean().backward)
            print(f"{rows:6} rows, {method:8} fit {plain:.3f} s, backward {back / plain:.2f} of it")


def influence() -> None:
    x, y = table(100_000)
    for method in ("laplace", "nuts"):
        torchgb.infer.fit(logistic, x, y, method="laplace", seed=0)
        fitting, fit = seconds(lambda: torchgb.infer.fit(logistic, x, y, method=method, seed=0))  # noqa: B023
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        cost, _ = seconds(lambda: torchgb.infer.influence(logistic, fit, x, y))  # noqa: B023
        grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
        print(
            f"{method:8} fit {fitting:.2f} s, influence {cost / fitting:.2f} of it, {grown:.0f} MiB"
        )


def main() -> None:
    parts = {own.__name__: own for own in (influence, repeat, backward)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    torch.set_num_threads(1)
    for name in parser.parse_args().parts:
        torch.manual_seed(0)
        parts[name]()


if __name__ == "__main__":
    main()
