"""A fit does not depend on the precision that its caller has chosen."""

import contextlib

import pyro
import pyro.distributions as dist
import pytest
import torch

import torchgb
from tests import runs

pytestmark = pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
SINGLE = runs.X.float(), runs.Y.float()
FITS = {
    "compiled": lambda: runs.regression(SINGLE, eta="calibrate", seed=0),
    "torch": lambda: runs.regression(SINGLE, eta="calibrate", backend="torch", seed=0),
    "glm": lambda: torchgb.glm(*SINGLE, draws=10, seed=0).draws,
    "pca": lambda: torchgb.pca(torch.tensor(runs.TABLE).float(), replicates=60, seed=0).draws,
    "crowd": lambda: runs.crowd(seed=0),
    "binned": runs.binned,
}


@contextlib.contextmanager
def lowered():
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            yield
            assert torch.is_autocast_enabled("cpu")
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("name", FITS)
def test_autocast_changes_no_draw(name):
    with lowered():
        found = FITS[name]()
    runs.assert_same(found, FITS[name]())


def test_a_model_sees_full_precision_and_data_from_autocast_are_widened():
    seen = set()

    def model(x):
        seen.add((x.dtype, torch.backends.cuda.matmul.allow_tf32, torch.backends.cudnn.allow_tf32))
        pyro.factor(
            "f", (x @ pyro.sample("b", dist.Normal(0.0, 1.0).expand([2]).to_event(1))).sum()
        )

    with lowered():
        torchgb.infer.fit(model, SINGLE[0].bfloat16(), method="laplace")
    assert seen == {(torch.float32, False, False)} and torch.backends.cudnn.allow_tf32
