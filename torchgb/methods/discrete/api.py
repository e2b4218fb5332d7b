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
from torchgb.core.fit import Name, to_numpy
from torchgb.core.placement import on_device
from torchgb.core.random import seeded
from torchgb.core.runtime.entry import entry_point
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.tables.names import positions, twins_warning
from torchgb.infer.vi.msng.engine import MSNG
from torchgb.infer.vi.training import UNSETTLED, train_by_msng
from torchgb.methods.discrete.annotation import Annotation
from torchgb.methods.discrete.held_out import ballots_of, votes_by_cell
from torchgb.methods.discrete.learned import Aggregate, fit_learned, hardness_of
from torchgb.methods.discrete.result import CrowdFit
from torchgb.methods.discrete.shares import Shares, share_covariance, share_draws
from torchgb.methods.discrete.votes import Votes, read_priors, read_votes

_DRAWS = (4, 250)
# From this hardness or this log Bayes factor for it, real crowds' shares can miss their intervals.
_HARD, _EVIDENT = 0.5, 3.0
_LEAST_VOTES = 4  # On a task, to show that it is hard.
_SAMPLED_VOTES = 50_000  # Votes times samples in a step, so that small tables get more samples.


@entry_point
def aggregate_labels(
    votes: Any,
    *,
    gold: Any = None,
    prior: Any = "auto",
    worker_priors: Mapping[Name, Any] | None = None,
    shares: Any = None,
    classes: Sequence[Name] | None = None,
    columns: Sequence[str] = ("task", "worker", "label"),
    layout: str = "auto",
    steps: int = 100,
    seed: int | None = None,
    device: torch.device | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    writer: Any = None,
    progress: bool | None = None,
) -> CrowdFit:
    """Infer each task's class from the votes of workers who err in their own ways.

    This is Dawid and Skene's model with the confusion matrices summed out. By default their prior
    is learned from the votes, and hard tasks are allowed for.

    Args:
        votes: A DataFrame with a row per vote, or with a row per task and a column per worker. A
            blank label is no vote. A worker's repeated votes on a task share one vote.
        gold: Known labels: a dict or Series by task, or a table with the task and label columns.
            Blanks, and tasks without a row of votes, are left out with a note.
        prior: "auto", or what is believed of a worker before any vote, as imagined votes on each
            true class: (for the right label, for each wrong one), or a matrix (true, vote). Those
            give the plain model, fitted by MSNG.
        worker_priors: Such counts for particular workers, by name.
        shares: The classes' fixed prior probabilities, as a dict, Series or vector. By default they
            are learned.
        classes: The class names in order, with any that nobody voted for.
        columns: What the task, worker and label columns are called.
        layout: "long" for a row per vote, "wide" for a column per worker, or "auto".
        steps: The most iterations.
        seed: Fixes the result. By default a fresh one, recorded in `info["seed"]`.
        device: Where to put the draws, and to run MSNG. By default the CPU, or the votes' device.
        checkpoint: A file in which the run is saved as it goes, and from which it resumes.
        log_dir: A folder for TensorBoard.
        writer: A `SummaryWriter` of your own, in place of `log_dir`.
        progress: Whether to show a progress bar. By default, on a terminal or in a notebook.
    """
    steps = checks.whole("steps", steps)
    home = checks.device(device or (votes.device if isinstance(votes, Tensor) else "cpu"))
    monitor = Monitor("crowd", log_dir, writer, progress, checkpoint)
    table = read_votes(votes, columns, classes, gold, layout)
    if isinstance(prior, str):
        prior = monitor.checkpoint.begun_with("prior", prior)
    concentrations = read_priors(prior, worker_priors, table)
    if not isinstance(prior, str) and not np.ptp(concentrations) and (table.gold < 0).all():
        raise InputError(
            "This prior makes a wrong vote as likely as a right one, so the labels could as well "
            "be swapped. Favour the right one, as in prior=(2, 1), or give gold labels."
        )
    facts: dict[str, Any] = {
        "data": [table.task, table.worker, table.label, table.gold],
        "classes": table.classes,
    }
    facts |= {"priors": concentrations, "shares": shares, "steps": steps}
    seed = monitor.begin(seed, home, lambda: facts)

    with monitor, seeded(seed, home), on_device(home), torch.inference_mode(False):
        fixed = _shares(shares, table.classes)
        if isinstance(prior, str):
            found = fit_learned(
                table, concentrations if worker_priors else None, fixed, steps, monitor
            )
        else:
            found = _by_msng(table, concentrations, fixed, steps, home, monitor)
            # That model takes the votes for independent, so the default's says whether they are.
            found.info.update(hardness_of(table, fixed, steps))
        probabilities = torch.from_numpy(found.probabilities)
    rng = np.random.default_rng(seed)
    drawn = share_draws(found.shares, len(table.tasks), _DRAWS[0] * _DRAWS[1], rng)
    prevalence = torch.from_numpy(drawn).unflatten(0, _DRAWS).to(home)

    informed = (np.bincount(table.task, minlength=len(table.tasks)) > 0) | (table.gold >= 0)
    cast = np.bincount(table.worker, minlength=len(table.workers))
    method = "collapsed" if isinstance(prior, str) else "msng"
    info = {"method": method, "approximate": True, "seed": seed, "steps": steps} | found.info
    enough = len(table.task) - table.repeated >= _LEAST_VOTES * informed.sum()
    easy = enough and not _err_together(info)
    info["intervals_hold"] = bool(easy or (table.gold >= 0).all())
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
        _tensors={"probabilities": probabilities, "counts": torch.from_numpy(found.counts)}
        | {"informed": torch.from_numpy(informed), "votes": torch.from_numpy(cast)},
    )
    fit.notes += _notes(fit, table, concentrations)
    for message in twins_warning(table.classes, "labels") + twins_warning(table.workers, "workers"):
        fit._warn(message)
    for message in _caveats(table, informed):
        fit._warn(message)
    if not found.settled:
        fit._warn(UNSETTLED.format(steps), unconverged=True)
    return fit


