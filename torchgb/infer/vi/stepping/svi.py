"""`SVI`, which leaves each step to Pyro until it has a program that does the same."""

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer.util import torch_item, zero_grads
from pyro.poutine.runtime import _PYRO_STACK
from torch import Tensor

from torchgb.compiler import Unsupported
from torchgb.core import checks
from torchgb.core.errors import InputError, warn_caller
from torchgb.core.runtime.monitor import Monitor
from torchgb.guides.base import Guide
from torchgb.infer.vi.stepping.program import Program, norm
from torchgb.infer.vi.stepping.report import log_parameters, step_size
from torchgb.infer.vi.stepping.rows import Subsamples
from torchgb.infer.vi.stepping.situation import Arguments, Situation

_MOST_SITUATIONS = 12
_FREE_PROGRAMS = 8  # Each further one waits twice as long as the last.
_POINTS = 100  # Of a run's curves.


class SVI(pyro.infer.SVI):
    """Pyro's `SVI`, with the guide, the model, the gradient and the optimiser compiled as one.

    The first few steps are Pyro's own, and so is any that the program could not take alike.

    Args:
        model: As in Pyro.
        guide: As in Pyro.
        optim: As in Pyro.
        loss: As in Pyro.
        loss_and_grads: As in Pyro.
        log_dir: A folder for TensorBoard, to which `run` writes.
        writer: A `SummaryWriter` of your own, in place of `log_dir`.
        progress: Whether `run` shows a progress bar. By default, on a terminal or in a notebook.

    Attributes:
        backend: What took the latest step: "native" code; torch's operations "replayed"; those
            "captured" in a CUDA graph; the same, "fused" by `torch.compile`; or "pyro".
        backend_reason: Why nothing quicker did.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        guide: Callable[..., Any],
        optim: pyro.optim.PyroOptim,
        loss: Any,
        loss_and_grads: Callable[..., Any] | None = None,
        *,
        log_dir: str | os.PathLike[str] | None = None,
        writer: Any = None,
        progress: bool | None = None,
    ) -> None:
        super().__init__(model, guide, optim, loss, loss_and_grads)
        self._reporting = log_dir, writer, progress
        Monitor("svi", *self._reporting)  # It checks them.
        self._logging = log_dir is not None or writer is not None
        self.backend, self.backend_reason = "pyro", "the first steps are Pyro's"
        self._arguments, self._situations = Arguments(), list[Situation]()
        self._given: Any = (), {}
        self._varying: set = set()
        self._numbers, self._parts = True, self._roots()
        self._steps = self._recordings = self._failures = 0
        self._resume = 1  # The step before which nothing is recorded.
        self._leaves: list[Tensor] = []

    def step(self, *args: Any, **kwargs: Any) -> Any:
        """Take one step, and return the estimate of the loss."""
        self._given = args, kwargs
        loss = self._advance(1, 1)[0][0]
        return float(loss) if isinstance(loss, np.floating) else loss

    def run(self, steps: int, /, *args: Any, **kwargs: Any) -> Tensor:
        """Take so many steps with the same arguments, and return their losses (steps,).

        After Ctrl-C, the parameters and the optimiser are those of the last whole step.
        """
        steps, done, blocks = checks.whole("steps", steps, least=0), 0, [np.zeros(0)]
        self._given = args, kwargs
        stride = math.ceil(steps / _POINTS) if self._logging else steps
        with Monitor("svi", *self._reporting) as monitor:
            monitor.phase("training", steps)
            while done < steps:
                found = np.array(
                    self._advance(min(steps - done, stride - done % stride), steps - done)
                )
                blocks.append(found[:, 0])
                done += len(found)
                monitor.reach(done)
                if self._logging and (done % stride == 0 or done == steps):
                    self._log(monitor, *found.mean(0))
        return torch.from_numpy(np.concatenate(blocks))

    def _roots(self) -> tuple:
        return self.model, self.guide, self.loss_and_grads, self.optim

    def _advance(self, most: int, expected: int) -> Any:
        """Take at least one step, and return a row for each: its loss, and any gradient's norm."""
        if self._steps < self._resume and not self._situations:
            return self._by_pyro()
        if _PYRO_STACK:
            self.backend_reason = "the step is inside one of Pyro's handlers"
            return self._by_pyro()
        if self._parts != (roots := self._roots()):
            self._parts, self._situations = roots, []
        self._arguments.take(*self._given)
        situation = self._situation()
        if situation is None:
            return self._explore() if self._steps >= self._resume else self._by_pyro()
        if situation.program is None:
            situation.seen += 1
            if situation.seen >= 2 ** (self._recordings - _FREE_PROGRAMS):
                self._record(situation)
        elif situation.program.is_settled():
            if situation.steps >= situation.due:
                return self._audit(situation, situation.program)
            return self._by_program(situation, situation.program, most, expected)
        return self._by_pyro()

    def _situation(self) -> Situation | None:
        for at, situation in enumerate(self._situations):
            if situation.holds():
                if at:
                    self._situations.insert(0, self._situations.pop(at))
                return situation
        return None

    def _explore(self) -> Any:
        """Take a step in a new situation, and learn what varies."""
        for old in self._situations:
            if drift := old.drift():
                self._varying |= {entry.place for entry in drift}
                self._situations.remove(old)
                break
        changed = self._situations[0].difference() if self._situations else None
        self.backend_reason = f"{changed} has changed" if changed else self.backend_reason
        try:
            new = Situation(self._parts[:3], self._arguments, self._varying, self._numbers)
        except Unsupported as error:
            self._give_up(None, str(error))
            return self._by_pyro()
        with Subsamples() as met:
            found = self._by_pyro()
        try:
            new.observe(self._leaves, met.plates)
        except Unsupported as error:
            self._give_up(None, str(error))
            return found
        if len(self._situations) == _MOST_SITUATIONS:
            if all(own.program or own.seen for own in self._situations[:_FREE_PROGRAMS]):
                self._situations.pop()
            else:  # They do not come again.
                self._situations = [own for own in self._situations if own.program][:_FREE_PROGRAMS]
                self._give_up(None, f"{changed} keeps changing, and is no tensor of one shape")
        self._situations.insert(0, new)
        return found

    def _record(self, situation: Situation) -> None:
        self._recordings += 1
        met = situation.leaves, situation.plates, situation.varying
        try:
            with situation.scratch_kept():
                program = Program(
                    lambda: self._gradients(*self._arguments.given()),
                    self.optim,
                    *met,
                    self._logging,
                )
            program.check_reach()
            situation.watch.add(program.watched())
            situation.program = program
        except (InputError, Unsupported) as error:  # Pyro's own step will raise the first.
            self._give_up(situation, str(error))

    def _audit(self, situation: Situation, program: Program) -> Any:
        """Let Pyro take the step, and hold the program to it."""
        with program.rows(program.seeds(1)[0]):
            try:
                agrees = program.rehearse()
            except Unsupported as error:
                self._give_up(situation, str(error))
                return self._by_pyro()
            found = self._by_pyro()
        situation.due = max(100, 10 * situation.steps)
        if not (verdict := agrees(found[0][0])):
            if situation.steps and verdict is not None:
                warn_caller(
                    "SVI's compiled step no longer agrees with Pyro's, so the model reads "
                    f"something that cannot be watched. Up to {situation.steps} steps may have "
                    "missed a change in it. Pass such a value as an argument."
                )
            self._give_up(
                situation,
                "it has hidden state, or branches on a tensor or reads a number out of one",
            )
        return found

    def _by_program(self, situation: Situation, program: Program, most: int, expected: int) -> Any:
        program.step.expect(expected)
        seeds = program.seeds(
            most if most == 1 else min(most, program.block, situation.due - situation.steps)
        )
        found = program.run(seeds)
        situation.steps += len(found)
        self._steps += len(found)
        self.backend, self.backend_reason = program.step.form, program.step.reason or ""
        self._leaves = program.leaves
        if len(found) == len(seeds):
            return found
        with program.step.noise(seeds[len(found)]), program.rows(seeds[len(found)]):
            last = self._by_pyro()
        self._give_up(situation, "it branches on a tensor, or reads a number or a shape out of one")
        return [*found, *last]

    def _give_up(self, situation: Situation | None, reason: str) -> None:
        """Go on in Pyro. Further attempts wait ever longer, unless the program had served well."""
        self.backend_reason = reason
        if situation:
            self._situations.remove(situation)
            if situation.steps >= 100:
                self._failures = 0
                return
            if situation.has_numbers and situation.steps < 2:
                self._numbers = False
        self._failures += 1
        self._resume = self._steps + 10 ** (self._failures - 2)
        if self._failures == 3:
            warn_caller(f"This SVI step runs in Pyro, uncompiled, since {reason}.")

    def _gradients(self, args: Any, kwargs: Any) -> tuple[Any, list[Tensor]]:
        with poutine.trace(param_only=True) as capture:
            loss = self.loss_and_grads(self.model, self.guide, *args, **kwargs)
        sites: Any = capture.trace.nodes.values()
        return loss, list(dict.fromkeys(site["value"].unconstrained() for site in sites))

    def _by_pyro(self) -> list[list[Any]]:
        self.backend = "pyro"
        loss, self._leaves = self._gradients(*self._given)
        gradients = [leaf.grad for leaf in self._leaves if leaf.grad is not None]
        length = [float(norm(gradients)) if gradients else 0.0] if self._logging else []
        self.optim(self._leaves)
        zero_grads(self._leaves)
        self._steps += 1
        for situation in self._situations:
            if situation.program:
                situation.program.settle(self._leaves)
        loss = type(loss)(map(torch_item, loss)) if isinstance(loss, tuple) else torch_item(loss)
        return [[loss, *length]]

    @torch.no_grad()
    def _log(self, monitor: Monitor, loss: float, length: float) -> None:
        store, rate = pyro.get_param_store(), step_size(self.optim, self._leaves)
        report = {"loss": loss, "gradient_norm": length, "step_size": rate}
        monitor.scalars("training", report, self._steps)
        names = [store.param_name(leaf) for leaf in self._leaves]
        named = {name: store[name] for name in names if name}
        own = self.guide.named_parameters() if isinstance(self.guide, Guide) else ()
        log_parameters(monitor, named | dict(own), self._steps)
