"""Replay a model at given values, and read its log density site by site from the trace."""

import contextlib
import math
import re
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchgb.core.errors import InputError, listing
from torchgb.core.latents.sites import Site, Values
from torchgb.core.latents.supports import inside
from torchgb.core.placement import converted, on_device, unvalidated
from torchgb.core.random import seeded
from torchgb.infer.density.evaluation.vectorise import Vectorised
from torchgb.infer.density.lookups import Lookups, has_lookups, looked_up
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.tails import Tails, has_tails, unclamp

# The elementwise operations whose derivative can be NaN or infinite.
_GUARDED = {"mul", "div", "true_divide", "__rdiv__", "__rtruediv__", "pow", "__pow__", "__rpow__"}
_GUARDED |= {"sqrt", "rsqrt", "square", "reciprocal", "log", "log1p", "log2", "log10", "logit"}
_GUARDED |= {"exp", "expm1", "acos", "asin", "acosh", "atanh", "lgamma", "sigmoid", "tanh"}


def replay(
    model: PreparedModel, values: Mapping[str, Tensor], handler: Any = None
) -> dict[str, Any]:
    """Return the sample sites of a run in which the latent sites take `values`."""
    given = {**model.summed.defaults, **values} if model.summed else dict(values)
    run = poutine.condition(handler(model.run) if handler else model.run, given)
    guards = _Guards() if model.guarded else contextlib.nullcontext()
    tails = Tails() if has_tails(model) else contextlib.nullcontext()
    lookups = Lookups() if has_lookups(model) else contextlib.nullcontext()
    with (
        poutine.block(),
        pyro.validation_enabled(False),
        on_device(model.device),
        guards,
        tails,
        lookups,
    ):
        trace = poutine.trace(run).get_trace()
    nodes: dict[str, Any] = {
        name: node for name, node in trace.nodes.items() if node["type"] == "sample"
    }
    nodes = {name: node for name, node in nodes.items() if not site_is_subsample(node)}
    changed = [name for name, node in nodes.items() if not node["is_observed"]]
    changed += [name for name in values if name not in nodes]
    if changed:
        raise InputError(
            f"The sites {listing(changed)} are in some runs of the model and not in others. "
            "Sample them always, and switch their effect off with poutine.mask."
        )
    gates = bool(model.summed or model.discrete)
    for node in nodes.values():
        node["gates"] = gates
    for node in nodes.values() if model.guarded else ():
        node["fn"] = converted(
            node["fn"], lambda t: _Guard.apply(t.view_as(t)) if t.is_floating_point() else t
        )
    return nodes


class _Guards(TorchFunctionMode):
    """Keeps the NaN of an entry that `torch.where` discards out of the other entries' gradient."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _GUARDED:
            shape = torch.broadcast_shapes(*(t.shape for t in args if isinstance(t, Tensor)))
            args = [
                _Guard.apply(t.expand(shape))
                if isinstance(t, Tensor) and t.is_floating_point()
                else t
                for t in args
            ]
        return func(*args, **(kwargs or {}))


class _Guard(torch.autograd.Function):
    """The identity, which passes back 0 for a gradient that is not finite."""

    generate_vmap_rule = True

    @staticmethod
    def forward(value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient.nan_to_num(0, 0, 0)


def log_factors(nodes: Mapping[str, Any]) -> Values:
    """Return each site's log density, scaled and masked, in the shape of its batch."""
    factors = {}
    for name, node in nodes.items():
        if not node["infer"].get("_deterministic"):
            distribution: Any = unvalidated(node["fn"])
            value = node["value"]
            law, places = looked_up(distribution, value)
            unclamp(law, node.get("gates", True))
            with on_device(value.device):
                if places is None:
                    log_prob = law.log_prob(value)
                else:
                    shape = torch.broadcast_shapes(value.shape, distribution.batch_shape)
                    log_prob = law.logits[places].expand(shape)
                if (possible := inside(distribution, value)) is not None:
                    log_prob = torch.where(possible, log_prob, -math.inf)
            factors[name] = scale_and_mask(log_prob, node["scale"], node["mask"])
    return factors


