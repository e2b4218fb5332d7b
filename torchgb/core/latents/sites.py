"""A Pyro model's structure: its latent sites, their supports and plates, and a place to start."""

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints
from torch.overrides import TorchFunctionMode

from torchgb.core.errors import InputError, listing
from torchgb.core.latents.observations import (
    check_observed,
    explain_invalid,
    imputed_sites,
    unvalidated_by_default,
    with_floats,
    with_gaps,
)
from torchgb.core.latents.sphere import Stereographic, directions
from torchgb.core.latents.supports import bijection, elementwise, tensor_bounds
from torchgb.core.placement import converted, on_device, placement, unvalidated
from torchgb.core.random import seeded

Values = dict[str, Tensor]

_VAGUE = 20.0  # A prior this wide, in unconstrained coordinates, says nothing about where to start.


@dataclass
class Site:
    """A latent site. Its shapes are one run's, so a subsampled plate has its batch's size."""

    name: str
    value: Tensor  # A plausible one.
    event_dim: int
    plates: tuple[CondIndepStackFrame, ...]  # The vectorised ones.
    # Continuous sites: the map from unconstrained coordinates, and the prior's spread in them.
    transform: Transform | None = None
    spread: Tensor | None = None
    # Discrete sites: every value (K,) that an element can take, or (K, K) if one-hot.
    choices: Tensor | None = None
    enumerated: bool = False  # Whether the model marks it for Pyro to sum out.
    given: bool = False  # Whether its value is one that the user wants to start at.

    def converted(self, convert: Callable[[Tensor], Tensor]) -> "Site":
        """Return a copy with `convert` applied to every tensor, as a module's `to` does."""
        return Site(**{name: converted(value, convert) for name, value in vars(self).items()})

    @property
    def batch_shape(self) -> torch.Size:
        return self.value.shape[: self.value.ndim - self.event_dim]

    @property
    def element_shape(self) -> torch.Size:
        """The shape of a discrete site's variables, without a one-hot axis."""
        assert self.choices is not None
        return self.value.shape[: self.value.ndim + 1 - self.choices.ndim]

    def index(self, value: Tensor) -> Tensor:
        """Map a discrete site's values to their places among `choices`."""
        assert self.choices is not None
        return value.argmax(-1) if self.choices.ndim > 1 else (value - self.choices[0]).long()


@dataclass(frozen=True)
class ModelStructure:
    """What one run of a model shows."""

    function: Callable[..., Any]
    args: tuple
    kwargs: Mapping[str, Any]
    sites: dict[str, Site]
    etas: dict[str, float]  # By loss site.
    deterministic: list[str]
    subsampled: dict[str, bool]  # By plate: whether the model is handed its indices.
    parameters: Values  # The unconstrained tensors behind its `pyro.param` sites.
    inherited: list[str]  # Those whose values are not the ones that the model starts them at.
    size: int  # The entries of all tensors that a run makes, as a measure of its memory.
    device: torch.device
    open_etas: tuple[str, ...] = ()  # The loss sites that were given no eta.
    beside_loss: tuple[str, ...] = ()  # The observed sites in a plate of a loss.
    imputed: tuple[str, ...] = ()  # The latent halves of sites with `obs_mask`.
    moving: tuple[str, ...] = ()  # The sites whose bounds depend on others.
    laws: Mapping[str, Any] = field(default_factory=dict)  # Each sample site's, in the traced run.
    calls: frozenset[str] = frozenset()  # The torch functions that its own code calls.

    def run(self) -> Any:
        return self.function(*self.args, **self.kwargs)

    @property
    def values(self) -> Values:
        return {name: site.value for name, site in self.sites.items()}

    @property
    def discrete(self) -> list[str]:
        return [name for name, site in self.sites.items() if site.transform is None]


def trace_structure(
    model: Callable[..., Any],
    args: tuple = (),
    kwargs: Mapping[str, Any] | None = None,
    init: Mapping[str, Any] | None = None,
) -> ModelStructure:
    """Run the model, unseen by other handlers and random streams. `init` gives starting values."""
    kwargs = kwargs or {}
    run = functools.partial(model, *args, **kwargs)
    held = [*model.parameters(), *model.buffers()] if isinstance(model, torch.nn.Module) else []
    device, dtype = placement([*args, *kwargs.values(), *held])
    start = Start(init or {}, dtype)
    with poutine.block(), seeded(0, device), on_device(device), torch.no_grad():
        trace = _first_run(start(run), args, kwargs)
        model = with_floats(model, {n: v for n, v in trace.nodes.items() if v["type"] == "sample"})
        run = functools.partial(model, *args, **kwargs)
        moving = _moving_supports(run, trace, dtype)
        size, calls, nodes, fillers = _measure(
            run, {name: site.value for name, site in start.sites.items()}
        )
        function = with_gaps(model, nodes, fillers)
        if imputed := imputed_sites(nodes):  # Their unused entries have a density of ours.
            with pyro.validation_enabled(False):
                poutine.trace(start(function)).get_trace(*args, **kwargs)
    _settle_sites(start.sites, init or {}, moving)

    samples = {name: node for name, node in trace.nodes.items() if node["type"] == "sample"}
    return ModelStructure(
        function,
        args,
        kwargs,
        start.sites,
        {name: node["infer"]["eta"] for name, node in samples.items() if "eta" in node["infer"]},
        [name for name, node in samples.items() if node["infer"].get("_deterministic")],
        {
            name: name in start.handed
            for name, node in samples.items()
            if site_is_subsample(node) and len(node["value"]) != node["fn"].size
        },
        {name: leaf_of(trace.nodes[name]["value"]) for name in trace.param_nodes},
        [name for name in trace.param_nodes if _is_inherited(trace.nodes[name])],
        size,
        next(iter(start.sites.values())).value.device,
        open_etas=tuple(
            n for n, node in samples.items() if node["infer"].get("eta_given") is False
        ),
        beside_loss=_beside_loss({n: node for n, node in samples.items() if node["is_observed"]}),
        imputed=imputed,
        moving=tuple(name for name in start.sites if name in moving),
        calls=calls,
        laws={name: node["fn"] for name, node in nodes.items()},
    )


