import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgb
from tests.replicates import SHORT, TINY, quickly, recalls

TABLE = recalls(60)[0]


def changed(column, rows, value):
    table = TABLE.astype({column: object})
    table.loc[rows, column] = value
    return table


@pytest.mark.parametrize(
    ("w", "options", "message"),
    [
        (TABLE.iloc[::2], {}, "No subject has replicates.*cannot be told from error"),
        (changed("fibre", TABLE.index[::2], None), {}, "No subject has replicates of 'fibre'\\."),
        (TABLE.iloc[:6], {}, "as few as 3 subjects"),
        (changed("id", 3, None), {}, "rows 3 have no subject"),
        (changed("id", 3, " "), {}, "rows 3 have no subject"),
        (changed("fibre", 3, "<5"), {}, "'fibre' holds '<5'"),
        (changed("fibre", 3, np.inf), {}, "infinite"),
        (TABLE.assign(fibre=1, potassium=2), {}, "never vary"),
        (TABLE, {"subject": "person"}, "'person'"),
        (TABLE, {"columns": ["fiber"]}, "'fiber'"),
        (TABLE, {"columns": ["fibre", "id"]}, "neither the subjects'"),
        (TABLE.iloc[:, 1:], {"subject": [1, 2]}, "one value per row"),
        (TABLE.iloc[:, 1:], {"subject": TABLE["id"][::-1]}, "different orders"),
        (TABLE, {"weights": np.arange(120)}, "different weights"),
        (TABLE, {"weights": np.full(120, -1)}, "negative"),
        (TABLE, {"errors": "known"}, "go together"),
        (TABLE, {"errors": "independent", "error_covariance": 1.0}, "go together"),
        (TABLE, {"error_covariance": [[1, 2], [2, 1]]}, "positive semidefinite"),
        (TABLE, {"error_covariance": np.full((120, 2), np.nan)}, "in the rows 0, 1"),
        (TABLE, {"error_covariance": [1, 2, 3]}, "has shape"),
        (TABLE, {"prior": "mlfa", "method": "svi"}, "needs method='gibbs'"),
        (TABLE, {"draws": 10**12}, "GiB"),
        (np.ones((9, 2, 31)), {"subject": None}, "1 to 30"),
    ],
)
def test_bad_input_is_refused(w, options, message):
    with pytest.raises(torchgb.InputError, match=message):
        torchgb.deconvolve(w, **{"subject": "id"} | options)


def assert_sound(fit):
    assert fit.info.get("acceptance", 1) > 0.1 and not fit.info.get("non_finite_steps")
    assert fit.info["errors"] == "naive" or np.isfinite(fit.variance_functions()).all(axis=None)
    assert all(value.isfinite().all() for value in fit.draws.values())
    assert fit.log_prob(fit.sample(50, seed=0)).isfinite().all()
    assert (fit.distribution().scale_tril.diagonal(dim1=1, dim2=2) > 0).all()
    assert np.isfinite(fit.denoised).all(axis=None) and np.isfinite(fit.quantiles()).all(axis=None)


AWKWARD = {
    "rounded": (TABLE.assign(fibre=(TABLE["fibre"] / 5).round()), None),
    "binary": (TABLE.assign(fibre=TABLE["fibre"] > 10), "zeros"),
    "constant": (TABLE.assign(age=40), "'age': constant"),
    "collinear": (
        TABLE.assign(twin=TABLE["fibre"], total=TABLE["fibre"] + TABLE["potassium"]),
        None,
    ),
    "identical": (pd.concat([TABLE.iloc[::2]] * 2), "never differ"),
    "outlier": (changed("fibre", 7, 1e9), "'fibre': outliers"),
    "codes": (TABLE.mask(TABLE.eq(TABLE.iloc[7]) & [False, True, True], 9999999), "outliers"),
    "zeros": (changed("fibre", TABLE.index[:106], 0), "'fibre': many exact zeros"),
    "episodic": (changed("fibre", TABLE.index[:100], 0), None),
    "few": (TABLE.drop(TABLE.index[5::2]), "fewer than 30 subjects"),
}


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize(
    "options",
    [
        {},
        *(
            pytest.param(options, marks=pytest.mark.slow, id=str(*options.values()))
            for options in (
                {"errors": "multiplicative"},
                {"errors": "naive"},
                {"prior": "mlfa"},
                {"method": "svi"},
            )
        ),
    ],
)
def test_awkward_data_give_a_sound_fit(case, options):
    table, message = AWKWARD[case]
    fit = quickly(table, "id", chains=1, draws=30, components=4, error_components=4, **options)
    assert_sound(fit)
    if message and options.get("errors") != "naive":
        assert message in " ".join(fit.warnings)


