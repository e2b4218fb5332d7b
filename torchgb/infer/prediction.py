"""Run a Pyro model on new data, once for each of a fit's draws."""

import contextlib
import copy
import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions import ImproperUniform, Unit
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchgb import compiler
from torchgb.core import checks
from torchgb.core.errors import InputError, listing, warn_caller
from torchgb.core.fit import Fit
from torchgb.core.latents.sites import Values
from torchgb.core.latents.supports import bare
from torchgb.core.placement import CPU, as_tensor, on_device, placement
from torchgb.core.random import resolve_seed, seeded
from torchgb.core.runtime.entry import entry_point
from torchgb.infer import rows
from torchgb.infer.density.float64 import Float64
from torchgb.kernels.paths import transformed

_AT_ONCE, _PRIOR_DRAWS, _WORTH_COMPILING = 256, 1000, 100  # Draws.
_INTERVENTIONS = (DoMessenger, ConditionMessenger)


@entry_point
def predict(
    model: Callable[..., Any],
    fit: Fit | None = None,
    *args: Any,
    kwargs: Mapping[str, Any] | None = None,
    redraw: Sequence[str] | None = None,
    draws: int | None = None,
    seed: int | None = None,
    **stray: Any,
) -> dict[str, Tensor]:
    """Return the model's observed, deterministic and redrawn sites (draws, ...) on these arguments.

    Leave the observations out of the arguments, or they come back as they are. `poutine.do` and
    `poutine.condition` act on it, whether they wrap the model or this call. The draws of a
    differentiable fit pass their gradients on.

    Args:
        model: The Pyro model that was fitted, or one with the same latent sites.
        fit: Its result, fresh or loaded. With None, all sites are drawn from the prior.
        *args: The model's arguments. Arrays, Series and DataFrames become tensors.
        kwargs: Its keyword arguments.
        redraw: Latent sites to draw anew from their priors, given the others. By default those that
            belong to single rows, if the rows are new.
        draws: How many of the fit's draws to use, evenly spaced. By default all, or 1,000 from the
            prior.
        seed: Fixes the result.
        **stray: Refused. The model's own keyword arguments go in `kwargs`.
    """
    checks.model_keywords(model, args, kwargs or {}, stray, {})
    if not isinstance(fit, Fit | None):
        raise InputError(
            f"fit is {type(fit).__name__}. Call predict(model, fit, *args), or for the prior "
            "predict(model, None, *args)."
        )
    data = [*map(as_tensor, rows.in_fitted_order(fit, [*args, *(kwargs or {}).values()]))]
    args, kwargs = tuple(data[: len(args)]), dict(zip(kwargs or {}, data[len(args) :], strict=True))
    samples = fit.get_samples() if fit else {}
    device, dtype = placement(samples.values())
    home, given = placement([*args, *kwargs.values()])
    device = device or home or CPU
    count = checks.whole("draws", _PRIOR_DRAWS if draws is None else draws)
    total = len(next(iter(samples.values()))) if samples else count
    count = min(count, total) if draws else total
    chosen = torch.arange(count, device=device) * total // count

    for handler in reversed(_PYRO_STACK):  # All others are kept out, since the model runs often.
        model = copy.copy(handler)(model) if isinstance(handler, _INTERVENTIONS) else model

    def call(handler: Any) -> Any:
        # Either of the draws and the data may be in float64 while the other is not.
        wide = Float64() if torch.float64 in (dtype, given) else contextlib.nullcontext()
        with poutine.block(), handler, wide:
            model(*args, **kwargs)
        return handler

    def run(_: Tensor, *state: Tensor) -> Values:
        handler = call(_Given(dict(zip(samples, state, strict=True))))
        if not handler.met and samples:
            raise InputError(f"The model has none of the fit's sites {listing(samples)}. Check it.")
        return handler.found

    tracked = bool(fit and fit._linked) and torch.is_grad_enabled()
    with seeded(resolve_seed(seed), device), on_device(device), torch.set_grad_enabled(tracked):
        chose = redraw is not None
        if not chose and fit and "local" in fit._extras:
            with seeded(0, device), pyro.validation_enabled(False):
                shapes = call(rows.Shapes({n: value[0] for n, value in samples.items()})).shapes
            redraw = rows.to_redraw(fit, shapes, args, kwargs)
        for name in [redraw] if isinstance(redraw, str) else redraw or []:
            samples.pop(
                checks.one_of("Each of redraw", name, list(fit.draws)) if fit else name, None
            )
        first = {name: value[0] for name, value in samples.items()}
        run(chosen[0], *first.values())  # The data are checked once.
        with seeded(0, device), pyro.validation_enabled(False):
            acted = call(_Given(first))
            _check_interventions(acted, lambda: call(_Given(first)), settled=chose)
            _check_sites(acted, first)
        with pyro.validation_enabled(False):
            batch = [chosen, *(own[chosen] for own in samples.values())]
            parts = _vectorised(run, batch) or _compiled(run, batch) or _looped(run, batch)
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def _check_interventions(acted: "_Given", run: Callable[[], "_Given"], settled: bool) -> None:
    """Refuse an intervention that would stop at a site that keeps its draws."""
    if not (data := [handler.data for handler in acted.interventions]):
        return
    named = {name for own in data if isinstance(own, Mapping) for name in own}
    if unknown := named - acted.names:
        warn_caller(f"The model has no sites {listing(sorted(unknown))} to intervene on.")
    if settled:
        return
    try:
        for handler in acted.interventions:
            handler.data = {}
        plain = run()
    finally:
        for handler, own in zip(acted.interventions, data, strict=True):
            handler.data = own
    kept = [name for name in acted.used.keys() & plain.used.keys() if name not in named]
    if below := [name for name in kept if not acted.used[name]().equal(plain.used[name]())]:
        raise InputError(
            f"The intervention changes the priors of {listing(sorted(below))}, which would keep "
            "their fitted draws. To let it act through them, name them in redraw. To hold them "
            "fixed, pass redraw=[]."
        )


