"""What each of two ranks runs with pretend GPUs."""

import importlib

from tests.devices import pretend


def own_gpu():
    import torch

    import torchgb
    from tests import runs
    from tests.infer.networks import nets

    draws = runs.pca(device="cuda", distributed=True, seed=0)  # Before the ranks have met.
    own = torch.device("cuda", job.RANK)
    assert torchgb.local_device() == own
    draws |= runs.deconvolve(device="cuda", distributed=True, seed=0)
    draws |= runs.quantify(device="cuda", distributed=True, seed=0)
    for backend in (None, "torch"):
        draws |= runs.regression(device="cuda", method="laplace", backend=backend, **job.SHARDED)
    net, x, y = nets.example("mlp")
    fit = nets.posterior_of(net.to(own)).fit(x, y, validation=(x + 1, y), **job.SHARDED)
    kept = ["components", "prevalence", "beta", "mean"]
    assert {value.device for value in [*(draws[n] for n in kept), *fit.sd.values()]} == {own}


if __name__ == "__main__":
    pretend.install()
    job = importlib.import_module("tests.ranks.job")
    job.run_checks(globals())
