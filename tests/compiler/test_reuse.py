"""A recording that is used again gives what a new one would, and keeps no data."""

import gc
import weakref

import numpy as np
import pytest
import torch

from torchgb.compiler import Rehearsal, compile_function, function


def filled(u, x, index):
    out = torch.zeros(len(x), dtype=x.dtype)
    out[:3] = x[:3, 0]
    scaled = out * u[0]
    out += x[:, 1]
    return scaled.sum() + (out * u[1]).square().sum()


CASES = {
    "product": lambda u, x, index: ((x - x.mean(0)) @ u).square().sum(),
    "index": lambda u, x, index: (u[index] * x[:, 0]).exp().sum(),
    "take": lambda u, x, index: (u.take(index - 1) * x[:, 0]).exp().sum(),
    "mask": lambda u, x, index: (x @ u)[index > 0].exp().sum(),
    "number": lambda u, x, index: (u * float(x[0, 0])).exp().sum(),
    "list": lambda u, x, index: (u * torch.tensor(x[0].tolist()).double()).exp().sum(),
    "numpy": lambda u, x, index: (u * torch.from_numpy(np.cos(x.numpy())).sum(0)).sin().sum(),
    "branch": lambda u, x, index: (u.exp() if x[0, 0] > 0 else u.sin()).sum(),
    "entries": lambda u, x, index: sum(u[index[t]] * x[t, 1] for t in range(4)),
    "filled": filled,
}


def data(seed, rows=2000):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows + seed, 3, generator=generator, dtype=torch.float64)[seed:]
    index = torch.randint(3, (rows,), generator=generator)
    return x.float().double() if seed == 2 else x, index * 0 + 1 if seed == 2 else index


def compiled(case, x, index):
    u = torch.tensor([0.3, -0.2, 0.1], dtype=torch.float64)
    rehearsal = Rehearsal(lambda u: (case(u, x, index),), u)
    return compile_function(rehearsal, [u], reuse=(case, rehearsal)).unchecked(), u + 0.1


@pytest.mark.parametrize("name", CASES)
def test_other_data_give_their_own_result(name):
    for seed in (2, 0, 1, 2, 3, 4):
        program, u = compiled(CASES[name], *data(seed))
        assert program(u)[0].item() == pytest.approx(CASES[name](u, *data(seed)).item(), 1e-10)


@pytest.mark.parametrize("name", ["product", "index", "list", "numpy", "filled"])
def test_they_are_not_recorded_again(name, monkeypatch):
    compiled(CASES[name], *data(0, 50))
    monkeypatch.setattr(function, "record", None)
    program, u = compiled(CASES[name], *data(1, 50))
    assert program(u)[0].item() == pytest.approx(CASES[name](u, *data(1, 50)).item(), 1e-10)


def test_one_tensor_twice_is_not_taken_for_two():
    def case(u, x, other):
        return (x @ u).exp().sum() + (other @ u).sin().sum()

    x, other = data(0, 20)[0], data(1, 20)[0]
    for pair in ((x, x), (x, other), (x, x)):
        program, u = compiled(case, *pair)
        assert program(u)[0].item() == pytest.approx(case(u, *pair).item(), 1e-10)


def test_the_data_are_let_go():
    values = np.random.default_rng(0).normal(size=(30, 3))
    held = weakref.ref(values)
    compiled(lambda u, x, _: (x @ u).exp().sum(), torch.from_numpy(values), None)[0].ready()
    del values
    gc.collect()
    assert held() is None