def _first_run(run: Callable[[], Any], args: tuple, kwargs: Mapping[str, Any]) -> Any:
    """Return the trace, or say what is wrong with the model's arguments."""
    given = (*enumerate(args, 1), *kwargs.items())
    data = [(key, own) for key, own in given if isinstance(own, Tensor)]
    versions = [(key, own, own._version) for key, own in data if not own.is_inference()]
    try:
        trace = poutine.trace(run).get_trace()
    except ValueError as error:
        if "log_factor" not in str(error):
            explain_invalid(error, args, kwargs)
            raise
        with pyro.validation_enabled(False):  # A NaN factor is judged later, with its name.
            trace = poutine.trace(run).get_trace()
    _refuse_changes(versions)
    return trace


def _settle_sites(sites: dict[str, Site], init: Mapping[str, Any], moving: Iterable[str]) -> None:
    if not sites:
        raise InputError("The model has no latent site. Give it a prior, with pyro.sample.")
    if unknown := [name for name in init if name not in sites]:
        raise InputError(
            f"init names {listing(unknown)}, but the latent sites are {listing(sites)}."
        )
    for site in (sites[name] for name in moving):
        # No fixed map or list fits these. `log_factors` makes the outside impossible instead.
        site.transform, site.choices = site.transform and biject_to(constraints.real), None


def _refuse_changes(versions: list[tuple[Any, Tensor, int]]) -> None:
    if changed := [key for key, value, version in versions if value._version != version]:
        raise InputError(
            f"The model has changed its argument {listing(changed)} in place, so its next run "
            "would be on other data. Have it write to a clone."
        )


def _beside_loss(observed: Mapping[str, Any]) -> tuple[str, ...]:
    plates = {
        name: {frame.name for frame in node["cond_indep_stack"]}
        for name, node in observed.items()
        if not node["infer"].get("_deterministic")
    }
    losses = [name for name in plates if "eta" in observed[name]["infer"]]
    rows = {plate for name in losses for plate in plates[name]}
    return tuple(name for name in plates if name not in losses and plates[name] & rows)


def leaf_of(value: Any) -> Tensor:
    """Return the unconstrained tensor behind the value of a `pyro.param` site."""
    subsampled = getattr(value, "_pyro_unconstrained_param", None)
    return value.unconstrained() if subsampled is None else subsampled


def _is_inherited(node: Any) -> bool:
    start, value = (*node["args"], None)[1], node["value"]
    if not isinstance(start, Tensor) or start.shape != value.shape:
        return False
    return not torch.allclose(start.to(value), value, rtol=1e-4, atol=1e-6)


