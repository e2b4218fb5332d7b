"""An interval reaches 1 only for a class that may be the only one."""

import numpy as np
import pandas as pd
import torch

from torchgb.methods.quantification.checks.absence import to_the_ends


def test_a_long_tail_does_not_reach_one_beside_a_class_that_is_present():
    rng = np.random.default_rng(0)
    skewed = 0.95 * rng.dirichlet([0.15, 1.2], 20_000)
    beside_a_third = np.c_[skewed, np.full(len(skewed), 0.05)]
    draws = np.stack([beside_a_third, rng.dirichlet([50, 0.5, 0.5], len(skewed))], 1)
    flat = draws.reshape(-1, 6)
    lower, upper = np.quantile(flat, [0.025, 0.975], 0)
    table = pd.DataFrame({"mean": flat.mean(0), "lower": lower, "upper": upper})
    found = to_the_ends(table.copy(), torch.from_numpy(draws)[None], 0.95)
    assert found["upper"].tolist() == [*upper[:3], 1, *upper[4:]]
    assert (found["lower"] == 0).tolist()[2:] == [False, False, True, True]
