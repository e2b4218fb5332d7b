"""Each row's log density, at each of a fit's draws."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pyro.distributions import Unit
from torch import Tensor

from torchgb import compiler
from torchgb.core import checks
from torchgb.core.errors import InputError, listing, warn_caller
from torchgb.core.fit import Fit
from torchgb.core.latents.observations import unwrapped
from torchgb.core.latents.sites import Values
from torchgb.core.latents.supports import bare
from torchgb.core.memory import fits_in_memory
from torchgb.core.placement import placement
from torchgb.core.precision import widened
from torchgb.core.random import seeded
from torchgb.core.runtime.entry import entry_point
from torchgb.core.tensors import Tensors
from torchgb.infer import rows
from torchgb.infer.density.evaluation.vectorise import Vectorised
from torchgb.infer.density.float64 import in_float64, traced
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, refuse_subsampling, replay
from torchgb.infer.factor import WEIGHTS, check_weights, weighted, with_eta
from torchgb.infer.posterior import GibbsPosterior
from torchgb.infer.tables import as_data

_MOST_TERMS = 1024  # Joint values of a row's discrete sites.


@entry_point
def log_likelihood(
    model: Callable[..., Any],
    fit: Fit,
    *args: Any,
    kwargs: Mapping[str, Any] | None = None,
    weights: Any = None,
    sites: Sequence[str] | str | None = None,
    **stray: Any,
) -> dict[str, Tensor]:
    """Return each observed site's log density (draws, rows...), with the chains laid end to end.

    For a loss it is minus `fit.eta` times the loss, at the draws from before any adjustment.
    Discrete sites that belong to single rows are summed out.

    Args:
        model: The Pyro model or `GibbsPosterior` that was fitted.
        fit: Its result, fresh or loaded.
        *args: The model's arguments, with the observations. They may be new rows.
        kwargs: Its keyword arguments.
        weights: As in `fit`.
        sites: The sites that hold the observations. By default the observed ones, the losses, and
            the factors that have an entry for each row.
        **stray: Refused. The model's own keyword arguments go in `kwargs`.
    """
    checks.model_keywords(model, args, kwargs or {}, stray, {})
    return Pointwise(model, fit, args, kwargs or {}, weights, sites).log_densities()


class Pointwise:
    """A fit, with its model traced on some data.

    Attributes:
        model: That model.
        observed: Each observed site's values. Losses and factors have none.
        present: For each observed site and loss, whether its rows are unmasked.
        plates: For each of those, the names of its plates.
        weights: Those of the loss's rows, if there are any.
    """

    def __init__(
        self, model: Any, fit: Fit, args: tuple, kwargs: Mapping, weights: Any, sites: Any = None
    ) -> None:
        if not isinstance(fit, Fit):
            raise InputError(f"fit is {type(fit).__name__}. Pass the model, its fit, and the data.")
        data = rows.in_fitted_order(fit, [*args, *kwargs.values()])
        data = list(map(widened, as_data(data, weights)))
        keywords = dict(zip(kwargs, data[len(args) :], strict=True))
        self.weights = None
        if isinstance(model, GibbsPosterior):
            model, self.weights = GibbsPosterior(model.loss, model.prior), keywords.get("weights")
        if weights is not None:
            self.weights = keywords[WEIGHTS] = check_weights(weights, *placement(data))
            model = weighted(model)
        own = traced(model, tuple(data[: len(args)]), keywords)
        refuse_subsampling(own, "Each row's density")
        self._fit, self._summed = fit, _discrete_in_rows(own, fit)
        self._draws = _draws_for(own, fit, self._summed)
        with seeded(0, own.device), torch.no_grad():
            nodes = replay(own, own.values)
        self._names, self._traced = _observed_sites(own, nodes, sites), own
        self.plates = {n: {x.name for x in nodes[n]["cond_indep_stack"]} for n in self._names}
        kept = [name for name in self._names if not isinstance(bare(nodes[name]["fn"]), Unit)]
        self.observed: Values = {name: nodes[name]["value"] for name in kept}
        self.present = {name: _present(nodes[name]) for name in self._names}
        self._dtype = next(iter(self._draws.values()), torch.zeros(())).dtype
        own = in_float64(own)
        self.model = with_eta(own, fit.eta) if len(own.etas) == 1 else own

    def require_fitted_data(self) -> None:
        """Refuse other arguments than those of the fit."""
        extras = self._fit._extras
        if extras.get("weighted") and self.weights is None:
            raise InputError("The fit had weights. Pass the same, as weights=.")
        same = True
        if known := extras.get("checksums"):
            now = rows.checksums(self._traced, self._fit) or known
            same = np.allclose(now, known, rtol=0, atol=1e-5 * known[1])
        elif known := extras.get("norms"):
            now = rows.norms(self._traced.args, self._traced.kwargs)
            same = all(np.isclose(norm, known, 1e-6).any() for norm in now)
        if not same:
            raise InputError(
                "The model has another density than it had in the fit. Pass the model, the data, "
                "the weights and the kwargs that were fitted."
            )

    @property
    def of_single_rows(self) -> list[str]:
        """The latent sites that have an entry for each row."""
        extras, values = self._fit._extras, self.model.values
        count = max(rows.row_counts(self._traced), default=0)
        along = extras.get("local", []) + extras.get("spanning", [])
        return [name for name in along if name not in values or values[name].numel() >= count - 1]

    def log_densities(self) -> Values:
        """Return by site (draws, rows...)."""
        count, size = len(self._states[0]), sum(own.numel() for own in self.present.values())
        fits_in_memory(
            12 * count * size,
            f"The densities of {size:,} rows at {count:,} draws",
            "Fit with fewer draws, or pass a part of the rows at a time.",
        )
        found = self.over_draws(self._at)(slice(None))
        dtype = torch.promote_types(self._dtype, torch.float32)
        for name, own in zip(self._names, found, strict=True):  # A latent site may set a mask.
            if not self.present[name].all():
                self.present[name] = self.present[name] | own.any(0)
        return {name: own.to(dtype) for name, own in zip(self._names, found, strict=True)}

    def unmasked(self, name: str, values: Tensor, drawn: bool = False) -> Tensor:
        """Return a site's values, or if `drawn` a batch of those, without its masked rows."""
        if (present := self.present[name]).all():
            return values
        return values[:, present] if drawn else values[present]

    def by_row(self) -> Callable[[Any], Values]:
        """Return `log_densities` in float64, as a function of the places of some draws."""
        evaluate = self.over_draws(self._at)
        return lambda places: dict(zip(self._names, evaluate(places), strict=True))

    def over_draws(self, function: Callable[[Values], Tensors]) -> Callable[[Any], Tensors]:
        """Turn a function of one draw into one of the places of some, compiled if it can be."""
        model, program = self.model, None

        def run(_: Tensor, *state: Tensor) -> Tensors:
            return function(dict(zip(self._draws, state, strict=True)))

        plain = Vectorised(run, model.size)
        if model.device.type == "cpu":
            examples = ([own[at] for own in self._states] for at in (0, -1))
            with contextlib.suppress(compiler.Unsupported), seeded(0), torch.no_grad():
                options: Any = {"state": 0, "widened": model.widened}
                program = compiler.compile_function(run, *examples, **options).ready()

        def evaluate(places: Any) -> Tensors:
            states = [own[places] for own in self._states]
            if program:
                *found, changed = program.each(*states)
                if not changed.any():
                    return tuple(map(torch.from_numpy, found))
            with seeded(0, model.device), torch.no_grad():
                return plain(*states)

        return evaluate

    @functools.cached_property
    def _states(self) -> list[Tensor]:
        """The sites' draws, after a tensor that counts them even if there is no site."""
        model, count = self.model, math.prod(next(iter(self._fit.draws.values())).shape[:2])
        draws = [x.detach().flatten(0, 1).to(model.values[n]) for n, x in self._draws.items()]
        return [torch.zeros(count, device=model.device), *draws]

    def _at(self, values: Values) -> Tensors:
        model = self.model
        runs, each = [], list[Any](model.sites[name].choices for name in self._summed)
        for choices in itertools.product(*each):
            pairs = zip(self._summed, choices, strict=True)
            nodes = replay(model, values | {n: x.expand_as(model.values[n]) for n, x in pairs})
            for name in self._names:
                nodes[name] = _by_row(nodes[name])
            runs.append(log_factors(nodes))
        if not self._summed:
            return tuple(runs[0][name] for name in self._names)
        return _summed_over(runs, self._names, model.sites[self._summed[0]].batch_shape)


