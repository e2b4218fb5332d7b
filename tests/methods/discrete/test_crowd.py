import itertools
import json

import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner

import torchgb
from scripts.studies import crowd_trials
from tests.montecarlo import assert_moments
from torchgb import InputError, models
from torchgb.cli.main import main

CLASSES = np.array(["=cat", "NA", "dog"])


def simulate(tasks=150, shares=(0.5, 0.3, 0.2)):
    """Four fair workers, one who guesses, and one who always says the first class."""
    rng = np.random.default_rng(0)
    truth = rng.choice(3, tasks, p=shares)
    skills = {"ann": 0.8, "bo": 0.7, "cy": 0.7, "di": 0.6, "$noise$": 0.0}
    rows = [
        (f"t{task}", worker, CLASSES[y if rng.random() < skill else rng.integers(3)])
        for task, y in enumerate(truth)
        for worker, skill in skills.items()
    ]
    rows += [(f"t{task}", "stuck", CLASSES[0]) for task in range(tasks)]
    labels = pd.Series(CLASSES[truth], [f"t{task}" for task in range(tasks)])
    return pd.DataFrame(rows, columns=["task", "worker", "label"]), labels


VOTES, TRUTH = simulate()


@pytest.fixture(scope="module")
def fit():
    return torchgb.aggregate_labels(VOTES, seed=0)


def test_labels_and_workers_are_recovered(fit):
    assert (fit.labels == TRUTH[fit.labels.index]).mean() > 0.92
    assert fit.confusion.loc["stuck"]["=cat"].min() > 0.8
    assert fit.workers["accuracy"].nsmallest(2).index.sort_values().tolist() == ["$noise$", "stuck"]
    np.testing.assert_allclose(fit.probabilities.sum(axis=1), 1)
    q = fit.probabilities
    np.testing.assert_allclose(fit.summary()["mean"], q.mean(), atol=0.003)
    assert (fit.summary()["sd"] > (q * (1 - q)).sum() ** 0.5 / 150).all()  # The workers add to it.
    assert (fit.converged, fit.warnings) == (True, [])


def test_the_seed_fixes_it_whatever_the_row_order_and_default_device(fit):
    state = torch.get_rng_state()
    with torch.device("meta"):
        again = torchgb.aggregate_labels(VOTES.sample(frac=1, random_state=0), seed=0)
    pd.testing.assert_frame_equal(again.probabilities, fit.probabilities)
    assert torch.equal(state, torch.get_rng_state())


def test_a_tiny_table_is_close_to_enumeration():
    rows = [(0, 0, 0), (0, 1, 0), (1, 0, 1), (1, 1, 0), (1, 2, 1), (2, 1, 1), (2, 2, 1), (3, 2, 0)]
    fit = torchgb.aggregate_labels(rows, prior=(5, 1), seed=0)
    states = torch.tensor(list(itertools.product(range(2), repeat=4)))
    heights = models.Annotation(*zip(*rows, strict=True), 1 + 4 * torch.eye(2)).log_joint(states)
    np.testing.assert_allclose(
        fit.probabilities[1], heights.softmax(0) @ states.double(), atol=0.05
    )
    assert -0.15 < fit.elbo - heights.logsumexp(0) < 0.05


def test_a_rare_class_is_not_forced_to_an_equal_share():
    votes, truth = simulate(400, (0.94, 0.04, 0.02))
    fit = torchgb.aggregate_labels(votes, seed=0)
    assert (fit.labels == truth[fit.labels.index]).mean() > 0.97


def test_gold_tasks_and_priors_expose_a_worker_who_swaps_labels():
    rows = [
        (task, worker, (task + (worker != "honest")) % 2)
        for task in range(30)
        for worker in ("honest", "x", "y")
    ]
    truth = [task % 2 for task in range(30)]
    assert torchgb.aggregate_labels(rows, seed=0).labels.tolist() != truth
    gold = {str(task): float(task % 2) for task in range(14)}
    assert torchgb.aggregate_labels(rows, gold=gold, seed=0).labels.tolist() == truth
    swapped = pd.DataFrame([[50, 1], [1, 50]], index=[1, 0], columns=[0, 1])
    priors = {"honest": (50, 1), "x": swapped}
    assert torchgb.aggregate_labels(rows, worker_priors=priors, seed=0).labels.tolist() == truth
    assert (
        torchgb.aggregate_labels(rows, gold=dict(enumerate(truth))).probabilities[1].tolist()
        == truth
    )