def log_probabilities(distribution: Any, site: Site) -> Tensor:
    """Return the log probability (elements, K) of each value of each element."""
    assert site.choices is not None
    distribution = unvalidated(distribution)
    while hasattr(distribution, "base_dist"):
        distribution = distribution.base_dist
    each = [distribution.log_prob(choice.expand_as(site.value)) for choice in site.choices]
    return torch.stack(each, -1).flatten(0, -2) if site.element_shape else torch.stack(each)[None]


def total(factors: Mapping[str, Tensor]) -> Tensor:
    """Sum log densities in float64. In float32 a large sum's rounding would swamp its changes."""
    first, *others = (factor.sum(dtype=torch.float64) for factor in factors.values())
    return sum(others, first)


def no_start(model: PreparedModel, values: Mapping[str, Tensor]) -> InputError:
    """Explain why the model has no finite density at `values`."""
    for name, factor in log_factors(replay(model, values)).items():
        bad = (~factor.isfinite()).flatten().nonzero()[:, 0].tolist()
        if bad:
            kind = "NaN" if factor.isnan().any() else "infinite"
            return InputError(
                f"Site {name!r} is {kind} at the starting points, in {len(bad)} of its "
                f"{factor.numel()} entries ({listing(bad, 5)}). Check the data there for missing "
                "or impossible values, constrain the parameters by their prior, or pass init=."
            )
    return InputError(
        f"The gradient in {listing(values)} is not finite at the starting points. Look for a NaN "
        "under a mask, or a square root or power of zero; or use method='gibbs'."
    )


@contextlib.contextmanager
def naming_indices() -> Iterator[None]:
    """Explain an index that leaves its table in a later run of a model, though not in its first."""
    try:
        yield
    except (IndexError, RuntimeError) as error:
        said = str(error)
        frames = traceback.extract_tb(error.__traceback__)
        if all(frame.name != "replay" for frame in frames) or not re.search(
            "out of (bounds|range)", said
        ):
            raise
        raise InputError(
            f"An index that depends on latent sites leaves its table ({said.splitlines()[0]}). "
            "Clamp the index, or bound those sites by their priors."
        ) from error


def refuse_subsampling(model: PreparedModel, purpose: str) -> None:
    """Refuse a model that sees part of its data in each run."""
    if model.subsampled:
        raise InputError(
            f"{purpose} needs all the data in each run, but the plates "
            f"{listing(model.subsampled)} are subsampled. Turn that off, or use method='svi' with "
            "a number for eta."
        )


def deterministic(model: PreparedModel, values: Values) -> Values:
    """Replay the model at each draw for its `pyro.deterministic` sites, if it can be replayed."""
    if not model.deterministic or values.keys() != model.sites.keys():
        return {}
    names = _the_same_in_all_batches(model) if model.subsampled else model.deterministic
    if not names or any(values[n].shape[2:] != x.shape for n, x in model.values.items()):
        return {}
    if model.subsampled:
        with poutine.block(), seeded(0, model.device):
            nodes: Any = poutine.trace(model.run).get_trace().nodes
        rows = {name: nodes[name]["value"] for name in model.subsampled}
        model = replace(model, function=poutine.condition(model.function, rows))
    found = read_at(model, values, lambda nodes: tuple(nodes[name]["value"] for name in names))
    return dict(zip(names, found, strict=True))


def _the_same_in_all_batches(model: PreparedModel) -> list[str]:
    with seeded(0, model.device), torch.no_grad():
        values = {
            n: x + 0.01 * x.abs() + 0.01 * (x == 0) if x.is_floating_point() else x
            for n, x in model.values.items()
        }
        first, *others = (replay(model, values) for _ in range(4))
    return [
        name
        for name in model.deterministic
        if not any(plate.name in model.subsampled for plate in first[name]["cond_indep_stack"])
        and all(first[name]["value"].equal(other[name]["value"]) for other in others)
    ]


def read_at(
    model: PreparedModel,
    draws: Mapping[str, Tensor],
    read: Callable[[Mapping[str, Any]], tuple[Tensor, ...]],
) -> list[Tensor]:
    """Replay the model at each draw (chains, draws, ...), and read tensors off its sites."""

    def run(*state: Tensor) -> tuple[Tensor, ...]:
        return read(replay(model, dict(zip(model.sites, state, strict=True))))

    shape = draws[next(iter(model.sites))].shape[:2]
    found = Vectorised(run, model.size)(*(draws[name].flatten(0, 1) for name in model.sites))
    return [part.unflatten(0, shape) for part in found]
