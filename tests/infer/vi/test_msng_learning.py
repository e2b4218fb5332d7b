"""MSNG while it learns a model, subsamples, meets new rows, or trains an encoder."""

from functools import partial
from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

from torchgb import InputError, guides
from torchgb.infer import MSNG


@pytest.fixture(autouse=True)
def _store():
    torch.manual_seed(0)
    with pyro.get_param_store().scope():
        yield


def rows(count):
    return 4 * torch.bernoulli(torch.full((count, 1), 0.5)) - 2 + torch.randn(count, 1)


def mixture(x, batch=None, shift=0.0):
    centres = pyro.param("centres", torch.tensor([-1.0, 1.0]))
    with pyro.plate("rows", len(x), subsample_size=batch) as index:
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.sample("x", dist.Normal(centres[z.long()] + shift, 1.0), obs=x[index, 0])


def exact(x, shift=0.0):
    """Return each row's posterior, and minus the log evidence."""
    joint = dist.Normal(pyro.param("centres").detach() + shift, 1.0).log_prob(x) - 0.693147
    return joint.softmax(1), -float(joint.logsumexp(1).sum())


def most_likely(x):
    centres = torch.tensor([-1.0, 1.0])
    for _ in range(100):
        shares = dist.Normal(centres, 1.0).log_prob(x).softmax(1)
        centres = (shares * x).sum(0) / shares.sum(0)
    return centres


@pytest.mark.parametrize("batch", [None, 100])
def test_it_is_compiled_while_it_learns_and_subsamples(batch):
    x, msng = rows(400), MSNG(partial(mixture, batch=batch), seed=0)
    for _ in range(600):
        msng.step(x)
    [(_, field)] = msng._fields.values()
    assert msng.backend == "compiled" and {g.__name__ for g in field.graphs.values()} == {"call"}
    assert_close(pyro.param("centres").detach(), most_likely(x), atol=0.08, rtol=0)
    assert_close(msng.probabilities("z"), exact(x)[0], atol=0.06, rtol=0)


def test_a_changed_attribute_counts_at_the_next_step():
    x, setting = rows(50), SimpleNamespace(shift=0.0)
    still = pyro.optim.SGD({"lr": 0.0})
    msng = MSNG(lambda x: mixture(x, shift=setting.shift), optim=still, step_size=1.0, seed=0)
    for step in range(30):
        setting.shift = max(0, step - 10) / 10
        msng.step(x)
        assert_close(msng.probabilities("z"), exact(x, setting.shift)[0], atol=1e-4, rtol=0)
    assert "keeps changing" in msng.backend_reason


def test_new_rows_get_posteriors_of_their_own():
    data, msng = rows(1000), MSNG(mixture, seed=0)
    for batch in data.split(100) * 30:
        msng.step(batch)
    assert_close(pyro.param("centres").detach(), most_likely(data), atol=0.08, rtol=0)
    before, held = msng.probabilities("z"), torch.cat([batch[:90], rows(10)])
    for new in (rows(100), held):
        assert msng.evaluate_loss(new, samples=2000) == pytest.approx(exact(new)[1], abs=0.5)
    assert_close(msng.probabilities("z"), before)


def test_new_rows_get_them_under_subsampling_too():
    old, new, msng = rows(200), rows(200), MSNG(partial(mixture, batch=48), seed=0)
    for _ in range(200):
        msng.step(old)
    assert msng.evaluate_loss(new, samples=4000) == pytest.approx(exact(new)[1], rel=0.02)
    msng.step(new)
    assert_close(msng.probabilities("z"), exact(new)[0], atol=0.06, rtol=0)


def test_new_rows_are_refused_where_they_have_continuous_sites_too():
    def model(x):
        with pyro.plate("rows", len(x)):
            z, shift = (
                pyro.sample("z", dist.Bernoulli(0.5)),
                pyro.sample("s", dist.Normal(0.0, 1.0)),
            )
            pyro.sample("x", dist.Normal(4 * z - 2 + shift, 1.0), obs=x[:, 0])

    msng = MSNG(model, seed=0)
    msng.step(rows(100))
    with pytest.raises(InputError, match="other rows"):
        msng.step(rows(100))


def test_its_updates_train_an_encoder_on_batches_with_a_short_last_one():
    data = rows(1000)
    guide = guides.Amortised(mixture, data[:128], site="z", encoder=torch.nn.Linear(1, 2))
    msng = MSNG(mixture, guide, pyro.optim.Adam({"lr": 0.03}), seed=0)
    for batch in data.split(128) * 80:
        msng.step(batch)
    assert_close(pyro.param("centres").detach(), most_likely(data), atol=0.1, rtol=0)
    new = rows(200)
    assert_close(guide.encoder(new).softmax(1), exact(new)[0], atol=0.08, rtol=0)
    assert msng.evaluate_loss(new, samples=2000) == pytest.approx(exact(new)[1], abs=1)