def test_missing_and_repeated_votes_and_ties_are_reported():
    rows = [
        ("a", "u", "x"),
        ("a", "v", "y"),
        ("b", "u", None),
        ("b", "v", " "),
        ("c", "w", "x"),
        ("d", "w", "y"),
    ]
    with pytest.warns(torchgb.FitWarning, match="1 tasks have no vote: 'b'"):
        once, thrice = (torchgb.aggregate_labels(r, seed=0) for r in (rows, rows + 2 * rows[:1]))
    pd.testing.assert_frame_equal(once.probabilities, thrice.probabilities)
    assert (thrice.info["missing_votes"], thrice.info["repeated_votes"]) == (2, 2)
    assert (once.ties, once.labels["b"], len(thrice.notes)) == (["a"], None, 4)


def test_probabilities_are_uncertain_labels_for_quantify(fit):
    rng = np.random.default_rng(1)

    def classify(labels):
        rows = [rng.dirichlet(0.5 + 4 * (label == CLASSES)) for label in labels]
        return pd.DataFrame(rows, getattr(labels, "index", None), CLASSES)

    unlabeled = classify(rng.choice(CLASSES, 1000, p=[0.1, 0.2, 0.7]))
    table = torchgb.quantify(
        unlabeled, classify(TRUTH), fit.probabilities, draws=500, seed=0
    ).summary()
    assert table.loc[CLASSES, "mean"].tolist() == pytest.approx([0.1, 0.2, 0.7], abs=0.08)


@pytest.mark.parametrize(
    ("votes", "options", "message"),
    [
        (VOTES.rename(columns={"worker": "rater"}), {}, "but have 'task', 'rater', 'label'"),
        (VOTES.assign(task=VOTES["task"].mask(VOTES.index == 4)), {}, "Row 4 has no task"),
        (VOTES.assign(label=None), {}, "No row has a vote"),
        (VOTES.assign(label="a"), {}, "only the class 'a'"),
        (VOTES, {"gold": {"t999": "dog"}}, "gold names 't999'"),
        (VOTES, {"gold": {"t1": "Dog"}}, "gold labels 'Dog'"),
        (VOTES, {"gold": pd.Series(["dog", "NA"], ["t1", "t1"])}, "'t1' has two labels"),
        (VOTES, {"classes": ["dog", "NA"]}, "names '=cat'"),
        (VOTES, {"worker_priors": {"eve": (1, 1)}}, "names 'eve'"),
        (VOTES, {"prior": (5, 0)}, "two counts above 0"),
        (VOTES, {"shares": {"dog": 1}}, "each of the classes"),
    ],
)
def test_bad_input_is_named(votes, options, message):
    with pytest.raises(InputError, match=message):
        torchgb.aggregate_labels(votes, **options)


def test_the_command_writes_tables_that_stay_text_and_a_fit_that_opens(fit, tmp_path):
    VOTES.to_csv(tmp_path / "votes.csv", index=False)
    out = tmp_path / "out"
    result = CliRunner().invoke(
        main, ["crowd", str(tmp_path / "votes.csv"), "--out", str(out), "--json"]
    )
    assert json.loads(result.stdout)["info"]["elbo"] == pytest.approx(fit.elbo)
    labels = pd.read_csv(out / "labels.csv", index_col="task", keep_default_na=False)["label"]
    assert labels.tolist() == fit.labels.replace("=cat", "'=cat").tolist()
    assert {"confusion.csv", "probabilities.csv", "workers.png", "tensorboard"} <= {
        p.name for p in out.iterdir()
    }
    pd.testing.assert_frame_equal(torchgb.load(out / "fit.safetensors").confusion, fit.confusion)
    assert "ELBO" in CliRunner().invoke(main, ["show", str(out)]).stdout
    beliefs = str(out / "probabilities.csv")
    quantify = ["quantify", beliefs, "--labeled", beliefs, "--beliefs", beliefs, "--draws", "100"]
    assert CliRunner().invoke(main, [*quantify, "--out", str(out), "--overwrite"]).exit_code == 0
    assert (out / "labels.csv").exists()


