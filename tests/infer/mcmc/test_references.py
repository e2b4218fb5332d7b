"""The benchmark's models against posteriordb's reference posteriors."""

import runpy
from pathlib import Path

import pytest

import torchgb

BENCHMARK = runpy.run_path(
    str(Path(__file__).parents[3] / "scripts/benchmarks/engine/posteriors.py")
)


@pytest.mark.filterwarnings("ignore:.*steps diverged")
@pytest.mark.parametrize("name", BENCHMARK["MODELS"])
def test_a_model_compiles_and_meets_its_reference(name, request):
    model = BENCHMARK["MODELS"][name]
    if real := model in BENCHMARK["REAL"]:
        request.getfixturevalue("data_dir")
    fit = torchgb.infer.fit(model, *BENCHMARK["data_of"](name), draws=1500, seed=0)
    assert fit.converged and fit.info["backend"] == "compiled"
    assert not real or max(BENCHMARK["errors"](name, fit.draws)) < 0.1


@pytest.mark.parametrize("name", ["garch11", "lotka_volterra", "centred_schools"])
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow("^[1-9]")
def test_a_moving_bound_minor_modes_and_a_funnel_need_no_help(name, seed, data_dir):
    fit = torchgb.infer.fit(BENCHMARK["HARD"][name], *BENCHMARK["data_of"](name), seed=seed)
    assert fit.converged and max(BENCHMARK["errors"](name, fit.draws)) < 0.1


@pytest.mark.filterwarnings("ignore:.*steps diverged")
@pytest.mark.parametrize("name", BENCHMARK["MODELS"])
@pytest.mark.slow("diamonds|gp_pois")
def test_many_chains_meet_the_references_too(name, request):
    model, data = BENCHMARK["MODELS"][name], BENCHMARK["data_of"]
    if real := model in BENCHMARK["REAL"]:
        request.getfixturevalue("data_dir")
    fit = torchgb.infer.fit(model, *data(name), method="hmc", draws=1500, seed=0)
    assert fit.converged and fit.draws[next(iter(fit.draws))].shape[:2] == (8, 1500)
    assert not real or max(BENCHMARK["errors"](name, fit.draws)) < 0.1


@pytest.mark.slow
def test_a_large_mixtures_chains_share_one_labelling_and_so_take_short_trajectories():
    with pytest.warns(torchgb.FitWarning, match="describe one labelling"):
        fit = torchgb.infer.fit(
            BENCHMARK["HARD"]["topics"], *BENCHMARK["data_of"]("topics"), seed=1
        )
    assert fit.converged and fit.info["labels"] == "kept"
    assert fit.to_arviz().sample_stats["n_steps"].mean() < 40
