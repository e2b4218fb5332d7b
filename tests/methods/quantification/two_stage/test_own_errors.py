"""One table of judged outputs: its design, its whole shares, and a judge that favours a model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchgb
from scripts.studies import judged_models
from torchgb import quantify


def judged(softer, seed=0, paired=False):
    rng = np.random.default_rng(seed)
    model, prompt = np.repeat(["A", "B"], 2000), np.tile(np.arange(2000), 2)
    good = (rng.random(4000) < 0.6)[prompt if paired else slice(None)]
    passed = rng.random(4000) < np.where(good, 0.95, 0.25 + softer * (model == "B"))
    checked = (rng.permutation(2000) < 200)[prompt]
    table = pd.DataFrame(
        {"model": model, "prompt": prompt, "judge": np.where(passed, "pass", "fail")}
    )
    return table.assign(human=pd.Series(np.where(good, "pass", "fail")).where(checked))


def gap(table, **options):
    fit = quantify(table, labels="human", by="model", clusters="prompt", seed=0, **options)
    return fit.difference("B", "A").loc["pass"]


def post_stratified(table):
    cells = (
        (table.human == "pass")
        .where(table.human.notna())
        .groupby(table.judge)
        .agg(["mean", "count", "size"])
    )
    share, p = cells["size"] / len(table), cells["mean"].astype(float)
    mean = share @ p
    return mean, share**2 @ (p * (1 - p) / cells["count"]) + share @ (p - mean) ** 2 / len(table)


@pytest.mark.parametrize("labeled_by", [None, "prediction"])
def test_a_judge_that_is_softer_on_one_model_names_no_winner(labeled_by):
    table = judged(0.3)
    (a, first), (b, second) = (post_stratified(own) for _, own in table.groupby("model"))
    found, error = gap(table, labeled_by=labeled_by), (first + second) ** 0.5
    assert abs(found["mean"] - (b - a)) < 0.6 * error
    assert found["sd"] == pytest.approx(error, rel=0.12)


def test_outputs_for_one_prompt_are_paired():
    table = judged(0.0, paired=True)
    apart = table.assign(prompt=table.index)
    assert gap(table)["sd"] < 0.9 * gap(apart)["sd"]


def test_a_population_without_labels_is_as_uncertain_as_the_judge_is_uneven():
    sds = []
    for softer in (0.0, 0.5):
        table = judged(softer)
        third = table[:2000].assign(model="C", human=None)
        fit = quantify(
            pd.concat([table, third]).drop(columns="prompt"),
            labels="human",
            by="model",
            labeled_by="prediction",
            seed=0,
        )
        sds.append(fit.summary().loc[("C", "pass"), "sd"])
    assert sds[1] > sds[0] > 2 * fit.summary().loc[("A", "pass"), "sd"]


def flagged_and_not():
    rng = np.random.default_rng(0)
    bad = rng.random(1000) < 0.12
    table = pd.DataFrame(
        {"judge": np.where(rng.random(1000) < np.where(bad, 0.85, 0.03), "bad", "ok")}
    )
    return table, pd.Series(np.where(bad, "bad", "ok"))


@pytest.mark.parametrize("labeled_by", ["prediction", "class"])
def test_the_shares_are_those_of_the_whole_table(labeled_by):
    table, truth = flagged_and_not()
    chosen = table.judge if labeled_by == "prediction" else truth
    table["human"] = truth.where(chosen.groupby(chosen).cumcount() < 90)
    found = quantify(table, labels="human", labeled_by=labeled_by, seed=0).summary().loc["bad"]
    assert abs(found["mean"] - (truth == "bad").mean()) < 2.5 * found["sd"] < 0.05
    with pytest.raises(
        torchgb.InputError, match=r"not look like a random sample.*'prediction'.*'class'"
    ):
        quantify(table, labels="human")


def test_a_judge_that_passes_everything_adds_nothing():
    table = pd.DataFrame({"pass": 1.0, "human": ["pass"] * 10 + [None] * 500})
    fit = quantify(table, labels="human", labeled_by="random", classes=["pass", "fail"], seed=0)
    assert fit.summary().loc["pass", "lower"] == pytest.approx(
        stats.beta.ppf(0.025, 11, 1), abs=0.01
    )


def test_a_slice_of_the_trials():
    found = judged_models.report(pd.DataFrame(map(judged_models.trial, range(1000, 1060)))).loc[
        "all"
    ]
    assert min(found["share held"], found["difference held"]) > 85
    assert max(found["share's width"], found["difference's width"]) < 0.95


def unlike(labels, verdicts=("fail", "pass", "pass")):
    """Models that pass 40%, 80% and 60% of the time, under a weak judge."""
    rng, model = np.random.default_rng(0), np.arange(len(labels)).repeat(2000)
    good = rng.random(len(model)) < np.array([0.4, 0.8, 0.6])[model]
    judge = np.array(verdicts)[np.digitize(good + rng.normal(0, 1.2, len(model)), [0.3, 0.7])]
    checked = np.tile(np.arange(2000), len(labels)) < np.array(labels)[model]
    human = pd.Series(np.where(good, "pass", "fail")).where(checked)
    return pd.DataFrame({"model": model, "judge": judge, "human": human})


@pytest.mark.parametrize("labeled_by", ["random", "prediction"])
def test_the_overall_share_is_the_models_whatever_their_numbers_of_labels(labeled_by):
    table = unlike([600, 100])
    fit = quantify(table, labels="human", by="model", labeled_by=labeled_by, seed=0)
    (a, first), (b, second) = (post_stratified(own) for _, own in table.groupby("model"))
    found, error = fit.summary("overall").loc["pass"], (first + second) ** 0.5 / 2
    assert abs(found["mean"] - (a + b) / 2) < 0.6 * error
    assert found["sd"] == pytest.approx(error, rel=0.15)


def test_the_only_labelled_model_keeps_its_labels_and_the_other_is_left_open():
    table = unlike([300, 0])
    with pytest.warns(torchgb.FitWarning, match="Only 0 has labels"):
        fit = quantify(table, labels="human", by="model", labeled_by="random", seed=0)
    own, other = (fit.summary().loc[model, "pass"] for model in (0, 1))
    mean, variance = post_stratified(table[table.model == 0])
    assert abs(own["mean"] - mean) < 0.5 * variance**0.5 and other["sd"] > 0.1


def test_a_verdict_that_is_no_class_needs_no_naming():
    table = unlike([200, 200, 0], ("fail", "unsure", "pass"))
    found, named = (
        quantify(table, labels="human", by="model", labeled_by="random", seed=0, **own).summary()
        for own in ({}, {"classes": ["fail", "pass"]})
    )
    assert (abs(found["mean"] - named["mean"]) < 0.2 * named["sd"]).all()


@pytest.mark.parametrize("design", ["random", "class"])
def test_one_favoured_model_of_many_is_not_given_the_others_errors(design):
    cells = pd.DataFrame(np.ndindex(15, 2, 2), columns=["model", "truth", "said"])
    counts = np.array([12, 8, 1, 19] + [17, 3, 3, 17] * 14)  # Half of each model's rows pass.
    unlabeled, labeled = (cells.loc[cells.index.repeat(n * counts)] for n in (50, 1))
    data = unlabeled.drop(columns="truth"), labeled.reset_index(drop=True), "truth"
    found = quantify(*data, by="model", labeled_by=design, seed=0).summary().xs(1, level=1)
    # By their own labels alone: the post-stratified sd, and that of Rogan and Gladen's estimate.
    alone = {"random": 0.062, "class": 0.109}[design]
    assert abs(found["mean"][0] - 0.5) < 0.75 * alone  # The others' matrix would give 0.75.
    assert found.sd[0] > 0.95 * alone
    # The others stand alone too. These are their own posteriors under Jeffreys' priors.
    rng = np.random.default_rng(0)
    (one, other), said = rng.beta(17.5, 3.5, (2, 10**5)), rng.beta(1000, 1000, 10**5)
    by_class = ((said + other - 1) / (one + other - 1)).clip(0, 1)
    shares = by_class if design == "class" else said * one + (1 - said) * (1 - other)
    assert found.sd[1:].to_numpy() == pytest.approx(shares.std(), rel=0.1)


@pytest.mark.parametrize("design", ["random", "prediction", "class"])
def test_the_priors_of_many_populations_do_not_add_up_in_the_overall_share(design):
    cells = pd.DataFrame(np.ndindex(30, 2, 2), columns=["model", "truth", "said"])
    rows = np.tile([873, 97, 3, 27], 30)  # A share of 0.03, and a judge that is right in 0.9.
    labels = np.tile([9, 1, 1, 9], 30)
    if design != "class":  # Ten for each model. Of the 60 that the judge passed, 13 do.
        labels = np.concatenate([[8, 1, 0, 1]] * 13 + [[8, 2, 0, 0]] * 17)
    unlabeled, labeled = (cells.loc[cells.index.repeat(n)] for n in (rows, labels))
    data = unlabeled.drop(columns="truth"), labeled.reset_index(drop=True), "truth"
    fit = quantify(*data, by="model", labeled_by=design, draws=500, seed=0)
    found = fit.summary("overall").loc[1]
    as_one = (own.drop(columns="model") for own in data[:2])
    whole = quantify(*as_one, "truth", labeled_by=design, seed=0)
    assert abs(found["mean"] - 0.03) < 0.5 * found.sd  # Each one's prior would add 0.03.
    assert found.sd == pytest.approx(whole.summary().sd[1], rel=0.25)


def test_a_model_with_few_labels_beside_many_is_as_unsure_as_they_leave_it_or_is_named():
    cells = pd.DataFrame(np.ndindex(5, 2, 2), columns=["model", "truth", "said"])
    rows, labels = (
        np.tile([450, 50, 50, 450], 5),
        [7, 1, 1, 7] + [90, 10, 10, 90] * 3 + [1, 0, 0, 1],
    )
    unlabeled, labeled = (cells.loc[cells.index.repeat(n)] for n in (rows, labels))
    data = unlabeled.drop(columns="truth"), labeled.reset_index(drop=True), "truth"
    fit = quantify(*data, by="model", labeled_by="random", seed=0)
    found, alone = fit.summary().loc[0, 1], (stats.beta(7.5, 1.5).var() / 2) ** 0.5
    assert found.upper - found.lower > 0.8 * 3.92 * alone
    assert any("10 labels" in note and note.endswith(": 4.") for note in fit.notes)


@pytest.mark.parametrize("by", [None, "model"])
@pytest.mark.parametrize("copies", [1, 5])
def test_rows_labelled_by_class_keep_their_sampling_noise(by, copies):
    truth = np.tile(np.arange(600) % 5 < 2, 2)
    table = pd.DataFrame({"said": 1 * truth, "model": np.repeat(["A", "B"], 600)})
    chosen = table.groupby(["model", "said"]).cumcount() < 200
    table = table.assign(human=table.said.where(chosen), prompt=table.index)
    table = pd.concat([table] * copies, ignore_index=True).drop(columns=[] if by else "model")
    if copies > 1:  # Only some of a prompt's rows have their label.
        table.loc[2400:, "human"] = np.nan
    options = {"labels": "human", "labeled_by": "class", "clusters": "prompt", "by": by, "seed": 0}
    fit = quantify(table, **options)
    # The judge is perfect, so the error is the binomial one of all prompts.
    whole = fit.summary("overall" if by else "prevalence").loc[1]
    assert whole["mean"] == pytest.approx(0.4, abs=0.003)
    assert whole.sd == pytest.approx((0.24 / 1200) ** 0.5, rel=0.08)
    if by:
        assert fit.summary().sd.to_numpy() == pytest.approx((0.24 / 600) ** 0.5, rel=0.08)
    elif copies == 1:
        sandwich = quantify(table, intervals="sandwich", **options).summary().sd[1]
        assert sandwich == pytest.approx(whole.sd, rel=0.08)


@pytest.mark.parametrize("by", [None, "model"])
def test_the_priors_of_strata_do_not_keep_an_interval_above_a_rare_share(by):
    cells = pd.DataFrame(np.ndindex(2, 2, 2), columns=["model", "truth", "said"])
    rows, labels = np.tile([8811, 1089, 11, 89], 2), np.tile([10, 8, 0, 2], 2)
    unlabeled, labeled = (cells.loc[cells.index.repeat(n)] for n in (rows, labels))
    data = [unlabeled.drop(columns="truth"), labeled.reset_index(drop=True)]
    data = data if by else [own[own.model == 0].drop(columns="model") for own in data]
    fit = quantify(*data, "truth", by=by, labeled_by="prediction", seed=0)
    lower = fit.draws["prevalence"][..., 1].quantile(0.025)
    # Two of ten come up in 14% of samples at this share of 0.01. The flagged rows alone allow:
    least = 0.1178 * stats.beta(2, 9).ppf(0.025), 0.1178 * stats.beta(3, 8).ppf(0.025)
    assert least[0] < lower < least[1] < 0.01


@pytest.mark.parametrize("labeled_by", ["random", "prediction"])
@pytest.mark.parametrize("labelled", [5, 9])
def test_a_cluster_with_rows_in_both_sets_counts_once(labeled_by, labelled):
    truth = np.repeat(np.arange(300) % 10 < 3, 10)
    table = pd.DataFrame({"said": 1 * truth, "home": np.arange(3000) // 10})
    table["human"] = table.said.where(table.index % 10 < labelled)
    fit = quantify(table, labels="human", labeled_by=labeled_by, clusters="home", seed=0)
    assert fit.summary().sd[1] == pytest.approx((0.21 / 300) ** 0.5, rel=0.08)


@pytest.mark.parametrize("labeled_by", ["random", "prediction", "class"])
def test_a_population_that_is_labelled_in_full_stays(labeled_by):
    model, place = np.repeat(["A", "B"], 1000), np.tile(np.arange(1000), 2)
    table = pd.DataFrame({"model": model, "said": 1 * (place % 10 < np.repeat([1, 4], 1000))})
    table["human"] = table.said.where((model == "A") | (place < 200))
    fit = quantify(table, labels="human", labeled_by=labeled_by, by="model", seed=0)
    audited = fit.summary().loc["A", 1]
    assert audited["mean"] == pytest.approx(0.1, abs=0.002)
    assert audited.sd == pytest.approx((0.09 / 1000) ** 0.5, rel=0.1)
    assert fit.summary("overall")["mean"][1] == pytest.approx(0.25, abs=0.004)


def test_the_interval_allows_that_every_case_has_been_labelled(tmp_path):
    cells = pd.DataFrame({"said": [0, 1, 0, 1, 0, 1], "human": [0, 0, 1, 1, np.nan, np.nan]})
    table = cells.loc[cells.index.repeat([97, 3, 4, 96, 4608, 192])].reset_index(drop=True)
    fit = quantify(table, labels="human", labeled_by="class", seed=0)
    fit.save(tmp_path / "fit.safetensors")
    for own in (fit, torchgb.load(tmp_path / "fit.safetensors")):
        found, least = own.summary(), stats.beta(100, 4900).ppf(0.025)
        assert (found.lower[1], 1 - found.upper[0]) == pytest.approx((least, least), rel=0.01)
