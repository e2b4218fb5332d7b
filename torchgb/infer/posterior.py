"""The Gibbs posterior as a Pyro model.

Bissiri, Holmes and Walker 2016, "A general framework for updating belief distributions":

posterior(theta) ~ prior(theta) * exp(-eta * sum_i weight_i * loss_i(theta))
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Fit
from torchgb.core.placement import Placer, as_tensor, on_device, placed, placement
from torchgb.core.random import resolve_seed, seeded
from torchgb.core.runtime.entry import entry_point
from torchgb.core.runtime.ranks import join
from torchgb.infer import fitting
from torchgb.infer.calibration.choose import LEAST_PER_PARAMETER
from torchgb.infer.calibration.design import chosen_weights, read_design
from torchgb.infer.density import shards
from torchgb.infer.density.minibatches import QuickRows
from torchgb.infer.density.prepared import PreparedModel, prepare_model
from torchgb.infer.density.replay import replay
from torchgb.infer.factor import check_losses, check_weights, loss_factor
from torchgb.infer.laplace import NoMode
from torchgb.infer.networks import fitting as networks
from torchgb.infer.networks.loss import NetworkLoss
from torchgb.infer.networks.predict import followed, predict
from torchgb.infer.networks.variational.baseline import Baseline
from torchgb.infer.plan import check_eta
from torchgb.infer.predicted import fit_powered
from torchgb.infer.tables import as_data, default_names, index_of

Params = dict[str, Tensor]


class _Unset(float):
    """A default that a fit may replace, where it would hold an equal number."""


_ONE = _Unset(1.0)


class GibbsPosterior:
    """A Pyro model in which a loss takes the place of the likelihood.

    Args:
        loss: `loss(params, *data)` returns one value per observation. `params` is a dict.
        prior: A dict of distributions by parameter name, or a Pyro function without arguments that
            samples the parameters and returns them as a dict. A distribution's support constrains
            its parameter.
        eta: The learning rate. It multiplies the sum of the losses, and never the prior. A name,
            such as "calibrate", leaves it to `fit`. Without one, `fit` calibrates it, and Pyro's
            own algorithms take it as 1.
    """

    def __init__(
        self,
        loss: Callable[..., Tensor],
        prior: Mapping[str, Any] | Callable[[], Params],
        eta: float | str = _ONE,
    ) -> None:
        check_prior(prior)
        self.loss = loss
        self.prior = prior
        checked = check_eta(eta)
        self.eta: Any = eta if isinstance(eta, _Unset | Tensor) else checked
        self._placer = Placer()

    @classmethod
    def from_module(
        cls,
        module: nn.Module,
        loss: Callable[[Tensor, Tensor], Tensor],
        prior: Any,
        *,
        parameters: Sequence[str] | None = None,
        eta: float | str = _ONE,
    ) -> Self:
        """Make a module's weights the parameters. The data are its inputs, and last the target.

        The module runs in eval mode and is not changed. Fits start from its present weights.

        Args:
            module: Any `nn.Module`.
            loss: `loss(module(*inputs), target)` returns one value per observation.
            prior: A distribution for each single weight, or a dict of those by parameter name.
            parameters: Names of parameters or of submodules, or "last_layer". The other weights
                stay fixed. By default, the keys of `prior`, or else all that require gradients.
            eta: The learning rate. If none is given, a Laplace fit on a loader chooses it.
        """
        if parameters is None and isinstance(prior, Mapping):
            parameters = list(prior)
        network = NetworkLoss(module, loss, prior, parameters)
        return cls(network, network.priors, eta)

    @property
    def _given_eta(self) -> Any:
        return None if isinstance(self.eta, _Unset) else self.eta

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
                with QuickRows():
                    plate = pyro.plate("loss_rows", count, min(size, count), dim=-1)
                rows = scope.enter_context(plate)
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
            loss_factor("loss", losses, self._given_eta)
        return params

    @entry_point
    def fit(
        self,
        *data: Any,
        weights: Any = None,
        predicted: Any = None,
        batch_size: int | None = None,
        eta: float | str | None = None,
        **options: Any,
    ) -> Fit:
        """Draw from the posterior. The options, such as `clusters`, are `infer.fit`'s.

        A posterior `from_module` takes a DataLoader too, and then these options:

        - `validation`: held-out data, on which eta and the prior's scale are chosen. Without any
          they are chosen by the evidence.
        - `curvature`: "full", "kronecker" or "diagonal", by default chosen by size. "hessian" is
          for tensors, and finds the mode and the exact Hessian as for any other loss.
        - `prior_scale`: holds the multiplier of the prior's sd, in place of choosing it.
        - `target`: the target's key in batches that are dicts.

        Args:
            *data: Tensors, arrays, Series or DataFrames, with observations along the first axis.
                Floats are brought to one dtype.
            weights: A weight (n,) for each observation, as in `infer.fit`.
            predicted: A prediction of the response in every row. The response is then NaN
                except in a random sample of the rows, which corrects the predictions.
            batch_size: For method="svi": the rows in each step.
            eta: Replaces the learning rate for this fit.
            **options: See `torchgb.infer.fit`.
        """
        kinds = {
            name: options.pop(name, None) for name in ("sampling_weights", "frequency_weights")
        }
        kind, weights = chosen_weights(weights=weights, **kinds)
        own = {name: options.pop(name, None) for name in networks.OWN_OPTIONS}
        own = {name: value for name, value in own.items() if value is not None}
        if predicted is not None:
            if batch_size or own or options.get("distributed") == "shards" or is_loader(data):
                raise InputError("predicted needs all rows at once, as tensors. Pass them so.")

            def fit_of(loss: Callable[..., Tensor], rows: Sequence[Any], **how: Any) -> Fit:
                return GibbsPosterior(loss, self.prior, self.eta)._fit(rows, batch_size=None, **how)

            return fit_powered(fit_of, self.loss, data, predicted, (kind, weights), eta, options)
        if not isinstance(self.loss, NetworkLoss):
            if own or is_loader(data):
                raise InputError(
                    f"{listing(own) or 'A DataLoader'} is for a network. Make the posterior with "
                    "GibbsPosterior.from_module, or pass tensors alone."
                )
            return self._fit(data, (kind, weights), batch_size, eta, options)
        join(options.get("distributed", False), shards=True)  # It sets the rank's GPU.
        device = options.pop("device", None)
        loss = self.loss if device is None else self.loss.to(checks.device(device))
        rate = self._given_eta
        given = {"weights": weights, "batch_size": batch_size, "eta": rate if eta is None else eta}
        given = {name: v for name, v in (own | options | given).items() if v is not None}
        if given.pop("differentiable", False):
            if (
                is_loader(data)
                or own.keys() - {"curvature"}
                or own.get("curvature", "hessian") != "hessian"
            ):
                raise InputError(
                    "differentiable=True needs tensors, and none of validation, curvature, "
                    "prior_scale and target. Leave those out."
                )
            loss, given["curvature"] = loss.following(), "hessian"
        if networks.streams(loss, data, given):
            return networks.fit_network(loss, data, given)
        return self._fit_weights(loss, data, (kind, weights), batch_size, eta, options, given)

    @entry_point
    def predict(
        self,
        fit: Fit,
        *inputs: Any,
        draws: int = 400,
        joint: bool | None = None,
        noise: bool = False,
        seed: int | None = None,
    ) -> Any:
        """Return draws (draws, rows, ...) of a module's outputs, linearised for a Laplace fit.

        Args:
            fit: A fit of this module's weights, fresh or loaded.
            *inputs: The module's inputs, a dict of them, or a DataLoader.
            draws: The number of draws.
            joint: Whether all rows share each draw of the weights, as a sum of rows needs. False is
                much quicker for many weights, and as right for each row by itself. By default they
                do, or there is a warning.
            noise: Whether to add the residuals' noise, which gives draws of new targets.
            seed: Fixes the result.
        """
        if not isinstance(self.loss, NetworkLoss):
            raise InputError(
                "Only a posterior from_module has outputs to predict. Apply your function to "
                "fit.get_samples(), or use torchgb.infer.predict on a Pyro model."
            )
        if not isinstance(fit, Fit) or not inputs:
            raise InputError("Call posterior.predict(fit, inputs), with the result of fit().")
        if fit._linked and torch.is_grad_enabled():
            return followed(self.loss, fit, inputs, checks.whole("draws", draws), noise)
        with torch.inference_mode(False):
            batches = self.loss.batches(
                inputs, fit._extras.get("target"), labelled=False, inputs=fit._extras.get("inputs")
            )
            with seeded(resolve_seed(seed), batches.device):
                return predict(self.loss, fit, batches, checks.whole("draws", draws), joint, noise)

    def _fit_weights(
        self,
        loss: NetworkLoss,
        data: Sequence[Any],
        weighting: tuple[str | None, Any],
        batch_size: int | None,
        eta: float | str | None,
        options: dict[str, Any],
        given: dict[str, Any],
    ) -> Fit:
        """Fit a module's weights by the general engines."""
        if loss.by_order:
            loss = loss.on(loss.batches(data).first)
        rows = max(map(_length, data), default=0)
        networks.refuse_sampling(loss, rows, given)
        size = sum(weight.numel() for weight in loss.weights.values())
        if "eta" not in given and rows < LEAST_PER_PARAMETER * size:
            eta = networks.eta_for_few_rows(loss, data, rows, given)
        posterior = GibbsPosterior(
            loss, loss.priors if loss is not self.loss else self.prior, self.eta
        )
        try:
            fit = posterior._fit(data, weighting, batch_size, eta, options)
        except NoMode:
            if "curvature" in given or not networks.could_stream(loss, given):
                raise
            fit = networks.fit_network(loss, data, given)
            fit.notes.append(
                "No mode was found, so the Gaussian is centred at the module's weights."
            )
        if (
            options.get("method") == "svi"
            and weighting[1] is None
            and not options["distributed"].sharded
        ):
            with contextlib.suppress(ValueError, RuntimeError, IndexError):  # The rows may be tied.
                Baseline(loss.network(), loss.batches(data)).judge(fit)
        return fit

    def _fit(
        self,
        data: Sequence[Any],
        weighting: tuple[str | None, Any],
        batch_size: int | None,
        eta: float | str | None,
        options: dict[str, Any],
    ) -> Fit:
        kind, weights = weighting
        ranks = join(options.get("distributed", False), shards=True)
        with ranks.together():
            given = [*as_data(data, weights), as_tensor(weights)]
        (*tensors, weights), options["distributed"] = shards.with_rows(given, ranks)
        device, dtype = placement(tensors)
        device = device if options.get("device") is None else checks.device(options["device"])
        if isinstance(self.loss, NetworkLoss):
            device, dtype = placement(self.loss.weights.values())
            options.setdefault("init", self.loss.weights)
        tensors = [
            placed(part, device, dtype) if isinstance(part, Tensor) else part for part in tensors
        ]
        model = GibbsPosterior(self.loss, self.prior)
        with ranks.together():
            kwargs = {} if weights is None else {"weights": check_weights(weights, device, dtype)}
            shapes = _checked_shapes(model, tensors, kwargs, options.get("init"))
        if kwargs and not any(ranks.gather(bool(kwargs["weights"].any()))):
            raise InputError(
                "weights must be finite and at least 0, but all are zero. Correct them."
            )
        options.setdefault("names", default_names(shapes, data))
        if batch_size is not None:
            if options.get("method") != "svi":
                raise InputError("batch_size is for method='svi'. Pass that too, or leave it out.")
            options["minibatch"] = {"batch_size": batch_size}
        clusters, strata, lags = (options.pop(n, None) for n in ("clusters", "strata", "lags"))
        design = read_design(clusters, strata, lags, index_of(data))
        options["clusters"] = design.weighted(kind, kwargs.get("weights"))
        eta = self._given_eta if eta is None else eta
        fit = fitting.fit(model, *tensors, kwargs=kwargs, eta=eta, **options)
        fit._extras |= {"weighted": True} if kwargs else {}
        return fit

    def _sample(self, device: torch.device | None, dtype: torch.dtype | None) -> Params:
        found = self.prior if isinstance(self.prior, Mapping) else self.prior()
        if not isinstance(found, Mapping):
            raise InputError(
                f"The prior function returned {type(found).__name__}. Return a dict of parameters."
            )
        params = {name: self._placer(name, value, device, dtype) for name, value in found.items()}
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


def is_loader(data: Sequence[Any]) -> bool:
    return any(isinstance(part, torch.utils.data.DataLoader) for part in data)


def _length(part: Any) -> int:
    return len(part) if getattr(part, "ndim", 0) else 0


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


def _checked_shapes(
    model: GibbsPosterior, data: Sequence[Any], kwargs: Any, init: Any
) -> dict[str, tuple]:
    """Return the parameters' shapes. A fit that can be repeated has been through the checks."""
    if isinstance(init, Fit) and init._repeat:
        return {name: tuple(draws.shape[2:]) for name, draws in init.draws.items()}
    seen = prepare_model(model, tuple(data), kwargs, None if isinstance(init, Fit) else init)
    _check_entries(seen, data)
    return {name: tuple(value.shape) for name, value in seen.values.items()}


def _check_entries(model: PreparedModel, data: Sequence[Any]) -> None:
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
