"""Variational training, by the optimiser and by `method="svi"`."""

import copy
import io

import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.testing import assert_close

import torchgb
from tests.infer.networks import nets
from tests.infer.networks.nets import CROSS_ENTROPY, SQUARED, loader, posterior_of
from torchgb.infer import IVON
from torchgb.kernels import ivon


def steps(net, optimiser, x, y, count, loss=CROSS_ENTROPY, scheduler=None):
    for _ in range(count):
        optimiser.zero_grad()
        with optimiser.sample():
            loss(net(x), y).mean().backward()
        optimiser.step()
        scheduler and scheduler.step()


def counts():
    """A Poisson regression, whose posterior is skewed, and its best mean-field Gaussian."""
    torch.manual_seed(0)
    x = torch.randn(12, 3).double() * torch.tensor([0.3, 1.0, 0.6])
    y = torch.poisson(x[:, :1].exp())
    moments = torch.zeros(2, 3).double().requires_grad_()
    search = torch.optim.LBFGS([moments], max_iter=500, line_search_fn="strong_wolfe")

    def free_energy():
        search.zero_grad()
        mean, variance = moments[0], moments[1].exp()
        losses = (x @ mean + x**2 @ variance / 2).exp() - y[:, 0] * (x @ mean)
        value = 0.7 * losses.sum() + ((mean**2 + variance) / 0.25 - moments[1]).sum() / 2
        value.backward()
        return value

    search.step(free_energy)
    return x, y, moments[0].detach(), (moments[1] / 2).exp().detach()


def poisson(f, y):
    return f.exp() - y * f


def test_the_optimiser_finds_the_best_mean_field_gaussian():
    (x, y, mean, sd), net = counts(), nn.Linear(3, 1, bias=False).double()
    optimiser = IVON(net.parameters(), rows=12, prior_sd=0.5, eta=0.7, clip=100)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.9993)
    steps(net, optimiser, x, y, 7000, poisson, schedule)
    fit = optimiser.posterior(net)
    # The last step size, 0.0007, and beta2 leave errors of about 0.03 sd and 2%.
    assert fit.converged and ((fit.mean["weight"] - mean).abs() < 0.15 * sd).all()
    assert_close(fit.sd["weight"][0], sd, rtol=0.1, atol=0)


def test_svi_on_a_loader_finds_it_too():
    (x, y, mean, sd), net = counts(), nn.Linear(3, 1, bias=False).double()
    fit = posterior_of(net, poisson, 0.5, eta=0.7).fit(loader(x, y, rows=12), method="svi", seed=0)
    assert fit.converged and ((fit.mean["weight"] - mean).abs() < 0.3 * sd).all()
    assert_close(fit.sd["weight"][0], sd, rtol=0.25, atol=0)  # Both average over fewer steps.


def test_the_fused_steps_are_the_plain_ones(monkeypatch):
    runs = []
    for fused in (ivon._fused, lambda *_: False):
        monkeypatch.setattr(ivon, "_fused", fused)
        monkeypatch.setattr(ivon, "_PER_THREAD", 4)
        net, x, y = nets.example("reused")
        optimiser = IVON(net.parameters(), rows=11, betas=(0.9, 0.9))
        steps(net, optimiser, x, y, 20)
        runs.append((net.state_dict(), optimiser.state_dict()["state"]))
    assert_close(*runs)


def test_a_run_resumes_exactly_under_autocast_with_a_scaler_and_a_scheduler():
    def run(epochs, saved=None):
        net, x, y = nets.example("mlp")
        net, x = net.float(), x.float()
        groups = [{"params": net[0].parameters(), "prior_sd": 3.0}, {"params": net[2].parameters()}]
        optimiser, scaler = IVON(groups, rows=11, eta=50), torch.amp.GradScaler("cpu")
        parts = [net, optimiser, scaler, torch.optim.lr_scheduler.StepLR(optimiser, 30, 0.5)]
        for part, state in zip(parts, torch.load(saved) if saved else [], strict=False):
            part.load_state_dict(state)
        with torch.autocast("cpu"):  # Its cache of the weights lasts for the whole block.
            for _ in range(epochs):
                optimiser.zero_grad()
                for rows in (slice(5), slice(5, None)):
                    with optimiser.sample():
                        scaler.scale(CROSS_ENTROPY(net(x[rows]), y[rows]).sum() / 11).backward()
                scaler.step(optimiser), scaler.update(), parts[3].step()
        torch.save([part.state_dict() for part in parts], saved := io.BytesIO())
        return saved.seek(0) or saved, net.state_dict(), CROSS_ENTROPY(net(x), y).mean()

    whole, half = run(100), run(45)
    assert_close(run(55, half[0])[1], whole[1], rtol=0, atol=0)
    assert whole[2] < half[2] < run(0)[2]


