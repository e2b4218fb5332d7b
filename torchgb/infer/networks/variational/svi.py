"""Mean-field variational inference on a stream of batches, by IVON from the trained weights."""

import itertools
import math
from types import SimpleNamespace

import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.infer.networks.batches import Batch
from torchgb.infer.networks.forward import Network
from torchgb.infer.networks.gaussian import Gaussian
from torchgb.infer.networks.job import Job
from torchgb.infer.networks.result import NetworkFit
from torchgb.infer.networks.variational.baseline import Baseline
from torchgb.infer.networks.variational.ivon import IVON
from torchgb.infer.vi.training import levelled, unsettled_warning

_BLOCK = 500
_SHARES = (1.0, 0.3, 0.1)  # Of the largest step size. Each holds until the ELBO is level.


def fit_svi(job: Job, steps: int) -> NetworkFit:
    """Train until the ELBO is level, and return the Gaussian."""
    monitor = job.monitor
    with monitor.ranks.together():
        if not job.train.repeatable:
            raise InputError("SVI needs many passes over the data. Pass a DataLoader or a list.")
        baseline = Baseline(job.network, job.validation or job.train)
    training, stage = _Training(job), 0
    run = SimpleNamespace(best=-math.inf, skipped=0)
    group = training.group
    monitor.phase("SVI", steps)
    while group["steps"] < steps and stage < len(_SHARES):
        largest = training.stable_step()
        group["lr"] = _SHARES[stage] * largest
        # A block is long enough for the mean and the precision to show where they are going.
        length = round(max(_BLOCK, 2 / training.forgetting, 1 / largest))
        losses = training.run(min(length, steps - group["steps"])).double()
        elbos, run.done = -losses * (group["eta"] * training.rows) - training.kl(), group["steps"]
        if levelled(run, elbos, share=5e-3) and len(losses) == length:
            stage, run.best = stage + 1, -math.inf
        report = {"elbo": run.elbo, "eta": group["eta"], "non_finite_steps": run.skipped}
        monitor.scalars("svi", report, group["steps"])
        if job.validation and monitor.logging:
            monitor.scalars("validation", {"loss": training.validation_loss()}, group["steps"])

    info = {"method": "svi", "curvature": "diagonal", "seed": job.seed, "rows": training.rows}
    info |= {"elbo": run.elbo, "steps": run.done, "non_finite_steps": run.skipped}
    info |= {"guide": "MeanField", "calibration": None, "adjusted": False, "calibrated": False}
    mean, gaussian = training.weights(), Gaussian.independent(training.sds())
    fit = NetworkFit.of(job.network.module, mean, gaussian, group["eta"], info, job.shape)
    if message := unsettled_warning(run, stage == len(_SHARES)):
        fit._warn(message, unconverged=True)
    baseline.judge(fit)
    return fit


class _Training:
    """IVON on the weights in units of their prior, which is then the standard normal."""

    def __init__(self, job: Job) -> None:
        self._job, network, ranks = job, job.network, job.monitor.ranks
        own = sum(batch.rows for batch in job.train)
        total = sum(ranks.gather(own))
        self.rows, self._share = total if ranks.sharded else own, own / total
        self._units = {name: sd * (job.prior_scale or 1.0) for name, sd in job.prior_sds.items()}
        self._free = {
            name: ((value - job.prior_means[name]) / self._units[name]).requires_grad_()
            for name, value in network.weights.items()
        }
        size, sd = (job.eta or 1.0) * self.rows, _harmless_sd(network, job.train.first, self._units)
        # The smaller a batch's part of the data, the noisier its estimate of the precision.
        self.forgetting = ranks.first(min(0.005, 0.03 * job.train.first.rows * ranks.size / size))
        self._optimiser = IVON(
            self._free.values(),
            rows=self.rows,
            prior_sd=1.0,
            eta=job.eta or 1.0,
            hess_init=1 / (size * min(ranks.gather(sd)) ** 2),
            clip=10.0,
            betas=(0.9, 1 - self.forgetting),
            seed=job.seed,
        )
        with self._optimiser.sample():  # It makes the state.
            pass
        self.group, self._batches = self._optimiser.param_groups[0], job.train.endless()
        if not ranks.sharded:  # Ranks with the same rows take turns.
            self._batches = itertools.islice(self._batches, ranks.rank, None, ranks.size)

    def run(self, steps: int) -> Tensor:
        """Take steps, and return their mean losses. A step that is not finite gives NaN."""
        network, leaves, losses = self._job.network, list(self._free.values()), []
        for batch in itertools.islice(self._batches, steps):
            with self._optimiser.sample():
                loss = network.losses(*network.outputs(batch, self.weights()), batch.target).mean()
                own = torch.autograd.grad(loss * self._share, leaves, materialize_grads=True)
            loss, *gradients = self._job.monitor.ranks.sum(loss.detach() * self._share, *own)
            finite = sum((gradient.sum() for gradient in gradients), loss).isfinite()
            for leaf, gradient in zip(leaves, gradients, strict=True):
                leaf.grad = torch.where(finite, gradient, 0)
            self._optimiser.step()
            losses.append(torch.where(finite, loss, math.nan))
            self._job.monitor.advance()
        return torch.stack(losses)

    def stable_step(self) -> float:
        """Return a step size that is safe however the weights are correlated.

        The Hessian over its diagonal has no eigenvalue above its trace, which is the number of
        weights that the data determine.
        """
        determined = sum(
            (1 - self._variance(mean)).clamp(min=0).sum() for mean in self._free.values()
        )
        return min(0.03, 15 / max(float(determined), 1.0))

    def weights(self) -> dict[str, Tensor]:
        means, held = self._job.prior_means, self._job.network.weights
        return {
            n: means[n].addcmul(self._units[n], v).to(held[n].dtype) for n, v in self._free.items()
        }

    def sds(self) -> dict[str, Tensor]:
        return {n: self._units[n] * self._variance(v).sqrt() for n, v in self._free.items()}

    @torch.no_grad()
    def kl(self) -> float:
        """Return the Gaussian's divergence from the prior."""
        pairs = ((mean, self._variance(mean)) for mean in self._free.values())
        return float(sum((m**2 + v - 1 - v.log()).sum(dtype=torch.float64) for m, v in pairs)) / 2

    @torch.no_grad()
    def validation_loss(self) -> float:
        network, mean = self._job.network, self.weights()
        batches = self._job.validation or ()
        return float(
            torch.cat([network.losses(*network.outputs(b, mean), b.target) for b in batches]).mean()
        )

    def _variance(self, mean: Tensor) -> Tensor:
        return 1 / (self._optimiser.state[mean]["hessian"] * (self.group["eta"] * self.rows))


@torch.no_grad()
def _harmless_sd(network: Network, batch: Batch, units: dict[str, Tensor]) -> float:
    """Return the share of the prior's sd at which noise moves the outputs by a tenth."""
    outputs, sd = network.outputs(batch)[0], 1.0
    spread = max((outputs - outputs.mean(0)).norm(), 0.01 * outputs.norm())
    noise = {name: torch.randn_like(value) * units[name] for name, value in network.weights.items()}
    for _ in range(20):
        moved = {
            name: (value + sd * noise[name]).to(value) for name, value in network.weights.items()
        }
        if (network.outputs(batch, moved)[0] - outputs).norm() <= 0.1 * spread or not spread:
            break
        sd /= 2
    return sd