@pytest.mark.slow
def test_accuracy_matches_dawid_skene_on_real_crowds(data_dir):
    gaps = []
    for name, theirs in {"rte": 0.928, "wsd": 0.994, "bluebird": 0.889, "dog": 0.843}.items():
        fit = torchgb.aggregate_labels(
            pd.read_csv(data_dir / "crowd" / f"{name}_labels.csv"), prior=(5, 1), seed=0
        )
        gold = pd.read_csv(data_dir / "crowd" / f"{name}_gold.csv", index_col="task")["label"]
        gaps.append((fit.labels[gold.index] == gold).mean() - theirs)
    assert min(gaps) > -0.01
    assert np.mean(gaps) >= 0


def test_a_prior_that_many_classes_make_gloomy_is_noted():
    votes = pd.DataFrame({"task": range(12), "worker": 0, "label": range(12)})
    with pytest.warns(torchgb.FitWarning):
        notes = [torchgb.aggregate_labels(votes, prior=(5, w), steps=1).notes for w in (1, 0.2)]
    assert ["right 31%" in " ".join(own) for own in notes] == [True, False]


def crowd(classes, tasks, each, hard=0.0, seed=0):
    """Fifty workers of one accuracy each. On a hard task they all lean to the same wrong class."""
    rng = np.random.default_rng(seed)
    truth, accuracy = rng.integers(classes, size=tasks), rng.uniform(0.55, 0.95, 50)
    task = np.repeat(np.arange(tasks), each)
    worker = np.concatenate([rng.choice(50, each, replace=False) for _ in truth])
    lure = np.where(rng.random(tasks) < hard, rng.random(tasks), 0)
    seen = truth[task] + (rng.random(len(task)) < lure[task])
    slips = (rng.random(len(task)) > accuracy[worker]) * rng.integers(1, classes, len(task))
    votes = pd.DataFrame({"task": task, "worker": worker, "label": (seen + slips) % classes})
    return votes, truth, accuracy


def test_many_classes_do_not_pull_the_workers_accuracy_down():
    votes, truth, accuracy = crowd(40, 1000, 3)
    fit = torchgb.aggregate_labels(votes, seed=0)
    assert fit.workers["accuracy"].mean() == pytest.approx(accuracy.mean(), abs=0.02)
    assert np.abs(fit.workers["accuracy"] - accuracy).mean() < 0.06  # 60 votes give an sd of 0.055.
    assert fit.converged and (fit.labels == truth).mean() > 0.88


def test_the_strength_of_the_prior_follows_how_alike_a_workers_rows_are():
    votes = crowd(4, 1500, 6)[0]
    alike = torchgb.aggregate_labels(votes, seed=0)
    swaps = votes.worker % 5 == 0
    votes.loc[swaps, "label"] = np.array([1, 0, 2, 3])[votes.label[swaps]]
    unlike = torchgb.aggregate_labels(votes, seed=0)
    assert alike.info["matrix_strength"] >= 64 and unlike.info["matrix_strength"] <= 32


def test_hard_tasks_are_noticed_and_make_the_labels_less_sure():
    found = {}
    for hard in (0.0, 0.6):
        votes, truth, _ = crowd(3, 1500, 9, hard)
        fits = [torchgb.aggregate_labels(votes, prior=p, steps=30) for p in ("auto", (5, 1))]
        losses = [-np.log(f.probabilities.to_numpy()[range(1500), truth]).mean() for f in fits]
        found[hard] = fits[0].info["hardness"], *losses
    assert found[0.0][0] < found[0.6][0]
    assert found[0.0][1] < found[0.0][2] + 0.04 and found[0.6][1] < found[0.6][2]


