"""`aggregate_labels` on generated crowds, whose traits cross at random.

It is set beside the majority vote and Dawid and Skene's maximum likelihood. The workers are made in
ways of their own, and not from the prior that is fitted. Without hard or ambiguous tasks they
err independently.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import softmax

import torchgb

TRAITS = ["lenient", "lazy", "adversarial", "busy", "rare class", "hard tasks", "own mistakes"]
TOGETHER = {"hard tasks", "ambiguous tasks"}


def crowd(seed: int) -> tuple[pd.DataFrame, np.ndarray, dict[str, Any]]:
    """Return the votes, the true classes and the crowd's traits."""
    rng = np.random.default_rng(seed)
    traits = [trait for trait in TRAITS if rng.random() < 0.27]
    size, tasks = rng.choice([2, 2, 2, 3, 4, 8]), rng.choice([300, 1000, 3000])
    each, workers = rng.choice([2, 3, 3, 5, 5, 10, 20]), rng.choice([25, 60, 200])
    shares, eye = rng.dirichlet(np.full(size, 8.0)), np.eye(size)
    if "rare class" in traits:
        shares[-1] = rng.uniform(0.02, 0.1) * shares[:-1].sum()
    truth = rng.choice(size, tasks, p=shares / shares.sum())

    accuracy = rng.beta(*np.array([mean := rng.uniform(0.7, 0.88), 1 - mean]) * 14, (workers, 1, 1))
    matrices = accuracy * eye + (1 - accuracy) * (1 - eye) / (size - 1)
    if "own mistakes" in traits:
        matrices = rng.gamma(8 * matrices) + 1e-4
    if "lenient" in traits:  # Most workers give one label the benefit of the doubt.
        doubt = rng.uniform(0.1, 0.5, (workers, 1, 1)) * (rng.random((workers, 1, 1)) < 0.8)
        matrices = (1 - doubt) * matrices / matrices.sum(2, keepdims=True) + doubt * eye[
            rng.integers(size)
        ]
    activity, kind = rng.gamma(2.0, size=workers), rng.random(workers)
    if "busy" in traits:
        activity[:5] = activity.sum() * rng.uniform(0.3, 1.2) / 5
    if "lazy" in traits:  # They guess, or nearly always click the same.
        habit = 0.95 * eye[rng.integers(size)] + 0.05 / size
        matrices[kind < 0.1], matrices[(kind >= 0.1) & (kind < 0.3)] = 1 / size, habit
    if "adversarial" in traits:
        matrices[kind > 0.87] = np.roll(matrices[kind > 0.87], 1, 2)

    worker = np.argsort(rng.exponential(size=(tasks, workers)) / activity, 1)[:, :each].ravel()
    task = np.arange(tasks).repeat(each)
    seen, apart = truth[task], np.random.default_rng([seed, 1])
    if apart.random() < 0.15:  # Some tasks look like another class, more in some classes.
        traits.append("ambiguous tasks")
        unclear = apart.random(tasks) < apart.uniform(0.05, 0.4, size)[truth]
        likeness = unclear * apart.uniform(0, 0.7, tasks)
        other = (truth + apart.integers(1, size, tasks)) % size
        seen = np.where(apart.random(len(task)) < likeness[task], other[task], seen)
    logits = np.log(matrices[worker, seen])
    if "hard tasks" in traits:  # They are hard for all, and draw the mistakes to one class.
        ease = rng.normal(0, rng.uniform(0.7, 1.5), tasks)[task, None]
        lure = eye[(truth + rng.integers(1, size, tasks)) % size][task]
        logits = logits + ease * eye[truth[task]] + np.maximum(-ease, 0) * lure * (size > 2)
    label = (logits + rng.gumbel(size=logits.shape)).argmax(1)
    votes = pd.DataFrame({"task": task, "worker": worker, "label": label})
    return votes, truth, {"traits": traits or ["none"], "votes": f"{each:2} votes", "size": size}


def dawid_skene(votes: pd.DataFrame, size: int) -> np.ndarray:
    """Return the classes' probabilities after 100 steps of EM from the vote shares."""
    cells = votes.worker * size + votes.label
    shape = (votes.worker.max() + 1) * size, votes.task.max() + 1
    by_cell = sparse.csr_array((np.ones(len(votes)), (cells, votes.task)), shape)
    q, by_task = vote_shares(votes, size), by_cell.T.tocsr()
    for _ in range(100):
        counts = (by_cell @ q).reshape(-1, size, size) + 1e-10
        logs = np.log(counts / counts.sum(1, keepdims=True)).reshape(-1, size)
        q = softmax(by_task @ logs + np.log(q.mean(0) + 1e-10), 1)
    return q


def vote_shares(votes: pd.DataFrame, size: int) -> np.ndarray:
    counts = np.bincount(votes.task * size + votes.label, minlength=(votes.task.max() + 1) * size)
    return counts.reshape(-1, size) / np.bincount(votes.task)[:, None]


def accuracy_of(probabilities: np.ndarray, truth: np.ndarray) -> float:
    """A tie for the top counts for its share."""
    top = probabilities == probabilities.max(1, keepdims=True)
    return float((top[np.arange(len(truth)), truth] / top.sum(1)).mean())


def trial(seed: int) -> dict[str, Any]:
    votes, truth, record = crowd(seed)
    size = record.pop("size")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = torchgb.aggregate_labels(votes, classes=range(size), seed=seed)
    # The draws' own intervals, also where the summary does not rely on them.
    found, table = fit.probabilities.to_numpy(), torchgb.Fit.summary(fit)
    shares, sure = np.bincount(truth, minlength=size) / len(truth), found.max(1) >= 0.95
    return record | {
        "seed": seed,
        "ours": accuracy_of(found, truth),
        "majority": accuracy_of(vote_shares(votes, size), truth),
        "Dawid-Skene": accuracy_of(dawid_skene(votes, size), truth),
        "covered": ((table.lower - 1e-9 <= shares) & (shares <= table.upper + 1e-9)).mean(),
        "width": (table.upper - table.lower).mean(),
        "bounded": fit.info["intervals_hold"],
        "converged": fit.converged,
        "sure": sure.sum(),
        "sure and right": (found.argmax(1) == truth)[sure].sum(),
    }


def report(records: pd.DataFrame) -> pd.DataFrame:
    """Tabulate percentages. Crowds that err together have rows of their own, and are in "all"."""
    together = records.traits.map(lambda traits: bool(TOGETHER.intersection(traits)))
    by_trait = records.explode("traits")
    by_trait = by_trait[by_trait.traits.isin(TOGETHER) | ~together[by_trait.index]]
    groups = {"all": records} | dict(list(by_trait.groupby("traits")))
    for kind, part in {"independent": records[~together], "together": records[together]}.items():
        groups |= {f"{kind}, {votes}": group for votes, group in part.groupby("votes")}
    rows = {}
    for name, group in groups.items():
        means = ["ours", "majority", "Dawid-Skene", "converged", "covered", "bounded"]
        row = rows[name] = 100 * group[means].mean()
        row["sure right"] = 100 * group["sure and right"].sum() / group.sure.sum()
        row["width"], row["crowds"] = 100 * group.width.median(), len(group)
        row["covered if bounded"] = 100 * group.covered[group.bounded].mean()
    return pd.DataFrame(rows).T.round(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--crowds", type=int, default=1000)
    parser.add_argument("--first", type=int, default=100_000, help="seed")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.crowds)
    print(report(pd.DataFrame(map(trial, seeds))).to_string())


if __name__ == "__main__":
    main()
