"""Check a request to fit a network on streamed batches, and run its engine."""

import contextlib
import dataclasses
import inspect
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Independent, Normal
from torch.utils.data import RandomSampler, SequentialSampler

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.random import seeded
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.ranks import Ranks, join
from torchgb.infer.networks.batches import Batches, is_stream
from torchgb.infer.networks.derivatives.outputs import inspect_loss, of_residuals
from torchgb.infer.networks.job import Job
from torchgb.infer.networks.laplace.curvature import MOST_FULL, STRUCTURES, most_work
from torchgb.infer.networks.laplace.fit import fit_laplace
from torchgb.infer.networks.loss import NetworkLoss
from torchgb.infer.networks.result import NetworkFit
from torchgb.infer.networks.variational.baseline import Baseline
from torchgb.infer.networks.variational.svi import fit_svi

OWN_OPTIONS = ("validation", "curvature", "prior_scale", "target")
_MOST_NONLINEAR = 200  # With more weights, the search for a mode is slow and seldom ends.
_LEAPFROG_STEPS = 255  # About what a network's trajectories take.
_REMEDY = (
    "Pass eta=1 if it is minus a log likelihood, or eta=0.5 / sd**2 for a squared error whose "
    "noise has that sd."
)


def streams(loss: NetworkLoss, data: Sequence[Any], options: Mapping[str, Any]) -> bool:
    """Whether this is a fit for `fit_network`, and not for the general engines."""
    if options.get("curvature") == "hessian":
        if is_stream(data) or any(name in options for name in OWN_OPTIONS if name != "curvature"):
            raise InputError(
                "curvature='hessian' finds the mode from tensors, with the prior as it is. Leave "
                "it out to use a loader, validation, prior_scale or target."
            )
        return False
    if is_stream(data) or any(name in options for name in OWN_OPTIONS):
        return True
    if loss.size <= (MOST_FULL if _is_linear(loss) else _MOST_NONLINEAR) or not could_stream(
        loss, options
    ):
        return False
    # The general engines also take untrained weights, kinks, and losses or modules that tie rows.
    suits = _probe(loss, data, curved=options["method"] == "laplace").trained
    return all(join(options.get("distributed", False), shards=True).gather(suits))


def eta_for_few_rows(
    loss: NetworkLoss, data: Sequence[Any], rows: int, options: Mapping[str, Any]
) -> float | str:
    """Choose eta for the general engines, where a network's sandwich has too few rows.

    A loss of residuals has the targets' units, and so no natural scale. Others are likelihoods.
    """
    found, ranks = _probe(loss, data), join(options.get("distributed", False), shards=True)
    known = ranks.gather(found.of_residuals)
    if None in known:
        raise InputError(
            f"{rows} rows are too few to calibrate {loss.size} weights, and it cannot be told "
            f"whether the loss has a scale of its own. {_REMEDY}"
        ) from found.error
    if not any(known):
        return 1.0
    if _is_linear(loss) and sum(ranks.gather(rows) if ranks.sharded else [rows]) >= 2 * loss.size:
        return "calibrate"
    if all(ranks.gather(found.trained)) and "weights" not in options:
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            return fit_network(loss, data, {"seed": 0, "progress": False, "distributed": ranks}).eta
    raise InputError(
        f"{rows} rows are too few to calibrate {loss.size} weights, and a loss of residuals has no "
        f"scale of its own. {_REMEDY} Or train the module first, under a normal prior."
    )


class _Probe(NamedTuple):
    """What the module and its loss showed on the data, before any `error`."""

    of_residuals: bool | None
    trained: bool = False
    error: Exception | None = None


def _probe(loss: NetworkLoss, data: Sequence[Any], curved: bool = False) -> _Probe:
    """Try the loss row by row. If `curved`, it must have curvature too."""
    scaled = None
    try:
        with torch.inference_mode(False), torch.enable_grad():
            batches, network = loss.batches(data), loss.network()
            with seeded(0, network.device):
                network.read(batches.first)
                scaled = of_residuals(network, batches.first)
                if curved:
                    inspect_loss(network, batches.first)
                return _Probe(scaled, Baseline(network, batches).trained)
    except Exception as error:  # The user's code may raise anything.
        return _Probe(scaled, error=error)


def _is_linear(loss: NetworkLoss) -> bool:
    layers = {name.rpartition(".")[0] for name in loss.weights}
    return len(layers) == 1 and isinstance(loss.module.get_submodule(layers.pop()), nn.Linear)


def could_stream(loss: NetworkLoss, options: Mapping[str, Any]) -> bool:
    """Whether `fit_network` takes this prior and these options."""
    return (
        options.get("method") in ("laplace", "svi")
        and not isinstance(options.get("eta"), str)
        and not _unknown(options)
        and all(isinstance(_base(prior), Normal) for prior in loss.priors.values())
    )


def refuse_sampling(loss: NetworkLoss, rows: int, options: Mapping[str, Any]) -> None:
    """Refuse a sampler that would run for hours, or for days if it was asked for by name."""
    method = options.get("method")
    if method in ("laplace", "svi") or loss.size <= MOST_FULL:
        return
    draws = options.get("chains", 8) * (options.get("draws", 500) + options.get("warmup", 200))
    work = 6 * rows * loss.size * draws * (loss.size if method == "gibbs" else _LEAPFROG_STEPS)
    device = next(iter(loss.weights.values())).device
    if work > most_work(device) * (10 if method else 1):
        raise InputError(
            f"Sampling {loss.size:,} weights on {rows:,} rows would take {work:.0e} operations, "
            "which is hours or days. Pass method='laplace', or parameters='last_layer' to "
            "from_module."
        )


