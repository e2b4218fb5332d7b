"""Draws of a module's outputs, from any fit of its weights."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchgb.core.errors import InputError, listing, warn_caller
from torchgb.core.fit import Fit
from torchgb.core.memory import fits_in_memory
from torchgb.core.placement import as_tensor
from torchgb.infer.networks import linearised
from torchgb.infer.networks.batches import Batch, Batches
from torchgb.infer.networks.derivatives.jacobians import Jacobians
from torchgb.infer.networks.forward import Network
from torchgb.infer.networks.gaussian import Gaussian
from torchgb.infer.networks.linearised import Spread
from torchgb.infer.networks.loss import NetworkLoss
from torchgb.infer.networks.result import NetworkFit, checksums
from torchgb.infer.networks.variances import Variances, corrected


def predict(
    loss: NetworkLoss, fit: Fit, batches: Batches, count: int, joint: bool | None, noise: bool
) -> Any:
    """Return `count` draws of the outputs."""
    if isinstance(fit, NetworkFit):
        network = loss.network(fit.mean)
    else:
        network = loss.network({name: v.mean(0) for name, v in fit.get_samples().items()})
    network.link = fit._extras.get("link", "identity")
    if noise and "noise_sd" not in fit._tensors and "variances" not in fit._extras:
        raise InputError(
            "noise=True needs a Laplace fit, on a loader or with validation=, of a loss of target "
            "minus output or a Gaussian's. Otherwise draw the targets from these outputs yourself."
        )
    if noise and "validation" not in fit.info and "noise" not in fit.info:
        warn_caller(
            "The noise comes from the training residuals, which a network makes too small, so "
            "these intervals may be far too narrow. Fit with validation=."
        )
    if isinstance(fit, NetworkFit):
        _check_others(network, fit)
    with torch.no_grad():
        size = network.outputs(batches.first.take(slice(0, 1)))[0].shape[1]
    fits_in_memory(
        3 * network.zeros().element_size() * count * size * (batches.about or 1),
        f"{count} draws of {size:,} outputs for {batches.about or 1:,} rows",
        "Ask for fewer draws, or predict a batch at a time.",
        network.device,
    )
    linear = fit.info.get("method") == "laplace"
    # A linear map of a Gaussian is symmetric, so each draw gives a second one for nothing.
    own = -(-count // 2) if linear and isinstance(fit, NetworkFit) else count
    passes = [
        [spread._replace(batch=batches.first) for spread in spreads]  # The inputs are let go.
        for spreads in _passes(network, fit, batches, own, joint, size)
    ]
    first = passes[0]
    if all(spread.form.shapes == first[0].form.shapes for spread in first):
        return _finished(passes, count, fit, network.link, noise)
    parts = [[[spread] for spread in own] for own in zip(*passes, strict=True)]
    return tree_map(_padded, *(_finished(own, count, fit, network.link, noise) for own in parts))


def followed(loss: NetworkLoss, fit: Fit, inputs: tuple, count: int, noise: bool) -> Any:
    """Return the module's own outputs at a differentiable fit's draws, with their gradients."""
    inputs = tuple(map(as_tensor, inputs))
    if noise or not all(isinstance(part, Tensor) for part in inputs):
        raise InputError(
            "With gradients, predict takes tensors and adds no noise. Call it so, or under "
            "torch.no_grad()."
        )
    draws, live = fit.get_samples(), loss.following()
    total = len(next(iter(draws.values())))
    chosen = torch.arange(count, device=inputs[0].device) * total // count
    return torch.vmap(lambda own: live.output(own, *inputs))(
        {n: x[chosen] for n, x in draws.items()}
    )


def _finished(passes: list[list[Spread]], count: int, fit: Fit, link: str, noise: bool) -> Any:
    """Return draws for rows of one form, in that form."""
    drawn, form = _gathered(passes, count), passes[0][0].form
    if "logit_offsets" in fit._tensors:
        drawn = form.shifted(drawn, fit._tensors["logit_offsets"])
    if (temperature := fit.info.get("temperature", 1)) != 1:
        drawn /= temperature
    if "variances" in fit._extras:
        found = Variances(*fit._extras["variances"])
        outputs, (means, scales) = torch.cat([own.outputs for own in passes[0]]), found.split(drawn)
        variances = corrected(found.at(outputs, drawn - outputs), fit._tensors["variance_terms"])
        if noise:
            targets = means + variances.sqrt() * _evenly(torch.rand_like(means))
            return targets.unflatten(2, found.sides) if found.sides else targets[..., 0]
        scales.copy_(found.outputs_for(variances))
    elif noise:
        drawn = _with_noise(drawn, torch.cat([spread.outputs for spread in passes[0]]), fit)
    flat = form.restore(drawn.flatten(0, 1), link)
    return tree_map(lambda leaf: leaf.unflatten(0, drawn.shape[:2]), flat)


def _padded(*parts: Tensor) -> Tensor:
    """Join batches' draws (draws, rows, ...), with NaN beyond the end of the shorter ones."""
    sides = [max(own) for own in zip(*(part.shape[2:] for part in parts), strict=True)]
    lengths = [part.shape[1] for part in parts]
    joined = parts[0].new_full((len(parts[0]), sum(lengths), *sides), math.nan)
    for place, part in zip(joined.split(lengths, 1), parts, strict=True):
        place[tuple(map(slice, part.shape))] = part
    return joined


