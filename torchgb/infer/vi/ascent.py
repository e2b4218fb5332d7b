"""The steps that `fit` takes up an ELBO, as one program where that is possible."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pyro
import torch
from torch import Tensor

from torchgb.compiler import Unsupported, undone
from torchgb.core.errors import InputError
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.ranks import ALONE, Ranks
from torchgb.infer.vi.stepping.report import log_parameters, step_size

FIRST_STEP_SIZE = 0.1
_USUAL_STEPS, _MOST_STEPS, _PATIENCE = 20_000, 2_000_000, 60  # The last is in seconds.


class Ascent:
    """Takes the same steps whether or not a run is resumed. One that is not finite feeds in zero.

    Args:
        objective: Returns a differentiable estimate of the ELBO.
        leaves: The parameters, by name.
        optim: A Pyro optimiser, whose rates are the first. By default Adam.
        shards: The ranks over which the objective is averaged.
        compiles: Whether the objective is all in torch, so that it may be compiled.

    Attributes:
        reason: Why the steps are not native code, if so.
    """

    def __init__(
        self,
        objective: Callable[[], Tensor],
        leaves: Mapping[str, Tensor],
        optim: Any = None,
        shards: Ranks = ALONE,
        compiles: bool = False,
    ) -> None:
        if not leaves:
            raise InputError("The guide has no parameters to train. Declare them with pyro.param.")
        self._objective, self._names, self._shards = objective, leaves, shards
        self.leaves = list(leaves.values())
        self._optim = pyro.optim.PyroOptim(torch.optim.Adam, {})
        for name, leaf in leaves.items():
            self._optim.optim_objs[leaf] = own = _optimiser(optim, name, leaf)
            self._optim.grad_clip[leaf] = optim and optim._get_grad_clip(leaf)
            own.param_groups[0] |= {"lrd": 1.0} if "lrd" in own.defaults else {}  # It would stall.
            own.param_groups[0]["share"] = own.param_groups[0]["lr"] / FIRST_STEP_SIZE
        self._optim.pt_clip_args = optim.pt_clip_args if optim else {}
        self._untried = compiles and shards.size == 1
        self._program: Any = None
        self._norm: Tensor | float = 0.0
        self.reason: str | None = "its steps run in torch"

    def state_dict(self) -> dict[str, Any]:
        """Return the state as that of one optimiser, with a group for each parameter."""
        each = [self._optim.optim_objs[leaf].state_dict() for leaf in self.leaves]
        states = {at: own["state"][0] for at, own in enumerate(each) if own["state"]}
        groups = [own["param_groups"][0] | {"params": [at]} for at, own in enumerate(each)]
        return {"state": states, "param_groups": groups}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        for at, (leaf, group) in enumerate(zip(self.leaves, state["param_groups"], strict=True)):
            own = {0: state["state"][at]} if at in state["state"] else {}
            groups = [group | {"params": [0]}]
            self._optim.optim_objs[leaf].load_state_dict({"state": own, "param_groups": groups})
        self._untried, self._program = self._untried or self._program is not None, None

    def set_step_size(self, level: float) -> None:
        """Scale all rates, so that one which began at `FIRST_STEP_SIZE` would be at this."""
        for leaf in self.leaves:
            group = self._optim.optim_objs[leaf].param_groups[0]
            earlier = group.get("level", group["lr"] / group["share"])
            group["lr"], group["level"] = group["lr"] * (level / earlier), level

    def hasten(self, leaf: Tensor) -> None:
        """Double a parameter's rate, for good."""
        self._optim.optim_objs[leaf].param_groups[0]["lr"] *= 2

    def start_afresh(self, steps: int) -> None:
        """Clear the optimiser's moments, and let Adam average its squares over so many steps.

        Over few, a large gradient scales itself down, which biases the optimum.
        """
        for leaf in self.leaves:
            own = self._optim.optim_objs[leaf]
            if "exp_avg_sq" in (state := own.state[leaf]):
                state |= {n: x.zero_() if isinstance(x, Tensor) else 0 for n, x in state.items()}
                own.param_groups[0]["betas"] = own.param_groups[0]["betas"][0], 1 - 1 / steps

    @property
    def program(self) -> Any:
        """The compiled step, if there is one."""
        if self._untried:
            self._untried = False
            self._compile()
        return self._program

    @property
    def affordable(self) -> int:
        """How many steps may be taken by default."""
        steps = _PATIENCE / self.program.step.seconds if self.program else 0
        return min(max(_USUAL_STEPS, int(steps)), _MOST_STEPS)

    def take(self, count: int) -> Tensor:
        """Take so many steps, and return their ELBOs. One that was skipped has NaN."""
        found: list[Tensor] = []
        while left := count - sum(map(len, found)):
            if not (program := self.program):
                found.append(torch.stack([self._step() for _ in range(left)]).cpu().double())
                continue
            program.holds()  # It takes up the rates.
            seeds = program.seeds(min(left, program.block))
            results = program.run(seeds)
            found.append(-torch.from_numpy(results[:, 0]))
            self._norm = results[-1, 1] if len(results) else self._norm
            if len(results) < len(seeds):
                with program.step.noise(seeds[len(results)]), program.rows(seeds[len(results)]):
                    found.append(self._step().cpu().double()[None])
                if found[-1].isfinite():
                    self._program, self.reason = None, "it branches on a tensor"
        return torch.cat(found)

    def log(self, monitor: Monitor, report: Mapping[str, float], step: int) -> None:
        if monitor.logging:
            own = {
                "step_size": step_size(self._optim, self.leaves),
                "gradient_norm": float(self._norm),
            }
            monitor.scalars("svi", {**report, **own}, step)
            log_parameters(monitor, self._names, step)

    def _gradients(self) -> tuple[Tensor, list[Tensor]]:
        with pyro.validation_enabled(False):
            elbo = self._objective()
        elbo, *gradients = self._shards.mean(
            elbo, *torch.autograd.grad(-elbo, self.leaves, materialize_grads=True)
        )
        square = sum(gradient.square().sum() for gradient in gradients)
        finite, self._square = (square + elbo.detach()).isfinite(), square
        for leaf, gradient in zip(self.leaves, gradients, strict=True):
            leaf.grad = torch.where(finite, gradient, 0)
        return torch.where(finite, -elbo.detach(), math.nan), self.leaves

    def _step(self) -> Tensor:
        loss = self._gradients()[0]
        self._optim(self.leaves)
        self._norm = self._square**0.5
        for leaf in self.leaves:
            leaf.grad = None
        return -loss

    def _compile(self) -> None:
        # Numba takes a while to load.
        from torchgb.infer.vi.stepping.program import Program
        from torchgb.infer.vi.stepping.rows import Subsamples

        gpus = list({leaf.device for leaf in self.leaves if leaf.is_cuda})
        try:
            with torch.random.fork_rng(gpus):
                with Subsamples() as met:
                    undone(self._gradients)
                program = Program(
                    self._gradients, self._optim, self.leaves, met.plates, normed=True
                )
                with program.rows(program.seeds(1)[0]):
                    agrees, loss = program.rehearse(writes=False), undone(self._gradients)[0]
                if loss.isfinite() and not agrees(float(loss)):
                    raise Unsupported("it has hidden state, or branches on a tensor")
                program.step.expect(_USUAL_STEPS // 4)
            self._program, self.reason = program, program.step.reason
        except Unsupported as error:
            self.reason = str(error)
        finally:
            for leaf in self.leaves:
                leaf.grad = None


def _optimiser(optim: Any, name: str, leaf: Tensor) -> Any:
    if optim is None:
        # A network's weights are far more sensitive than a guide's own, standardised parameters.
        # The names of those in a `pyro.module` have dollar signs.
        share = 0.05 if "encoder." in name else 0.01 if "$$$" in name else 1.0
        return torch.optim.Adam([leaf], share * FIRST_STEP_SIZE, betas=(0.9, 0.99))
    arguments = optim.pt_optim_args
    if callable(arguments):
        parts = name.split("$$$")
        one = optim.pt_optim_args_argc == 1
        arguments = arguments(".".join(parts)) if one else arguments(parts[0], parts[-1])
    return optim.pt_optim_constructor([leaf], **arguments)
