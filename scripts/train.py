"""Three ordinary PyTorch training loops. Stop any of them, and --resume it.

--task digits trains a convolutional classifier by IVON, under autocast and with a schedule, and on
several ranks under torchrun. It then fits a Laplace approximation at the trained weights, and
compares the two on new images.

--task quantile learns a quantile of a noisy curve. Its hidden layers are point estimates, and the
last layer has a guide. Eta is then calibrated on held-out rows, for the last layer's intervals.

--task autoencoder trains a variational autoencoder under torch.compile, on several ranks too. Its
prior is a learned mixture of Gaussians, which our fused operator evaluates inside the graph.

    python scripts/train.py --task digits --out runs/first
    torchrun --nproc-per-node 2 scripts/train.py --task digits --out runs/second
    tensorboard --logdir runs
"""

import argparse
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset
from torch.utils.tensorboard import SummaryWriter

import torchgb

FEATURES = 8
RANK, RANKS = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


def simulate(rows: int, seed: int) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, 4, generator=generator)
    noise = torch.randn(rows, generator=generator) * (0.2 + 0.5 * x[:, 2].abs())
    return x, torch.sin(2 * x[:, 0]) + x[:, 1] * x[:, 3] / 2 + noise


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--task", choices=["digits", "quantile", "autoencoder"], default="quantile")
    parser.add_argument("--device", default=str(torchgb.local_device()))
    parser.add_argument("--out", type=Path, default=Path("runs/train"))
    parser.add_argument("--resume", action="store_true", help="go on from the last finished epoch")
    parser.add_argument("--epochs", type=int, help="by default 100 for digits, and else 20")
    parser.add_argument("--rows", type=int, default=20_000, help="how many to simulate")
    parser.add_argument("--batch-size", type=int, help="by default 32 for digits, and else 256")
    parser.add_argument("--level", type=float, default=0.9, help="the quantile to learn")
    parser.add_argument(
        "--precision", choices=["bfloat16", "float16", "float32"], default="bfloat16"
    )
    parser.add_argument("--workers", type=int, default=0)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    digits = options.task == "digits"
    options.epochs = options.epochs or (100 if digits else 20)
    options.batch_size = options.batch_size or (32 if digits else 256)
    if RANKS > 1 and options.task == "quantile":
        parser.error("--task quantile runs on one rank")
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("there is no CUDA device. Pass --device cpu")
    if (options.out / "checkpoint.pt").exists() and not options.resume:
        parser.error(f"{options.out} holds an earlier run. Pass --resume, or another --out")
    if options.resume and not (options.out / "checkpoint.pt").exists():
        parser.error(f"{options.out} holds no checkpoint. Check --out, or leave --resume out")
    return options


def epochs(options: argparse.Namespace, parts: dict[str, Any], **settings: Any) -> Iterator[int]:
    """Count the epochs that are left from 1, and save the `parts` after each."""
    checkpoint, first = options.out / "checkpoint.pt", 0
    settings |= {key: getattr(options, key) for key in ("batch_size", "precision", "seed")}
    if options.resume:
        saved = torch.load(checkpoint, map_location=options.device, weights_only=True)
        if saved["settings"] != settings:
            raise SystemExit(f"{checkpoint} was made with {saved['settings']}. Pass the same.")
        for name, part in parts.items():
            part.load_state_dict(saved[name])
        first = saved["epoch"]
    for epoch in range(first, options.epochs):
        # A resumed run repeats exactly.
        torch.manual_seed(1_000_003 * options.seed + epoch * RANKS + RANK)
        yield epoch + 1
        if RANK == 0:
            state = {name: part.state_dict() for name, part in parts.items()}
            torch.save(state | {"epoch": epoch + 1, "settings": settings}, f"{checkpoint}.partial")
            Path(f"{checkpoint}.partial").replace(checkpoint)


