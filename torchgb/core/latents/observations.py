"""A model's observed sites: refuse data that they cannot mean, and handle their gaps."""

import contextlib
import copy
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Independent, constraints

from torchgb.core.errors import InputError, listing
from torchgb.core.latents.supports import bare, bijection
from torchgb.core.latents.wrapper import Wrapper
from torchgb.core.placement import unvalidated

_NEED_FLOATS = (torch.distributions.Bernoulli, torch.distributions.Binomial)
_UNOBSERVED = "_unobserved"  # Pyro's name for the latent half of a site with `obs_mask`.


@contextlib.contextmanager
def unvalidated_by_default() -> Iterator[None]:
    """Turn validation off, with a 0 that can be told from a model's own `validate_args=False`."""
    with pyro.validation_enabled(False):
        Distribution._validate_args = 0  # type: ignore[assignment]
        yield


def check_observed(nodes: Mapping[str, Any], data: Sequence[Any]) -> dict[str, Tensor]:
    """Check a run on the arguments `data` that was `unvalidated_by_default`.

    Return a valid value for each site that has invalid ones, such as NaN, under its mask.
    """
    fillers = {}
    for name, node in nodes.items():
        law, value = node["fn"], node["value"]
        if node["infer"].get("_deterministic") or site_is_subsample(node):
            continue
        if isinstance(law, dist.Unit) and "eta" not in node["infer"]:
            _refuse_square(name, node, data)
        if not isinstance(law, Distribution) or isinstance(law, dist.Unit):
            continue
        if not isinstance(value, Tensor):
            raise InputError(
                f"Site {name!r} cannot take its data, which are a {type(value).__name__}. Pass a "
                "tensor, or make an array an argument of the model."
            )
        _refuse_pairing(name, node)
        core, mask = unwrapped(node)
        valid = _in_support(core, value)
        if (wrong := ~valid & mask).any():
            if not _is_taken(core, value, wrong):
                raise _impossible(name, core, value, wrong)
        elif valid.any() and not valid.all():
            fillers[name] = value.expand(valid.shape + core.event_shape)[valid][0].detach()
    return fillers


