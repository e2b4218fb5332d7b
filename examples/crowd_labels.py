"""Label tasks from the votes of two careful workers and three careless ones."""

import numpy as np
import pandas as pd

import torchgb

rng = np.random.default_rng(0)
species = np.array(["gull", "heron", "tern"])
truth = rng.choice(species, 300, p=[0.5, 0.2, 0.3])
votes = pd.DataFrame(
    [
        (photo, f"worker {worker}", bird if rng.random() < care else rng.choice(species))
        for photo, bird in enumerate(truth)
        for worker, care in enumerate([0.9, 0.8, 0.3, 0.2, 0.0])
    ],
    columns=["task", "worker", "label"],
)

fit = torchgb.aggregate_labels(votes, seed=0)
majority = votes.groupby("task")["label"].agg(lambda labels: labels.mode()[0])
print(fit.summary().round(3), fit.workers.round(2), sep="\n\n")
print(f"\nRight: {(fit.labels == truth).mean():.0%}; by majority: {(majority == truth).mean():.0%}")
