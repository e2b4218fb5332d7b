"""The Laplace approximation at a network's trained weights, from one pass over the data.

Immer, Korzepa and Bauer 2021, "Improving predictions of Bayesian neural nets via local
linearization"; Daxberger et al. 2021, "Laplace Redux".
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.linalg import matrix_power
from torchgb.core.random import seeded
from torchgb.core.runtime.ranks import ALONE
from torchgb.infer.networks import linearised
from torchgb.infer.networks.derivatives.jacobians import Jacobians
from torchgb.infer.networks.derivatives.outputs import LossShape, columns, inspect_loss
from torchgb.infer.networks.forward import Form, Network
from torchgb.infer.networks.job import Job
from torchgb.infer.networks.laplace import tuning
from torchgb.infer.networks.laplace.curvature import Curvature
from torchgb.infer.networks.laplace.leave_one_out import left_out_terms, left_out_variances
from torchgb.infer.networks.laplace.scoring import HeldOut
from torchgb.infer.networks.laplace.weighting import output_weights
from torchgb.infer.networks.result import NetworkFit
from torchgb.infer.networks.variances import find_variances

_MOST_DIRECT = 128  # Outputs that are taken exactly, if they need no backward pass.
_VALIDATION_ROWS, _EVIDENCE_ROWS, _FEW_ROWS = 10_000, 1000, 50
_SAMPLED = 512


def fit_laplace(job: Job, structure: str | None) -> NetworkFit:
    """Sum the curvature, choose eta and the prior's scale, and return the Gaussian."""
    network, monitor, ranks = job.network, job.monitor, job.monitor.ranks
    precision = job.prior_scale and job.prior_scale**-2
    with ranks.together():
        shape = inspect_loss(network, job.train.first)
        jacobians = Jacobians.checked(network, job.train.first)
        with seeded(job.seed + 3, network.device):
            noise = find_variances(network, job.train.first) if shape.kind == "other" else None
        second_pass = not (job.validation or precision or noise or shape.kind == "residuals")
        if second_pass and not job.train.repeatable:
            raise InputError(
                "The evidence needs a second pass, and the data can be read only once. Pass a "
                "DataLoader or a list, or give validation= or prior_scale=."
            )
        source = job.validation or job.train
        some = source.thinned(_EVIDENCE_ROWS) if source.repeatable else [source.first]
        with seeded(job.seed + 2, network.device):
            found = None if job.eta else output_weights(network, shape, some)
    weights = ranks.first(None if found is None else found.tolist())
    # The first batches differ between shards, and the ranks must agree on what they sum.
    parts, shape, network.link = ranks.first((jacobians.parts, shape, network.link))
    noise, second_pass = ranks.first((noise, second_pass))
    jacobians, like = replace(jacobians, parts=parts), network.zeros()
    total = sum(value.numel() for value in network.module.parameters())
    about = max(ranks.gather((job.train.about or 0) * columns(jacobians.outputs, linearised.FEW)))
    with ranks.together():
        curvature = Curvature(parts, structure, like, total, about)
    totals, residuals, untrained = _sum(job, jacobians, shape, curvature, weights)
    gaussian, shards = curvature.gaussian(job.prior_sds, ranks), ranks if ranks.sharded else ALONE

    chosen = not (precision and (job.eta or (shape.kind == "labels" and not job.validation)))
    choice = tuning.Choice(job.eta or 1.0, precision or 1.0)
    if chosen:
        spectrum = tuning.Spectrum(gaussian)
        choice = tuning.by_quadratic_evidence(spectrum, totals, shape.kind, job.eta, precision)
    if job.validation or second_pass:
        monitor.phase("choosing eta and the prior's scale", 1)
        rows, most = (
            (job.validation, _VALIDATION_ROWS) if job.validation else (job.train, _EVIDENCE_ROWS)
        )
        with seeded(job.seed + 1, network.device):  # The ranks have drawn unequally by now.
            held = HeldOut(jacobians, gaussian, rows, choice.precision / choice.eta, most, shards)
    if job.validation:
        choice = tuning.by_validation(held, shape, noise, job.eta, precision, monitor)
    elif second_pass:
        choice = tuning.by_evidence_bound(held, spectrum, totals, choice, monitor)
    elif noise:
        with seeded(job.seed + 1, network.device):
            used = int(totals.rows), 1 - choice.eta / totals.eta
            if (terms := left_out_terms(job, jacobians, noise, *used)) is not None:
                choice.info["noise"] = "leave-one-out"
        choice.tensors["variance_terms"] = like.new_tensor([[1], [0]]) if terms is None else terms
    elif residuals is not None:
        variances = residuals.diagonal() * totals.eta / choice.eta
        known = int(totals.rows), variances, 1 - choice.eta / totals.eta
        with seeded(job.seed + 1, network.device):
            left_out = None if job.eta else left_out_variances(job, jacobians, *known)
        if left_out is not None:
            variances, choice.info["noise"] = left_out, "leave-one-out"
        choice.tensors["noise_sd"] = variances.sqrt()

    if residuals is not None and 1 < len(residuals) == len(choice.tensors["noise_sd"]):
        choice.tensors["noise_factor"] = _correlation_factor(residuals)

    gaussian.eta, gaussian.precision = choice.eta, choice.precision
    info: dict[str, Any] = {"method": "laplace", "curvature": curvature.structure, "seed": job.seed}
    info |= {"rows": int(totals.rows), "prior_scale": choice.precision**-0.5}
    understood = bool(noise) or shape.kind != "other"
    calibrated = chosen and bool(job.validation) and understood
    info |= {"temperature": choice.temperature, "calibrated": calibrated}
    info |= {"calibration": ("validation" if job.validation else "evidence") if chosen else None}
    info |= {"output_etas": [choice.eta * weight for weight in weights]} if weights else {}
    fit = NetworkFit.of(
        network.module, network.weights, gaussian, choice.eta, info | choice.info, job.shape
    )
    fit._extras |= {"link": network.link, "sizes": jacobians.sizes}
    fit._extras |= {"variances": list(noise)} if noise else {}
    fit._tensors |= {name: value.to(like) for name, value in choice.tensors.items()}
    if job.validation and not understood:
        fit.notes.append(
            "The loss is not of labels, of residuals or of a Gaussian, so eta sets only the "
            "outputs' spread. Check any noise that the network predicts on held-out rows."
        )
    _add_caveats(fit, curvature, untrained)
    return fit


