"""Small networks with data, and their curvature by brute force."""

import itertools

import torch
from torch import nn
from torch.distributions import Normal
from torch.utils.data import DataLoader, TensorDataset

import torchgb

CROSS_ENTROPY = nn.CrossEntropyLoss(reduction="none")
SQUARED = nn.MSELoss(reduction="none")
HELD = {"eta": 0.7, "prior_scale": 1.0, "seed": 0}


class Apply(nn.Module):
    def __init__(self, function, **layers):
        super().__init__()
        self.function = function
        for name, layer in layers.items():
            setattr(self, name, layer)

    def forward(self, x):
        return self.function(self, x)


def mlp(*widths):
    layers = [
        part for a, b in itertools.pairwise(widths) for part in (nn.Linear(a, b), nn.ReLU(True))
    ]
    return nn.Sequential(*layers[:-1])


def _tied():
    net = Apply(
        lambda m, x: m.head(m.words(x).mean(1)), words=nn.Embedding(3, 2), head=nn.Linear(2, 3)
    )
    net.head.weight = net.words.weight
    return net


def _normalised():
    norm = nn.BatchNorm2d(2)
    norm.running_mean.normal_(), norm.running_var.uniform_(1, 2)
    layers = [nn.Conv2d(2, 2, 2), norm, nn.Tanh(), nn.GroupNorm(1, 2), nn.Flatten()]
    return nn.Sequential(*layers, nn.LayerNorm(18), nn.Dropout(), nn.Linear(18, 3))


def _last(layer, width):
    return nn.Sequential(layer, nn.Tanh(), nn.Flatten(), nn.Linear(width, 3))


#: By name, the network and the shape of a row. A negative length stands for tokens.
NETS = {
    "mlp": (lambda: mlp(4, 5, 3), (4,)),
    "strided": (lambda: _last(nn.Conv2d(2, 2, (3, 2), (2, 1), 1, (1, 2)), 16), (2, 4, 4)),
    "reflected": (
        lambda: _last(nn.Conv1d(2, 2, 2, padding="same", padding_mode="reflect"), 8),
        (2, 4),
    ),
    "grouped": (lambda: _last(nn.Conv1d(2, 2, 2, groups=2), 6), (2, 4)),
    "normalised": (_normalised, (2, 4, 4)),
    "embedding": (lambda: _last(nn.Embedding(3, 2, padding_idx=0), 8), (-4,)),
    "tied": (_tied, (-4,)),
    "reused": (
        lambda: Apply(lambda m, x: m.a(m.a(x).tanh()), a=nn.Linear(3, 3), idle=nn.Linear(1, 1)),
        (3,),
    ),
    "recurrent": (
        lambda: Apply(
            lambda m, x: m.head(m.lstm(x)[0][:, -1]),
            head=nn.Linear(2, 3),
            lstm=nn.LSTM(2, 2, batch_first=True),
        ),
        (3, 2),
    ),
    "attention": (
        lambda: Apply(
            lambda m, x: m.head(m.block(x.transpose(0, 1)).mean(0)),
            block=nn.TransformerEncoderLayer(4, 2, 3),
            head=nn.Linear(4, 3),
        ),
        (3, 4),
    ),
}


def example(name, rows=11):
    """Return a network in float64 with three outputs, its inputs and labels."""
    torch.manual_seed(0)
    make, shape = NETS[name]
    x = torch.randint(3, (rows, -shape[0])) if shape[0] < 0 else torch.randn(rows, *shape).double()
    return make().double(), x, torch.randint(3, (rows,))


def loader(*tensors, rows=4, **options):
    return DataLoader(TensorDataset(*tensors), rows, **options)


def posterior_of(net, loss=CROSS_ENTROPY, sd=2.0, **options):
    return torchgb.GibbsPosterior.from_module(net, loss, Normal(0.0, sd), **options)


def jacobian(net, x, names):
    """Return the outputs (rows, outputs), and their Jacobian (rows, outputs, weights)."""
    training = net.training
    outputs, weights = net.eval()(x).flatten(1), [net.get_parameter(name) for name in names]
    net.train(training)
    rows = [
        torch.autograd.grad(value, weights, retain_graph=True, materialize_grads=True)
        for value in outputs.flatten()
    ]
    flat = torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])
    return outputs.detach(), flat.unflatten(0, outputs.shape)


def gauss_newton(net, loss, x, y, names):
    outputs, slopes = jacobian(net, x, names)
    shape = net(x).shape
    both = torch.autograd.functional.hessian(lambda f: loss(f.view(shape), y).sum(), outputs)
    return torch.einsum("ncp,ncmd,mdq->pq", slopes, both, slopes)


def covariance(fit):
    """Return the fit's covariance, with the weights in the order of `fit.mean`."""
    gaussian = fit._gaussian
    zeros = gaussian.noise(gaussian.size)
    units = torch.eye(gaussian.size).to(zeros[0]).split([z[0].numel() for z in zeros], 1)
    shifts = gaussian.named(
        gaussian.shifts([u.view_as(z) for u, z in zip(units, zeros, strict=True)])
    )
    factor = torch.cat([shifts[name].flatten(1) for name in fit.mean], 1)
    return factor.T @ factor


def curvature(fit, sd=2.0):
    """Return the curvature behind a fit with a prior of that sd."""
    precision = covariance(fit).inverse()
    return (precision - torch.eye(len(precision)).to(precision) / sd**2) / fit.eta


def train(net, loss, x, y, steps=200):
    optimiser = torch.optim.Adam(net.parameters(), 0.01)
    for _ in range(steps):
        optimiser.zero_grad()
        loss(net(x), y).mean().backward()
        optimiser.step()
    optimiser.zero_grad()
    return net


def digits(seed=0):
    """Return training, validation and test rows of handwritten digits."""
    from sklearn.datasets import load_digits

    torch.manual_seed(seed)
    x, y = load_digits(return_X_y=True)
    parts = torch.randperm(len(x)).split([600, 600, 597])
    return [(torch.tensor(x / 16).float()[rows], torch.tensor(y)[rows]) for rows in parts]
