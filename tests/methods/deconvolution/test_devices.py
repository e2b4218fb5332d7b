import numpy as np
import pytest
import torch

from tests.montecarlo import assert_same_distribution
from tests.replicates import quickly, recalls
from torchgb.methods.deconvolution.batched.chains import BatchedChains
from torchgb.methods.deconvolution.problem import SETTLING
from torchgb.methods.deconvolution.scaling import standardise
from torchgb.methods.deconvolution.starts import first_start


@pytest.mark.parametrize("prior", ["auto", "mlfa"])
def test_a_sweep_reads_no_value_on_the_host(prior):
    """Tensors on the meta device have no values, so reading one would raise."""
    try:
        torch._standard_gamma(torch.ones(1, device="meta"))
    except NotImplementedError:
        pytest.skip("this release of torch has no gamma draws on the meta device")
    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, 2))
    values[0, 0] = np.nan
    options = {"errors": "heteroscedastic", "prior": prior, "covariance": None, "rng": rng}
    problem, _ = standardise(values, np.arange(40) // 2, np.ones(20), **options)
    start = first_start(problem, 3, 2, rng)
    chains = BatchedChains(problem, start, rng, torch.device("meta"), "reference")
    assert chains.advance(1, SETTLING).is_meta and chains.true_values().shape == (2, 20, 2)


@pytest.mark.parametrize("method", ["gibbs", "svi"])
def test_a_gpu_agrees_with_the_cpu(cuda, method):
    w = torch.tensor(recalls(300, 3)[0].iloc[:, 1:].to_numpy()).reshape(300, 3, 2)
    options = {"components": 1, "error_components": 1, "draws": 400, "method": method}
    here, there = quickly(w, **options), quickly(w.to(cuda), **options)
    assert there.sample(2).is_cuda and there.log_prob(w[0].to(cuda)).is_cuda
    if method == "gibbs":
        assert_same_distribution(here.draws["sd"], there.draws["sd"].cpu())
    assert np.allclose(here.summary()["mean"], there.summary()["mean"], rtol=0.05)