def _sum(
    job: Job,
    jacobians: Jacobians,
    shape: LossShape,
    curvature: Curvature,
    weights: list[float] | None,
) -> tuple[tuning.Totals, Tensor | None, bool]:
    """Add the rows to the curvature, with any `weights` on the outputs.

    Returns their totals, the residuals' mean products, and whether the weights look untrained.
    """
    network, monitor, ranks = job.network, job.monitor, job.monitor.ranks
    tape = jacobians.forward(job.train.first.take(slice(0, 1)))
    most = _MOST_DIRECT if tape.direct is not None and len(jacobians.parts) == 1 else linearised.FEW
    apart = tuning.noises([tape.form]) if shape.kind == "residuals" else 1
    squares = network.zeros(apart, apart).double()
    sums, rows, entries, seen = squares.new_zeros(3), 0, 0, _Sample()
    factors = tape.outputs.new_tensor(weights or 1.0)
    width = columns(jacobians.outputs, most)
    monitor.phase("summing the curvature", job.train.about or 0)
    with ranks.together():
        for at, batch in enumerate(job.train):
            own = ranks.sharded or at % ranks.size == ranks.rank
            for chunk in jacobians.chunks(batch, width, curvature.written) if own else ():
                tape = jacobians.forward(chunk)
                outputs, form, target = tape.outputs.detach(), tape.form, chunk.target
                losses, gradient, root = shape.root(network, outputs, form, target, most)
                if weights and outputs.shape[1] == len(weights):
                    gradient, root = gradient * factors, root * factors.sqrt()
                curvature.add(jacobians.pieces(tape, root))
                sums += torch.stack([root.square().sum(), gradient.square().sum(), losses.sum()])
                seen.add(outputs, form, target)
                rows, entries = rows + chunk.rows, entries + outputs.numel()
                if shape.kind == "residuals":
                    if outputs.shape[1] != len(squares):  # They are a sequence's after all.
                        squares = squares.trace().view(1, 1)
                    residuals = (target.reshape_as(outputs) - outputs).reshape(-1, len(squares))
                    squares += residuals.T @ residuals
            monitor.advance(batch.rows)
    if min(ranks.gather(len(squares))) == 1:
        squares = squares.trace().view(1, 1)
    sums, squares = ranks.sum(sums, squares)
    rows, entries = map(sum, zip(*ranks.gather((rows, entries)), strict=True))
    if not sums.isfinite().all():
        raise InputError("The loss or its derivatives are not finite. Check the data for NaN.")
    distance = sum(
        (value - job.prior_means[name]).div_(job.prior_sds[name]).square_().sum()
        for name, value in network.weights.items()
    )
    totals = tuning.Totals(rows, entries, float(sums[0]), float(sums[1]), float(distance))
    variances = squares * (len(squares) / entries) if shape.kind == "residuals" else None
    return totals, variances, all(ranks.gather(seen.untrained(network)))