def test_one_wild_replicate_leaves_the_quartiles_alone():
    clean, wild = (
        quickly(table, "id").quantiles([0.25, 0.75]) for table in (TABLE, changed("fibre", 7, 1e4))
    )
    assert (np.abs(wild["mean"] - clean["mean"]) < 1.5 * clean["sd"]).all()


def test_a_constant_column_changes_nothing_else():
    table = TABLE.assign(age=40)[["id", "fibre", "age", "potassium"]]
    plain, fit = quickly(TABLE, "id", **TINY), quickly(table, "id", **TINY)
    assert torch.allclose(fit.draws["sd"][..., [0, 2]], plain.draws["sd"])
    assert np.allclose(fit.draws["mean"][..., 1], 40) and (fit.denoised["age"] == 40).all()
    assert fit.residual_tests().loc["age"].isna().all(axis=None)


@settings(max_examples=6)
@given(st.floats(-12, 12), st.sampled_from(["heteroscedastic", "multiplicative", "known"]))
def test_a_unit_changes_only_that_unit(exponent, errors):
    factor, table = np.array([10**exponent, 1]), TABLE.round({"fibre": 1})
    first, second = (
        quickly(
            table.assign(fibre=table["fibre"] * unit[0]),
            "id",
            errors=errors,
            error_covariance=(unit * [2, 500]) ** 2 if errors == "known" else None,
            **TINY,
        )
        for unit in (np.ones(2), factor)
    )
    assert np.allclose(second.draws["sd"].numpy() / factor, first.draws["sd"], rtol=1e-9)
    assert np.allclose(second.draws["correlation"], first.draws["correlation"], rtol=1e-9)
    assert np.allclose(second.denoised / factor, first.denoised, rtol=1e-9)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_containers_agree_and_the_global_state_is_left_alone(backend):
    cube = torch.tensor(TABLE.iloc[:, 1:].to_numpy()).reshape(60, 2, 2)
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    named = quickly(TABLE, "id", backend=backend, **TINY)
    with torch.device("meta"):  # Any tensor that is made without a device now fails.
        fit = quickly(cube, backend=backend, **TINY)
    assert torch.equal(fit.draws["sd"], named.draws["sd"]) and fit.columns == [0, 1]
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all()


def test_a_numeric_subject_column_is_not_taken_for_a_variable():
    table = TABLE.assign(id=np.repeat(np.arange(60), 2))
    assert quickly(table, table["id"], **TINY).columns == ["fibre", "potassium"]


def test_a_number_and_its_text_are_one_subject():
    ids = pd.Series([spelling for i in range(60) for spelling in (i, str(i))])
    assert list(quickly(TABLE.assign(id=ids), "id", **TINY).denoised.index) == list(range(60))


def test_ten_float32_variables():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 1, 1)) + rng.normal(size=(300, 1, 10))
    fit = quickly(torch.tensor(x + rng.normal(size=(300, 3, 10))).float(), chains=1)
    assert_sound(fit)
    assert fit.sample(2).dtype == fit.draws["sd"].dtype == torch.float32
    assert np.allclose(fit.summary("sd")["mean"], x[:, 0].std(0), rtol=0.1)


def test_subjects_without_data_or_weight_are_kept_and_noted():
    table = TABLE.assign(weight=np.repeat([0] + [1] * 59, 2))
    table.loc[[2, 3, 4], ["fibre", "potassium"]] = np.nan
    fit = quickly(table, "id", weights="weight", **TINY)
    assert len(fit.denoised) == 60
    for words in "3 of 120 rows", "1 subjects have none", "1 subjects have weight 0":
        assert words in " ".join(fit.notes)


def test_a_full_mixture_and_a_short_run_are_warned_of():
    rng = np.random.default_rng(0)
    w = rng.choice([0, 10, 20, 30], (100, 1, 1)) + rng.normal(size=(100, 3, 1))
    with pytest.warns(torchgb.FitWarning) as caught:
        fit = torchgb.deconvolve(w, **SHORT | TINY | {"components": 2})
    messages = " ".join(str(warning.message) for warning in caught)
    assert "All 2 components of the true values" in messages and "not converged" in messages
    assert not fit.converged


@pytest.mark.slow
def test_a_first_call_leaves_pythons_random_state_alone():
    code = """
import random, numpy
from torchgb import deconvolve
state = random.getstate()
deconvolve(numpy.random.rand(30, 2, 1), draws=10, warmup=30, max_thin=1, seed=0)
assert random.getstate() == state
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_rounds_limits_a_variational_fit_and_no_other():
    w = np.random.default_rng(0).normal(size=(30, 2, 1))
    with pytest.raises(torchgb.InputError, match="rounds is for method='svi'"):
        torchgb.deconvolve(w, rounds=3)
    with pytest.raises(torchgb.InputError, match="rounds must be"):
        torchgb.deconvolve(w, method="svi", rounds=0)
