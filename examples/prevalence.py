"""Correct the class shares that a biased classifier reports."""

import numpy as np

import torchgb

rng = np.random.default_rng(0)
classes = ["injury", "heart", "infection"]
mean_prediction = np.array([[0.8, 0.1, 0.1], [0.3, 0.6, 0.1], [0.25, 0.15, 0.6]])


def classify(truth: np.ndarray) -> np.ndarray:
    return np.array([rng.dirichlet(2 * mean_prediction[y]) for y in truth])


hidden = rng.choice(3, 2000, p=[0.1, 0.5, 0.4])
known = rng.choice(3, 200)
labels = [classes[y] for y in known]

fit = torchgb.quantify(classify(hidden), classify(known), labels, classes=classes, seed=0)
print(fit.summary().assign(raw=fit.raw, true=np.bincount(hidden) / len(hidden)).round(3))
