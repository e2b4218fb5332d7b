"""Every way of holding the same data gives the same fit, and bad data are named."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchgb
from scripts.simulations.quantification import simulate
from torchgb.methods.quantification.data.matching import Reading, match_inputs

NAMES = ["1", "2", "10", "NA", "id"]
DATA = simulate(unlabeled=60, labeled=30)
LABELS = np.array(NAMES)[DATA.labels]


def frames():
    return [pd.DataFrame(a, columns=NAMES, copy=True) for a in DATA[:2]]


def match(unlabeled, labeled=None, labels=None, classes=None, id_column=None):
    return match_inputs(unlabeled, labeled, labels, Reading(classes, id_column))


def assert_is_the_data(inputs, rows=slice(None)):
    order = [[str(name) for name in inputs.classes].index(name) for name in NAMES]
    for unlabeled, labeled in zip(inputs.unlabeled, inputs.labeled, strict=True):
        np.testing.assert_allclose(unlabeled[:, order], DATA.unlabeled)
        np.testing.assert_allclose(labeled[:, order], DATA.labeled[rows])
    np.testing.assert_array_equal(inputs.beliefs[:, order], np.eye(5)[DATA.labels[rows]])


@given(st.permutations(NAMES), st.permutations(NAMES), st.permutations(range(30)))
def test_classes_and_rows_are_matched_by_name(first, second, rows):
    unlabeled, labeled = frames()
    inputs = match(unlabeled[first], labeled.loc[rows, second], pd.Series(LABELS))
    assert inputs.classes == first
    assert_is_the_data(inputs, rows)


@pytest.mark.parametrize("convert", [np.array, torch.tensor, np.ndarray.tolist])
def test_arrays_take_their_names_from_classes(convert):
    assert_is_the_data(match(*map(convert, DATA[:2]), list(LABELS), NAMES))


@pytest.mark.parametrize("name", ["ID", "death_id", "Unnamed: 0", "record"])
@pytest.mark.parametrize("text", [False, True])
def test_an_id_column_is_recognised_and_aligns_an_ensemble(name, text):
    unlabeled, labeled = frames()
    for table in (unlabeled, labeled):
        table.insert(0, name, [f"r{i}" if text else 7 + i for i in range(len(table))])
    labeled["truth"] = LABELS
    shuffled = [t.sample(frac=1, random_state=0, ignore_index=True) for t in (unlabeled, labeled)]
    inputs = match({"a": unlabeled, "b": shuffled[0]}, {"b": shuffled[1], "a": labeled}, "truth")
    assert_is_the_data(inputs)
    assert any(name in note for note in inputs.notes)


def test_labels_indexed_by_id_follow_the_id_column():
    unlabeled, labeled = frames()
    labeled["case_id"] = np.arange(30)[::-1]
    labels = pd.Series(LABELS, pd.Index(labeled["case_id"])).sort_index()
    assert_is_the_data(match(unlabeled, labeled, labels))


def test_numbers_and_their_text_are_one_name_and_sort_naturally():
    inputs = match(["10", "2", "1", "2"], np.array([1, 2, 10]), [1.0, 10.0, 2.0])
    assert inputs.classes == ["1", "2", "10"]
    assert inputs.unlabeled[0].sum(0).tolist() == [1, 2, 1]
    assert inputs.beliefs.int().argmax(1).tolist() == [0, 2, 1]


@pytest.mark.parametrize(
    "mixed",
    [
        ["b", [0.25, 0.75], "a"],
        ["b", {"b": 0.75, "a": 0.25}, {"a": 1}],
        pd.DataFrame({"b": [None, 0.75, None], "a": [None, 0.25, None], "top": ["b", None, "a"]}),
    ],
)
def test_rows_may_mix_names_and_probabilities(mixed):
    assert match(mixed, classes=["a", "b"]).unlabeled[0].tolist() == [[0, 1], [0.25, 0.75], [1, 0]]


@pytest.mark.parametrize(
    "rounded",
    [
        DATA.unlabeled.round(2),
        DATA.unlabeled.round(2).astype(np.float32),
        DATA.unlabeled.astype(np.float16),
        torch.tensor(DATA.unlabeled).bfloat16(),
        np.random.default_rng(0).dirichlet(np.full(34, 0.3), 500).round(2),
    ],
)
def test_rounded_rows_are_rescaled_and_that_is_noted(rounded):
    fit = torchgb.quantify(rounded, seed=0)
    assert fit.raw.sum() == pytest.approx(1, abs=1e-12)
    assert any("rescaled" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.nan, "missing or NaN"),
        (-0.1, "softmax"),
        (np.inf, "not a probability"),
        ("abc", "not a number"),
    ],
)
def test_a_bad_cell_is_named(value, message):
    unlabeled = frames()[0].astype(object)
    unlabeled.loc[3, "NA"] = value
    with pytest.raises(torchgb.InputError, match=f"unlabeled, row 3, column 'NA'.*{message}"):
        match(unlabeled)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.log(DATA.unlabeled),), "row 0, column 0.*apply exp"),
        ((np.log(DATA.unlabeled) + 3,), "row 0, column.*softmax"),
        ((100 * DATA.unlabeled,), "divide by 100"),
        ((0.9 * DATA.unlabeled,), "row 0: .*sum to 0.9"),
        ((3 * DATA.unlabeled[:, 0],), "numbers between 0 and 1"),
        ((DATA.unlabeled[:0],), "no rows"),
        ((["a", None, "b"],), "row 1: the class is missing"),
        ((["a", "a"],), "at least two classes"),
        (([[0.5, 0.5], [1.0]],), "row 1 differs"),
        (("file.csv",), "read_csv"),
        (DATA[:2], "Pass both"),
        ((*DATA[:2], LABELS), r"is not one of the classes.*classes=\["),
        ((*DATA[:2], DATA.labels[1:]), "29 rows"),
        ((*frames(), [*LABELS[:-1], "11"]), "labels, row 29: '11' is not one of"),
        ((*frames(), "truth"), "no column 'truth'"),
        ((frames()[0], frames()[1].rename(columns={"2": "3"}), LABELS), "no column for '2'.*'3'"),
        ((frames()[0].assign(site="north"),), "column 'site': 'north' is text"),
        ((frames()[0].set_axis([1, "1", 2, 3, 4], axis=1),), "twice"),
        (([DATA.unlabeled] * 2, *DATA[1:]), "same ones"),
        (([frames()[0].assign(ID=np.arange(60) + k) for k in (5, 6)],), "only one has '5', '65'"),
        (([frames()[0]] * 2, [frames()[1].assign(y=y) for y in ("1", "2")], "y"), "another label"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(torchgb.InputError, match=message):
        match(*arguments)


def test_the_callers_data_are_left_alone():
    unlabeled, labeled = frames()
    labeled["truth"] = LABELS
    tensor, before = torch.tensor(DATA.unlabeled.round(2), requires_grad=True), labeled.copy()
    torchgb.quantify({"a": unlabeled, "b": tensor}, {"a": labeled, "b": labeled}, "truth", draws=10)
    assert labeled.equals(before)
    assert tensor.tolist() == DATA.unlabeled.round(2).tolist()
