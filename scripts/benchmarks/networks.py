"""Laplace fits against laplace-torch, the memory of a large one, and IVON's step against Adam's.

Both sides hold eta and the prior at 1. Ours makes 400 joint draws for each row, and theirs uses its
default, the probit approximation, which draws nothing, and the quicker of two backends.
docs/development.md says how to install it.
"""

import argparse
import copy
import functools
import itertools
import multiprocessing
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Normal
from torch.utils.data import DataLoader, TensorDataset

import torchgb

LOSS = nn.CrossEntropyLoss(reduction="none")
STRUCTURES = {"full": "full", "kronecker": "kron", "diagonal": "diag"}


def mlp(*widths: int) -> nn.Module:
    layers = [part for a, b in itertools.pairwise(widths) for part in (nn.Linear(a, b), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def convolutional() -> nn.Module:
    layers = [nn.Conv2d(1, 8, 5, 2), nn.ReLU(), nn.Conv2d(8, 16, 3, 2), nn.ReLU(), nn.Flatten()]
    return nn.Sequential(*layers, mlp(400, 32, 10))


def least_times(*tasks: Callable[[], Any], repeats: int) -> list[float]:
    """Time the tasks in turns, after one run that loads what they need."""
    times = []
    for task in tasks * (repeats + 1):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return [min(times[len(tasks) + at :: len(tasks)]) for at in range(len(tasks))]


def compare(net: nn.Module, x: Tensor, subset: str, structure: str) -> str:
    from laplace import Laplace
    from laplace.curvature import AsdlGGN, CurvlinopsGGN

    loader, new = DataLoader(TensorDataset(x, net(x).argmax(1)), 128), x[:1000]
    chosen, held = None if subset == "all" else subset, {}
    posterior = torchgb.GibbsPosterior.from_module(net, LOSS, Normal(0.0, 1.0), parameters=chosen)

    def ours() -> None:
        held["ours"] = posterior.fit(loader, curvature=structure, eta=1, prior_scale=1)

    def theirs(backend: Any) -> None:
        options = subset, STRUCTURES[structure]
        held[backend] = Laplace(copy.deepcopy(net), "classification", *options, backend=backend)
        held[backend].fit(loader)

    # Its default backend is some 50 times slower on all of a convolutional network's weights.
    backends = [AsdlGGN] + [CurvlinopsGGN] * (subset != "all" or x.ndim == 2)
    fits = least_times(ours, *(functools.partial(theirs, own) for own in backends), repeats=2)
    rows = 16 if subset == "all" else 128  # Its Jacobians of all weights cost the rows' square.
    predictions = least_times(
        lambda: posterior.predict(held["ours"], new),
        *(lambda own=own: [held[own](part) for part in new.split(rows)] for own in backends),
        repeats=2,
    )
    best = min(range(1, len(fits)), key=lambda at: fits[at] + predictions[at])
    ratio = (fits[0] + predictions[0]) / (fits[best] + predictions[best])
    return (
        f"fit {fits[0]:.3f} s against {fits[best]:.3f}, predict {predictions[0]:.3f} against "
        f"{predictions[best]:.3f}, both {ratio:.2f}x"
    )


def against_laplace_torch() -> None:
    nets = {"MLP": (mlp(64, 128, 32, 10), (64,)), "CNN": (convolutional(), (1, 28, 28))}
    nets["small MLP"] = mlp(64, 16, 10), (64,)
    cases = [
        *itertools.product(["MLP", "CNN"], ["last_layer"], STRUCTURES),
        ("small MLP", "all", "full"),
    ]
    for name, subset, structure in cases + list(
        itertools.product(["MLP", "CNN"], ["all"], ["kronecker", "diagonal"])
    ):
        net, shape = nets[name]
        found = compare(net, torch.randn(3000, *shape), subset, structure)
        print(f"{name}, {subset}, {structure}: {found}", flush=True)


def agreement() -> None:
    """Print the largest relative gap in the outputs' variances, in float64.

    laplace-torch factors a bias apart from its weights, so the Kronecker case has no biases.
    """
    from laplace import Laplace

    from torchgb.infer.networks.derivatives.jacobians import Jacobians

    for structure, name in STRUCTURES.items():
        bias = structure != "kronecker"
        layers = [nn.Conv2d(1, 3, 3, bias=bias), nn.Tanh(), nn.Flatten(), nn.Linear(48, 4, bias)]
        net, x = nn.Sequential(*layers).double(), torch.randn(200, 1, 6, 6).double()
        loader = DataLoader(TensorDataset(x, torch.randint(4, (200,))), 50)
        posterior = torchgb.GibbsPosterior.from_module(net, LOSS, Normal(0.0, 1.0))
        gaussian = posterior.fit(loader, curvature=structure, eta=1, prior_scale=1)._gaussian
        jacobians = Jacobians(posterior.loss.network(), gaussian.parts)
        tape = jacobians.forward(posterior.loss.batches([x], labelled=False).first)
        pieces = gaussian.rotated(jacobians.pieces(tape, torch.eye(4).double().expand(200, 4, 4)))
        pairs = zip(pieces, gaussian.blocks, strict=True)
        found = sum(piece.squarable().covariance(block.sd(1, 1) ** 2) for piece, block in pairs)
        fit = Laplace(net, "classification", "all", name)
        fit.fit(loader)
        expected = fit._glm_predictive_distribution(x)[1]
        gap = (found - expected).abs().max() / expected.max()
        print(f"{structure}: covariances differ by {gap:.0e}")


def resident(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def memory(widths: tuple[int, ...], threads: int) -> None:
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore", torchgb.FitWarning)
    for own in ((4, 600, 10), widths):  # The first loads the libraries.
        net, x = mlp(*own), torch.randn(2500, own[0])
        y = torch.randint(10, (2500,))
        train, held = (
            DataLoader(TensorDataset(x[s], y[s]), 128) for s in (slice(2000), slice(2000, None))
        )
        posterior = torchgb.GibbsPosterior.from_module(net, LOSS, Normal(0.0, 1.0))
        Path("/proc/self/clear_refs").write_text("5")
        before, start = resident("VmRSS"), time.perf_counter()
        fit = posterior.fit(train, validation=held)
    size, seconds = 4 * fit.info["weights"], time.perf_counter() - start
    print(
        f"{widths}, {size / 4e6:.1f} million weights: {(resident('VmHWM') - before) / size:.1f} "
        f"times their memory, {seconds:.0f} s. {' '.join(fit.notes)}"
    )


def steps() -> None:
    nets = {"MLP": (mlp(64, 128, 32, 10), (64,)), "CNN": (convolutional(), (1, 28, 28))}
    nets["large MLP"] = mlp(784, 2048, 2048, 2048, 10), (784,)
    for name, (net, shape) in nets.items():
        x, y, other = torch.randn(128, *shape), torch.randint(10, (128,)), copy.deepcopy(net)
        ivon, adam = (
            torchgb.infer.IVON(net.parameters(), rows=50_000),
            torch.optim.Adam(other.parameters()),
        )

        def run(
            optimiser: Any, module: nn.Module, whole: bool, x: Tensor = x, y: Tensor = y
        ) -> None:
            def closure() -> None:
                if whole:
                    optimiser.zero_grad()
                    LOSS(module(x), y).mean().backward()

            for _ in range(64):  # IVON draws its noise once in so many steps.
                optimiser.step(closure)

        for whole in (True, False):
            tasks = [functools.partial(run, *pair, whole) for pair in ((ivon, net), (adam, other))]
            first, second = least_times(*tasks, repeats=1 if "large" in name else 7)
            what = "with the gradient" if whole else "alone"
            print(f"{name}, a step {what}: {first / 0.064:.2f} ms, {first / second:.2f}x Adam's")


def main() -> None:
    parts = ["agreement", "time", "memory", "steps"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    torch.manual_seed(0)
    warnings.simplefilter("ignore", UserWarning)
    for part, task in {
        "agreement": agreement,
        "time": against_laplace_torch,
        "steps": steps,
    }.items():
        if part in options.parts:
            task()
    large = [(784, 2048, 2048, 2048, 10), (1000,) * 11 + (10,), (3150, 3150, 10), (784, 12_600, 10)]
    for widths in large * ("memory" in options.parts):
        process = multiprocessing.get_context("spawn").Process(
            None, memory, args=(widths, options.threads)
        )
        process.start()
        process.join()


if __name__ == "__main__":
    main()
