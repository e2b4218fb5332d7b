"""Watch a served classifier's class shares drift, from a stream of batches."""

import torch

import torchgb

generator = torch.Generator().manual_seed(0)


def serve(shares: list[float], rows: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Return a classifier's probabilities, which lean towards "fine", and the true classes."""
    labels = torch.multinomial(torch.tensor(shares), rows, replacement=True, generator=generator)
    logits = 2 * torch.eye(3)[labels] + torch.randn(rows, 3, generator=generator)
    return (logits + torch.tensor([1.0, 0, 0])).softmax(-1), labels


monitor = torchgb.PrevalenceMonitor(["fine", "spam", "abuse"], seed=0)  # log_dir= for TensorBoard
monitor.update(*serve([1.0, 1.0, 1.0], 900))

for day, shares in enumerate([[0.85, 0.1, 0.05], [0.6, 0.35, 0.05]]):
    monitor.reset(keep_labeled=True)
    for _ in range(50):
        monitor.update(serve(shares, 128)[0])
    fit = monitor.compute(step=day)
    print(fit.summary().assign(raw=fit.raw, truth=shares).round(3), end="\n\n")
