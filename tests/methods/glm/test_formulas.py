"""A formula means what it means in R."""

import json

import numpy as np
import pandas as pd
import pytest

import torchgb
from torchgb.methods.glm.formula import Parsed, evaluated

GAUSSIAN = {"method": "laplace", "seed": 0}
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"age": RNG.integers(18, 80, 200), "income": RNG.integers(1e6, 3e6, 200)})
TABLE["x"], TABLE["z"], TABLE["y"] = RNG.normal(size=(3, 200))
TABLE["g"], TABLE["on"] = RNG.choice(list("abc"), 200), RNG.random(200) < 0.5
TABLE["Sepal.Length"], TABLE["small"] = TABLE.age, TABLE.age.astype(np.uint8)
TABLE["age.1"] = TABLE.age
AGE, INCOME = 1.0 * TABLE.age, 1.0 * TABLE.income


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(age^2)", AGE**2),
        ("I(1 + age^2 / 2)", 1 + AGE**2 / 2),
        ("I((age - 50)^2)", (AGE - 50) ** 2),
        ("I((x * z)^2 - (x / age)^2)", (TABLE.x * TABLE.z) ** 2 - (TABLE.x / AGE) ** 2),
        ("I(x > 0 & z > .5 | on)", 1.0 * ((TABLE.x > 0) & (TABLE.z > 0.5) | TABLE.on)),
        ("I(x > 0 & (z > .5 | on))", 1.0 * ((TABLE.x > 0) & ((TABLE.z > 0.5) | TABLE.on))),
        ("log(Sepal.Length)", np.log(AGE)),
        ("I(g != 'a^b & c')", 1.0 + 0 * AGE),
        ("I(-age^2)", -(AGE**2)),
        ("I(age^-1)", 1 / AGE),
        ("log(age^2)", 2 * np.log(AGE)),
        ("I(income**3)", INCOME**3),
        ("I(small - 50)", AGE - 50),
        ("income:I(income^2)", INCOME**3),
        ("I((x > 0) + (z > 0))", 1.0 * (TABLE.x > 0) + (TABLE.z > 0)),
        ("I((x > 0) & (z > 0))", 1.0 * ((TABLE.x > 0) & (TABLE.z > 0))),
        ("I(g == 'a')", 1.0 * (TABLE.g == "a")),
        ("ifelse(age > 50, x, 2)", TABLE.x.where(AGE > 50, 2)),
        ("pmax(age - 50, 0)", (AGE - 50).clip(0)),
        ("log(age.1 + 1.5)", np.log(AGE + 1.5)),
        ("log(age, 10)", np.log10(AGE)),
    ],
)
def test_arithmetic(term, expected):
    found = evaluated(Parsed(f"y ~ {term}", []).terms, TABLE)[0]
    np.testing.assert_allclose(found.iloc[:, -1], expected)


def test_whole_numbers_do_not_wrap_in_an_interaction_or_in_new_rows():
    table = TABLE.assign(a=TABLE.income * 4000, b=TABLE.income[::-1].to_numpy() * 4000)
    whole, real = (
        torchgb.regress("y ~ a:b + I(income^3)", own, **GAUSSIAN)
        for own in (table, table[["y", "a", "b", "income"]].astype(float))
    )
    pd.testing.assert_frame_equal(whole.summary(), real.summary())
    pd.testing.assert_frame_equal(
        real.predict(table), real.predict(table[["a", "b", "income"]] * 1.0)
    )


@pytest.mark.parametrize(
    ("response", "expected"),
    [
        ("y - z", TABLE.y - TABLE.z),
        ("log(income) - log(age)", np.log(INCOME / AGE)),
        ("(y + z) / 2", (TABLE.y + TABLE.z) / 2),
        ("y^2", TABLE.y**2),
        ("-y", -TABLE.y),
        ("y > 0", 1.0 * (TABLE.y > 0)),
        ("Sepal.Length", AGE),
        ("log(age.1)", np.log(AGE)),
        ("age.1 - x", AGE - TABLE.x),
        ("`Sepal.Length` / income", AGE / INCOME),
    ],
)
def test_the_response_is_arithmetic(response, expected):
    found = evaluated(Parsed(f"{response} ~ x", []).response, TABLE)[0]
    np.testing.assert_allclose(found.to_numpy().T, [expected])


def test_terms_are_named_as_they_were_written_and_a_dot_leaves_the_response_out():
    fit = torchgb.regress("y - z ~ . + I((x - 1)^2)", TABLE[["x", "y", "z"]], **GAUSSIAN)
    assert fit.terms == ["Intercept", "x", "I((x - 1)^2)"] and len(fit.predict(TABLE)) == 200


