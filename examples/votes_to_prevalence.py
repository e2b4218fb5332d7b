"""Votes give uncertain labels, a classifier gives predictions, and `quantify` gives shares."""

import numpy as np
import pandas as pd

import torchgb

rng = np.random.default_rng(0)
species = np.array(["gull", "heron", "tern"])


def photos(count: int, shares: list[float], blur: float) -> tuple[np.ndarray, np.ndarray]:
    truth = rng.choice(3, count, p=shares)
    return 2 * np.eye(3)[truth] + blur * rng.normal(size=(count, 3)), truth


# The classifier learns from sharp photos, and is then used on blurred ones.
x, truth = photos(600, [0.5, 0.25, 0.25], blur=0.7)
classifier = torchgb.BinnedClassifier(lam=0.01).fit(x, species[truth])
field, hidden = photos(3000, [0.1, 0.6, 0.3], blur=1.3)

# Five workers vote on 300 more photos from the field. Nobody knows their true species.
checked, truth = photos(300, [1 / 3] * 3, blur=1.3)
votes = pd.DataFrame(
    [
        (photo, worker, species[bird if rng.random() < care else rng.integers(3)])
        for photo, bird in enumerate(truth)
        for worker, care in enumerate([0.9, 0.8, 0.8, 0.5, 0.2])
    ],
    columns=["task", "worker", "label"],
)
beliefs = torchgb.aggregate_labels(votes, seed=0).probabilities

unlabeled, labeled = (
    pd.DataFrame(classifier.predict_proba(rows), columns=classifier.classes_)
    for rows in (field, checked)
)
fit = torchgb.quantify(unlabeled, labeled, beliefs, seed=0)
print(fit.summary().assign(raw=fit.raw, true=np.bincount(hidden) / len(hidden)).round(3))
