"""Train by our SVI, and then by Pyro's with the same noise."""

import contextlib
from unittest import mock

import pyro
import torch

import torchgb
from torchgb.compiler.draws import StreamDraws
from torchgb.infer.vi.stepping.program import Program
from torchgb.infer.vi.stepping.rows import Subsamples


def twins(make, steps=50, seed=0):
    """Return our trainer, the backend of each step, and both sides' losses and state.

    `make(kind)` returns a trainer of that kind, a function that takes a step of some number, and
    any modules that have buffers.
    """
    noise, backends, plain_seeds, plain_run = {}, [], Program.seeds, Program.run

    def seeds(program, count):
        found = plain_seeds(program, count)
        rows = [torch.from_numpy(table[0]) for table in program._batches(found)]
        noise[len(backends)] = [torch.get_rng_state(), rows, None]
        return found

    def run(program, seeds):
        noise[len(backends)][2] = seeds[0] if program.step.form == "native" else None
        return plain_run(program, seeds)

    def train(kind):
        pyro.clear_param_store()
        pyro.set_rng_seed(seed)
        svi, step, *modules = make(kind)
        losses = []
        for at in range(steps):
            pyro.set_rng_seed(1000 * seed + at)
            if kind is torchgb.infer.SVI:
                losses.append(step(at))
                backends.append(svi.backend)
            else:
                with mock.patch.object(svi, "step", _with_noise(svi.step, noise.get(at))):
                    losses.append(step(at))
        state = {name: value.detach() for name, value in pyro.get_param_store().items()}
        moments = [
            (name, key, torch.as_tensor(value).double())
            for name, own in svi.optim.get_state().items()
            if name
            for part in own.get("optimizer", own)["state"].values()
            for key, value in part.items()
        ]
        buffers = [dict(module.named_buffers()) for module in modules]
        return svi, [torch.tensor(losses), state, {x[:2]: x[2] for x in moments}, buffers]

    with mock.patch.object(Program, "seeds", seeds), mock.patch.object(Program, "run", run):
        svi, ours = train(torchgb.infer.SVI)
    return svi, backends, ours, train(pyro.infer.SVI)[1]


def _with_noise(step, noise):
    def noisy(*args, **kwargs):
        state, rows, seed = noise
        torch.set_rng_state(state)
        with (
            Subsamples(rows),
            contextlib.nullcontext() if seed is None else StreamDraws.of(seed, 0),
        ):
            return step(*args, **kwargs)

    return noisy if noise else step
