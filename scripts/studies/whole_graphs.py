"""Whether torch's compiler takes the benchmarks' steps and densities whole, and agrees with ours.

It runs on the CPU, where that compiler needs one for C++. On a GPU the same graphs are replayed.
A fused step is held to the plain replay from the same noise, as the native one is.
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2]))

import pyro
import torch

import torchgb
from scripts.benchmarks.engine import posteriors
from scripts.benchmarks.variational import programs
from torchgb.compiler.targets.torch_graph.replay import Replay
from torchgb.compiler.targets.torch_graph.tracing import Trace
from torchgb.core.placement import CPU, as_tensor
from torchgb.infer.density.evaluation.backend import Backend
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import PreparedModel, prepare_model


def fused(trace: Trace, fixed: list[torch.Tensor]) -> Replay:
    replay = Replay(trace, CPU, lambda tensor: any(tensor is own for own in fixed), fusable=True)
    assert replay.fuse(), replay.reason
    return replay


def step(name: str) -> float:
    """Return the relative gap between the fused and the plain loss."""
    model, guide, elbo, data = programs.made(name)
    svi = torchgb.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.003}), elbo)
    with pyro.validation_enabled(False):
        svi.run(400, *data)
    assert svi.backend == "native", svi.backend_reason
    own = svi._situations[0].program.step
    return float((fused(own._trace, []).tried()[0] / own._replay.tried()[0] - 1).abs().max())


def density(name: str) -> float:
    """Return the relative gap between the fused and the native gradients of four chains."""
    model = prepare_model(posteriors.MODELS[name], tuple(map(as_tensor, posteriors.data_of(name))))
    native = LogJoint(PreparedModel(**vars(model) | {"backend": Backend("compiled")}), "")
    torch.manual_seed(0)
    plain, positions = LogJoint(model, "").density._with_gradient, native.starts(4, optimise=False)
    rates = native.own_rates(1.0, positions)
    plain(positions, rates)
    trace = Trace(partial(plain.plainly, positions, rates), fused=False)
    replay = fused(trace, [x for x in trace.outside if x.data_ptr() != positions.data_ptr()])
    positions.copy_(native.starts(4, optimise=False))
    pairs = zip(replay(), native.value_and_gradient(positions), strict=True)
    return max(float((own - other).norm() / other.norm()) for own, other in pairs)


CHECKS = {name: partial(step, name) for name in programs.PROGRAMS}
CHECKS |= {name: partial(density, name) for name in posteriors.MODELS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CHECKS))
    torch.set_num_threads(1)
    for name in parser.parse_args().names:
        begun = time.perf_counter()
        print(
            f"{name:22} gap {CHECKS[name]():.0e}, after {time.perf_counter() - begun:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
