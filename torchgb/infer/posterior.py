"""The Gibbs posterior as a Pyro model.

Bissiri, Holmes and Walker 2016, "A general framework for updating belief distributions":

posterior(theta) ~ prior(theta) * exp(-eta * sum_i weight_i * loss_i(theta))
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchgb.core import checks
from torchgb.core.columns import check_order
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Fit
from torchgb.core.latents.sites import ModelStructure, trace_structure
from torchgb.core.placement import as_tensor, on_device, placed, placement
from torchgb.core.precision import full_precision
from torchgb.core.runtime.ranks import join
from torchgb.infer import fitting
from torchgb.infer.calibration.design import read_design
from torchgb.infer.factor import check_losses, check_weights, loss_factor
from torchgb.infer.network import NetworkLoss
from torchgb.infer.tracing import shards
from torchgb.infer.tracing.replay import replay

Params = dict[str, Tensor]


class GibbsPosterior:
    """A Pyro model in which a loss takes the place of the likelihood.

    Args:
        loss: `loss(params, *data)` returns one value per observation. `params` is a dict.
        prior: A dict of distributions by parameter name, or a Pyro function without arguments that
            samples the parameters and returns them as a dict. A distribution's support constrains
            its parameter.
        eta: The learning rate. It multiplies the sum of the losses, and never the prior. A name,
            such as "calibrate", leaves it to `fit`.
    """

    def __init__(
        self,
        loss: Callable[..., Tensor],
        prior: Mapping[str, Any] | Callable[[], Params],
        eta: float | str = 1.0,
    ) -> None:
        check_prior(prior)
        self.loss = loss
        self.prior = prior
        self.eta = fitting.check_eta(eta)

    @classmethod
    def from_module(
        cls,
        module: nn.Module,
        loss: Callable[[Tensor, Tensor], Tensor],
        prior: Any,
        *,
        parameters: Sequence[str] | None = None,
        eta: float | str = 1.0,
    ) -> Self:
        """Make a module's weights the parameters. The data are its inputs, and last the target.

        The module runs in eval mode and is not changed. Fits start from its present weights.

        Args:
            module: Any `nn.Module`.
            loss: `loss(module(*inputs), target)` returns one value per observation.
            prior: A distribution for each single weight, or a dict of those by parameter name.
            parameters: Names of parameters or of submodules. The other weights stay fixed. By
                default, the keys of `prior`, or else all that require gradients.
            eta: The learning rate.
        """
        if parameters is None and isinstance(prior, Mapping):
            parameters = list(prior)
        network = NetworkLoss(module, loss, parameters)
        return cls(network, network.priors(prior), eta)

    def __call__(
        self,
        *data: Any,
        weights: Tensor | None = None,
        batch_size: int | None = None,
        total_size: int | None = None,
    ) -> Params:
        """Run the model on `data`.

        Args:
            *data: What the loss takes after the parameters.
            weights: A weight (n,) for each observation.
            batch_size: Use this many random rows, and scale their loss up to all n.
            total_size: The data are a minibatch from this many rows. Scale their loss up to those.
        """
        if isinstance(self.eta, str):
            raise InputError(
                f"eta={self.eta!r} is chosen by fit(). To use this as a Pyro model, give a number, "
                "such as an earlier fit.eta."
            )
        data, weights = tuple(map(as_tensor, data)), as_tensor(weights)
        device, dtype = placement(data)
        with on_device(device), contextlib.ExitStack() as scope:
            params = self._sample(device, dtype)
            if batch_size is not None:
                count, size = _rows(data, weights), checks.whole("batch_size", batch_size)
                rows = scope.enter_context(pyro.plate("loss_rows", count, min(size, count), dim=-1))
                data = tuple(part[rows] if _has_rows(part) else part for part in data)
                weights = None if weights is None else weights[rows]
            losses = self.loss(params, *data)
            check_losses("loss", losses)
            if weights is not None:
                if losses.shape[-1:] != weights.shape:
                    raise InputError(
                        f"The loss has shape {tuple(losses.shape)}, but weights has "
                        f"{tuple(weights.shape)}. Both need one value per observation."
                    )
                losses = losses * placed(weights, losses.device, dtype)
            if total_size is not None:
                seen = count if batch_size is not None else losses.shape[-1]
                share = seen / checks.whole("total_size", total_size, least=seen)
                scope.enter_context(pyro.poutine.scale(scale=1 / share))
            loss_factor("loss", losses, self.eta)
        return params

    @full_precision()
    def fit(
        self,
        *data: Any,
        weights: Any = None,
        batch_size: int | None = None,
        eta: float | str | None = None,
        **options: Any,
    ) -> Fit:
        """Draw from the posterior. The options, such as `clusters`, are `infer.fit`'s.

        Args:
            *data: Tensors, arrays, Series or DataFrames, with observations along the first axis.
                Floats are brought to one dtype.
            weights: A weight (n,) for each observation.
            batch_size: For method="svi": the rows in each step.
            eta: Replaces the learning rate for this fit.
            **options: See `torchgb.infer.fit`.
        """
        ranks = join(options.get("distributed", False), shards=True)
        with ranks.together():
            given = [*as_data(data, weights), as_tensor(weights)]
        (*tensors, weights), options["distributed"] = shards.with_rows(given, ranks)
        device, dtype = placement(tensors)
        if isinstance(self.loss, NetworkLoss):
            device, dtype = placement(self.loss.weights.values())
            options.setdefault("init", self.loss.weights)
        tensors = [
            placed(part, device, dtype) if isinstance(part, Tensor) else part for part in tensors
        ]
        model = GibbsPosterior(self.loss, self.prior)
        with ranks.together():
            kwargs = {} if weights is None else {"weights": check_weights(weights, device, dtype)}
            seen = trace_structure(model, tuple(tensors), kwargs, options.get("init"))
            _check_entries(seen, tensors)
        if kwargs and not any(ranks.gather(bool(kwargs["weights"].any()))):
            raise InputError(
                "weights must be finite and at least 0, but all are zero. Correct them."
            )
        shapes = {name: tuple(value.shape) for name, value in seen.values.items()}
        options.setdefault("names", fitting.default_names(shapes, data))
        if batch_size is not None:
            if options.get("method") != "svi":
                raise InputError("batch_size is for method='svi'. Pass that too, or leave it out.")
            options["minibatch"] = {"batch_size": batch_size}
        clusters, strata, lags = (options.pop(n, None) for n in ("clusters", "strata", "lags"))
        options["clusters"] = design = read_design(clusters, strata, lags, fitting.index_of(data))
        if design and eta is None and self.eta == 1:
            eta = "calibrate"
        return fitting.fit(
            model, *tensors, kwargs=kwargs, eta=self.eta if eta is None else eta, **options
        )

    def _sample(self, device: torch.device | None, dtype: torch.dtype | None) -> Params:
        found = self.prior if isinstance(self.prior, Mapping) else self.prior()
        if not isinstance(found, Mapping):
            raise InputError(
                f"The prior function returned {type(found).__name__}. Return a dict of parameters."
            )
        params = {name: placed(value, device, dtype) for name, value in found.items()}
        return {
            name: pyro.sample(name, _as_event(value)) if isinstance(value, Distribution) else value
            for name, value in params.items()
        }


def check_prior(prior: Any) -> None:
    """Refuse what is neither a dict of distributions nor a function."""
    if isinstance(prior, Mapping):
        if wrong := [name for name, part in prior.items() if not isinstance(part, Distribution)]:
            raise InputError(f"The prior of {listing(wrong)} is not a distribution. Give one.")
    elif isinstance(prior, Distribution) or not callable(prior):
        raise InputError("prior must name its parameters, as in {'beta': dist.Normal(0., 1.)}.")


def _as_event(prior: Any) -> Any:
    """Make all of a prior's axes one event. A distribution of torch's own becomes Pyro's too."""
    if not prior.batch_shape and isinstance(prior, dist.Distribution):
        return prior
    return dist.Independent(prior, len(prior.batch_shape))


