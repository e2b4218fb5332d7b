"""Covariates beside populations that have labels of their own."""

import numpy as np
import pandas as pd
import pytest

import torchgb


def judged(rows, rng):
    """Both models pass 60% of the time, and the judge is lenient with A alone."""
    model, passed = np.repeat(["A", "B"], rows), rng.random(2 * rows) < 0.6
    said = rng.random(2 * rows) < np.where(passed, 0.9, np.where(model == "A", 0.5, 0.1))
    words, topic = np.array(["fail", "pass"]), rng.choice(["code", "prose"], 2 * rows)
    columns = {"judge": words[1 * said], "human": words[1 * passed]}
    return pd.DataFrame(columns | {"model": model, "topic": topic, "age": rng.random(2 * rows)})


def fitted(covariates, named=True):
    rng = np.random.default_rng(0)
    columns = list(dict.fromkeys(["judge", "model", *covariates]))
    unlabeled, labeled = judged(1000, rng)[columns], judged(300, rng)[[*columns, "human"]]
    labeled = labeled if named else labeled.drop(columns="model")
    return torchgb.quantify(unlabeled, labeled, "human", by="model", covariates=covariates, seed=0)


@pytest.mark.parametrize("covariate", ["topic", "age"])
def test_covariates_that_leave_the_population_out_are_refused(covariate):
    with pytest.raises(torchgb.InputError, match=r"may or may not err alike.*To have them share"):
        fitted([covariate])


def test_both_remedies_work():
    apart = fitted(["topic", "model"]).difference("A", "B").loc["pass"]
    shared = fitted(["topic"], named=False).difference("A", "B").loc["pass"]
    assert apart["lower"] < 0 < apart["upper"] and shared["lower"] > 0.1
