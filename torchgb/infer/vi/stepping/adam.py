"""The step of Pyro's Adam, AdamW or ClippedAdam, on their own state, in a form that compiles.

The settings and the counts of steps are a table, so a scheduler's changes need no new program.
"""

from collections.abc import Sequence
from typing import Any

import torch
from pyro.optim import PyroOptim
from pyro.optim.clipped_adam import ClippedAdam
from torch import Tensor

_KINDS = (torch.optim.Adam, torch.optim.AdamW, ClippedAdam)
_SWITCHES = ("amsgrad", "maximize", "decoupled_weight_decay", "centered_variance")


def optimiser_of(optim: PyroOptim, leaf: Tensor) -> Any:
    """Return a parameter's optimiser, from under any scheduler."""
    found = optim.optim_objs.get(leaf)
    return getattr(found, "optimizer", found)


class Adam:
    """Stands in for `optim`, which has made an optimiser for each parameter."""

    def __init__(self, optim: Any, leaves: Sequence[Tensor]) -> None:
        self._leaves, self._clips = leaves, [optim._get_grad_clip_args(leaf) for leaf in leaves]
        self._optimisers = [optimiser_of(optim, leaf) for leaf in leaves]
        self._groups = [optimiser.param_groups[0] for optimiser in self._optimisers]
        for own, leaf in zip(self._optimisers, leaves, strict=True):
            own.state[leaf] = own.state[leaf] or _first_state(own, leaf)
        self._states = [own.state[leaf] for own, leaf in zip(self._optimisers, leaves, strict=True)]
        # Torch counts in a tensor, and Pyro in a Python number.
        self._counts = [
            state["step"].numpy() if isinstance(state["step"], Tensor) else None
            for state in self._states
        ]
        self._known = self._settings()
        self._decays = [bool(group["weight_decay"]) for group in self._groups]
        self.table = torch.tensor(self._known, dtype=torch.float64, device=leaves[0].device)

    @staticmethod
    def serves(optim: PyroOptim, leaves: Sequence[Tensor]) -> bool:
        """Whether the optimiser is one of those, with nothing added."""

        def plain(leaf: Tensor) -> bool:
            own = optimiser_of(optim, leaf)
            if type(own) not in _KINDS or leaf.device != leaves[0].device:
                return False
            group = own.param_groups[0]
            tensors = any(isinstance(x, Tensor) for x in (group["lr"], *group["betas"]))
            hooked = own._optimizer_step_pre_hooks or own._optimizer_step_post_hooks
            return not (tensors or hooked or group.get("fused") or group.get("capturable"))

        return type(optim).__module__.startswith("pyro.optim") and all(map(plain, leaves))

    def watched(self) -> list[tuple[Any, Any]]:
        """Return the containers and keys of what must stay the same object."""
        found: list[tuple[Any, Any]] = []
        for own, leaf, group, state in zip(
            self._optimisers, self._leaves, self._groups, self._states, strict=True
        ):
            found += [(vars(own), "state"), (vars(own), "param_groups")]
            found += [(own.state, leaf), (own.param_groups, 0)]
            found += [(group, key) for key in _SWITCHES if key in group]
            found += [(state, key) for key, value in state.items() if isinstance(value, Tensor)]
        return found

    def refresh(self) -> bool:
        """Bring the table up to the optimisers. Return whether the program still holds."""
        if (now := self._settings()) != self._known:
            if [bool(group["weight_decay"]) for group in self._groups] != self._decays:
                return False
            self._known = now
            self.table.copy_(torch.tensor(now, dtype=torch.float64, device="cpu"))
        return True

    def advance(self, steps: int | None) -> None:
        """Bring the optimisers up to the table, after so many steps, or else by reading it."""
        steps = int(self.table[0, 0] - self._known[0][0]) if steps is None else steps
        for group, state, count, known in zip(
            self._groups, self._states, self._counts, self._known, strict=True
        ):
            known[0] += steps
            if count is None:
                state["step"] += steps
                known[1] = group["lr"] = group["lr"] * group["lrd"] ** steps
            else:
                count[()] = known[0]

    def _settings(self) -> list[list[float]]:
        return [
            [
                state["step"] if count is None else count.item(),
                group["lr"],
                *group["betas"],
                group["eps"],
                group["weight_decay"],
                group.get("clip_norm", 0),
                group.get("lrd", 1),
            ]
            for group, state, count in zip(self._groups, self._states, self._counts, strict=True)
        ]

    def step(self, gradients: Sequence[Tensor]) -> None:
        """Change the parameters, their moments and the table in place."""
        count, rate, first, second, eps, decay, bound, fall = self.table.unbind(1)
        count, rate = count + 1, rate * fall
        root = (1 - second**count).sqrt()
        columns = [1 - first, 1 - second, -rate * root / (1 - first**count), eps, eps * root]
        columns += [decay, 1 - rate * decay, bound]
        typed = {x.dtype: [column.to(x.dtype) for column in columns] for x in self._leaves[:1]}
        for at, gradient in enumerate(gradients):
            if gradient.dtype not in typed:
                typed[gradient.dtype] = [column.to(gradient.dtype) for column in columns]
            self._move(
                at, _clipped(gradient, **self._clips[at]), *(x[at] for x in typed[gradient.dtype])
            )
        self.table.copy_(torch.cat([count[:, None], rate[:, None], self.table[:, 2:]], 1))

    def _move(self, at: int, gradient: Tensor, *numbers: Tensor) -> None:
        first, second, rate, pyros_eps, torchs_eps, decay, shrinking, bound = numbers
        group, state = self._groups[at], {**self._states[at], "value": self._leaves[at].detach()}
        state.pop("step")
        if all(part.is_contiguous() for part in state.values()):  # Native code then reads in order.
            state, gradient = (
                {name: part.view(-1) for name, part in state.items()},
                gradient.flatten(),
            )
        value = state["value"]
        pyros = self._counts[at] is None
        gradient = gradient.clamp(-bound, bound) if pyros else gradient
        gradient = -gradient if group.get("maximize") else gradient
        if self._decays[at]:
            if group.get("decoupled_weight_decay") or type(self._optimisers[at]) is _KINDS[1]:
                value.mul_(shrinking)
            else:
                gradient = gradient + decay * value
        mean = state["exp_avg"].lerp_(gradient, first)
        spread = gradient - mean if group.get("centered_variance") else gradient
        square = state["exp_avg_sq"].lerp_(spread * spread, second)
        if group.get("amsgrad"):
            square = state["max_exp_avg_sq"].clamp_(min=square)
        value.addcdiv_(mean, square.sqrt().add_(pyros_eps if pyros else torchs_eps).div_(rate))


def _first_state(optimiser: Any, leaf: Tensor) -> dict[str, Any]:
    names = ["exp_avg", "exp_avg_sq", *["max_exp_avg_sq"] * optimiser.defaults.get("amsgrad", 0)]
    count = 0 if isinstance(optimiser, ClippedAdam) else torch.zeros((), device="cpu")
    return {"step": count} | {name: torch.zeros_like(leaf) for name in names}


def _clipped(
    gradient: Tensor, clip_norm: float | None = None, clip_value: float | None = None
) -> Tensor:
    if clip_norm is not None:
        gradient = gradient * (clip_norm / (gradient.norm() + 1e-6)).clamp(max=1)
    return gradient if clip_value is None else gradient.clamp(-clip_value, clip_value)