def explain_invalid(error: ValueError, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
    """Raise an error that names the cause, if torch has refused a distribution's parameter."""
    found = re.match(r"Expected parameter (\w+) .*? of distribution (\w+)", str(error))
    if not found:
        return
    said = f"The model's first run gave {found[2]} an invalid {found[1]}."
    for name, part in ({f"argument {n}": a for n, a in enumerate(args, 1)} | dict(kwargs)).items():
        if "nan" in str(error) and isinstance(part, Tensor) and part.ndim and part.isnan().any():
            rows = part.isnan().reshape(len(part), -1).any(1).nonzero()[:, 0].tolist()
            said += f" Its {name} has NaN in rows {listing(rows, 3)}."
    if "NaN" in said:
        raise InputError(f"{said} Predictors must be complete: fill or drop those rows.") from error
    raise InputError(
        f"{said} Check the data that it comes from, keep it in range by the priors or a link, or "
        "start elsewhere with init=."
    ) from error


def imputed_sites(nodes: Mapping[str, Any]) -> tuple[str, ...]:
    """Name the latent halves of the sites that have an `obs_mask`."""
    halves = (name for name in nodes if name.endswith(_UNOBSERVED))
    return tuple(name for name in halves if name.removesuffix(_UNOBSERVED) + "_observed" in nodes)


def with_gaps(
    model: Callable[..., Any], nodes: Mapping[str, Any], fillers: dict[str, Tensor]
) -> Callable[..., Any]:
    """Return the model, or if it has gaps one whose density and gradient are sound there."""
    imputed = [
        name
        for name in imputed_sites(nodes)
        if isinstance(nodes[name]["mask"], Tensor)
        and not nodes[name]["fn"].support.is_discrete  # Finitely many values may all be as likely.
    ]
    return _Gaps(model, fillers, imputed) if fillers or imputed else model


def completed(draws: Mapping[str, Tensor], imputed: Sequence[str]) -> dict[str, Tensor]:
    """Return each imputed site with the data in the entries that were observed."""
    whole = {name: draws.get(name.removesuffix(_UNOBSERVED)) for name in imputed if name in draws}
    return {n: v for n, v in whole.items() if v is not None and v.shape == draws[n].shape}


def unwrapped(node: Any) -> tuple[Any, Tensor]:
    """Return a site's distribution without what only reshapes or masks it, and its whole mask."""
    law, masks = node["fn"], [node["mask"]]
    while isinstance(law, Independent | dist.MaskedDistribution | ExpandedDistribution):
        if isinstance(law, dist.MaskedDistribution):
            masks.append(law._mask)
        for _ in range(getattr(law, "reinterpreted_batch_ndims", 0)):
            masks = [own[..., None] if isinstance(own, Tensor) else own for own in masks]
        law = law.base_dist
    whole = torch.ones((), dtype=torch.bool, device=node["value"].device)
    for own in masks:
        whole = whole if own is None else whole & own
    return law, whole


def _in_support(law: Any, value: Tensor) -> Tensor:
    """Say of each event whether it is possible. A bound that parameters set is left to them."""
    finite = value.isfinite()
    for _ in law.event_shape[-value.ndim :] if value.ndim else ():
        finite = finite.all(-1)
    try:
        support = law.support
    except NotImplementedError:
        return finite
    if support is None or constraints.is_dependent(support):
        return finite
    if any(isinstance(bound, Tensor) for bound in vars(support).values()):
        return finite & (value % 1 == 0) if support.is_discrete and not law.event_shape else finite
    return finite & support.check(value)


def _is_taken(law: Any, value: Tensor, doubtful: Tensor) -> bool:
    """Whether the distribution has a use for such values, as one that skips NaN has."""
    law = copy.copy(law)
    law._validate_args = law._validate_args is not False
    try:
        return bool((law.log_prob(value).isfinite() | ~doubtful).all())
    except (ValueError, IndexError, RuntimeError):
        return False


def _impossible(name: str, law: Any, value: Tensor, wrong: Tensor) -> InputError:
    found = value.expand(wrong.shape + law.event_shape)[wrong]
    places = [at[0] if len(at) == 1 else tuple(at) for at in wrong.nonzero()[:1000].tolist()]
    where = (
        f" in {int(wrong.sum())} of {wrong.numel()} rows ({listing(places, 3)})"
        if wrong.ndim
        else ""
    )
    remedy = "Correct or recode them."
    if found.isnan().any():
        remedy = "Leave missing values out with poutine.mask, or impute them with obs_mask."
    example = ", ".join(f"{float(number):g}" for number in found[0].flatten()[:5])
    return InputError(
        f"Site {name!r} cannot take its data{where}: {example} is outside the support of "
        f"{type(law).__name__}. {remedy}"
    )


def _refuse_pairing(name: str, node: Any) -> None:
    """Refuse data that are repeated along an axis as long as one of their own."""
    law, given = node["fn"], node["value"].shape
    wanted = law.batch_shape + law.event_shape
    try:
        whole = torch.broadcast_shapes(wanted, given)
        factors = [own for own in (node["mask"], node["scale"]) if isinstance(own, Tensor)]
        whole = torch.broadcast_shapes(
            whole, *(f.shape + (1,) * len(law.event_shape) for f in factors)
        )
    except RuntimeError as error:
        raise InputError(
            f"Site {name!r} cannot take its data, of shape {tuple(given)}, since its distribution "
            f"has the shape {tuple(wanted)}. Give them, and any mask or scale, the same."
        ) from error
    frames = [frame for frame in node["cond_indep_stack"] if frame.vectorized]
    plates = {frame.dim - len(law.event_shape) for frame in frames}
    own = [axis for axis in range(-len(given), 0) if given[axis] > 1]
    for axis in (axis for axis in range(-len(whole), 0) if axis not in own):
        if any(whole[axis] == given[other] and not {axis, other} <= plates for other in own):
            raise InputError(
                f"Site {name!r} pairs every row with every other: its data {tuple(given)} "
                f"broadcast, with any mask or scale, to {tuple(whole)}. A column (n, 1) has met a "
                "vector (n,). Squeeze it, or declare a plate for each axis."
            )


def _refuse_square(name: str, node: Any, data: Sequence[Any]) -> None:
    """Refuse a factor (n, n) beside a column (n, 1), unless plates say that it is of pairs."""
    shape = node["fn"].batch_shape
    columns = [(len(own),) * 2 for own in data if isinstance(own, Tensor) and own.shape[1:] == (1,)]
    if shape in columns and shape[0] > 1 and len(node["cond_indep_stack"]) < 2:
        raise InputError(
            f"Site {name!r} pairs every row with every other: it has the shape {tuple(shape)}. A "
            "column (n, 1) has met a vector (n,). Squeeze it, or declare a plate for each axis."
        )


def with_floats(model: Callable[..., Any], nodes: Mapping[str, Any]) -> Callable[..., Any]:
    """Return the model, or one that observes floats where torch takes no integers or booleans."""
    names = [
        name
        for name, node in nodes.items()
        if isinstance(node["value"], Tensor)
        and not node["value"].is_floating_point()
        and node["is_observed"]
        and isinstance(bare(node["fn"]), _NEED_FLOATS)
    ]
    return _AsFloats(model, names) if names else model


class _AsFloats(Wrapper):
    def __init__(self, model: Callable[..., Any], names: list[str]) -> None:
        super().__init__(model)
        self._names = names

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self._names:
            msg["value"] = msg["value"].to(bare(msg["fn"])._param.dtype)


class _Gaps(Wrapper):
    def __init__(
        self, model: Callable[..., Any], fillers: dict[str, Tensor], imputed: list[str]
    ) -> None:
        super().__init__(model)
        self._fillers, self._imputed = fillers, imputed

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self._fillers:  # A NaN under a mask would still spoil the gradient.
            filler = self._fillers[msg["name"]]
            mask = unwrapped(msg)[1]
            msg["value"] = msg["value"].where(mask.view(mask.shape + (1,) * filler.ndim), filler)
        elif msg["name"] in self._imputed:
            msg["fn"], msg["mask"] = _Imputed(msg["fn"], msg["mask"]), None


class _Imputed(dist.TorchDistribution):
    """`law` in the gaps. Elsewhere the values are not used, and get a density that is easy."""

    arg_constraints: Any = {}  # noqa: RUF012

    def __init__(self, law: Any, gaps: Tensor) -> None:
        shape = torch.broadcast_shapes(law.batch_shape, gaps.shape)
        self.law, self.gaps = law if shape == law.batch_shape else law.expand(shape), gaps
        super().__init__(shape, law.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.law.support

    def sample(self, sample_shape: Any = ()) -> Tensor:
        drawn, transform = self.law.sample(sample_shape), bijection(self.support)
        idle = transform(drawn.new_empty(transform.inverse_shape(drawn.shape)).normal_())
        return drawn.where(self.gaps.view(self.gaps.shape + (1,) * self.event_dim), idle)

    def log_prob(self, value: Tensor) -> Tensor:
        transform = bijection(self.support)
        free = transform.inv(value)
        squares = free.square().flatten(-self.event_dim).sum(-1) if self.event_dim else free**2
        idle = -squares / 2 - transform.log_abs_det_jacobian(free, value)
        return unvalidated(self.law).log_prob(value).where(self.gaps, idle)
