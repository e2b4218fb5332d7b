"""A few true responses, made surer by a prediction in every row."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from click.testing import CliRunner

import torchgb
from scripts.studies import predicted
from torchgb.cli.main import main

QUICK = {"method": "laplace", "seed": 0}


def rated(rows=4000, labels=400):
    rng = np.random.default_rng(0)
    model = np.arange(rows) % 2
    rating = 3 + 0.3 * model + rng.gamma(4, 0.5, rows)
    judge = 10 * (rating + model + rng.normal(0, 0.5, rows))  # On a scale of its own, and partial.
    human = np.where(rng.permutation(rows) < labels, rating, np.nan)
    return pd.DataFrame({"model": model, "judge": judge, "human": human, "rating": rating})


TABLE = rated()


def by_regression(table):
    """The survey statistician's regression estimator of a mean, and its standard error."""
    old = table.dropna()
    slope, level = np.polyfit(old.judge, old.human, 1)
    rest = (old.human - level - slope * old.judge).var()
    return level + slope * table.judge.mean(), (
        rest / len(old) + slope**2 * table.judge.var() / len(table)
    ) ** 0.5


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_a_mean_is_the_regression_estimators(method):
    found = torchgb.regress("human ~ 1", TABLE, predicted="judge", method=method, seed=0)
    mean, error = by_regression(TABLE)
    row = found.summary().iloc[0]
    assert abs(row["mean"] - mean) < 0.3 * error and row["sd"] == pytest.approx(error, rel=0.07)
    assert found.info["calibrated"] and found.info["labeled_rows"] == 400


def test_any_loss_takes_predictions():
    posterior = torchgb.GibbsPosterior(
        lambda p, y: (y - p["mean"]) ** 2, {"mean": dist.LogNormal(0.0, 3.0)}
    )
    y, guesses = (torch.tensor(TABLE[name].to_numpy()).float() for name in ("human", "judge"))
    draws = posterior.fit(y, predicted=guesses, **QUICK).draws["mean"]
    mean, error = by_regression(TABLE)
    assert abs(draws.mean() - mean) < 0.3 * error and float(draws.std()) == pytest.approx(
        error, rel=0.07
    )


def test_rows_chosen_by_the_judge_are_refused_until_their_kinds_are_strata():
    table = TABLE.assign(flagged=TABLE.judge < TABLE.judge.quantile(0.1))
    table["human"] = table.rating.where(table.groupby("flagged").cumcount() < 200)
    with pytest.raises(torchgb.InputError, match=r"not look like a random sample.*strata"):
        torchgb.regress("human ~ 1", table, predicted="judge", **QUICK)
    row = (
        torchgb.regress("human ~ 1", table, predicted="judge", strata="flagged", **QUICK)
        .summary()
        .iloc[0]
    )
    assert abs(row["mean"] - table.rating.mean()) < 3 * row["sd"] < 0.15


def test_a_judge_that_is_right_in_every_label_is_not_taken_for_perfect():
    table = pd.DataFrame({"judge": np.arange(20_000) % 2.0})
    table["human"] = table.judge.where(table.index < 50)
    row = torchgb.regress("human ~ 1", table, predicted="judge", **QUICK).summary().iloc[0]
    assert 0.03 < row["upper"] - 0.5 < 0.06  # No mistake in 50 leaves room for some percent.


def test_a_constant_judge_adds_nothing():
    table = TABLE.assign(judge=1.0)
    fits = [
        torchgb.regress("human ~ model", table, predicted="judge", **QUICK),
        torchgb.regress("human ~ model", table.dropna(), **QUICK),
    ]
    ours, alone = (fit.summary()[["mean", "sd"]] for fit in fits)
    np.testing.assert_allclose(ours, alone, rtol=0.05, atol=0.01)


def test_the_command_takes_verdicts_in_words(tmp_path):
    words = {"human": TABLE.human > 5, "judge": TABLE.judge > 55}
    table = TABLE.assign(**{n: np.where(own, "pass", "fail") for n, own in words.items()})
    table["human"] = table.human.where(TABLE.human.notna())
    table.to_csv(tmp_path / "judged.csv", index=False)
    command = ["regress", "human ~ model", str(tmp_path / "judged.csv"), "--loss", "logistic"]
    assert "--predicted" in CliRunner().invoke(main, command).output
    result = CliRunner().invoke(
        main, [*command, "--predicted", "judge", "--out", str(tmp_path / "out")]
    )
    assert result.exit_code == 0, result.output
    found = torchgb.load(tmp_path / "out" / "fit.safetensors").summary().loc["model"]
    odds = (TABLE.rating > 5).groupby(TABLE.model).mean().map(lambda p: np.log(p / (1 - p)))
    assert abs(found["mean"] - odds.diff()[1]) < 3 * found["sd"] < 0.55


@pytest.mark.parametrize(
    ("table", "options", "said"),
    [
        (TABLE.dropna(), {}, "filled in every row"),
        (TABLE.assign(human=np.nan), {}, "blank in every row"),
        (TABLE.assign(judge=np.nan), {}, "predicted is blank"),
        (
            TABLE.assign(human=TABLE.rating.where(abs(TABLE.judge.rank() - 2000) < 100)),
            {},
            "random sample",
        ),
        (rated(labels=6), {}, "Label at least 10"),
        (TABLE, {"lags": 3}, "neither frequency_weights nor lags"),
        (TABLE.assign(n=2), {"frequency_weights": "n"}, "neither Cox"),
    ],
)
def test_what_cannot_be_corrected_is_refused(table, options, said):
    with pytest.raises(torchgb.InputError, match=said):
        torchgb.regress("human ~ model", table, predicted="judge", **options)


def test_a_slice_of_the_trials():
    found = predicted.report(pd.DataFrame(map(predicted.trial, range(60)))).loc["all"]
    assert found["held"] > 85 and found["refused"] < 4 and found["over the labels"] < 1


def test_models_may_be_labelled_at_different_rates():
    chosen = np.random.default_rng(1).random(4000) < np.where(TABLE.model, 0.08, 0.12)
    table = TABLE.assign(human=TABLE.rating.where(chosen))
    found = torchgb.regress("human ~ model", table, predicted="judge", **QUICK).summary().iloc[1]
    (a, first), (b, second) = (by_regression(own) for _, own in table.groupby("model"))
    assert abs(found["mean"] - (b - a)) < 0.5 * found["sd"]
    assert found["sd"] == pytest.approx(np.hypot(first, second), rel=0.15)


@pytest.mark.parametrize("labels", [0, 1])
def test_a_level_with_under_two_labels_is_named(labels):
    rare = TABLE.human.isna() & (TABLE.index < 100)
    rare[TABLE.human.dropna().index[:labels]] = True
    table = TABLE.assign(kind=np.where(rare, "rare", "common"))
    with pytest.raises(torchgb.InputError, match=r"fewer than two.*rare"):
        torchgb.regress("human ~ kind", table, predicted="judge", **QUICK)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_win_rate_takes_words_and_a_judge_with_gaps_on_its_own_scale(loss):
    won = TABLE.rating > 5
    table = TABLE.assign(
        human=won.map({True: "win", False: "loss"}).where(TABLE.human.notna()),
        judge=TABLE.judge.where(won | (TABLE.index % 3 > 0)),
    )
    fit = torchgb.regress("human ~ 1", table, predicted="judge", loss=loss, **QUICK)
    truth = won.mean() if loss == "squared" else np.log(won.mean() / (1 - won.mean()))
    found = fit.summary().iloc[0]
    assert abs(found["mean"] - truth) < 3 * found["sd"] and fit.info["labeled_rows"] == 400