def test_the_defaults_elbo_bounds_the_evidence_under_its_own_prior():
    rows = [(0, 0, 0), (0, 1, 0), (1, 0, 1), (1, 1, 0), (1, 2, 1), (2, 1, 1), (2, 2, 1), (3, 2, 0)]
    priors, shares = dict.fromkeys(range(3), (5, 1)), [0.4, 0.6]
    fit = torchgb.aggregate_labels(rows, worker_priors=priors, shares=shares)
    states = torch.tensor(list(itertools.product(range(2), repeat=4)))
    model = models.Annotation(*zip(*rows, strict=True), 1 + 4 * torch.eye(2), shares)
    heights = model.log_joint(states)
    np.testing.assert_allclose(
        fit.probabilities[1], heights.softmax(0) @ states.double(), atol=0.06
    )
    assert -0.6 < fit.elbo - heights.logsumexp(0) < 0


def test_a_column_per_worker_gives_the_same_labels(fit, tmp_path):
    wide = VOTES.pivot(index="task", columns="worker", values="label")
    for table in (wide, wide.reset_index(), wide.rename_axis("photo").reset_index()):
        found = torchgb.aggregate_labels(table, seed=0)
        pd.testing.assert_frame_equal(found.probabilities, fit.probabilities)
        assert "as a worker" in found.notes[0]
    wide.iloc[0, :2] = None
    wide.to_csv(tmp_path / "wide.csv")
    result = CliRunner().invoke(main, ["crowd", str(tmp_path / "wide.csv"), "--json"])
    found = json.loads(result.stdout)
    assert (found["info"]["votes"], len(found["summary"])) == (len(VOTES) - 2, 3)


def test_an_array_of_three_workers_is_not_taken_for_three_tasks():
    rng = np.random.default_rng(0)
    guesses = rng.integers(0, 3, (60, 3))
    agreeing = np.where(rng.random((60, 3)) < 0.8, rng.integers(30, size=(60, 1)), guesses)
    for array in (guesses, agreeing):
        with pytest.raises(InputError, match="layout='wide'"):
            torchgb.aggregate_labels(array)
        assert len(torchgb.aggregate_labels(array, layout="wide").labels) == 60
    assert len(torchgb.aggregate_labels(guesses, layout="long").labels) == 3
    assert len(torchgb.aggregate_labels(np.tile(guesses, 2)).labels) == 60


def test_gold_with_blanks_and_unvoted_tasks_is_used_as_far_as_it_goes():
    gold = pd.DataFrame({"task": ["t0", "t1", "t2", "t999"], "label": ["dog", None, "", "dog"]})
    fit = torchgb.aggregate_labels(VOTES, gold=gold, seed=0)
    assert fit.probabilities.loc["t0", "dog"] == 1 and len(fit.labels) == 150
    assert "2 rows of gold have no label" in fit.notes[0] and "'t999'" in fit.notes[1]


@pytest.mark.slow
def test_the_default_beats_the_majority_on_real_crowds(data_dir):
    rows = []
    for name in ["cf", "ms", "sp", "zencrowd_us", "face", "web", "bluebird", "dog", "rte"]:
        votes = pd.read_csv(data_dir / "crowd" / f"{name}_labels.csv")
        gold = pd.read_csv(data_dir / "crowd" / f"{name}_gold.csv", index_col="task")["label"]
        counts = pd.crosstab(votes.task, votes.label).loc[gold.index]
        right, tops = (
            gold.to_numpy()[:, None] == counts.columns.to_numpy(),
            counts.eq(counts.max(axis=1), axis=0),
        )
        found = torchgb.aggregate_labels(votes, seed=0).labels[gold.index]
        rows.append(
            [(found == gold).mean(), ((tops & right).sum(axis=1) / tops.sum(axis=1)).mean()]
        )
    ours, majority = np.transpose(rows)
    assert ours.mean() >= 0.84 and (ours > majority - 0.01).sum() >= 7