def _passes(
    network: Network, fit: Fit, batches: Batches, count: int, joint: bool | None, size: int
) -> Iterator[Iterable[Spread]]:
    """Yield a pass over the rows for each group of draws that fits in memory."""
    linear = fit.info.get("method") == "laplace"
    push = linearised.along if linear else through
    if not isinstance(fit, NetworkFit):
        yield push(network, batches, shifts_from(fit, network, count))
        return
    gaussian = _gaussian(fit, network)
    at_once, few = max(1, linearised.HELD // gaussian.size), linear and size <= linearised.FEW
    if few:
        jacobians = Jacobians(network, gaussian.parts, fit._extras["sizes"], size)
        if joint is None and at_once < count:
            warn_caller(
                f"With {gaussian.size:,} weights, each row is drawn by itself: right for its own "
                "interval, and not for a sum or difference of rows. Pass joint=False to say that "
                "this is wanted, or joint=True for the slower joint draws."
            )
        if joint is False or (joint is None and at_once < count):
            spreads = linearised.by_row(jacobians, gaussian, batches, count, [gaussian.precision])
            yield (spread._replace(deviations=spread.deviations[0]) for spread in spreads)
            return
    rows: Any = batches if at_once >= count else list(batches)  # A loader may shuffle.
    for start in range(0, count, at_once):
        some = min(at_once, count - start)
        if few:
            yield linearised.jointly(jacobians, gaussian, rows, some)
        else:
            yield push(network, rows, shifts_from(fit, network, some))


def shifts_from(fit: Fit, network: Network, count: int) -> dict[str, Tensor]:
    """Return draws of the weights (count, ...), less the network's."""
    if isinstance(fit, NetworkFit):
        gaussian = _gaussian(fit, network)
        shifts = gaussian.named(gaussian.shifts(gaussian.noise(count)))
        return {n: shifts[n].add_(fit.mean[n].to(v) - v) for n, v in network.weights.items()}
    samples = [value.flatten(0, 1) for value in fit.get_samples(group_by_chain=True).values()]
    chosen = torch.arange(count, device="cpu") * len(samples[0]) // count
    pairs = zip(network.weights.items(), samples, strict=True)
    return {name: drawn[chosen].to(value) - value for (name, value), drawn in pairs}


def _gaussian(fit: NetworkFit, network: Network) -> Gaussian:
    factors = {name: value for name, value in fit._tensors.items() if name.startswith("block/")}
    moved = {name: value.to(network.device, network.dtype) for name, value in factors.items()}
    return Gaussian.restore(moved, fit._extras)


@torch.no_grad()
def through(
    network: Network, batches: Iterable[Batch], shifts: Mapping[str, Tensor]
) -> Iterator[Spread]:
    """Run the network itself at each draw of the weights."""
    weights = {name: (value + shifts[name]).to(value) for name, value in network.weights.items()}
    for batch in batches:
        draws = (
            dict(zip(weights, own, strict=True)) for own in zip(*weights.values(), strict=True)
        )
        outputs, form = network.outputs(batch)
        drawn = torch.stack([network.outputs(batch, draw)[0] for draw in draws])
        yield Spread(outputs, form, drawn.sub_(outputs), batch)


def _gathered(passes: list[list[Spread]], count: int) -> Tensor:
    """Add the deviations to the outputs, and subtract them for the draws that are left."""
    first = passes[0]
    lengths = [len(spread.outputs) for spread in first]
    drawn, done = first[0].outputs.new_empty(count, sum(lengths), first[0].outputs.shape[1]), 0
    for sign, spreads in itertools.product((1, -1), passes):
        part = drawn[done : done + len(spreads[0].deviations)]
        for place, spread in zip(part.split(lengths, 1), spreads, strict=True):
            torch.add(spread.outputs, spread.deviations[: len(part)], alpha=sign, out=place)
        done += len(part)
    return drawn


def _with_noise(drawn: Tensor, outputs: Tensor, fit: Fit) -> Tensor:
    """Add Gaussian noise, and then give each sum the shape of the held-out residuals."""
    sd = fit._tensors["noise_sd"].to(drawn)
    deviations = (drawn - outputs).view(len(drawn), -1, len(sd))
    order = torch.rand_like(deviations)
    if "noise_factor" in fit._tensors:  # The outputs' noises are correlated.
        order = (torch.randn_like(order) @ fit._tensors["noise_factor"].to(order).T).argsort(0)
    sums = deviations + sd * _evenly(order)
    if "residuals" in fit._tensors:
        ordered = fit._tensors["residuals"].to(drawn).sort(0).values
        total = (deviations.square().mean(0) + sd**2).sqrt()
        places = (torch.special.ndtr(sums / total) * len(ordered)).long().clamp(0, len(ordered) - 1)
        sums = ordered.gather(0, places.flatten(0, 1)).view_as(sums) * total
    return outputs + sums.view_as(drawn).to(drawn.dtype)


def _evenly(order: Tensor) -> Tensor:
    """Return noise spread evenly over its quantiles, so that a few draws reach the tails."""
    return torch.special.ndtri(order.argsort(0).add(0.5).div(len(order)))


def _check_others(network: Network, fit: NetworkFit) -> None:
    then, now = fit._extras["others"], checksums(network.module, network.weights)
    changed = [n for n in then if not math.isclose(then[n], now.get(n, math.nan), rel_tol=1e-4)]
    if changed:
        warn_caller(
            f"The module's {listing(changed)} are not what they were at the fit, which does not "
            "keep them. Load the module's state of that time, or fit again."
        )