def test_the_parameters_hold_the_mean_outside_the_block():
    net, x, y = nets.example("mlp")
    before, state = copy.deepcopy(net.state_dict()), torch.get_rng_state()
    optimiser = IVON(net.parameters(), rows=100)
    with pytest.raises(ZeroDivisionError), optimiser.sample():
        assert not torch.equal(net[0].weight, before["0.weight"])
        raise ZeroDivisionError
    assert_close(net.state_dict(), before, rtol=0, atol=0)
    optimiser.step(lambda: CROSS_ENTROPY(net(x), y).mean().backward())
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(torchgb.InputError, match=r"optimiser\.sample"):
        optimiser.step()
    with pytest.warns(torchgb.ConvergenceWarning, match="partly a guess"):
        assert not optimiser.posterior(net).converged
    with pytest.raises(torchgb.InputError, match="float32"):
        steps(net.bfloat16(), IVON(net.parameters(), rows=9), x.bfloat16(), y, 1)


def test_a_network_trains_with_the_defaults_and_its_fit_predicts(tmp_path):
    train, _, (x, y) = nets.digits()
    net = nets.mlp(64, 32, 10)
    optimiser = IVON(net.parameters(), rows=600)
    for rows in torch.randint(600, (2400, 64)):
        steps(net, optimiser, train[0][rows], train[1][rows], 1)
    optimiser.posterior(net).save(tmp_path / "fit")
    fit = torchgb.load(tmp_path / "fit")
    drawn = posterior_of(nets.mlp(64, 32, 10)).predict(fit, x, draws=50)
    assert fit.converged and (drawn.softmax(2).mean(0).argmax(1) == y).float().mean() > 0.9


@pytest.mark.filterwarnings("ignore:The ELBO had not settled")
@pytest.mark.slow("20000")
@pytest.mark.parametrize("count", [1, 20_000])
@pytest.mark.parametrize("widths", [(64, 128, 32, 10), (64, 10, 10)], ids=["large", "small"])
def test_svi_starts_at_the_trained_weights_and_keeps_their_accuracy(widths, count):
    x, y = (torch.cat(parts) for parts in zip(*nets.digits(), strict=True))
    posterior = posterior_of(nets.train(nets.mlp(*widths), CROSS_ENTROPY, x, y, 100), sd=1.0)
    trained = (posterior.loss.module(x).argmax(1) == y).float().mean()
    fit = posterior.fit(x, y, method="svi", batch_size=128, steps=count, chains=1, draws=30, seed=0)
    chances = posterior.predict(fit, x, draws=30).softmax(2).mean(0)
    assert (chances.argmax(1) == y).float().mean() > trained - 0.04
    assert fit.draws["0.weight"].shape == (1, 30, widths[1], 64)
    assert not any("far worse" in message for message in fit.warnings)


@pytest.mark.filterwarnings("ignore:The ELBO had not settled")
def test_a_named_guide_starts_at_the_trained_weights_too():
    x, y = nets.digits()[0]
    posterior = posterior_of(nets.train(nets.mlp(64, 32, 10), CROSS_ENTROPY, x, y), sd=1.0)
    fit = posterior.fit(x, y, method="svi", guide="low-rank", steps=1, draws=10, backend="torch")
    assert (posterior.predict(fit, x, draws=20).argmax(2) == y).float().mean() > 0.97


@pytest.mark.filterwarnings("ignore:The ELBO had not settled")
@pytest.mark.parametrize("streamed", [True, False])
def test_svi_warns_if_it_has_lost_what_the_weights_knew(streamed):
    torch.manual_seed(0)
    x, net = torch.randn(200, 2), nn.Linear(2, 1)
    y = net(x).detach()[:, 0] + 0.01 * torch.randn(200)
    posterior = torchgb.GibbsPosterior.from_module(net, SQUARED, Normal(3.0, 0.02))
    with pytest.warns(torchgb.ConvergenceWarning, match="far worse"):
        fit = posterior.fit(
            *[loader(x, y, rows=50)] if streamed else (x, y), method="svi", steps=600
        )
    assert not fit.converged