def classify_digits(options: argparse.Namespace, writer: SummaryWriter | None) -> None:
    device, dtype = torch.device(options.device), getattr(torch, options.precision)
    torch.manual_seed(options.seed)
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images, parts = (images / 16).float().view(-1, 1, 8, 8), torch.randperm(len(labels))
    train, held, test = (TensorDataset(images[p], labels[p]) for p in parts.split([1000, 400, 397]))
    sampler = DistributedSampler(train, RANKS, RANK, seed=options.seed)
    loader = DataLoader(train, options.batch_size, sampler=sampler, num_workers=options.workers)
    validation = DataLoader(held, 256, sampler=DistributedSampler(held, RANKS, RANK, False))

    layers = [nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.Flatten(), nn.Dropout(0.1)]
    net = nn.Sequential(*layers, nn.Linear(288, 32), nn.ReLU(), nn.Linear(32, 10)).to(device)
    model = nn.parallel.DistributedDataParallel(net) if RANKS > 1 else net
    loss = nn.CrossEntropyLoss(reduction="none")
    # Ten weights for each row would leave the ELBO to the prior at eta = 1.
    settings: dict[str, Any] = {"eta": 10, "prior_sd": 0.2, "betas": (0.9, 0.998)}
    optimiser = torchgb.infer.IVON(model.parameters(), rows=len(train), **settings)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.98)
    scaler = torch.amp.GradScaler(device.type, enabled=dtype == torch.float16)
    state = {"net": net, "optimiser": optimiser, "schedule": schedule, "scaler": scaler}

    for epoch in epochs(options, state, task="digits", ranks=RANKS):
        sampler.set_epoch(epoch)
        total = torch.zeros((), device=device)
        for x, y in loader:
            x, y = x.to(device, non_blocking=True), y.to(device, non_blocking=True)
            optimiser.zero_grad()
            with optimiser.sample():
                with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
                    value = loss(model(x), y).mean()
                scaler.scale(value).backward()
            scaler.step(optimiser)
            scaler.update()
            total += value.detach() / len(loader)
        schedule.step()
        if writer:
            writer.add_scalar("train/loss", total.item(), epoch)

    for statistic in net.buffers() if RANKS > 1 else ():  # Each rank has had batches of its own.
        torch.distributed.broadcast(statistic, 0)
    posterior = torchgb.GibbsPosterior.from_module(net, loss, dist.Normal(0.0, 1.0))
    laplace = posterior.fit(
        loader, validation=validation, distributed="shards", seed=options.seed, writer=writer
    )
    for name, fit in {"ivon": optimiser.posterior(net), "fit": laplace}.items() if writer else ():
        fit.save(options.out / f"{name}.safetensors", overwrite=True)
        logits = posterior.predict(fit, test.tensors[0], seed=options.seed)
        chances = logits.softmax(2).mean(0).cpu()
        accuracy = (chances.argmax(1) == test.tensors[1]).float().mean()
        log_loss = nn.functional.nll_loss(chances.log(), test.tensors[1])
        print(f"{fit}\nOn new images: accuracy {accuracy:.1%}, log loss {log_loss:.3f}\n")


def learn_quantile(options: argparse.Namespace, writer: Any) -> None:
    device, dtype = torch.device(options.device), getattr(torch, options.precision)
    pyro.enable_validation(False)  # Its checks would make the host wait for the GPU.
    torch.manual_seed(options.seed)
    loader = DataLoader(
        TensorDataset(*simulate(options.rows, options.seed)),
        options.batch_size,
        shuffle=True,
        num_workers=options.workers,
        pin_memory=device.type == "cuda",
    )
    held_x, held_y = (part.to(device) for part in simulate(2000, options.seed + 1))

    hidden = [nn.Linear(4, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, FEATURES)]
    body = nn.Sequential(*hidden, nn.Tanh()).to(device)
    quantile = torchgb.losses.Quantile(options.level)

    def loss(params: dict[str, Tensor], features: Tensor, y: Tensor) -> Tensor:
        return quantile(features @ params["weight"] + params["bias"], y)

    prior = {"weight": dist.Normal(0.0, 1.0).expand([FEATURES]), "bias": dist.Normal(0.0, 5.0)}
    posterior = torchgb.GibbsPosterior(loss, prior)
    guide = torchgb.guides.FullGaussian(posterior, body(held_x), held_y)
    elbo = pyro.infer.Trace_ELBO()
    optimiser = torch.optim.Adam([*body.parameters(), *guide.parameters()], 5e-3)
    scaler = torch.amp.GradScaler(device.type, enabled=dtype == torch.float16)
    parts = {"body": body, "guide": guide, "optimiser": optimiser, "scaler": scaler}

    for epoch in epochs(options, parts, rows=options.rows, level=options.level):
        total = torch.zeros((), device=device)
        for x, y in loader:
            x, y = x.to(device, non_blocking=True), y.to(device, non_blocking=True)
            with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
                features = body(x)
            # The guide stays in float32: its noise is finer than a half type resolves.
            value = elbo.differentiable_loss(
                posterior, guide, features.float(), y, total_size=options.rows
            )
            optimiser.zero_grad()
            scaler.scale(value / options.rows).backward()
            scaler.step(optimiser)
            scaler.update()
            total += value.detach() / (options.rows * len(loader))

        with torch.no_grad():
            mean = {name: draws.mean(0) for name, draws in guide.sample(500).items()}
            held_loss = loss(mean, body(held_x), held_y).mean().item()
        if not math.isfinite(held_loss):
            raise SystemExit(f"Epoch {epoch} diverged. Try --precision float32.")
        writer.add_scalar("train/elbo_per_row", -total.item(), epoch)
        writer.add_scalar("held_out/loss", held_loss, epoch)
        print(f"epoch {epoch}: ELBO {-total.item():.4f} a row, held-out {held_loss:.4f}")

    with torch.no_grad():
        features = body(held_x)
    fit = posterior.fit(
        features, held_y, method="laplace", eta="calibrate", seed=options.seed, writer=writer
    )
    fit.save(options.out / "fit.safetensors", overwrite=True)
    print(fit)


