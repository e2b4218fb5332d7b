"""A network's own loss, as its training loop had it: shapes, class weights and noise."""

import pyro.distributions as dist
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torchgb

pytestmark = pytest.mark.filterwarnings("ignore::torchgb.FitWarning")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def trained(net, loss, x, y, steps=300, rate=0.03):
    adam = torch.optim.Adam(net.parameters(), rate)
    for _ in range(steps):
        adam.zero_grad(), loss(net(x), y).mean().backward(), adam.step()
    return torchgb.GibbsPosterior.from_module(net, loss, dist.Normal(0.0, 1.0))


SQUARES = [
    lambda out, y: (out - y[:, None]).square().sum(1),
    lambda out, y: (out - y[:, None]).square(),
    lambda out, y: (out[:, 0] - y).square(),
    nn.MSELoss(reduction="none"),
]


@pytest.mark.parametrize("loss", SQUARES)
@pytest.mark.parametrize("rows", [200, 3500])
def test_one_output_reaches_the_loss_in_the_shape_that_it_needs(loss, rows):
    x, net = torch.randn(rows, 2), nn.Linear(2, 1, bias=False)
    y = x @ torch.tensor([2.0, -1.0]) + 0.5 * torch.randn(rows)
    net.weight.data = torch.linalg.lstsq(x, y[:, None]).solution.T
    posterior = torchgb.GibbsPosterior.from_module(net, loss, dist.Normal(0.0, 10.0))
    influence = (x.T @ x).inverse() @ x.T * (y - x @ net.weight.data[0])
    sandwich = influence @ influence.T
    for data in ((x, y), ([(x, y)],)):
        drawn = posterior.fit(*data, method="laplace", seed=0).get_samples()["weight"]
        assert_close(drawn.mean(0), net.weight.data, atol=0.01, rtol=0)
        assert_close(drawn.std(0)[0], sandwich.diagonal().sqrt(), atol=0, rtol=0.2)


WEIGHTS = torch.tensor([1.0, 10.0, 3.0])


def focal(out, y):
    own = F.binary_cross_entropy_with_logits(out, y, reduction="none")
    return (0.75 - y / 2) * (1 - (-own).exp()) ** 2 * own


CLASSIFIERS = {
    "binary, focal": (focal, nn.Identity()),
    "weighted": (nn.CrossEntropyLoss(WEIGHTS, reduction="none"), nn.Identity()),
    "a function": (
        lambda out, y: WEIGHTS[y] * F.nll_loss(out, y, reduction="none"),
        nn.LogSoftmax(1),
    ),
    "smoothed": (nn.CrossEntropyLoss(reduction="none", label_smoothing=0.05), nn.Identity()),
    "binary": (nn.BCEWithLogitsLoss(pos_weight=WEIGHTS, reduction="none"), nn.Identity()),
}


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_calibrated_probabilities_are_the_true_ones_whatever_the_weights(name):
    x, (loss, link), binary = torch.randn(8000, 3), CLASSIFIERS[name], "binary" in name
    logits = x * torch.tensor([0.0, 1.5, 1.0]) - torch.tensor([0.0, 3.0, 1.0])
    truth = logits.sigmoid() if binary else logits.softmax(1)
    y = truth.bernoulli() if binary else truth.multinomial(1)[:, 0]
    posterior = trained(nn.Sequential(nn.Linear(3, 3), link), loss, x[:4000], y[:4000])
    fit = posterior.fit(
        [(x[:4000], y[:4000])], method="laplace", validation=(x[4000:], y[4000:]), seed=0
    )
    drawn = posterior.predict(fit, x[:2000], draws=50, seed=0)
    chances = (drawn.sigmoid() if binary else drawn.softmax(-1)).mean(0)
    assert fit.info["calibrated"] and (chances - truth[:2000]).abs().mean() < 0.02


def test_batches_of_tokens_may_differ_in_length():
    def loss(out, y):
        return F.cross_entropy(out.mT, y, WEIGHTS, reduction="none")

    batches = [(torch.randint(20, (40, n)), torch.randint(3, (40, n))) for n in (5, 7, 4)]
    posterior = trained(nn.Sequential(nn.Embedding(20, 8), nn.Linear(8, 3)), loss, *batches[0], 5)
    fit = posterior.fit(
        batches, method="laplace", validation=[(x.flip(0), y) for x, y in batches], seed=0
    )
    drawn = posterior.predict(fit, batches, draws=20, seed=0)
    assert drawn.shape == (20, 120, 7, 3) and drawn[:, :40, 5:].isnan().all()
    assert_close(drawn[:, 80:, :4], posterior.predict(fit, batches[2:], draws=20, seed=0))