def _by_msng(
    table: Votes,
    prior: np.ndarray,
    shares: np.ndarray | None,
    steps: int,
    home: torch.device,
    monitor: Monitor,
) -> Aggregate:
    codes = (torch.from_numpy(a).to(home) for a in (table.task, table.worker, table.label))
    task, worker, label = codes
    model = Annotation(task, worker, label, prior, shares, table.gold)
    probabilities = F.one_hot(model.gold.clamp(min=0), len(table.classes)).double()
    if len(model.unknown):
        msng = MSNG(model, samples=min(max(_SAMPLED_VOTES // len(task), 1), 16), blocks=4)
        settled = train_by_msng(msng, (), {}, (steps, steps), home, monitor)[1]
        elbo = -msng.evaluate_loss(samples=min(max(80 * _SAMPLED_VOTES // len(task), 10), 1000))
        probabilities[model.unknown] = msng.probabilities("z").double()
    else:
        settled, elbo = True, float(model.log_joint(model.unknown))
    probabilities = probabilities / probabilities.sum(1, keepdim=True)
    counts = to_numpy(model.counts(probabilities).contiguous())
    q = to_numpy(probabilities)
    by_cell = votes_by_cell(table, ballots_of(table))
    covariance = share_covariance(by_cell, q, counts, prior, [], np.full(len(q), shares is None))
    found = Shares(np.ones(1), q.mean(0)[None], covariance[None])
    return Aggregate(q, counts, found, settled, {"elbo": elbo})


def _shares(shares: Any, classes: list[Name]) -> np.ndarray | None:
    if shares is None:
        return None
    if isinstance(shares, Mapping | pd.Series):
        names, values = zip(*shares.items(), strict=True)
        if sorted(positions("shares", names, classes)) != list(range(len(classes))):
            raise InputError(f"shares must name each of the classes {listing(classes)} once.")
        shares = [float(values[at]) for at in positions("shares", classes, names)]
    found = to_numpy(shares) if isinstance(shares, Tensor) else np.asarray(shares, float)
    if found.shape != (len(classes),) or not (np.isfinite(found) & (found > 0)).all():
        raise InputError(f"shares must be {len(classes)} positive numbers, one for each class.")
    return found / found.sum()


def _err_together(info: Mapping[str, Any]) -> bool:
    return info["hardness"] >= _HARD or info["hardness_evidence"] >= _EVIDENT


def _notes(fit: CrowdFit, table: Votes, prior: np.ndarray) -> list[str]:
    notes = []
    right = prior.trace(axis1=1, axis2=2).sum() / (prior.sum() or 1)
    if fit.info["method"] == "msng" and right < 0.4:
        notes.append(
            f"With {len(table.classes)} classes the prior has workers right {right:.0%} of the "
            "time, which pulls their estimated accuracy down. If they do better, give each wrong "
            f"label less weight, as in prior=(5, {2 / len(table.classes):.2g})."
        )
    if not fit.info["intervals_hold"]:
        cause = "So few votes a task cannot show whether the workers err together"
        if _err_together(fit.info):
            cause = "The workers err together on some tasks"
        notes.append(
            f"{cause}, so the shares may be biased by any amount. For intervals on them, check a "
            "random sample of tasks and use quantify."
        )
    if ties := fit.ties:
        notes.append(f"{len(ties)} tasks are close to a tie: {listing(ties)}.")
    return notes


def _caveats(table: Votes, informed: np.ndarray) -> list[str]:
    messages = []
    if not informed.all():
        silent = [task for task, known in zip(table.tasks, informed, strict=True) if not known]
        messages.append(
            f"{len(silent)} tasks have no vote: {listing(silent)}. They have no label, and their "
            "probabilities are the prior's. Collect votes for them."
        )
    if len(table.task) - table.repeated == len(pd.unique(table.task)) and (table.gold < 0).all():
        messages.append(
            "No task has two workers, so the workers' errors rest on the prior alone. Give some "
            "tasks to several workers, or add gold labels."
        )
    return messages
