import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from scipy import special, stats

import torchgb
from torchgb.core.random import seeded
from torchgb.models import Deconvolution

W = torch.tensor(np.random.default_rng(0).normal(3, 1, (5, 3, 3)))
W[0, 1], W[1, 0, 1], W[2, :, 2] = torch.nan, torch.nan, torch.nan


@pytest.mark.parametrize("missing", [False, True])
def test_the_likelihood_sums_out_labels_and_missing_cells(missing):
    model, w = Deconvolution(3, errors="multiplicative", error_components=2), W[3 * (not missing) :]
    with seeded(0):
        trace = poutine.trace(model).get_trace(w)
    error, x = poutine.replay(model.parameters, trace)(w).error, trace.nodes["x"]["value"].numpy()
    expected = np.zeros(len(w))
    for (i, j), seen in np.ndenumerate(w.isfinite().any(-1).numpy()):
        if seen:
            at, terms = w[i, j].isfinite().numpy(), []
            for loc, root in zip(error.loc.numpy(), error.scale_tril.numpy(), strict=True):
                root = (x[i, :, None] * root)[at]
                terms.append(
                    stats.multivariate_normal.logpdf(
                        w[i, j, at], (x[i] * (1 + loc))[at], root @ root.T
                    )
                )
            expected[i] += special.logsumexp(terms, b=error.weights.numpy())
    assert np.allclose(trace.nodes["w"]["fn"].log_factor, expected)


def test_site_values_can_be_recovered_from_parameters():
    model = Deconvolution(3, components=4, error_components=3)
    with seeded(0):
        theta = model.parameters(W)
    again = poutine.condition(model.parameters, model._sites(theta))(W)
    for before, after in zip(theta.reported().values(), again.reported().values(), strict=True):
        assert torch.allclose(before, after, atol=1e-7)


@pytest.mark.parametrize("prior", ["auto", "mlfa"])
def test_pyros_own_svi_runs_it_on_minibatches(prior):
    model = Deconvolution(3, prior=prior, components=2, error_components=2)
    with seeded(0), pyro.get_param_store().scope():
        guide = pyro.infer.autoguide.AutoNormal(
            model,
            init_loc_fn=pyro.infer.autoguide.init_to_median,
            create_plates=lambda w, size: pyro.plate("subjects", len(w), size, dim=-1),
        )
        svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.1}), Trace_ELBO())
        losses = [svi.step(W.float(), 4) for _ in range(20)]
    assert np.isfinite(losses).all() and np.mean(losses[-5:]) < np.mean(losses[:5])


def test_a_flat_table_is_refused():
    with pytest.raises(torchgb.InputError, match="subjects, replicates, 3"):
        Deconvolution(3)(W[0])