@pytest.mark.parametrize("validated", [True, False])
def test_outputs_with_unequal_noise_get_an_eta_each(validated):
    x, noise = torch.randn(3000, 3), torch.tensor([0.1, 2.0])
    y = x @ torch.randn(3, 2) + noise * torch.randn(3000, 2)
    posterior = trained(nn.Linear(3, 2), nn.MSELoss(reduction="none"), x[:1000], y[:1000], 1000)
    held = (x[1000:], y[1000:]) if validated else None
    fit = posterior.fit([(x[:1000], y[:1000])], method="laplace", validation=held, seed=0)
    spread = (
        posterior.predict(fit, x[2000:], seed=0).square().mean(0)
        - posterior.predict(fit, x[2000:], seed=0).mean(0).square()
    )
    assert_close(spread.mean(0).sqrt(), noise * (4 / 1000) ** 0.5, atol=0, rtol=0.15)


@pytest.mark.parametrize("validated", [True, False])
def test_forty_outputs_have_their_own_noises_and_their_correlation(validated):
    x = torch.randn(3000, 2)
    y = x[:, :1] + torch.logspace(-1, 0.5, 40) * (torch.randn(3000, 1) + torch.randn(3000, 40))
    posterior = trained(nn.Linear(2, 40), nn.MSELoss(reduction="none"), x[:1000], y[:1000])
    held = (x[1000:2000], y[1000:2000]) if validated else None
    fit = posterior.fit([(x[:1000], y[:1000])], method="laplace", validation=held, seed=0)
    drawn, new = (
        torch.cat([v, v.sum(-1, True)], -1)
        for v in (posterior.predict(fit, x[2000:], noise=True, seed=0), y[2000:])
    )
    low, high = drawn.sort(0).values[[20, -21]]
    assert (((low < new) & (new < high)).float().mean(0) - 0.9).abs().max() < 0.05


def test_a_regression_on_sequences_of_several_lengths_has_one_noise():
    def made():
        return [(x := torch.randn(60, n, 1), x[..., 0] + torch.randn(60, n) / 2) for n in (5, 7)]

    net = nn.Sequential(nn.Linear(1, 1), nn.Flatten())
    posterior = trained(net, nn.MSELoss(reduction="none"), *made()[1])
    for held in (made(), None):
        fit = posterior.fit(made(), method="laplace", validation=held, seed=0)
        assert posterior.predict(fit, made(), noise=True).std(0).nanmean() == pytest.approx(
            0.5, abs=0.07
        )


@pytest.mark.parametrize(
    ("rows", "columns"), [(300, 80), pytest.param(2500, 300, marks=pytest.mark.slow)]
)
def test_a_network_that_has_learned_noise_in_many_columns_still_covers(rows, columns):
    x = torch.randn(rows + 1000, columns)
    y = x[:, 0].sin() + torch.randn(len(x))
    net = nn.Sequential(nn.Linear(columns, 48), nn.ReLU(), nn.Linear(48, 1))
    posterior = trained(net, SQUARES[2], x[:rows], y[:rows], 600, 0.005)
    assert (net(x[:rows])[:, 0] - y[:rows]).std() < 0.01
    fit = posterior.fit([(x[:rows], y[:rows])], method="laplace", seed=0)
    drawn = posterior.predict(fit, x[rows:], noise=True, seed=0)[..., 0]
    low, high = drawn.quantile(torch.tensor([0.025, 0.975]), 0)
    assert 0.88 < ((low < y[rows:]) & (y[rows:] < high)).float().mean() < 0.995


@pytest.mark.parametrize("kind", ["memorised", "convolutional", "linear"])
def test_without_validation_the_noise_is_that_of_rows_left_out(kind):
    x = torch.randn(2150, 6)
    y = (x[:, 0] if kind == "linear" else (x[:, 0] * x[:, 1]).tanh()) + 0.4 * torch.randn(2150)
    net = {
        "memorised": nn.Sequential(nn.Linear(6, 80), nn.GELU(), nn.Linear(80, 1)),
        "convolutional": nn.Sequential(
            nn.Unflatten(1, (1, 6)), nn.Conv1d(1, 30, 3), nn.Tanh(), nn.Flatten(), nn.Linear(120, 1)
        ),
        "linear": nn.Linear(6, 1),
    }[kind]
    posterior = trained(net, SQUARES[2], x[:150], y[:150], 1500, 0.01)
    fit = posterior.fit([(x[:150], y[:150])], method="laplace", seed=0)
    low, high = posterior.predict(fit, x[150:], noise=True, seed=0)[..., 0].quantile(
        torch.tensor([0.025, 0.975]), 0
    )
    assert (
        0.9
        < ((low < y[150:]) & (y[150:] < high)).float().mean()
        <= (0.98 if kind == "linear" else 1)
    )


