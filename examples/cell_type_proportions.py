"""Learn types from coarse and fine labels, and then estimate their shares in a new sample."""

import numpy as np
import pandas as pd

import torchgb

rng = np.random.default_rng(0)
types = np.array(["B", "CD4 T", "CD8 T"])
coarse = np.array(["B", "T", "T"])
centres = np.hstack([[[2, 0, 0], [0, 2, 0], [0, 2, 1.5]], np.zeros((3, 27))])


def sample(count: int, shares: list[float] | None = None) -> tuple[np.ndarray, np.ndarray]:
    truth = rng.choice(3, count, p=shares)
    return centres[truth] + rng.normal(size=(count, 30)), truth


label_map = pd.DataFrame(
    {
        "dataset": ["sorted"] * 3 + ["atlas"] * 3,
        "label": [*types, *coarse],
        "fine_type": [*types] * 2,
    }
)
x, truth = sample(2000)
dataset = np.repeat(["sorted", "atlas"], [300, 1700])
labels = np.where(dataset == "sorted", types[truth], coarse[truth])
classifier = torchgb.BinnedClassifier(label_map).fit(x, labels, dataset)
print(classifier.selected_genes(2).round(2))

# The labelled cells that correct the shares must not be among the training cells.
(query, hidden), (checked, known) = sample(3000, [0.1, 0.75, 0.15]), sample(300)
predicted = classifier.predict_proba(query), classifier.predict_proba(checked)
fit = torchgb.quantify(*predicted, types[known], classes=list(classifier.classes_), seed=0)
print(fit.summary().assign(raw=fit.raw, true=np.bincount(hidden) / len(hidden)).round(3))
