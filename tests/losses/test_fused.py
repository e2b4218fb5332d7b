import pytest
import torch

from tests.kernels.cases import CASES
from torchgb import kernels, losses


@pytest.mark.parametrize(
    ("module", "name", "sign"),
    [
        (losses.CompositionalKL, "kl", 1),
        (losses.CompositionalKL, "mixed_kl", 1),
        (losses.BinnedCrossEntropy, "binned", 1),
        (losses.MixtureNLL, "mixture", -1),
    ],
)
def test_each_module_runs_its_operator(module, name, sign):
    torch.manual_seed(0)
    operands = CASES[name].make(7, 3, (), (2,))
    torch.testing.assert_close(module(path="cpu")(*operands), sign * CASES[name].truth(*operands))
    assert kernels.last_path() == "cpu"