def test_logits_that_a_balanced_sampler_has_shifted_are_shifted_back():
    torch.manual_seed(0)
    x, net = torch.randn(4000, 1), nn.Linear(1, 2)
    chances = (1.5 * x[:, 0] - 3).sigmoid()
    y, loss = torch.bernoulli(chances).long(), nn.CrossEntropyLoss(reduction="none")
    posterior = torchgb.GibbsPosterior.from_module(net, loss, dist.Normal(0.0, 1.0))
    for bias in (-3.0, -0.8):
        net.load_state_dict({"weight": torch.tensor([[0], [1.5]]), "bias": torch.tensor([0, bias])})
        fit = posterior.fit([(x[:1000], y[:1000])], validation=[(x[1000:], y[1000:])], seed=0)
        found = posterior.predict(fit, x, seed=0).softmax(-1).mean(0)[:, 1]
        assert (found - chances).abs().mean() < 0.02
        assert ("logit_offsets" in fit._tensors) == (bias != -3)


class Heads(nn.Module):
    """Linear means for two targets, and variances, which `write` puts into a loss's form."""

    def __init__(self, write):
        super().__init__()
        self.mean, self.scale, self.write = nn.Linear(1, 2), nn.Linear(1, 2), write
        for layer, weight, bias in ((self.mean, 1.0, 0.0), (self.scale, 1.0, -3.2)):
            nn.init.constant_(layer.weight, weight), nn.init.constant_(layer.bias, bias)

    def forward(self, x):
        return self.write(self.mean(x), self.scale(x).exp())


# How a module writes its means and variances, and how its loss reads them.
GAUSSIANS = {
    "a variance": (lambda m, v: (m, v), lambda out: out),
    "a log variance": (
        lambda m, v: torch.cat([m, v.log()], -1),
        lambda out: (out[..., :2], out[..., 2:].exp()),
    ),
    "an sd, first": (
        lambda m, v: {"sd": v.sqrt(), "mean": m},
        lambda out: (out["mean"], out["sd"] ** 2),
    ),
    "softplus, in turns": (
        lambda m, v: torch.stack([m, v.sqrt().expm1().log()], -1),
        lambda out: (out[..., 0], (F.softplus(out[..., 1]) + 1e-4) ** 2),
    ),
}


@pytest.mark.parametrize("name", GAUSSIANS)
def test_a_predicted_variance_is_corrected_to_the_true_one(name, tmp_path):
    torch.manual_seed(0)
    (write, read), x = GAUSSIANS[name], torch.randn(8000, 1)
    true = torch.cat([9 * (x - 3.2).exp(), (x - 3.2).exp() + 1], 1)  # A multiple, and an addition.
    y = x + true.sqrt() * torch.randn(8000, 2)

    def loss(outputs, y):
        return 2 * F.gaussian_nll_loss(read(outputs)[0], y, read(outputs)[1], reduction="none")

    posterior = torchgb.GibbsPosterior.from_module(Heads(write), loss, dist.Normal(0.0, 1.0))
    fit = posterior.fit([(x[:2000], y[:2000])], validation=[(x[2000:6000], y[2000:6000])], seed=0)
    assert fit.info["calibrated"] and fit.info["plain_validation"]["coverage"] < 0.6
    fit.save(tmp_path / "fit")
    fit = torchgb.load(tmp_path / "fit")
    variances = read(posterior.predict(fit, x[6000:], seed=0))[1].mean(0)
    assert (variances / true[6000:]).log().abs().mean() < 0.07  # 3 errors of 4,000 rows' variance
    drawn = posterior.predict(fit, x[6000:], noise=True, seed=0)
    low, high = drawn.quantile(torch.tensor([0.025, 0.975]), 0)
    inside = ((low < y[6000:]) & (y[6000:] < high)).float().mean(0)
    assert inside.tolist() == pytest.approx([0.95, 0.95], abs=0.018)


@pytest.mark.parametrize("validated", [True, False])
def test_a_network_that_has_overfitted_its_variance_covers(validated):
    torch.manual_seed(0)
    x, net = torch.randn(2650, 8), nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 2))
    y = x[:, 0].sin() + 0.4 * (0.5 * x[:, 1]).exp() * torch.randn(2650)

    def loss(outputs, y):
        return outputs[:, 1] + (y - outputs[:, 0]) ** 2 / outputs[:, 1].exp()

    posterior = trained(net, loss, x[:150], y[:150], 600, 0.01)
    held = [(x[150:650], y[150:650])] if validated else None
    fit = posterior.fit([(x[:150], y[:150])], method="laplace", validation=held, seed=0)
    drawn = posterior.predict(fit, x[650:], noise=True, seed=0)
    low, high = drawn.quantile(torch.tensor([0.025, 0.975]), 0)
    assert fit.info["calibrated"] == validated
    assert 0.92 < ((low < y[650:]) & (y[650:] < high)).float().mean() <= (0.98 if validated else 1)