def fit_network(loss: NetworkLoss, data: Sequence[Any], options: Mapping[str, Any]) -> NetworkFit:
    """Fit by the Laplace approximation or by SVI. `GibbsPosterior.fit` describes the options."""
    if unknown := _unknown(options):
        raise InputError(
            f"{listing(unknown)} cannot be used with a loader, validation, curvature or "
            "prior_scale. Leave one or the other out."
        )
    with torch.inference_mode(False), torch.enable_grad():
        return _fit(loss, data, **options)


def _fit(
    loss: NetworkLoss,
    data: Sequence[Any],
    *,
    method: str = "laplace",
    eta: float | str | None = None,
    validation: Any = None,
    curvature: str | None = None,
    prior_scale: float | None = None,
    target: str | None = None,
    batch_size: int | None = None,
    steps: int = 20_000,
    chains: int = 8,
    draws: int = 500,
    seed: int | None = None,
    distributed: bool | str = False,
    log_dir: str | os.PathLike[str] | None = None,
    writer: Any = None,
    progress: bool | None = None,
) -> NetworkFit:
    checks.one_of("For a loader or with validation, method", method, ("laplace", "svi"))
    if curvature is not None:
        checks.one_of("curvature", curvature, STRUCTURES if method == "laplace" else ["diagonal"])
    if isinstance(eta, str) and (eta != "calibrate" or validation is None or method == "svi"):
        raise InputError(
            f"eta={eta!r} is for the intervals of a few weights. To calibrate a network's "
            "predictions, pass method='laplace' and validation=."
        )
    rate = None if eta is None or isinstance(eta, str) else checks.positive("eta", eta)
    scale = None if prior_scale is None else checks.positive("prior_scale", prior_scale)
    size = None if batch_size is None else checks.whole("batch_size", batch_size)
    shape = checks.whole("chains", chains), checks.whole("draws", draws)

    ranks = join(distributed, shards=True)
    train, held = loss.batches(data, target, size, shuffled=method == "svi"), None
    if validation is not None:
        parts = (
            validation if isinstance(validation, tuple) or _is_pair(validation) else [validation]
        )
        if _rows_of(parts[0]) is _rows_of(data[0]):
            raise InputError(
                "validation is the training data. Hold other rows out, or leave it out."
            )
        held = loss.batches(parts, target, size).kept()
    if any(ranks.gather(train.sharded)):
        ranks = dataclasses.replace(ranks, sharded=ranks.size > 1)
    monitor = Monitor("fit", log_dir, writer, progress, ranks=ranks)
    facts = {"method": method, "eta": rate, "curvature": curvature, "prior_scale": scale}
    seed = monitor.begin(seed, train.device, lambda: facts | {"weights": loss.weights})
    with monitor, seeded(seed, train.device):
        with ranks.together():
            network, means, sds = _prepared(loss.on(train.first), train)
        if not ranks.sharded:
            _check_copies(train, ranks)
        job = Job(network, means, sds, train, held, rate, scale, shape, seed, monitor)
        fit = (
            fit_svi(job, checks.whole("steps", steps))
            if method == "svi"
            else fit_laplace(job, curvature)
        )
    fit._extras |= {"target": target, "inputs": len(train.first.args) or 1}
    if train.ignored:
        fit.notes.append(f"The module does not take the batches' {listing(train.ignored)}.")
    if train.sharded and ranks.size == 1:
        fit._warn(
            "The loader has a DistributedSampler, so only this rank's rows were used. Call fit on "
            "every rank with distributed='shards'."
        )
    return fit


def _prepared(
    loss: NetworkLoss, train: Batches
) -> tuple[Any, dict[str, Tensor], dict[str, Tensor]]:
    """Return the network, and its prior's means and sds."""
    network = loss.network()
    network.read(train.first)
    priors = {loss.inner(name): _base(prior) for name, prior in loss.priors.items()}
    if wrong := [name for name, prior in priors.items() if not isinstance(prior, Normal)]:
        raise InputError(
            f"The prior of {listing(wrong)} is not normal. Give dist.Normal, or fit a few weights "
            "from tensors."
        )

    def moved(value: Tensor) -> Tensor:  # One number that stands for many stays one number.
        compact = value[tuple(slice(None if stride else 1) for stride in value.stride())]
        return compact.to(network.device, network.dtype).expand(value.shape)

    means = {name: moved(prior.loc) for name, prior in priors.items()}
    return network, means, {name: moved(prior.scale) for name, prior in priors.items()}


def _check_copies(train: Batches, ranks: Ranks) -> None:
    if ranks.size > 1 and len(set(ranks.gather(train.first.digest))) > 1:
        raise InputError(
            "The ranks' first batches differ. If each has rows of its own, pass "
            "distributed='shards'. If not, give all their loaders one seed."
        )


def _rows_of(source: Any) -> Any:
    """Return the data set of a loader that reads all of it, and anything else as it is."""
    whole = isinstance(getattr(source, "sampler", None), RandomSampler | SequentialSampler)
    return source.dataset if whole and source.batch_size else source


def _is_pair(validation: Any) -> bool:
    return isinstance(validation, list) and not is_stream([validation])


def _base(prior: Any) -> Any:
    return _base(prior.base_dist) if isinstance(prior, Independent) else prior


def _unknown(options: Mapping[str, Any]) -> list[str]:
    return [name for name in options if name not in inspect.signature(_fit).parameters]
