"""`aggregate_labels`: fit the annotation model to a table of votes."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
import torch.nn.functional as F
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.names import positions, twins_warning
from torchgb.core.placement import on_device
from torchgb.core.precision import full_precision
from torchgb.core.random import seeded
from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.vi.msng import MSNG
from torchgb.infer.vi.training import UNSETTLED, train_by_msng
from torchgb.methods.discrete.annotation import Annotation
from torchgb.methods.discrete.result import CrowdFit
from torchgb.methods.discrete.votes import Votes, read_priors, read_votes

_DRAWS = (4, 250)
_SAMPLED_VOTES = 50_000  # Votes times samples in a step, so that small tables get more samples.


@full_precision()
def aggregate_labels(
    votes: Any,
    *,
    gold: Any = None,
    prior: Any = (5.0, 1.0),
    worker_priors: Mapping[Name, Any] | None = None,
    shares: Any = None,
    classes: Sequence[Name] | None = None,
    columns: Sequence[str] = ("task", "worker", "label"),
    steps: int = 100,
    seed: int | None = None,
    device: torch.device | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    writer: Any = None,
    progress: bool | None = None,
) -> CrowdFit:
    """Infer each task's class from the votes of workers who err in their own ways.

    This is Dawid and Skene's model with the confusion matrices summed out, fitted by MSNG.

    Args:
        votes: A DataFrame with a row per vote. A row with no label is counted, and is no vote. A
            worker's repeated votes on a task share one vote between them.
        gold: Known labels: a dict or Series by task, or a table with the task and label columns.
        prior: What is believed of a worker before any vote, as imagined votes on each true class:
            (for the right label, for each wrong one), or a matrix (true, vote).
        worker_priors: The same for particular workers, by name.
        shares: The classes' fixed prior probabilities, as a dict, Series or vector. By default they
            are learned.
        classes: The class names in order, with any that nobody voted for.
        columns: What the task, worker and label columns are called.
        steps: MSNG's iterations.
        seed: Fixes the result. By default a fresh one, recorded in `info["seed"]`.
        device: Where to work and put the draws. By default the CPU, or where a tensor of votes is.
        checkpoint: A file in which the run is saved as it goes, and from which it resumes.
        log_dir: A folder for TensorBoard.
        writer: A `SummaryWriter` of your own, in place of `log_dir`.
        progress: Whether to show a progress bar. By default, only on a terminal.
    """
    steps = checks.whole("steps", steps)
    home = checks.device(device or (votes.device if isinstance(votes, Tensor) else "cpu"))
    monitor = Monitor("crowd", log_dir, writer, progress, checkpoint)
    table = read_votes(votes, columns, classes, gold)
    concentrations = read_priors(prior, worker_priors, table)
    facts: dict[str, Any] = {
        "data": [table.task, table.worker, table.label, table.gold],
        "classes": table.classes,
    }
    facts |= {"priors": concentrations, "shares": shares, "steps": steps}
    seed = monitor.begin(seed, home, lambda: facts)

    with monitor, seeded(seed, home), on_device(home), torch.inference_mode(False):
        task, worker, label = [
            torch.from_numpy(a).to(home) for a in (table.task, table.worker, table.label)
        ]
        model = Annotation(
            task, worker, label, concentrations, _shares(shares, table.classes), table.gold
        )
        probabilities = F.one_hot(model.gold.clamp(min=0), len(table.classes)).double()
        if len(model.unknown):
            msng = MSNG(model, samples=min(max(_SAMPLED_VOTES // len(table.task), 1), 16), blocks=4)
            settled = train_by_msng(msng, (), {}, (steps, steps), home, monitor)[1]
            elbo = -msng.evaluate_loss(
                samples=min(max(80 * _SAMPLED_VOTES // len(table.task), 10), 1000)
            )
            probabilities[model.unknown] = msng.probabilities("z").double()
        else:
            settled, elbo = True, float(model.log_joint(model.unknown))
        probabilities = probabilities / probabilities.sum(1, keepdim=True)
        counts, prevalence = model.counts(probabilities), _prevalence(probabilities)

    informed = (np.bincount(table.task, minlength=len(table.tasks)) > 0) | (table.gold >= 0)
    cast = np.bincount(table.worker, minlength=len(table.workers))
    info = {"method": "msng", "approximate": True, "seed": seed, "steps": steps, "elbo": elbo}
    info |= {
        "votes": len(table.task),
        "missing_votes": table.missing,
        "repeated_votes": table.repeated,
    }
    fit = CrowdFit(
        {"prevalence": prevalence},
        1.0,
        info,
        notes=table.notes,
        _axes={"prevalence": ["class"]},
        _labels={"class": table.classes, "task": table.tasks, "worker": table.workers},
        _tensors={"probabilities": probabilities.cpu(), "counts": counts.cpu()}
        | {"informed": torch.from_numpy(informed), "votes": torch.from_numpy(cast)},
    )
    right = concentrations.trace(axis1=1, axis2=2).sum() / concentrations.sum()
    if right < 0.4:
        fit.notes.append(
            f"With {len(table.classes)} classes the prior has workers right {right:.0%} of the "
            "time, which pulls their estimated accuracy down. If they do better, give each wrong "
            f"label less weight, as in prior=(5, {2 / len(table.classes):.2g})."
        )
    if ties := fit.ties:
        fit.notes.append(f"{len(ties)} tasks are close to a tie: {listing(ties)}.")
    for message in twins_warning(table.classes, "labels") + twins_warning(table.workers, "workers"):
        fit._warn(message)
    for message in _caveats(table, informed):
        fit._warn(message)
    if not settled:
        fit._warn(UNSETTLED.format(steps), unconverged=True)
    return fit


def _shares(shares: Any, classes: list[Name]) -> Any:
    if not isinstance(shares, Mapping | pd.Series):
        return shares
    names, values = zip(*shares.items(), strict=True)
    if sorted(positions("shares", names, classes)) != list(range(len(classes))):
        raise InputError(f"shares must name each of the classes {listing(classes)} once.")
    return [float(values[at]) for at in positions("shares", classes, names)]


def _prevalence(probabilities: Tensor) -> Tensor:
    """Draw the share of the tasks in each class."""
    ends = probabilities.cumsum(1)[:, :-1].T.float()
    below = [(torch.rand_like(ends[0]) < ends).sum(1) for _ in range(_DRAWS[0] * _DRAWS[1])]
    shares = torch.stack(below).double() / len(probabilities)
    return F.pad(F.pad(shares, (1, 0)), (0, 1), value=1).diff().unflatten(0, _DRAWS)


def _caveats(table: Votes, informed: np.ndarray) -> list[str]:
    messages = []
    if not informed.all():
        silent = [task for task, known in zip(table.tasks, informed, strict=True) if not known]
        messages.append(
            f"{len(silent)} tasks have no vote: {listing(silent)}. They have no label, and their "
            "probabilities are the prior's. Collect votes for them."
        )
    if len(table.task) - table.repeated == len(np.unique(table.task)) and (table.gold < 0).all():
        messages.append(
            "No task has two workers, so the workers' errors rest on the prior alone. Give some "
            "tasks to several workers, or add gold labels."
        )
    folded = pd.Series(table.classes).astype(str).str.casefold()
    if folded.duplicated().any():
        alike = pd.Series(table.classes)[folded.duplicated(keep=False)]
        messages.append(
            f"The classes {listing(alike)} differ only in letter case, and were kept apart. If "
            "they are one class, spell it one way."
        )
    return messages
