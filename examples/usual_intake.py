"""Whose usual intake of both fibre and potassium is too low, given three noisy days each?"""

import numpy as np
import pandas as pd

import torchgb

rng = np.random.default_rng(0)
usual = rng.multivariate_normal([20, 2600], [[25, 2100], [2100, 360_000]], size=300)
days = usual.repeat(3, axis=0) + rng.normal(size=(900, 2)) * [6, 700]
table = pd.DataFrame(days, columns=["fibre", "potassium"]).assign(person=np.arange(900) // 3)

fit = torchgb.deconvolve(table, "person", errors="independent", seed=0)
print(fit)
print(
    "The true sds are 5 and 600. The averages have",
    table.groupby("person").mean().std().round(1).tolist(),
)
print(fit.probability(below={"fibre": 14, "potassium": 1900}).round(3))
