import itertools
import json

import numpy as np
import pandas as pd
import pytest
import torch
from click.testing import CliRunner

import torchgb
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
    np.testing.assert_allclose(fit.summary()["sd"], (q * (1 - q)).sum() ** 0.5 / 150, rtol=0.15)
    assert (fit.converged, fit.warnings) == (True, [])


def test_the_seed_fixes_it_whatever_the_row_order_and_default_device(fit):
    state = torch.get_rng_state()
    with torch.device("meta"):
        again = torchgb.aggregate_labels(VOTES.sample(frac=1, random_state=0), seed=0)
    pd.testing.assert_frame_equal(again.probabilities, fit.probabilities)
    assert torch.equal(state, torch.get_rng_state())


def test_a_tiny_table_is_close_to_enumeration():
    rows = [(0, 0, 0), (0, 1, 0), (1, 0, 1), (1, 1, 0), (1, 2, 1), (2, 1, 1), (2, 2, 1), (3, 2, 0)]
    fit = torchgb.aggregate_labels(rows, seed=0)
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
    assert (once.ties, once.labels["b"], len(thrice.notes)) == (["a"], None, 3)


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
        (VOTES, {"gold": pd.Series(["dog", "NA"], ["t1", "t1"])}, "'t1' has no label, or two"),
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
            pd.read_csv(data_dir / "crowd" / f"{name}_labels.csv"), seed=0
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