def _summed_over(runs: list[Values], names: list[str], shape: torch.Size) -> Tensors:
    """Return each entry's density given all else in its row, from a run for each discrete value."""

    def in_rows(factor: Tensor) -> bool:
        pairs = zip(shape[::-1], factor.shape[::-1], strict=False)
        return factor.ndim >= len(shape) and all(length in (1, own) for length, own in pairs)

    totals = [sum(x.sum_to_size(shape) for x in run.values() if in_rows(x)) for run in runs]
    found = []
    for name in names:
        if not in_rows(runs[0][name]):
            found.append(runs[0][name])
            continue
        own = torch.stack([run[name].clamp(min=-1e6) for run in runs])
        rest: Any = [
            (total - run[name]).nan_to_num(-math.inf, neginf=-math.inf)
            if shape != run[name].shape
            else sum(x.sum_to_size(shape) for n, x in run.items() if n != name and in_rows(x))
            for total, run in zip(totals, runs, strict=True)
        ]
        found.append((torch.stack(rest).log_softmax(0) + own).logsumexp(0))
    return tuple(found)


def _by_row(node: dict[str, Any]) -> dict[str, Any]:
    """Take apart a site whose rows are all one event."""
    if node["fn"].batch_shape:
        return node
    law, mask = unwrapped(node)
    return node | {"fn": law, "mask": mask}


