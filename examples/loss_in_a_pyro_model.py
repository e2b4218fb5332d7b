"""Replace the likelihood of a hierarchical Pyro model by a robust loss."""

import pyro
import pyro.distributions as dist
import torch

import torchgb

torch.manual_seed(0)
clinic = torch.arange(600) % 12
recovery = (5 + torch.randn(12))[clinic] + dist.StudentT(2.0).sample((600,))
huber = torchgb.losses.Huber(delta=1.0)


def model(clinic: torch.Tensor, recovery: torch.Tensor) -> None:
    overall = pyro.sample("overall", dist.Normal(0.0, 10.0))
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    with pyro.plate("clinics", 12):
        level = pyro.sample("level", dist.Normal(overall, spread))
    with pyro.plate("patients", len(recovery)):
        # In place of: pyro.sample("recovery", dist.Normal(level[clinic], 1.0), obs=recovery)
        torchgb.loss_factor("recovery", huber(level[clinic], recovery))


fit = torchgb.infer.fit(model, clinic, recovery, eta="calibrate", seed=0)
print(fit)
