"""Variational training at about the cost of Adam.

Shen et al. 2024, "Variational Learning is Effective for Large Deep Networks". The weights are the
mean m of a Gaussian with precision `eta * rows * h`. With g the gradient of the mean loss at a draw
m + sd * z, and d the prior's precision over `eta * rows`:

    u = (1 - beta2) * (g * z / sd + d - h) / h
    h <- h * (1 + u + u^2 / 2)
    m <- m - lr * clamp((average(g) + d * m) / h, -clip, clip)
"""

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.infer.networks.forward import unwrapped
from torchgb.infer.networks.gaussian import Gaussian
from torchgb.infer.networks.result import NetworkFit
from torchgb.infer.networks.variational.trainers import join_lightning, listen_for_clipping
from torchgb.kernels import ivon as ivon_steps

# Normal draws cost more than the rest of a step. So each step takes another window of one long
# vector of them, which is drawn anew after so many steps.
_REUSED, _SLACK = 64, 2**16
_FORGOTTEN = 0.1  # The share of the first precision that may be left in a converged fit.


class IVON(torch.optim.Optimizer):
    """Train a network and a Gaussian over its weights at once.

    Take the gradient of the batch's mean loss inside `with optimiser.sample():`, and then step as
    usual. Outside that block the parameters hold the Gaussian's mean. Lightning's trainer and
    Hugging Face's need no such block. It takes the gradients as they were before any of torch's
    clipping, which would shrink the curvature, and limits its steps by `clip`.

    Args:
        params: Parameters, or groups of them with options of their own.
        lr: The share of Newton's step that is taken.
        rows: The number of training rows, over all ranks.
        prior_sd: The sd of each weight's normal prior, whose mean is 0.
        eta: The multiplier of the summed loss. A larger one gives a narrower Gaussian.
        hess_init: The first guess at the mean loss's second derivative in each weight.
        clip: The longest Newton step of a weight. `lr * clip` is like Adam's step size.
        betas: The decay rates of the gradient's average and of the second derivative's.
        seed: Fixes the noise. All ranks must have the same.
    """

    def __init__(
        self,
        params: Any,
        lr: float = 0.1,
        *,
        rows: int,
        prior_sd: float = 1.0,
        eta: float = 1.0,
        hess_init: float = 0.3,
        clip: float = 0.02,
        betas: tuple[float, float] = (0.9, 0.999),
        seed: int = 0,
    ) -> None:
        settings = {
            "lr": lr,
            "prior_sd": prior_sd,
            "eta": eta,
            "hess_init": hess_init,
            "clip": clip,
        }
        defaults: dict[str, Any] = {n: checks.positive(n, value) for n, value in settings.items()}
        defaults["betas"] = tuple(checks.fraction("Each of betas", beta) for beta in betas)
        defaults |= {
            "rows": checks.whole("rows", rows),
            "seed": checks.whole("seed", seed, least=0),
        }
        super().__init__(params, defaults | {"steps": 0, "reach": 0.0})  # That sums the rates.
        self._begin()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in self.param_groups:  # A state of an earlier release has not summed its rates.
            group.setdefault("reach", math.inf)
        self._begin()

    def _begin(self) -> None:
        """Set up what is not saved."""
        if getattr(self, "_inside", False):
            self._restore()
        self._work: dict[int, _Work] = {}
        self._inside = self._sampled = self._in_block = False
        self._hooked: set[Tensor] = getattr(self, "_hooked", set())
        # By parameter: a gradient that was taken at the mean; and one as it was before clipping.
        self._at_mean: dict[Tensor, weakref.ref] = {}
        self._unclipped: dict[Tensor, tuple[weakref.ref, int, Tensor]] = {}
        self._hook()
        listen_for_clipping(self)

    def train(self) -> None:
        """Put this step's draw in the parameters, until `eval` or `step`."""
        if not self._inside:
            with torch.no_grad():
                for work in self._prepared():
                    work.perturb()
                for weight in self._unclipped:  # More is about to be added to its gradient.
                    if weight.grad is not None:
                        weight.grad.copy_(self._gradient(weight))
                self._unclipped = {}
            self._inside = self._sampled = True
            torch.clear_autocast_cache()  # It would keep half-precision copies of the mean.

    def eval(self) -> None:
        """Put the mean back."""
        self._restore()

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        self._at_mean, self._unclipped = {}, {}

    def before_clipping(self, gradients: Sequence[Tensor], writes: int) -> None:
        """Keep a copy of those that are of its parameters. Clipping makes so many writes."""
        given = set(map(id, gradients))
        for weight in (weight for work in self._work.values() for weight in work.weights):
            if (gradient := weight.grad) is not None and id(gradient) in given:
                kept = self._gradient(weight)
                kept = kept.clone() if kept is gradient else kept
                self._unclipped[weight] = weakref.ref(gradient), gradient._version + writes, kept

    @contextlib.contextmanager
    def sample(self) -> Iterator[None]:
        """Put a draw of the weights in the parameters, inside the block.

        The draw is the same until the next step, so gradients may be accumulated over blocks.
        """
        if self._in_block:
            raise InputError("sample() was entered twice. Leave one block before the next.")
        self.train()
        self._in_block = True
        try:
            yield
        finally:
            self._in_block = False
            self._restore()

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the mean and the precision. A `closure` is run inside `sample()`."""
        loss = None
        if closure is not None:
            with self.sample(), torch.enable_grad():
                loss = closure()
        self._restore()
        mixed = any(p.grad is not None and p.grad is own() for p, own in self._at_mean.items())
        if self._sampled and not mixed:
            for at, group in enumerate(self.param_groups):
                if at in self._work:
                    self._work[at].update(group, self.state, self._gradient)
                group["steps"] += 1
                group["reach"] = group["reach"] + float(group["lr"])
        elif not join_lightning(self):  # If it does, only this step is lost.
            raise InputError(
                "The gradient was not taken at a draw of the weights, or not all of it. Put every "
                "forward and backward pass inside `with optimiser.sample():`."
            )
        self._sampled = False
        self._at_mean, self._unclipped = {}, {}
        return loss

    @torch.no_grad()
    def posterior(self, module: nn.Module) -> NetworkFit:
        """Return the Gaussian as it stands, over those parameters of `module` that it trains."""
        module, sds, left, short = unwrapped(module)[0], {}, 0.0, []
        names = {parameter: name for name, parameter in module.named_parameters()}
        if self._in_block:
            raise InputError("The parameters hold a draw. Call posterior() outside sample().")
        self._restore()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter in names and self.state.get(parameter, {}).get("step"):
                    state = self.state[parameter]
                    sds[names[parameter]] = (state["hessian"] * _size(group)).rsqrt_()
                    left = max(left, group["betas"][1] ** state["step"])
                    short += [names[parameter]] * _fell_short(parameter, state, group)
        if not sds:
            raise InputError("No parameter of this module has taken a step here. Train it first.")
        first, mean = self.param_groups[0], {name: module.get_parameter(name) for name in sds}
        info = {"method": "ivon", "curvature": "diagonal", "calibrated": False}
        info |= {name: first[name] for name in ("seed", "rows", "steps")}
        fit = NetworkFit.of(module, mean, Gaussian.independent(sds), first["eta"], info, (8, 500))
        if lost := [name for name in sds if not (mean[name].sum() + sds[name].sum()).isfinite()]:
            message = f"Training has diverged in {listing(lost)}. Lower lr, or raise hess_init."
            fit._warn(message, unconverged=True)
        elif short and left <= _FORGOTTEN:
            fit._warn(
                f"The steps were too short or too few for {listing(short)} to reach the optimum. "
                "lr is a share of Newton's step, and not Adam's: raise it, or train longer.",
                unconverged=True,
            )
        elif left > _FORGOTTEN:
            fit._warn(
                f"After {first['steps']} steps the precision is still {left:.0%} hess_init, so the "
                f"sds are partly a guess. Train longer, or set the second of betas to at most "
                f"{math.floor(1e5 * _FORGOTTEN ** (1 / first['steps'])) / 1e5}.",
                unconverged=True,
            )
        return fit

    def _gradient(self, weight: Any) -> Tensor:
        """Return the gradient from before it was clipped, unless it has changed again since."""
        clipped, version, kept = self._unclipped.get(weight, (lambda: None, 0, weight.grad))
        now: Any = weight.grad
        same = now is not None and clipped() is now
        return kept if same and now._version <= version else now

    def _hook(self) -> None:
        owner = weakref.ref(self)

        def note(weight: Tensor) -> None:
            if (optimiser := owner()) is not None:
                optimiser._unclipped.pop(weight, None)
                if not optimiser._inside and weight.grad is not None:
                    optimiser._at_mean[weight] = weakref.ref(weight.grad)

        for weight in (weight for group in self.param_groups for weight in group["params"]):
            if weight.requires_grad and weight not in self._hooked:
                self._hooked.add(weight)
                weight.register_post_accumulate_grad_hook(note)

    def _prepared(self) -> Iterator["_Work"]:
        for at, group in enumerate(self.param_groups):
            trained = [parameter for parameter in group["params"] if parameter.requires_grad]
            work = self._work.get(at)
            if not trained:
                self._work.pop(at, None)
                continue
            if work is None or list(map(id, work.weights)) != list(map(id, trained)):
                work = self._work[at] = _Work(trained, at)
                self._hook()
            for parameter in trained:
                if "hessian" not in self.state[parameter]:
                    first = torch.full_like(parameter, group["hess_init"] + _decay(group))
                    self.state[parameter] = {"step": 0, "hessian": first, "average": first * 0}
                    self.state[parameter]["start"] = _some(parameter).clone()
            work.prepare(group, [self.state[parameter]["hessian"] for parameter in trained])
            yield work

    @torch.no_grad()
    def _restore(self) -> None:
        if self._inside:
            for work in self._work.values():
                torch._foreach_copy_(work.weights, work.means)
            self._inside = False
            torch.clear_autocast_cache()


def _some(weight: Tensor) -> Tensor:
    return weight.detach().flatten()[:256]


def _fell_short(weight: Tensor, state: dict[str, Any], group: dict[str, Any]) -> bool:
    """Whether the rates sum to few Newton steps, or a weight has gone at full speed throughout."""
    reach = group["reach"]
    moved = (_some(weight) - state.get("start", _some(weight))).abs().max()
    return bool(reach < -math.log(_FORGOTTEN) or moved > 0.8 * reach * group["clip"])


def _size(group: dict[str, Any]) -> float:
    return group["eta"] * group["rows"]


def _decay(group: dict[str, Any]) -> float:
    return 1 / (_size(group) * group["prior_sd"] ** 2)


class _Work:
    """One group's noise, and its means while the parameters hold a draw. It is not saved."""

    def __init__(self, weights: list[Tensor], index: int) -> None:
        if any(weight.dtype not in (torch.float32, torch.float64) for weight in weights):
            raise InputError(
                "IVON's noise is finer than half precision resolves. Keep the weights in float32, "
                "and use autocast."
            )
        if len({(weight.device, weight.dtype) for weight in weights}) > 1:
            raise InputError(
                "A group's parameters differ in device or dtype. Give each kind a group."
            )
        self.weights, self._index = weights, index
        self.means = [torch.empty_like(weight) for weight in weights]
        self._pool = weights[0].new_empty(sum(weight.numel() for weight in weights) + _SLACK)
        self._drawn: Any = None

    def prepare(self, group: dict[str, Any], hessians: list[Tensor]) -> None:
        """Choose this step's window of the noise."""
        era, turn = divmod(group["steps"], _REUSED)
        if self._drawn != (group["seed"], era):
            self._drawn, device = (group["seed"], era), self._pool.device
            seed = hash((group["seed"], era, self._index)) % 2**63
            self._pool.normal_(generator=torch.Generator(device).manual_seed(seed))
            order = torch.Generator().manual_seed(seed)
            self._starts = torch.randint(_SLACK, (_REUSED,), generator=order, device="cpu").tolist()
        sizes, start = [weight.numel() for weight in self.weights], self._starts[turn]
        parts = zip(self._pool[start : start + sum(sizes)].split(sizes), self.weights, strict=True)
        self._noise = [part.view_as(weight) for part, weight in parts]
        self._hessians, self._scale = hessians, _size(group) ** -0.5

    def perturb(self) -> None:
        for tensors in zip(self.weights, self.means, self._hessians, self._noise, strict=True):
            ivon_steps.perturb(*tensors, self._scale)

    def update(
        self, group: dict[str, Any], states: Any, gradient_of: Callable[[Tensor], Tensor]
    ) -> None:
        for weight, noise in zip(self.weights, self._noise, strict=True):
            if weight.grad is not None:
                state, (beta1, beta2) = states[weight], group["betas"]
                state["step"] += 1
                gradient = gradient_of(weight).to_dense()
                unbiased, lr = 1 - beta1 ** state["step"], float(group["lr"])
                rates = ivon_steps.Rates(
                    beta1, beta2, unbiased, self._scale, _decay(group), lr, group["clip"]
                )
                ivon_steps.update(
                    weight, state["hessian"], state["average"], gradient, noise, rates
                )