class Autoencoder(nn.Module):
    """Maps binary images and standard normal noise to minus the mean ELBO."""

    def __init__(self, size: int = 4, components: int = 10) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(64, 128), nn.SiLU(), nn.Linear(128, 2 * size))
        self.decoder = nn.Sequential(nn.Linear(size, 128), nn.SiLU(), nn.Linear(128, 64))
        self.logits = nn.Parameter(torch.zeros(components))
        self.locs = nn.Parameter(torch.randn(components, size))
        self.log_scales = nn.Parameter(torch.zeros(components, size))

    def forward(self, images: Tensor, noise: Tensor) -> Tensor:
        loc, log_scale = self.encoder(images).float().chunk(2, -1)
        z, factors = loc + log_scale.exp() * noise, self.log_scales.exp().diag_embed()
        log_prior = torchgb.kernels.mixture_log_prob(z, self.logits, self.locs, factors)
        entropy = (log_scale + math.log(2 * math.pi * math.e) / 2).sum(-1)
        errors = nn.functional.binary_cross_entropy_with_logits(
            self.decoder(z).float(), images, reduction="none"
        )
        return (errors.sum(-1) - log_prior - entropy).mean()


def encode_digits(options: argparse.Namespace, writer: SummaryWriter | None) -> None:
    device, dtype = torch.device(options.device), getattr(torch, options.precision)
    torch.manual_seed(options.seed)
    images, net = (
        torch.tensor(load_digits().data > 7, device=device).float(),
        Autoencoder().to(device),
    )
    model = nn.parallel.DistributedDataParallel(net) if RANKS > 1 else net
    # On the CPU, torch's own backend would need a C++ compiler.
    model = torch.compile(model, backend="inductor" if device.type == "cuda" else "aot_eager")
    optimiser = torch.optim.Adam(net.parameters(), 0.005)
    scaler = torch.amp.GradScaler(device.type, enabled=dtype == torch.float16)
    own, steps = images[RANK::RANKS], max(1, len(images) // RANKS // options.batch_size)
    state = {"net": net, "optimiser": optimiser, "scaler": scaler}

    for epoch in epochs(options, state, task="autoencoder", ranks=RANKS):
        total = torch.zeros((), device=device)
        for rows in torch.randperm(len(own), device=device).split(options.batch_size)[:steps]:
            optimiser.zero_grad()
            with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
                loss = model(own[rows], torch.randn(len(rows), net.locs.shape[1], device=device))
            scaler.scale(loss).backward()
            scaler.step(optimiser)
            scaler.update()
            total += loss.detach() / steps
        if writer:
            writer.add_scalar("train/elbo", -total, epoch)
            print(f"epoch {epoch}: ELBO {-float(total):.2f} an image")


def main() -> None:
    options = parse()
    if RANKS > 1:
        torch.distributed.init_process_group("gloo" if options.device == "cpu" else "nccl")
    writer = SummaryWriter(options.out / "tensorboard") if RANK == 0 else None
    try:
        tasks = {
            "digits": classify_digits,
            "quantile": learn_quantile,
            "autoencoder": encode_digits,
        }
        tasks[options.task](options, writer)
    finally:
        if writer:
            writer.close()
        if RANKS > 1:
            torch.distributed.destroy_process_group()


if __name__ == "__main__":
    main()