def _correlation_factor(products: Tensor) -> Tensor:
    scales = products.diagonal().clamp(min=1e-30).rsqrt()
    return matrix_power((products * scales * scales[:, None]).fill_diagonal_(1 + 1e-6), 0.5)


class _Sample:
    """Rows from all through the data, which may be sorted, to try against each other's targets."""

    def __init__(self) -> None:
        self._rows: list[tuple[Tensor, Tensor]] = []
        self._form: Any = None
        self._step, self._count = 1, 0

    def add(self, outputs: Tensor, form: Form, target: Any) -> None:
        self._form = self._form or form
        if isinstance(target, Tensor) and form.shapes == self._form.shapes:
            first, self._count = -self._count % self._step, self._count + len(outputs)
            self._rows.append(
                (outputs[first :: self._step].clone(), target[first :: self._step].clone())
            )
            if self._count > 2 * _SAMPLED * self._step:
                outputs, target = (torch.cat(own)[::2] for own in zip(*self._rows, strict=True))
                self._rows, self._step = [(outputs, target)], 2 * self._step

    def untrained(self, network: Network) -> bool:
        """Whether many rows show no clear gain over shuffled targets."""
        if self._count < _SAMPLED // 2:
            return False
        outputs, target = (torch.cat(own) for own in zip(*self._rows, strict=True))
        order = torch.randperm(len(outputs), device=outputs.device)
        own, other = (network.losses(v, self._form, target) for v in (outputs, outputs[order]))
        return bool((other - own).mean() < 0.01 * own.mean().abs())


def _add_caveats(fit: NetworkFit, curvature: Curvature, untrained: bool) -> None:
    if curvature.narrowed:
        fit.notes.append(
            f"To save memory, a wide factor of {listing(curvature.narrowed)} is kept diagonal."
        )
    if untrained:
        fit._warn(
            "The network predicts its training targets no better than shuffled ones. The Gaussian "
            "is centred at its present weights, so train it or load its weights first.",
            unconverged=True,
        )
    if fit.info["calibrated"] and fit.info["validation_rows"] < _FEW_ROWS:
        fit.info["calibrated"] = False
        fit._warn(
            f"{fit.info['validation_rows']} validation rows are too few to calibrate on. Give some "
            "hundreds."
        )