def test_with_known_workers_the_shares_have_the_mean_and_sd_of_their_probabilities():
    known = dict.fromkeys(range(50), (6e6, 1e6))
    votes = crowd(3, 12_000, 2)[0]
    fit = torchgb.aggregate_labels(votes, worker_priors=known, shares=[1, 1, 1], seed=0)
    q, draws = fit.probabilities, fit.draws["prevalence"]
    assert_moments(draws, q.mean(), (q * (1 - q)).sum() ** 0.5 / 12_000)
    torch.testing.assert_close(draws.sum(-1), torch.ones(4, 250).double())


@pytest.mark.parametrize("name", ["?", "none", "NA"])
def test_a_vote_that_may_mean_missing_is_noted(name):
    votes = VOTES.assign(label=VOTES["label"].replace("NA", name))
    notes = torchgb.aggregate_labels(votes, seed=0).notes
    assert any(f"{name!r} is read as a name" in note for note in notes)


def test_busy_workers_who_nearly_always_click_one_label_do_not_swallow_the_other():
    rng = np.random.default_rng(0)
    truth, task, lazy = rng.random(4000) < 0.6, np.arange(4000).repeat(5), rng.random(20_000) < 0.35
    worker = np.where(lazy, rng.integers(5, size=20_000), rng.integers(5, 200, 20_000))
    right = rng.random(20_000) < rng.normal(0.75, 0.1, 200)[worker]
    label = 1 * np.where(lazy, rng.random(20_000) < 0.97, truth[task] == right)
    votes = pd.DataFrame({"task": task, "worker": worker, "label": label})
    fit, plain = torchgb.aggregate_labels(votes, seed=0), crowd_trials.dawid_skene(votes, 2)
    assert (fit.labels == truth).mean() > (plain.argmax(1) == truth).mean() - 0.01 > 0.78
    share = fit.summary().loc[1]
    assert abs(share["mean"] - truth.mean()) < min(3 * share["sd"], 0.06)


def test_with_independent_votes_the_shares_sd_is_that_of_a_gibbs_sampler():
    votes = (
        crowd(2, 600, 3)[0]
        .assign(worker=lambda table: table.worker % 6)
        .drop_duplicates(["task", "worker"])
    )
    rng, z, shares = np.random.default_rng(0), np.arange(600) % 2, []
    task, worker, label = votes.to_numpy().T
    for _ in range(4000):
        counts = np.bincount((worker * 2 + z[task]) * 2 + label, minlength=24).reshape(6, 2, 2)
        rows = rng.gamma(counts + 1 + 4 * np.eye(2))
        logs = np.log(rows / rows.sum(2, keepdims=True))[worker, :, label]
        odds = np.bincount(task, logs[:, 1] - logs[:, 0]) + np.log(
            rng.gamma(1 + z.sum()) / rng.gamma(601 - z.sum())
        )
        z = 1 * (rng.logistic(size=600) < odds)
        shares.append(z.mean())
    plain, default = (
        float(torchgb.aggregate_labels(votes, prior=p, seed=0).draws["prevalence"][..., 1].std())
        for p in ((5, 1), "auto")
    )
    assert plain == pytest.approx(np.std(shares[500:]), rel=0.25)
    assert default > np.std(shares[500:])  # Three votes cannot rule out hard tasks.


def test_gold_tasks_make_labels_less_sure_where_the_votes_mislead():
    votes, truth, _ = crowd(3, 1500, 3, hard=0.7)
    fits = [torchgb.aggregate_labels(votes, gold=g) for g in (None, dict(enumerate(truth[:200])))]
    rest = np.arange(200, 1500)
    without, given = (-np.log(f.probabilities.to_numpy()[rest, truth[rest]]).mean() for f in fits)
    assert given < 0.85 * without


def test_a_rare_class_among_lenient_workers_is_not_blown_up():
    found = []
    for rng in map(np.random.default_rng, range(10)):
        truth, task = rng.random(3000) < 0.03, np.arange(3000).repeat(5)
        worker = rng.random((3000, 60)).argsort(1)[:, :5].ravel()
        right = rng.random(15_000) < rng.beta(11, 3, 60)[worker]
        lenient = rng.random(15_000) < rng.uniform(0, 0.5, 60)[worker]
        label = 1 * (lenient | (truth[task] == right))
        votes = pd.DataFrame({"task": task, "worker": worker, "label": label})
        share = torchgb.aggregate_labels(votes, seed=0).summary().loc[1]
        found.append([share["mean"], share["lower"] <= truth.mean() <= share["upper"]])
    means, covered = np.transpose(found)
    assert 0.015 < np.median(means) < 0.06 and covered.sum() >= 7


