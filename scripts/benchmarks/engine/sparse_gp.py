"""BoTorch's sparse Gaussian process, unchanged, under `torchgb.infer.NUTS` and under Pyro's NUTS.

There are 50 points in 30 dimensions, of which 3 matter. Both kernels get BoTorch's own settings,
and their time is the whole of `MCMC.run`. The slowest parameter's effective draws are summed over
the seeds, and so is the time.
"""

import argparse
import time
import warnings

import pyro
import torch
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP

import torchgb
from torchgb.compiler.targets.native.routines import ROUTINES
from torchgb.core.diagnostics import ess_and_r_hat


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--draws", type=int, default=512)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    x = torch.rand(50, 30, dtype=torch.float64)
    y = (6 * x[:, :1]).sin() + x[:, 1:2] * x[:, 2:3] + 0.05 * torch.randn_like(x[:, :1])
    model = SaasFullyBayesianSingleTaskGP(x, (y - y.mean()) / y.std()).pyro_model.sample

    # What Numba compiles once per installation is left out, and the model's compilation is not.
    potential = torchgb.infer.NUTS(potential_fn=lambda z: z["x"].square())
    pyro.infer.MCMC(potential, 1, initial_params={"x": y.sum()}, disable_progbar=True).run()
    for routine in ROUTINES.values():
        routine()

    rates = []
    for kind in torchgb.infer.NUTS, pyro.infer.NUTS:
        seconds = effective = 0.0
        for seed in range(options.repeats):
            pyro.set_rng_seed(seed)
            kernel = kind(model, full_mass=True, max_tree_depth=6)
            mcmc = pyro.infer.MCMC(kernel, options.draws, 512, disable_progbar=True)
            begun = time.perf_counter()
            mcmc.run()
            seconds += time.perf_counter() - begun
            draws = mcmc.get_samples(group_by_chain=True).values()
            effective += min(ess_and_r_hat(value.numpy())[0].min() for value in draws)
        rates.append(effective / seconds)
        backend = mcmc.diagnostics().get("backend", "")
        print(f"{kind.__module__:24}{seconds:7.1f} s {effective:6.0f} ESS {backend}", flush=True)
    print(f"{rates[0] / rates[1]:.0f}x")


if __name__ == "__main__":
    main()
