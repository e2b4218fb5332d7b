"""Train a network with a Bayesian last layer, as an ordinary PyTorch loop.

The network learns a quantile of a noisy curve. Its hidden layers are point estimates, and the last
layer has a torchgb guide. Stop the script at any time, and go on with --resume. At the end, eta is
calibrated on held-out rows, for intervals around the last layer's predictions.

    python scripts/train.py --device cuda --out runs/first
    tensorboard --logdir runs
"""

import argparse
import math
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from torch.utils.tensorboard import SummaryWriter

import torchgb

FEATURES = 8


def simulate(rows: int, seed: int) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, 4, generator=generator)
    noise = torch.randn(rows, generator=generator) * (0.2 + 0.5 * x[:, 2].abs())
    return x, torch.sin(2 * x[:, 0]) + x[:, 1] * x[:, 3] / 2 + noise


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--out", type=Path, default=Path("runs/train"))
    parser.add_argument("--resume", action="store_true", help="go on from the last finished epoch")
    parser.add_argument("--epochs", type=int, default=20)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--batch-size", type=int, default=256)
    parser.add_argument("--level", type=float, default=0.9, help="the quantile to learn")
    parser.add_argument(
        "--precision", choices=["bfloat16", "float16", "float32"], default="bfloat16"
    )
    parser.add_argument("--workers", type=int, default=0)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("there is no CUDA device. Pass --device cpu")
    if (options.out / "checkpoint.pt").exists() and not options.resume:
        parser.error(f"{options.out} holds an earlier run. Pass --resume, or another --out")
    if options.resume and not (options.out / "checkpoint.pt").exists():
        parser.error(f"{options.out} holds no checkpoint. Check --out, or leave --resume out")
    return options


def main() -> None:
    options = parse()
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

    checkpoint, first = options.out / "checkpoint.pt", 0
    settings = {
        key: getattr(options, key) for key in ("rows", "batch_size", "level", "precision", "seed")
    }
    if options.resume:
        saved = torch.load(checkpoint, map_location=device, weights_only=True)
        if saved["settings"] != settings:
            raise SystemExit(f"{checkpoint} was made with {saved['settings']}. Pass the same.")
        for name, part in parts.items():
            part.load_state_dict(saved[name])
        first = saved["epoch"]

    with SummaryWriter(options.out / "tensorboard") as writer:
        for epoch in range(first, options.epochs):
            torch.manual_seed(1_000_003 * options.seed + epoch)  # A resumed run repeats exactly.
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
                raise SystemExit(f"Epoch {epoch + 1} diverged. Try --precision float32.")
            writer.add_scalar("train/elbo_per_row", -total.item(), epoch + 1)
            writer.add_scalar("held_out/loss", held_loss, epoch + 1)
            print(f"epoch {epoch + 1}: ELBO {-total.item():.4f} a row, held-out {held_loss:.4f}")
            state = {name: part.state_dict() for name, part in parts.items()}
            torch.save(state | {"epoch": epoch + 1, "settings": settings}, f"{checkpoint}.partial")
            Path(f"{checkpoint}.partial").replace(checkpoint)

        with torch.no_grad():
            features = body(held_x)
        fit = posterior.fit(
            features, held_y, method="laplace", eta="calibrate", seed=options.seed, writer=writer
        )
    fit.save(options.out / "fit.safetensors", overwrite=True)
    print(fit)


if __name__ == "__main__":
    main()
