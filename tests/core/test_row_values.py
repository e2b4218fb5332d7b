"""Values for each row are never paired with a table whose index is in another order."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest

import torchgb

TABLE = pd.DataFrame({"id": np.arange(60) // 2, "y": np.random.default_rng(0).uniform(0.1, 1, 60)})
TURNED = pd.Series(1.5 + np.arange(60) % 2)[::-1]


def model(y):
    torchgb.loss_factor("loss", (y - pyro.sample("m", dist.Normal(0.0, 1.0))) ** 2)


@pytest.mark.parametrize(
    "call",
    [
        lambda: torchgb.deconvolve(TABLE, "id", covariates={"day": TURNED}),
        lambda: torchgb.quantify(pd.DataFrame({"a": TABLE.y, "b": 1 - TABLE.y}), by={"r": TURNED}),
        lambda: torchgb.infer.fit(model, TABLE.y, weights=TURNED),
        lambda: torchgb.infer.fit(lambda y, x: model(y - x), TABLE.y, TURNED),
        lambda: torchgb.infer.fit(model, kwargs={"y": TABLE.y}, clusters=TURNED),
    ],
)
def test_an_index_in_another_order_is_refused(call):
    with pytest.raises(torchgb.InputError, match="different orders"):
        call()
