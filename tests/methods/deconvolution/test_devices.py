import numpy as np
import pytest
import torch

from tests.montecarlo import assert_same_distribution
from tests.replicates import quickly, recalls


@pytest.mark.parametrize("method", ["gibbs", "svi"])
def test_a_gpu_agrees_with_the_cpu(cuda, method):
    w = torch.tensor(recalls(300, 3)[0].iloc[:, 1:].to_numpy()).reshape(300, 3, 2)
    options = {"components": 1, "error_components": 1, "draws": 400, "method": method}
    here, there = quickly(w, **options), quickly(w.to(cuda), **options)
    assert there.sample(2).is_cuda and there.log_prob(w[0].to(cuda)).is_cuda
    if method == "gibbs":
        assert_same_distribution(here.draws["sd"], there.draws["sd"].cpu())
    assert np.allclose(here.summary()["mean"], there.summary()["mean"], rtol=0.05)