def test_the_last_layers_noise_allows_for_what_the_other_layers_have_learned():
    torch.manual_seed(0)
    x, net = torch.randn(2300, 8), nn.Sequential(nn.Linear(8, 40), nn.ReLU(), nn.Linear(40, 1))
    y = x[:, 0].sin() + 0.5 * torch.randn(2300)
    trained(net, SQUARES[2], x[:300], y[:300], 600, 0.01)
    prior = dist.Normal(0.0, 1.0)
    last = torchgb.GibbsPosterior.from_module(net, SQUARES[2], prior, parameters="last_layer")
    fit = last.fit([(x[:300], y[:300])], method="laplace", seed=0)
    drawn = last.predict(fit, x[300:], noise=True, seed=0)[..., 0]
    low, high = drawn.quantile(torch.tensor([0.025, 0.975]), 0)
    assert 0.88 < ((low < y[300:]) & (y[300:] < high)).float().mean() < 0.995


@pytest.mark.filterwarnings("ignore:Calibration rests on")
@pytest.mark.parametrize("sd", [0.05, 5.0])
def test_a_small_regression_on_few_rows_takes_its_scale_from_them(sd):
    torch.manual_seed(0)
    x, prior = torch.randn(100, 20), torch.distributions.Normal(0.0, 10.0)
    y = x @ torch.randn(20, 1) + sd * torch.randn(100, 1)
    loss, design = nn.MSELoss(reduction="none"), torch.cat([x, torch.ones(100, 1)], 1)
    fit = torchgb.GibbsPosterior.from_module(nn.Linear(20, 1), loss, prior).fit(x, y, seed=0)
    exact = sd * (design.T @ design).inverse().diagonal()[:20].sqrt()
    assert 0.85 < (fit.draws["weight"].std((0, 1))[0] / exact).mean() < 1.35

    x, net = x[:, :2], nn.Sequential(nn.Linear(2, 10), nn.Tanh(), nn.Linear(10, 1))
    y = sd * (3 * x[:, :1] + torch.randn(100, 1))
    posterior = torchgb.GibbsPosterior.from_module(net, loss, prior)
    with pytest.raises(torchgb.InputError, match="eta=1 if it is minus a log likelihood"):
        posterior.fit(x, y, method="laplace", seed=0)
    optimiser = torch.optim.Adam(net.parameters(), 0.03, weight_decay=1e-3 * sd**2)
    for _ in range(300):
        optimiser.zero_grad()
        loss(net(x), y).mean().backward()
        optimiser.step()
    posterior = torchgb.GibbsPosterior.from_module(net, loss, prior)
    assert 0.5 < 2 * sd**2 * posterior.fit(x, y, method="laplace", seed=0).eta < 2


def test_a_loss_whose_scale_must_be_positive_is_fitted():
    def loss(outputs, y):
        return -torch.distributions.StudentT(4.0, *outputs.unbind(1)).log_prob(y)

    torch.manual_seed(0)
    x, net = torch.randn(600, 2), nn.Sequential(nn.Linear(2, 2), nn.Softplus())
    y, optimiser = (
        2 + 0.3 * x[:, 0] + 0.3 * torch.randn(600),
        torch.optim.Adam(net.parameters(), 0.05),
    )
    for _ in range(200):
        optimiser.zero_grad()
        loss(net(x[:400]), y[:400]).mean().backward()
        optimiser.step()
    posterior = torchgb.GibbsPosterior.from_module(net, loss, torch.distributions.Normal(0.0, 1.0))
    fit = posterior.fit(x[:400], y[:400], method="laplace", validation=(x[400:], y[400:]), seed=0)
    assert not fit.info["calibrated"] and "held-out rows" in fit.notes[0]
    with pytest.raises(torchgb.InputError, match="return a scale's log"):
        posterior.fit(x[:400], y[:400], method="laplace", eta=1e-4, validation=(x[400:], y[400:]))


def test_few_rows_are_refused_an_eta_if_the_loss_cannot_be_tried_row_by_row():
    def loss(outputs, y):
        return (outputs - outputs.mean() - y).square()

    torch.manual_seed(0)
    x, y, prior = torch.randn(30, 8), 5 * torch.randn(30, 1), torch.distributions.Normal(0.0, 1.0)
    posterior = torchgb.GibbsPosterior.from_module(nn.Linear(8, 1), loss, prior)
    with pytest.raises(torchgb.InputError, match="cannot be told whether the loss has a scale"):
        posterior.fit(x, y, method="laplace", seed=0)
    assert posterior.fit(x, y, method="laplace", eta=0.02, seed=0).eta == 0.02