def _check_sites(run: "_Given", fitted: Values) -> None:
    """Numbered sites may be missing, since their series may be shorter."""
    unused = sorted(name for name in fitted.keys() - run.names if not re.search(r"\d", name))
    if run.found and not (run.drawn or run.interventions):
        warn_caller("Every site was given its values, which come back as they are. Leave them out.")
    elif unused and run.drawn and not run.interventions:
        warn_caller(
            f"The model has none of the fit's sites {listing(unused)}. If they were renamed, they "
            "are drawn from their priors."
        )


def _vectorised(run: Callable[..., Values], batch: list[Tensor]) -> list[Values]:
    with contextlib.suppress(Exception):  # vmap follows neither every model nor every sampler.
        mapped = torch.vmap(run, randomness="different")
        return [mapped(*part) for part in zip(*(x.split(_AT_ONCE) for x in batch), strict=True)]
    return []


def _compiled(run: Callable[..., Values], batch: list[Tensor]) -> list[Values]:
    if not batch[0].is_cpu or len(batch[0]) < _WORTH_COMPILING or torch.is_grad_enabled():
        return []
    first, last = ([own[at] for own in batch] for at in (0, -1))
    like, seeds = run(*first), torch.randint(2**53, batch[0].shape).double().numpy()
    with contextlib.suppress(compiler.Unsupported):
        function = compiler.compile_function(lambda *x: [*run(*x).values()], first, last, state=0)
        *found, changed = function.each(*batch, seeds=seeds)
        if not changed.any():
            pairs = zip(like.items(), found, strict=True)
            return [{name: torch.from_numpy(own).to(x.dtype) for (name, x), own in pairs}]
    return []


def _looped(run: Callable[..., Values], batch: list[Tensor]) -> list[Values]:
    runs = [run(*state) for state in zip(*batch, strict=True)]
    return [{name: torch.stack([found[name] for found in runs]) for name in runs[0]}]


class _NewNoise(TorchFunctionMode):
    """Torch's distributions fill an empty tensor with noise, which vmap cannot give each draw."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in ("normal_", "uniform_", "exponential_", "cauchy_"):
            args = torch.rand(args[0].shape, device=args[0].device).to(args[0].dtype), *args[1:]
        return func(*args, **(kwargs or {}))


class _Given(Messenger):
    """Sets the latent sites, and keeps all others that have values."""

    def __init__(self, values: Values) -> None:
        super().__init__()
        self._values, self.found, self.met = values, Values(), False
        #: By site that was set: a function that gives its log density.
        self.used: dict[str, Callable[[], Tensor]] = {}
        self.drawn = set[str]()  # With the deterministic ones.
        self.names, self.interventions = set[str](), list[Any]()

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        if (
            site_is_subsample(msg)
            and msg["value"] is None
            and (msg["fn"].subsample_size or math.inf) < msg["fn"].size
        ):
            raise InputError(
                f"The plate {name!r} is subsampled, so each draw would be for other rows. Turn "
                "that off to predict."
            )
        self.met |= name in self._values
        self.names.add(name)
        inside = _PYRO_STACK[_PYRO_STACK.index(self) :]
        known = self.interventions
        known += [own for own in inside if isinstance(own, _INTERVENTIONS) and own not in known]
        if name in self._values and not msg["is_observed"]:
            if (shape := msg["fn"].shape()) != self._values[name].shape:
                raise InputError(
                    f"Site {name!r} was fitted with shape {tuple(self._values[name].shape)}, and "
                    f"now has {tuple(shape)}. To draw it from its prior, name it in redraw."
                )
            msg["value"] = self._values[name]
            self.used[name] = functools.partial(msg["fn"].log_prob, msg["value"])
        elif msg["value"] is None and not site_is_subsample(msg):
            self.drawn.add(name)
            if isinstance(bare(msg["fn"]), ImproperUniform):
                raise InputError(
                    f"Site {name!r} has a flat prior, so it cannot be drawn. Give it one."
                )
            if torch.is_grad_enabled() and transformed():
                with _NewNoise():
                    msg["value"] = msg["fn"]()
        elif msg["infer"].get("_deterministic"):
            self.drawn.add(name)

    def _pyro_post_sample(self, msg: Any) -> None:
        if msg["name"] not in self.used and not (
            site_is_subsample(msg) or isinstance(msg["fn"], Unit)
        ):
            self.found[msg["name"]] = torch.as_tensor(msg["value"])