def _has_rows(part: Any) -> bool:
    return isinstance(part, Tensor) and part.ndim > 0


def _rows(data: Sequence[Any], weights: Tensor | None) -> int:
    lengths = [len(part) for part in (*data, weights) if part is not None and _has_rows(part)]
    if len(set(lengths)) != 1:
        raise InputError(
            f"batch_size needs tensors with the same number of rows, but they have {lengths}. "
            "Put anything that is not by row inside the loss."
        )
    return lengths[0]


def _check_entries(model: ModelStructure, data: Sequence[Any]) -> None:
    """Refuse a loss that was summed over the rows in place of the columns."""
    count = replay(model, model.values)["loss"]["fn"].batch_shape[-1]
    shapes = [part.shape for part in data if _has_rows(part)]
    rows = max([shape[0] for shape in shapes], default=count)
    if (
        count < rows
        and all(shape[0] != count for shape in shapes)
        and (count == 1 or any(count in shape[1:] for shape in shapes))
    ):
        raise InputError(
            f"Site 'loss' has shape ({count},), but the data have {rows} rows. Return one loss "
            "per row, cluster or pair, and do not sum or average over all rows."
        )


def as_data(data: Sequence[Any], weights: Any = None) -> list[Any]:
    """Turn arrays and tables into tensors, having checked that their rows are in one order."""
    indices = [
        part.index for part in (*data, weights) if isinstance(part, pd.Series | pd.DataFrame)
    ]
    for index in indices[1:]:
        check_order(indices[0], index)
    return [as_tensor(part) for part in data]