class _Counter(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.entries, self.calls = 0, set[str]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.calls.add(getattr(func, "__name__", ""))
        if isinstance(result, Tensor) and result._base is None:
            self.entries += result.numel()
        return result


def _measure(
    run: functools.partial, values: Values
) -> tuple[int, frozenset[str], dict[str, Any], Values]:
    """Return a run's entries and calls, its sample sites, and `check_observed` of those."""
    with _Counter() as counter, unvalidated_by_default():
        trace: Any = poutine.trace(poutine.condition(run, values)).get_trace()
    nodes = {name: node for name, node in trace.nodes.items() if node["type"] == "sample"}
    calls = frozenset(counter.calls)
    with unvalidated_by_default():
        fillers = check_observed(
            {n: node for n, node in nodes.items() if n not in values},
            [*run.args, *run.keywords.values()],
        )
        with counter:
            for name, node in nodes.items():
                try:
                    unvalidated(node["fn"]).log_prob(node["value"])
                except (ValueError, IndexError, RuntimeError) as error:
                    if name not in fillers:
                        raise InputError(
                            f"Site {name!r} cannot take its data. Correct them. {error}"
                        ) from error
    return counter.entries, calls, nodes, fillers


def _moving_supports(run: Callable[[], Any], trace: Any, dtype: torch.dtype | None) -> set[str]:
    """Name the sites whose bounds depend on other sites."""
    latent = [name for name, node in trace.iter_stochastic_nodes() if not site_is_subsample(node)]
    bounded = {name: tensor_bounds(trace.nodes[name]["fn"]) for name in latent}
    moving: set[str] = set()
    for _ in range(8 if any(bounded.values()) else 0):
        with pyro.validation_enabled(False):
            other = poutine.trace(Start({}, dtype, jitter=True)(run)).get_trace()
        for name in bounded.keys() & other.nodes.keys():
            if not all(map(torch.equal, bounded[name], tensor_bounds(other.nodes[name]["fn"]))):
                moving.add(name)
    return moving


class Start(Messenger):
    """Give each continuous site a central value, where a draw from a vague prior would overflow."""

    def __init__(
        self, init: Mapping[str, Any], dtype: torch.dtype | None = None, jitter: bool = False
    ) -> None:
        super().__init__()
        self.init, self.jitter = init, jitter
        self.dtype = dtype  # For improper priors, which have none of their own.
        self.sites: dict[str, Site] = {}
        self.handed: set[str] = set()

    def _pyro_sample(self, msg: Any) -> None:
        name, prior = msg["name"], msg["fn"]
        if site_is_subsample(msg) and msg["value"] is not None:
            self.handed.add(name)
        if site_is_subsample(msg) or msg["is_observed"]:
            return
        plates = tuple(frame for frame in msg["cond_indep_stack"] if frame.vectorized)
        if elementwise(prior.support).is_discrete:
            value = prior.sample()
            site = Site(name, value, prior.event_dim, plates, choices=_choices(prior, value))
            site.enumerated = msg["infer"].get("enumerate") == "parallel"
        elif elementwise(prior.support) is pyro.distributions.constraints.sphere:
            value = directions(prior, (), self.dtype)
            if name in self.init:
                value = _given(name, self.init[name], value, prior.support)
            spread = torch.full_like(value[..., 1:], 0.5)
            site = Site(name, value, prior.event_dim, plates, Stereographic(value), spread)
        else:
            transform = _transform(name, prior)
            centre, spread = centre_and_spread(prior, transform, self.dtype)
            centre = centre + self.jitter * spread.clamp(max=1) * torch.randn_like(centre)
            site = Site(name, transform(centre), prior.event_dim, plates, transform, spread)
        if name in self.init:
            site.value, site.given = _given(name, self.init[name], site.value, prior.support), True
        self.sites[name], msg["value"] = site, site.value


def _transform(name: str, prior: Any) -> Transform:
    try:
        return bijection(support := prior.support)
    except NotImplementedError as error:
        raise InputError(
            f"Site {name!r} has the support {support}, which no unconstrained coordinates map to. "
            "Sample a real vector and transform it yourself."
        ) from error


def centre_and_spread(
    prior: Any, transform: Transform, dtype: torch.dtype | None
) -> tuple[Tensor, Tensor]:
    """Return zero where the prior finds it plausible, or else the median; and a robust sd."""
    count = max(11, min(101, 2**22 // max(1, prior.shape().numel())))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Singular sample")  # Torch says so of sound ones.
            drawn = prior.sample((count,))
        draws = transform.inv(drawn).nan_to_num(0, 1e3, -1e3).sort(0).values
    except NotImplementedError:  # An improper prior.
        centre = torch.zeros(transform.inverse_shape(prior.shape()), dtype=dtype)
        return centre, torch.ones_like(centre)
    low, median, high = draws[count // 10], draws[count // 2], draws[-1 - count // 10]
    spread = (high - low) / 2.56
    vague = (spread > _VAGUE) & (median.abs() < 3 * spread)
    return median.masked_fill(((low < 0) & (high > 0)) | vague, 0), spread.masked_fill(
        spread == 0, 1
    )


def _choices(prior: Any, value: Tensor) -> Tensor | None:
    support = elementwise(prior.support)
    if isinstance(support, type(constraints.one_hot)):
        return torch.eye(value.shape[-1]).to(value)
    if isinstance(support, type(constraints.boolean)):
        return torch.arange(2).to(value)
    if isinstance(support, constraints.integer_interval):
        low, high = torch.as_tensor(support.lower_bound), torch.as_tensor(support.upper_bound)
        return torch.arange(int(low.min()), int(high.max()) + 1).to(value)
    return None


def _given(name: str, given: Any, like: Tensor, support: Any) -> Tensor:
    value = torch.as_tensor(given, dtype=like.dtype, device=like.device).detach()
    if value.shape not in ((), like.shape):
        raise InputError(
            f"init[{name!r}] must have shape {tuple(like.shape)}, but has {tuple(value.shape)}. "
            "Change it, or leave it out."
        )
    if not support.check(value.expand_as(like)).all():
        raise InputError(
            f"init[{name!r}] must lie in {support}. Change it, or if other sites set those bounds, "
            "give their values too."
        )
    return value.expand_as(like).clone()