def test_an_old_fit_keeps_levels_apart_that_are_now_one():
    table = TABLE.assign(g=TABLE.g.replace({"b": "New York", "c": "New-York"}))
    fit = torchgb.regress("y ~ g", table, **GAUSSIAN)
    expected, state = fit.predict(table), json.dumps(fit._extras).replace("New-York", "New  York")
    fit._extras = json.loads(state)
    found = fit.predict(table.assign(g=table.g.replace("New-York", "New  York")))
    pd.testing.assert_frame_equal(found, expected)


def test_a_logical_is_a_number_where_that_is_the_same_as_a_factor():
    for terms, count in (
        ("on * x", 4),
        ("0 + g + on", 4),
        ("C(I(age > 50)):x", 3),
        ("I(1 * on):x", 2),
    ):
        assert len(torchgb.regress(f"y ~ {terms}", TABLE, **GAUSSIAN).terms) == count


def test_a_power_outside_a_call_crosses_terms():
    fit = torchgb.regress("y ~ (x + z)^2", TABLE, **GAUSSIAN)
    assert fit.terms == ["Intercept", "x", "z", "x:z"]


def test_backticked_names_have_states_of_their_own():
    table = pd.DataFrame(
        {"CD4+": 5 + TABLE.x, "CD4-": 50 + 10 * TABLE.z, "a b": AGE, "a_b": INCOME}
    )
    table["y"] = TABLE.x + TABLE.z + 0.1 * TABLE.y
    fit = torchgb.regress(
        "y ~ scale(`CD4+`) + scale(`CD4-`) + center(`a b`) + a_b", table, **GAUSSIAN
    )
    np.testing.assert_allclose(fit.summary()["mean"][1:3], TABLE[["x", "z"]].std(), atol=0.03)
    pd.testing.assert_frame_equal(fit.predict(table[:2]), fit.predict(table)[:2])


@pytest.mark.parametrize("coding", ["contr.sum", "contr.sum()", "Sum"])
def test_sum_contrasts(coding):
    fit = torchgb.regress(f"y ~ C(g, {coding})", TABLE, **GAUSSIAN)
    means = TABLE.groupby("g").y.mean()
    np.testing.assert_allclose(fit.summary()["mean"][1:], (means - means.mean())[:2], atol=0.01)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ x + (1|g)", "clusters.*C\\(g\\).*glm"),
        ("y ~ x + (x || g)", "random effects"),
        ("y ~ x | g", "random effects"),
        ("y ~ x %in% g", "x:g"),
        ("y ~ x + offset(scale(z))", "Make a column"),
        ("y ~ 0 + on + x", "two readings.*C\\(on\\)"),
        ("y ~ I(age > 50):x", "two readings"),
        ("y ~ s(x)", "cr\\(x"),
        ("y ~ x + cluster(g)", "clusters"),
        ("y ~ x + strata(g)", "cox"),
        ("y ~ x:offset(z)", "term of its own"),
    ],
)
def test_what_is_not_fitted_is_refused_with_the_nearest_thing(formula, remedy):
    with pytest.raises(torchgb.InputError, match=remedy):
        torchgb.regress(formula, TABLE)


def test_levels_that_look_the_same_are_one_and_others_get_a_warning():
    spellings = [
        "S\u00e3o Paulo",
        "Sa\u0303o Paulo",
        " S\u00e3o  Paulo",
        "S\u00e3o\u00a0Paulo",
        "Rio",
    ]
    table = TABLE.assign(g=np.resize(spellings, 200))
    assert len(torchgb.regress("y ~ g", table, **GAUSSIAN).terms) == 2
    table.loc[0, "g"] = "rio"
    with pytest.warns(torchgb.FitWarning, match="'Rio', 'rio' differ only in letter case"):
        torchgb.regress("y ~ g", table, **GAUSSIAN)
    with pytest.warns(torchgb.FitWarning, match="'Rio', 'rio' differ only in letter case"):
        torchgb.glm(table[["g"]], table.y, seed=0)
    ids = np.r_[["A1"], np.char.add("a", np.arange(199).astype(str))]
    with pytest.warns(torchgb.FitWarning, match="clusters 'A1', 'a1' differ"):
        torchgb.regress("y ~ x", table, clusters=ids, **GAUSSIAN)


@pytest.mark.parametrize("column", [False, True])
def test_pi_is_the_number_unless_a_column_has_that_name(column):
    own = 1 + TABLE.age % 3 if column else np.pi
    table = TABLE.assign(y=3 * np.sin(2 * own * TABLE.age / 12) + 0.01 * np.cos(np.arange(200)))
    fit = torchgb.regress(
        "y ~ sin(2 * pi * age / 12)", table.assign(pi=own) if column else table, **GAUSSIAN
    )
    assert fit.summary()["mean"].iloc[1] == pytest.approx(3, abs=0.01)
    found = fit.predict(table.assign(pi=own if column else 0))["mean"]
    np.testing.assert_allclose(found, table.y, atol=0.02)