def _present(node: dict[str, Any]) -> Tensor:
    node = _by_row(node)
    shape, (law, mask) = log_factors({"": node})[""].shape, unwrapped(node)
    for _ in range(len(node["fn"].event_shape) - len(law.event_shape)):
        mask = mask.any(-1) if mask.ndim else mask
    return mask.expand(shape)


def _discrete_in_rows(model: PreparedModel, fit: Fit) -> list[str]:
    """Given these a row is all but certain, and leaving it out would seem to cost nothing."""
    sites: Any = [model.sites[n] for n in model.discrete if n in fit._extras.get("local", [])]
    sites = [site for site in sites if site.choices is not None]
    if (
        len({site.batch_shape for site in sites}) > 1
        or any(site.element_shape != site.batch_shape for site in sites)
        or math.prod(len(site.choices) for site in sites) > _MOST_TERMS
    ):
        return []
    return [site.name for site in sites]


def _draws_for(model: PreparedModel, fit: Fit, summed: list[str]) -> Values:
    draws = fit.draws | fit._group("unadjusted")
    if fit.info.get("adjusted") and not fit._group("unadjusted"):
        raise InputError("This fit has not kept its draws from before the adjustment. Fit again.")
    if "labeled_rows" in fit.info:
        raise InputError("A fit with predicted= has no loss of its own for each row. Fit without.")
    names = [name for name in model.sites if name not in summed]
    if missing := [name for name in names if name not in draws]:
        raise InputError(
            f"The fit has no draws of {listing(missing)}. Pass its observations and its own model."
        )
    wrong = [name for name in names if draws[name].shape[2:] != model.values[name].shape]
    if rows.changed(fit, model.args, model.kwargs):
        wrong += [n for n in names if n in fit._extras["local"] + fit._extras["spanning"]]
    if wrong:
        raise InputError(
            f"The draws of {listing(dict.fromkeys(wrong))} are for other data than these. Pass the "
            "data that were fitted, or for new rows use predict."
        )
    return {name: draws[name] for name in names}


def _observed_sites(model: PreparedModel, nodes: Mapping[str, Any], given: Any) -> list[str]:
    """A `pyro.factor` may as well be a prior. It is taken so if it is shaped like a latent site."""
    names = [name for name in nodes if name not in (*model.sites, *model.deterministic)]
    if given is not None:
        chosen = [given] if isinstance(given, str) else given
        return [checks.one_of("Each of sites", name, names) for name in chosen]
    shapes = {name: nodes[name]["fn"].batch_shape for name in names}
    factors = [n for n in names if isinstance(bare(nodes[n]["fn"]), Unit) and n not in model.etas]
    rowed = [shapes[name] for name in names if name not in factors]
    latent = [own.shape for own in model.values.values() if rowed and own.shape not in rowed]
    priors = [name for name in factors if not shapes[name] or shapes[name] in latent]
    if not (found := [name for name in names if name not in priors]):
        raise InputError(
            "The model has no observed site, loss, or factor with an entry for each row. Pass its "
            "observations, and do not sum a factor over the rows."
        )
    if priors:
        warn_caller(
            f"The factors {listing(priors)} are taken for priors, and left out. If one holds "
            "observations, do not sum it over its rows. To settle it, name those that do in sites=."
        )
    return found