def test_a_slice_of_the_trials():
    records = pd.DataFrame(map(crowd_trials.trial, range(1000, 1060)))
    found = crowd_trials.report(records).loc["all"]
    assert found["ours"] > max(found["majority"], found["Dawid-Skene"])
    assert found["covered"] > 85 and found["sure right"] > 93


@pytest.mark.parametrize(("each", "spread"), [(10, 0), (10, 1.5), (3, 1.5)])
def test_the_shares_are_bounded_only_where_the_votes_show_that_no_tasks_are_hard(each, spread):
    rng = np.random.default_rng(0)
    truth, task = 1 * (rng.random(800) < 0.2), np.arange(800).repeat(each)
    right = rng.logistic(size=len(task)) < 1.5 + rng.normal(0, spread, 800)[task]
    votes = pd.DataFrame(
        {"task": task, "worker": np.arange(len(task)) % 20, "label": 1 * (truth[task] == right)}
    )
    fit = torchgb.aggregate_labels(votes, seed=0)
    lower, upper = fit.summary().loc[1, ["lower", "upper"]]
    assert lower <= truth.mean() <= upper and (upper - lower == 1) == bool(spread)
    assert any("err together" in note for note in fit.notes) == bool(spread)


def binary_crowd(seed, share, each, workers, tasks=1000):
    rng = np.random.default_rng(seed)
    truth, task = 1 * (rng.random(tasks) < share), np.arange(tasks).repeat(each)
    worker = rng.random((tasks, workers)).argsort(1)[:, :each].ravel()
    right = rng.random(len(task)) < rng.uniform(0.7, 0.9, workers)[worker]
    return pd.DataFrame(
        {"task": task, "worker": worker, "label": 1 * (truth[task] == right)}
    ), truth


@pytest.mark.parametrize("each", [2, 3])
def test_a_rare_class_with_few_votes_by_each_worker_is_labelled_better_than_by_the_majority(each):
    for seed in range(6):
        votes, truth = binary_crowd(seed, 0.07, each, 1000)
        majority = crowd_trials.accuracy_of(crowd_trials.vote_shares(votes, 2), truth)
        assert (torchgb.aggregate_labels(votes, seed=0).labels == truth).mean() > majority


def test_classes_that_nobody_votes_for_and_stray_labels_take_no_tasks():
    votes = binary_crowd(0, 0.3, 4, 4, tasks=500)[0]
    plain = torchgb.aggregate_labels(votes, seed=0).summary().loc[1]
    stray = votes.assign(label=votes.label.mask(votes.index == 7, 2))
    for table, classes in ((votes, range(10)), (stray, None)):
        found = torchgb.aggregate_labels(table, classes=classes, seed=0).summary().loc[1]
        assert abs(found["mean"] - plain["mean"]) < 0.5 * plain["sd"]
        assert found["sd"] == pytest.approx(plain["sd"], rel=0.25)
    unanimous = torchgb.aggregate_labels(votes.assign(label=1), classes=[0, 1], seed=0)
    assert unanimous.probabilities[1].min() > 0.99


def test_balanced_gold_tasks_do_not_raise_a_rare_share():
    errors = []
    for seed in range(10):
        votes, truth = binary_crowd(seed, 0.15, 3, 20)
        gold = pd.Series(truth).groupby(truth).head(50)
        share = torchgb.aggregate_labels(votes, gold=gold, seed=0).draws["prevalence"][..., 1]
        errors.append(float((share.mean() - truth.mean()) / share.std()))
    assert abs(np.mean(errors)) < 3 / 10**0.5


def test_a_prior_under_which_the_labels_could_be_swapped_is_refused():
    with pytest.raises(torchgb.InputError, match="swapped"):
        torchgb.aggregate_labels(VOTES, prior=(1, 1))
